"""A cheap and nearly right inverse of JᴴJ: JᴴJ V is about G_U V G_Wᵀ, which a change of basis makes diagonal."""

from collections.abc import Callable

import numpy as np

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.coupling import Ridge
from dmacal.core.estimate.solver.problem import Linearised

Operator = Callable[[Complex], Complex]

_FLOOR = 1e-4  # of the mean element's curvature: lets a dead element take no wild step
_SPECTRUM_FLOOR = 1e-2  # for the entries of Θ that nothing measures, such as between two sources that never listen
_STIFFEST = 1e8  # times the measurements: the ridge that stands for a frozen C


def regular(gram: Complex, outer: int) -> Complex:
    """A Gram matrix that can be inverted, even in single precision, and if some port has no waves at all."""
    diagonal = gram.diagonal().real
    floor = np.where(np.arange(len(gram)) < outer, diagonal == 0, _FLOOR * diagonal[outer:].mean())
    made: Complex = gram + np.diag(floor + _FLOOR / 10 * diagonal + 1e-12).astype(gram.dtype)
    return made


def preconditioner(problem: Linearised, ridge: Ridge, damping: float) -> tuple[Operator, Operator]:
    """V → G_U V G_Wᵀ, and the inverse of that with its damping and a ridge on C."""
    blocks, dtype, grams = problem.rows.blocks, problem.w.dtype, problem.grams.astype(complex)
    outer = blocks.ports.outer
    even = float(np.mean(ridge.stiffness)) if blocks.coupling.fitted else _STIFFEST * len(problem.rows)
    if ridge.offsets is not None and ridge.pooled is not None:
        left, right, curvatures = centred_basis(grams, blocks)
        spectrum = curvatures * (1 + damping)
        spectrum[outer:, outer:] += ridge.stiffness
        # An offset's mean has a weaker prior than its members, and so takes a longer step.
        total, prior = (
            ridge.offsets.means(values).real for values in (spectrum[outer:, outer:], np.asarray(ridge.stiffness))
        )
        further = 1 / (total - ridge.pooled * prior) - 1 / total
    elif blocks.symmetric and len(grams) == 2:
        left, right, spectrum = _shared_basis(grams, outer, even, damping)
    else:
        grams = np.stack([regular(gram, outer) for gram in grams])
        sides = [_own_basis(gram, outer) for gram in grams]
        (left, left_shares), (right, right_shares) = sides[0], sides[-1]
        spectrum = 1 + damping + even * np.outer(left_shares, right_shares)
    left, right, grams, spectrum = left.astype(dtype), right.astype(dtype), grams.astype(dtype), spectrum.astype("f4")
    left_back, right_back = np.ascontiguousarray(left.conj().T), right.conj()
    curvature = problem.load_curvature()
    curvature = (curvature + 10 * _FLOOR * curvature.mean(axis=1, keepdims=True) + 1e-30).astype(np.float32)

    def metric(step: Complex) -> Complex:
        theta, loads = blocks.split(step)
        return blocks.constrained(grams[0] @ theta @ grams[-1].T, loads * curvature)

    def precondition(gradient: Complex) -> Complex:
        theta, loads = blocks.split(gradient)
        turned = left @ theta @ right.T
        step = turned / spectrum
        if ridge.offsets is not None:
            step[outer:, outer:] += (further * ridge.offsets.means(turned[outer:, outer:]))[ridge.offsets.group]
        return blocks.constrained(left_back @ step @ right_back, loads / curvature / (1 + damping))

    return metric, precondition


def _own_basis(gram: Complex, outer: int) -> tuple[Complex, Real]:
    """The basis in which G is I and the ridge is diagonal; and that diagonal."""
    whitener = np.linalg.inv(np.linalg.cholesky(gram))
    shares, rotation = np.linalg.eigh(whitener[:, outer:] @ whitener[:, outer:].conj().T)
    return rotation.conj().T @ whitener, np.maximum(shares, 0)


def _shared_basis(grams: Complex, outer: int, ridge: float, damping: float) -> tuple[Complex, Complex, Real]:
    """A symmetric V needs one basis for both sides. It can make G_U and G_W diagonal, or their sum and the ridge, so
    it is turned towards whichever matters more."""
    whitener = np.linalg.inv(np.linalg.cholesky(regular(grams.mean(axis=0), outer)))
    on_c = whitener[:, outer:] @ whitener[:, outer:].conj().T
    white = whitener @ grams @ whitener.conj().T
    rotation = np.linalg.eigh((white[0] - white[1]) / 2 + np.sqrt(ridge) * on_c)[1]
    of_u, of_w, shares = ((rotation.conj() * (matrix @ rotation)).sum(axis=0).real for matrix in (*white, on_c))
    curvature = (np.outer(of_u, of_w) + np.outer(of_w, of_u)) / 2 + _SPECTRUM_FLOOR
    basis = rotation.conj().T @ whitener
    return basis, basis, (1 + damping) * curvature + ridge * np.outer(shares, shares)


def centred_basis(grams: Complex, blocks: Blocks) -> tuple[Complex, Complex, Real]:
    """A ridge that differs from entry to entry is diagonal only if the elements are not mixed. Once their waves are
    taken about their means, G is nearly diagonal too, since they switch independently."""
    outer, bases = blocks.ports.outer, []
    for gram in [grams.sum(axis=0)] if blocks.symmetric else grams:
        basis = np.eye(len(gram), dtype=complex)
        basis[outer:, :outer] = -gram[outer:, :outer] @ np.linalg.inv(regular(gram, outer)[:outer, :outer])
        bases.append(basis)
    left, right = bases[0], bases[-1]
    of_u, of_w = (
        ((basis @ regular(gram, outer)) * basis.conj()).sum(axis=1).real
        for basis, gram in ((left, grams[0]), (right, grams[-1]))
    )
    curvatures = np.outer(of_u, of_w)
    return left, right, (curvatures + curvatures.T) / 2 if blocks.symmetric else curvatures
