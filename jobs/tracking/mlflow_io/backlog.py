"""Records that MLflow could not take, kept under DMACAL_HOME: a folder each, with record.json and copies of files."""

import json
import shutil
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import atomic_write
from dmacal.jobs.tracking.mlflow_io import settings

FORMAT, VERSION = "dmacal-record", 1


def folder() -> Path:
    return settings.home() / "pending"


def waiting() -> list[Path]:
    """The kept records' folders, oldest first."""
    return sorted(file.parent for file in folder().glob("*/record.json"))


def keep(record: dict[str, Any], key: str, time_ms: int) -> None:
    """Store a record with its files as they are now. record.json comes last, and marks the folder as whole."""
    target, numbers = folder() / f"{time_ms}-{key}", count()

    def copy(name: str) -> str:
        source = Path(name)
        relative = Path(str(next(numbers)), source.name)
        (target / relative).parent.mkdir(parents=True)
        (shutil.copytree if source.is_dir() else shutil.copyfile)(source, target / relative)
        return relative.as_posix()

    try:
        stored = {"format": FORMAT, "version": VERSION, "key": key, "time_ms": time_ms, "record": _moved(record, copy)}
        with atomic_write(target / "record.json", keep_old=False) as file:
            file.write(json.dumps(stored).encode())
    except BaseException:
        shutil.rmtree(target, ignore_errors=True)
        raise


def read(kept: Path) -> dict[str, Any]:
    """The arguments that `keep` was given, with the paths of the copies."""

    def locate(name: str) -> str:
        if not (kept / name).exists():
            raise ValueError(f"{name} is missing")
        return str(kept / name)

    try:
        stored = json.loads((kept / "record.json").read_bytes())
        if stored["version"] <= VERSION:
            return {"record": _moved(stored["record"], locate), "key": stored["key"], "time_ms": stored["time_ms"]}
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"it is damaged ({error})") from None
    raise InputError("it needs a newer dmacal")


def discard(kept: Path) -> None:
    (kept / "record.json").unlink()
    shutil.rmtree(kept, ignore_errors=True)


def _moved(record: dict[str, Any], move: Callable[[str], str]) -> dict[str, Any]:
    return record | {
        "artifacts": [move(path) for path in record["artifacts"]],
        "model": record["model"] and move(record["model"]),
        "children": [_moved(child, move) for child in record["children"]],
    }
