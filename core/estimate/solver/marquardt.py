"""One Levenberg-Marquardt step, by preconditioned conjugate gradients. The Jacobian is never formed."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.coupling import Ridge
from dmacal.core.estimate.solver.likelihood import robust_weights
from dmacal.core.estimate.solver.preconditioner import Operator, preconditioner
from dmacal.core.estimate.solver.problem import Linearised, linearise

_MOST_PRODUCTS = 60  # by then a fresh linearisation gains more than further iterations
_ENOUGH = 0.1  # Nash and Sofer's share of the mean gain, below which an iteration is the last
_LENGTHS = (1.0, 0.4, 0.1)  # of the step, tried in turn: a shorter one costs a solve, and a new one a whole search
_LEAST_DAMPING = 1e-7  # single precision's rounding


@dataclass(frozen=True, eq=False)
class Step:
    unknowns: Complex
    problem: Linearised  # at the new unknowns, with the observations' own weights
    damping: float  # for the next step
    gain: float  # the fraction by which the objective fell; 0 if the step was turned down


def marquardt_step(
    unknowns: Complex, problem: Linearised, weighted: Linearised, weights: Real, ridge: Ridge, damping: float
) -> Step:
    """Lower ‖weights · residual‖² + the ridge's penalty on C. `weighted` is the problem with those weights."""
    blocks = problem.rows.blocks
    metric, precondition = preconditioner(weighted, ridge, damping)
    change_of_c, pull = regauging(unknowns, blocks)

    def normal(step: Complex) -> Complex:
        product: Complex = weighted.normal(step) + pull(ridge.force(change_of_c(step))) + damping * metric(step)
        return product

    def objective(at: Complex, solved: Linearised) -> float:
        c = blocks.coupling_of(at)
        return float(solved.errors @ weights**2 + np.vdot(c, ridge.force(c)).real)

    gradient = weighted.gradient() - pull(ridge.force(blocks.coupling_of(unknowns)))
    step, fallen = np.zeros_like(gradient), 0.0
    for count, fall in enumerate(islice(conjugate_gradients(normal, precondition, gradient, step), _MOST_PRODUCTS), 1):
        if count * fall < _ENOUGH * (fallen := fallen + fall):
            break
    expected = float(np.vdot(step, gradient + damping * metric(step)).real)
    before = objective(unknowns, problem)
    for length in _LENGTHS:
        trial = blocks.regauged(blocks.advanced(unknowns, length * step))
        solved = linearise(trial, problem.rows)
        if (fall := before - objective(trial, solved)) > 0:
            # The usual trust region: eased if most of the promised fall came true, and tightened if little did.
            quality = fall / expected if length == 1 and expected > 0 else 0.0
            factor = 0.25 if quality > 0.7 else 1.0 if quality > 0.3 else 3.0
            # Outliers' share of the objective never falls, and must not make real progress look small.
            reducible = before - float(weighted.errors @ (1 - robust_weights(problem) ** 0.5))
            return Step(trial, solved, max(damping * factor, _LEAST_DAMPING), fall / reducible)
    return Step(unknowns, problem, damping * 10, 0.0)


def regauging(unknowns: Complex, blocks: Blocks) -> tuple[Operator, Operator]:
    """How a step changes C once it is regauged, to first order; and the adjoint of that."""
    coupling = blocks.coupling_of(unknowns)

    def change_of_c(step: Complex) -> Complex:
        half = blocks.coupling_of(step).diagonal() / 2
        change: Complex = blocks.coupling_of(step) + coupling * (half + half[:, None])
        np.fill_diagonal(change, 0)
        return change

    def pull(change: Complex) -> Complex:
        gradient, along = np.zeros_like(unknowns), coupling.conj() * change
        blocks.coupling_of(gradient)[:] = change + np.diag(along.sum(axis=0) + along.sum(axis=1)) / 2
        return gradient if blocks.free is None else gradient * blocks.free

    return change_of_c, pull


def conjugate_gradients(
    normal: Operator, precondition: Operator, side: Complex, solution: Complex, orthogonal: int = 0
) -> Iterator[float]:
    """Adds to `solution`, in place, ever more of the x for which normal(x) = side. Yields each iteration's fall of the
    quadratic model. Its inner products are real, as those of magnitudes must be.

    Rounding slows a long solve several times over, unless it is kept `orthogonal` to so many of its first directions.
    """
    earlier, count = np.empty((2, orthogonal, len(side)), dtype=side.dtype), 0
    remainder = side.copy()
    direction = turned = precondition(remainder)
    size = float(np.vdot(remainder, direction).real)
    while size > 0 and (curvature := float(np.vdot(direction, product := normal(direction)).real)) > 0:
        length = size / curvature
        solution += length * direction
        yield length * size
        if count < orthogonal:
            earlier[:, count], count = (remainder, turned.conj() / size), count + 1
        remainder -= length * product
        if count:
            remainder -= (earlier[1, :count] @ remainder).real.astype(side.dtype) @ earlier[0, :count]
        turned = precondition(remainder)
        size, before = float(np.vdot(remainder, turned).real), size
        direction = turned + (size / before) * direction
