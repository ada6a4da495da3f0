import json
import re
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pyvisa

from dmacal.actors.drivers.catalogue import make_driver
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Meter, Stimulus
from dmacal.actors.simulators.meters import GeneratorServer, PowerMeterServer
from dmacal.core.base.errors import InputError

MANUAL = Path(__file__).parents[3] / "docs/instruments.md"
CW = Stimulus(ports=(1, 2), frequency_hz=(5.5e9,), power_dbm=-7.0, if_bandwidth_hz=1e3)
BAND = replace(CW, frequency_hz=(5e9, 10e9, 15e9), averages=2)
OWN = """
readings = []
def level(frequency_hz, gain_db=0): return gain_db + frequency_hz / 1e9
def scripted():
    return readings.pop() if readings else 1 / 0
"""


def read(meter):
    meter.trigger()
    return meter.fetch()


def s21_db(device, stimulus):
    return 20 * np.log10(abs(device.expected(stimulus)[:, 1, 0]))


@pytest.mark.parametrize("generator", [True, False])
@pytest.mark.parametrize("stimulus", [CW, BAND], ids=["cw", "band"])
def test_it_reads_the_power_that_passes_at_each_frequency(lab, stimulus, generator):
    device = lab.device(2)
    meter = lab.connect(lab.serve(PowerMeterServer(device, generator=generator)))
    assert json.loads(json.dumps(meter.configure(stimulus)))["controls_source"] is generator
    with pytest.raises(InstrumentError, match="trigger one first"):
        meter.fetch()
    for device.setting in (1, 2):
        np.testing.assert_allclose(read(meter), s21_db(device, stimulus) - 7 * generator, atol=1e-8)


def test_watts_become_decibels(lab):
    device = lab.device(2)
    meter = lab.connect(lab.serve(PowerMeterServer(device)), setup=["INIT:CONT OFF", "UNIT:POW W"], unit="W")
    meter.configure(CW)
    np.testing.assert_allclose(read(meter), s21_db(device, CW) - 37, atol=1e-8)


@pytest.mark.parametrize("after", [0, 2])
@pytest.mark.parametrize(
    ("generator", "victim", "fault"),
    [
        *((True, "meter", fault) for fault in PowerMeterServer.faults),
        *((True, "generator", fault) for fault in GeneratorServer.faults),
        (False, "meter", "front_panel"),
    ],
)
def test_every_fault_is_noticed_and_cured_by_starting_again(lab, generator, victim, fault, after):
    device = lab.device(2)
    server = lab.serve(PowerMeterServer(device, generator=generator))
    meter = lab.connect(server)
    meter.configure(CW)

    def work():
        for device.setting in (1, 2, 3):
            np.testing.assert_allclose(read(meter), s21_db(device, CW) - 7 * generator, atol=1e-8)

    struck, hurried = (server, meter) if victim == "meter" else (server.generator, meter._generator)
    assert not lab.suffer(struck, hurried, fault, after, work, lambda: (meter.connect(), meter.configure(CW)))


def test_the_generator_radiates_only_the_rigs_power_and_goes_off_although_the_meter_is_gone(lab):
    server = lab.serve(PowerMeterServer(lab.device(2)))
    meter = lab.connect(server)
    with pytest.raises(InstrumentRefusal, match="POW 30 is out of range"):
        meter.configure(replace(CW, power_dbm=30.0))
    meter.configure(CW)
    assert server.generator.radiated_dbm == [-7]
    server.inject("garbled")
    with pytest.raises(InstrumentError):
        meter.connect()
    assert server.rf_on
    meter.rf_off()
    assert not server.rf_on


def test_a_command_that_the_meter_lacks_is_named(lab):
    server = lab.serve(PowerMeterServer(lab.device(2), generator=False))
    with pytest.raises(InstrumentRefusal, match=r"BAND 1000 gave the error .*Undefined"):
        lab.connect(server, setup=["BAND 1000"]).configure(CW)
    with pytest.raises(InstrumentRefusal, match="cannot change the frequency"):
        lab.connect(server, tune="").configure(BAND)
    meter = lab.connect(server, setup=[])
    with lab.impatient(meter, 1.0), pytest.raises(InstrumentError, match=r"no reply to READ.*Init ignored"):
        meter.configure(CW)


@pytest.mark.parametrize(
    ("unit", "reply", "level"),
    [
        ("dBm", b"1;-4.25310000E+001\n", -42.531),
        ("V", b"1;0.1\r\n", -20),
        ("W", b"1;-1.0E-11\n", -110),
        ("W", b"1;+0.0E+00\n", -250),
        ("V", b"1;-0.1\n", None),
        ("dBm", b"1;9.91E+37\n", None),
        ("W", b"1;9.91E+37\n", None),
        ("W", b"1;-42.5\n", None),
        ("dBm", b"1;-42.5,-43.1\n", None),
    ],
)
def test_a_spectrum_analysers_marker(lab, unit, reply, level):
    """Tuned as the manual says: an X-Series leaves its marker behind when only the centre is set."""
    query, tune = (re.search(f'`{key} = "(.*?)"`', MANUAL.read_text())[1] for key in ("query", "tune"))
    known = {"*IDN?\n": b"Rohde&Schwarz,FSV-7,102030/007,3.40\n", f"{query}\n": reply}
    known["FREQ:CENT 5500000000;:CALC:MARK1:X 5500000000\n"] = b""
    resource = f"TCPIP0::127.0.0.1::{lab.script(known.get)}::SOCKET"
    settings = {"query": query, "tune": tune, "unit": unit, "error_queue": False}
    meter = lab.make("scpi", "meter", resource=resource, backend="@py", **settings)
    meter.connect()
    if level is None:
        with pytest.raises(InstrumentError, match=r"no level|expected a number"):
            meter.configure(CW)
    else:
        meter.configure(CW)
        assert read(meter) == pytest.approx([level])


def scripted_meter(lab, reading, **settings):
    port = lab.script(lambda line: b"Agilent,N1913A,1,1\n" if line == "*IDN?\n" else reading())
    address = {"resource": f"TCPIP0::127.0.0.1::{port}::SOCKET", "backend": "@py"}
    meter = lab.make("scpi", "meter", **address, query="READ?", error_queue=False, **settings)
    meter.connect()
    return meter


def test_negative_readings_count_in_the_average(lab):
    readings = iter([b"-2E-09\n", b"4E-09\n"] * 2)
    meter = scripted_meter(lab, lambda: next(readings), unit="W")
    meter.configure(replace(CW, averages=2))
    assert read(meter) == pytest.approx([-90])


def test_a_reading_may_take_longer_than_any_other_reply(lab):
    meter = scripted_meter(lab, lambda: time.sleep(0.6) or b"-70\n")
    with lab.impatient(meter, 0.5):
        assert meter.configure(CW)["sweep_time_s"] > 0.5


def test_a_meter_on_a_serial_port_at_its_own_rate_is_rid_of_a_late_reply(lab):
    server = lab.serve(PowerMeterServer(device := lab.device(2), generator=False))
    resource = f"ASRL{lab.serial_port(server.port, 38400)}::INSTR"
    meter = lab.connect(server, resource=resource, baud=38400)
    server._write(b"-12.5\n")
    assert "N1913A" in meter.connect()
    meter.configure(CW)
    np.testing.assert_allclose(read(meter), s21_db(device, CW), atol=1e-8)
    meter.close()
    with pytest.raises(InstrumentError, match="at `baud` = 9600"):
        lab.connect(server, resource=resource, timeout_s=0.1)


def test_a_usb_instrument_opens_although_it_cannot_be_cleared(lab, monkeypatch):
    class Usb:
        """As pyvisa-py's session for USBTMC, which inherits a `clear` that is not supported."""

        def clear(self):
            raise pyvisa.VisaIOError(pyvisa.constants.StatusCode.error_nonsupported_operation)

        def write_raw(self, message):
            pass

        def read_raw(self, size):
            return b"Keysight,U2000A,1,1\n"

    def missing(*given, **named):
        raise ValueError("Please install PyUSB")

    meter = lab.make("scpi", "meter", resource="USB0::0x0957::0x2A18::MY1::INSTR", backend="@py", query="READ?")
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", lambda *given, **named: Usb())
    assert "U2000A" in meter.connect()
    monkeypatch.setattr(pyvisa.ResourceManager, "open_resource", missing)
    with pytest.raises(InstrumentError, match="needs the package pyusb"):
        meter.connect()


@pytest.fixture
def own(tmp_path, monkeypatch):
    (tmp_path / "my_lab_levels.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    return __import__("my_lab_levels")


def test_a_function_gets_the_frequency_and_its_settings(own):
    meter = make_driver("meter", "my_lab_levels:level", {"gain_db": -40})
    assert isinstance(meter, Meter)
    assert "my_lab_levels:level" in meter.connect()
    assert meter.configure(BAND)["controls_source"] is False
    assert read(meter) == pytest.approx([-35, -30, -25])
    with pytest.raises(InputError, match="Did you mean 'gain_db'"):
        make_driver("meter", "my_lab_levels:level", {"gain": 1})


def test_readings_are_averaged_in_power(own):
    meter = make_driver("meter", "my_lab_levels:scripted", {})
    own.readings[:] = [10, np.array([0.0]), 0, 0]
    meter.configure(replace(CW, averages=2))
    assert read(meter) == pytest.approx([10 * np.log10(5.5)])
    with pytest.raises(InstrumentRefusal, match="takes no `frequency_hz`"):
        meter.configure(BAND)


@pytest.mark.parametrize(
    ("readings", "cause"),
    [([], "ZeroDivisionError"), ([np.nan], "no level"), *(([v], "one real number") for v in (None, 1j, "3", [1, 2]))],
)
def test_a_function_that_gives_no_level_leaves_no_stale_one(own, readings, cause):
    meter = make_driver("meter", "my_lab_levels:scripted", {})
    own.readings[:] = [*readings, -3, -3]
    meter.configure(CW)
    meter.trigger()
    with pytest.raises(InstrumentError, match=cause):
        meter.trigger()
    with pytest.raises(InstrumentError, match="trigger one first"):
        meter.fetch()
