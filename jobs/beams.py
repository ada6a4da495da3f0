"""`beamform`: the best configuration and feed signal for one request."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dmacal.core.arrays import Complex, Ints, Progress, Real, no_progress, power
from dmacal.core.beamform.objectives import Focus, OwnFunction
from dmacal.core.beamform.request import Position, Request, make_request
from dmacal.core.files import PathLike
from dmacal.core.metrics import decibels
from dmacal.core.model import Model
from dmacal.core.network import Multiport
from dmacal.jobs.console import warn
from dmacal.jobs.loading import load_model


@dataclass(frozen=True, eq=False)
class Beam:
    """A configuration and a feed signal, with what the model predicts for them. Powers are per unit of fed power."""

    users: tuple[int, ...]  # positions, from 1
    nulls: tuple[int, ...]
    config: Ints  # (elements,)
    x: Complex  # (feeds,), of unit norm; empty if an own objective gives no signal and has no users
    intensity: Real  # |T x|² at each user
    null_intensity: Real
    reflection_db: float | None  # |R x|²
    score: float  # the objective's value
    seconds: float
    resolved: str | None = None  # the registered version that MODEL named


def beamform(
    model: PathLike | Model,
    *,
    users: Iterable[Position] | int = (),
    nulls: Iterable[Position] | int = (),
    reflection_weight: float = 0.0,
    objective: OwnFunction | None = None,
    fixed: Mapping[int, int] | None = None,
    restarts: int = 20,
    search: str = "tabu",
    seed: int = 0,
    frequency_hz: float | None = None,
    track: bool = True,
) -> Beam:
    """Give the weakest of `users` the most intensity, and `nulls` none.

    A position is its number from 1, or its coordinates in metres: `users=[61, (0.02, 0.0)]`. With `reflection_weight`
    w, the intensity is divided by 1 + w |R x|². `objective(r, t)` replaces all that by a score of your own, and may
    return `(score, x)`. `fixed` maps elements, from 1, to the states in which they stay.
    """
    fitted = usable_model(model)
    network = fitted.at(frequency_hz)
    request = make_request(
        fitted,
        users=users,
        nulls=nulls,
        reflection_weight=reflection_weight,
        objective=objective,
        fixed=fixed,
        restarts=restarts,
        search=search,
        seed=seed,
    )
    beam = find_beam(network, request, resolved=fitted.info.get("resolved"))
    if track:
        metrics = {"weakest_intensity": min(beam.intensity, default=None), "reflection_db": beam.reflection_db}
        metrics |= {"score": beam.score, "seconds": beam.seconds}
        log_beams("beamform", model, fitted, settings(request, frequency_hz) | described(beam), metrics)
    return beam


def usable_model(model: PathLike | Model) -> Model:
    """The model, after a warning if its own fit did not trust it."""
    fitted = load_model(model)
    if fitted.info.get("verdict") == "failed":
        reasons = " ".join(fitted.info.get("reasons") or ())
        warn(f"The model's verdict is failed, so the antenna may not do what it predicts. {reasons}".strip())
    return fitted


def find_beam(
    network: Multiport, request: Request, *, resolved: str | None = None, progress: Progress = no_progress
) -> Beam:
    """Run the search, and predict its result."""
    started = time.perf_counter()
    best, users = request.solve(network, progress), request.objective.users
    r, t = network.respond(best.config[None], users + request.nulls)
    intensity = power(t[0] @ best.x) if len(best.x) else best.x.real
    return Beam(
        users=tuple(user + 1 for user in users),
        nulls=tuple(null + 1 for null in request.nulls),
        config=best.config,
        x=best.x,
        intensity=intensity[: len(users)],
        null_intensity=intensity[len(users) :],
        reflection_db=power_db(power(r[0] @ best.x).sum()) if len(best.x) else None,
        score=best.score,
        seconds=time.perf_counter() - started,
        resolved=resolved,
    )


def power_db(ratio: float) -> float:
    """10 log10, kept finite."""
    return decibels(math.sqrt(ratio))


def settings(request: Request, frequency_hz: float | None) -> dict[str, Any]:
    """The options of a request, as MLflow shows them."""
    goal = request.objective
    return {
        "objective": "focus" if isinstance(goal, Focus) else getattr(goal.function, "__name__", "own"),
        "nulls": [null + 1 for null in request.nulls],
        "reflection_weight": goal.reflection_weight if isinstance(goal, Focus) else 0.0,
        "fixed": {element + 1: state for element, state in request.fixed.items()},
        "restarts": request.restarts,
        "search": request.search,
        "seed": request.seed,
        "frequency_hz": frequency_hz,
    }


def described(beam: Beam) -> dict[str, Any]:
    """A beam as MLflow's parameters."""
    return {"users": list(beam.users), "config": beam.config.tolist(), "x": beam.x.tolist()}


def log_beams(
    name: str,
    source: PathLike | Model,
    model: Model,
    params: dict[str, Any],
    metrics: dict[str, Any],
    artifacts: Iterable[Path] = (),
) -> None:
    """One MLflow run, which names the model and the version that it resolved to."""
    from dmacal.jobs.tracking import Record, log

    origin = {"model": None if isinstance(source, Model) else str(source), "resolved": model.info.get("resolved")}
    given = {key: value for key, value in (origin | params).items() if value is not None}
    log(Record(name, params=given, metrics=metrics, artifacts=list(artifacts)))
