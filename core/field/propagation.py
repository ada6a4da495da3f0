"""The field of unit sources in the plane z = 0, near and far. Time goes as exp(+jωt).

"Jx" and "Jy" are electric dipoles, and "Mx" and "My" magnetic ones. A scan whose polarisation is not stated is taken as
a scalar wave, whose sources are a "monopole" and a "dipole" along z.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dmacal.core.base.arrays import Complex, Real, Text
from dmacal.core.model.sheet import KINDS

SPEED_OF_LIGHT = 299_792_458.0
_CHUNK_ENTRIES = 1 << 16  # pairs of a point and a site at one time, which stay in cache


def wavenumber(frequency_hz: float) -> float:
    return 2 * np.pi * float(frequency_hz) / SPEED_OF_LIGHT


def kinds_for(polarisation: Text | None) -> tuple[str, ...]:
    """The sources that a scan in these polarisations can tell."""
    return KINDS["" if polarisation is None else "".join(np.unique(polarisation))]


def probe_axes(polarisation: Text | None, count: int) -> Real:
    """(count, 3): the unit vector along which each probe receives."""
    axes: Real = np.eye(3)[np.zeros(count, dtype=int) if polarisation is None else (polarisation == "y").astype(int)]
    return axes


def near_field(sites_m: Real, kinds: Sequence[str], k: float, points_m: Real, axes: Real) -> Complex:
    """(points, kinds × sites): what a probe along `axes` receives at each point from each source."""
    field = np.empty((len(points_m), len(kinds) * len(sites_m)), dtype=complex)
    for rows in chunks(len(points_m), len(sites_m)):
        field[rows] = _near_field(sites_m, kinds, k, points_m[rows], axes[rows])
    return field


def chunks(points: int, sites: int) -> Iterator[slice]:
    size = max(1, _CHUNK_ENTRIES // sites)
    return (slice(start, start + size) for start in range(0, points, size))


def _near_field(sites_m: Real, kinds: Sequence[str], k: float, points_m: Real, axes: Real) -> Complex:
    offsets = [points_m[:, None, axis] - sites_m[:, axis] for axis in range(3)]
    distance = np.sqrt(sum(offset**2 for offset in offsets))
    x: Complex = -1j / (k * np.asarray(distance))
    wave = 1j * x * np.exp(-1j * k * distance)
    towards = [offset / distance for offset in offsets]
    return np.hstack([wave * _factor(kind, towards, axes.T[:, :, None], x) for kind in kinds])


def far_field(sites_m: Real, kinds: Sequence[str], k: float, directions: Real, axes: Real) -> Complex:
    """(directions, kinds × sites): `near_field` times r exp(jkr) at a great distance r, in metres, from the origin."""
    wave = np.exp(1j * k * directions @ sites_m.T) / k
    return np.hstack([wave * factor[:, None] for factor in far_factors(kinds, directions, axes)])


def far_factors(kinds: Sequence[str], directions: Real, axes: Real) -> Real:
    """(kinds, directions): each kind's own pattern."""
    return np.array([_factor(kind, list(directions.T), axes.T, 0.0) * np.ones(len(axes)) for kind in kinds])


def _factor(kind: str, u: Sequence[Real], p: Real, x: Complex | float) -> Complex | Real | float:
    """What multiplies exp(−jkr) / kr, for the unit vector u from the source, the probe's axis p, and x = 1 / jkr."""
    if kind == "monopole":
        return 1.0
    factor: Complex | Real
    if kind == "dipole":
        factor = (1 + x) * u[2]
    elif kind == "Mx":
        factor = (1 + x) * (u[1] * p[2] - u[2] * p[1])
    elif kind == "My":
        factor = (1 + x) * (u[2] * p[0] - u[0] * p[2])
    else:
        axis, radial = "xy".index(kind[1]), u[0] * p[0] + u[1] * p[1] + u[2] * p[2]
        factor = (1 + x + x * x) * p[axis] - (1 + 3 * (x + x * x)) * (u[axis] * radial)
    return factor


def unit_vectors(theta_deg: Real, phi_deg: Real) -> Real:
    """(..., 3). θ is measured from the z axis, and φ from x towards y."""
    theta, phi = np.broadcast_arrays(np.deg2rad(theta_deg), np.deg2rad(phi_deg))
    return np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1)


def theta_phi(directions: Real) -> tuple[Real, Real]:
    """In degrees: the inverse of `unit_vectors`."""
    x, y, z = np.moveaxis(directions.round(12) + 0.0, -1, 0)
    return np.rad2deg(np.arctan2(np.hypot(x, y), z)), np.rad2deg(np.arctan2(y, x)) % 360


def ludwig_axes(directions: Real, polarisation: Text | str) -> Real:
    """The far field's "x" or "y" in Ludwig's third definition: that axis, tilted from z to each direction."""
    axis = np.eye(3)[np.broadcast_to(np.asarray(polarisation) == "y", len(directions)).astype(int)]
    tilt = (axis * directions).sum(axis=1) / (1 + directions[:, 2])
    tilted: Real = axis - tilt[:, None] * (directions + np.array([0, 0, 1]))
    return tilted
