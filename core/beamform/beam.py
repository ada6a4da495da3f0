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
from dmacal.core.beamform.caution import cautious, received_variances, received_waves
from dmacal.core.beamform.rate import sinr, sum_rate
from dmacal.core.beamform.request import Request
from dmacal.core.beamform.search import Networks, Optimum, each_frequency
from dmacal.core.field.targets import Target, with_targets
from dmacal.core.model.network import Multiport

_UNSERVED = 1e-9  # of the strongest user's intensity
_CAUTIOUS = (
    "The model predicts more for another configuration, but with a large error. This beam is the best found after "
    "subtracting the error bars."
)
_ACTIVE = (
    "The predicted reflection exceeds the fed power, which a passive antenna's cannot. Either the model is wrong for "
    "this configuration, or R was measured with a gain: check the analyser's calibration."
)


@dataclass(frozen=True, eq=False, repr=False)
class Beam:
    """A configuration and a feed signal. Powers are per unit of fed power, unless they are `relative`."""

    users: tuple[int, ...]  # positions, from 1; 0 for a point or a direction that was not scanned
    nulls: tuple[int, ...]
    config: Ints  # (elements,)
    x: Complex  # (feeds,), of unit norm; empty if there is no one signal: see `precoder`
    intensity: Real  # |T x|² at each user; under a precoder, of the user's own stream, averaged over the band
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
    # These are None for one signal to all users, and the last three also if no noise was stated.
    precoder: Complex | None = None  # (frequencies, feeds, users), of unit norm at each frequency
    frequency_hz: Real | None = None  # the precoder's; NaN if unknown
    rate: float | None = None  # the users' sum in bit/s/Hz, averaged over the band
    sinr_db: Real | None = None  # (frequencies, users)
    expected_rate: float | None = None  # with the model's own error as interference, if it has error bars

    def __repr__(self) -> str:
        levels = [
            f"{power_db(value):.2f} dB at {user}"
            for user, value in zip(places(self.users, self.targets), self.intensity, strict=True)
        ]
        reached = ", ".join(levels[:3] + ["..."] * (len(levels) > 3)) or f"score {self.score:.6g}"
        return f"<Beam: {reached}; {np.count_nonzero(self.config)} of {len(self.config)} elements on>"


def find_beam(networks: Networks, request: Request, progress: Progress = no_progress) -> Beam:
    """`networks` are those of the request's frequencies."""
    started = time.perf_counter()
    band = [with_targets(network, request.targets) for network in each_frequency(networks)]
    predicted = request.solve([replace(network, error_model=None) for network in band], progress)
    best, variance = cautious(band, request, predicted)
    if best is not predicted:
        request = replace(request, notes=(*request.notes, _CAUTIOUS))
    return replace(_beam(band, request, best, variance), seconds=time.perf_counter() - started)


def given_beam(networks: Networks, request: Request, config: Ints, x: Complex) -> Beam:
    """What the model predicts for a configuration and a signal or precoder that were found earlier."""
    band, given = [with_targets(one, request.targets) for one in each_frequency(networks)], Optimum(config, x, math.nan)
    variance = received_variances(band, request, config[None], given.precoder)
    return _beam(band, request, given, None if variance is None else variance[0])


def _beam(band: list[Multiport], request: Request, best: Optimum, variance: Real | None) -> Beam:
    users, precoder = request.objective.users, best.precoder
    targets: list[Target | None] = [None] * (band[0].positions - len(request.targets)) + list(request.targets)
    reflected, received, reachable = received_waves(band, request, best)
    intensity = own_streams(power(received), len(users)) if len(best.x) else np.zeros(0)
    # Only rounding is left of a user whose field the nulls' fields add up to. A precoder may leave a user out.
    lost = (intensity <= 1e-20 * reachable)[: len(users)] if request.nulls else np.zeros(0, dtype=bool)
    if lost.any() and (best.x.ndim == 1 or lost.all()):
        names = [targets[user] or f"Position {user + 1}" for user in users]
        raise InputError(
            f"{names[lost.argmax()]} gets nothing once the nulls are in place: the feeds cannot "
            "tell it from them. Choose other nulls."
        )
    bound, notes, warnings = None, request.notes, request.warnings
    try:
        bound = request.limit(replace(band[0], error_model=None)) if request.bound else None
    except NoBoundError as error:
        notes += (f"There is no bound: {error}.",)
    reflection_known = len(best.x) and request.reflection_known[precoder.any(axis=(0, 2))].all()
    reflection_db = power_db(power(reflected).sum() / len(band)) if reflection_known else None
    if reflection_db is not None and reflection_db > 0:
        notes += (_ACTIVE,)
    return Beam(
        users=tuple(0 if targets[user] else user + 1 for user in users),
        nulls=tuple(0 if targets[null] else null + 1 for null in request.nulls),
        config=best.config,
        x=precoder.ravel() if len(precoder) == precoder.shape[2] == 1 else np.zeros(0, dtype=complex),
        intensity=intensity[: len(users)],
        null_intensity=intensity[len(users) :],
        reflection_db=reflection_db,
        score=best.score,
        seconds=0.0,
        bound=bound,
        relative=request.relative,
        notes=notes,
        targets=tuple(targets[index] for index in users + request.nulls) if request.targets else (),
        warnings=warnings,
        **({} if variance is None else _margins(request, power(received), variance)),
        **({} if best.x.ndim == 1 else _link(request, precoder, power(received), variance)),
    )


def own_streams(powers: Real, users: int) -> Real:
    """From (frequencies, users and nulls, streams): the mean over the band of each user's own stream, and of all that
    reaches each null."""
    mean = powers.mean(axis=0)
    return np.concatenate([mean.diagonal() if mean.shape[1] > 1 else mean[:users, 0], mean[users:].sum(axis=1)])


def weakest_served(intensity: Real) -> float:
    """The least intensity, among the users that a precoder has not left out."""
    return float(intensity[intensity >= _UNSERVED * intensity.max()].min())


def places(numbers: Sequence[int], targets: Sequence[Target | None], before: str = "") -> list[str]:
    """Users or nulls as people read them: each position's number, with `before` it, or else its target."""
    return [f"{before}{number}" if number else str(targets[index]) for index, number in enumerate(numbers)]


def _margins(request: Request, powers: Real, variance: Real) -> dict[str, Any]:
    users = len(request.objective.users)
    along = variance if request.relative else variance / 2  # the part of the error that lies along the field
    weakest = weakest_served(own_streams(powers, users)[:users])
    return {
        "intensity_error": own_streams(np.sqrt(4 * powers * along + 2 * variance**2), users)[:users],
        "expected_depth_db": np.array(
            [power_db(weakest, left) for left in own_streams(powers + variance, users)[users:]]
        ),
    }


def _link(request: Request, precoder: Complex, powers: Real, variance: Real | None) -> dict[str, Any]:
    figures: dict[str, Any] = {"precoder": precoder, "frequency_hz": np.array(request.frequency_hz, dtype=float)}
    if (noise := request.noise) is None:
        return figures
    users = len(request.objective.users)
    powers = powers[:, :users]
    if variance is not None:
        leakage = variance[:, :users] * (1 - np.eye(users))
        figures["expected_rate"] = float(sum_rate(powers + leakage, noise).mean())
    sinr_db = np.vectorize(power_db)(sinr(powers, noise))
    return figures | {"rate": float(sum_rate(powers, noise).mean()), "sinr_db": sinr_db}


def power_db(value: float, reference: float = 1.0) -> float:
    """10 log10 of a ratio of powers, kept finite."""
    return decibels(math.sqrt(value) / max(math.sqrt(reference), 1e-150))


def config_text(config: Ints) -> str:
    """The states, element 1 first: as one string of digits while each needs only one."""
    return ("" if config.max() < 10 else " ").join(map(str, config.tolist()))
