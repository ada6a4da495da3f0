"""The sheet's fit: against a closed-form array, on short scans, and with a wrong geometry."""

from dataclasses import replace

import numpy as np
import pytest

from dmacal.core.assess.metrics import accuracy, zeta_db
from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import from_arrays
from dmacal.core.formats.model_file import read_model
from dmacal.core.model.probes import directions_at
from dmacal.core.model.ties import Ties
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.guided import complete_plan
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.surface import turntable_antenna
from dmacal.core.simulate.twin import make_twin, with_noise
from dmacal.jobs import fit, predict, refresh, terminate

CONFIGS = random_configs(np.random.default_rng(5), 20, 16)


def zeta_at(model, truth):
    ours = predict(model, CONFIGS, points=truth.positions_m, polarisation=truth.polarisation, track=False)
    assert not ours.warnings
    return zeta_db(truth.predict(CONFIGS)[1][:, 0], ours.T)


@pytest.mark.parametrize("distance_m", [1.5, 4, 300])
@pytest.mark.parametrize("polarisation", "xy")
def test_the_field_between_and_beyond_the_positions_is_the_closed_forms(dipoles, sheet_model, distance_m, polarisation):
    assert zeta_at(sheet_model, dipoles.model(probe_grid(4, 4, 0.45 * distance_m, distance_m), polarisation)) > 45


def test_each_element_is_found_and_a_swapped_pair_is_named(dipoles, sheet_model):
    assert abs(sheet_model.at().sheet.places_m - dipoles.elements_m).max() < 0.01
    assert not sheet_model.info["notes"]
    data = dipoles.scan("x")
    order = np.r_[:2, 9, 3:9, 2, 10:16]
    result = fit(replace(data, configs=data.configs[:, order]), aperture="2.3x2.3", track=False)
    assert result.notes == ["Element 3, 10 radiates from the place of element 10, 3. Check the wiring."]


def test_one_polarisation_gives_that_one_alone(dipoles):
    model = fit(dipoles.scan("y"), aperture=3, track=False).fitted
    assert zeta_at(model, dipoles.model(probe_grid(4, 4, 2, 6), "y")) > 40
    with pytest.raises(InputError, match="Polarisation x was not scanned"):
        predict(model, CONFIGS, points=[0, 0, 6], polarisation="x", track=False)


def test_the_sources_follow_terminations_and_a_refresh(dipoles, sheet_model):
    truth = dipoles.model(probe_grid(3, 3, 2, 6), "x")
    assert zeta_at(*(terminate(one, open=[2], track=False).terminated for one in (sheet_model, truth))) > 45
    turned = replace(dipoles, axes=dipoles.axes[::-1])
    fresh = refresh(sheet_model, turned.scan("x"), track=False).fitted
    assert zeta_at(fresh, turned.model(truth.positions_m, "x")) > 45


def test_the_sources_of_tied_elements_belong_to_their_leader(dipoles):
    ties = Ties(np.r_[0, 0, 2:16], np.tile([0, 1], (16, 1)))
    dipoles, data = replace(dipoles, network=ties.whole(ties.reduced(dipoles.network))), dipoles.scan("x")
    configs = data.configs[:, ties.leader]
    r, t = dipoles.model(data.positions_m, "x").predict(configs)
    tied = fit(replace(data, configs=configs, r=r, t=t[data.t_row, :, data.t_position]), aperture=3, track=False).fitted
    truth, configs = dipoles.model(probe_grid(3, 3, 2, 6), "x"), CONFIGS[:, ties.leader]
    assert (
        zeta_db(truth.predict(configs)[1][:, 0], predict(tied, configs, points=truth.positions_m, track=False).T) > 45
    )
    places_m = tied.at().sheet.places_m
    assert np.isnan(places_m[1]).all()
    assert np.nanmax(abs(places_m - dipoles.elements_m)) < 0.01


@pytest.fixture(scope="module")
def cavity():
    return make_twin(feeds=3, elements=24, grid=(9, 9))


def short_scan(twin, name="fast", scans=4):
    plan = make_plan(name, feeds=3, elements=24, positions=81, scans=scans, tests=0, random=150)
    return twin.measure(complete_plan(plan, twin.truth.at()) if plan.pending else plan)


@pytest.mark.parametrize("plan", ["fast", "guided"])
def test_less_than_half_the_least_scan_is_enough(cavity, plan):
    data, unseen = short_scan(cavity, plan), cavity.unseen()
    result = fit(data, aperture=0.11, track=False)
    truly = accuracy(result.fitted, unseen).zeta_t_db
    assert truly > 44
    assert abs(result.zeta_t_db - truly) < 3
    assert (result.verdict, result.sources["verdict"], result.sources["ties_scan"]) == ("good", "good", True)
    assert accuracy(fit(data, track=False).fitted, unseen).zeta_t_db < 15


def test_a_scan_that_would_do_alone_still_gains_from_the_sheet(cavity):
    data, unseen = short_scan(cavity, scans=13), cavity.unseen()
    plain, tied = (accuracy(fit(data, aperture=one, track=False).fitted, unseen).zeta_t_db for one in (None, 0.11))
    assert tied > plain + 2 > 44


def test_the_other_positions_show_a_short_scans_stale_rows(cavity):
    data, stale = short_scan(cavity, scans=5), np.array([17, 160, 161, 333])
    data.t[stale] = data.t[stale - 1]
    result = fit(data, aperture=0.11, track=False)
    assert result.rejected_rows == (data.t_row[stale] + 1).tolist()
    assert accuracy(result.fitted, cavity.unseen()).zeta_t_db > 44


def test_the_same_few_configurations_everywhere_are_not_judged_by_their_neighbours(cavity):
    plan = make_plan("paper", feeds=3, elements=24, positions=81, scans=4, tests=0, random=300)
    data = cavity.measure(plan)
    result = fit(data.select_t(data.roles[data.t_row] == "random"), aperture=0.11, track=False)
    truly = accuracy(result.fitted, cavity.unseen()).zeta_t_db
    assert max(result.zeta_t_db, result.sources["zeta_between_db"]) < truly + 4


def moved(scale=1, shift=0):
    return lambda data: replace(data, positions_m=data.positions_m * scale + shift)


WRONG = {
    "small": (moved(), 0.03, "aperture is too small"),
    "large": (moved(), 0.5, "too coarse for an aperture"),
    "aperture in mm": (moved(), 110, "aperture is in millimetres"),
    "positions in mm": (moved(1000), 0.11, "positions are in millimetres"),
    "far": (moved([1, 1, 1.4]), 0.11, "comes from about 0.35 m"),
    "no distance": (moved([1, 1, 0]), 0.11, "distance is wrong"),
    "corner": (moved(shift=[0.12, 0.12, 0]), 0.11, "origin is wrong"),
    "gigahertz": (lambda data: replace(data, frequency_hz=data.frequency_hz / 1e9), 0.11, "frequency is in gigahertz"),
    "physics": (lambda data: replace(data, r=data.r.conj(), t=data.t.conj()), 0.11, "phases are reversed"),
}


@pytest.mark.parametrize(("case", "scans"), [*((case, 14) for case in WRONG), ("small", 6), ("positions in mm", 6)])
def test_a_wrong_geometry_is_named_and_costs_nothing_at_the_positions(cavity, case, scans):
    change, aperture, cause = WRONG[case]
    data = change(short_scan(cavity, scans=scans))
    plain, result = (fit(data, aperture=given, track=False) for given in (None, aperture))
    assert result.sources["verdict"] != "good"
    assert cause in " ".join(result.notes)
    if result.sources["ties_scan"]:
        unseen = cavity.unseen()
        assert accuracy(result.fitted, unseen).zeta_t_db > accuracy(plain.fitted, unseen).zeta_t_db
    else:
        np.testing.assert_array_equal(result.fitted.at().s, plain.fitted.at().s)
    if result.sources["verdict"] == "failed":
        with pytest.raises(InputError, match=cause):
            predict(result.fitted, data.configs[0], points=[0, 0, 1], track=False)
    else:
        assert cause in predict(result.fitted, data.configs[0], points=[0, 0, 1], track=False).warnings[0]


def test_a_coarse_step_is_named(dipoles):
    result = fit(dipoles.scan("x", step_m=1.2, across=6), aperture="2.3x2.3", track=False)
    assert "step of 1.2 m along x is too coarse" in " ".join(result.notes)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: replace(data, positions_m=None), "no coordinates"),
        (lambda data: replace(data, frequency_hz=np.array([np.nan])), "no frequency"),
        (lambda data: data.without_phase(), "needs its phase"),
    ],
)
def test_data_that_cannot_have_a_sheet_is_refused_if_one_is_asked_for(fast_data, change, cause):
    with pytest.raises(InputError, match=cause):
        fit(change(fast_data), aperture=0.1, track=False)
    assert cause in fit(replace(change(fast_data), aperture_m=(0.1,)), track=False).notes[-1]


@pytest.mark.parametrize("aperture", ["", "0", "-1", "nan", "1x2x3", "20cm", (1, None)])
def test_an_aperture_that_is_no_size_is_refused(fast_data, aperture):
    with pytest.raises(InputError, match="diameter in metres"):
        fit(fast_data, aperture=aperture, track=False)


@pytest.mark.parametrize("most_deg", [90, 180])
def test_a_cut_in_metres_is_told_to_give_its_angles_and_its_model_opens(tmp_path, most_deg):
    angles_deg = np.c_[np.linspace(-most_deg, most_deg, 19), np.zeros(19)]
    twin = with_noise(turntable_antenna(feeds=2, elements=6, angles_deg=angles_deg))
    data = twin.measure(make_plan("fast", feeds=2, elements=6, positions=19, tests=0))
    data = replace(data, positions_m=2 * directions_at(angles_deg), angles_deg=None, range_m=None)
    fit(data, aperture=0.3, out=tmp_path / "model.npz", track=False)
    (reason,) = read_model(tmp_path / "model.npz").info["sources"]["reasons"]
    assert "round the antenna, 2 m from its centre" in reason


@pytest.mark.parametrize(("aperture", "causes"), [(2, ["ζ = 11 dB", "aperture is too small"]), (4, [])])
def test_a_horns_phase_centre_behind_its_aperture_is_no_wrong_distance(aperture, causes):
    """A source at a complex place gives a Gaussian beam, here with its waist three wavelengths back."""
    points_m = probe_grid(21, 21, 0.45, 2.0)
    paths_m = np.sqrt(((points_m - [0, 0, -3 - 2j]) ** 2).sum(axis=1))
    t = np.exp(-2j * np.pi * paths_m) / paths_m
    t += 1e-3 * abs(t).max() * np.random.default_rng(0).standard_normal((441, 2)) @ [1, 1j]
    arrays = {"configs": np.zeros((1, 1)), "T": t[None, :, None], "positions_m": points_m}
    data = from_arrays(arrays | {"frequency_hz": np.array(299_792_458.0)}, "the horn")
    reasons = fit(data, aperture=aperture, track=False).sources["reasons"]
    assert all(cause in reason for cause, reason in zip(causes, reasons, strict=True))
