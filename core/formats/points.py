"""Points at which a field is wanted."""

from pathlib import Path

import numpy as np

from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import PathLike, npz_shapes, read_npz
from dmacal.core.formats.arrays.exchange import geometry_in
from dmacal.core.formats.tables.columns import find_columns
from dmacal.core.formats.tables.conditions import mention_unused, read_coordinates, read_polarisations
from dmacal.core.formats.tables.sniff import read_table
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
        points, per_metre = read_coordinates(table, found)
        if not {"x", "y", "z"} <= found.keys() or np.isnan(per_metre).any():
            raise InputError(
                "it needs a header that names each axis and its unit, such as x_m,y_m,z_m,polarisation or "
                "x_mm,y_mm,z_mm."
            )
        if (gap := np.isnan(points).any(axis=1)).any():
            raise InputError(f"line {table.lines[gap.argmax()]} lacks a coordinate. Give x, y and z in every row.")
        used = [found.get(name) for name in ("x", "y", "z", "polarisation")]
        mention_unused(table, [index for index in range(len(table.columns)) if index not in used], notes)
        turned = used[3] is not None
        rows = np.arange(len(points))
        ways = read_polarisations(table, found["polarisation"], rows) if turned else None
        return {"positions_m": points / per_metre, "polarisation": ways}
