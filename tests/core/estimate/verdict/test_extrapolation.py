"""The verdict on logs that dmacal would not have planned, against the truth on evenly random configurations."""

from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.assess.metrics import accuracy
from dmacal.core.base.arrays import complex_noise, power
from dmacal.core.base.errors import InputError
from dmacal.core.data.measurements import roles_of
from dmacal.core.data.rounding import rounding_noise
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.formats.tables.columns import read_configs
from dmacal.core.model.error_bars import predicted_errors
from dmacal.core.plans.plan import make_plan, random_configs, toggle_configs
from dmacal.core.simulate.flaws import transmission_only
from dmacal.core.simulate.logs import LOGS, logged
from dmacal.core.simulate.surface import dipole_array
from dmacal.core.simulate.twin import Twin, make_twin, with_noise
from dmacal.jobs import fit, load_model, refresh, score, terminate


def antenna(seed=0, **size):
    size = {"feeds": 3, "elements": 14} | size
    return make_twin(**size, grid=(2, 1), snr_r_db=45, snr_t_db=45, seed=seed)


def true_db(model, twin):
    found = accuracy(model, Twin(twin.truth).unseen(200))
    return min(zeta for zeta in (found.zeta_r_db, found.zeta_t_db) if zeta is not None)


def measured(twin, configs):
    configs = np.vstack([0 * configs[:1], toggle_configs(configs.shape[1]), configs]).astype(np.uint8)
    return twin.everywhere(configs, roles_of(configs))


@pytest.mark.parametrize("kind", LOGS)
def test_each_kind_of_log_is_judged_by_what_the_model_does_elsewhere(kind):
    twin = antenna(seed=len(kind))
    result = fit(logged(twin, kind, 200), track=False)
    true, expected = true_db(result.fitted, twin), min(result.expected_zeta_r_db, result.expected_zeta_t_db)
    assert {"good": true > 25, "limited": true > 10, "failed": true < 30}[result.verdict]
    assert abs(expected - true) < 6 or max(expected, true) < 15
    assert result.verdict == {"counting": "failed", "random": "good", "steering": "good"}.get(kind, result.verdict)


@pytest.mark.parametrize("bench", [lambda data: data, transmission_only])
def test_a_narrow_log_is_named_and_the_suggested_configurations_mend_it(bench, dmacal, tmp_path):
    twin = antenna()
    log = bench(logged(twin, "counting", 200))
    write_exchange(log, tmp_path / "log.npz")
    outcome = dmacal("fit", tmp_path / "log.npz", "--out", tmp_path / "m.npz", "--no-track", "--json")
    assert (outcome.status, outcome.json["verdict"], outcome.json["zeta_t_db"] > 30) == (1, "failed", True)
    assert "too alike" in outcome.json["reasons"][0]
    suggested = read_configs(outcome.json["next_file"], elements=14, states=2)
    assert len(suggested) < 60
    both = np.vstack([log.configs, suggested])
    mended = fit(bench(twin.everywhere(both, roles_of(both))), track=False)
    assert (mended.verdict, mended.next_configs) == ("good", None)
    assert true_db(mended.fitted, twin) > 38


def test_error_bars_know_which_pair_was_never_on_together_in_a_stored_and_terminated_model(tmp_path):
    twin, rng = antenna(), np.random.default_rng(0)
    configs, unseen = random_configs(rng, 300, 14), random_configs(rng, 40, 14)
    configs[:, 5] &= ~configs[:, 2]
    fit(measured(twin, configs), out=tmp_path / "m.npz", track=False)
    stored = load_model(tmp_path / "m.npz")
    ended = [terminate(model, open=[2], track=False).terminated for model in (stored, twin.truth)]
    for model, truth in ((stored, twin.truth), ended):
        stated = []
        for pair in ([1, 0], [1, 1]):
            unseen[:, [2, 5]] = pair
            stated.append(np.sqrt((predicted_errors(model, unseen)[0] ** 2).mean()))
            assert 0.1 < np.sqrt(power(model.predict(unseen)[0] - truth.predict(unseen)[0]).mean()) / stated[-1] < 3
        assert stated[1] > 10 * stated[0]


def test_a_narrow_scan_is_named_though_the_coupling_is_well_known():
    twin = antenna()
    model = fit(logged(twin, "random", 200), track=False).fitted
    scan = np.tile(random_configs(np.random.default_rng(1), 1, 14), (64, 1))
    scan[:, :6] = np.arange(64)[:, None] >> np.arange(6) & 1
    result = refresh(model, twin.everywhere(scan, roles_of(scan)), track=False)
    assert (result.zeta_t_db > 30, true_db(result.fitted, twin) < 25) == (True, True)
    assert result.verdict != "good"
    assert "at every position" in result.reasons[0]


@pytest.mark.parametrize("seed", [0, 4, 23, 27])
def test_a_small_strongly_coupled_array_reaches_the_noise(seed):
    twin = with_noise(dipole_array(feeds=2, elements=14, positions=0, spacing=0.15, seed=seed), snr_r_db=45)
    result = fit(twin.measure(make_plan(feeds=2, elements=14, positions=0, random=250)), track=False)
    assert (true_db(result.fitted, twin) > 42, result.form) == (True, "reciprocal")


@pytest.mark.parametrize("seed", range(3))
def test_someone_who_walks_past_costs_only_those_rows(seed):
    twin = antenna(seed)
    data = logged(twin, "random", 300, seed)
    disturbed = (data.t_row >= 130) & (data.t_row < 143)
    data.t[disturbed] *= 0.6 * np.exp(0.5j)
    result = fit(data, track=False)
    assert (result.verdict, result.rejected_rows) == ("good", list(range(131, 144)))
    assert true_db(result.fitted, twin) > 50


@pytest.mark.parametrize("step_db", [1.0, 0.0])
def test_rounded_or_exact_readings_with_repeats_give_a_model_that_opens(step_db, tmp_path):
    twin = Twin(antenna(feeds=1, elements=10).truth)
    data = transmission_only(measured(twin, random_configs(np.random.default_rng(0), 500, 10))).without_phase()
    if step_db:
        data = replace(data, t=10 ** (np.round(20 * np.log10(data.t.real)) / 20) + 0j)
    result = fit(data, out=tmp_path / "m.npz", track=False)
    assert result.ceiling_t_db is None if not step_db else abs(result.ceiling_t_db - result.zeta_t_db) < 4
    assert np.isfinite(predicted_errors(load_model(tmp_path / "m.npz"), data.configs[:3])[1]).all()


@pytest.mark.parametrize(
    "written",
    [
        lambda x: np.round(x, 2),
        lambda x: np.round(abs(x), 2) * np.exp(1j * np.deg2rad(np.round(np.angle(x, deg=True)))),
        lambda x: 10 ** (np.round(20 * np.log10(abs(x)), 1) / 20) * np.exp(1j * np.round(np.angle(x), 2)),
        lambda x: x.astype(np.complex64),
    ],
)
def test_the_noise_of_rounding_is_found_in_any_notation(written):
    exact = 0.3 * complex_noise(np.random.default_rng(0), (3000,))
    true = power(written(exact) - exact).mean()
    assert rounding_noise(written(exact), phase=True) == pytest.approx(true, rel=0.15, abs=1e-12)


def test_one_frequency_that_looks_asymmetric_does_not_change_the_form_and_a_notch_is_named(capfd):
    twin = antenna(elements=8, frequency_hz=19e9 + 1e6 * np.arange(5))
    data = twin.measure(make_plan(feeds=3, elements=8, positions=2, scans=30))
    data.r[:, 1, 0] *= 1.004
    data.t[:, 3] += 30 * twin.noise_t * complex_noise(np.random.default_rng(0), data.t[:, 3].shape)
    assert fit(data.select_frequency(1), track=False).form == "ports"
    result = fit(data, track=False)
    assert result.form == "reciprocal"
    assert "At 19.003 GHz (better at 4 of 5 frequencies)" in result.reasons[0]
    found = score(result.fitted, data, track=False)
    assert found.by_frequency[3]["zeta_t_db"] < 20 < 38 < found.zeta_t_db
    assert "dB at 19.003 GHz" in capfd.readouterr().err


def test_r_keeps_its_error_bars_if_the_scan_is_too_short_to_judge():
    twin = antenna()
    data = twin.measure(make_plan(feeds=3, elements=14, positions=2, scans=1, tests=0))
    model, unseen = fit(data, track=False).fitted, twin.unseen().configs
    for ours, true, bars in zip(
        model.predict(unseen), twin.truth.predict(unseen), predicted_errors(model, unseen), strict=True
    ):
        assert 0.2 < np.sqrt(power((ours - true) / bars).mean()) < 1.5


def test_the_benchmark_says_so_where_a_plain_sum_predicts_t_better():
    twin, rng = antenna(feeds=1, elements=3, states=6), np.random.default_rng(0)
    data = twin.everywhere(configs := np.indices((6, 6, 6), dtype=np.uint8).reshape(3, -1).T, roles_of(configs))
    data.t[:] = complex_noise(rng, (3, 6))[np.arange(3), configs].sum(axis=1)[data.t_row, None, None]
    assert "plain additive fit" in " ".join(fit(data, method="uncoupled", track=False).notes)


def test_too_few_elements_get_advice_that_can_be_followed():
    with pytest.raises(InputError, match=r"only 4 configurations.*measure each of them"):
        fit(measured(antenna(elements=2), np.ones((30, 2))), track=False)
