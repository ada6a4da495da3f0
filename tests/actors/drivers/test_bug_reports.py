"""Public bug reports against other drivers. Most tests first show the trap, with a naive client, in the simulator.

2 (scikit-rf 345), 6 (pyvisa 118) and 8 (Qcodes 3054) are in test_wire.py, and 12 (esphome feature request 2939) is
with the firmware's tests.
"""

import socket
from contextlib import contextmanager

import numpy as np
import pytest

from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.actors.simulators.analysers.keysight import KeysightServer
from dmacal.actors.simulators.analysers.rohde_schwarz import RohdeSchwarzServer
from dmacal.actors.simulators.controllers.shift_register import ShiftRegisterServer
from dmacal.actors.simulators.stages.grbl import GrblServer

CW = Stimulus(ports=(1, 2), frequency_hz=(19e9,), power_dbm=0.0, if_bandwidth_hz=500.0)
both = pytest.mark.parametrize("kind", [KeysightServer, RohdeSchwarzServer])


@contextmanager
def naive(server):
    """`ask(text)` sends it, and returns the next line, or the next that starts with `until`."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as link, link.makefile("rb") as replies:

        def ask(text, until=""):
            link.sendall(text.encode())
            while not (line := replies.readline().decode().strip()).startswith(until):
                pass
            return line

        yield ask


def measures_rightly(analyser, device):
    analyser.configure(CW)
    for device.setting in (1, 2):
        analyser.trigger()
        np.testing.assert_array_equal(analyser.fetch(), device.expected(CW))


def test_bug_1_decibels_and_degrees_are_not_read_as_real_and_imaginary(lab):
    """scikit-rf 28"""
    device = lab.device(2)
    server = lab.serve(KeysightServer(device))
    with naive(server) as ask:
        assert float(ask('SENS1:SWE:POIN 1\nCALC1:MEAS1:DATA:SNP:PORTS? "1"\n').split(",")[1]) < -20
    analyser = lab.connect(server)
    measures_rightly(analyser, device)
    server.values["MMEM:STOR:TRAC:FORM:SNP"] = "MA"
    with pytest.raises(InstrumentError, match="SNP is MA"):
        analyser.fetch()


def test_bug_3_a_sweep_is_waited_for_until_it_has_ended(lab):
    """Auspex 71"""
    device = lab.device(2)
    server = lab.serve(RohdeSchwarzServer(device, real_time=True))
    with naive(server) as ask:
        assert ask("SENS1:BAND 1;:INIT1:CONT OFF;IMM\nCALC1:DATA? SDAT\n").startswith("+9.91")
    measures_rightly(lab.connect(server), device)
    assert server.busy_s == pytest.approx(2 * 2 / 500)


def test_bug_4_only_what_fits_the_sweep_type_is_asked(lab):
    """Qcodes 3151"""
    device = lab.device(2)
    server = lab.serve(RohdeSchwarzServer(device))
    with naive(server) as ask:
        assert ask("SENS1:FREQ:CW 19e9;:SENS1:SWE:TYPE POIN\nSENS1:FREQ:STAR?\nSYST:ERR?\n").startswith("-221")
    measures_rightly(lab.connect(server), device)


def test_bug_4_a_timeout_is_explained_by_the_error_queue(lab):
    server = lab.serve(RohdeSchwarzServer(lab.device(2)))
    analyser = lab.connect(server)
    analyser.configure(CW)
    analyser.trigger()
    server.inject("reset")
    with lab.impatient(analyser, 1.0), pytest.raises(InstrumentError, match="no S-parameter group"):
        analyser.fetch()


@both
def test_bug_5_a_late_reply_answers_no_later_query(lab, kind):
    """pyvisa-py 376"""
    server = lab.serve(kind(lab.device(2)))
    server.inject("late")
    with naive(server) as ask:
        assert int(ask("*OPC?\n*IDN?\n")) == 1
    analyser = lab.connect(server)
    analyser.configure(CW)
    server.inject("late")
    assert not lab.attempt(analyser, analyser.trigger)
    with pytest.raises(InstrumentError, match="connect first"):
        analyser.trigger()
    assert "SIMULATED" in analyser.connect()
    assert server.suffered == ["late", "late"]


@both
@pytest.mark.parametrize("block_lf", [True, False])
def test_bug_7_a_block_may_end_with_or_without_a_line_feed(lab, kind, block_lf):
    """pyvisa 348"""
    device = lab.device(2)
    measures_rightly(lab.connect(lab.serve(kind(device, block_lf=block_lf))), device)


def test_bug_9_ok_and_idle_do_not_mean_arrived(lab):
    """grbl 1115"""
    server = lab.serve(GrblServer(size=(30.0, 30.0), false_idle=True))
    with naive(server) as ask:
        ask("$H\n", until="ok")
        ask("G53 G1 X-20000 F3000\n", until="ok")
        assert ask("?").startswith("<Idle")
        assert server.moving
    stage = lab.connect(server)
    stage.home()
    server.real_time = True
    stage.start_move(-10.0, -10.0)
    assert not stage.arrived()
    server.real_time = False
    stage.start_move(-5.0, -5.0)
    while not stage.arrived():
        pass
    assert server.position == pytest.approx((-5.0, -5.0))


def test_bug_10_a_failed_homing_fails_although_it_is_acknowledged(lab):
    """Candle 606"""
    server = lab.serve(GrblServer())
    server.inject("homing_fails")
    with naive(server) as ask:
        assert ask("$H\n", until="ok") == "ok"
        assert ask("G53 G0 X-5\n", until="error") == "error:9"
    server.inject("homing_fails")
    with pytest.raises(InstrumentError, match=r"ALARM:9 \(homing failed"):
        lab.connect(server).home()


def test_bug_11_a_board_that_is_deaf_after_opening_is_asked_again(lab):
    """pyserial 735"""
    server = lab.serve(ShiftRegisterServer(registers=1, boot_s=0.3, banner=False))
    lab.connect(server).set_outputs([1, 1])
    assert server.latched == b"\x03"
    assert lab.make("grbl", **lab.serve(GrblServer(boot_s=0.3)).settings).connect().startswith("Grbl 1.1h")


def test_bug_13_a_positive_target_never_reaches_grbl(lab):
    """grbl 1241"""
    server = lab.serve(GrblServer())
    with naive(server) as ask:
        ask("$H\n", until="ok")
        assert ask("G1 X50 F1000\n") == "ALARM:2"
    stage = lab.connect(server)
    stage.home()
    with pytest.raises(InstrumentRefusal, match=r"-0\.3 to 0 m in its own coordinates"):
        stage.start_move(0.05, -0.05)
    assert stage.position() == pytest.approx((-0.001, -0.001))


@both
def test_bug_14_the_trigger_source_is_set_and_the_wait_bounded(lab, kind):
    """Qcodes pull request 1244"""
    device = lab.device(2)
    server = lab.serve(kind(device))
    server.values["TRIG:SOUR"] = "EXT"
    analyser = lab.connect(server)
    measures_rightly(analyser, device)
    server.values["TRIG:SOUR"] = "EXT"
    with lab.impatient(analyser), pytest.raises(InstrumentError, match=r"no reply to .*\*OPC\?"):
        analyser.trigger()
    analyser.connect()
    measures_rightly(analyser, device)
