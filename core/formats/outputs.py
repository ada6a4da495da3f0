"""Output files that the user names, checked before the work begins.

Not even `force` lets one take the place of an input, or of what are surely measurements. Any other file is set
aside when the file is written (`atomic_write`).
"""

import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, require_writable

_DAMAGED = (OSError, ValueError, zipfile.BadZipFile)


def output_path(path: PathLike, *, force: bool, inputs: Iterable[object] = ()) -> Path:
    """`require_writable`, for a result that is not itself a measurement set."""
    target = require_writable(path, force=force, inputs=inputs)
    if target.exists() and (target.name == "manifest.json" or target.suffix == ".arrows"):
        raise InputError(f"{target} is part of a measurement folder. Choose another name to write.")
    if "configs" in array_names(target):
        raise InputError(f"{target} holds measurements, which would be lost. Choose another name to write.")
    return target


def exchange_path(path: PathLike, *, force: bool, inputs: Iterable[object] = (), simulated: bool) -> Path:
    """The same for exchange arrays. They may replace others, but simulated or predicted ones never replace measured."""
    if {"R", "T", "T_db"} & set(array_names(path)) and (not simulated or _is_simulated(path)):
        return require_writable(path, force=force, inputs=inputs)
    return output_path(path, force=force, inputs=inputs)


def array_names(path: PathLike) -> list[str]:
    """The arrays of an .npz, without reading them; none for any other file."""
    with suppress(*_DAMAGED), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]
    return []


def _is_simulated(path: PathLike) -> bool:
    with suppress(*_DAMAGED), np.load(path, allow_pickle=False) as archive:
        return bool(np.any(archive.get("simulated", False)))
    return False
