"""A search's answer, with what the model predicts for it."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.assess.metrics import decibels
from dmacal.core.base.arrays import Complex, Ints, Progress, Real, no_progress, power
from dmacal.core.base.errors import InputError
from dmacal.core.beamform.bound import NoBoundError
from dmacal.core.beamform.request import Request
from dmacal.core.field.targets import Target, with_targets
from dmacal.core.model.error_bars import variances
from dmacal.core.model.network import Multiport


@dataclass(frozen=True, eq=False, repr=False)
class Beam:
    """A configuration and a feed signal. Powers are per unit of fed power, unless they are `relative`."""

    users: tuple[int, ...]  # positions, from 1; 0 for a point or a direction that was not scanned
    nulls: tuple[int, ...]
    config: Ints  # (elements,)
    x: Complex  # (feeds,), of unit norm; empty if an own objective has no users and gives no signal
    intensity: Real  # |T x|² at each user
    null_intensity: Real
    reflection_db: float | None  # |R x|², if the model knows it
    score: float  # the objective's value
    seconds: float
    resolved: str | None = None  # the registered version that MODEL named
    bound: float | None = None  # the weakest user's intensity is proven to be lower in every configuration
    relative: bool = False  # the model was fitted to powers, and the intensities have whatever reference those had
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # that were written
    targets: tuple[Target | None, ...] = ()  # if any was not scanned: for each user, then each null, where it is
    warnings: tuple[str, ...] = ()  # such as of a target outside the valid cone
    # These two are None if the model has no error bars.
    intensity_error: Real | None = None  # the expected RMS error of each `intensity`
    expected_depth_db: Real | None = None  # of each null below the weakest user, given the model's own error

    def __repr__(self) -> str:
        levels = [
            f"{power_db(value):.2f} dB at {user}"
            for user, value in zip(places(self.users, self.targets), self.intensity, strict=True)
        ]
        reached = ", ".join(levels[:3] + ["..."] * (len(levels) > 3)) or f"score {self.score:.6g}"
        return f"<Beam: {reached}; {np.count_nonzero(self.config)} of {len(self.config)} elements on>"


def find_beam(network: Multiport, request: Request, progress: Progress = no_progress) -> Beam:
    started = time.perf_counter()
    targets: list[Target | None] = [None] * network.positions + list(request.targets)
    unsure = with_targets(network, request.targets)
    network = replace(unsure, error_model=None)
    best, users = request.solve(network, progress), request.objective.users
    r, t = network.respond(best.config[None], users + request.nulls)
    intensity = power(t[0] @ best.x) if len(best.x) else best.x.real
    # Only rounding is left of a user whose field the nulls' fields add up to.
    lost = (intensity <= 1e-20 * power(t[0]).sum(axis=1))[: len(users)] if request.nulls else np.zeros(0, dtype=bool)
    if lost.any():
        names = [targets[user] or f"Position {user + 1}" for user in users]
        raise InputError(
            f"{names[lost.argmax()]} gets nothing once the nulls are in place: the feeds cannot "
            "tell it from them. Choose other nulls."
        )
    bound, notes = None, request.notes
    try:
        bound = request.limit(network) if request.bound else None
    except NoBoundError as error:
        notes += (f"There is no bound: {error}.",)
    reflection_known = len(best.x) and request.reflection_known[best.x != 0].all()
    return Beam(
        users=tuple(0 if targets[user] else user + 1 for user in users),
        nulls=tuple(0 if targets[null] else null + 1 for null in request.nulls),
        config=best.config,
        x=best.x,
        intensity=intensity[: len(users)],
        null_intensity=intensity[len(users) :],
        reflection_db=power_db(power(r[0] @ best.x).sum()) if reflection_known else None,
        score=best.score,
        seconds=time.perf_counter() - started,
        bound=bound,
        relative=request.relative,
        notes=notes,
        targets=tuple(targets[index] for index in users + request.nulls) if request.targets else (),
        warnings=request.warnings,
        **_margins(unsure, best.config, best.x, request, intensity),
    )


def places(numbers: Sequence[int], targets: Sequence[Target | None], before: str = "") -> list[str]:
    """Users or nulls as people read them: each position's number, with `before` it, or else its target."""
    return [f"{before}{number}" if number else str(targets[index]) for index, number in enumerate(numbers)]


def _margins(network: Multiport, config: Ints, x: Complex, request: Request, intensity: Real) -> dict[str, Any]:
    users = len(request.objective.users)
    if network.error_model is None or not users or not len(x):
        return {}
    variance = variances(network, config[None], request.objective.users + request.nulls, x)[1][0, :, 0]
    along = variance if request.relative else variance / 2  # the part of the error that lies along the field
    return {
        "intensity_error": np.sqrt(4 * intensity * along + 2 * variance**2)[:users],
        "expected_depth_db": np.array(
            [power_db(intensity[:users].min(), left) for left in (intensity + variance)[users:]]
        ),
    }


def power_db(value: float, reference: float = 1.0) -> float:
    """10 log10 of a ratio of powers, kept finite."""
    return decibels(math.sqrt(value) / max(math.sqrt(reference), 1e-150))


def config_text(config: Ints) -> str:
    """The states, element 1 first: as one string of digits while each needs only one."""
    return ("" if config.max() < 10 else " ").join(map(str, config.tolist()))
