"""A beam does not rest on what its model does not know."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dmacal.core.beamform import caution
from dmacal.core.simulate.logs import logged
from dmacal.core.simulate.surface import dipole_array
from dmacal.core.simulate.twin import with_noise
from dmacal.jobs import beamform, fit


def true_intensity(twin, beam):
    return abs(twin.truth.predict(beam.config, [beam.users[0] - 1])[1][0, 0, 0] @ beam.x) ** 2


@pytest.mark.parametrize(
    "options",
    [{"users": [2]}, {"users": [1, 6], "nulls": [3]}, {"users": [1, 6], "objective": "rate", "noise_db": -70}],
)
def test_a_well_calibrated_model_keeps_its_beams_at_the_cost_of_its_error_bar(fast_data, monkeypatch, options):
    model, asked, variances = fit(fast_data, track=False).fitted, [], caution.variances
    monkeypatch.setattr(caution, "variances", lambda *given: asked.append(len(given[1])) or variances(*given))
    bare = replace(model, networks=(replace(model.at(), error_model=None),))
    beam, plain = (beamform(one, restarts=4, track=False, **options) for one in (model, bare))
    assert (beam.config.tolist(), beam.score, beam.notes) == (plain.config.tolist(), plain.score, ())
    assert asked == [1] * (1 if beam.precoder is None else 2)


def test_the_beam_of_a_narrow_log_keeps_its_promise():
    """Over several antennas, since on any one the credulous search may be lucky."""
    overstated, gained = [], []
    for seed in range(3):
        twin = with_noise(dipole_array(feeds=2, elements=14, seed=seed), snr_r_db=40, snr_t_db=40)
        model = replace(fit(logged(twin, "counting", 120), track=False).fitted, info={})
        bare = replace(model, networks=(replace(model.at(), error_model=None),))
        beam, credulous = (beamform(one, users=[1], track=False) for one in (model, bare))
        assert abs(beam.intensity[0] - true_intensity(twin, beam)) < 5 * beam.intensity_error[0]
        assert beam.intensity[0] < 2 * true_intensity(twin, beam)
        overstated.append(credulous.intensity[0] / true_intensity(twin, credulous))
        gained.append(true_intensity(twin, beam) / true_intensity(twin, credulous))
    assert max(overstated) > 2
    assert np.prod(gained) > 1


def test_elements_that_the_model_overrates_and_doubts_are_left_alone(twin, monkeypatch):
    """Three elements seem to radiate thirty times as much as they do, and the error bars say so of any that is on."""
    network = twin.truth.at().referenced
    rows = network.radiation * np.r_[np.ones(3), [30] * 3, np.ones(11)]
    wrong = network.with_radiation(rows)

    def variances(_, configs, positions, signal):
        error = (rows - network.radiation)[list(positions)] @ network.incident(configs) @ signal
        return None, abs(error[..., None]) ** 2

    monkeypatch.setattr(caution, "variances", variances)
    model = replace(twin.truth, networks=(wrong,))
    credulous = beamform(model, users=[2], fixed={9: 1}, track=False)
    doubting = replace(model, networks=(replace(wrong, error_model=SimpleNamespace(samples=())),))
    beam = beamform(doubting, users=[2], fixed={9: 1}, track=False)
    best = beamform(twin.truth, users=[2], fixed={1: 0, 2: 0, 3: 0, 9: 1}, track=False)
    assert credulous.intensity[0] > 30 * true_intensity(twin, credulous)
    assert (beam.config[:3].tolist(), beam.config[8]) == ([0, 0, 0], 1)
    assert beam.intensity[0] == pytest.approx(true_intensity(twin, beam))
    assert beam.intensity[0] > best.intensity[0] / 1.5  # a local optimum, from fewer starts
    assert "subtracting the error bars" in beam.notes[0]
