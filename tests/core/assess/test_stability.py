from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.assess.stability import StabilityMeter, stability_db
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import with_noise

PLAN = make_plan("fast", feeds=3, elements=14, positions=6, random=2000)


@pytest.mark.parametrize("snr_db", [30, 55])
def test_a_steady_bench_shows_its_noise(twin, snr_db):
    data = with_noise(twin.truth, snr_r_db=snr_db).measure(PLAN)
    times, figures = stability_db(data)
    assert np.array_equal(times, data.time_s[data.roles == "monitor"][1:])
    assert np.median(figures) == pytest.approx(snr_db, abs=2)


def test_drift_pulls_it_down(twin):
    _, figures = stability_db(replace(twin, drift_deg_per_hour=3).measure(PLAN, seconds_per_sweep=2))
    assert figures[-1] < figures[0] - 12


def test_sweeps_in_pieces_give_the_same_figures(twin):
    data, meter = twin.measure(PLAN), StabilityMeter()
    for piece in range(len(PLAN) // 70 + 1):
        meter.add(data.select(data.sweeps // 70 == piece))
    np.testing.assert_allclose(meter.figures(), stability_db(data))


def test_without_repeats_or_a_signal_there_is_no_figure(fast_data):
    assert stability_db(fast_data.select(fast_data.roles != "monitor")) is None
    assert stability_db(fast_data.select(fast_data.roles != "random")) is None


def test_no_noise_and_no_times_stay_finite(twin):
    times, figures = stability_db(replace(with_noise(twin.truth, snr_r_db=np.inf).measure(PLAN), time_s=None))
    assert times[0] == 101
    assert np.isfinite(figures).all()
    assert figures.min() > 200


def test_equal_readings_and_repeats_of_one_configuration_show_no_stability(fast_data):
    assert stability_db(fast_data) is not None
    assert stability_db(replace(fast_data, configs=0 * fast_data.configs)) is None
    powers = replace(fast_data, r=np.nan * fast_data.r).without_phase()
    assert stability_db(replace(powers, t=10 ** (np.round(20 * np.log10(powers.t.real)) / 20) + 0j)) is None
