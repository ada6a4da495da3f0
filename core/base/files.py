"""Reading and writing files without losing anything."""

import filecmp
import itertools
import json
import math
import os
import secrets
import sys
import time
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.memory import require_memory

PathLike = str | os.PathLike[str]
_RETRY_WAITS_S = (0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0)  # a virus scanner or a sync client lets go within seconds
ARRAY_COPIES = 3  # of an array that is read: itself, as complex numbers, and in the order of the sweeps


def require_writable(path: PathLike, *, force: bool, inputs: Iterable[object] = ()) -> Path:
    """Refuse an output file that is in the way or cannot be made. Call it before the work, not after.

    Not even `force` replaces one of the job's own `inputs`. Those that are not paths are passed over.
    """
    target = Path(path)
    named = (Path(given) for given in inputs if isinstance(given, str | os.PathLike))
    if target.is_file() and any(given.exists() and target.samefile(given) for given in named):
        raise InputError(f"{target} is an input of this command, and would be lost. Choose another name to write.")
    if target.is_dir():
        raise InputError(f"{target} is a folder. Name a file to write.")
    if target.exists() and not force:
        raise InputError(f"{target} exists already. Choose another name, or pass --force to replace it.")
    parent = next(folder for folder in target.absolute().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {target}: {parent} is not a folder that you may write to.")
    return target


def sync_folder(folder: Path) -> None:
    """Make a folder's list of files survive a power cut. Windows cannot open folders, and does not need it."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def move(source: Path, target: Path) -> None:
    """Rename a file or a folder. Windows refuses that while any program has either open, so it is tried again."""
    for wait_s in _RETRY_WAITS_S:
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(wait_s)
    source.replace(target)


def aside_name(path: Path) -> Path:
    """The first free name of NAME.old1, NAME.old2, ... A file keeps its extension, so that it still opens."""
    stem, suffix = (path.name, "") if path.is_dir() else (path.stem, path.suffix)
    names = (path.with_name(f"{stem}.old{number}{suffix}") for number in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


def _take_place(draft: Path, target: Path, keep_old: bool) -> None:
    if not keep_old or not target.is_file() or filecmp.cmp(target, draft, shallow=False):
        move(draft, target)
        return
    aside = aside_name(target)
    move(target, aside)
    try:
        move(draft, target)
    except OSError:
        move(aside, target)
        raise
    # Said here, so that no command can forget to.
    print(f"{target} was written. The file that had that name is kept as {aside}.", file=sys.stderr)


@contextmanager
def atomic_write(path: PathLike, *, keep_old: bool = True) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once it is whole and on the disk.

    Every output is written through it. A different file that is in the way is set aside, whatever it holds.
    `keep_old=False` is for a record that dmacal keeps up to date, such as a folder's manifest.
    """
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _take_place(draft, target, keep_old)
        finally:
            draft.unlink(missing_ok=True)
        sync_folder(target.parent)
    except OSError as error:
        raise DmacalError(f"Cannot write {target}: {error.strerror or error}.") from error


def read_bytes(path: PathLike, count: int = -1) -> bytes:
    """A file's bytes, or its first `count`."""
    try:
        with Path(path).open("rb") as file:
            return file.read(count)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def read_npz(path: PathLike, names: Collection[str] | None = None) -> dict[str, NDArray[Any]]:
    """The arrays of an .npz file: all, or those of `names` that it has. Pickled ones are refused, never loaded."""
    with _open_npz(path) as archive:
        members = {name: member for name, member in _members(archive).items() if names is None or name in names}
        needed = 0
        for name, member in members.items():
            shape, dtype = _declared(archive, member)
            if dtype.hasobject:
                raise InputError(
                    f"{path}: {name} holds pickled Python objects, which could run code. Save it as a plain array of "
                    "numbers or text, with rows of one length."
                )
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise InputError(
                    f"{path} is damaged: {name} claims the shape {shape}, which is too large for the "
                    f"{member.file_size:,} bytes that it has. Copy or save it again."
                )
            needed += ARRAY_COPIES * member.file_size
            require_memory(needed, f"{path}, with {name} of shape {shape},", "Save fewer sweeps or frequencies in it")
        return {name: np.lib.format.read_array(archive.open(member)) for name, member in members.items()}


def npz_shapes(path: PathLike) -> dict[str, tuple[int, ...]]:
    """The shape of each array of an .npz file, without reading any."""
    with _open_npz(path) as archive:
        return {name: _declared(archive, member)[0] for name, member in _members(archive).items()}


@contextmanager
def _open_npz(path: PathLike) -> Iterator[zipfile.ZipFile]:
    if not b"PK".startswith(read_bytes(path, 2)):
        raise InputError(f"{path} is not an .npz file. `dmacal import` reads measurements in other formats.")
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, TokenError, EOFError, ValueError, RuntimeError, SyntaxError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from None


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    members = archive.infolist()
    for member in members:
        archive.open(member).close()  # notices a name that is spoilt in the list of contents
    return {member.filename[:-4]: member for member in members if member.filename.endswith(".npy")}


def _declared(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[tuple[int, ...], np.dtype[Any]]:
    npy = np.lib.format
    with archive.open(member) as stream:
        read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read(stream)
    return shape, dtype


def require_known_version(source: PathLike, kind: str, version: int, newest: int) -> None:
    """Refuse what a later release wrote."""
    if version > newest:
        raise InputError(f"{source} has {kind} format {version}, newer than this dmacal. Upgrade dmacal.")


def npz_header(arrays: Mapping[str, NDArray[Any]], path: PathLike, format_name: str, newest: int) -> dict[str, Any]:
    """The JSON `header` of one of our .npz files. Any other gives a KeyError, TypeError or ValueError."""
    header: dict[str, Any] = json.loads(str(arrays["header"]))
    if header["format"] != format_name:
        raise ValueError(f"its format is {header['format']!r}")
    require_known_version(path, format_name.removeprefix("dmacal-"), header["version"], newest)
    return header
