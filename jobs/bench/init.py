"""`init`: a rig file to start from."""

from importlib.resources import files
from pathlib import Path

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, atomic_write
from dmacal.core.formats.outputs import output_path

BENCHES = ("reference", "switched", "cables", "surface", "power", "turntable")


def init(out: PathLike = "rig.toml", *, bench: str = "reference", force: bool = False) -> Path:
    """Write a commented rig file for one kind of `bench`, to be edited."""
    if bench not in BENCHES:
        raise InputError(f"There is no rig file for a bench {bench!r}. Choose from {', '.join(BENCHES)}.")
    with atomic_write(output_path(out, force=force)) as file:
        file.write(files("dmacal.actors.templates").joinpath(f"{bench}.toml").read_bytes())
    return Path(out)
