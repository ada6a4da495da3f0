"""The least-squares problem: its residuals, and its Jacobian as matrix products.

On the elements that are on, X = (Λ⁻¹ − C)⁻¹ B and Y = A (Λ⁻¹ − C)⁻¹. With W = [I; X] and U = [I, Y], the response is
H = D + A X and dH = U dΘ W. Both are stored as (configurations, outer ports, ports), so that all the configurations
together are one tall matrix.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.threads import thread_map
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.model.network import on_batches

SINGLE = np.complex64  # twice as fast as double, and its rounding is 50 dB below any analyser's noise
_PART_ENTRIES = 100_000  # of W: 800 kB, which stays in a core's own cache


@dataclass(frozen=True, eq=False)
class Observations:
    """Distinct configurations and their responses, scaled for the fit of some blocks."""

    blocks: Blocks
    configs: Ints  # (Q, elements)
    target: Complex  # (Q, receivers, sources)
    weight: Real  # (Q, 1, 1) or as the target: the inverse of each entry's noise amplitude, 0 if it was not measured

    def __len__(self) -> int:
        return len(self.configs)

    def __getitem__(self, index: Any) -> "Observations":
        return Observations(self.blocks, self.configs[index], self.target[index], self.weight[index])

    @cached_property
    def _measured(self) -> Real:
        return np.broadcast_to((self.weight > 0).mean(axis=0), self.target.shape[1:])

    @property
    def entries(self) -> float:
        """The mean number of measured entries in a configuration."""
        return float(self._measured.sum())

    @cached_property
    def equations(self) -> float:
        """The mean number of independent complex equations in a configuration. A magnitude is half of one."""
        ports, gains = self.blocks.ports, self.blocks.gains
        counts = self._measured if gains is None else self._measured / (1 + gains.receivers)
        return float(counts.sum() - (np.triu(counts[ports.sources], 1).sum() if ports.reciprocal else 0))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The problem at one value of the unknowns."""

    rows: Observations
    u: Complex  # (Q, receivers, ports)
    w: Complex  # (Q, sources, ports); the same object as `u` if the blocks are mirrored
    residual: Complex  # weighted target − prediction
    phases: Complex | None = None  # of the gains block

    @cached_property
    def errors(self) -> Real:
        """Each configuration's squared residual."""
        return row_power(self.residual)

    @cached_property
    def strength(self) -> Real:
        """Each configuration's ‖X‖ ‖Y‖, over the median. An error in Θ shows in proportion to it."""
        outer = self.rows.blocks.ports.outer
        squares = row_power(self.w[:, :, outer:])
        if self.u is not self.w:
            squares = np.sqrt(squares * row_power(self.u[:, :, outer:]))
        relative: Real = squares / max(float(np.partition(squares, len(squares) // 2)[len(squares) // 2]), 1e-30)
        return relative

    def reweighted(self, factor: Real) -> "Linearised":
        """With each configuration's weight multiplied by `factor`."""
        column = factor.astype(np.float32)[:, None, None]
        return replace(self, rows=replace(self.rows, weight=self.rows.weight * column), residual=self.residual * column)

    def with_residual(self, residual: Complex) -> "Linearised":
        return replace(self, residual=residual)

    def __getitem__(self, index: Any) -> "Linearised":
        w, phases = self.w[index], None if self.phases is None else self.phases[index]
        return Linearised(self.rows[index], w if self.u is self.w else self.u[index], w, self.residual[index], phases)

    @cached_property
    def parts(self) -> list["Linearised"]:
        """The configurations in pieces that fit a core's cache."""
        count = -(-self.u.size // max(_PART_ENTRIES, 2 * self.u.shape[2] ** 2))
        if count <= 1:
            return [self[:]]  # not itself, which would keep its arrays until the next garbage collection
        edges = np.linspace(0, len(self.w), min(count, len(self.w)) + 1).astype(int)
        return [self[piece] for piece in map(slice, edges[:-1], edges[1:])]

    def summed(self, function: Callable[["Linearised"], Complex]) -> Complex:
        """The sum of a function over the parts, on all threads."""
        total: Complex = reduce(np.add, thread_map(function, self.parts))
        return total

    def gradient(self) -> Complex:
        """Jᴴ of the residuals."""
        blocks = self.rows.blocks
        return blocks.constrained(*blocks.split(self.summed(lambda part: part.adjoint(part.residual))))

    def normal(self, step: Complex) -> Complex:
        """JᴴJ of a step."""
        blocks = self.rows.blocks
        return blocks.constrained(*blocks.split(self.summed(lambda part: part.adjoint(part.apply(step)))))

    def apply(self, step: Complex) -> Complex:
        """J: how the weighted predictions change with a step of the unknowns."""
        w, blocks, outer = self.w, self.rows.blocks, self.rows.blocks.ports.outer
        theta, loads = blocks.split(step)
        product = (w.reshape(-1, blocks.size) @ theta.T).reshape(w.shape)
        if len(loads):
            product[:, :, outer:] += w[:, :, outer:] * blocks.loads.apply(loads, self.rows.configs)[:, None]
        change = _small_products(self.u, product.mT)
        change *= self.rows.weight
        return change if blocks.gains is None or self.phases is None else blocks.gains.projected(change, self.phases)

    def adjoint(self, error: Complex) -> Complex:
        """Jᴴ of errors such as `apply` gives, before the blocks' ties."""
        w, blocks, outer = self.w, self.rows.blocks, self.rows.blocks.ports.outer
        driven = _small_products((error.conj() * self.rows.weight).mT, self.u)
        gradient: Complex = (driven.reshape(-1, blocks.size).T @ w.reshape(-1, blocks.size)).ravel()
        if blocks.loads.rows:
            by_element = np.einsum("qfp,qfp->qp", w[:, :, outer:], driven[:, :, outer:])
            gradient = blocks.joined(gradient, blocks.loads.adjoint(by_element, self.rows.configs))
        return np.conjugate(gradient, out=gradient)

    @cached_property
    def grams(self) -> Complex:
        """G_U and G_W, such that JᴴJ V is about G_U V G_Wᵀ. If U is W, there is only one."""
        counted = max(int(np.count_nonzero(self.rows.weight.any(axis=(1, 2)))), 1)
        return self.summed(Linearised._outer_products) / math.sqrt(counted * (1 if self.phases is None else 2))

    def _outer_products(self) -> Complex:
        sides = [(self.u, self.rows.weight.max(axis=2)), (self.w, self.rows.weight.max(axis=1))]
        talls = [
            (side * np.sqrt(weight)[..., None]).reshape(-1, side.shape[2]) for side, weight in sides[self.u is self.w :]
        ]
        return np.stack([tall.conj().T @ tall for tall in talls])

    def load_curvature(self) -> Real:
        """The diagonal of JᴴJ for the loads' unknowns."""
        blocks = self.rows.blocks
        if not blocks.loads.rows:
            return np.zeros((0, blocks.elements))
        out = (power(self.u) * self.rows.weight.max(axis=2)[..., None]).sum(axis=1)
        into = out if self.u is self.w else (power(self.w) * self.rows.weight.max(axis=1)[..., None]).sum(axis=1)
        curvature: Real = blocks.loads.adjoint((out * into)[:, blocks.ports.outer :], self.rows.configs, 2)
        return curvature


def _small_products(left: Complex, right: Complex) -> Complex:
    """left @ right for stacks of small matrices. NumPy's own is slow where one of their sizes is 1."""
    if left.shape[2] == 1:
        return left * right
    product: Complex = np.einsum("qij,qjk->qik", left, right) if left.shape[1] == 1 == right.shape[2] else left @ right
    return product


def row_power(values: Complex) -> Real:
    pairs = values.view(values.real.dtype)
    sums: Real = np.einsum("qij,qij->q", pairs, pairs)
    return sums.astype(float)


def solve(systems: Complex, drives: Complex) -> Complex:
    # np.linalg.solve always works in double precision; the routine behind it need not, and is then 50% faster.
    routine = getattr(getattr(np.linalg, "_umath_linalg", None), "solve", np.linalg.solve)
    solution: Complex = routine(systems, drives)
    return solution


def linearise(unknowns: Complex, rows: Observations) -> Linearised:
    """Solve every configuration, on the elements that are on."""
    blocks, (theta, loads) = rows.blocks, rows.blocks.split(unknowns)
    size, outer, sources, receivers = blocks.size, blocks.ports.outer, blocks.ports.sources, blocks.ports.receivers
    loop = np.eye(size, dtype=theta.dtype) - theta.T
    offset = blocks.loads.offsets(loads, rows.configs) if len(loads) else None
    waves = np.zeros((len(rows), outer, size), dtype=theta.dtype)
    waves[:, :, :outer] = np.eye(outer)

    # A wild trial step shows as a huge or NaN residual, and is turned down.
    @np.errstate(all="ignore")
    def fill(group: tuple[Ints, Ints]) -> None:
        batch, on = group
        port = on + outer
        transposed = loop.take((port * size)[:, :, None] + port[:, None, :])  # as LAPACK copies it fastest
        if offset is not None:
            transposed.reshape(len(batch), -1)[:, :: on.shape[1] + 1] -= offset[batch[:, None], on]
        if blocks.symmetric:
            waves[batch[:, None], :, port] = solve(transposed.mT, theta[port, :outer])
        else:
            waves[batch[:, None], sources, port] = solve(transposed.mT, theta[port, sources])
            waves[batch[:, None], receivers, port] = solve(transposed, theta.T[port, receivers])

    if theta[outer:, outer:].any() or offset is not None:
        list((thread_map if waves.size > _PART_ENTRIES else map)(fill, list(on_batches(rows.configs))))
    else:  # with no coupling there is nothing to solve
        drives = np.vstack([theta.T[: receivers.start, outer:], theta[receivers, outer:]])
        waves[:, :, outer:] = drives * (rows.configs > 0)[:, None]
    w = np.ascontiguousarray(waves[:, sources])
    u = w if blocks.mirrored else np.ascontiguousarray(waves[:, receivers])
    with np.errstate(all="ignore"):
        predicted = (w.reshape(-1, size) @ theta[receivers].T).reshape(len(rows), w.shape[1], -1).mT
        return _against(rows, u, w, predicted)


def _against(rows: Observations, u: Complex, w: Complex, predicted: Complex) -> Linearised:
    target, phases = rows.target, None
    if (gains := rows.blocks.gains) is not None:
        target = gains.aligned(target, phases := gains.phases(predicted))
    return Linearised(rows, u, w, np.ascontiguousarray((target - predicted) * rows.weight), phases)


def with_waves(unknowns: Complex, rows: Observations, u: Complex, w: Complex) -> Linearised:
    """`linearise` without a solve, from the waves of nearby unknowns: H = U (Θ − I on the elements) W is stationary
    in both."""
    form = unknowns.copy()
    rows.blocks.coupling_of(form)[np.diag_indices(rows.blocks.elements)] -= 1
    plain = Linearised(replace(rows, weight=np.ones_like(rows.weight[:, :1, :1])), u, w, rows.target)
    return _against(rows, u, w, np.concatenate(list(thread_map(lambda part: part.apply(form), plain.parts))))
