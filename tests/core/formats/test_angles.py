"""A turntable's angles, through every stored format."""

import numpy as np
import pytest

from dmacal.core.base.errors import InputError
from dmacal.core.formats.arrays.exchange import from_arrays, read_exchange, to_arrays, write_exchange
from dmacal.core.formats.arrays.parquet import read_parquet, write_parquet
from dmacal.core.formats.folder.store import read_folder, write_folder
from dmacal.core.formats.model_file import read_model, save_model
from dmacal.core.formats.points import read_points
from dmacal.core.model.probes import angles_of, directions_at, turntable_axes
from dmacal.core.simulate.surface import turntable_antenna
from dmacal.core.simulate.twin import Twin

ANGLES = np.array([[-170.0, 0], [0, 20], [95, -45]])


def antenna(range_m=2.0):
    return turntable_antenna(feeds=2, elements=3, angles_deg=ANGLES, polarisation=np.array([*"xyy"]), range_m=range_m)


def test_azimuth_turns_from_z_to_x_and_elevation_rises_to_y():
    angles = np.array([[0.0, 0], [90, 0], [180, 0], [0, 90]])
    np.testing.assert_allclose(directions_at(angles), [[0, 0, 1], [1, 0, 0], [0, 0, -1], [0, 1, 0]], atol=1e-15)
    np.testing.assert_allclose(angles_of(directions_at(ANGLES)), ANGLES, atol=1e-12)
    for way, step in (("x", [1e-6, 0]), ("y", [0, 1e-6])):
        moved = directions_at(ANGLES + step) - directions_at(ANGLES)
        np.testing.assert_allclose(
            turntable_axes(ANGLES, way), moved / np.linalg.norm(moved, axis=1)[:, None], atol=1e-6
        )


@pytest.mark.parametrize("range_m", [2.0, None])
def test_angles_survive_every_format(tmp_path, range_m):
    truth = antenna(range_m)
    data = Twin(truth).unseen(4)
    for name, write, read, stored in (
        ("data.npz", write_exchange, read_exchange, data),
        ("data.parquet", write_parquet, read_parquet, data),
        ("folder", write_folder, read_folder, data),
        ("model.npz", save_model, read_model, truth),
    ):
        write(stored, tmp_path / name)
        back = read(tmp_path / name)
        assert (back.angles_deg.tolist(), back.range_m, back.positions_m) == (ANGLES.tolist(), range_m, None)
        assert back.polarisation.tolist() == [*"xyy"]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"positions_m": np.ones((3, 3))}, "both positions_m and angles_deg"),
        ({"angles_deg": ANGLES[:, 0]}, "azimuth and elevation"),
        ({"angles_deg": ANGLES * np.nan}, "finite"),
        ({"angles_deg": None}, "range_m without angles_deg"),
        ({"range_m": np.array(-1.0)}, "one positive distance"),
        ({"range_m": np.ones(3)}, "one positive distance"),
    ],
)
def test_wrong_angles_are_refused(change, said):
    arrays = to_arrays(Twin(antenna()).unseen(4)) | change
    with pytest.raises(InputError, match=said):
        from_arrays({name: value for name, value in arrays.items() if value is not None}, "data")


def test_angles_from_a_table(tmp_path):
    def read(text):
        (tmp_path / "points.csv").write_text(text)
        return read_points(tmp_path / "points.csv")

    where = read("Elevation (deg);Azimuth (deg);range_cm;pol\n5;-170,5;250;Y\n5;-170,5;250;x\n")
    assert (where["angles_deg"].tolist(), where["range_m"]) == ([[-170.5, 5]] * 2, 2.5)
    assert where["polarisation"].tolist() == ["y", "x"]
    assert read("azimuth_deg\n0\n1\n")["angles_deg"].tolist() == [[0, 0], [1, 0]]
    for text, cause in (
        ("azimuth,elevation\n1,2\n", "need a unit"),
        ("azimuth_deg,elevation_deg\n1,2\n3,\n", "line 3 lacks an angle"),
        ("azimuth_deg,range_m\n1,2\n3,4\n", "the same in every row"),
        ("azimuth_deg,range_m\n1,-2\n", "positive distance"),
    ):
        with pytest.raises(InputError, match=cause):
            read(text)
