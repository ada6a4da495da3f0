"""The sum rate, against its definition, a general optimiser, and every configuration."""

import csv
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from dmacal.core.base.arrays import complex_noise
from dmacal.core.beamform.files.beam_table import read_beam
from dmacal.core.beamform.rate import SumRate
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import beam_figure, beamform


def sinrs(h, w, noise):
    gains = abs(h @ w) ** 2
    return np.array([gains[u, u] / (noise + sum(np.delete(gains[u], u))) for u in range(len(h))])


def rate(h, w, noise):
    return np.log2(1 + sinrs(h, w, noise)).sum()


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(1, 5), st.sampled_from([1e-12, 1e-3, 1, 1e6]))
def test_a_score_is_attained_and_no_less_than_that_of_regularised_zero_forcing(seed, users, feeds, noise):
    h, goal = complex_noise(np.random.default_rng(seed), (users, feeds)), SumRate(tuple(range(users)), (), noise)
    score, (settled, w) = goal.scores(h[:, :, None].copy())[0], goal.settle(h)
    assert np.linalg.norm(w) == pytest.approx(1)
    assert settled == pytest.approx(rate(h, w[0], noise))
    assert 0 < score <= settled * (1 + 1e-4)
    if noise > 1e-6:
        beams = h.conj().T @ np.linalg.inv(h @ h.conj().T + users * noise * np.eye(users))
        assert score >= rate(h, beams / np.linalg.norm(beams, axis=0) / users**0.5, noise) * (1 - 1e-6)


@pytest.mark.parametrize(("users", "feeds", "noise"), [(2, 3, 0.01), (3, 3, 1.0), (4, 2, 0.01), (3, 1, 0.1)])
def test_a_general_optimiser_finds_little_more(users, feeds, noise):
    rng = np.random.default_rng(users)
    h = complex_noise(rng, (users, feeds))

    def loss(v):
        return -rate(h, v.view(complex).reshape(feeds, users) / np.linalg.norm(v), noise)

    best = -min(minimize(loss, rng.standard_normal(2 * feeds * users)).fun for _ in range(3))
    assert SumRate(tuple(range(users)), (), noise).settle(h)[0] > 0.98 * best


def test_one_configuration_serves_a_band_with_a_precoder_for_each_frequency(dmacal, saved, tmp_path):
    truth = make_twin(feeds=4, elements=7, grid=(2, 2), frequency_hz=(18e9, 18.5e9, 19e9)).truth
    words = ("beamform", saved(model=truth), "--users", "4,1", "--null", 2, "--objective", "rate", "--noise-db", -70)
    answer = dmacal(*words, "--band", "18.2e9,19e9", "--out", tmp_path / "link", "--json", "--no-track").json
    w, t = np.array(answer["precoder"]) @ [1, 1j], truth.predict(answer["config"])[1][0, 1:]
    assert (w.shape, answer["frequency_hz"], answer["x"]) == ((2, 4, 2), [18.5e9, 19e9], [])
    np.testing.assert_allclose(np.linalg.norm(w, axis=(1, 2)), 1)
    ratios = np.array([sinrs(h[[3, 0]], one, 1e-7) for h, one in zip(t, w, strict=True)])
    np.testing.assert_allclose(10 ** (np.array(answer["sinr_db"]) / 10), ratios, atol=1e-9)
    assert answer["rate"] == pytest.approx(np.log2(1 + ratios).sum(axis=1).mean())
    assert abs(t[:, 1:2] @ w).max() < 1e-14
    np.testing.assert_array_equal(read_beam(tmp_path / "link", None, precoder=True).x, w)

    every = truth.predict(list(itertools.product((0, 1), repeat=7)))[1][:, 1:, [1, 3, 0]].reshape(128, 6, 4)
    scores = SumRate((3, 0), (1,), 1e-7).scores(every.transpose(1, 2, 0).copy())
    assert answer["rate"] >= scores.max() - 1e-9
    assert "averaged over 3 frequencies" in dmacal(*words, "--no-track").out


def test_an_own_objective_may_return_a_precoder(twin, tmp_path):
    def zero_forcing(r, t):
        w = np.linalg.pinv(t)
        return -np.linalg.norm(w), w

    options = {"restarts": 2, "search": "descent", "out": tmp_path / "own", "track": False}
    beam = beamform(twin.truth, users=[1, 6], objective=zero_forcing, noise_db=-70, **options)
    h = twin.truth.predict(beam.config, [0, 5])[1][0, 0]
    np.testing.assert_allclose(h @ beam.precoder[0], np.eye(2) / -beam.score, atol=1e-15)
    assert beam.rate == pytest.approx(rate(h, beam.precoder[0], 1e-7))
    with (tmp_path / "own.csv").open() as file:
        assert float(next(csv.DictReader(file))["x3_user_1_im"]) == beam.precoder[0, 2, 0].imag
    assert "adds up the users' streams" in beam_figure(twin.truth, beam).get_suptitle()


@pytest.mark.parametrize("kind", ["sag", "tied", "part of T", "power only"])
def test_every_kind_of_model_gives_a_rate_that_it_can_vouch_for(kinds, kind):
    model = kinds[kind]
    beam = beamform(model, users=[1, 2], objective="rate", noise_db=-70, restarts=2, track=False)
    h, w = model.predict(beam.config, [0, 1])[1][0, 0], beam.precoder[0]
    driven = w.any(axis=1)
    assert beam.rate == pytest.approx(rate(h[:, driven], w[driven], 1e-7))
    assert driven.sum() == {"part of T": 2, "power only": 1}.get(kind, 3)


def test_focusing_on_several_users_says_that_they_share_a_signal(dmacal, saved):
    assert "one and the same signal" in dmacal("beamform", saved(), "--users", "1,6", "--no-track").out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--objective rate", "needs --noise-db"),
        ("--noise-db -70", "no effect on focusing"),
        ("--objective rate --noise-db nan", "give decibels"),
        ("--objective rate --noise-db -70 --bound", "are for focusing"),
        ("--objective rate --noise-db -70 --band 1e9,2e9", "no frequency from"),
        ("--objective rate --noise-db -70 --band 19e9", "Give LOW,HIGH"),
        ("--objective rate --noise-db -70 --band all --frequency-hz 19e9", "Choose one"),
        ("--band all", "goes with --objective rate"),
        ("--objective rates", "give focus, rate"),
    ],
)
def test_what_cannot_be_met_is_refused(dmacal, saved, options, words):
    outcome = dmacal("beamform", saved(), "--users", "1,6", *options.split(), "--no-track")
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err
