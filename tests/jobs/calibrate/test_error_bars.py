"""Stated errors against a known truth."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from dmacal.core.base.arrays import power
from dmacal.core.formats.model_file import read_model
from dmacal.core.model.error_bars import predicted_errors
from dmacal.core.model.error_model import ErrorModel
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.flaws import one_way, transmission_only, with_port_errors
from dmacal.core.simulate.twin import make_twin, with_noise
from dmacal.jobs import beamform, fit, predict, refresh, terminate

SIZE = {"feeds": 4, "elements": 20, "positions": 12}
UNSEEN = random_configs(np.random.default_rng(5), 100, 20, 2)


def antenna(seed=0, flaw=lambda truth: truth):
    return with_noise(flaw(make_twin(feeds=4, elements=20, grid=(4, 3), seed=seed).truth))


def true_over_stated(model, truth, configs=UNSEEN):
    found, (r, t) = predict(model, configs, errors=True, track=False), truth.predict(configs)
    blocks = [(found.R, r, found.R_error), (found.T, t, found.T_error)]
    return [np.sqrt(power((ours - true[:, 0]) / bar).mean()) for ours, true, bar in blocks if ours is not None]


def within(ratios, factor=1.5):
    return 1 / factor < min(ratios) and max(ratios) < factor


@pytest.fixture(scope="module")
def fitted():
    return fit(antenna().measure(make_plan(**SIZE)), track=False).fitted


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("flaw", "plan", "form"),
    [
        (lambda truth: truth, {"random": 400, "scans": 30}, "auto"),
        (lambda truth: truth, {"random": 10, "scans": 9}, "auto"),
        (with_port_errors, {}, "reciprocal"),
        (one_way, {"random": 200}, "auto"),
    ],
    ids=["ample", "scarce", "a flaw that the form lacks", "general"],
)
def test_stated_errors_are_about_the_true_ones(flaw, plan, form, seed):
    twin = antenna(seed, flaw)
    model = fit(twin.measure(make_plan(**SIZE, **plan, seed=seed), seed=seed), form=form, track=False).fitted
    assert within(true_over_stated(model, twin.truth))


def test_without_r_too():
    twin = antenna()
    model = fit(transmission_only(twin.measure(make_plan(**SIZE, random=0, scans=90))), track=False).fitted
    assert within(true_over_stated(model, twin.truth))


def test_they_grow_for_configurations_unlike_those_measured():
    twin, plan, rng = antenna(), make_plan(**SIZE, random=300, scans=30), np.random.default_rng(0)
    sparse = np.where((plan.roles == "random")[:, None], rng.random(plan.configs.shape) < 0.25, plan.configs)
    model = fit(twin.measure(replace(plan, configs=sparse.astype(np.uint8))), track=False).fitted
    alike, unlike = ((rng.random((40, 20)) < share).astype(int) for share in (0.25, 0.9))
    small, large = (predicted_errors(model, configs)[0].mean() for configs in (alike, unlike))
    assert large > 2 * small
    assert within(true_over_stated(model, twin.truth, unlike), 2)


def test_the_formula_against_a_direct_solve():
    rng = np.random.default_rng(0)
    s, into, out = (0.2 * rng.standard_normal((rows, 5, 2)).view(complex)[..., 0] for rows in (6, 4, 4))
    errors = ErrorModel(into, out, of_r=2.0, of_t=3.0, weights=np.array([0.5]), elsewhere=0.0)
    model = Model((Multiport(s, np.tile([0, 1 + 0j], (3, 1)), error_model=errors),), np.array([1e9]))
    on, inner = [2, 4], np.linalg.inv(np.eye(2) - s[np.ix_([2, 4], [2, 4])])
    sent = power(into[:, :2] + into[:, on] @ inner @ s[on, :2]).sum(axis=0)
    heard = power(np.pad(out[:, :2], ((0, 0), (0, 1))) + out[:, on] @ (s[np.ix_([0, 1, 5], on)] @ inner).T).sum(axis=0)
    r, t = predicted_errors(model, np.array([[1, 0, 1]]))
    np.testing.assert_allclose(r[0, 0] ** 2, 2 * np.outer(heard[:2], sent))
    np.testing.assert_allclose(t[0, 0, 0] ** 2, (3 * heard[2] + 0.5) * sent)


def test_they_follow_a_termination_and_a_refresh(fitted, tmp_path):
    twin = antenna()
    ours, truth = (terminate(model, open=[2], track=False).terminated for model in (fitted, twin.truth))
    assert within(true_over_stated(ours, truth), 1.7)
    fresh = refresh(fitted, twin.measure(make_plan("refresh", **SIZE, scans=40), seed=3), track=False).fitted
    assert within(true_over_stated(fresh, twin.truth))


def test_a_beams_margins_hold(fitted):
    truth, gaps, leaks = antenna().truth, [], []
    for user in range(1, 13):
        beam = beamform(fitted, users=[user], nulls=[user % 12 + 1], restarts=1, search="descent", track=False)
        reached = power(truth.predict(beam.config, [user - 1, user % 12])[1][0, 0] @ beam.x)
        gaps.append((reached[0] - beam.intensity[0]) / beam.intensity_error[0])
        leaks.append(reached[1] / reached[0] * 10 ** (beam.expected_depth_db[0] / 10))
    assert within([np.sqrt(np.mean(np.square(gaps))), np.sqrt(np.mean(leaks))], 2)


@pytest.mark.parametrize("wanted", [[0, 1, 2], [0, 2], [1]])
def test_export_carries_them_or_says_that_it_cannot(dmacal, tmp_path, monkeypatch, wanted):
    monkeypatch.chdir(tmp_path)
    one, grid = fit(antenna().measure(make_plan(**SIZE)), track=False).fitted, np.array([1e9, 2e9, 3e9])
    network = one.networks[0]
    networks = [
        replace(network, error_model=replace(network.error_model, of_r=size, of_t=size)) for size in (1e-3, 2e-3, 4e-3)
    ]
    model = replace(one, networks=tuple(networks), frequency_hz=grid)
    stated = predict(model, UNSEEN[:3], errors=True, out="p.npz", track=False)
    chosen = ["--frequency-hz", ",".join(map(str, grid[wanted]))]
    for name, read in (("q.npz", lambda name: dict(np.load(name))), ("q.mat", loadmat)):
        outcome = dmacal("export", "p.npz", "--out", name, *chosen)
        assert (outcome.status, "_error" in outcome.out + outcome.err) == (0, False)
        np.testing.assert_array_equal(read(name)["R_error"], stated.R_error[:, wanted].squeeze())
        np.testing.assert_array_equal(read(name)["T_error"], stated.T_error[:, wanted].squeeze())
    assert dmacal("import", "q.mat", "--out", "back").status == 0
    assert "Left out: R_error and T_error" in dmacal("export", "p.npz", "--out", "q.parquet", "--json").json["notes"][0]


def test_the_command_writes_them_and_an_older_model_says_that_it_has_none(dmacal, tmp_path):
    fit(antenna().measure(make_plan(**SIZE)), out=tmp_path / "m.npz", track=False)
    np.savez(tmp_path / "c.npz", configs=UNSEEN[:3])
    words = [tmp_path / "c.npz", "--errors", "--no-track", "--force", "--out", tmp_path / "p.npz"]
    assert dmacal("predict", tmp_path / "m.npz", *words).status == 0
    with np.load(tmp_path / "p.npz") as found:
        assert (found["R_error"].shape, found["T_error"].shape) == (found["R"].shape, found["T"].shape)
        np.testing.assert_allclose(
            found["T_error"], predicted_errors(read_model(tmp_path / "m.npz"), UNSEEN[:3])[1][:, 0]
        )
    assert " ± " in dmacal("beamform", tmp_path / "m.npz", "--users", "1", "--no-track").out
    old = next((Path(__file__).parents[2] / "samples").glob("model-v1.npz"))
    outcome = dmacal("predict", old, *words)
    assert (outcome.status, "no error bars" in outcome.err) == (2, True)
    assert "no error bars" in dmacal("beamform", old, "--users", "1", "--no-track").out


def test_stored_error_bars_keep_their_meaning():
    sample = Path(__file__).parents[2] / "samples/model-v2-error-bars.npz"
    found = predict(sample, [1, 0, 1, 1, 0], errors=True, track=False)
    np.testing.assert_allclose(found.R_error[0, 0], [4.127362e-05, 4.657552e-05], rtol=1e-4)
    np.testing.assert_allclose(found.T_error[0, :, 0], [8.852391e-07, 8.884504e-07], rtol=1e-4)


def test_stored_samples_of_the_posterior_keep_their_meaning():
    """Elements 1 and 2 were never on together."""
    sample = Path(__file__).parents[2] / "samples/model-v3-posterior.npz"
    found = predict(sample, [[1, 0, 1, 1, 0, 1], [1, 1, 1, 1, 0, 1]], errors=True, track=False)
    np.testing.assert_allclose(found.R_error[:, 0, 0], [8.24271e-05, 7.04090e-02], rtol=1e-4)
    np.testing.assert_allclose(found.T_error[:, 0, 0], [1.19611e-06, 1.08133e-03], rtol=1e-4)
