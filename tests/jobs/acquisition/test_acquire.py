"""The bench and `acquire`, through real Ray actors and real drivers, on simulated instruments with the noise off."""

import errno
import json
import os
import runpy
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from dmacal.actors.simulators.bench import SimulatedBench
from dmacal.actors.simulators.named import rig_tables
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.formats.folder.plan_file import read_plan
from dmacal.core.formats.folder.segments import SegmentWriter
from dmacal.core.formats.folder.store import locked, read_folder, write_folder
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.twin import Twin, make_twin
from dmacal.jobs.acquisition.acquire import acquire, acquire_on
from dmacal.jobs.bench.session import open_bench
from dmacal.jobs.bench.simulate import write_rig

PLAN = make_plan(feeds=3, elements=14, positions=6)
CONFIGS = random_configs(np.random.default_rng(5), 4, 14)


@pytest.fixture(scope="module")
def sim(twin):
    with SimulatedBench(Twin(twin.truth)) as served:
        yield served


@pytest.fixture(scope="module")
def bench(ray, sim, tmp_path_factory):
    path = tmp_path_factory.mktemp("bench") / "rig.toml"
    tables = rig_tables(sim.twin, sim) | {"watch": {"retries": 3}}
    tables["analyser"]["settings"]["timeout_s"] = 3  # a reset analyser leaves a query unanswered
    write_rig(tables, path)
    with open_bench(path) as opened:
        yield opened
    assert not sim.rf_on


@pytest.fixture(scope="module")
def finished(bench, tmp_path_factory):
    return acquire_on(bench, out=tmp_path_factory.mktemp("finished")).folder


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "lab"))


def assert_true(data, twin, plan=PLAN):
    truth = twin.measure(plan)
    assert data.complete
    for name in ("sweeps", "configs", "roles", "t_row", "t_position"):
        np.testing.assert_array_equal(getattr(data, name), getattr(truth, name), err_msg=name)
    np.testing.assert_allclose(data.r, truth.r, atol=1e-11)
    np.testing.assert_allclose(data.t, truth.t, atol=1e-11)


def assert_measures(bench, twin):
    data, (r, t) = bench.measure(CONFIGS, [4, 1]), twin.truth.predict(CONFIGS, [4, 1])
    assert data.t_position.tolist() == [4] * 4 + [1] * 4
    np.testing.assert_allclose(data.r, np.concatenate([r, r]), atol=1e-11)
    np.testing.assert_allclose(data.t, np.concatenate([t[:, :, 0], t[:, :, 1]]), atol=1e-11)


def test_a_folder_holds_the_plan_as_the_antenna_answers_it(finished, sim):
    data = read_folder(finished)
    assert_true(data, sim.twin)
    assert data.simulated
    assert (np.diff(data.time_s) > 0).all()
    manifest = json.loads((finished / "manifest.json").read_text())
    assert "Keysight" in manifest["sessions"][0]["instruments"]["analyser"]["identity"]
    scanned = pa.ipc.open_stream((finished / "sweeps-00001.arrows").read_bytes()).read_all().to_pylist()[-2]
    assert np.allclose(scanned["reverse"][:3], scanned["t"][0])  # the rest of the matrix is kept too


def test_a_users_list_is_measured_at_every_position_and_resumed(bench, sim, tmp_path):
    listed, file, lab = np.vstack([CONFIGS, np.zeros((1, 14), int), CONFIGS[:1]]), tmp_path / "my.csv", tmp_path / "lab"
    np.savetxt(file, listed, fmt="%d", delimiter=",")

    def stop(done, total):
        if 0 < done < total:
            raise DmacalError("stopped")

    with pytest.raises(DmacalError, match="stopped"):
        acquire_on(bench, out=lab, configs=file, progress=stop)
    np.savetxt(file, listed[::-1], fmt="%d", delimiter=",")
    with pytest.raises(InputError, match=r"another plan: --configs my\.csv"):
        acquire_on(bench, out=lab, configs=file)
    np.savez(tmp_path / "same.npz", configs=listed)
    assert 0 < acquire_on(bench, out=lab, configs=tmp_path / "same.npz").measured < 6 * 6 + 2
    data = read_folder(lab)
    assert_true(data, sim.twin, read_plan(lab))
    np.testing.assert_array_equal(data.configs[data.t_row], np.tile(listed, (6, 1)))
    np.testing.assert_array_equal(data.t_position, np.repeat(np.arange(6), 6))
    assert data.roles[1:7].tolist() == ["random"] * 4 + ["reference", "random"]


@pytest.mark.parametrize(
    ("configs", "words", "message"),
    [
        (CONFIGS[:, 1:], [], "14"),
        (2 * CONFIGS, [], "states 0 to 1"),
        (CONFIGS, ["--scans", 3, "--until", 30], "leave out --scans and --until"),
    ],
)
def test_a_list_that_does_not_suit_is_refused_before_anything_is_written(
    bench, dmacal, tmp_path, configs, words, message
):
    np.savez(tmp_path / "my.npz", configs=configs)
    outcome = dmacal("acquire", bench.rig.file, "--configs", tmp_path / "my.npz", "--out", tmp_path / "lab", *words)
    assert (outcome.status, message in outcome.err, (tmp_path / "lab").exists()) == (2, True, False), outcome.err


def test_a_resumed_simulated_bench_has_fresh_noise(ray, tmp_path):
    def stop(done, total):
        if done:
            raise DmacalError("stopped")

    same = {"out": tmp_path, "bench": "surface", "configs": np.ones((20, 40), int)}
    with pytest.raises(DmacalError, match="stopped"):
        acquire(**same, progress=stop)
    for segment in tmp_path.glob("*.arrows"):  # so that the very same sweeps are taken again
        first = read_folder(tmp_path).t
        segment.unlink()
    acquire(**same, progress=lambda done, total: None)
    assert not np.isin(read_folder(tmp_path).t, first).any()


def test_the_actors_hold_no_cpu(bench, ray):
    assert len(bench.supervisor.actors) == 3
    assert ray.get(ray.remote(num_cpus=ray.cluster_resources()["CPU"])(lambda: 1).remote(), timeout=120) == 1


def test_r_alone_moves_nothing(bench, sim):
    bench.measure(CONFIGS, [2])
    sim.stage.heard.clear()
    assert len(bench.measure(CONFIGS, []).t) == 0
    assert not sim.stage.heard


@pytest.mark.parametrize(("configs", "positions"), [(CONFIGS[:, 1:], []), (2 * CONFIGS, []), (CONFIGS, [6])])
def test_what_the_rig_lacks_is_refused(bench, configs, positions):
    with pytest.raises(InputError):
        bench.measure(configs, positions)


@pytest.mark.parametrize("kind", ["analyser", "controller", "stage"])
def test_a_reset_in_mid_scan_costs_only_a_retake(bench, sim, kind):
    bench.measure(CONFIGS, [4])  # the stage now rests where the next sweeps are wanted
    before = bench.supervisor.faults[kind]
    getattr(sim, kind).inject("reset", after={"analyser": 5, "controller": 3, "stage": 0}[kind])
    assert_measures(bench, sim.twin)
    assert bench.supervisor.faults[kind] > before


@pytest.mark.parametrize("kind", ["analyser", "controller"])
def test_a_dead_actor_is_replaced(bench, sim, ray, kind):
    ray.kill(bench.supervisor.actors[kind].handle)
    assert_measures(bench, sim.twin)


def test_retries_are_bounded_and_leave_the_bench_safe(bench, sim):
    bench.measure(CONFIGS, [0])
    for _ in range(4):
        sim.controller.inject("bad_chain")
    with pytest.raises(DmacalError, match=r"controller at .*try 4 in a row"):
        bench.measure(CONFIGS, [0])
    assert not sim.rf_on
    assert_measures(bench, sim.twin)


@pytest.mark.parametrize(("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_stops_the_stage_and_turns_rf_off(bench, sim, monkeypatch, number, raised):
    bench.measure(CONFIGS, [0])
    actor, seen = type(bench.supervisor.actors["stage"]), []

    def call(self, method, *arguments, **options):
        answer = self.start(method, *arguments, **options)()
        if method == "move":
            seen.append((sim.moving, sim.rf_on))
            signal.raise_signal(number)
        return answer

    monkeypatch.setattr(actor, "call", call)
    monkeypatch.setattr(sim.stage, "real_time", True)
    monkeypatch.setattr(sim.stage, "top_speed", 1e-4)  # so that the move outlasts any delay of this test
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored in a shell's background job
    try:
        with pytest.raises(raised):
            bench.measure(CONFIGS, [5])
    finally:
        signal.signal(signal.SIGINT, before)
    assert seen == [(True, True)]
    assert (sim.moving, sim.rf_on) == (False, False)
    assert np.hypot(*(sim.stage.position - bench.rig.targets[5])) > 1e-3


def test_a_full_disk_stops_the_run_and_a_second_one_finishes_it(bench, sim, tmp_path, monkeypatch):
    write, reported = SegmentWriter.write, []

    def filling(self, batch):
        if self.rows > 60:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(self, batch)

    with monkeypatch.context() as patch:
        patch.setattr(SegmentWriter, "write", filling)
        with pytest.raises(DmacalError, match="No space left"):
            acquire_on(bench, out=tmp_path, progress=lambda done, total: reported.append(done))
    assert not sim.rf_on
    part = read_folder(tmp_path)
    assert (len(part.sweeps), part.complete) == (reported[-1], False)
    assert acquire_on(bench, out=tmp_path).measured == len(PLAN) - reported[-1]
    assert_true(read_folder(tmp_path), sim.twin)


def test_sweeps_lost_from_the_middle_of_a_folder_are_measured_again(bench, sim, folder):
    first = folder / "sweeps-00001.arrows"
    for _ in range(2):  # the second time, later sweeps are in a segment of their own
        os.truncate(first, first.stat().st_size // 2)
        with pytest.raises(InputError, match="acquire"):
            read_folder(folder)
        assert 0 < acquire_on(bench, out=folder).measured < len(PLAN)
        assert_true(read_folder(folder), sim.twin)


def test_a_guided_plan_is_completed_once_and_stored(bench, sim, tmp_path):
    done = acquire_on(bench, out=tmp_path, plan="guided")
    plan = read_plan(tmp_path)
    assert (plan.pending, len(plan)) == (0, done.sweeps)
    segment = tmp_path / "sweeps-00001.arrows"
    os.truncate(segment, segment.stat().st_size - 2000)
    assert acquire_on(bench, out=tmp_path, plan="guided").measured
    assert_true(read_folder(tmp_path), sim.twin, plan)
    assert set(plan.position) == {-1, *range(6)}


def test_a_finished_folder_needs_no_bench(bench, folder, dmacal):
    outcome = dmacal("acquire", bench.rig.file, "--out", folder, "--json")  # the bench is in use, and would refuse
    assert (outcome.status, outcome.json["sweeps"], outcome.json["measured"]) == (0, len(PLAN), 0)


def test_a_changed_plan_or_rig_is_refused(bench, folder, dmacal, tmp_path):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    outcome = dmacal("acquire", bench.rig.file, "--out", folder, "--seed", 1)
    assert outcome.status == 2
    assert "--plan fast --seed 0" in outcome.err
    (tmp_path / "rig.toml").write_text(bench.rig.file.read_text().replace("\npower_dbm = 0", "\npower_dbm = 3"))
    outcome = dmacal("acquire", tmp_path / "rig.toml", "--out", folder)
    assert outcome.status == 2
    assert "analyser.power_dbm was 0.0 and is 3.0" in outcome.err
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_another_analyser_is_refused_on_a_resume(bench, folder):
    os.truncate(folder / "sweeps-00001.arrows", 5000)
    manifest = folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"correction": true', '"correction": false'))
    with pytest.raises(InputError, match="correction was False and is now True"):
        acquire_on(bench, out=folder)


def test_a_second_writer_or_user_is_refused(bench, sim, folder, tmp_path):
    bench.measure(CONFIGS)
    with locked(folder), pytest.raises(InputError, match="Another process"):
        acquire(bench.rig.file, out=folder, force=True)
    with pytest.raises(InputError, match="in use"):
        acquire(bench.rig.file, out=tmp_path / "other")
    assert sim.rf_on


def test_force_keeps_imported_measurements(bench, fast_data, tmp_path):
    write_folder(fast_data, tmp_path / "lab")
    with pytest.raises(InputError, match="imported"):
        acquire_on(bench, out=tmp_path / "lab")
    acquire_on(bench, out=tmp_path / "lab", plan="refresh", force=True)
    assert read_folder(tmp_path / "lab.old1").digest() == fast_data.digest()


USERS_DRIVER = """
import time
from pathlib import Path
from dmacal.actors.drivers.shift_register import ShiftRegister

class Sticky(ShiftRegister):
    def set_outputs(self, bits):
        hang = Path(__file__).with_name("hang")
        if hang.exists():
            hang.unlink()
            time.sleep(1000)
        super().set_outputs([1 - bit for bit in reversed(bits)])
"""


def test_fixed_antennas_odd_wiring_and_a_users_driver_that_hangs(ray, tmp_path, monkeypatch, capfd):
    """With four states and two frequencies, on a non-reciprocal antenna whose feeds are listed backwards."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    truth = make_twin(feeds=2, elements=4, states=4, grid=(3, 1), frequency_hz=(18e9, 19e9)).truth
    skew = 1 + 0.3 * np.triu(np.ones(truth.networks[0].s.shape))
    truth = replace(truth, networks=tuple(replace(network, s=network.s * skew / 1.3) for network in truth.networks))
    (tmp_path / "sticky.py").write_text(USERS_DRIVER)
    with SimulatedBench(Twin(truth), analyser="rohde-schwarz", stage=None) as sim:
        tables = rig_tables(sim.twin, sim) | {"watch": {"min_stability_db": 400}}
        tables["analyser"] |= {"feed_ports": [2, 1], "probe_ports": [5, 3, 4]}
        wiring = {"wiring": [[8, 7], [6, 5], [4, 3], [2, 1]], "inverted": list(range(1, 9))}
        tables["controller"] |= {"driver": "sticky:Sticky", "deadline_s": 2, **wiring}
        write_rig(tables, tmp_path / "rig.toml")
        with open_bench(tmp_path / "rig.toml") as bench:
            (tmp_path / "hang").touch()
            done = acquire_on(bench, out=tmp_path / "lab", random=10, scans=5, tests=2)
            some = bench.measure(CONFIGS[:, :4], [2, 0])
    data = read_folder(tmp_path / "lab")
    assert done.faults >= 1
    assert done.sweeps == 1 + 12 + 10 + 5 + 2 + 2  # no sweep is repeated for a position
    assert (len(data.t), len(some.r), len(some.t)) == (3 * done.sweeps, 4, 8)
    for measured in (data, some):
        r, t = truth.predict(measured.configs, [2, 0, 1])
        np.testing.assert_allclose(measured.r, r[..., ::-1, ::-1], atol=1e-11)
        np.testing.assert_allclose(measured.t, t[measured.t_row, :, measured.t_position, ::-1], atol=1e-11)
    assert "Stability has fallen" in capfd.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="the soak finds and signals processes as Linux does")
def test_a_short_soak(ray, tmp_path):
    soak = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "soak.py"))["soak"]
    counts, _ = soak(
        tmp_path, faults=14, kills=1, stops=(), hangs=0, bench={"analyser": "rohde-schwarz", "stage": "zaber"}, seed=1
    )
    assert counts["command", "SIGKILL"] == 1
    assert counts.total() >= 12
