"""Beams as a table, one row each: Parquet for programs and CSV for spreadsheets."""

import csv
import io
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, atomic_write, read_bytes, require_known_version
from dmacal.core.beamform.beam import Beam
from dmacal.core.beamform.options import Position, whole
from dmacal.core.field.targets import Target
from dmacal.core.formats.outputs import output_path

FORMAT, VERSION = "dmacal-beams", 2
_TARGET_COLUMNS = ("x_m", "y_m", "z_m", "theta_deg", "phi_deg", "in_valid_cone")
_LINK_COLUMNS = ("rate", "expected_rate")


@dataclass(frozen=True, eq=False)
class SavedBeam:
    """Positions are as a job takes them: by number from 1, or in metres."""

    config: Ints
    x: Complex  # (feeds,), or a precoder (frequencies, feeds, users)
    users: tuple[Position, ...]
    nulls: tuple[Position, ...]
    targets: tuple[Target, ...]  # the users that are directions
    null_targets: tuple[Target, ...]
    settings: dict[str, Any]  # the table's header

    @property
    def frequency_hz(self) -> float | None:
        return self.settings.get("frequency_hz")

    @property
    def polarisation(self) -> str | None:
        return self.settings.get("polarisation")


def table_paths(out: PathLike, *, force: bool, inputs: Sequence[object] = ()) -> tuple[Path, Path]:
    """The Parquet and the CSV file that `out` stands for, once both may be written."""
    stem = _stem(out)
    parquet, text = (output_path(f"{stem}.{kind}", force=force, inputs=inputs) for kind in ("parquet", "csv"))
    return parquet, text


def _stem(out: PathLike) -> Path:
    stem = Path(out)
    if stem.is_dir() or os.fspath(out).endswith(("/", os.sep)):
        stem /= "codebook"
    elif stem.suffix.lower() in (".parquet", ".csv"):
        stem = stem.with_suffix("")
    return stem


def write_beams(beams: Sequence[Beam], paths: tuple[Path, Path], settings: dict[str, Any]) -> None:
    """Write both files. `settings` goes into the Parquet file's metadata."""
    _write_parquet(beams, paths[0], settings)
    _write_csv(beams, paths[1])


def table_file(path: PathLike) -> Path:
    """The Parquet file that `path` stands for, as `out` did."""
    return Path(f"{_stem(path)}.parquet")


def read_beams(path: PathLike) -> list[SavedBeam]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    source = table_file(path)
    try:
        table = pq.read_table(pa.BufferReader(read_bytes(source)))
        header = json.loads((table.schema.metadata or {})[b"dmacal"])
        require_known_version(source, "table of beams", {FORMAT: header["version"]}[header["format"]], VERSION)
        beams = [_saved(row, header) for row in table.to_pylist()]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, pa.ArrowException):
        beams = []
    if not beams or len({len(beam.config) for beam in beams}) > 1:
        raise InputError(f"{source} is not a table of beams. Save one with `dmacal beamform --out`.")
    return beams


def read_beam(path: PathLike, row: int | None, *, precoder: bool = False) -> SavedBeam:
    """One row, from 1. It may have a precoder only if that is allowed."""
    beams, source = read_beams(path), table_file(path)
    if row is None and len(beams) > 1:
        raise InputError(f"{source} has {len(beams)} beams. Choose one with --row.")
    beam = beams[whole(1 if row is None else row, "--row", 1, len(beams)) - 1]
    if beam.x.ndim > 1 and not precoder:
        raise InputError(
            f"{source} has a precoder, not one feed signal. Give its --config, and one column as --signal."
        )
    return beam


def _saved(row: dict[str, Any], header: dict[str, Any]) -> SavedBeam:
    positions: tuple[list[Position], list[Position]] = [], []
    directions: tuple[list[Target], list[Target]] = [], []
    for index, number in enumerate(row["users"] + row["nulls"]):
        is_null = index >= len(row["users"])
        if number:
            positions[is_null].append(number)
        elif row["theta_deg"][index] is None:
            positions[is_null].append([row[name][index] for name in _TARGET_COLUMNS[:3]])
        else:
            directions[is_null].append(Target(direction_deg=(row["theta_deg"][index], row["phi_deg"][index])))
    x = np.array([complex(*pair) for pair in row["x"] or row.get("precoder") or ()], dtype=complex)
    if not row["x"] and len(x):
        x = x.reshape(len(header.get("band_hz", [None])), -1, len(row["users"]))
    (users, nulls), (toward, null_toward) = map(tuple, positions), map(tuple, directions)
    return SavedBeam(np.array(row["config"], dtype=np.uint8), x, users, nulls, toward, null_toward, header)


def _flat(beam: Beam, name: str) -> Any:
    """A figure of the beam as one row of numbers, which is empty if it has none."""
    values = getattr(beam, name)
    return np.zeros(0, dtype=complex if name == "precoder" else float) if values is None else np.ravel(values)


def _present(beams: Sequence[Beam], *names: str) -> list[str]:
    return [name for name in names if any(getattr(beam, name) is not None for beam in beams)]


def _target_rows(beam: Beam) -> Real:
    """`_TARGET_COLUMNS` for each user, then each null; NaN where one has no meaning."""
    rows = np.full((len(beam.users) + len(beam.nulls), len(_TARGET_COLUMNS)), np.nan)
    for row, target in zip(rows, beam.targets, strict=False):
        if target:
            row[:] = *(target.point_m or [np.nan] * 3), *(target.direction_deg or [np.nan] * 2), target.valid
    return rows


def _margins(beams: Sequence[Beam]) -> list[str]:
    return [
        name
        for name in ("intensity_error", "expected_depth_db")
        if all(getattr(beam, name) is not None for beam in beams)
    ]


def _write_parquet(beams: Sequence[Beam], path: Path, settings: dict[str, Any]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def flat(values: Any, kind: str) -> Any:
        """`pa.array` would import pandas, which takes a sixth as long as all the searches of a codebook."""
        numbers = np.array(values, dtype=kind)
        buffers = [np.packbits(~np.isnan(numbers), bitorder="little"), numbers]
        return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), list(map(pa.py_buffer, buffers)))

    columns = {}
    kinds = [("users", "i4"), ("nulls", "i4"), ("config", "u1"), ("x", "f8"), ("intensity", "f8")]
    for name, kind in kinds + [(name, "f8") for name in _margins(beams) + _present(beams, "sinr_db", "precoder")]:
        rows = [_flat(beam, name) for beam in beams]
        joined = np.concatenate(rows)
        is_complex = joined.dtype.kind == "c"
        values = (
            pa.FixedSizeListArray.from_arrays(flat(joined.view(float), kind), 2) if is_complex else flat(joined, kind)
        )
        columns[name] = pa.ListArray.from_arrays(flat(np.cumsum([0, *map(len, rows)]), "i4"), values)
    for name in ["reflection_db", "score", *_present(beams, "bound", *_LINK_COLUMNS)]:
        columns[name] = flat([getattr(beam, name) for beam in beams], "f8")
    if any(beam.targets for beam in beams):
        lists = [_target_rows(beam) for beam in beams]
        starts = flat(np.cumsum([0, *map(len, lists)]), "i4")
        for name, numbers in zip(_TARGET_COLUMNS, np.concatenate(lists).T, strict=True):
            columns[name] = pa.ListArray.from_arrays(starts, flat(numbers, "f8"))
    header = json.dumps({"format": FORMAT, "version": VERSION, **settings})
    table = pa.Table.from_arrays(list(columns.values()), list(columns), metadata={"dmacal": header})
    with atomic_write(path) as file:
        pq.write_table(table, file)


def _write_csv(beams: Sequence[Beam], path: Path) -> None:
    def numbered(name: str, lists: list[Any]) -> dict[str, list[Any]]:
        places = range(max(map(len, lists)))
        return {f"{name}_{i + 1}": [values[i] if i < len(values) else "" for values in lists] for i in places}

    columns = numbered("user", [beam.users for beam in beams]) | numbered("null", [beam.nulls for beam in beams])
    for line, beam in enumerate(beams):
        roles = [
            f"{role}_{i + 1}" for role, some in (("user", beam.users), ("null", beam.nulls)) for i in range(len(some))
        ]
        for role, row in zip(roles, _target_rows(beam).tolist(), strict=True):
            for name, value in zip(_TARGET_COLUMNS, row, strict=True):
                if not np.isnan(value):
                    columns.setdefault(f"{role}_{name}", [""] * len(beams))[line] = f"{value:.10g}"
    columns |= numbered("intensity", [beam.intensity.tolist() for beam in beams])
    for name in _margins(beams):
        columns |= numbered(name, [getattr(beam, name).tolist() for beam in beams])
    columns |= {"reflection_db": [beam.reflection_db for beam in beams], "score": [beam.score for beam in beams]}
    columns |= {name: [getattr(beam, name) for beam in beams] for name in _present(beams, "bound", *_LINK_COLUMNS)}
    # With spaces, since a spreadsheet would read a string of digits as a number and round it.
    columns["config"] = [" ".join(map(str, beam.config.tolist())) for beam in beams]
    for line, beam in enumerate(beams):
        waves = {f"x{feed}": value for feed, value in enumerate(beam.x.tolist(), 1)}
        if beam.precoder is not None and len(beam.precoder) == 1:
            waves |= {f"x{feed + 1}_user_{user + 1}": value for (feed, user), value in np.ndenumerate(beam.precoder[0])}
        for name, value in waves.items():
            for part, number in (("re", value.real), ("im", value.imag)):
                columns.setdefault(f"{name}_{part}", [""] * len(beams))[line] = float(number)
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *zip(*columns.values(), strict=True)])
    with atomic_write(path) as file:
        file.write(text.getvalue().encode())
