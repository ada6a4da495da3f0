"""DATA and MODEL, as every job takes them."""

from pathlib import Path

from dmacal.core.data.exchange import read_exchange
from dmacal.core.data.measurements import Measurements
from dmacal.core.files import PathLike
from dmacal.core.model import Model
from dmacal.core.model_file import read_model


def load_data(data: PathLike | Measurements) -> Measurements:
    """The measurements in a measurement folder or an exchange .npz."""
    if isinstance(data, Measurements):
        return data
    if Path(data).is_dir():
        from dmacal.core.data.store import read_folder

        return read_folder(data)
    return read_exchange(data)


def load_model(model: PathLike | Model) -> Model:
    """The model in a model file, or at `models:/NAME@ALIAS`; then `info["resolved"]` is `models:/NAME/VERSION`."""
    if isinstance(model, Model):
        return model
    if str(model).startswith("models:"):
        from dmacal.jobs.registry import fetch_model

        return fetch_model(str(model))
    return read_model(model)


def model_label(model: PathLike | Model) -> str:
    """How messages and records name a model."""
    return "the model" if isinstance(model, Model) else str(model)
