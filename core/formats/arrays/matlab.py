"""MATLAB's .mat files, as arrays with the shapes that MATLAB shows."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import ARRAY_COPIES, PathLike, atomic_write, read_bytes
from dmacal.core.base.memory import require_memory
from dmacal.core.formats.arrays.variables import Variable, unreadable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_BYTES = 2**31 - 1024  # of one variable in a version 5 file
# From MathWorks' "MAT-File Format": the header's length, a type of element, and classes of array.
_HEADER_BYTES, _COMPRESSED = 128, 15
_CELL, _STRUCT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 5, 16, 17
_EMPTY = Variable((0, 0), lambda: np.zeros((0, 0)))
_FEWER = "Save fewer sweeps or frequencies in it"


def mat_variables(path: PathLike) -> dict[str, Variable]:
    """The variables of a file of version 4 to 7.3. A struct array's field is like a cell, with an item a sweep."""
    head = read_bytes(path, 520)
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        form = "binary" if head.startswith(b"Octave") else "text"
        raise InputError(
            f"{path} is in Octave's own {form} format. Save it with -v7, as in save -v7 {Path(path).name}."
        )
    with _reading(path):
        if _HDF5 in (head[:8], head[512:]):
            return _hdf5_members(path, "/")
        if head[126:128] in (b"IM", b"MI"):
            return dict(_classic_variables(path, head[:_HEADER_BYTES]))
        if head and 0 not in head:
            raise InputError(f"{path} is text, as save -ascii writes it, and names no arrays. Save it with -v7.")
        return {name: _in_memory(path, name, value) for name, value in _load(read_bytes(path)).items()}


def write_mat(arrays: Mapping[str, Any], path: PathLike) -> None:
    """Write a version 5 file, which MATLAB, Octave and SciPy all read. Vectors are columns."""
    from scipy.io import savemat

    for name, values in arrays.items():
        if np.asarray(values).nbytes > _MOST_BYTES:
            raise InputError(f"{name} is over the 2 GB that {path} can hold. Export .parquet, or use --frequency-hz.")
    with atomic_write(path) as file:
        savemat(file, arrays, do_compression=True, oned_as="column")


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} is damaged, or too large for memory. Save only the arrays to import.") from None
    except Exception as error:  # SciPy and HDF5 raise a dozen kinds for a damaged file
        raise InputError(
            f"{path} is truncated, damaged or not a MATLAB file ({error}). Copy it again, or save it with -v7 or -v7.3."
        ) from None


def _load(content: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    return {name: value for name, value in loadmat(io.BytesIO(content)).items() if not name.startswith("__")}


def _classic_variables(path: PathLike, header: bytes) -> Iterator[tuple[str, Variable]]:
    """From each variable's first bytes. SciPy's `whosmat` gives no sizes in bytes, and fails on any object."""
    order, end = "<" if header.endswith(b"IM") else ">", Path(path).stat().st_size

    def read(name: str, start: int, length: int, needed: int) -> Any:
        require_memory(ARRAY_COPIES * needed, f"{path}, with {name},", _FEWER)
        with _reading(path), Path(path).open("rb") as file:
            file.seek(start)
            return _in_memory(path, name, _load(header + file.read(length))[name]).read()

    with Path(path).open("rb") as file:
        start = _HEADER_BYTES
        while start < end:
            file.seek(start)
            head = file.read(4096)
            kind, length = struct.unpack_from(f"{order}II", head)
            if start + 8 + length > end:
                raise ValueError("it ends inside a variable")
            head = zlib.decompressobj().decompress(head[8 : 8 + length], 4096) if kind == _COMPRESSED else head
            size, parts = struct.unpack_from(f"{order}I", head, 4)[0], _elements(head, order)
            flags = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
            shape = () if flags == _OPAQUE else tuple(np.frombuffer(next(parts), f"{order}i4").tolist())
            if name := next(parts).decode("latin-1"):  # the one with no name holds the insides of objects
                if flags in (_OPAQUE, _FUNCTION):
                    yield name, unreadable(path, name, "function" if shape else (next(parts), next(parts))[1].decode())
                elif flags != _SPARSE and math.prod(shape) > 8 * size:
                    raise ValueError(f"{name} claims the shape {shape}, which is too large for its {size:,} bytes")
                else:
                    needed = max(size, 8 * math.prod(shape))
                    if flags == _CELL and all(shape) and len(first := next(parts)) >= 12:
                        flags = struct.unpack_from(f"{order}I", first, 8)[0] & 0xFF  # a cell of structs is like one
                    yield name, Variable(shape, partial(read, name, start, 8 + length, needed), flags == _STRUCT)
            start += 8 + length


def _elements(matrix: bytes, order: str) -> Iterator[bytes]:
    """The parts of an array. Each has a tag of 8 bytes, or of 4 if it is small, and is padded to 8."""
    start = 8
    while True:
        kind, length = struct.unpack_from(f"{order}II", matrix, start)
        skip, length = (4, kind >> 16) if kind >> 16 else (8, length)
        yield matrix[start + skip : start + skip + length]
        start += -(-(skip + length) // 8) * 8


def _in_memory(path: PathLike, name: str, value: Any) -> Variable:
    """What SciPy has loaded."""
    if hasattr(value, "toarray"):
        require_memory(ARRAY_COPIES * 8 * math.prod(value.shape), f"{path}, with {name},", _FEWER)
        value = value.toarray()
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        texts = [part.decode() if isinstance(part, bytes) else part for part in value.ravel()[0]]
        return unreadable(
            path, name, next((t for t in texts if isinstance(t, str) and t not in ("", "MCOS")), "object")
        )
    if value is None or not value.size:
        return _EMPTY
    if value.dtype.names:
        parts = {f"{name}.{field}": value[field] for field in value.dtype.names}
        fields = {key: _in_memory(path, key, part.item() if value.size == 1 else part) for key, part in parts.items()}
        return Variable(value.shape, lambda: fields, struct=True)
    if value.dtype.kind != "O":
        return Variable(value.shape, lambda: value)
    return _cell(path, name, value.shape, [_in_memory(path, name, item) for item in value.flat])


def _cell(path: PathLike, name: str, shape: tuple[int, ...], items: Sequence[Variable]) -> Variable:
    """With an item for each sweep. A cell of structs becomes a struct of cells."""
    of_structs = any(item.struct for item in items) and all(item.struct or 0 in item.shape for item in items)

    def read() -> Any:
        if of_structs:
            records = [fields if isinstance(fields := item.read(), dict) else {} for item in items]
            names = dict.fromkeys(key for record in records for key in record)
            return {key: _cell(path, key, shape, [record.get(key, _EMPTY) for record in records]) for key in names}
        if len(items) != max(shape):
            raise InputError(
                f"{path}: {name} is a grid of cells, of shape {shape}. Save it with one cell for each sweep."
            )
        arrays = [array for item in items if isinstance(array := item.read(), np.ndarray)]
        if len(arrays) < len(items):
            raise InputError(f"{path}: {name} holds cells or structs in its cells. Save one plain array in each.")
        return arrays

    return Variable(shape, read, struct=of_structs)


def _hdf5_members(path: PathLike, group: str) -> dict[str, Variable]:
    import h5py

    def read(name: str, dotted: str) -> Any:
        with _reading(path), h5py.File(path, "r") as file:
            item = file[name]
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
                return _hdf5_members(path, name)
            return _hdf5_variable(path, dotted, item).read()

    members = {}
    with h5py.File(path, "r") as file:
        for key in file[group]:
            # Names with # are MATLAB's own. A link would lead into another file.
            if not key.startswith("#") and isinstance(file[group].get(key, getlink=True), h5py.HardLink):
                item = file[group][key]
                name = item.name[1:].replace("/", ".")
                is_struct = isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs
                if not is_struct and isinstance(item, h5py.Dataset) and item.size and h5py.check_ref_dtype(item.dtype):
                    is_struct = isinstance(file[item[(0,) * item.ndim]], h5py.Group)  # a cell of structs
                shape, opaque = getattr(item, "shape", ())[::-1], "MATLAB_object_decode" in item.attrs
                members[name] = Variable(shape, partial(read, item.name, name), is_struct, opaque)
    return members


def _hdf5_variable(path: PathLike, name: str, item: Any, count: int = 1) -> Variable:
    """One of `count` items of an open file."""
    import h5py

    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if "MATLAB_object_decode" in item.attrs:
        return unreadable(path, name, kind)
    if isinstance(item, h5py.Group) and kind == "struct":
        own = [key for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink)]
        fields = {f"{name}.{key}": _hdf5_variable(path, f"{name}.{key}", item[key], count) for key in own}
        return Variable((1, 1), lambda: fields, struct=True)
    if isinstance(item, h5py.Group) or item.external or item.is_virtual:
        return unreadable(path, name, "sparse matrix" if "MATLAB_sparse" in item.attrs else "struct or link")
    if item.attrs.get("MATLAB_empty"):
        return _EMPTY
    require_memory(ARRAY_COPIES * count * item.nbytes, f"{path}, with {name} of shape {item.shape[::-1]},", _FEWER)
    values = np.asarray(item[()]).T  # HDF5 holds MATLAB's axes in reverse
    if h5py.check_ref_dtype(item.dtype):
        items = [_hdf5_variable(path, name, item.file[reference], count * values.size) for reference in values.flat]
        return _cell(path, name, values.shape, items)
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    elif kind == "char":
        letters = np.ascontiguousarray(np.atleast_2d(values), dtype=np.uint32)
        values = letters.view(f"U{letters.shape[-1]}")[..., 0]
    return Variable(values.shape, lambda: values)
