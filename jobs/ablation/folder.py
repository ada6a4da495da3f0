"""A study's folder: the table, which is replaced whole after every fit, and the Phase 1 models behind it."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import aside_name, atomic_write, move, require_known_version, require_writable
from dmacal.core.formats.model_file import read_model, save_model
from dmacal.core.model.model import Model
from dmacal.jobs.ablation.grid import FIGURES, Fit, Row

FORMAT, VERSION = "dmacal-ablation", 1
KEYS = (*Fit._fields, "scans")
_SCHEMA = pa.schema(
    [("method", pa.string())]
    + [(name, pa.int64()) for name in KEYS[1:]]
    + [(name, pa.float64()) for name in FIGURES]
    + [("error", pa.string())]
)
_MUST_MATCH = {"data_sha256": "other data", "test_sha256": "other test data", "restarts": "another --restarts"}


def read_study_table(path: Path, remedy: str) -> tuple[pa.Table, dict[str, Any]]:
    """The cells, and what the table's metadata says about the study. `remedy` is for a damaged file."""
    try:
        with path.open("rb") as file:
            table = pq.read_table(file, use_threads=False)
        about = json.loads((table.schema.metadata or {})[b"dmacal"])
        if about["format"] != FORMAT or (about["version"] <= VERSION and not table.schema.equals(_SCHEMA)):
            raise ValueError("other columns")
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException):
        raise InputError(f"{path} is damaged or not a study's table. {remedy}.") from None
    require_known_version(path, "study", about["version"], VERSION)
    return table, about


class StudyFolder:
    """`about` describes the study. It is stored in the table's metadata, and a rerun must agree with it."""

    def __init__(self, path: Path, about: dict[str, Any]) -> None:
        self.table_path, self.figure_path = path / "ablation.parquet", path / "ablation.png"
        self._models = path / "phase1"
        self._about = {"format": FORMAT, "version": VERSION} | about
        self._rows: dict[tuple[Any, ...], Row] = {}

    def resume(self) -> None:
        table, stored = read_study_table(self.table_path, "Choose another --out, or pass --force to start again")
        for key, difference in _MUST_MATCH.items():
            if stored.get(key) != self._about[key]:
                raise InputError(
                    f"{self.table_path} is a study with {difference}. Choose another --out, or pass --force to "
                    "discard it."
                )
        self._rows = {tuple(row[key] for key in KEYS): row for row in table.to_pylist()}

    def reset(self) -> None:
        # The models go first: none may outlive the table that says which data it was fitted to.
        for path in self._models.glob("*-seed*-feeds*-random*.npz"):
            with suppress(InputError):  # what is not a model stays
                read_model(path)
                path.unlink()
        for path in (self.figure_path, self.table_path):
            if path.is_file():
                move(path, aside_name(path))
        self.add([])

    def row(self, fit: Fit, scans: int) -> Row | None:
        return self._rows.get((*fit, scans))

    def add(self, rows: list[Row]) -> None:
        self._rows |= {tuple(row[key] for key in KEYS): row for row in rows}
        with atomic_write(self.table_path, keep_old=False) as file:
            pq.write_table(self.table(), file)

    def table(self) -> pa.Table:
        """Every cell so far, in an order that does not depend on how the work went."""
        rows = [self._rows[key] for key in sorted(self._rows)]
        return pa.Table.from_pylist(rows, schema=_SCHEMA.with_metadata({"dmacal": json.dumps(self._about)}))

    def phase1(self, fit: Fit) -> Model | None:
        try:
            return read_model(self._model_path(fit))
        except InputError:  # missing or damaged: it can be fitted again
            return None

    def keep_phase1(self, fit: Fit, model: Model) -> None:
        save_model(model, self._model_path(fit), force=True)

    def _model_path(self, fit: Fit) -> Path:
        return self._models / f"{fit.method}-seed{fit.seed}-feeds{fit.feeds}-random{fit.random}.npz"


@contextmanager
def open_study(path: Path, about: dict[str, Any], *, force: bool) -> Iterator[StudyFolder]:
    """The folder, with what earlier runs computed unless `force` discards it, and closed to other writers."""
    folder = StudyFolder(path, about)
    require_writable(folder.table_path, force=True)
    if not folder.table_path.exists():
        require_writable(folder.figure_path, force=force)
    path.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(path / ".ablation.lock").acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another `dmacal ablate` is writing to {path}. Wait for it, or choose another --out."
        ) from None
    with lock:
        for draft in (*path.glob(".ablation.*.tmp"), *path.glob("phase1/.*.npz.*.tmp")):  # of a run that was killed
            draft.unlink()
        if folder.table_path.exists() and not force:
            folder.resume()
        else:
            folder.reset()
        yield folder
