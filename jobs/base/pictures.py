"""The file of a `--figure`, checked without loading matplotlib."""

from collections.abc import Iterable
from pathlib import Path

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.formats.outputs import output_path


def picture_path(path: PathLike, *, force: bool, inputs: Iterable[object]) -> Path:
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"The figure's name is {path}; end it in .png, .pdf or .svg.")
    return output_path(path, force=force, inputs=inputs)
