"""A turntable's series: its terms against SciPy's, and its fit against an array of dipoles that radiates all round."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import lpmv

from dmacal.core.assess.metrics import accuracy, zeta_db
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import read_npz
from dmacal.core.field.harmonics import terms
from dmacal.core.field.series import covers
from dmacal.core.formats.arrays.exchange import write_exchange
from dmacal.core.formats.arrays.parquet import read_parquet
from dmacal.core.formats.folder.store import read_folder
from dmacal.core.formats.model_file import read_model, save_model
from dmacal.core.model.probes import directions_at
from dmacal.core.model.sheet import Basis
from dmacal.core.plans.plan import make_plan, random_configs
from dmacal.core.simulate.surface import turntable_antenna
from dmacal.core.simulate.twin import Twin, with_noise
from dmacal.jobs import beamform, fit, make_codebook, pattern, predict, terminate
from dmacal.jobs.calibrate.predict import at_positions_of

SAMPLES = Path(__file__).parents[2] / "samples"
CONFIGS = random_configs(np.random.default_rng(5), 20, 7)
ANYWHERE = np.random.default_rng(1).uniform(-1, 1, (60, 2)) * [180, 80]


def grid(azimuths, elevations):
    return np.stack(np.meshgrid(azimuths, elevations), axis=-1).reshape(-1, 2).astype(float)


def antenna(angles_deg, polarisations="", range_m=None, **more):
    ways = np.repeat(list(polarisations), len(angles_deg)) if polarisations else None
    angles_deg = np.tile(angles_deg, (len(polarisations) or 1, 1))
    return turntable_antenna(feeds=2, elements=7, angles_deg=angles_deg, polarisation=ways, range_m=range_m, **more)


def scan(truth):
    plan = make_plan("fast", feeds=2, elements=7, positions=truth.positions, scans=9, tests=0, random=60)
    return with_noise(truth).measure(plan)


def fitted(*arguments, **more):
    return fit(scan(antenna(*arguments, **more)), track=False).fitted


@pytest.fixture
def predicted(tmp_path):
    """`predict` at a true model's angles, and its true T."""

    def run(model, truth):
        write_exchange(Twin(truth).unseen(1), tmp_path / "points.npz")
        ours = predict(model, CONFIGS, points=tmp_path / "points.npz", errors=True, track=False)
        return ours, truth.predict(CONFIGS)[1].reshape(ours.T.shape)

    return run


@pytest.fixture(scope="module")
def cut():
    return fitted(grid(range(0, 361, 10), [0]))


@pytest.fixture(scope="module")
def sphere():
    return fitted(grid(range(-180, 180, 20), range(-90, 91, 18)), "xy", 0.3)


def test_scalar_terms_are_scipys_legendre_functions():
    table, (azimuth, elevation) = (
        terms(Basis("scalar", ""), 9, ANYWHERE, np.ones(60, dtype=bool)),
        np.deg2rad(ANYWHERE.T),
    )
    for n, m in [(1, 0), (1, 1), (5, 2), (9, 9)]:
        norm = np.sqrt((2 * n + 1) * (2 if m else 1) / np.prod(np.arange(n - m + 1.0, n + m + 1)))
        expected = (-1) ** m * norm * lpmv(m, n, np.sin(elevation)) * np.cos(m * azimuth)
        np.testing.assert_allclose(table[:, n**2 + m], expected, atol=1e-12)


def test_vector_terms_are_orthonormal_and_reverse_over_the_pole():
    nodes, weights = np.polynomial.legendre.leggauss(7)
    angles_deg, basis = grid(np.arange(14) * 360 / 14, np.rad2deg(np.arcsin(nodes))), Basis("vector", "xy")
    x, y = (terms(basis, 6, angles_deg, np.full(98, way)) for way in (False, True))
    area = np.repeat(weights, 14) / 28
    np.testing.assert_allclose((x.T * area) @ x + (y.T * area) @ y, np.eye(96), atol=1e-12)
    np.testing.assert_allclose(terms(basis, 6, angles_deg * [1, -1] + 180, np.ones(98, dtype=bool)), -y, atol=1e-12)


SCANS = {
    "conical cut": (grid(range(0, 360, 15), [25]), "", grid(range(-177, 180, 9), [25])),
    "cut over the poles": (grid([30], range(-180, 180, 15)), "xy", grid([30, 210], range(-80, 80, 9))),
    "arc": (grid(range(-90, 91, 6), [0]), "y", grid(range(-87, 90, 6), [0])),
    "cap": (grid(range(-60, 61, 12), range(-48, 49, 12)), "xy", ANYWHERE / 3.2),
    "scattered, no polarisation": (np.random.default_rng(2).uniform(-1, 1, (450, 2)) * [180, 90], "", ANYWHERE),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_field_between_the_angles_is_right_to_its_error_bars(predicted, name):
    angles_deg, polarisations, others = SCANS[name]
    model = fitted(angles_deg, polarisations)
    ours, truly = predicted(model, antenna(others, polarisations))
    errors = abs(ours.T - truly)
    assert (model.info["sources"]["verdict"], ours.warnings) == ("good", [])
    assert 10 * np.log10(truly.var(axis=0).mean() / (errors**2).mean()) > 43
    assert 0.4 < np.sqrt(((errors / ours.T_error) ** 2).mean()) < 2


@pytest.mark.parametrize("range_m", [0.3, 1.0, None])
def test_a_sphere_in_the_near_field_gives_any_range(sphere, predicted, tmp_path, range_m):
    save_model(sphere, tmp_path / "model.npz")
    ours, truly = predicted(tmp_path / "model.npz", antenna(ANYWHERE, "xy", range_m))
    assert np.linalg.norm(ours.T - truly) < 0.005 * np.linalg.norm(truly - truly.mean(axis=0))
    assert 0.4 < np.sqrt((abs((ours.T - truly) / ours.T_error) ** 2).mean()) < 2
    assert not ours.warnings


def test_a_model_is_held_against_data_at_other_angles(cut):
    others, same = (Twin(antenna(angles_deg)).unseen() for angles_deg in (grid([-3, 44, 171], [0]), cut.angles_deg))
    assert accuracy(at_positions_of(cut, others), others).zeta_t_db > 43
    assert at_positions_of(cut, same) is cut


def test_error_bars_between_angles_match_those_at_them_if_all_saw_the_same_configurations(predicted):
    twin, configs = with_noise(antenna(grid(range(0, 360, 5), [0]))), random_configs(np.random.default_rng(2), 90, 7)
    t_row, t_position = np.indices((7, 72)).reshape(2, -1)
    model = fit(twin.measure_rows(configs, np.full(90, "random"), t_row, t_position), track=False).fitted
    scanned = predict(model, CONFIGS, errors=True, track=False), twin.truth.predict(CONFIGS)[1][:, 0]
    at, between = (
        np.sqrt((abs((ours.T - truly) / ours.T_error) ** 2).mean())
        for ours, truly in (scanned, predicted(model, antenna(grid(range(2, 360, 15), [0]))))
    )
    assert between == pytest.approx(at, rel=0.25)


def test_a_fine_step_makes_the_scanned_positions_better_too():
    truth = antenna(grid(range(0, 360, 4), [0]))
    data, unseen = scan(truth), Twin(truth).unseen()
    alone, together = (fit(one, track=False).fitted for one in (replace(data, angles_deg=None), data))
    assert together.info["sources"]["ties_scan"]
    assert accuracy(together, unseen).zeta_t_db > accuracy(alone, unseen).zeta_t_db + 2


def test_the_series_follows_terminations_and_each_frequency_has_its_own_order(predicted, tmp_path):
    band = {"frequency_hz": (1.5e9, 4.5e9)}
    save_model(fitted(grid(range(0, 360, 12), [0]), **band), tmp_path / "model.npz")
    low, high = read_model(tmp_path / "model.npz").networks
    assert low.sheet.order < high.sheet.order
    ended = (tmp_path / "model.npz", antenna(grid(range(5, 360, 20), [0]), **band))
    ours, truly = predicted(*(terminate(one, open=[2], track=False).terminated for one in ended))
    assert zeta_db(truly, ours.T) > 43


def test_what_a_scan_does_not_cover_is_warned_of_or_refused(cut, sphere, predicted):
    arc = fitted(SCANS["arc"][0], range_m=2.0)
    assert arc.info["sources"]["coverage"] == pytest.approx(0.5, abs=0.04)
    (warning,) = predicted(arc, antenna(grid([0, 120, 180], [0]), range_m=2.0))[0].warnings
    assert warning.startswith("2 of 3 points (2, 3) lie outside")
    assert "given at the probe's 2 m, and not far away" in predicted(arc, antenna(grid([0], [0])))[0].warnings[0]
    assert [beamform(arc, toward=[(theta, 0)], track=False).targets[0].valid for theta in (80, 130)] == [True, False]
    for model, points, cause in (
        (cut, grid([0], [0, 10]), "Point 2 lies off the scan, which is a cut in azimuth at an elevation of 0°"),
        (cut, [0, 0, 1], "knows its field by angle"),
        (sphere, [0, 0], "both polarisations"),
    ):
        with pytest.raises(InputError, match=cause):
            predict(model, CONFIGS, points=points, track=False)
    with pytest.raises(InputError, match="no distance outside the antenna"):
        predicted(sphere, antenna(ANYWHERE, "y", 0.002))
    with pytest.raises(InputError, match="θ 20°, φ 90° lies off the scan"):
        beamform(cut, toward=[(20, 90)], track=False)


def test_two_principal_cuts_do_not_pass_for_a_sphere():
    turn = range(-180, 180, 10)
    series = fitted(np.r_[grid(turn, [0]), grid([0], turn)], "y").at().sheet
    assert covers(series, np.array([[45.0, 0], [0, 45], [45, 45]]), "y").tolist() == [True, True, False]


def slipped(data):
    return replace(data, angles_deg=data.angles_deg + 4.0 * np.c_[np.arange(72) == 16, np.zeros(72)])


@pytest.mark.parametrize(
    ("angles_deg", "change", "cause"),
    [
        (grid(range(0, 360, 45), [0]), None, "The step must be below"),
        (np.tile(grid(range(0, 360, 45), [0]), (3, 1)), None, "The step must be below"),
        (grid(range(0, 360, 15), range(-90, 91, 45)), None, "step of 45° in elevation is too coarse"),
        (grid(range(0, 360, 90), [0]), None, "has 4 angles"),
        (grid(range(0, 360, 5), [0]), slipped, "Position 17 disagrees"),
        (grid(range(0, 360, 15), [0]), lambda data: replace(data, angles_deg=np.deg2rad(data.angles_deg)), "radians"),
        (grid(range(0, 360, 15), [0]), lambda data: replace(data, range_m=0.002), "inside the antenna"),
    ],
)
def test_a_faulty_scan_is_named(angles_deg, change, cause):
    data = scan(antenna(angles_deg))
    result = fit(change(data) if change else data, track=False)
    assert result.sources["verdict"] != "good"
    assert cause in " ".join(result.notes)


def test_a_scan_of_powers_steers_to_its_own_angles_alone():
    model = fit(scan(antenna(grid(range(0, 360, 45), [0]))).without_phase(), track=False).fitted
    assert beamform(model, toward=[(-90, 0)], track=False).users == (7,)
    with pytest.raises(InputError, match="needs the phase"):
        beamform(model, toward=[(10, 0)], track=False)


def test_a_beam_and_a_null_behind_the_antenna_are_there(cut):
    beam = beamform(cut, toward=[(155, 0)], null_toward=[(112, 180)], track=False)
    user, null = abs(antenna(grid([155, -112], [0])).predict(beam.config)[1][0, 0] @ beam.x) ** 2
    assert abs(user - beam.intensity[0]) < 4 * beam.intensity_error[0] < 0.05 * user
    assert null < 1e-4 * user


def test_a_codebook_fills_the_circle_or_the_sphere(cut, sphere):
    def headings(model, directions):
        book = make_codebook(model, directions=directions, restarts=1, track=False)
        return np.array([targets[0].heading for targets in book.targets])

    np.testing.assert_allclose(headings(cut, 60), directions_at(grid(range(-120, 181, 60), [0])), atol=1e-7)
    assert len(headings(cut, (30, 60))) == 5
    assert (directions_at(ANYWHERE) @ headings(sphere, 45).T).max(axis=1).min() > np.cos(np.deg2rad(35))


def test_a_polar_cut_has_the_true_lobes_and_the_measured_points(cut, tmp_path):
    fine, coarse = (antenna(grid(np.arange(-180, 180, step), [0])) for step in (0.1, 10))
    level = abs(fine.predict(CONFIGS[0])[1][0, 0, :, 1]) ** 2
    data = Twin(coarse).everywhere(CONFIGS[:2], np.full(2, "test"))
    far = pattern(cut, CONFIGS[0], feed=2, measured=data, out=tmp_path / "cut", track=False)
    around = np.roll(level, -level.argmax()) < level.max() / 2
    assert far.peak_angles_deg == pytest.approx(fine.angles_deg[level.argmax()], abs=0.3)
    assert far.beamwidth_deg == (pytest.approx(0.1 * (around.argmax() + around[::-1].argmax()), abs=0.5), None)
    np.testing.assert_allclose(far.measured.intensity, level[::100])
    assert (far.directivity_db, [file.suffix for file in far.files]) == (None, [".png", ".csv"])
    table = np.genfromtxt(tmp_path / "cut.csv", delimiter=",", names=True)[:-1]
    np.testing.assert_allclose(table["azimuth_deg"], np.arange(-180, 180))
    np.testing.assert_allclose(10 ** (table["co_db"] / 10), level[::10] / level.max(), atol=0.01)


def one_configuration(truth):
    return with_noise(truth).everywhere(np.ones((1, truth.elements), dtype=np.uint8), np.array(["random"]))


def test_one_dipole_on_a_turntable_has_a_directivity_of_three_halves():
    angles_deg = np.tile(grid(range(0, 360, 30), range(-90, 91, 30)), (2, 1))
    dipole = turntable_antenna(feeds=1, elements=0, angles_deg=angles_deg, polarisation=np.repeat(["x", "y"], 84))
    data = one_configuration(antenna(angles_deg[:84], "xy", 2.0)).select_feeds(np.arange(1))
    data.t[:, 0] = dipole.at().radiation
    far = pattern(fit(data, track=False).fitted, track=False)
    assert far.directivity_db == pytest.approx(10 * np.log10(1.5), abs=0.01)
    assert (far.beamwidth_deg, len(far.measured.intensity)) == ((None, pytest.approx(90, abs=0.1)), 84)


def test_a_scalar_wave_is_taken_to_the_far_field():
    angles_deg, k, sources_m = grid(range(0, 360, 18), range(-81, 90, 18)), 2 * np.pi, np.eye(3) * 0.4
    data = one_configuration(antenna(angles_deg, range_m=1.5, frequency_hz=[299_792_458.0])).select_feeds(np.arange(1))
    paths_m = np.linalg.norm(1.5 * directions_at(angles_deg)[:, None] - sources_m, axis=2)
    data.t[:, 0, 0] = np.exp(-1j * k * paths_m) / paths_m @ [1, 2j, -1]
    ours = predict(fit(data, track=False).fitted, data.configs, points=ANYWHERE, track=False).T.ravel()
    np.testing.assert_allclose(ours, np.exp(1j * k * directions_at(ANYWHERE) @ sources_m.T) @ [1, 2j, -1], atol=2e-3)


def test_a_narrow_beam_with_a_benchs_ripple_has_no_faults():
    rng, angles_deg = np.random.default_rng(3), grid(range(-180, 180, 2), [0])
    data = one_configuration(antenna(angles_deg)).select_feeds(np.arange(1))
    ripple = 1 + 0.015 * rng.standard_normal((180, 2)) @ [1, 1j]
    data.t[:, 0, 0] = np.exp(30 * (np.cos(np.deg2rad(angles_deg[:, 0])) - 1)) * ripple
    assert fit(data, track=False).sources["reasons"] == []
    with pytest.raises(InputError, match="T is zero"):
        fit(replace(data, t=0 * data.t), track=False)


def test_a_fixed_antennas_planar_scan_gives_its_field(dipoles, dmacal, tmp_path):
    near, ones = dipoles.scan(), np.ones(16, dtype=int)
    write_exchange(one_configuration(dipoles.model(near.positions_m, near.polarisation)), tmp_path / "scan.npz")
    refused = dmacal("fit", tmp_path / "scan.npz", "--out", tmp_path / "model.npz", "--no-track")
    assert (refused.status, "give --aperture" in refused.err) == (2, True)
    assert (
        dmacal("fit", tmp_path / "scan.npz", "--aperture", 3, "--out", tmp_path / "model.npz", "--no-track").status == 0
    )
    angles_deg = grid([-20, 0, 25], [-15, 10])
    np.savez(tmp_path / "points.npz", angles_deg=angles_deg, range_m=6.0)
    ours = predict(tmp_path / "model.npz", ones, points=tmp_path / "points.npz", polarisation="x", track=False).T[0]
    along = directions_at(angles_deg * [1, 0] + [90, 0])
    truly = dipoles.network.with_radiation(dipoles.rows(6 * directions_at(angles_deg), along)).respond(ones[None])[1][0]
    assert np.linalg.norm(ours - truly) < 0.02 * np.linalg.norm(truly)
    with pytest.raises(InputError, match="always in state 1"):
        predict(tmp_path / "model.npz", 0 * ones, track=False)


@pytest.mark.parametrize(
    "change",
    [
        lambda arrays: {"series_basis": np.array([["conical", ""]])},
        lambda arrays: {"series_figures": arrays["series_figures"] + [3, 0, 0, 0, 0]},
        lambda arrays: {"series_figures": arrays["series_figures"] * [1, 1, 0, 1, 1]},
        lambda arrays: {"series_strengths": arrays["series_strengths"][..., 1:]},
        lambda arrays: {"series_scanned": arrays["series_scanned"] * np.nan},
    ],
)
def test_a_damaged_series_is_named(cut, tmp_path, change):
    save_model(cut, tmp_path / "model.npz")
    arrays = read_npz(tmp_path / "model.npz")
    np.savez(tmp_path / "model.npz", **arrays | change(arrays))
    with pytest.raises(InputError, match="damaged"):
        read_model(tmp_path / "model.npz")


def test_version_3_of_each_format_opens_whole():
    model, angles_deg = read_model(SAMPLES / "model-v3.npz"), grid([-100, 37], [-20, 55])
    ours = predict(model, CONFIGS, points=angles_deg, polarisation="y", errors=True, track=False)
    truly = antenna(angles_deg, "y", spacing=0.1).predict(CONFIGS)[1][:, 0]
    assert abs(ours.T - truly).max() < 0.01 * abs(truly).max()
    assert 0.4 < np.sqrt((abs((ours.T - truly) / ours.T_error) ** 2).mean()) < 2
    for data in (read_folder(SAMPLES / "measurements-3"), read_parquet(SAMPLES / "sweeps-v3.parquet")):
        assert (data.angles_deg.tolist(), data.range_m) == (angles_deg.tolist(), 1.5)
        assert accuracy(antenna(angles_deg, "y", 1.5), data).rms_error_t < 1e-12
