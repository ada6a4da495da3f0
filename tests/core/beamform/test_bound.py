"""The proven bound, against trying every configuration."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dmacal.core.base.arrays import complex_noise
from dmacal.core.beamform import bound
from dmacal.core.beamform.bound import NoBoundError, intensity_bound
from dmacal.core.model.network import Multiport


def best_intensities(network):
    configs = np.array(list(itertools.product(range(network.states), repeat=network.elements)))
    return (abs(network.respond(configs)[1]) ** 2).sum(axis=-1).max(axis=0)


def lopsided(seed, feeds, elements, states):
    """Passive and non-reciprocal, with a state 0 that reflects and an element that is dead."""
    rng = np.random.default_rng(seed)
    s = complex_noise(rng, (feeds + elements + 1, feeds + elements))
    loads = 0.95 * np.exp(2j * np.pi * rng.random((elements, states)))
    loads[1] = loads[1, 0]
    return Multiport(s / np.linalg.norm(s, 2), loads)


def test_it_lies_just_above_the_best_of_every_configuration_of_14_elements(twin):
    network = twin.truth.at()
    gaps_db = 10 * np.log10([intensity_bound(network, position) for position in range(6)] / best_intensities(network))
    assert gaps_db.min() >= 0
    assert gaps_db.max() < 1


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(2, 3), st.booleans())
def test_no_configuration_exceeds_it(seed, feeds, states, sags):
    network = lopsided(seed, feeds, 6, states)
    if sags:
        network = replace(network, sag=0.05 * complex_noise(np.random.default_rng(seed), (6,)))
    assert intensity_bound(network, 0) >= best_intensities(network)[0]


def test_it_does_not_depend_on_the_scale_that_a_fit_gives_each_element():
    network = lopsided(0, 2, 6, 2).referenced
    scale = np.r_[1, 1, 10 ** np.linspace(-2, 2, 6) * 1j]
    rescaled = replace(network, s=np.r_[scale, 1][:, None] * network.s / scale)
    assert intensity_bound(rescaled, 0) == pytest.approx(intensity_bound(network, 0), rel=1e-3)


def test_a_model_that_can_resonate_has_none():
    """With both elements on, the coupling returns their wave whole."""
    s = np.array([[0, 0.5, 0.5], [0.5, 0, 1], [0.5, 1, 0], [0.1, 0.3, 0.2]], dtype=complex)
    with pytest.raises(NoBoundError, match="resonance"):
        intensity_bound(Multiport(s, np.array([[0, 1], [0, 1]], dtype=complex)), 0)


def test_a_proof_that_would_take_too_long_is_not_begun(twin, monkeypatch):
    monkeypatch.setattr(bound, "MOST_CONDITIONS", 13)
    with pytest.raises(NoBoundError, match="too many"):
        intensity_bound(twin.truth.at(), 0)


def test_many_states_need_only_two_pairs_for_each_wave_and_stay_tight(monkeypatch):
    monkeypatch.setattr(bound, "MOST_CONDITIONS", 2 * 3 * 7)
    network = lopsided(0, 2, 4, 8)
    assert 0 <= 10 * np.log10(intensity_bound(network, 0) / best_intensities(network)[0]) < 0.5
