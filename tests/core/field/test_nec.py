"""Against NEC2: it gives the antenna that is scanned, and solves one configuration of it directly."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import directions_at, turntable_axes
from dmacal.core.plans.grid import probe_grid
from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import with_noise
from dmacal.jobs import fit, pattern, predict

pytestmark = pytest.mark.skipif(not shutil.which("nec2c"), reason="needs nec2c")
FEEDS, Z0, LOADS_OHM = 2, 50.0, np.array([5 + 400j, 5 - 30j])
CENTRES = probe_grid(3, 3, 0.6, 0)[[4, 0, 1, 2, 3, 5, 6, 7, 8]]
TILTS = np.linspace(0.2, 0.9, 9)
CONFIG, X = np.array([1, 0, 1, 1, 0, 0, 1]), np.array([0.6, 0.8j])


def solve(folder, cards):
    """The rows of numbers under each heading of NEC's output."""
    arms = 0.235 * np.c_[np.cos(TILTS), np.sin(TILTS), 0 * TILTS]
    ends = (" ".join(f"{value:.5f}" for value in row) for row in np.hstack([CENTRES - arms, CENTRES + arms]))
    wires = [f"GW {tag} 11 {text} 0.001" for tag, text in enumerate(ends, 1)]
    (folder / "in.nec").write_text("\n".join(["CE", *wires, "GE 0", "FR 0 1 0 0 299.8 0", *cards, "EN", ""]))
    subprocess.run(["nec2c", "-i", "in.nec", "-o", "out.txt"], cwd=folder, check=True, timeout=60)
    tables, heading = {}, None
    for line in (folder / "out.txt").read_text().splitlines():
        if re.fullmatch(r"-{3,} [A-Z ]+ -{3,}", line.strip()):
            heading = line.strip("- ")
        elif (words := line.split()) and words[0].lstrip("-").replace(".", "").isdigit():
            tables.setdefault(heading, []).append([float(word) for word in words if word[-1].isdigit()])
    return tables


def phasors(rows, first):
    rows = np.array(rows)[:, first:]
    return rows[:, ::2] * np.exp(1j * np.deg2rad(rows[:, 1::2]))


def scanned(folder, cards, receive, **geometry):
    """The array's true model, at the positions of these cards. `receive` takes their fields (points, xyz) to T."""
    admittance, fields = [], []
    for port in range(9):  # 1 V at each port, with the others shorted
        tables = solve(folder, [f"EX 0 {port + 1} 6 0 1 0", *cards])
        admittance.append(np.array(tables["CURRENTS AND LOCATION"])[5::11, 6:8] @ [1, 1j])
        fields.append(receive(phasors(tables["NEAR ELECTRIC FIELDS"], 3)))
    volts = 2 * np.sqrt(Z0) * np.linalg.inv(np.eye(9) + Z0 * np.array(admittance).T)  # for unit waves
    s = np.vstack([volts / np.sqrt(Z0) - np.eye(9), np.array(fields).T @ volts])
    network = Multiport(s, np.tile((LOADS_OHM - Z0) / (LOADS_OHM + Z0), (7, 1)))
    truth = Model(
        (network,), np.array([299.8e6]), polarisation=np.repeat(["x", "y"], network.positions // 2), **geometry
    )
    return with_noise(truth).measure(
        make_plan("fast", feeds=FEEDS, elements=7, positions=truth.positions, scans=12, tests=0)
    )


def solve_loaded(folder, cards):
    """CONFIG with the feed signal X, solved directly."""
    loads = [f"LD 4 {tag} 6 6 {z.real} {z.imag}" for tag, z in enumerate([Z0 + 0j] * FEEDS + [*LOADS_OHM[CONFIG]], 1)]
    drives = [f"EX 0 {tag} 6 0 {v.real:.6f} {v.imag:.6f}" for tag, v in enumerate(2 * np.sqrt(Z0) * X, 1)]
    return solve(folder, [*loads, *drives, *cards])


def error_db(ours, theirs):
    return 20 * np.log10(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def test_a_loaded_array_has_the_near_field_and_the_pattern_that_nec_gives(tmp_path):
    points_m = np.tile(probe_grid(13, 13, 0.5, 1.5), (2, 1))
    scan = scanned(tmp_path, ["NE 0 13 13 1 -3 -3 1.5 0.5 0.5 0"], lambda e: e[:, :2].T.ravel(), positions_m=points_m)
    fitted = fit(scan, aperture="2x2", track=False).fitted
    tables = solve_loaded(tmp_path, ["NE 0 3 3 1 -2 -2 5 2 2 0", "RP 0 10 24 1000 0 0 5 15"])
    near = np.array(tables["NEAR ELECTRIC FIELDS"])
    for axis, name in enumerate("xy"):
        field = predict(fitted, CONFIG, points=near[:, :3], polarisation=name, track=False).T[0] @ X
        assert error_db(field, phasors(near, 3)[:, axis]) < -37
    pattern(fitted, CONFIG, x=X, step_deg=5, out=tmp_path / "far", track=False)
    lines = (tmp_path / "far.ffd").read_text().splitlines()
    assert lines[:4] == ["0 180 37", "0 360 73", "Frequencies 1", "Frequency 299800000"]
    sphere = np.loadtxt(lines[4:]).view(complex).reshape(37, 73, 2)  # φ runs fastest
    assert not sphere[19:].any()
    far = phasors(tables["RADIATION PATTERNS"], -4).reshape(24, 10, 2).transpose(1, 0, 2)
    assert error_db(sphere[:10, :72:3], far) < -37


def test_a_sphere_in_the_near_field_gives_necs_far_field_and_directivity(tmp_path):
    angles_deg = np.stack(np.meshgrid(np.arange(0.0, 360, 15), np.arange(-82.5, 90, 15)), axis=-1).reshape(-1, 2)
    cards = ["NE 0 1 1 1 {:.6f} {:.6f} {:.6f} 0 0 0".format(*point) for point in 2.5 * directions_at(angles_deg)]
    axes = np.array([turntable_axes(angles_deg, name) for name in "xy"])
    scan = scanned(
        tmp_path, cards, lambda e: (axes * e).sum(axis=2).ravel(), angles_deg=np.tile(angles_deg, (2, 1)), range_m=2.5
    )
    far = pattern(fit(scan, track=False).fitted, CONFIG, x=X, step_deg=3, out=tmp_path / "far", track=False)
    rows = np.array(solve_loaded(tmp_path, ["RP 0 61 121 1010 0 0 3 3"])["RADIATION PATTERNS"])  # with directive gains
    sphere = np.loadtxt(tmp_path / "far.ffd", skiprows=4).view(complex).reshape(61, 121, 2)
    assert error_db(sphere, phasors(rows, -4).reshape(121, 61, 2).transpose(1, 0, 2)) < -50
    assert far.directivity_db == pytest.approx(rows[:, 4].max(), abs=0.1)
    assert (far.coverage, far.cone_deg, far.warnings, far.notes) == (1, 180, [], [])
