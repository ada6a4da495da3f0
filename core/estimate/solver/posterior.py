"""Samples of the fit's error, from the Gaussian posterior (JᴴJ / σ² + prior)⁻¹ and without forming it.

Draw a change of the unknowns from the prior, and take from it what a solve recovers from its noisy responses. What
remains is a sample of the error. A solve that stops early leaves it too large, never too small.
"""

from collections.abc import Callable
from itertools import islice

import numpy as np

from dmacal.core.base.arrays import Complex, complex_noise, power
from dmacal.core.estimate.solver.evidence import Evidence
from dmacal.core.estimate.solver.marquardt import conjugate_gradients, regauging
from dmacal.core.estimate.solver.preconditioner import preconditioner
from dmacal.core.estimate.solver.problem import Linearised

_MOST_PRODUCTS = 300
_KEPT = 250_000  # numbers, of the directions that the solve stays orthogonal to
_SETTLED = 1e-3  # of a sample's own χ², which is the count of unknowns: the last quarter of a solve gains less


def error_sample(
    unknowns: Complex,
    problem: Linearised,
    learnt: Evidence,
    rng: np.random.Generator,
    until: Callable[[Complex], bool] = lambda _: False,
) -> tuple[Complex, int]:
    """A sample, and how many products it took. It stops early if `until` says so."""
    noise, ridge = learnt.noise, learnt.ridge
    blocks, outer, (theta, loads) = (
        problem.rows.blocks,
        problem.rows.blocks.ports.outer,
        problem.rows.blocks.split(unknowns),
    )
    change, (change_of_c, pull) = complex_noise(rng, theta.shape), regauging(unknowns, blocks)
    change[:outer, :outer] = 0
    change[:outer, outer:] *= np.sqrt(power(theta[:outer, outer:]).mean(axis=1, keepdims=True))
    change[outer:, :outer] *= np.sqrt(power(theta[outer:, :outer]).mean(axis=0))
    change[outer:, outer:] = ridge.sample(rng, blocks.elements) * noise**0.5 if blocks.coupling.fitted else 0
    error = blocks.constrained(change, 0 * loads).astype(unknowns.dtype)

    damping = 10 * float(np.finfo(unknowns.dtype).eps)  # or rounding would grow without bound along the gauge
    metric, precondition = preconditioner(problem, ridge, damping)

    def normal(step: Complex) -> Complex:
        product: Complex = problem.normal(step) + pull(ridge.force(change_of_c(step))) + damping * metric(step)
        return product

    readings = (noise**0.5 * complex_noise(rng, problem.residual.shape)).astype(unknowns.dtype)
    if blocks.gains is not None and problem.phases is not None:
        readings = blocks.gains.projected(readings, problem.phases)
    side = problem.with_residual(readings).gradient() - problem.normal(error)
    solve = conjugate_gradients(normal, precondition, side, error, orthogonal=min(_KEPT // len(side), _MOST_PRODUCTS))
    falls: list[float] = []
    for fall in islice(solve, _MOST_PRODUCTS):
        falls.append(fall)
        if sum(falls[len(falls) * 3 // 4 :]) < _SETTLED * noise * blocks.unknowns or until(error):
            break
    return error, len(falls)
