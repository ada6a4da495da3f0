"""A measurement set as one Parquet table, with a row for each sweep, for pandas, Polars or DuckDB."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import ARRAY_COPIES, PathLike, atomic_write, read_bytes, require_known_version
from dmacal.core.base.memory import require_memory
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.arrays.exchange import from_arrays, geometry_in

VERSION = 3
_KEY = b"dmacal"
_OPTIONAL = ("positions_m", "polarisation", "angles_deg", "range_m", "elements_m", "aperture_m")


def write_parquet(data: Measurements, path: PathLike) -> None:
    """Matrices are flat lists, with real and imaginary parts in columns of their own. Positions count from 1."""
    rows, order = len(data.configs), np.argsort(data.t_row, kind="stable")
    each, scans, t = np.ones(rows, dtype=int), np.bincount(data.t_row, minlength=rows), data.t[order]

    def lists(values: NDArray[Any], counts: NDArray[Any]) -> pa.Array:
        ends = np.append(0, np.cumsum(counts)) * int(np.prod(values.shape[1:]))
        return pa.LargeListArray.from_arrays(ends, values.ravel())

    columns = {
        "role": data.roles.tolist(),
        "time_s": pa.nulls(rows, pa.float64()) if data.time_s is None else data.time_s,
        "config": lists(data.configs, each),
        "r_real": lists(data.r.real, each),
        "r_imag": lists(data.r.imag, each),
        "position": lists(data.t_position[order] + 1, scans),
        "t_real": lists(t.real, scans),
        "t_imag": lists(t.imag, scans),
    }
    header = {
        "version": VERSION,
        "elements": data.elements,
        "feeds": data.feeds,
        "positions": int(data.positions),
        "frequency_hz": [None if np.isnan(value) else value for value in data.frequency_hz.tolist()],
        "simulated": bool(data.simulated),
        "phase": bool(data.phase),
        **{name: np.asarray(getattr(data, name)).tolist() for name in _OPTIONAL},
    }
    with atomic_write(path) as file:
        pq.write_table(pa.table(columns, metadata={_KEY: json.dumps(header)}), file, write_page_checksum=True)


def read_parquet(path: PathLike) -> Measurements:
    """Read what `write_parquet` wrote, or some of its rows."""
    read_bytes(path, 0)  # for its messages
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            values = sum(group.column(index).num_values for group in groups for index in range(group.num_columns))
            require_memory(ARRAY_COPIES * 8 * values, str(path), "Export fewer frequencies")
            table = file.read()
        if _KEY not in (table.schema.metadata or {}):
            raise InputError(
                f"{path} lacks the metadata that `dmacal export` writes, which pandas drops. Keep the schema's "
                "metadata, save exchange arrays in an .npz, or write a log as CSV."
            )
        header = json.loads(table.schema.metadata[_KEY])
        require_known_version(path, "table", header["version"], VERSION)
        return _measurements(table, header, str(path))
    except InputError:
        raise
    except (pa.ArrowException, OSError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is truncated, damaged or not Parquet ({error}). Copy or export it again.") from None


def _measurements(table: pa.Table, header: dict[str, Any], source: str) -> Measurements:
    def flat(name: str) -> NDArray[Any]:
        return np.asarray(table[name].combine_chunks().flatten())

    def joined(name: str) -> NDArray[Any]:
        return np.stack([flat(f"{name}_real"), flat(f"{name}_imag")], axis=-1).astype(float, copy=False).view(complex)

    rows, shape = len(table), (len(header["frequency_hz"]), header["feeds"])
    arrays = {
        "configs": flat("config").reshape(rows, header["elements"]),
        "R": joined("r").reshape(rows, *shape, header["feeds"]),
        "role": np.array(table["role"].to_pylist()),
        "simulated": np.array(header["simulated"]),
    }
    if None not in header["frequency_hz"]:
        arrays["frequency_hz"] = np.array(header["frequency_hz"])
    if not table["time_s"].null_count:
        arrays["time_s"] = table["time_s"].to_numpy()
    stated = {name: np.array(header[name]) for name in _OPTIONAL if header.get(name) is not None}
    position, positions = flat("position").astype(int) - 1, int(header["positions"])
    t = joined("t").reshape(len(position), *shape)
    if ((position < 0) | (position >= positions)).any():
        raise ValueError("a position is out of range")
    scans = np.asarray(table["position"].combine_chunks().value_lengths().fill_null(0))
    # Checked as if at one position, since an array of all positions would be mostly NaN.
    arrays |= {"T": t[:, :, None], "T_index": np.repeat(np.arange(rows), scans)} if len(t) else {}
    return replace(
        from_arrays(arrays | {name: stated[name] for name in stated.keys() & {"elements_m", "aperture_m"}}, source),
        t_position=position[~np.isnan(t).all(axis=(1, 2))],
        positions=positions,
        phase=bool(header.get("phase", True)),
        **geometry_in(stated, positions),
    )
