"""Points or angles at which a field is wanted."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import PathLike, npz_shapes, read_npz
from dmacal.core.formats.arrays.exchange import geometry_in
from dmacal.core.formats.tables.columns import find_columns
from dmacal.core.formats.tables.conditions import mention_unused, read_angles, read_coordinates, read_polarisations
from dmacal.core.formats.tables.sniff import Table, read_table
from dmacal.core.model.probes import ProbeGeometry, probe_geometry


def read_points(path: PathLike, notes: list[str] | None = None) -> ProbeGeometry:
    """Points or angles, and any polarisations: from an .npz with the exchange arrays' names for them, or a table."""
    notes = [] if notes is None else notes
    if Path(path).suffix.lower() == ".npz":
        arrays, present = read_npz(path, list(probe_geometry(None))), ", ".join(npz_shapes(path)) or "none"
        places = {name: np.atleast_2d(arrays[name]) for name in ("positions_m", "angles_deg") if name in arrays}
        with in_file(path):
            if not (count := max((len(rows) for rows in places.values() if rows.size), default=0)):
                raise InputError(
                    f"it has no points in an array 'positions_m' or 'angles_deg'; its arrays are {present}."
                )
            return geometry_in(arrays | places, count)
    table = read_table(path)
    with in_file(path):
        table, found = find_columns(table, notes)
        turned = bool(found.keys() & {"azimuth", "elevation"}) and not found.keys() >= set("xyz")
        where = _angles(table, found, notes) if turned else _metres(table, found)
        names = ("azimuth", "elevation", "range") if turned else ("x", "y", "z")
        used = [found.get(name) for name in (*names, "polarisation")]
        mention_unused(table, [index for index in range(len(table.columns)) if index not in used], notes)
        ways = None if used[3] is None else read_polarisations(table, used[3], np.arange(len(table.rows)))
        where["polarisation"] = ways
        return where


def _metres(table: Table, found: Mapping[str, int]) -> ProbeGeometry:
    points, per_metre = read_coordinates(table, found)
    if not {"x", "y", "z"} <= found.keys() or np.isnan(per_metre).any():
        raise InputError(
            "it needs a header that names each axis and its unit, such as x_m,y_m,z_m,polarisation or x_mm,y_mm,z_mm; "
            "or azimuth_deg,elevation_deg."
        )
    if (gap := np.isnan(points).any(axis=1)).any():
        raise InputError(f"line {table.lines[gap.argmax()]} lacks a coordinate. Give x, y and z in every row.")
    return {"positions_m": points / per_metre}


def _angles(table: Table, found: Mapping[str, int], notes: list[str]) -> ProbeGeometry:
    if (angles_deg := read_angles(table, found, notes)) is None:
        raise InputError("its angles need a unit, as in azimuth_deg,elevation_deg.")
    if (gap := ~np.isfinite(angles_deg).all(axis=1)).any():
        raise InputError(f"line {table.lines[gap.argmax()]} lacks an angle. Give one in every row.")
    arrays = {"angles_deg": angles_deg}
    if "range" in found:
        distances, per_metre = read_coordinates(table, {"x": found["range"]})
        arrays["range_m"] = distances[0, 0] / per_metre[0]
    elif any(re.match(r"range|dist", name, re.IGNORECASE) for name in table.columns):
        raise InputError("its range must have a unit, as in range_m, and be the same in every row.")
    return geometry_in(arrays, len(angles_deg))
