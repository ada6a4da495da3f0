"""`--until` through real drivers, Ray actors and Ray tasks."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.formats.folder.store import read_folder
from dmacal.core.formats.folder.until_file import read_until
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import acquire, fit, score, status
from dmacal.jobs.acquisition import until
from dmacal.jobs.acquisition.acquire import acquire_on
from dmacal.jobs.bench import person
from dmacal.jobs.bench.session import open_bench
from dmacal.jobs.bench.simulate import simulated_rig

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture(scope="module")
def rig(ray, twin, tmp_path_factory):
    path = tmp_path_factory.mktemp("until") / "rig.toml"
    with simulated_rig(twin, path) as sim:
        yield path
        assert not sim.rf_on


def test_a_run_meets_its_target_and_then_a_higher_one(rig, dmacal, tmp_path):
    words = ("run", rig, "--out", tmp_path, "--no-track", "--json", "--until")
    first = dmacal(*words, 30)
    assert (first.status, first.json["until"]["outcome"]) == (0, "met")
    assert min(first.json["zeta_r_db"], first.json["zeta_t_db"]) > 30
    assert "30 dB should take at least" in first.err
    assert "give a higher --until" in dmacal(*words, 30).err
    before = read_folder(tmp_path)
    second = dmacal(*words, 47)
    assert (second.status, second.json["until"]["outcome"]) == (0, "met")
    assert second.json["sweeps"] > first.json["sweeps"] == len(before.r)
    np.testing.assert_array_equal(read_folder(tmp_path).r[: len(before.r)], before.r)
    assert (tmp_path / "model-1.npz").exists()
    assert not list(tmp_path.glob("*.old*"))
    assert "47 dB was met" in dmacal("status", tmp_path).out
    lower = dmacal(*words, 40)
    assert (lower.status, lower.json["until"]["outcome"], lower.json["sweeps"]) == (0, "met", second.json["sweeps"])


def test_a_target_out_of_reach_ends_with_the_reason_and_keeps_the_sweeps(rig, dmacal, tmp_path):
    ended = dmacal("run", rig, "--out", tmp_path, "--no-track", "--until", 80)
    assert ended.status == 1
    assert "80 dB is out of reach. Run it again with --until" in ended.err
    stored = len(read_folder(tmp_path).configs)
    again = dmacal("acquire", rig, "--out", tmp_path, "--until", 80, "--json")
    assert (again.status, again.json["measured"], again.json["until"]["outcome"]) == (1, 0, "ceiling")
    lower = acquire(rig, out=tmp_path, until=35)
    assert (lower.until.outcome, lower.sweeps - lower.measured) == ("met", stored)


def test_it_resumes_to_the_same_target_wherever_it_was_stopped(rig, tmp_path):
    class Stop(BaseException):
        pass

    with open_bench(rig) as bench:
        stops, stored = 0, 0

        def stop_soon(done, total):
            if done > stored + 30:
                raise Stop

        while True:
            try:
                done = acquire_on(bench, out=tmp_path, until=None if stops else 40, progress=stop_soon)
                break
            except Stop:
                found = status(tmp_path)
                assert (found.state, found.until.target_db) == ("stopped", 40)
                assert found.until.expected_sweeps >= found.sweeps > stored
                stops, stored = stops + 1, found.sweeps
    assert stops >= 3
    assert done.until.outcome == "met"
    data = read_folder(tmp_path)
    np.testing.assert_array_equal(data.configs, read_plan(tmp_path).configs)
    assert score(fit(data, track=False).fitted, data, track=False).zeta_t_db > 40


def test_a_finished_folder_is_taken_further_and_rf_is_off_while_the_bench_waits(ray, twin, tmp_path, monkeypatch):
    waits = []

    def slow(function, *arguments):
        def value(before_waiting):
            before_waiting()
            waits.append(sim.rf_on)
            return function(*arguments)

        return value

    monkeypatch.setattr(until, "start_task", slow)
    with simulated_rig(twin, tmp_path / "rig.toml") as sim, open_bench(tmp_path / "rig.toml") as bench:
        first = acquire_on(bench, out=tmp_path / "lab", scans=6)
        second = acquire_on(bench, out=tmp_path / "lab", scans=6, until=46)
    assert (first.until, second.until.outcome) == (None, "met")
    assert second.sweeps - second.measured == first.sweeps
    assert waits == [False] * len(second.until.scores)


@pytest.mark.parametrize("switch", ["mini-circuits", "by hand"])
def test_a_two_port_analyser_meets_its_target(switch, ray, tmp_path, monkeypatch):
    twin, ports = make_twin(feeds=2, elements=6, grid=(2, 1)), {"feed 1": 1, "feed 2": 2, "the probe": 3}

    def ask(request, deadline_s):
        sim.cables = tuple(next(to for name, to in ports.items() if f"port {n} to {name}" in request) for n in (1, 2))

    monkeypatch.setattr(person, "ask", ask)
    with simulated_rig(twin, tmp_path / "rig.toml", switch=switch) as sim:
        assert acquire(tmp_path / "rig.toml", out=tmp_path / "lab", until=38).until.outcome == "met"
    found = score(fit(tmp_path / "lab", track=False).fitted, twin.unseen(), track=False)
    assert min(found.zeta_r_db, found.zeta_t_db) > 38


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"until": 0}, "decibels"), ({"until": np.nan}, "decibels"), ({"until": 30, "plan": "refresh"}, "too short")],
)
def test_a_senseless_target_is_refused_before_anything_is_written(rig, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        acquire(rig, out=tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_was_stopped_with_a_record_of_version_1_goes_on_to_its_target(ray, tmp_path):
    folder = Path(shutil.copytree(SAMPLES / "until-unfinished-1", tmp_path / "lab"))
    twin, stored = make_twin(feeds=2, elements=6, grid=(2, 1)), read_until(folder)
    with simulated_rig(twin, tmp_path / "rig.toml"):
        done = acquire(tmp_path / "rig.toml", out=folder)
    assert (done.until.outcome, done.until.target_db, done.until.scores[0]) == ("met", 40, stored.scores[0])
    assert done.sweeps - done.measured == 217
    assert done.sweeps < 450


def test_a_record_of_version_2_keeps_its_change(tmp_path):
    shutil.copy(SAMPLES / "until-v2.json", tmp_path / "until.json")
    record = read_until(tmp_path)
    assert (record.outcome, record.scores[-1].change.block) == ("changed", "R")
    assert record.scores[-1].after["T"].frequency_hz in (19e9, 19.01e9)


def test_the_stored_record_opens_and_a_damaged_one_is_named(tmp_path):
    shutil.copy(SAMPLES / "until-v1.json", tmp_path / "until.json")
    record = read_until(tmp_path)
    assert (record.target_db, record.outcome, record.scores[-1].tied) == (35, "met", True)
    assert record.scores[-1].after["T"].zeta_db == record.zeta_t_db == pytest.approx(47.8, abs=0.1)
    (tmp_path / "until.json").write_text("{}")
    with pytest.raises(InputError, match="holds no measurements"):
        read_until(tmp_path)
