"""Which cells a study has, and the Ray task that computes those that share a Phase 1 fit."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np

from dmacal.core.assess.metrics import accuracy
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.methods import method_named
from dmacal.core.estimate.paper.consensus import VALIDATION
from dmacal.core.estimate.pipeline import Settings, fit_coupling, radiation_of
from dmacal.core.estimate.result import CouplingFit, best_restart
from dmacal.core.estimate.subsets import Study
from dmacal.core.estimate.summary import known_entries
from dmacal.core.model.info import ModelInfo
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport

FIGURES = ("zeta_r_db", "zeta_t_db", "rms_error_r", "rms_error_t")
Row = dict[str, Any]


class Fit(NamedTuple):
    """One Phase 1 fit. With a number of scans, it makes a cell."""

    method: str
    seed: int
    feeds: int
    random: int


Grid = dict[Fit, list[int]]  # the scans of each fit


@dataclass(frozen=True, eq=False)
class Work:
    fit: Fit
    scans: list[int]
    restarts: int
    phase1: Model | None  # if an earlier run made it


def make_grid(
    study: Study,
    *,
    feeds: Sequence[int],
    random: Sequence[int],
    scans: Sequence[int],
    method: Sequence[str],
    seeds: Sequence[int],
    curves: bool,
) -> Grid:
    """Every combination or, with `curves`, each axis at the others' largest values. The slowest fits come first."""
    data, most_scans = study.training, study.scans
    for name in method or [""]:
        method_named(name)
    if not seeds or min(seeds) < 0:
        raise InputError("--seeds takes whole numbers from 0 up, such as 0,1,2.")
    if study.random <= VALIDATION:
        raise InputError(f"{data.source} has {study.random} random configurations. A study needs over {VALIDATION}.")
    if any(scans) and not data.has_r:
        raise InputError(f"{data.source} has no R, so each random configuration is a scan. Use --random, not --scans.")
    most_random = study.random - VALIDATION
    if not (feeds or random or scans):
        feeds, curves = range(1, data.feeds + 1), True
        random, scans = _ladder(most_random / 20, most_random), _ladder(1, most_scans) if most_scans else ()
    axes = (
        _axis("--feeds", feeds or [data.feeds], 1, data.feeds, f"{data.source} has {data.feeds} feeds"),
        _axis("--random", random or [most_random], 1, study.random, f"{data.source} has {study.random} random ones"),
        _axis("--scans", scans or [most_scans], 0, most_scans, f"{data.source} has {most_scans} at a position"),
    )
    grid: Grid = {}
    for name, *point, seed in product(sorted(set(method)), *axes, sorted(set(map(int, seeds)))):
        if not curves or sum(value != axis[0] for value, axis in zip(point, axes, strict=True)) <= 1:
            grid.setdefault(Fit(name, seed, point[0], point[1]), []).append(point[2])
    return grid


def _ladder(lowest: float, highest: int) -> list[int]:
    return [round(value) for value in np.geomspace(max(lowest, 1), highest, 7)]


def _axis(option: str, values: Sequence[int], lowest: int, highest: int, limit: str) -> list[int]:
    for value in values:
        if not lowest <= value <= highest:
            raise InputError(f"{option} has {value}, but {limit}. Give numbers from {lowest} to {highest}.")
    return sorted(set(map(int, values)), reverse=True)


def compute(study: Study, work: Work) -> tuple[Model, list[Row]]:
    """The Phase 1 model, and a row for each of its cells. A Phase 2 that fails spoils only its own."""
    fit = work.fit
    phase1 = work.phase1 or _phase1(study, fit, work.restarts)
    test = study.test.select_feeds(np.arange(fit.feeds))
    reflected, rows = accuracy(phase1, test), []
    for scans in work.scans:
        try:
            scores = reflected
            if scans:
                data = study.for_phase2(feeds=fit.feeds, random=fit.random, scans=scans, seed=fit.seed)
                network = _radiating(data, _first(phase1), Settings(method_named(fit.method), fit.seed))
                scores = accuracy(
                    replace(phase1, networks=(network,), known=known_entries(data, _first(phase1).form)), test
                )
            # R is judged before Phase 2, which may refine it with sweeps beyond the cell's `random`.
            scores = replace(scores, zeta_r_db=reflected.zeta_r_db, rms_error_r=reflected.rms_error_r)
            figures = {name: getattr(scores, name) for name in FIGURES}
            if not all(value is None or np.isfinite(value) for value in figures.values()):
                raise DmacalError("The fit diverged.")
            rows.append(fit._asdict() | {"scans": scans, "error": None} | figures)
        except Exception as error:
            rows.append(failed_row(fit, scans, error))
    return phase1, rows


def _phase1(study: Study, fit: Fit, restarts: int) -> Model:
    started = time.perf_counter()
    data = study.for_phase1(feeds=fit.feeds, random=fit.random, seed=fit.seed)
    settings = Settings(method_named(fit.method), fit.seed)
    tries = (fit_coupling(data, settings, restart=restart, judged=False) for restart in range(restarts))
    best = best_restart(tries)
    network = _radiating(data, best, settings) if best.probes else best.network
    info = fit._asdict() | {
        "restarts": restarts,
        "simulated": data.simulated,
        "history": best.history,
        "form": best.form,
    }
    info |= {"rejected_rows": [row + 1 for row in best.rejected], "validation_loss": best.validation_loss}
    info["seconds"] = time.perf_counter() - started
    known, phase = known_entries(data, best.form), study.training.phase
    return Model((network,), data.frequency_hz, info=cast(ModelInfo, info), known=known, phase=phase)


def _radiating(data: Measurements, fit: CouplingFit, settings: Settings) -> Multiport:
    return radiation_of(replace(data, aperture_m=None), fit, settings).network


def _first(model: Model) -> CouplingFit:
    """What Phase 2 needs of a Phase 1 that was kept as a model."""
    info, form = model.info, model.info.get("form") or "reciprocal"
    rejected = tuple(row - 1 for row in info.get("rejected_rows", ()))
    return CouplingFit(model.at(), info.get("validation_loss", 0.0), rejected=rejected, form=form)


def failed_row(fit: Fit, scans: int, error: Exception) -> Row:
    message = str(error) if isinstance(error, DmacalError) else f"{type(error).__name__}: {error}"
    return fit._asdict() | {"scans": scans, "error": message.encode(errors="replace").decode()} | dict.fromkeys(FIGURES)
