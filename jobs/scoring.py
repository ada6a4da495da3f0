"""`score` and `predict`: a model against measurements, and on configurations that nobody has measured."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.arrays import Complex
from dmacal.core.compatibility import fitted_to, matched
from dmacal.core.data.configs import read_configs
from dmacal.core.data.exchange import write_exchange
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.estimate.drift import as_fitted
from dmacal.core.files import PathLike
from dmacal.core.metrics import Accuracy, accuracy
from dmacal.core.model import Model
from dmacal.core.outputs import exchange_path
from dmacal.jobs.console import warn
from dmacal.jobs.loading import load_data, load_model, model_label, model_params, usable_model
from dmacal.jobs.tracking import Record, log


@dataclass(frozen=True)
class ScoreResult(Accuracy):
    rows: str  # "test": the set's test sweeps; "training": all of the set that was fitted; "all": all of another set
    simulated: bool
    resolved: str | None  # the registered version, if the model came from the registry


@dataclass(frozen=True)
class PredictResult:
    """`R` and `T` are as in an exchange file: they have a frequency axis only if the model has several."""

    configurations: int
    out: Path | None
    resolved: str | None
    R: Complex = field(repr=False)
    T: Complex = field(repr=False)


def score(model: PathLike | Model, data: PathLike | Measurements, *, track: bool = True) -> ScoreResult:
    """The model's accuracy on the set's test sweeps or, if it has none, on all of it."""
    fitted, measured = load_model(model), load_data(data)
    rows = "test" if (measured.roles == "test").any() else "training" if fitted_to(fitted, measured) else "all"
    tested = as_fitted(fitted, measured).for_testing()
    figures = asdict(accuracy(matched(fitted, tested, model_label(model)), tested))
    if rows == "training":
        warn(f"The model was fitted to {measured.source}, so these figures flatter it. Score it on other measurements.")
    result = ScoreResult(**figures, rows=rows, simulated=measured.simulated, resolved=fitted.info.get("resolved"))
    if track:
        params = model_params(model, fitted) | {"data_source": measured.source, "data_sha256": measured.digest()}
        metrics = {name: value for name, value in figures.items() if name.endswith(("_db", "_r", "_t"))}
        log(Record("score", params=params | {"rows": rows}, metrics=metrics))
    return result


def predict(
    model: PathLike | Model,
    configs: PathLike | ArrayLike,
    *,
    out: PathLike | None = None,
    track: bool = True,
    force: bool = False,
) -> PredictResult:
    """R and T for configurations: an array, an .npz with `configs`, or a text table. `out` gets an exchange file."""
    source = configs if isinstance(configs, str | Path) else None
    path = None if out is None else exchange_path(out, force=force, inputs=[model, source], simulated=True)
    fitted = usable_model(model)
    table = fitted.valid_configs(
        np.asarray(configs) if source is None else read_configs(source, elements=fitted.elements)
    )
    r, t = fitted.predict(table)
    if path is not None:
        t_row, t_position = np.indices((len(table), fitted.positions)).reshape(2, -1)
        predicted = Measurements(
            configs=table,
            r=r,
            roles=roles_of(table),
            sweeps=np.arange(len(table)),
            t=t[t_row, :, t_position],
            t_row=t_row,
            t_position=t_position,
            positions=fitted.positions,
            frequency_hz=fitted.frequency_hz,
            positions_m=fitted.positions_m,
            simulated=True,  # computed, not measured
        )
        write_exchange(predicted, path)
    resolved = fitted.info.get("resolved")
    if track:
        log(Record("predict", params=model_params(model, fitted) | {"configurations": len(table)}))
    frequency = 0 if len(fitted.networks) == 1 else slice(None)
    return PredictResult(len(table), path, resolved, r[:, frequency], t[:, frequency])
