"""`fit` and `refresh`: from measurements to a judged model, saved and tracked."""

import tempfile
import time
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.compatibility import matched
from dmacal.core.data.measurements import Measurements
from dmacal.core.errors import InputError
from dmacal.core.estimate.drift import remove_drift
from dmacal.core.estimate.holdout import held_sweeps
from dmacal.core.estimate.limits import require_feasible
from dmacal.core.estimate.methods import require_method
from dmacal.core.estimate.pipeline import refit_radiation
from dmacal.core.estimate.start import about_reference, swapped_loads
from dmacal.core.estimate.summary import summarise
from dmacal.core.files import PathLike
from dmacal.core.model import Model
from dmacal.core.model_file import save_model
from dmacal.core.outputs import output_path
from dmacal.jobs.fit_tasks import Settings, fit_frequencies
from dmacal.jobs.loading import load_data, load_model, model_label
from dmacal.jobs.tracking import Record, log, prepare, require_model_name

ADAM_RESTARTS = 10  # as published
_FIGURES = ("zeta_r_db", "zeta_t_db", "ceiling_r_db", "ceiling_t_db", "seconds")


@dataclass(frozen=True)
class FitResult:
    """The accuracies are on rows held out from the fit; for several frequencies, they are those of the worst."""

    verdict: str
    verdict_r: str
    verdict_t: str | None
    reasons: list[str]
    zeta_r_db: float
    zeta_t_db: float | None
    ceiling_r_db: float | None
    ceiling_t_db: float | None
    rejected_rows: list[int]
    seconds: float
    simulated: bool
    model: Path | None  # the file
    registered: str | None  # models:/NAME/VERSION
    run_id: str | None
    fitted: Model = field(repr=False)


def fit(
    data: PathLike | Measurements,
    *,
    out: PathLike | None = None,
    method: str = "lm",
    restarts: int | None = None,
    toggles: bool = True,
    seed: int = 0,
    name: str = "dmacal",
    address: str | None = None,
    track: bool = True,
    force: bool = False,
) -> FitResult:
    """Estimate a model from everything but the test sweeps, and judge it.

    It is saved as `out`, and registered under `name` unless its verdict is "failed". Several restarts or frequencies
    run as Ray tasks. With `toggles=False` the fit starts from the random configurations alone.
    """
    require_options(method, restarts, seed)
    restarts = restarts or (ADAM_RESTARTS if method == "adam" else 1)
    path = _ready(out, name, track, force, [data])
    measured = load_data(data)
    began = time.perf_counter()
    training = _training(measured)
    training, drift = remove_drift(training)
    training, reference = about_reference(training)
    if not toggles:
        training = training.select(np.count_nonzero(training.configs, axis=1) != 1)
    settings = Settings(method, 1 if method == "uncoupled" else restarts, seed, drift)
    judged = fit_frequencies(training, settings, address)
    networks = tuple(swapped_loads(one.network, 0, reference).referenced for one in judged)
    info = {"method": method, "seed": seed, "restarts": settings.restarts} | summarise(judged, measured, drift)
    info["seconds"] = time.perf_counter() - began
    model = Model(networks, measured.frequency_hz, measured.positions_m if networks[0].positions else None, info)
    return _deliver("fit", model, path, name, track)


def refresh(
    model: PathLike | Model,
    data: PathLike | Measurements,
    *,
    out: PathLike | None = None,
    seed: int = 0,
    name: str = "dmacal",
    track: bool = True,
    force: bool = False,
) -> FitResult:
    """Refit the radiated field alone to a new scan, which may be on another grid. The model of R stays as it is."""
    path = _ready(out, name, track, force, [data])  # with force, a model may be refreshed in place
    old, measured = load_model(model), load_data(data)
    began = time.perf_counter()
    training = _training(measured)
    if not len(training.t):
        raise InputError(f"{measured.source} has no T to refit. Scan some with `dmacal acquire --plan refresh`.")
    old = matched(old, training, model_label(model), positions=False)
    training, drift = remove_drift(training)
    judged = [
        refit_radiation(training.select_frequency(k), network, seed=seed, drift=drift)
        for k, network in enumerate(old.networks)
    ]
    info = {"method": old.info.get("method"), "seed": seed} | summarise(judged, measured, drift)
    info["history"] = old.info.get("history", [])
    info["refreshed_from"] = {"model": old.info.get("resolved") or model_label(model), "data": old.info.get("data")}
    info["seconds"] = time.perf_counter() - began
    fresh = Model(tuple(one.network for one in judged), old.frequency_hz, measured.positions_m, info)
    return _deliver("refresh", fresh, path, name, track)


def require_options(method: str, restarts: int | None, seed: int) -> None:
    require_method(method)
    if restarts is not None and restarts < 1:
        raise InputError(f"--restarts is {restarts}; it must be at least 1.")
    if seed < 0:
        raise InputError(f"--seed is {seed}; it cannot be negative.")


def _ready(out: PathLike | None, name: str, track: bool, force: bool, inputs: list[object]) -> Path | None:
    require_model_name(name)
    path = None if out is None else output_path(out, force=force, inputs=inputs)
    if track:
        prepare()
    return path


def _training(measured: Measurements) -> Measurements:
    training = measured.for_training()
    require_feasible(training)
    held_sweeps(training, 0)  # refuses a set without random configurations
    if not training.r.var(axis=0).any():
        raise InputError(
            f"{measured.source}: R is the same in every sweep, so the elements never switched. Check the controller."
        )
    if len(training.t) and not training.t.any():
        raise InputError(f"{measured.source}: T is zero in every sweep. Check the probe's port, or leave T out.")
    return training


def _deliver(job: str, model: Model, path: Path | None, name: str, track: bool) -> FitResult:
    """Save first, then log: a tracking server must never cost a result."""
    if path is not None:
        save_model(model, path, force=True)
    run_id, registered = _log(job, model, name) if track else (None, None)
    recorded = {entry.name: model.info[entry.name] for entry in fields(FitResult) if entry.name in model.info}
    return FitResult(**recorded, model=path, registered=registered, run_id=run_id, fitted=model)


def _log(job: str, model: Model, name: str) -> tuple[str | None, str | None]:
    info = model.info
    params: dict[str, Any] = {key: info[key] for key in ("method", "seed", "restarts") if key in info}
    params |= {f"data_{key}": value for key, value in info["data"].items()}
    params |= {"feeds": model.feeds, "elements": model.elements, "states": model.states, "positions": model.positions}
    params |= {"frequencies": len(model.networks), "refreshed_from": info.get("refreshed_from", {}).get("model")}
    with tempfile.TemporaryDirectory() as folder:
        save_model(model, Path(folder, "model.npz"))
        record = Record(
            job,
            params={key: value for key, value in params.items() if value is not None},
            metrics={key: info[key] for key in _FIGURES} | {"rejected_rows": len(info["rejected_rows"])},
            history=info["history"] if job == "fit" else [],
            tags={"verdict": info["verdict"], "simulated": str(info["simulated"]).lower()},
            model=Path(folder, "model.npz"),
            model_name=name,
        )
        logged = log(record)
    return logged.run_id, logged.model_uri
