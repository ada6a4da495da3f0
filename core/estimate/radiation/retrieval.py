"""Phase retrieval: the x for which |design x| has the measured magnitudes. Its overall phase is arbitrary."""

import numpy as np

from dmacal.core.base.arrays import Complex, Real, complex_noise, power

_REFLECTIONS = 250  # of RAAR; with 3.5 magnitudes for each unknown it finds the basin in about 100
_RELAXATION = 0.92  # nearer 1 it wanders for longer, and below 0.85 it stops in the first local minimum
_STARTS = 6  # at the most; later ones are only for the positions that the first did not solve
_SOLVED = 3.0  # times the best position's misfit
_SURELY_SOLVED = 1e-4  # of the magnitudes' power; a local minimum leaves about 1e-2
_NEWTON_STEPS = 8
_RANK = 1e-7  # of the largest singular value: below it a direction is not measured
_DOUBT_ABOVE = 6.0  # median residuals, or 4 σ; further out a magnitude counts ever less


def retrieve(design: Complex, magnitudes: Real, known: Complex | None = None) -> Complex:
    """x (unknowns, positions) from `magnitudes` (equations, positions). `known` is a guess at it."""
    basis, values, back = np.linalg.svd(design, full_matrices=False)
    used = values > _RANK * values[0]
    basis, back = basis[:, used], back[used].conj().T / values[used]
    rng, count = np.random.default_rng(14), magnitudes.shape[1]
    found, misfit = np.zeros((basis.shape[1], count), dtype=complex), np.full(count, np.inf)
    total = np.maximum((magnitudes**2).sum(axis=0), 1e-300)
    wanted = np.arange(count)
    for number in range(0 if known is not None and known.any() else 1, _STARTS + 1):
        y = magnitudes[:, wanted]
        if number == 0 and known is not None:
            x = basis.conj().T @ (design @ known)
        else:
            x = _reflected(basis, y, _spectral(basis, y) if number == 1 else complex_noise(rng, found[:, wanted].shape))
        x = np.stack([_newton(basis, *column) for column in zip(y.T, x.T, strict=True)], axis=1)
        left = ((y - abs(basis @ x)) ** 2).sum(axis=0) / total[wanted]
        better = left < misfit[wanted]
        again = np.isclose(left, misfit[wanted], rtol=0.01)  # two starts that agree have found the best there is
        found[:, wanted[better]], misfit[wanted[better]] = x[:, better], left[better]
        limit = max(_SURELY_SOLVED, _SOLVED * misfit.min() if number > 1 and count > 3 else 0)
        wanted = wanted[(misfit[wanted] > limit) & ~again]
        if not len(wanted):
            break
    solution: Complex = back @ found
    return solution


def _spectral(basis: Complex, magnitudes: Real) -> Complex:
    """The direction that is large where the magnitudes are, each taken relative to its own row's size."""
    sizes = np.maximum(power(basis).sum(axis=1), 1e-30)
    starts = []
    for column in (magnitudes**2 / sizes[:, None]).T:
        relative = column / max(column.mean(), 1e-300)
        weight = (relative - 1) / (relative + 0.5) / sizes
        starts.append(np.linalg.eigh((basis.conj().T * weight) @ basis)[1][:, -1])
    return np.stack(starts, axis=1)


def _reflected(basis: Complex, magnitudes: Real, start: Complex) -> Complex:
    """Relaxed averaged alternating reflections (Luke), between the design's range and the measured magnitudes."""
    basis, magnitudes = basis.astype(np.complex64), (magnitudes / (scale := magnitudes.max() or 1)).astype(np.float32)
    adjoint = np.ascontiguousarray(basis.conj().T)
    y = magnitudes * np.sign(basis @ start.astype(np.complex64))
    for _ in range(_REFLECTIONS):
        measured = magnitudes * np.sign(y)
        y = _RELAXATION * (basis @ (adjoint @ (2 * measured - y)) + y - measured) + (1 - _RELAXATION) * measured
    found: Complex = scale * (adjoint @ (magnitudes * np.sign(y))).astype(complex)
    return found


def _newton(basis: Complex, magnitudes: Real, x: Complex) -> Complex:
    for _ in range(_NEWTON_STEPS):
        predicted = basis @ x
        residual, along = magnitudes - abs(predicted), np.sign(predicted).conj()[:, None] * basis
        weight = np.minimum(1, _DOUBT_ABOVE * np.median(abs(residual)) / np.maximum(abs(residual), 1e-300)) ** 2
        jacobian = np.hstack([along.real, -along.imag])
        weighted = jacobian.T * weight
        step = np.linalg.solve(weighted @ jacobian + 1e-6 * np.eye(len(weighted)), weighted @ residual)
        x = x + step[: len(x)] + 1j * step[len(x) :]
        if step @ step < 0.01 * residual @ residual:
            break
    return x
