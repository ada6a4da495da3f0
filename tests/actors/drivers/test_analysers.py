"""The suite that every analyser passes."""

import json
from dataclasses import replace

import numpy as np
import pytest

from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.actors.simulators.analysers.ena import CopperMountainServer, EnaServer
from dmacal.actors.simulators.analysers.keysight import KeysightServer
from dmacal.actors.simulators.analysers.rohde_schwarz import RohdeSchwarzServer

CW = Stimulus(ports=(1, 2, 3), frequency_hz=(19e9,), power_dbm=13.0, if_bandwidth_hz=500.0)
SWEEP = tuple(np.linspace(18e9, 20e9, 7))
ANALYSERS = [KeysightServer, RohdeSchwarzServer, EnaServer, CopperMountainServer]
# These send a matrix as one block, refuse what is out of range, and turn the correction off outside the calibration.
multiport = pytest.mark.parametrize("kind", [KeysightServer, RohdeSchwarzServer])


@pytest.fixture(params=ANALYSERS)
def kind(request):
    return request.param


@pytest.fixture
def device(lab):
    return lab.device(4)


@pytest.fixture
def server(lab, kind, device):
    return lab.serve(kind(device))


@pytest.fixture
def analyser(lab, server):
    driver = lab.connect(server)
    driver.configure(CW)
    return driver


def sweep(analyser):
    analyser.trigger()
    return analyser.fetch()


@multiport
@pytest.mark.parametrize("frequency_hz", [(19e9,), SWEEP], ids=["cw", "sweep"])
@pytest.mark.parametrize("ports", [(1,), (1, 2), (3, 11), (2, 5, 10), range(1, 9), range(1, 13)], ids=str)
def test_the_whole_matrix_comes_in_one_binary_transfer(lab, kind, ports, frequency_hz):
    device, stimulus = lab.device(12), replace(CW, ports=tuple(ports), frequency_hz=frequency_hz)
    server = lab.serve(kind(device))
    analyser = lab.connect(server)
    analyser.configure(stimulus)
    np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))
    server.heard.clear()
    device.setting = 1
    matrix = sweep(analyser)
    np.testing.assert_array_equal(matrix, device.expected(stimulus))
    assert sum("DATA" in line for line in server.heard) == 1
    assert len(server.heard) <= 4
    np.testing.assert_array_equal(analyser.trace(ports[-1], ports[0]), matrix[:, -1, 0])
    np.testing.assert_array_equal(analyser.trace(ports[0], ports[-1]), matrix[:, 0, -1])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (KeysightServer, {"cw_column_is_time": True, "silent_errors": False, "channel": 3}),
        (RohdeSchwarzServer, {"high_ports": "S{}_{}", "cal_label": "CAI", "time_per_port": True, "channel": 2}),
    ],
)
def test_unconfirmed_behaviour_makes_no_difference(lab, kind, options):
    device, stimulus = lab.device(12), replace(CW, ports=(1, 2, 11, 12))
    server = lab.serve(kind(device, **options))
    server.values |= {"SENS:SWE:TYPE": "CW", "SENS:FREQ:CW": 19e9}
    analyser = lab.connect(server, cal_set=None)
    settings = analyser.configure(stimulus)
    assert settings["correction"] is True
    assert settings["sweep_time_s"] == pytest.approx(4 / 500)
    np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))
    assert analyser.trace(11, 1) == device.expected(stimulus)[:, 2, 0]


@pytest.mark.parametrize("two_port_rows", [False, True])
def test_keysight_finds_the_order_of_two_ports_for_itself(lab, device, two_port_rows):
    analyser = lab.connect(lab.serve(KeysightServer(device, two_port_rows=two_port_rows)))
    stimulus = replace(CW, ports=(2, 4))
    analyser.configure(stimulus)
    for device.setting in (0, 1):
        np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))


def test_an_old_keysight_that_cannot_count_its_ports(lab, device):
    analyser = lab.connect(lab.serve(KeysightServer(device, counts_ports=False, silent_errors=False)))
    assert analyser.configure(CW)["port_count"] is None
    with pytest.raises(InstrumentRefusal, match="S1_5"):
        analyser.configure(replace(CW, ports=(1, 5)))


@multiport
def test_settings_are_reported_as_read_back(analyser, server):
    settings = json.loads(json.dumps(analyser.configure(replace(CW, if_bandwidth_hz=450.0, averages=2))))
    assert (settings["port_count"], settings["correction"], settings["if_bandwidth_hz"]) == (4, True, 500)
    assert settings["sweep_time_s"] == pytest.approx(2 * 3 / 500)
    assert server.values["SOUR:POW"] == 13


def test_an_average_holds_nothing_of_the_configuration_before(analyser, device):
    analyser.configure(replace(CW, averages=4))
    sweep(analyser)
    device.setting = 1
    np.testing.assert_allclose(sweep(analyser), device.expected(CW), rtol=1e-14)


def test_the_antenna_may_be_switched_between_trigger_and_fetch(analyser, device):
    expected = device.expected(CW)
    analyser.trigger()
    device.setting = 1
    np.testing.assert_array_equal(analyser.fetch(), expected)


def test_the_users_traces_and_calibration_are_kept(lab, server, device):
    before = dict(server.traces)
    analyser = lab.connect(server, cal_set=None)
    for stimulus in (CW, replace(CW, ports=(2, 4), frequency_hz=SWEEP), CW):
        assert analyser.configure(stimulus)["correction"]
        np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))
    assert before.items() <= server.traces.items()
    assert not [line for line in server.heard if any(word in line for word in ("*RST", "PRES", "FPR", "DEL:ALL"))]


@multiport
def test_frequencies_outside_the_calibration_are_refused_and_the_sweep_put_back(lab, server):
    before = {key: server.values[key] for key in server.values if key != "SENS:FREQ:CW"}
    with pytest.raises(InstrumentRefusal, match="does not cover these frequencies"):
        lab.connect(server, cal_set=None).configure(replace(CW, frequency_hz=(5e9,)))
    assert before.items() <= server.values.items()


def test_an_uncorrected_analyser_says_so(lab, server):
    server.inject("reset")
    assert lab.connect(server, cal_set=None).configure(CW)["correction"] is False


def test_a_calibration_lost_in_a_preset_is_not_done_without(lab, server):
    analyser = lab.connect(server, cal_set=None)
    analyser.configure(CW)
    server.inject("reset")
    analyser.connect()
    with pytest.raises(InstrumentRefusal, match="cal_set"):
        analyser.configure(CW)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ports": (1, 5)}, "has 4 ports"),
        ({"ports": (2, 1)}, "rising order"),
        ({"power_dbm": 30.0}, "POW.* out of range"),
        ({"frequency_hz": (18e9, 19e9, 19.5e9)}, "equal steps"),
        ({"frequency_hz": (90e9,)}, "FREQ.* out of range|covers 17 to 21 GHz"),
    ],
)
def test_what_it_cannot_do_is_refused(analyser, change, cause):
    with pytest.raises(InstrumentRefusal, match=cause):
        analyser.configure(replace(CW, **change))
    with pytest.raises(InstrumentError, match="configure it first"):
        analyser.trigger()


def test_an_unknown_cal_set_is_refused(lab, server):
    with pytest.raises(InstrumentRefusal, match="yesterday"):
        lab.connect(server, cal_set="yesterday").configure(CW)


def test_nothing_is_fetched_before_a_sweep(analyser):
    with pytest.raises(InstrumentError, match="trigger one first"):
        analyser.fetch()


def test_rf_goes_off_even_after_a_fault(analyser, server):
    server.inject("drop")
    with pytest.raises(InstrumentError):
        analyser.trigger()
    assert server.rf_on
    analyser.rf_off()
    assert not server.rf_on
    analyser.configure(CW)
    assert server.rf_on
    server.inject("drop")
    analyser.rf_off()
    assert not server.rf_on


@pytest.mark.parametrize(
    ("header", "value"), [("SOUR:POW", 12.0), ("SENS:FREQ:CW", 19.000001e9), ("OUTP", 0), ("SENS:CORR:STAT", 0)]
)
def test_a_setting_changed_by_hand_is_noticed(analyser, server, header, value):
    if server.values["SENS:SWE:TYPE"] == "LIN":
        header = header.replace("CW", "STOP")
    server.values[header] = value
    with pytest.raises(InstrumentError, match="used by hand"):
        sweep(analyser)


@multiport
def test_a_parameter_that_was_not_measured_is_noticed(analyser, server):
    del server.traces[next(name for name, pair in server.traces.items() if pair == (3, 2))]
    with pytest.raises(InstrumentError, match="not measured"):
        sweep(analyser)


@pytest.mark.parametrize("after", range(3))
@pytest.mark.parametrize(("kind", "fault"), [(kind, fault) for kind in ANALYSERS[:3] for fault in kind.faults])
def test_every_fault_is_noticed_and_cured_by_starting_again(lab, analyser, server, device, fault, after):
    def work():
        for device.setting in (1, 2):
            np.testing.assert_array_equal(sweep(analyser), device.expected(CW))

    assert not lab.suffer(server, analyser, fault, after, work, lambda: analyser.configure(CW))


@pytest.mark.parametrize("kind", ANALYSERS[:3])
@pytest.mark.parametrize("fault", ["reset", "front_panel", "garbled"])
def test_a_fault_at_any_step_of_the_set_up_gives_no_wrong_value(lab, kind, device, fault):
    server, stimulus = lab.serve(kind(device, silent_errors=False)), replace(CW, ports=(1, 2))
    analyser = lab.connect(server)

    def work():
        analyser.connect()
        assert analyser.configure(stimulus)["if_bandwidth_hz"] == 500
        np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))

    work()
    server.heard.clear()
    work()
    for after in range(1, len(server.heard)):
        server.inject(fault, after)
        while len(server.suffered) < after:
            lab.attempt(analyser, work, seconds=30)
    assert len(server.suffered) > 30
    work()


@pytest.mark.parametrize("frequency_hz", [(19e9,), SWEEP], ids=["cw", "sweep"])
@pytest.mark.parametrize("entries", [((2, 1),), ((4, 1), (2, 1)), ((1, 1), (2, 4))], ids=str)
def test_only_the_entries_that_are_asked_for_are_measured(lab, server, device, entries, frequency_hz):
    stimulus, before = replace(CW, ports=(1, 2, 4), frequency_hz=frequency_hz, entries=entries), dict(server.traces)
    analyser = lab.connect(server)
    assert analyser.configure(stimulus)["correction"]
    wanted = np.array([[(i, j) in entries for j in stimulus.ports] for i in stimulus.ports])
    np.testing.assert_array_equal(sweep(analyser), np.where(wanted, device.expected(stimulus), np.nan))
    assert set(server.traces.values()) == {*before.values(), *entries}
    with pytest.raises(InstrumentRefusal, match="S1_2 is not measured"):
        analyser.trace(1, 2)


def test_each_path_gets_its_own_calibration(lab, kind, device):
    server = lab.serve(kind(device, cal_sets=("a", "path 2")))
    analyser = lab.connect(server)
    for name in ("path 2", "a", "path 2"):
        assert analyser.configure(replace(CW, cal_set=name))["cal_set"] == server.cal_set == name
        np.testing.assert_array_equal(sweep(analyser), device.expected(CW))
    server.heard.clear()
    with pytest.raises(InstrumentRefusal, match="quotes"):
        analyser.configure(replace(CW, cal_set='a";*RST'))
    assert not server.heard


def test_a_path_without_a_calibration_does_not_inherit_anothers(lab, server):
    analyser = lab.connect(server, cal_set=None)
    analyser.configure(replace(CW, cal_set="bench"))
    with pytest.raises(InstrumentRefusal, match="Give every path"):
        analyser.configure(CW)


def test_a_batch_checks_the_settings_once_at_its_end(analyser, server, device):
    sweep(analyser)
    server.heard.clear()
    with analyser.batch():
        for device.setting in (1, 2, 3):
            np.testing.assert_array_equal(sweep(analyser), device.expected(CW))
    assert sum("SYST:ERR?" in line for line in server.heard) == 1
    server.values["SOUR:POW"] = 0.0
    with pytest.raises(InstrumentError, match="used by hand"), analyser.batch():
        sweep(analyser)


@multiport
def test_a_calibration_made_at_a_higher_power_never_radiates_it(lab, kind, device):
    server = lab.serve(kind(device, cal_power_dbm=10.0))
    server.values["SOUR:POW"] = -30.0
    lab.connect(server).configure(replace(CW, power_dbm=-20.0))
    assert max(server.radiated_dbm) == -20


def test_a_state_file_that_turns_on_too_much_power_is_cut_short_and_refused(lab, device):
    server = lab.serve(EnaServer(device, cal_power_dbm=10.0))
    analyser = lab.connect(server)
    with pytest.raises(InstrumentRefusal, match=r"RF on at 10 dBm.*Save it again"):
        analyser.configure(replace(CW, power_dbm=-20.0, max_power_dbm=0.0))
    assert not server.rf_on
    analyser.configure(replace(CW, power_dbm=-20.0, max_power_dbm=10.0))
    assert server.radiated_dbm[-1] == -20


@pytest.mark.parametrize("numbered", [True, False])
@pytest.mark.parametrize("ports", [(1, 2), (1, 2, 3, 4)])
def test_a_keysight_under_a_response_calibration_gives_corrected_data(lab, device, ports, numbered):
    server = lab.serve(KeysightServer(device, response_cal=True, numbered=numbered, silent_errors=False))
    analyser, stimulus = lab.connect(server), replace(CW, ports=ports)
    assert analyser.configure(stimulus)["correction"]
    for device.setting in (0, 1):
        np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))


def test_a_pna_without_numbered_measurements_that_is_silent_about_it(lab, device):
    analyser = lab.connect(lab.serve(KeysightServer(device, numbered=False)), timeout_s=1.0)
    assert analyser.configure(CW)["correction"]
    np.testing.assert_array_equal(sweep(analyser), device.expected(CW))


def test_one_frequency_leaves_the_sweep_type_of_a_calibrated_keysight_alone(lab, device):
    server = lab.serve(KeysightServer(device))
    assert lab.connect(server, cal_set=None).configure(CW)["correction"]
    assert server.values["SENS:SWE:TYPE"] == "LIN"
    assert not [line for line in server.heard if "CORR:STAT 1" in line]


def test_a_keysight_whose_sweep_type_must_change_gets_its_correction_back(lab, device):
    server, stimulus = lab.serve(KeysightServer(device)), replace(CW, frequency_hz=SWEEP)
    server.values |= {"SENS:SWE:TYPE": "CW", "SENS:FREQ:CW": 19e9}
    analyser = lab.connect(server, cal_set=None)
    assert analyser.configure(stimulus)["correction"]
    np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))


def test_a_rohde_schwarz_with_a_switch_matrix_has_its_ports_and_its_time(lab):
    device, stimulus = lab.device(6), replace(CW, ports=tuple(range(1, 7)))
    server = lab.serve(RohdeSchwarzServer(device, matrix=True))
    analyser = lab.connect(server)
    settings = analyser.configure(stimulus)
    np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))
    assert settings["port_count"] == 6
    assert settings["sweep_time_s"] == pytest.approx(server.busy_s) == 30 / 500


def test_a_zva_counts_its_physical_ports(lab, device):
    server = lab.serve(RohdeSchwarzServer(device, counts_test_ports=False, silent_errors=False))
    assert lab.connect(server).configure(CW)["port_count"] == 4


@pytest.mark.parametrize("kind", [EnaServer, CopperMountainServer])
def test_an_ena_measures_four_ports_on_any_channel_and_reports_its_time(lab, kind, device):
    server, stimulus = lab.serve(kind(device, channel=2)), replace(CW, ports=(1, 2, 3, 4), if_bandwidth_hz=450.0)
    analyser = lab.connect(server)
    settings = analyser.configure(stimulus)
    np.testing.assert_array_equal(sweep(analyser), device.expected(stimulus))
    assert analyser.trace(4, 1) == device.expected(stimulus)[:, 3, 0]
    assert (settings["if_bandwidth_hz"], settings["sweep_time_s"]) == pytest.approx((500, server.busy_s))
    server.traces["2"] = (2, 1)
    with pytest.raises(InstrumentError, match="PAR2:DEF is S21 instead of S12"):
        sweep(analyser)


@pytest.mark.parametrize("settings", [{}, {"cal_set": None}, {"cal_set": None, "calibrated_hz": [17e9, 21e9]}])
def test_an_ena_is_not_let_extrapolate_its_calibration_however_often_it_is_asked(lab, device, settings):
    server = lab.serve(EnaServer(device))
    for _ in range(2):
        with pytest.raises(InstrumentRefusal, match="covers 17 to 21 GHz"):
            lab.connect(server, **settings).configure(replace(CW, frequency_hz=(5.3e9,)))


def test_a_stated_band_counts_over_the_sweep_that_an_ena_was_left_with(lab, device):
    server = lab.serve(EnaServer(device))
    lab.connect(server, cal_set=None).configure(CW)
    analyser = lab.connect(server, cal_set=None, calibrated_hz=[17e9, 21e9])
    assert analyser.configure(replace(CW, frequency_hz=SWEEP))["correction"]


@pytest.mark.parametrize("joiner", [b"\n", b"\r\n"])
def test_a_copper_mountain_may_answer_each_query_on_a_line_of_its_own(lab, device, joiner):
    analyser = lab.connect(lab.serve(CopperMountainServer(device, joiner=joiner)))
    analyser.configure(CW)
    np.testing.assert_array_equal(sweep(analyser), device.expected(CW))


def test_an_ena_with_no_room_for_its_traces_says_so(lab, device):
    server = lab.serve(EnaServer(device))
    server.traces["2"] = (1, 1)
    with pytest.raises(InstrumentRefusal, match="17 traces"):
        lab.connect(server, cal_set=None).configure(replace(CW, ports=(1, 2, 3, 4)))
