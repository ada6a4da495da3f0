"""`fit`: from measurements to a judged model, saved and tracked."""

import time
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.prepare import prepare
from dmacal.core.estimate.arrangement import arrange, parse_layout
from dmacal.core.estimate.limits import require_feasible, require_size
from dmacal.core.estimate.methods import Method, method_named
from dmacal.core.estimate.pipeline import Settings
from dmacal.core.estimate.requirements import require_configurations, require_signal
from dmacal.core.estimate.result import FORMS
from dmacal.core.estimate.summary import known_entries, next_configs, summarise
from dmacal.core.model.info import ModelInfo
from dmacal.core.model.model import Model
from dmacal.core.model.probes import probe_geometry
from dmacal.jobs.calibrate.aperture import with_aperture, with_field_remarks
from dmacal.jobs.calibrate.delivery import FitResult, deliver, ready
from dmacal.jobs.calibrate.fit_tasks import fit_frequencies
from dmacal.jobs.calibrate.fixed import fixed_model, is_fixed
from dmacal.jobs.files.loading import load_data


def fit(
    data: PathLike | Measurements,
    *,
    out: PathLike | None = None,
    method: str = "lm",
    restarts: int | None = None,
    toggles: bool = True,
    form: str = "auto",
    layout: str | tuple[int, int] | None = None,
    aperture: str | float | Sequence[float] | None = None,
    seed: int = 0,
    name: str = "dmacal",
    address: str | None = None,
    track: bool = True,
    force: bool = False,
) -> FitResult:
    """Estimate a model from everything but the test sweeps, and judge it.

    It is saved as `out`, and registered under `name` unless its verdict is "failed". Restarts and frequencies run as
    Ray tasks where that pays. With `toggles=False` the fit starts from the random configurations alone. `form` is
    "auto", "reciprocal", "ports" or "general". `layout` is the elements' grid in reading order, such as "16x16".
    `aperture` is a diameter or a width and a height, in metres, that holds all that radiates; by default the data's
    own. With it, the model knows its field anywhere, and a far shorter scan will do.
    """
    require_options(method, restarts, seed)
    if form not in FORMS:
        raise InputError(f"There is no form {form!r}. Choose from {', '.join(FORMS)}.")
    grid, chosen = parse_layout(layout), method_named(method)
    path = ready(out, name, track, force, [data])
    measured = load_data(data)
    began = time.perf_counter()
    prepared = prepare(measured)
    require_size(measured.feeds, measured.elements, measured.states, measured.source)
    if is_fixed(prepared.training):
        return deliver("fit", fixed_model(prepared, aperture, seed), path, name, track)
    require_signal(prepared.training)
    # The benchmark needs no sheet unless one is asked for.
    sized, unfitted = with_aperture(prepared.training, aperture, measured.aperture_m if chosen.coupled else None)
    training, arrangement = arrange(sized, grid)
    if not toggles:
        training = training.select(np.count_nonzero(training.configs, axis=1) != 1)
    require_fittable(training, chosen, form)
    settings = Settings(chosen, seed, form, sag=not arrangement.reference.any(), drift=prepared.drift)
    fits, restarts = fit_frequencies(training, settings, restarts, address)
    info: dict[str, Any] = {"method": method, "seed": seed, "restarts": restarts} | summarise(fits, prepared)
    info["notes"] = arrangement.notes + info["notes"]
    info["seconds"] = time.perf_counter() - began
    model = Model(
        tuple(arrangement.undone(one.network) for one in fits),
        measured.frequency_hz,
        info=cast(ModelInfo, info),
        known=known_entries(training, info["form"]),
        phase=measured.phase or not training.has_t,
        ties=arrangement.ties,
        elements_m=measured.elements_m,
        **probe_geometry(measured if training.has_t else None),
    )
    suggested = next_configs(fits)
    suggested = None if suggested is None else arrangement.as_written(suggested)
    return deliver("fit", with_field_remarks(model, unfitted), path, name, track, suggested)


def require_fittable(training: Measurements, method: Method, form: str = "auto") -> None:
    """All that can be refused without looking at the measured values, and so before they are measured."""
    require_feasible(training)
    require_configurations(training)
    method.require_usable(training.states, training.source)
    method.require_suited(training, form)


def require_options(method: str, restarts: int | None, seed: int) -> None:
    method_named(method)
    if restarts is not None and restarts < 1:
        raise InputError(f"--restarts is {restarts}; it must be at least 1.")
    if seed < 0:
        raise InputError(f"--seed is {seed}; it cannot be negative.")
