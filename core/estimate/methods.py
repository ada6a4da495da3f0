"""The estimation methods. Each is an object, and no other code asks for its name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Progress, no_progress
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.reference import has_toggles
from dmacal.core.data.toggles import toggle_changes
from dmacal.core.estimate.paper import adam, uncoupled
from dmacal.core.estimate.paper.scanned_toggles import fit_from_toggles
from dmacal.core.estimate.radiation.linear import fit_receivers
from dmacal.core.estimate.radiation.scans import Waves
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.search import fit as lm
from dmacal.core.estimate.search.joint import with_probes
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport

_REFERENCE_WORK = 1100 * 103**2  # sweeps × ports² of the reference antenna


@dataclass(frozen=True)
class Method:
    name: str
    fit_phase1: Callable[..., CouplingFit]  # as `lm.fit_phase1`
    fit_phase2: Callable[[Measurements, Multiport, Waves], Multiport] = fit_receivers
    refine: Callable[[Measurements, CouplingFit, int], CouplingFit] = lambda data, first, seed: (
        first
    )  # with the help of T
    require_usable: Callable[[int, str], None] = lambda states, source: None  # before anything is measured
    require_suited: Callable[[Measurements, str], None] = lm.require_form  # the data, and the form
    restarts: int = 1  # by default
    most_restarts: int | None = None
    published: bool = False  # it is as in the paper: it rejects no sweep, and keeps none back to be judged on
    coupled: bool = True
    reference_s: float = 1.0  # about one fit of the reference antenna
    if_short: str = "Try --restarts 4"  # what may help a fit that has enough data and falls short all the same

    def seconds_for(self, data: Measurements) -> float:
        """A guess at one restart at one frequency, which decides whether Ray is worth starting."""
        return self.reference_s * max(len(data.configs) * (data.feeds + data.elements) ** 2 / _REFERENCE_WORK, 0.1)


def _whole(data: Measurements) -> Measurements:
    """The sweeps with every entry of R, which are all that the published methods can use."""
    return data.select(np.asarray(~np.isnan(data.r).any(axis=(1, 2, 3))))


def _as_published(data: Measurements) -> bool:
    """Whether the data is of the paper's kind, with at most a few random sweeps spoilt."""
    partial = np.asarray(np.isnan(data.r).any(axis=(1, 2, 3)))
    return bool(partial.mean() < 0.1 and not partial[np.count_nonzero(data.configs, axis=1) <= 1].any())


def _adam_phase1(
    data: Measurements, *, seed: int = 0, restart: int = 0, progress: Progress = no_progress, **_: Any
) -> CouplingFit:
    return adam.fit_phase1(_whole(data), seed=seed, restart=restart, progress=progress)


def _suits_adam(data: Measurements, form: str) -> None:
    if form not in ("auto", "reciprocal"):
        raise InputError(f"--method adam is the published method, which has no form {form!r}. Use --method lm.")
    if not _as_published(data):
        partial = data.sweeps[np.isnan(data.r).any(axis=(1, 2, 3))]
        lack = f"row {numbered(partial)} lacks entries or held a filler value" if data.has_r else "has no R"
        raise InputError(f"--method adam needs the whole of R, but in {data.source} {lack}. Use --method lm.")
    toggle_changes(data)


def _uncoupled_phase1(data: Measurements, *, seed: int = 0, form: str = "auto", **options: Any) -> CouplingFit:
    """The paper's benchmark where the data allows it, and otherwise the least-squares fit with C held at 0."""
    if _as_published(data) and has_toggles(data) and form in ("auto", "reciprocal"):
        return uncoupled.fit_phase1(_whole(data), seed=seed)
    return lm.fit_phase1(data, seed=seed, form=form, coupled=False, progress=options.get("progress", no_progress))


_USE_LM = "Try the default method"
LM = Method("lm", lm.fit_phase1, refine=with_probes)
ADAM = Method(
    "adam",
    _adam_phase1,
    fit_from_toggles,
    require_usable=adam.require_usable,
    require_suited=_suits_adam,
    restarts=10,
    published=True,
    reference_s=60.0,
    if_short=_USE_LM,
)
UNCOUPLED = Method(
    "uncoupled",
    _uncoupled_phase1,
    fit_from_toggles,
    most_restarts=1,
    published=True,
    coupled=False,
    reference_s=0.2,
    if_short=_USE_LM,
)
_METHODS = {method.name: method for method in (LM, ADAM, UNCOUPLED)}


def method_named(name: str) -> Method:
    if name not in _METHODS:
        raise InputError(f"There is no method {name!r}. Choose from {', '.join(_METHODS)}.")
    return _METHODS[name]


def is_benchmark(model: Model) -> bool:
    """Whether the model was fitted by a method that ignores coupling."""
    return not _METHODS.get(str(model.info.get("method")), LM).coupled
