"""Sweeps as Arrow record batches, and the segment files that hold them.

Arrow takes a zero-filled tail for data, so every batch carries a checksum of its own.
"""

import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import sync_folder
from dmacal.core.data.measurements import ROLES, Measurements
from dmacal.core.formats.folder.manifest import Manifest

_COMPLEX = pa.list_(pa.float64(), 2)


def schema_of(manifest: Manifest) -> pa.Schema:
    row_of_t = len(manifest.frequency_hz) * manifest.feeds
    return pa.schema(
        {
            "sweep": pa.int64(),
            "time_s": pa.float64(),
            "role": pa.string(),
            "states": pa.list_(pa.uint8(), manifest.elements),
            "r": pa.list_(_COMPLEX, row_of_t * manifest.feeds),
            "position": pa.list_(pa.int32()),
            "t": pa.list_(pa.list_(_COMPLEX, row_of_t)),
            "reverse": pa.list_(_COMPLEX),
        }
        | ({"path": pa.int32()} if manifest.paths > 1 else {})
    )


# pa.array and Array.to_numpy both import pandas where it is installed, which takes longer than reading a folder.
def _array(values: NDArray[Any], dtype: str) -> pa.Array:
    flat = np.ascontiguousarray(values, dtype=dtype).ravel()
    return pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])


def _numbers(column: pa.Array) -> NDArray[Any]:
    """The numbers at the bottom of a column, in order."""
    while hasattr(column.type, "value_type"):
        column = column.flatten()
    dtype = {"int64": "i8", "int32": "i4", "uint8": "u1", "double": "f8"}[str(column.type)]
    if column.null_count or not len(column):
        return np.zeros(0, dtype)
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column))[column.offset :]


def _pairs(values: Complex) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(_array(np.ascontiguousarray(values, complex).view(float), "f8"), 2)


def _lists(values: pa.Array, counts: Ints) -> pa.Array:
    """Lists of these lengths, null where there is nothing."""
    present = pa.py_buffer(np.packbits(counts > 0, bitorder="little"))
    offsets = pa.py_buffer(np.append(0, np.cumsum(counts)).astype("i4"))
    return pa.Array.from_buffers(pa.list_(values.type), len(counts), [present, offsets], children=[values])


def to_batch(data: Measurements, schema: pa.Schema, reverse: Complex | None = None) -> pa.RecordBatch:
    """One row for each sweep. `reverse` has, for each, the analyser's columns in which a probe was the source."""
    rows, order = len(data.configs), np.argsort(data.t_row, kind="stable")
    scans = np.bincount(data.t_row, minlength=rows)
    reverse = np.zeros((rows, 0), dtype=complex) if reverse is None else reverse
    ends = pa.py_buffer(np.append(0, np.cumsum(np.strings.str_len(data.roles))).astype("i4"))
    columns = [
        _array(data.sweeps, "i8"),
        pa.nulls(rows, pa.float64()) if data.time_s is None else _array(data.time_s, "f8"),
        pa.Array.from_buffers(pa.string(), rows, [None, ends, pa.py_buffer("".join(data.roles).encode())]),
        pa.FixedSizeListArray.from_arrays(_array(data.configs, "u1"), data.elements),
        pa.FixedSizeListArray.from_arrays(_pairs(data.r), data.r[0].size),
        _lists(_array(data.t_position[order], "i4"), scans),
        _lists(pa.FixedSizeListArray.from_arrays(_pairs(data.t[order]), data.r[0, :, 0].size), scans),
        _lists(_pairs(reverse), np.full(rows, reverse[0].size)),
    ]
    if data.path_of_sweep is not None and "path" in schema.names:
        columns.append(_array(data.path_of_sweep[data.sweeps], "i4"))
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _lengths(column: pa.Array) -> Ints:
    return np.diff(_numbers(column.offsets))


def from_batches(batches: Sequence[pa.RecordBatch], manifest: Manifest, source: str) -> Measurements:
    """The sweeps of one or more batches."""

    def numbers(name: str) -> NDArray[Any]:
        return np.concatenate([_numbers(batch[name]) for batch in batches])

    sweeps, time_s = numbers("sweep"), numbers("time_s")
    shape = (len(manifest.frequency_hz), manifest.feeds)
    path_of_sweep = None
    if manifest.paths > 1:
        path_of_sweep = np.zeros(sweeps.max() + 1, dtype=int)
        path_of_sweep[sweeps] = numbers("path")
    return Measurements(
        configs=numbers("states").reshape(-1, manifest.elements),
        r=numbers("r").view(complex).reshape(-1, *shape, manifest.feeds),
        roles=np.array([role for batch in batches for role in batch["role"].to_pylist()], np.array(ROLES).dtype),
        sweeps=sweeps,
        t=numbers("t").view(complex).reshape(-1, *shape),
        t_row=np.repeat(np.arange(len(sweeps)), np.concatenate([_lengths(batch["position"]) for batch in batches])),
        t_position=numbers("position").astype(int),
        positions=manifest.positions,
        frequency_hz=np.array(manifest.frequency_hz, dtype=float),
        positions_m=None if manifest.positions_m is None else np.array(manifest.positions_m).reshape(-1, 3),
        time_s=time_s if len(time_s) == len(sweeps) else None,
        source=source,
        simulated=manifest.simulated,
        complete=manifest.complete,
        phase=manifest.phase,
        polarisation=None if manifest.polarisation is None else np.array(manifest.polarisation),
        elements_m=None if manifest.elements_m is None else np.array(manifest.elements_m).reshape(-1, 3),
        aperture_m=manifest.aperture_m,
        path_of_sweep=path_of_sweep,
        angles_deg=None if manifest.angles_deg is None else np.array(manifest.angles_deg).reshape(-1, 2),
        range_m=manifest.range_m,
    )


def _checksum(batch: pa.RecordBatch) -> bytes:
    crc = 0
    for column in batch.columns:
        if pa.types.is_string(column.type):
            crc = zlib.crc32("".join(column.to_pylist()).encode(), crc)
            continue
        if pa.types.is_list(column.type):
            crc = zlib.crc32(_lengths(column).tobytes(), crc)
        crc = zlib.crc32(_numbers(column).data, crc)
    return b"%08x" % crc


def read_segment(path: Path, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """The batches of a segment, up to the first that is torn or fails its checksum."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    with suppress(StopIteration, OSError, pa.ArrowException, TypeError, ValueError):
        reader = pa.ipc.open_stream(content)
        while reader.schema.equals(schema):
            batch, metadata = reader.read_next_batch_with_custom_metadata()
            batch.validate(full=True)
            if metadata is None or metadata.get(b"crc32") != _checksum(batch):
                return
            yield batch


class SegmentWriter:
    """A new segment. Arrow streams cannot be appended to, so no old one is ever opened for writing."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self.rows = self.bytes = 0
        self._file = path.open("xb")
        self._stream = pa.ipc.new_stream(self._file, schema)
        sync_folder(path.parent)

    def write(self, batch: pa.RecordBatch) -> None:
        """Return once the batch is on the disk."""
        self._stream.write_batch(batch, custom_metadata={b"crc32": _checksum(batch)})
        self._file.flush()
        os.fsync(self._file.fileno())
        self.rows += len(batch)
        self.bytes = self._file.tell()

    def close(self) -> None:
        # The batches are on the disk already, and a full one may have no room for the end mark.
        with suppress(OSError):
            self._stream.close()
        with suppress(OSError):
            self._file.close()
