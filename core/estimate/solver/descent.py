"""From a start to the nearest minimum: which steps, and when to stop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Real
from dmacal.core.estimate.blocks.coupling import Ridge
from dmacal.core.estimate.solver.evidence import Evidence, evidence
from dmacal.core.estimate.solver.kaczmarz import passes, suits
from dmacal.core.estimate.solver.likelihood import outliers, robust_weights, typical_error
from dmacal.core.estimate.solver.marquardt import marquardt_step
from dmacal.core.estimate.solver.problem import Linearised, Observations, linearise

Observer = Callable[[float, float], None]  # told the training and validation errors after each step

_EXACT = 1e-11  # of a response of unit size: single precision can do no better
_AT_NOISE = 1.25  # times the noise: the last decibel is left to `polish`, which has more rows
_FIRST_DAMPING, _LAST_DAMPING = 0.03, 1e-3  # on steps from a rough start, and on those from a finished fit
_IDLE = 0.05  # a step that lowers the objective by less is idle
_PLATEAU = 1e-3  # a larger error, if it is far above the noise too, may lie on one
_LINK_SHARE = 0.03  # of the prior, for one link: that tells C from Cᵀ only weakly, and the whole would not let it
_MOST_STEPS, _PATIENCE = 100, 8  # in all; and idle ones in a row, on a plateau


@dataclass(frozen=True, eq=False)
class Descent:
    unknowns: Complex
    validation_error: float
    evidence: Evidence


def descend(
    unknowns: Complex,
    train: Observations,
    validation: Observations,
    noise: float,
    rng: np.random.Generator,
    observe: Observer,
    rival: float = np.inf,
) -> Descent:
    """Levenberg-Marquardt steps, with an update of the evidence before each. The prior is firm while the residuals are
    large, and so keeps a rough start from overfitting.

    `noise` is the bench's variance of one complex equation, or 0 if that is unknown. The descent gives up if it is too
    slow to reach a `rival`'s error.
    """
    coupling, unseen = train.blocks.coupling, typical_error(linearise(unknowns, validation))
    if unseen > 0.01 * train.entries and suits(train):
        for trial, latest in passes(unknowns, train, max(noise, _EXACT), rng):
            observe(latest, error := typical_error(linearise(trial, validation)))
            if error < unseen:
                unknowns, unseen = trial, error
    problem, damping, idle, least = linearise(unknowns, train), _FIRST_DAMPING, 0, unseen
    error, floor, found = typical_error(problem), 0.02 + 1e-4 * train.entries / max(unseen, _EXACT), None
    share = _LINK_SHARE if train.entries <= 1 and not train.blocks.mirrored else 1.0
    plateau = share < 1 and error > _PLATEAU and not coupling.offsets
    for count in range(_MOST_STEPS):
        weights = robust_weights(problem) ** 0.25 * _resonance_weights(problem, floor)
        weighted = problem.reweighted(weights)
        learnt = evidence(unknowns, weighted, max(error, _EXACT), max(unseen, _EXACT))
        ridge = Ridge(share * learnt.ridge.stiffness) if plateau else learnt.ridge
        step = marquardt_step(unknowns, problem, weighted, weights, ridge, damping)
        unknowns, problem, damping, before = step.unknowns, step.problem, step.damping, error
        observe(error := typical_error(problem), unseen := typical_error(linearise(unknowns, validation)))
        # A layout's prior is learnt with the validation error, which alone then tells progress from overfitting.
        idle = 0 if unseen < 0.98 * least or (step.gain > _IDLE and not coupling.offsets) else idle + 1
        least, variance = min(least, unseen), error / train.equations / learnt.spare
        if found is None or not coupling.offsets or unseen < 1.05 * least:
            found = Descent(unknowns, unseen, replace(learnt, noise=variance))
        # The evidence takes what is still unexplained for noise, and its prior can hold a fit on a plateau. So there
        # it is eased, and the fit waits for longer.
        settled = variance < 10 * noise or coupling.offsets or not coupling.fitted
        plateau = not settled and max(variance, unseen / train.entries) > _PLATEAU
        patience = 2 if settled else _PATIENCE if plateau else _PATIENCE / 2
        if step.gain < 2 * _IDLE:
            share, floor = share * 0.4, floor * 2
        hopeless = (
            count > 0
            and rival < _PLATEAU * train.entries
            and error * min(error / before, 1) ** (_MOST_STEPS / 4) > rival
        )
        if (variance < _AT_NOISE * noise and learnt.spare > 0.5) or error < _EXACT or idle >= patience or hopeless:
            break
    assert found is not None
    return found


def _resonance_weights(problem: Linearised, floor: float) -> Real:
    """Factors on the weights that favour rows with weak waves. Those are nearly linear in Θ, and while the model is
    poor they lead past the local minima of resonant rows. A large `floor` makes all the factors 1."""
    factors: Real = np.sqrt((floor + 1) / (floor + problem.strength**2))
    return factors


def polish(descent: Descent, rows: Observations) -> tuple[Complex, Bools]:
    """A few more steps without the outliers, and with the validation rows, which are too precious to waste.

    Returns the unknowns, and which rows are outliers.
    """
    unknowns, problem, damping = descent.unknowns, linearise(descent.unknowns, rows), _LAST_DAMPING
    ridge = descent.evidence.ridge
    # A learnt layout suits the fit that it was learnt with, and many steps under it would only overfit.
    for count in range(1 if ridge.offsets else 8):
        # A validation row may err only because nothing like it was fitted. So at first an outlier still pulls.
        suspect = outliers(problem, descent.validation_error)
        lenient = count < 2 and suspect.any()
        weights = robust_weights(problem) ** 0.25 if lenient else 1.0 - suspect
        weighted, error = problem.reweighted(weights), max(typical_error(problem), _EXACT)
        ridge = ridge if ridge.offsets else evidence(unknowns, weighted, error, error).ridge
        step = marquardt_step(unknowns, problem, weighted, weights, ridge, damping)
        unknowns, problem, damping = step.unknowns, step.problem, step.damping
        if step.gain < _IDLE and not lenient:
            break
    return unknowns, outliers(problem, descent.validation_error)
