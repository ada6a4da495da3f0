"""The schedule of the least-squares fit: which steps, what ridge, and when to stop. It needs no tuning."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmacal.core.arrays import Complex, power
from dmacal.core.estimate.kaczmarz import passes
from dmacal.core.estimate.linearised import Rows, linearise
from dmacal.core.estimate.marquardt import marquardt_step
from dmacal.core.estimate.outliers import trust, typical_error

# Told the unknowns, and the training and validation errors (NaN in mid-pass). True stops the fit.
Observer = Callable[[Complex, float, float], bool]

_STALLED = 0.8  # a pass that leaves more than this of the error hands over to full steps
_EXACT = 1e-11  # of a response of unit size: single precision can do no better


@dataclass(frozen=True)
class Schedule:
    """Restarts vary these."""

    batches: bool = True  # start with cheap steps on a few rows at a time
    ridge: float = 0.3  # at the start, relative to the weight that the validation error would give a prior on C
    most_steps: int = 100


@dataclass(frozen=True, eq=False)
class Descent:
    unknowns: Complex
    validation_error: float
    ridge: float
    stopped: bool = False  # by the observer


def descend(
    unknowns: Complex, train: Rows, validation: Rows, schedule: Schedule, rng: np.random.Generator, observe: Observer
) -> Descent:
    """The unknowns that did best on the validation rows."""
    best = Descent(unknowns, typical_error(linearise(unknowns, validation)), 0.0)
    # Toggles are nearly satisfied from the start, and would only dilute a batch.
    mixed, before = train[np.count_nonzero(train.configs, axis=1) > 1], np.inf
    for trial, error in passes(unknowns, mixed, rng) if schedule.batches and len(mixed) else ():
        held = np.nan if np.isnan(error) else typical_error(linearise(trial, validation))
        if observe(trial, error, held):
            return Descent(trial, held, 0.0, stopped=True)
        if held < best.validation_error:
            best = Descent(trial, held, 0.0)
        if error > _STALLED * before or error < _EXACT or not np.isfinite(trial).all():
            break
        before = before if np.isnan(error) else error
    return _full_steps(best, train, validation, schedule, observe)


def _full_steps(start: Descent, train: Rows, validation: Rows, schedule: Schedule, observe: Observer) -> Descent:
    """Levenberg-Marquardt under a ridge that follows the validation error down, so that scarce data is not overfitted
    on the way and ample data is not held back."""
    unknowns, held, feeds = start.unknowns, start.validation_error, train.feeds
    problem, damping, share, idle = linearise(unknowns, train), 0.03, schedule.ridge, 0
    best = None
    for _ in range(schedule.most_steps):
        coupling = unknowns[feeds : unknowns.shape[1], feeds:]
        ridge = share * held / validation.equations / max(float(power(coupling).mean()), 0.1 / len(coupling))
        step = marquardt_step(unknowns, problem, trust(problem), ridge=ridge, damping=damping)
        unknowns, problem, damping = step.unknowns, step.problem, step.damping
        error, held = typical_error(problem), typical_error(linearise(unknowns, validation))
        idle = 0 if held < 0.98 * (best or start).validation_error or step.gain > 0.1 else idle + 1
        if best is None or held < 1.2 * best.validation_error:  # few rows judge roughly, so a later step wins ties
            best = Descent(unknowns, held, ridge)
        if observe(unknowns, error, held):
            return Descent(unknowns, held, ridge, stopped=True)
        share *= 0.4 if step.gain < 0.1 else 1
        settled = 0 < step.gain < 0.015 and held < 2.5 * error and damping < 0.03
        if settled or idle >= 5 or error < _EXACT:
            break
    return best or start


def polish(descent: Descent, rows: Rows) -> Complex:
    """A few more steps, on all the rows: those held out for validation are too precious to waste."""
    unknowns, problem, damping = descent.unknowns, linearise(descent.unknowns, rows), 1e-3
    for _ in range(6):
        step = marquardt_step(unknowns, problem, trust(problem), ridge=descent.ridge, damping=damping)
        unknowns, problem, damping = step.unknowns, step.problem, step.damping
        if step.gain < 0.05:
            break
    return unknowns
