"""The early steps: Gauss-Newton on a few rows at a time (a preconditioned block Kaczmarz method).

With ample data, one pass over the rows gains about 12 dB and costs what a single full step's solves do.
"""

from collections.abc import Iterator

import numpy as np

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.estimate.solver.likelihood import robust_weights
from dmacal.core.estimate.solver.problem import Observations, linearise, solve, with_waves

_FROM_PORTS = 60  # below, full steps are cheap, and surer
_BATCH_SHARE = 0.3  # a batch's equations over the unknowns; much more, and its rows are far from orthogonal
_BATCH_WAVES = 4  # a batch's waves for each port: its own work, which grows as ports³, is then a small part
_SMALLEST_BATCH = 12  # fewer cannot outvote an outlier
_DAMPING = 0.6  # on G's diagonal, relative to the residual: keeps noise out of elements that the feeds barely see
_STALE_SHARE = 0.03  # of the present error that old waves may add
_STALLED = 0.8  # a pass that leaves more than this of the error is the last
_NEAREST = 2.5  # times the noise: batches chase their own noise, and get no nearer than about this


def suits(rows: Observations) -> bool:
    """Whether the problem is large, and G_U V G_Wᵀ can be inverted as it stands."""
    blocks = rows.blocks
    plain = blocks.free is None and blocks.gains is None and blocks.coupling.offsets is None
    return plain and (blocks.mirrored or not blocks.symmetric) and blocks.size >= _FROM_PORTS


def passes(
    unknowns: Complex, rows: Observations, noise: float, rng: np.random.Generator
) -> Iterator[tuple[Complex, float]]:
    """The unknowns after each pass over the configurations, and the mean squared residual of its last batch."""
    rows = rows[np.count_nonzero(rows.configs, axis=1) > 1]  # toggles are nearly satisfied, and would dilute a batch
    blocks, ports, entries = rows.blocks, rows.blocks.size, rows.entries
    size = min(_BATCH_SHARE * ports**2 / (1 + blocks.symmetric) / rows.equations, _BATCH_WAVES * ports / entries**0.5)
    w = np.empty((len(rows), rows.target.shape[2], ports), dtype=unknowns.dtype)
    u = w if blocks.mirrored else np.empty((len(rows), rows.target.shape[1], ports), dtype=unknowns.dtype)
    solved_at = np.full(len(rows), np.inf)  # the level of error from which each configuration's waves date
    is_element, identity = np.arange(ports) >= blocks.ports.outer, np.eye(ports, dtype=unknowns.dtype)
    grams = np.zeros((2 - blocks.mirrored, ports, ports), unknowns.dtype)
    curvature, count, level, before = np.zeros((blocks.loads.rows, blocks.elements), np.float32), 0, 1.0, np.inf
    while True:
        total = 0.0
        for batch in _batches(rows.configs, max(_SMALLEST_BATCH, round(size)), rng):
            # Old waves give H with the square of their own error, which is soon far below that of the model.
            if solved_at[batch].max() ** 2 < _STALE_SHARE * level:
                old = w[batch]
                problem = with_waves(unknowns, rows[batch], old if u is w else u[batch], old)
            else:
                problem = linearise(unknowns, rows[batch])
                w[batch], solved_at[batch] = problem.w, level
                if u is not w:
                    u[batch] = problem.u
            residual = problem.residual * robust_weights(problem).astype(np.float32)[:, None, None]
            error = float(np.vdot(residual, residual).real)
            total, level = total + error, error / len(batch) / entries
            if count < 16 or count % 4 == 0:  # G changes quickly only at first
                share = 0.5 if count else 1.0
                grams += share * (problem.grams - grams)
                curvature += share * (problem.load_curvature() - curvature)
                unheard = grams.diagonal(axis1=1, axis2=2) == 0
                floor = np.where(is_element, _DAMPING * (error / entries) ** 0.5 + 1e-6, unheard).astype(np.float32)
                inverse = solve(grams + floor[:, None] * identity, identity[None])
            count += 1
            theta, loads = blocks.split(gradient := problem.with_residual(residual).gradient())
            # The toggles gave the loads well, so those wait until the error is small.
            held_back = (0.01 + 100 * level) * curvature.max(initial=0)
            step = blocks.joined(inverse[0] @ theta @ inverse[-1].T, loads / (curvature + held_back))
            # Polyak's step length: it ends nearest to the unknowns that fit these configurations exactly.
            slope = float(np.vdot(gradient, step).real)
            if np.isfinite(slope) and slope > 0:
                unknowns = blocks.advanced(unknowns, (error / slope) * step)
        yield blocks.regauged(unknowns), error / len(batch)
        if not _NEAREST * noise * rows.equations * len(rows) < total < _STALLED * before:  # NaN ends it too
            return
        before = total


def _batches(configs: Ints, size: int, rng: np.random.Generator) -> list[Ints]:
    """Random batches, made of short runs of rows with equally many elements on, which are solved together."""
    order = np.argsort(np.count_nonzero(configs, axis=1) + rng.random(len(configs)))
    runs = np.arange(len(order)) // max(1, size // 8)
    order = order[np.argsort(rng.random(runs[-1] + 1)[runs], kind="stable")]
    return np.array_split(order, max(1, round(len(order) / size)))
