"""The terms of a turntable's series: sines and cosines along a cut, or spherical harmonics about the y axis.

All are real, have a mean square of 1, and are listed by degree, so that a lower order is a prefix of a higher one. An
elevation past ±90° continues over the pole, where the probe's two axes are reversed.
"""

from collections.abc import Iterator

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real
from dmacal.core.model.probes import wrapped_deg
from dmacal.core.model.sheet import Basis

_CHUNK_ENTRIES = 1 << 19


def degrees(basis: Basis, order: int) -> Ints:
    """Of each term."""
    degree = np.arange(order + 1)
    return np.repeat(degree, basis.terms_of_degree(degree))


def terms(basis: Basis, order: int, angles_deg: Real, along_y: Bools) -> Real:
    """(positions, terms): what the probe receives of each term, in the polarisation "y" where `along_y`."""
    if basis.cut:
        return _fourier(basis, order, angles_deg, along_y)
    table = np.empty((len(angles_deg), len(degrees(basis, order))))
    for rows in row_chunks(*table.shape):
        table[rows] = np.hstack(list(_spherical(basis, order, angles_deg[rows], along_y[rows, None])))
    return table


def row_chunks(rows: int, columns: int) -> Iterator[slice]:
    size = max(1, _CHUNK_ENTRIES // columns)
    return (slice(start, start + size) for start in range(0, rows, size))


def onto_cut(basis: Basis, angles_deg: Real) -> tuple[Real, Real, Bools]:
    """Each direction's angle along the cut, its other angle from the cut's, and whether it is reached over the pole."""
    moving = int(basis.kind == "elevation")
    both = np.stack([angles_deg, angles_deg * [1, -1] + 180])
    off = abs(wrapped_deg(both[..., 1 - moving] - basis.cut_deg))
    over = off[1] < off[0]
    return np.where(over, both[1, :, moving], both[0, :, moving]), off.min(axis=0), over


def along_cut(basis: Basis, angle_deg: Real) -> Real:
    """(angles, 2): the azimuths and elevations at these angles along the cut."""
    fixed = np.full(len(angle_deg), basis.cut_deg)
    return np.column_stack([angle_deg, fixed] if basis.kind == "azimuth" else [fixed, angle_deg])


def _fourier(basis: Basis, order: int, angles_deg: Real, along_y: Bools) -> Real:
    angle_deg, _, over = onto_cut(basis, angles_deg)
    phases = np.outer(np.deg2rad(angle_deg), np.arange(1, order + 1))
    waves = np.sqrt(2) * np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(len(phases), -1)
    table = np.c_[np.ones(len(waves)), waves] * np.where(over & bool(basis.polarisations), -1, 1)[:, None]
    if basis.polarisations != "xy":
        return np.asarray(table)
    return np.asarray((table[..., None] * np.c_[~along_y, along_y][:, None]).reshape(len(table), -1))


def _spherical(basis: Basis, order: int, angles_deg: Real, along_y: Bools) -> Iterator[Real]:
    """For each degree n, the harmonics of cos mφ (m = 0 to n) and sin mφ (m = 1 to n); of a vector, TE and then TM."""
    azimuth, elevation = np.deg2rad(angles_deg.T)[..., None]
    m = np.arange(order + 1)
    cos, sin = np.cos(m * azimuth) * np.where(m, np.sqrt(2), 1), np.sin(m * azimuth) * np.sqrt(2)

    def paired(n: int, with_cos: Real, with_sin: Real) -> Real:
        return np.hstack([with_cos * cos[:, : n + 1], (with_sin * sin[:, : n + 1])[:, 1:]])

    for n, (value, slope, over_sine) in enumerate(_legendre(order, np.sin(elevation), np.cos(elevation))):
        if basis.kind == "scalar":
            yield paired(n, value, value)
        elif n:
            turning = m[: n + 1] * over_sine
            by_azimuth = np.hstack([-turning * sin[:, : n + 1], (turning * cos[:, : n + 1])[:, 1:]])
            by_elevation = -paired(n, slope, slope)
            te, tm = np.where(along_y, by_azimuth, -by_elevation), np.where(along_y, by_elevation, by_azimuth)
            yield np.hstack([te, tm]) / np.sqrt(n * (n + 1))


def _legendre(order: int, cosine: Real, sine: Real) -> Iterator[tuple[Real, Real, Real]]:
    """For each degree n, (positions, n + 1): the normalised Pₙᵐ(cos θ), its derivative in θ, and Pₙᵐ / sin θ for m > 0.

    The recurrence runs on the last, which stays finite at the poles.
    """
    older, now = np.zeros((2, len(sine), order + 2))
    now[:, 0] = 1
    for n in range(order + 1):
        if n:
            m, newer = np.arange(n), np.zeros_like(now)
            back = np.sqrt(((n - 1) ** 2 - m**2) / abs(4 * (n - 1) ** 2 - 1))
            newer[:, :n] = np.sqrt((4 * n**2 - 1) / (n**2 - m**2)) * (cosine * now[:, :n] - back * older[:, :n])
            newer[:, n] = np.sqrt(1 + 0.5 / n) * now[:, n - 1] * (sine[:, 0] if n > 1 else 1)
            older, now = now, newer
        m, value = np.arange(n + 1), np.hstack([now[:, :1], sine * now[:, 1 : n + 2]])
        below = np.hstack([-value[:, 1:2], value[:, :n]])
        slope = (np.sqrt((n + m) * (n - m + 1)) * below - np.sqrt((n - m) * (n + m + 1)) * value[:, 1:]) / 2
        yield value[:, :-1], slope, now[:, : n + 1]


def radial_factors(basis: Basis, order: int, k: float, range_m: float | None) -> Complex:
    """(terms,): each outgoing spherical wave at this range, in proportion. For None, far away and scaled to 1 m."""
    from scipy.special import spherical_jn, spherical_yn

    n = np.arange(order + 1)
    if range_m is None:
        te, tm = 1j ** (n + 1), 1j**n
    else:
        x = k * range_m
        hankel, slope = (spherical_jn(n, x, derived) - 1j * spherical_yn(n, x, derived) for derived in (False, True))
        te, tm = k * hankel, (hankel + x * slope) / range_m
    if basis.kind == "scalar":
        return np.repeat(te, 2 * n + 1)
    return np.repeat(np.c_[te, tm][1:].ravel(), np.repeat(2 * n[1:] + 1, 2))
