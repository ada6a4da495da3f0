"""`apply` and the closing experiment, on the simulated bench."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dmacal.actors.rig_file import read_rig
from dmacal.core.base.errors import InputError
from dmacal.core.beamform.files.focusing_file import read_experiment
from dmacal.core.formats.folder.store import write_folder
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.network import Multiport
from dmacal.core.plans.grid import probe_grid
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs.beams.apply import apply
from dmacal.jobs.beams.codebook import make_codebook
from dmacal.jobs.beams.experiment import focusing_experiment
from dmacal.jobs.bench.rig_match import rig_positions
from dmacal.jobs.bench.session import open_bench
from dmacal.jobs.bench.simulate import simulated_rig
from dmacal.jobs.calibrate.fit import fit
from dmacal.jobs.figures.focusing import focusing_figure


@pytest.fixture
def rig(tmp_path):
    return tmp_path / "rig.toml"


@pytest.fixture
def sim(twin, rig):
    with simulated_rig(twin, rig) as served:
        yield served


def test_apply_measures_the_beam_and_leaves_it_latched(ray, dmacal, saved, sim, rig, records):
    answer = dmacal("apply", saved(), rig, "--users", "6,1", "--null", 3, "--json").json
    np.testing.assert_allclose(answer["measured_intensity"], answer["intensity"], rtol=0.023)  # 0.1 dB
    assert answer["measured_intensity"] != answer["intensity"]
    assert 30 < answer["null_depth_db"][0] < 100
    assert (answer["stale"], answer["changed"], answer["simulated"]) == (False, None, True)
    latched = np.unpackbits(np.frombuffer(sim.controller.latched, np.uint8), bitorder="little")
    assert latched[:14].tolist() == answer["config"]
    assert not sim.rf_on
    assert records[0].metrics["least_null_depth_db"] == answer["null_depth_db"][0]


def test_apply_sets_a_saved_beam_or_any_configuration(ray, dmacal, saved, sim, rig, twin, tmp_path):
    def latched():
        return np.unpackbits(np.frombuffer(sim.controller.latched, np.uint8), bitorder="little")[:14].tolist()

    words, name = ("apply", saved(), rig, "--no-track"), tmp_path / "links"
    options = {"nulls": [3], "objective": "rate", "noise_db": -70, "fixed": {2: 1}}
    book = make_codebook(twin.truth, pairs=[(1, 2), (6, 1)], restarts=2, out=name, track=False, **options)
    answer = dmacal(*words, "--beam", name, "--row", 2, "--json").json
    assert latched() == answer["config"] == book.config[1].tolist()
    assert (answer["users"], answer["nulls"], answer["rate"]) == ([6, 1], [3], pytest.approx(book.rate[1]))
    assert 0 < abs(answer["measured_rate"] - answer["rate"]) < 0.1
    assert answer["null_depth_db"][0] > 30

    outcome = dmacal(*words, "--config", "01101001011010")
    assert latched() == [0, 1, 1, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 0]
    assert "The model holds" in outcome.out
    result = apply(twin.truth, rig, config=np.ones(14, int), users=[4], track=False)
    best = np.linalg.norm(twin.truth.predict(np.ones(14))[1][0, 0, 3]) ** 2
    assert result.measured_intensity[0] == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--beam BOOK", "has 6 beams"),
        ("--beam BOOK --row 7", "from 1 to 6"),
        ("--beam BOOK --row 1 --users 2", "its own users"),
        ("--beam BOOK --row 1 --config 0", "Choose one"),
        ("--row 1 --users 1", "--row chooses"),
        ("--config 0110", "14 elements"),
        ("--config 01101001011012", "state that the model lacks"),
        ("--config 01101001011010 --fix 1=1", "element 1 in state 0"),
    ],
)
def test_an_unclear_setting_is_refused_before_anything_moves(dmacal, saved, twin, tmp_path, options, words):
    make_codebook(twin.truth, restarts=1, out=tmp_path / "book", track=False)
    given = [tmp_path / "book" if word == "BOOK" else word for word in options.split()]
    outcome = dmacal("apply", saved(), tmp_path / "no-rig.toml", *given, "--no-track")
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err


def test_apply_names_drift_and_compression_when_a_beam_is_many_bars_off(ray, twin, fast_data, rig):
    model, network = fit(fast_data, track=False).fitted, twin.truth.at()
    results = []
    for gain in (1.0, 0.97):
        truth = replace(twin.truth, networks=(network.with_radiation(gain * network.radiation),))
        with simulated_rig(replace(twin, truth=truth), rig):
            results.append(apply(model, rig, users=[2], track=False))
    assert (abs(results[0].error_bars_off[0]) < 4, results[0].warnings) == (True, ())
    assert results[1].error_bars_off[0] < -5
    assert "drift of the gain" in results[1].warnings[0]
    assert "compresses" in results[1].warnings[0]


def test_apply_advises_refresh_when_only_the_room_has_changed(ray, dmacal, saved, rig):
    """On fixed receivers, with four states and two frequencies, of which only the second is off."""
    twin = make_twin(feeds=2, elements=6, states=4, grid=(3, 1), frequency_hz=(18e9, 19e9))
    low, high = twin.truth.networks
    model = saved(model=twin.truth, networks=(low, high.with_radiation(1.1 * high.s[8:])))
    with simulated_rig(twin, rig, stage=None):
        outcome = dmacal("apply", model, rig, "--users", 3, "--null", 1, "--frequency-hz", 19e9, "--no-track")
    assert "dmacal refresh" in outcome.err
    assert "STALE" in outcome.out
    assert "Simulated bench" in outcome.out
    assert float(outcome.out.splitlines()[1].split()[-2]) == pytest.approx(-20 * np.log10(1.1), abs=0.05)


def test_apply_sees_a_moved_cable_on_a_rig_with_no_probe(ray, twin, rig):
    network = twin.truth.at()
    blind = replace(twin.truth, networks=(network.with_radiation(network.s[:0]),), positions_m=None)
    s = network.s.copy()
    s[0] *= np.exp(0.1j)
    s[:, 0] *= np.exp(0.1j)
    with simulated_rig(replace(twin, truth=blind), rig):
        result = apply(replace(twin.truth, networks=(Multiport(s, network.loads),)), rig, users=[2], track=False)
    assert (result.stale, result.changed, result.accuracy_t_db, len(result.measured_intensity)) == (True, "R", None, 0)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"elements": 12}, "another antenna"),
        ({"feeds": 2}, "another antenna"),
        ({"states": 4}, "another antenna"),
        ({"frequency_hz": (18e9,)}, "the nearest that the simulated rig measures is 1.9e+10 Hz"),
        ({"grid": (2, 2)}, "is not on the grid"),
    ],
)
def test_another_antenna_is_refused_before_anything_moves(dmacal, saved, sim, rig, other, words):
    model = make_twin(**{"feeds": 3, "elements": 14, "grid": (3, 2)} | other).truth
    outcome = dmacal("apply", saved(model=model), rig, "--users", 1, "--no-track")
    assert outcome.status == 2
    assert words in outcome.err
    assert (sim.busy_s, sim.controller.latched) == (0, None)


def test_apply_judges_a_model_of_powers_by_magnitudes(ray, rig):
    twin = make_twin(feeds=1, elements=8, grid=(1, 1))
    network = twin.truth.at()
    turned = (network.with_radiation(1j * network.s[9:]),)
    model = replace(twin.truth, networks=turned, phase=False, known=np.array([[False], [True]]))
    with simulated_rig(twin, rig, analyser="meter", stage=None):
        result = apply(model, rig, track=False)
        with pytest.raises(InputError, match="measures powers"):
            apply(twin.truth, rig, track=False)
    assert (result.stale, result.accuracy_r_db, result.measured_reflection_db) == (False, None, None)
    assert result.accuracy_t_db > 45
    assert abs(result.error_db[0]) < 0.1


def test_a_configuration_for_no_user_is_checked_at_a_position_if_there_is_no_r(ray, twin, sim, rig):
    model = replace(twin.truth, known=np.repeat(np.arange(9)[:, None] >= 3, 3, axis=1))
    result = apply(model, rig, config="01101001011010", track=False)
    assert (result.accuracy_r_db, result.stale, len(result.measured_intensity)) == (None, False, 0)
    assert result.accuracy_t_db > 45


def test_a_real_model_is_never_put_on_the_simulator(dmacal, saved):
    outcome = dmacal("apply", saved(info={"simulated": False}), "--users", 1, "--no-track")
    assert outcome.status == 2
    assert "Name its rig file" in outcome.err


def test_positions_are_matched_by_their_coordinates(twin, sim, rig):
    assert rig_positions(read_rig(rig), replace(twin.truth, positions_m=probe_grid(3, 2)[::-1]), [0, 4]) == [5, 1]


def test_the_experiment_of_a_run_folder(ray, dmacal, twin, fast_data, sim, rig, tmp_path, records):
    run = tmp_path / "run"
    write_folder(fast_data, run)
    save_model(twin.truth, run / "model.npz")
    (run / "focusing.npz").write_text("earlier")
    answer = dmacal("experiment", run, rig, "--user", 2, "--pair", "6,1", "--json").json

    assert (answer["measured_positions"], answer["sweeps"]) == (6, 24)
    assert [case["users"] for case in answer["cases"]] == [[2], [2], [6, 1], [6, 1]]
    assert min(answer["gain_db"]) > 0
    for case, stored in zip(answer["cases"], read_experiment(run / "focusing.npz").cases, strict=True):
        truth = abs(twin.truth.predict(stored.config)[1][0, 0] @ stored.x) ** 2
        np.testing.assert_allclose(stored.intensity("measured"), truth, atol=0.02 * truth.max())
        np.testing.assert_allclose(case["measured"], case["predicted_coupled"], rtol=0.023)
        assert not np.allclose(case["measured"], case["predicted_uncoupled"], rtol=0.023, atol=0)
    assert (run / "focusing.png").read_bytes().startswith(b"\x89PNG")
    assert (run / "focusing-1.npz").read_text() == "earlier"
    assert [path.name for path in records[0].artifacts] == ["focusing.npz", "focusing.png"]


def test_a_short_experiment_measures_only_a_few_positions(ray, twin, sim, rig, tmp_path):
    with open_bench(rig) as bench:
        result = focusing_experiment(bench, twin.truth, twin.truth, out=tmp_path, extra_positions=1)
        with pytest.raises(InputError, match="exists already"):
            focusing_experiment(bench, twin.truth, twin.truth, out=tmp_path)
    measured = np.isfinite(read_experiment(tmp_path / "focusing.npz").cases[0].intensity("measured"))
    users = {user - 1 for case in result.cases for user in case.users}
    assert measured[list(users)].all()
    assert measured.sum() == len(users) + 1 == result.measured_positions < 6


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model.npz rig.toml --uncoupled model.npz", "--out"),
        ("model.npz rig.toml --out new", "--data"),
        ("model.npz rig.toml --out new --uncoupled model.npz --pair 1,2,3", "The pair has 3 users"),
        ("model.npz rig.toml --out new --uncoupled model.npz --user 9", "from 1 to 6"),
        ("model.npz rig.toml --out new --uncoupled other.npz", "different antennas"),
        ("uncoupled.npz rig.toml --out new --uncoupled model.npz", "itself the uncoupled"),
        (".", "Name its rig file"),
        ("empty rig.toml", "has no model.npz"),
    ],
)
def test_a_bad_experiment_is_refused_before_anything_moves(dmacal, saved, sim, tmp_path, monkeypatch, words, message):
    saved()
    saved("uncoupled.npz", info={"method": "uncoupled"})
    saved("other.npz", networks=(Multiport(np.zeros((10, 4)), np.zeros((2, 2))),))
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    outcome = dmacal("experiment", *words.split(), "--no-track")
    assert (outcome.status, sim.busy_s) == (2, 0)
    assert message in outcome.err


@pytest.mark.parametrize(
    ("positions_m", "axis"),
    [
        (probe_grid(3, 2), "x (mm)"),
        (np.random.default_rng(0).random((6, 3)) * [0, 1, 1], "y (mm)"),
        (probe_grid(6, 1), "Position"),
        (None, "Position"),
    ],
)
def test_the_figure_copes_with_any_grid_and_with_gaps(positions_m, axis):
    experiment = read_experiment(Path(__file__).parents[2] / "samples" / "focusing-v1.npz")
    figure = focusing_figure(replace(experiment, positions_m=positions_m, cases=experiment.cases[:1]))
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert figure.axes[1].get_xlabel() == axis
    assert "simulated" in figure.get_suptitle()
    assert "not measured" in figure.get_suptitle()
