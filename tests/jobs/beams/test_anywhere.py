"""Beams and patterns away from the scanned positions, against the closed form of an array of dipoles."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from dmacal.core.base.errors import InputError
from dmacal.core.beamform.beam import given_beam
from dmacal.core.beamform.options import BeamOptions
from dmacal.core.field.pattern import FarField, describe_pattern
from dmacal.core.formats.model_file import save_model
from dmacal.core.model.sheet import KINDS, Sheet
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import beamform, fit, make_codebook, pattern
from dmacal.jobs.beams.given import saved_request
from dmacal.jobs.bench.simulate import simulated_rig

FAR_M = 1e6


def far(dipoles, config, x, theta_deg, phi_deg):
    """The true field in Ludwig's x and y, scaled to 1 m."""
    theta, phi = np.deg2rad([theta_deg, phi_deg])
    direction = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    along_phi = np.array([-np.sin(phi), np.cos(phi), 0])
    rows = dipoles.rows([FAR_M * direction] * 2, [np.cross(along_phi, direction), along_phi])
    field = dipoles.network.with_radiation(rows).respond(np.array([config]))[1][0] @ x * FAR_M
    return np.array([[np.cos(phi), -np.sin(phi)], [np.sin(phi), np.cos(phi)]]) @ field


@pytest.fixture
def file(sheet_model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(sheet_model, "model.npz")
    return "model.npz"


def test_a_beam_towards_a_direction_and_a_point_has_its_intensities_and_its_null(dipoles, file, dmacal):
    words = "--at 0.4,-0.3,3 --toward 25,40 --null-toward 20,200 --no-track --json --out beam"
    outcome = dmacal("beamform", file, *words.split())
    beam = outcome.json
    x = np.array(beam["x"]) @ [1, 1j]
    near = dipoles.model(np.array([[0.4, -0.3, 3]]), "x").predict(beam["config"])[1][0, 0, 0] @ x
    truly = abs(np.array([near, far(dipoles, beam["config"], x, 25, 40)[0]])) ** 2
    np.testing.assert_allclose(beam["intensity"], truly, rtol=0.02)
    assert abs(far(dipoles, beam["config"], x, 20, 200)[0]) ** 2 < 1e-4 * truly[1]
    assert (beam["users"], beam["targets"][2]["direction_deg"], outcome.err) == ([0, 0], [20, 200], "")
    saved = dmacal("pattern", file, "--beam", "beam", "--no-track", "--json").json
    assert (saved["config"], saved["polarisation"]) == (beam["config"], "x")
    np.testing.assert_allclose(saved["x"], beam["x"])
    assert dmacal("pattern", file, "--beam", "beam", "--out", "beam", "--force", "--no-track").status == 2


def test_a_scanned_place_stays_a_position_and_one_between_lies_in_the_scans_plane(sheet_model):
    assert beamform(sheet_model, users=[(0, 0)], polarisation="y", track=False).users == (121 + 61,)
    assert beamform(sheet_model, users=[(0.1, 0)], track=False).targets[0].point_m == (0.1, 0, 1.5)


def test_every_objective_takes_a_direction(sheet_model):
    options = {"toward": (10, 0), "restarts": 4, "track": False}
    plain = beamform(sheet_model, bound=True, **options)
    assert plain.intensity[0] <= plain.bound < 10 * plain.intensity[0]
    assert beamform(sheet_model, reflection_weight=100, **options).reflection_db < plain.reflection_db
    own = beamform(sheet_model, objective=lambda r, t: np.linalg.norm(t) ** 2, **options)
    assert own.intensity == pytest.approx(plain.intensity, rel=0.2)


def test_apply_sets_a_beam_towards_a_direction_and_checks_r(ray, dmacal, tmp_path):
    twin = make_twin(feeds=2, elements=6, grid=(4, 4))
    plan = make_plan("fast", feeds=2, elements=6, positions=16)
    fit(twin.measure(plan), aperture=0.08, out=tmp_path / "model.npz", track=False)
    with simulated_rig(twin, tmp_path / "rig.toml"):
        outcome = dmacal("apply", tmp_path / "model.npz", tmp_path / "rig.toml", "--toward", "3,0", "--no-track")
    assert "only R was checked" in outcome.err
    assert "θ 3°, φ 0°" in outcome.out
    assert "The model holds" in outcome.out


def test_outside_the_valid_cone_there_is_a_warning(file, dmacal):
    np.savez("points.npz", positions_m=[[0, 0, 5], [9, 0, 5]], polarisation=["x", "y"], configs=np.ones((1, 16)))
    for words in (
        "beamform model.npz --toward 60,0",
        "beamform model.npz --users 1 --null-at 9,0,5",
        "beamform model.npz --directions 60,60 --restarts 1",
        "predict model.npz points.npz --points points.npz --out field.npz",
    ):
        outcome = dmacal(*words.split(), "--no-track", "--json")
        assert "outside the valid cone (51°" in outcome.err
        assert len(outcome.json["warnings"]) == 1
    with np.load("field.npz") as field:
        assert (field["T"].shape, field["polarisation"].tolist()) == ((1, 2, 3), ["x", "y"])


def test_a_codebook_fills_the_valid_cone(sheet_model, tmp_path):
    book = make_codebook(sheet_model, directions=30, null_toward=(0, 0), restarts=2, out=tmp_path / "book", track=False)
    with book.csv.open() as table:
        angles = [(float(row["user_1_theta_deg"]), float(row["user_1_phi_deg"])) for row in csv.DictReader(table)]
    assert sorted(angles) == [(30, phi) for phi in (0, 90, 180, 270)] + [(45, phi) for phi in (45, 135, 225, 315)]
    alone = beamform(sheet_model, toward=angles[2], null_toward=(0, 0), restarts=2, track=False)
    assert (book.intensity[2], book.warnings) == (alone.intensity, ())


def test_the_table_is_the_closed_forms_pattern(dipoles, file, dmacal):
    config, x = [1, 0, 1, 1] * 4, np.array([1, 1j, -1]) / np.sqrt(3)
    words = [
        "--config",
        "1011" * 4,
        "--signal",
        "1,1j,-1",
        "--step-deg",
        15,
        "--out",
        "far.svg",
        "--no-track",
        "--json",
    ]
    result = dmacal("pattern", file, *words).json
    assert result["files"] == ["far.svg", "far.csv", "far.ffd"]
    table = np.genfromtxt("far.csv", delimiter=",", names=True)
    assert len(table) == 7 * 25
    table = table[table["in_valid_cone"] == 1]
    assert table["theta_deg"].max() == 60  # in the corners
    truly = np.array([far(dipoles, config, x, row["theta_deg"], row["phi_deg"]) for row in table])
    for column, name in enumerate(("co", "cross")):
        field = 10 ** (table[f"{name}_db"] / 20) * np.exp(1j * np.deg2rad(table[f"{name}_phase_deg"]))
        np.testing.assert_allclose(field, truly[:, column] / 10 ** (result["peak_db"] / 20), atol=0.02)


def test_the_figures_of_merit_are_those_of_a_uniform_array():
    sites_m, theta = probe_grid(16, 8, 0.5, 0), np.deg2rad(20)
    sheet = Sheet(299_792_458.0, (8.0, 4.0), sites_m, KINDS[""], None, probe_grid(2, 2, 40, 5), None)
    currents = np.array([np.exp(-2j * np.pi * sites_m[:, 0] * np.sin(theta)), 0 * sites_m[:, 0]])
    found = describe_pattern(FarField(sheet, currents, "x"))

    def half_power_sine(count):
        return brentq(lambda u: np.sinc(count * u / 2) / np.sinc(u / 2) - np.sqrt(0.5), 0, 2 / count)

    edges = np.rad2deg(np.arcsin(np.sin(theta) + np.array([-1, 1]) * half_power_sine(16)))
    assert found.peak.angles_deg[0] == pytest.approx(20, abs=0.02)
    assert found.cuts[0].beamwidth_deg == pytest.approx(np.ptp(edges), abs=0.02)
    assert found.cuts[1].beamwidth_deg == pytest.approx(2 * np.rad2deg(np.arcsin(half_power_sine(8))), abs=0.05)
    assert found.sidelobe_db == pytest.approx(-12.8, abs=0.02)  # of eight elements


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("beamform --toward 95,0", "not in front"),
        ("beamform --toward 10", "θ and φ in degrees"),
        ("beamform --toward 0,0 --null-toward 0,90", "more than once"),
        ("beamform --at 0.1,0.1,-1", "not in front"),
        ("beamform --users 243 --toward 0,0", "from 1 to 242"),
        ("beamform --toward 0,0 --polarisation z", "give x or y"),
        ("beamform --directions 0.01", "Choose a larger"),
        ("beamform --directions 80", "give the largest θ"),
        ("pattern --config 0101", "16 elements"),
        ("pattern --config 0101010101010101", "--feed and --signal"),
        ("pattern --config 0101010101010101 --signal 1,x,0", "3 complex numbers"),
        ("pattern --feed 1", "go with --config"),
        ("pattern --beam nothing", "nothing.parquet"),
        ("pattern --step-deg 0", "--step-deg"),
    ],
)
def test_mistakes_are_named(file, dmacal, words, cause):
    command, *options = words.split()
    outcome = dmacal(command, file, *options, "--no-track")
    assert (outcome.status, cause in outcome.err) == (2, True), outcome.err


def test_a_model_without_sources_says_how_to_get_them(sheet_model):
    bare = replace(sheet_model, networks=(replace(sheet_model.at(), sheet=None),), info={})
    for job, options in ((pattern, {}), (beamform, {"toward": (0, 0)}), (beamform, {"users": [(0.1, 0.1)]})):
        with pytest.raises(InputError, match="--aperture"):
            job(bare, **options, track=False)


def test_a_saved_beam_keeps_its_points_and_directions(sheet_model, tmp_path):
    places = {"users": [3, (0.1, 0.2, 2.0)], "toward": [(10, 45)], "null_toward": [(20, 200)], "polarisation": "x"}
    beam = beamform(sheet_model, **places, restarts=2, out=tmp_path / "beam", track=False)
    request, given = saved_request(sheet_model, BeamOptions(), tmp_path / "beam", None)
    again = given_beam(sheet_model.at(), request, *given)
    assert (again.users, again.targets) == (beam.users, beam.targets)
    np.testing.assert_allclose([again.intensity, again.intensity_error], [beam.intensity, beam.intensity_error])
