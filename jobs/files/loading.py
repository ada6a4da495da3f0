"""DATA and MODEL, as every job takes them."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, read_bytes
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.arrays.exchange import read_exchange
from dmacal.core.formats.model_file import read_model
from dmacal.core.formats.tables.text import LOG_SUFFIXES, WORKBOOK_SUFFIXES
from dmacal.core.model.model import Model
from dmacal.jobs.base.console import say, warn


def load_data(data: PathLike | Measurements) -> Measurements:
    """The measurements in a measurement folder, an exchange .npz or a log. Any conversion or gap is mentioned."""
    return load_besides(data, ())


def load_besides(data: PathLike | Measurements, besides: Collection[str]) -> Measurements:
    """`load_data`, for a job that reads the arrays `besides` itself."""
    if isinstance(data, Measurements):
        return data
    path, notes = Path(data), list[str]()
    if path.is_dir():
        from dmacal.core.formats.folder.store import read_folder

        return read_folder(data)
    suffix = path.suffix.lower()
    if suffix in WORKBOOK_SUFFIXES or (suffix in LOG_SUFFIXES and read_bytes(path, 2) != b"PK"):
        from dmacal.jobs.files.source import read_log

        loaded = read_log(path, notes)
    else:
        loaded = read_exchange(data, notes, besides=besides)
        used = np.flatnonzero(np.bincount(loaded.configs.ravel()))
        if len(used) > 1 and np.diff(used).min() > 1:
            from dmacal.jobs.files.source import Source

            notes.append(
                f"Its states are {', '.join(map(str, used[:8]))}, and none between them. If those are all that the "
                f"elements have, number them first:\n  {Source(path, states=used.tolist()).command('--out', 'DIR')}"
            )
    for note in notes:
        say(f"{data}: {note}")
    return loaded


def load_model(model: PathLike | Model) -> Model:
    """The model in a model file, or at `models:/NAME@ALIAS`; then `info["resolved"]` is `models:/NAME/VERSION`."""
    if isinstance(model, Model):
        return model
    if str(model).startswith("models:"):
        from dmacal.jobs.tracking.models import fetch_model

        return fetch_model(str(model))
    if Path(model).is_dir():
        inside = Path(model, "model.npz")
        hint = f"Name {inside}" if inside.exists() else "Make one with `dmacal fit`"
        raise InputError(f"{model} is a folder, not a model file. {hint}.")
    return read_model(model)


def model_label(model: PathLike | Model) -> str:
    """How messages name a model."""
    return "the model" if isinstance(model, Model) else str(model)


def usable_model(model: PathLike | Model) -> Model:
    """The model, after a warning if its own fit did not trust it."""
    fitted = load_model(model)
    if fitted.info.get("verdict") == "failed":
        reasons = " ".join(fitted.info.get("reasons") or ())
        warn(f"The model's verdict is failed, so the antenna may not do what it predicts. {reasons}".strip())
    return fitted


def model_params(source: PathLike | Model, model: Model) -> dict[str, Any]:
    """For a record: how the model was named, and the registered version that this resolved to."""
    return {"model": None if isinstance(source, Model) else str(source), "resolved": model.info.get("resolved")}
