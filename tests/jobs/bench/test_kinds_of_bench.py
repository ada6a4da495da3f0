"""Switches, cables moved by hand, two polarisations, transmission and power: real drivers and actors, no noise."""

import json
import os
import re
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from dmacal.actors.drivers.protocols import Stimulus
from dmacal.actors.signal_paths import SignalPath
from dmacal.actors.simulators.named import rig_tables
from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.formats.folder.conditions import conditions_of
from dmacal.core.formats.folder.manifest import read_manifest
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.formats.folder.store import read_folder
from dmacal.core.plans.plan import random_configs
from dmacal.core.simulate.flaws import one_way
from dmacal.core.simulate.surface import turntable_antenna
from dmacal.core.simulate.twin import Twin, make_twin
from dmacal.jobs.acquisition.acquire import acquire_on
from dmacal.jobs.bench import person
from dmacal.jobs.bench.cabling import KnownFeeds
from dmacal.jobs.bench.measuring import Bench
from dmacal.jobs.bench.rig_match import rig_positions
from dmacal.jobs.bench.session import open_bench
from dmacal.jobs.bench.simulate import simulated_rig, write_rig
from dmacal.jobs.bench.trial import try_antenna

TRUTH = one_way(make_twin(feeds=3, elements=6, grid=(2, 1)).truth)
CONFIGS = random_configs(np.random.default_rng(5), 4, 6)
SHORT = {"random": 6, "scans": 4, "tests": 1, "progress": lambda done, total: None}


def assert_true(data, truth, configs=None):
    """Whatever was stored is the antenna's, and between them the sweeps have every entry."""
    r, t = truth.predict(data.configs if configs is None else configs)
    t = t[data.t_row, :, data.t_position]
    np.testing.assert_allclose(data.r, np.where(np.isnan(data.r), np.nan, r), atol=1e-9)
    np.testing.assert_allclose(data.t, np.where(np.isnan(data.t), np.nan, t if data.phase else abs(t)), atol=1e-9)
    assert data.measured_entries()[0 if data.has_r else data.feeds :].all()


@pytest.fixture(scope="module")
def switched(ray, tmp_path_factory):
    path = tmp_path_factory.mktemp("switched") / "rig.toml"
    stated = {"antenna": {"aperture_m": [0.1, 0.2], "layout": {"rows": 2, "columns": 3, "step_m": 0.01}}}
    with simulated_rig(Twin(TRUTH), path, stated, analyser="ena", switch="mini-circuits") as sim:
        with open_bench(path) as bench:
            yield sim, bench
        assert not sim.rf_on


def test_a_users_list_goes_through_every_path(switched, tmp_path):
    acquire_on(switched[1], out=tmp_path, configs=CONFIGS)
    data = read_folder(tmp_path)
    assert_true(data, TRUTH)
    for config in CONFIGS:
        assert data.select((data.configs == config).all(axis=1)).measured_entries().all()


def test_behind_a_switch_each_sweep_has_its_paths_entries_under_its_calibration(switched, tmp_path):
    sim, bench = switched
    sim.switch.inject("stuck", after=9)
    sim.switch.inject("reset", after=40)
    done = acquire_on(bench, out=tmp_path, **SHORT)
    data, plan = read_folder(tmp_path), read_plan(tmp_path)
    assert done.faults == len(sim.switch.suffered) == 2
    assert_true(data, TRUTH)
    np.testing.assert_array_equal(data.path_of_sweep, plan.path)
    reached = np.array([np.isin([1, 2, 3], route) for route in sim.routes])[plan.path]
    np.testing.assert_array_equal(~np.isnan(data.r[:, 0]), reached[:, :, None] & reached[:, None])
    assert data.aperture_m == (0.1, 0.2)
    np.testing.assert_allclose(data.elements_m[[0, -1]], [[-0.01, 0.005, 0], [0.01, -0.005, 0]])
    stated = conditions_of(read_manifest(tmp_path))
    assert (stated.power_dbm, stated.if_bandwidth_hz, stated.correction, stated.paths) == (0, 500, True, 6)
    assert "Mini-Circuits" in stated.instruments["switch"]


def test_the_paths_sweeps_are_joined_for_a_beam(switched):
    data, (r, t) = switched[1].measure(CONFIGS, [1]), TRUTH.predict(CONFIGS)
    np.testing.assert_allclose(data.r, r, atol=1e-9)
    np.testing.assert_allclose(data.t, t[:, :, 1], atol=1e-9)


def test_a_path_that_leads_to_the_wrong_feed_is_named(switched, monkeypatch):
    bench = switched[1]
    problems = []
    assert try_antenna(bench, problems, [])["path_agreement_db"] > 100
    assert not problems
    paths = list(bench.rig.signal_paths)
    paths[2] = replace(paths[2], switch=paths[4].switch)  # feed 2 in place of feed 1
    monkeypatch.setitem(bench.rig.__dict__, "signal_paths", paths)
    try_antenna(bench, problems, [])
    assert len(problems) == 1
    assert "feed 1" in problems[0]
    assert problems[0].endswith("path 3.")


def test_a_person_moves_the_cables_and_is_not_taken_at_their_word(ray, tmp_path, monkeypatch):
    truth, requests = replace(make_twin(feeds=3, elements=6, grid=(1, 1)).truth, positions_m=None), []
    done = [(1, 2), (1, 2), (3, 1), (1, 3), None, (1, 3), (1, 2), (1, 3), (1, 4), (0, 4), (2, 4), (2, 3), (4, 3)]

    def ask(request, deadline_s):
        assert not sim.rf_on
        requests.append(request)
        sim.cables = done[len(requests) - 1] or sim.cables
        if not done[len(requests) - 1]:
            raise DmacalError("Nobody pressed Enter")

    monkeypatch.setattr(person, "ask", ask)
    with (
        simulated_rig(Twin(truth), tmp_path / "rig.toml", switch="by hand") as sim,
        open_bench(tmp_path / "rig.toml") as bench,
    ):
        with pytest.raises(DmacalError, match="Nobody"):
            acquire_on(bench, out=tmp_path / "lab", **SHORT)
        later = Bench(bench.supervisor)
        with pytest.raises(DmacalError, match=r"port 2 sees .* feed 3.*start again"):
            acquire_on(later, out=tmp_path / "lab", **SHORT)
        acquire_on(later, out=tmp_path / "lab", **SHORT)
    assert {number: request.split(".")[0] for number, request in enumerate(requests) if "before" in request} == {
        2: "The sweeps are as they were before, so nothing seems to have changed",
        3: "Analyser port 1 does not see feed 1 as it was measured before",
        6: "Analyser port 2 sees what was measured before as feed 3",
        7: "Analyser port 2 sees what was measured before as feed 2",
        10: "Analyser port 1 does not see feed 2 as it was measured before",
    }
    assert "port 1 to the probe, analyser port 2 to feed 3," in requests[-1]
    assert_true(read_folder(tmp_path / "lab"), truth)


@pytest.mark.parametrize("snr_db", [10, 22, 50])
def test_right_cables_are_not_doubted_for_noise_or_another_gain(snr_db):
    rng, path = np.random.default_rng(1), SignalPath(Stimulus((1, 2), (19e9,), 0, 500, 1), (0, 2))
    for _ in range(30):
        known, configs = KnownFeeds(3), random_configs(rng, 30, 6)
        noise = TRUTH.predict(configs)[0][:, 0, 0, 0].std() * 10 ** (-snr_db / 20)

        def sweep(configs, gain=1.0, noise=noise):
            r = TRUTH.predict(configs)[0]
            return gain * r + noise * complex_noise(rng, r.shape)

        known.learn(configs, sweep(configs))
        assert not known.doubt(path, partial(sweep, gain=0.8 + 0.5j))
        assert snr_db < 50 or known.doubt(replace(path, ends=(0, 1)), lambda rows: sweep(rows)[..., ::-1, ::-1])


@pytest.mark.parametrize("turned", [False, True], ids=["two ports", "turned"])
def test_both_polarisations(ray, tmp_path, monkeypatch, turned):
    truth = make_twin(feeds=2, elements=6, grid=(2, 2)).truth
    truth = replace(truth, positions_m=np.tile(truth.positions_m[:2], (2, 1)), polarisation=np.repeat(["x", "y"], 2))
    monkeypatch.setattr(person, "ask", lambda request, _: setattr(sim, "polarisations", (request[-2],)))
    with (
        simulated_rig(Twin(truth), tmp_path / "rig.toml", turned=turned) as sim,
        open_bench(tmp_path / "rig.toml") as bench,
    ):
        acquire_on(bench, out=tmp_path / "lab", **SHORT)
        beam = bench.measure(CONFIGS, [0, 3])
    data = read_folder(tmp_path / "lab")
    assert_true(data, truth)
    assert data.polarisation.tolist() == ["x", "x", "y", "y"]
    np.testing.assert_allclose(data.positions_m, truth.positions_m)
    np.testing.assert_allclose(beam.t, truth.predict(CONFIGS, [0, 3])[1].transpose(2, 0, 1, 3).reshape(8, 1, 2))


def test_a_stage_of_two_rotary_axes_in_both_polarisations(ray, tmp_path):
    angles_deg = np.tile([[-170.0, 0], [170, 0], [20, -35]], (2, 1))
    truth = turntable_antenna(feeds=2, elements=6, angles_deg=angles_deg, polarisation=np.repeat(["x", "y"], 3))
    with simulated_rig(Twin(truth), tmp_path / "rig.toml", stage="maturo") as sim:
        sim.stage.inject("stall")
        with open_bench(tmp_path / "rig.toml") as bench:
            assert acquire_on(bench, out=tmp_path / "lab", **SHORT).faults == 1
    data = read_folder(tmp_path / "lab")
    assert_true(data, truth)
    assert (data.angles_deg.tolist(), data.range_m, data.positions_m) == (angles_deg.tolist(), 2, None)
    assert rig_positions(bench.rig, replace(truth, angles_deg=angles_deg[::-1] + 360), [0, 3]) == [2, 5]
    for other in (replace(truth, angles_deg=angles_deg + 1), replace(truth, range_m=3.0), TRUTH):
        with pytest.raises(InputError, match="that the model was calibrated on"):
            rig_positions(bench.rig, other, [0])


def test_powers_from_a_surface_that_is_switched_in_groups(ray, tmp_path):
    truth = make_twin(feeds=1, elements=6, grid=(1, 1), frequency_hz=(18e9, 19e9)).truth
    stated = {"antenna": {"elements": 3}, "controller": {"groups": {"rows": 2, "columns": 3, "by": "columns"}}}
    options = {"analyser": "meter", "controller": "open-source-ris", "stage": None}
    with simulated_rig(Twin(truth), tmp_path / "rig.toml", stated, **options) as sim:
        with open_bench(tmp_path / "rig.toml") as bench:
            sim.controller.inject("reset", after=21)
            assert acquire_on(bench, out=tmp_path / "lab", **SHORT).faults == 1
        assert not sim.rf_on
    data = read_folder(tmp_path / "lab")
    assert (data.phase, data.has_r, data.elements) == (False, False, 3)
    assert_true(data, truth, np.tile(data.configs, 2))


def test_doctor_says_what_a_transmission_bench_cannot_confirm(ray, dmacal, tmp_path):
    twin = make_twin(feeds=1, elements=6, grid=(1, 1))
    options = {"analyser": "copper-mountain", "reflection": False, "controller": "described", "stage": None}
    with simulated_rig(twin, tmp_path / "rig.toml", **options) as sim:
        outcome = dmacal("doctor", tmp_path / "rig.toml")
        assert not [line for line in sim.analyser.heard if "DEF S" in line and "S21" not in line]
    assert outcome.status == 0
    assert "The controller cannot confirm its pattern" in outcome.out
    assert re.search(r"in T; T varies [\d.]+ dB above", outcome.out)


OWN_ANALYSER = """
import functools
from dmacal.actors.drivers.librevna import LibreVna
from dmacal.actors import Stimulus

@functools.cache
def opened(port, frequency_hz):
    vna = LibreVna(port=port)
    vna.connect()
    vna.configure(Stimulus((1, 2), frequency_hz, -10.0, 1e3))
    return vna

def sweep(frequency_hz, port):
    vna = opened(port, tuple(frequency_hz))
    vna.trigger()
    return vna.fetch()
"""


def test_a_users_function_is_an_analyser_that_starts_afresh_after_a_fault(ray, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_analyser.py").write_text(OWN_ANALYSER)
    truth = make_twin(feeds=1, elements=6, grid=(1, 1), frequency_hz=(5e9,)).truth
    with simulated_rig(Twin(truth), None, analyser="librevna", stage=None) as sim:
        tables = rig_tables(sim.twin, sim)
        own = {"driver": "my_analyser:sweep", "settings": {"port": sim.analyser.settings["port"]}, "reverse": False}
        write_rig(tables | {"analyser": tables["analyser"] | own}, tmp_path / "rig.toml")
        with open_bench(tmp_path / "rig.toml") as bench:
            sim.analyser.inject("drop", after=300)
            assert acquire_on(bench, out=tmp_path / "lab", **SHORT).faults == 1
    data = read_folder(tmp_path / "lab")
    r, t = truth.predict(data.configs)
    np.testing.assert_allclose(np.r_[data.r.ravel(), data.t.ravel()], np.r_[r.ravel(), t.ravel()], atol=1e-6)
    assert conditions_of(read_manifest(tmp_path / "lab")).correction is None
    assert "cannot tell whether its sweeps are corrected" in capfd.readouterr().err


def test_a_users_function_is_a_meter_whose_source_stays_on(ray, dmacal, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_meter.py").write_text("def level(offset_db):\n    return offset_db - 46\n")
    with simulated_rig(make_twin(feeds=1, elements=3, grid=(1, 1)), None, stage=None) as sim:
        tables = rig_tables(sim.twin, sim)
        del tables["analyser"]
        tables["meter"] = {"driver": "my_meter:level", "frequency_hz": 19e9, "settings": {"offset_db": 6}}
        write_rig(tables | {"simulated": False}, tmp_path / "rig.toml")
        outcome = dmacal("acquire", tmp_path / "rig.toml", "--out", tmp_path / "lab", "--random", 5, "--json")
        found = dmacal("doctor", tmp_path / "rig.toml")
    assert found.status == 1
    assert all(words in found.out for words in ("the noise is unknown", "that the source is on"))
    assert " dB" not in found.out
    assert "RF is still on" in outcome.err
    np.testing.assert_allclose(read_folder(tmp_path / "lab").t, 0.01)
    assert json.loads((tmp_path / "lab/manifest.json").read_text())["phase"] is False


@pytest.mark.skipif(sys.platform == "win32", reason="a pipe cannot be watched there")
def test_a_person_is_waited_for_but_not_for_ever(monkeypatch):
    reading, writing = os.pipe()
    with os.fdopen(reading) as keyboard:
        monkeypatch.setattr(sys, "stdin", keyboard)
        os.write(writing, b"done\n")
        person.ask("Turn it.", 5)
        with pytest.raises(DmacalError, match="person_s"):
            person.ask("Turn it.", 0.05)
        os.close(writing)
        with pytest.raises(DmacalError, match=r"no keyboard.*Turn it"):
            person.ask("Turn it.", 5)
