import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.base import memory
from dmacal.core.base.arrays import complex_noise
from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import to_arrays, write_exchange
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import make_twin, with_noise
from dmacal.jobs import fit, list_models, predict, refresh, score

SIZE = {"feeds": 3, "elements": 14, "positions": 6}


@pytest.fixture(scope="module")
def files(tmp_path_factory, twin, paper_data):
    folder = tmp_path_factory.mktemp("files")
    write_exchange(paper_data.for_training(), folder / "lab.npz")
    write_exchange(twin.unseen(), folder / "unseen.npz")
    fit(folder / "lab.npz", out=folder / "model.npz", track=False)
    return folder


def untracked(data, **options):
    return fit(data, track=False, **options)


def zetas(result, twin):
    found = score(result.fitted, twin.unseen(60), track=False)
    return found.zeta_r_db, found.zeta_t_db


def test_fit_score_and_predict_from_the_command_line(dmacal, files, twin, tmp_path):
    fitted = dmacal("fit", files / "lab.npz", "--out", tmp_path / "m.npz", "--no-track", "--json")
    assert (fitted.status, fitted.json["verdict"], fitted.json["rejected_rows"]) == (0, "good", [])
    scored = dmacal("score", tmp_path / "m.npz", files / "unseen.npz", "--no-track", "--json").json
    assert scored["zeta_r_db"] > 53.5
    assert scored["zeta_t_db"] > 48
    assert fitted.json["zeta_r_db"] == pytest.approx(scored["zeta_r_db"], abs=1.5)
    assert fitted.json["ceiling_r_db"] == pytest.approx(54.8, abs=1)
    (tmp_path / "configs.txt").write_text("00000000000011\n10000000000000\n")
    assert (
        dmacal(
            "predict", tmp_path / "m.npz", tmp_path / "configs.txt", "--out", tmp_path / "p.npz", "--no-track"
        ).status
        == 0
    )
    with np.load(tmp_path / "p.npz") as predicted:
        r, t = twin.truth.at().respond(np.array([[0] * 12 + [1, 1], [1] + [0] * 13]))
        np.testing.assert_allclose(predicted["R"], r, atol=3 * twin.noise_r)
        np.testing.assert_allclose(predicted["T"], t, atol=3 * twin.noise_t)


def test_a_fit_of_one_file_loads_none_of_the_heavy_libraries(files, tmp_path):
    code = "import sys; from dmacal.jobs.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    words = ["fit", files / "lab.npz", "--out", tmp_path / "m.npz", "--no-track"]
    loaded = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True, check=True).stdout
    assert "dmacal.core.estimate.search" in loaded.split()
    assert not {"ray", "mlflow", "torch", "matplotlib", "pandas", "scipy"} & set(loaded.split())


def without_row(arrays, config):
    keep = (arrays["configs"] != config).any(axis=1)
    return {"configs": arrays["configs"][keep], "R": arrays["R"][keep]}


def with_infinity(arrays):
    arrays["R"][4, 0, 1] = np.inf
    return arrays


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda arrays: without_row(arrays, np.eye(14)[4]), "toggle of element 5 is missing"),
        (lambda arrays: without_row(arrays, np.zeros(14)), "reference is missing"),
        (with_infinity, "infinite in row 5"),
        (lambda arrays: arrays | {"R": arrays["R"][:-1]}, "shapes disagree"),
        (lambda arrays: arrays | {"T": arrays["T"][:, :, :2]}, "shapes disagree"),
        (lambda arrays: arrays | {"R": abs(arrays["R"])}, "needs the phase"),
        (lambda arrays: arrays | {"R": np.ones_like(arrays["R"])}, "never switched"),
        (lambda arrays: arrays | {"T": 0 * arrays["T"]}, "T is zero"),
        (lambda arrays: arrays | {"configs": arrays["configs"] + 1}, "numbered from 0"),
        (lambda arrays: {"configs": arrays["configs"][:16], "R": arrays["R"][:16]}, "random configurations"),
        (lambda arrays: {"configs": arrays["configs"][20:35], "R": arrays["R"][20:35]}, "each element alone"),
    ],
)
def test_bad_measurements_get_one_message_and_status_2(dmacal, fast_data, tmp_path, spoil, cause):
    np.savez(tmp_path / "bad.npz", **spoil(to_arrays(fast_data.for_training())))
    outcome = dmacal("fit", tmp_path / "bad.npz", "--out", tmp_path / "m.npz", "--no-track", "--json")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert cause in outcome.err
    assert "bad.npz" in outcome.json["error"]
    assert not (tmp_path / "m.npz").exists()


def test_a_folder_given_as_the_model_points_to_its_model(dmacal, files):
    outcome = dmacal("score", files, files / "unseen.npz")
    assert outcome.status == 2
    assert str(files / "model.npz") in outcome.err


def test_a_truncated_file_is_named(dmacal, files, tmp_path):
    (tmp_path / "cut.npz").write_bytes((files / "lab.npz").read_bytes()[:9000])
    outcome = dmacal("fit", tmp_path / "cut.npz", "--out", tmp_path / "m.npz")
    assert outcome.status == 2
    assert "cut.npz is truncated" in outcome.err


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"elements": 13}, "13 elements"),
        ({"grid": (2, 2)}, "4 probe positions"),
        ({"seed": 5}, "unrelated"),
        ({"frequency_hz": [18e9]}, "19 GHz"),
        ({"grid": (2, 3)}, "other places"),
    ],
)
def test_a_model_of_another_antenna_is_refused(dmacal, files, tmp_path, other, cause):
    save_model(make_twin(**{"feeds": 3, "elements": 14, "grid": (3, 2)} | other).truth, tmp_path / "other.npz")
    outcome = dmacal("score", tmp_path / "other.npz", files / "unseen.npz", "--no-track")
    assert outcome.status == 2
    assert "another antenna" in outcome.err
    assert cause in outcome.err


def test_nothing_is_overwritten_unasked_and_measurements_never(dmacal, files):
    before = [(files / name).read_bytes() for name in ("lab.npz", "model.npz", "unseen.npz")]
    assert dmacal("fit", files / "lab.npz", "--out", files / "model.npz").status == 2
    assert dmacal("fit", files / "lab.npz", "--out", files / "lab.npz", "--force").status == 2
    assert dmacal("fit", files / "lab.npz", "--out", files / "unseen.npz", "--force").status == 2
    assert (
        dmacal("predict", files / "model.npz", files / "unseen.npz", "--out", files / "unseen.npz", "--force").status
        == 2
    )
    assert before == [(files / name).read_bytes() for name in ("lab.npz", "model.npz", "unseen.npz")]


def test_the_fit_never_sees_the_test_rows(fast_data):
    tests = fast_data.roles == "test"
    spoilt = replace(
        fast_data, r=fast_data.r + tests[:, None, None, None], t=fast_data.t + tests[fast_data.t_row, None, None]
    )
    np.testing.assert_array_equal(untracked(spoilt).fitted.at().s, untracked(fast_data).fitted.at().s)


def test_scoring_on_the_training_rows_says_so(dmacal, files):
    outcome = dmacal("score", files / "model.npz", files / "lab.npz", "--no-track", "--json")
    assert outcome.json["rows"] == "training"
    assert "flatter" in outcome.err


def test_stale_rows_are_listed_from_1_and_survived(twin, paper_data):
    data = paper_data.select(np.ones(len(paper_data.configs), dtype=bool))
    data.r[16] = data.r[15]
    scan = np.flatnonzero(data.roles[data.t_row] == "random")[5]
    data.t[scan] = data.t[scan - 1]
    result = untracked(data)
    assert (result.verdict, result.rejected_rows) == ("good", [17, data.t_row[scan] + 1])
    assert min(np.subtract(zetas(result, twin), (53.5, 48))) > 0


@pytest.mark.parametrize("dropped", [("reference", "toggle"), ("toggle",)])
def test_toggles_can_be_done_without(twin, paper_data, dropped):
    result = untracked(paper_data.select(~np.isin(paper_data.roles, dropped)))
    assert result.verdict == "good"
    assert zetas(result, twin)[0] > 53.5


def test_no_toggles_gets_past_a_missing_one(twin, paper_data):
    data = paper_data.select((paper_data.configs != np.eye(14)[4]).any(axis=1))
    assert zetas(untracked(data, toggles=False), twin)[0] > 53.5


@pytest.mark.parametrize("method", ["lm", "uncoupled"])
def test_the_reference_need_not_be_all_0(twin, method):
    plan = make_plan("paper", **SIZE, random=40, scans=20)
    flipped = np.arange(14) % 3 == 0
    data = twin.measure(replace(plan, configs=plan.configs ^ flipped))
    result = untracked(data, method=method)
    np.testing.assert_allclose(
        result.fitted.at().reflect(flipped[None].astype(int))[0],
        data.r[data.roles == "reference"][0, 0],
        atol=5 * twin.noise_r,
    )
    assert (zetas(result, twin)[0] > 51) == (method == "lm")


def test_too_few_configurations_are_never_good(twin):
    for random, verdicts in ((12, ["failed"]), (26, ["failed", "limited"])):
        result = untracked(twin.measure(make_plan(feeds=3, elements=14, positions=0, random=random)))
        assert result.verdict in verdicts
        assert "too few configurations" in result.reasons[0]


@pytest.mark.parametrize("share", [0.15, 1])
def test_shuffled_labels_are_never_good(paper_data, share):
    rng, configs = np.random.default_rng(0), paper_data.configs.copy()
    rows = np.flatnonzero((paper_data.roles == "random") & (rng.random(len(configs)) < share))
    configs[rows] = configs[rng.permutation(rows)]
    result = untracked(replace(paper_data, configs=configs))
    assert result.verdict == ("failed" if share == 1 else "limited")
    assert "belongs to its configuration" in " ".join(result.reasons)


@pytest.mark.parametrize("size", [0.002, 0.02, 0.2])
@pytest.mark.parametrize("repeats", [True, False])
def test_a_reciprocal_model_of_a_non_reciprocal_device_is_never_good(twin, size, repeats):
    truth = twin.truth.at()
    twist = complex_noise(np.random.default_rng(0), (17, 17)) * size * abs(truth.s[:17]).mean()
    network = Multiport(truth.s + np.pad(twist - twist.T, ((0, 6), (0, 0))), truth.loads)
    data = with_noise(Model((network,), twin.truth.frequency_hz)).measure(make_plan(**SIZE, random=300))
    data = data if repeats else data.select(data.roles != "monitor")
    result = untracked(data, form="reciprocal")
    assert result.verdict_r != "good"
    assert "not symmetric" in result.reasons[0]
    chosen = untracked(data)
    assert chosen.verdict_r == "good"
    assert chosen.form == "general" or size < 0.01  # a twist near the noise shows only in A and B


def test_an_isolator_on_one_feed_of_many_is_noticed():
    data = make_twin(feeds=7, elements=14, grid=(0, 0)).measure(make_plan(feeds=7, elements=14, positions=0))
    data.r[:, :, 0] *= 0.98
    result = untracked(data.select(data.roles != "monitor"), form="reciprocal")
    assert result.verdict == "limited"
    assert "not symmetric" in result.reasons[0]
    gains_db = [error["gain_db"] for error in untracked(data).port_errors]
    assert np.subtract(gains_db, gains_db[1]) == pytest.approx([20 * np.log10(0.98)] + [0] * 6, abs=0.01)


def test_one_badly_predicted_entry_is_not_hidden_by_the_others():
    data = make_twin(feeds=7, elements=14, grid=(0, 0)).measure(make_plan(feeds=7, elements=14, positions=0))
    data.r[:, 0, 0, 0] += 0.03 * data.r[:, 0, 0, 0].std() * (-1.0) ** data.configs.sum(axis=1)
    assert untracked(data).verdict == "limited"


def test_an_analysers_filler_value_costs_only_its_sweep(twin, paper_data):
    data = replace(paper_data, r=paper_data.r.copy(), t=paper_data.t.copy())
    data.r[30, 0, 1, 1] = data.t[20, 0, 0] = 9.91e37
    result = untracked(data)
    assert (result.verdict, result.rejected_rows) == ("good", [31, data.t_row[20] + 1])


def test_a_scan_too_short_to_fit_t_fails(fast_data):
    first = np.unique(fast_data.t_position, return_index=True)[1]
    assert untracked(fast_data.select_t(np.isin(np.arange(len(fast_data.t)), first))).verdict_t == "failed"


def test_one_feed_without_repeats_cannot_be_called_good():
    data = make_twin(feeds=1, elements=8, grid=(0, 0)).measure(make_plan(feeds=1, elements=8, positions=0))
    once = np.isin(data.sweeps, np.unique(data.configs, axis=0, return_index=True)[1])
    result = untracked(data.select(once))
    assert (result.verdict, result.ceiling_r_db) == ("limited", None)


def test_t_is_judged_apart_from_r(fast_data):
    result = untracked(replace(fast_data, t=np.random.default_rng(0).permutation(fast_data.t)))
    assert (result.verdict_r, result.verdict_t, result.verdict) == ("good", "failed", "failed")


def test_an_unscanned_position_is_named(paper_data):
    result = untracked(paper_data.select_t(paper_data.t_position != 4))
    assert result.verdict == "limited"
    assert "position 5," in result.reasons[0]


def drifting(degrees_per_hour):
    twin = make_twin(feeds=3, elements=14, grid=(3, 2), drift_deg_per_hour=degrees_per_hour)
    return twin.measure(make_plan(**SIZE, random=700, scans=20, tests=12), seconds_per_sweep=4)


def test_monitor_sweeps_take_drift_out():
    data = drifting(1)
    corrected, plain = untracked(data), untracked(data.select(data.roles != "monitor"))
    after, before = (score(result.fitted, data, track=False).zeta_r_db for result in (corrected, plain))
    assert after > max(53, before + 8)
    assert (corrected.verdict, plain.verdict) == ("good", "limited")
    assert "drifts" in plain.reasons[0]


def test_strong_drift_is_never_good_even_when_taken_out():
    result = untracked(drifting(10))
    assert result.verdict != "good"
    assert "drifted" in " ".join(result.reasons)


def test_a_steady_bench_is_left_alone():
    assert untracked(drifting(0)).fitted.info["drift"] is None


def test_a_failed_fit_exits_1_with_its_json_and_is_not_registered(dmacal, twin, files, tmp_path):
    write_exchange(twin.measure(make_plan(feeds=3, elements=14, positions=0, random=12)), tmp_path / "few.npz")
    failed = dmacal("fit", tmp_path / "few.npz", "--out", tmp_path / "a.npz", "--name", "verdicts", "--json")
    assert (failed.status, failed.json["verdict"], failed.json["registered"]) == (1, "failed", None)
    good = dmacal("fit", files / "lab.npz", "--out", tmp_path / "b.npz", "--name", "verdicts", "--json")
    assert good.json["registered"] == "models:/verdicts/1"
    assert len(list_models("verdicts")) == 1
    scored = dmacal("score", "models:/verdicts/1", files / "unseen.npz", "--json")
    assert scored.json["resolved"] == "models:/verdicts/1"


def test_refresh_follows_a_changed_room_and_leaves_r_alone(twin, files):
    truth = twin.truth.at()
    room = complex_noise(np.random.default_rng(0), (4, 6)) @ truth.s[17:]
    changed = with_noise(Model((truth.with_radiation(room),), twin.truth.frequency_hz))
    scan = changed.measure(make_plan("refresh", feeds=3, elements=14, positions=4, scans=14))
    result = refresh(files / "model.npz", scan, track=False)
    assert result.verdict == "good"
    assert zetas(result, changed)[1] > 45
    old, new = (predict(model, scan.configs, track=False).R for model in (files / "model.npz", result.fitted))
    np.testing.assert_array_equal(old, new)


def test_refresh_says_when_r_has_changed_too(twin, files):
    scan = twin.measure(make_plan("refresh", **SIZE))
    result = refresh(files / "model.npz", replace(scan, r=scan.r * np.exp(0.03j)), track=False)
    assert result.verdict_r == "limited"
    assert "Calibrate again" in result.reasons[0]


def test_frequencies_and_restarts_run_as_ray_tasks(ray):
    twin = make_twin(feeds=3, elements=10, grid=(2, 1), frequency_hz=np.linspace(18.99e9, 19.01e9, 5))
    result = untracked(twin.measure(make_plan(feeds=3, elements=10, positions=2, scans=20)), restarts=2)
    assert [one["verdict_r"] for one in result.fitted.info["by_frequency"]] == ["good"] * 5
    unseen = twin.unseen()
    assert all(score(result.fitted, unseen.select_frequency(k), track=False).zeta_t_db > 47 for k in range(5))
    assert predict(result.fitted, unseen.configs, track=False).T.shape == (30, 5, 2, 3)


def test_what_is_too_large_is_refused(fast_data, monkeypatch):
    with pytest.raises(InputError, match="4200 elements, and dmacal fits at most 4096"):
        untracked(replace(fast_data, configs=np.tile(fast_data.configs, 300)))
    monkeypatch.setattr(memory, "free_bytes", lambda: 1000)  # it heeds `ulimit` and a container's limit
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    with pytest.raises(InputError, match="too large for memory"):
        untracked(fast_data)
