import json
from dataclasses import replace

import numpy as np
import pytest

from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus, unconfirmed
from dmacal.actors.simulators.analysers.librevna import LibreVnaServer

CW = Stimulus(ports=(1, 2), frequency_hz=(5.5e9,), power_dbm=-7.0, if_bandwidth_hz=500.0)
BAND = replace(CW, frequency_hz=(2e9, 3e9, 4e9), averages=2)


def measures_rightly(analyser, device, stimulus):
    for device.setting in (1, 2, 3):
        analyser.trigger()
        np.testing.assert_allclose(analyser.fetch(), device.expected(stimulus), atol=1e-6)


@pytest.mark.parametrize("stimulus", [CW, BAND], ids=["cw", "band"])
def test_each_sweep_is_fresh_and_in_order_whatever_the_user_did_to_the_traces(lab, stimulus):
    server = lab.serve(LibreVnaServer(device := lab.device(2)))
    server.traces["S21"].parameter, server.traces["S11"].paused = "S12", True
    analyser = lab.connect(server)
    assert json.loads(json.dumps(analyser.configure(stimulus)))["correction"] is True
    measures_rightly(analyser, device, stimulus)
    np.testing.assert_allclose(analyser.trace(2, 1), device.expected(stimulus)[:, 1, 0], atol=1e-6)
    assert (server.traces["S21"].parameter, server.traces["S11"].paused) == ("S12", True)
    server.inject("garbled")
    analyser.rf_off()
    assert not server.rf_on


@pytest.mark.parametrize("after", [0, 3, 9])
@pytest.mark.parametrize("fault", LibreVnaServer.faults)
def test_every_fault_is_noticed_and_cured_by_starting_again(lab, fault, after):
    server = lab.serve(LibreVnaServer(device := lab.device(2)))
    analyser = lab.connect(server)
    analyser.configure(CW)
    work = lambda: measures_rightly(analyser, device, CW)  # noqa: E731
    # A reply that is late by one query is harmless where the queries go out together and are answered in turn.
    assert not lab.suffer(server, analyser, fault, after, work, lambda: analyser.configure(CW)) or fault == "late"


@pytest.mark.parametrize(
    ("calibration", "entries", "settings", "correction"),
    [
        ("SOLT_12", None, {"calibrated_hz": None}, None),
        ("SOLT_1", None, {}, False),
        ("OSL_12", None, {}, False),
        ("OSL_1", ((1, 1),), {}, True),
        ("ThroughNormalization_12", None, {}, False),
        ("ThroughNormalization_12", ((2, 1),), {}, True),
        ("None", None, {"calibrated_hz": None, "cal_set": None}, False),
    ],
)
def test_only_what_its_calibration_covers_is_called_corrected(lab, calibration, entries, settings, correction):
    analyser = lab.connect(lab.serve(LibreVnaServer(lab.device(2), calibration=calibration)), **settings)
    assert analyser.configure(replace(CW, entries=entries))["correction"] is correction
    assert bool(unconfirmed(analyser)) == bool(settings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frequency_hz": (19e9,)}, "the nearest is 6000000000"),
        ({"frequency_hz": (0.5e9,)}, "covers 1 to 6 GHz only"),
        ({"power_dbm": 5.0}, "LVL 5 is out of range"),
        ({"ports": (1, 3)}, "it has 2 ports"),
        ({"cal_set": "lost.cal"}, "cannot load 'lost.cal'"),
    ],
)
def test_what_it_would_silently_alter_is_refused(lab, change, message):
    with pytest.raises(InstrumentRefusal, match=message):
        lab.connect(lab.serve(LibreVnaServer(lab.device(2)))).configure(replace(CW, **change))


def test_an_old_program_is_refused(lab):
    with pytest.raises(InstrumentRefusal, match=r"version 1\.5"):
        lab.connect(lab.serve(LibreVnaServer(lab.device(2), version="1.5.1")))


@pytest.mark.parametrize(
    ("data", "values"),
    [("[1e+6,0.4,0.0377],[6e+9,-6.2e-5,-0.25]", [0.4 + 0.0377j, -6.2e-5 - 0.25j]), ("EMPTY", 0), ("[1e+6,0.4,0.1]", 0)],
)
def test_a_trace_as_the_programming_guide_writes_it(lab, data, values):
    known = {"*IDN?": "LibreVNA,LibreVNA-GUI,2069358B3750,1.6.1", "VNA:TRAC:LIST?": "S11,S12,S21,S22", "*ESR?": "0"}
    known |= {"VNA:CAL:ACTIVE?": "None", "*OPC?": "1", "VNA:ACQ:FIN?": "TRUE", "VNA:TRAC:DATA?": data}

    def replies(line):
        header, *words = line.split()
        if not header.endswith("?"):
            known[f"{header}?"] = (words or [""])[-1]
            return b""
        return f"{known.get(header, 'FALSE')}\n".encode()

    analyser = lab.make("librevna", port=f"socket://127.0.0.1:{lab.script(replies)}")
    analyser.connect()
    assert analyser.configure(Stimulus((1, 2), (1e6, 6e9), -10.0, 1e3, entries=((2, 1),)))["correction"] is False
    analyser.trigger()
    if values:
        assert analyser.fetch()[:, 1, 0].tolist() == values
    else:
        with pytest.raises(InstrumentError, match="2 points were due"):
            analyser.fetch()
