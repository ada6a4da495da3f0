from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.base.arrays import complex_noise, power
from dmacal.core.estimate.pilots import row_posterior
from dmacal.core.model.error_bars import predicted_errors
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.cavity import cavity_antenna
from dmacal.core.simulate.changes import retuned
from dmacal.core.simulate.flaws import transmission_only
from dmacal.core.simulate.twin import Twin, with_noise
from dmacal.jobs import fit, load_model, refresh

EVERY = (np.arange(2**12)[:, None] >> np.arange(12) & 1).astype(np.uint8)


def antenna(positions_m):
    return cavity_antenna(feeds=2, elements=12, states=2, positions_m=positions_m, frequency_hz=[19e9], seed=0)


@pytest.fixture(scope="module")
def model():
    twin = with_noise(antenna(probe_grid(5, 5) * [2, 2, 1]))
    return fit(twin.measure(make_plan(feeds=2, elements=12, positions=25)), track=False).fitted


@pytest.fixture(scope="module")
def users():
    """Eight, each with a direct path and two echoes from between the scanned positions."""
    rng = np.random.default_rng(0)
    truth = antenna(np.column_stack([rng.uniform(-0.08, 0.08, (24, 2)), np.full(24, 0.35)]))
    paths = [1, 0.7, 0.5] * np.exp(2j * np.pi * rng.random((8, 1, 3)))
    rows = (paths @ truth.at().radiation.reshape(8, 3, -1))[:, 0]
    return replace(truth, networks=(truth.at().with_radiation(rows),), positions_m=None)


def pilots(users, count, snr_db):
    configs = random_configs(np.random.default_rng(count), count, 12)
    noise = np.sqrt(power(users.predict(configs)[1]).mean()) * 10 ** (-snr_db / 20)
    return transmission_only(Twin(users, 0.0, noise).everywhere(configs, np.full(count, "random")))


@pytest.mark.parametrize("equations", [5, 20])
def test_the_posterior_is_that_of_a_direct_solve(equations):
    rng = np.random.default_rng(0)
    design, values, root = (complex_noise(rng, shape) for shape in ((equations, 8), (equations,), (8, 8)))
    of_column = root @ root.conj().T
    found = row_posterior(design, values, [of_column.conj()], np.array([0.1]))
    signal = design @ of_column @ design.conj().T
    noise = 0.1 * np.trace(signal).real / equations
    level = (values.conj() @ np.linalg.solve(signal + noise * np.eye(equations), values)).real / (equations - 1)
    covariance = np.linalg.inv(design.conj().T @ design / noise + np.linalg.inv(of_column))
    np.testing.assert_allclose(found.mean, covariance @ design.conj().T @ values / noise, atol=1e-9)
    np.testing.assert_allclose(found.covariance, level * covariance.conj(), atol=1e-9)
    assert found.noise == pytest.approx(level * noise)


@pytest.mark.parametrize(("count", "snr_db"), [(5, 25), (40, 5)], ids=["few", "noisy"])
def test_pilots_give_nearly_the_best_beam_and_say_how_nearly(model, users, count, snr_db, tmp_path):
    result = refresh(model, pilots(users, count, snr_db), out=tmp_path / "users.npz", track=False)
    fresh = load_model(tmp_path / "users.npz")
    true, predicted = (one.predict(EVERY)[1][:, 0] for one in (users, fresh))
    best, user = power(predicted).sum(axis=2).argmax(axis=0), np.arange(8)
    reached = power((true[best, user] * predicted[best, user].conj()).sum(axis=1)) / power(predicted[best, user]).sum(1)
    lost_db = 10 * np.log10(power(true).sum(axis=2).max(axis=0) / reached)
    assert result.verdict == "limited"
    assert np.median(lost_db) < 0.3
    assert np.median(lost_db) < fresh.info["expected_beam_loss_db"] < 2
    assert f"expected to lose {fresh.info['expected_beam_loss_db']:.2f} dB" in result.reasons[0]
    stated = predicted_errors(fresh, EVERY[::41])[1][:, 0]
    assert 0.5 < np.sqrt(power(true - predicted)[::41].mean() / (stated**2).mean()) < 2


def test_pilots_of_noise_alone_fail(model, users):
    result = refresh(model, pilots(users, 5, -30), track=False)
    assert (result.verdict, "more pilots" in result.reasons[0]) == ("failed", True)


def test_a_user_who_was_not_heard_is_unknown_and_a_silent_one_fails(model, users):
    data = pilots(users, 5, 25)
    result = refresh(model, data.select_t(data.t_position != 2), track=False)
    assert "Position 3 has no pilot" in result.reasons[1]
    assert np.isnan(result.fitted.predict(EVERY[:1])[1][0, 0, :, 0]).tolist() == [k == 2 for k in range(8)]
    silent = refresh(model, replace(data, t=data.t * (data.t_position != 2)[:, None, None]), track=False)
    assert (silent.verdict, "position 3" in silent.reasons[0]) == ("failed", True)


def test_r_in_the_pilots_shows_a_changed_antenna_and_accuses_no_other(model, users):
    configs = random_configs(np.random.default_rng(0), 4, 12)
    for share, changed in ((0.0, False), (0.3, True)):
        data = with_noise(retuned(users, share=share)).everywhere(configs, np.full(4, "random"))
        result = refresh(model, data, track=False)
        assert (result.verdict == "failed", "Calibrate again" in " ".join(result.reasons)) == (changed, changed)
