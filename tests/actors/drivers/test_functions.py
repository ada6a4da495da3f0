"""An analyser that is a user's function. Those that are meters are in test_meters.py."""

import re
import socket
import struct
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skrf

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.drivers.functions import FunctionAnalyser
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.actors.holder import Fault
from dmacal.actors.receivers import AnalyserActor
from dmacal.actors.rig_file import parse_rig

MANUAL = Path(__file__).parents[3] / "docs/instruments.md"
BAND = Stimulus((1, 2), (2e9, 2.5e9, 3e9), -10.0, 1e3)


def nanovna(lab, device):
    """The serial port of a NanoVNA V2, after its manual's binary protocol. Its queue holds a sweep of long ago."""
    listener = lab.serve(socket.create_server(("127.0.0.1", 0)))

    def serve():
        registers, stale = {}, True
        with suppress(OSError), listener.accept()[0] as client, client.makefile("rb") as wire:
            while code := wire.read(1):
                if 0x20 <= code[0] <= 0x23:
                    address = wire.read(1)[0]
                    registers[address] = int.from_bytes(wire.read(1 << code[0] - 0x20), "little")
                    stale &= address != 0x30
                elif code == b"\x18":
                    for index in np.roll(np.arange(wire.read(2)[1]), 1):
                        s = device.measure(stale or device.setting, [registers[0] + index * registers[0x10]], [0, 1])
                        waves = 1e8j * np.array([1, s[0, 0, 0], s[0, 1, 0]])
                        client.sendall(struct.pack("<6iH6x", *waves.view(float).round().astype(int), index))

    threading.Thread(target=serve, daemon=True).start()
    return f"ASRL{lab.serial_port(listener.getsockname()[1])}::INSTR"


@pytest.mark.parametrize("frequency_hz", [[2.45e9], [2e9, 2.5e9, 3e9]])
def test_the_manuals_function_measures_through_scikit_rfs_nanovna(lab, tmp_path, monkeypatch, frequency_hz):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "my_vna", raising=False)
    (tmp_path / "my_vna.py").write_text(re.search(r"```python\n([^`]*NanoVNAv2[^`]*)```", MANUAL.read_text())[1])
    table = {"driver": "my_vna:sweep", "feed_ports": 1, "probe_ports": 2, "frequency_hz": frequency_hz}
    table |= {"power_dbm": 0, "max_power_dbm": 0}
    tables = {"antenna": {"elements": 2}, "controller": {"driver": "shift-register"}}
    one_path, both = (parse_rig(tables | {"analyser": table | {"reverse": on}}, "").stimulus for on in (False, True))
    device = lab.device(2)
    actor = AnalyserActor(DriverSpec("analyser", "my_vna:sweep", {"address": nanovna(lab, device)}, (str(tmp_path),)))
    assert "corrected" in actor.connect()["unconfirmed"]
    found = actor.configure(one_path)
    assert (found["correction"], found["controls_source"], "power_dbm" in found) == (None, False, False)
    actor.check_order()
    for device.setting in (2, 3):
        actor._driver.trigger()
        np.testing.assert_allclose(actor._driver.fetch()[..., 0], device.expected(one_path)[..., 0], atol=1e-7)
    with pytest.raises(Fault, match=r"left S12 empty.*reverse = false") as refused:
        actor.configure(both)
    assert refused.value.final


def test_it_gets_what_it_has_arguments_for_and_its_sweeps_are_averaged(lab):
    device, offsets = lab.device(4), iter([0, 0, 0.1, 0.3])

    def sweep(frequency_hz, ports, power_dbm, gain):
        assert power_dbm == -10
        return gain * device.measure(0, frequency_hz, [port - 1 for port in ports]) + next(offsets)

    analyser, stimulus = FunctionAnalyser(sweep, {"gain": 2}), replace(BAND, ports=(2, 4), averages=2)
    assert analyser.configure(stimulus)["power_dbm"] == -10
    analyser.trigger()
    np.testing.assert_allclose(analyser.fetch(), 2 * device.expected(stimulus) + 0.2)
    np.testing.assert_allclose(analyser.trace(4, 2), 2 * device.expected(stimulus)[:, 1, 0] + 0.2)
    with pytest.raises(InstrumentError, match="StopIteration"):
        analyser.trigger()
    with pytest.raises(InstrumentError, match="trigger one first"):
        analyser.fetch()


def test_a_single_entry_may_come_as_its_trace():
    analyser = FunctionAnalyser(lambda: [0.1j, 0.2, 0.3], {})
    analyser.configure(replace(BAND, entries=((2, 1),)))
    analyser.trigger()
    assert analyser.fetch()[:, 1, 0].tolist() == [0.1j, 0.2, 0.3]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "object of shape"),
        ([[1j], [1j, 2j]], "Have it return"),
        (np.full((3, 2, 2), -20.0), "float64"),
        (np.full((2, 2, 3), 0.1j), r"of shape \(3, 2, 2\)"),
        (skrf.Network(f=[2, 3, 4], f_unit="GHz", s=np.full((3, 2, 2), 0.1j)), "set `frequency_hz`"),
    ],
)
def test_what_is_no_such_sweep_is_refused(given, message):
    with pytest.raises(InstrumentRefusal, match=message):
        FunctionAnalyser(lambda: given, {}).configure(BAND)
