"""A scan's geometry, and what is wrong with it when a sheet cannot explain the scan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, Text, power
from dmacal.core.field.aperture import aperture_text, extent, grid_shape, grid_sites
from dmacal.core.field.propagation import kinds_for, near_field, probe_axes
from dmacal.core.model.sheet import Aperture

_MOST_SOURCES, _MOST_ENTRIES = 60_000, 4e7  # entries of the propagation: 640 MB
_WAVELENGTHS = (0.05, 500.0)  # an aperture outside this range is a slip of a unit
_TRIED_POSITIONS, _TRIED_SITES = 200, 600  # enough to tell a wrong geometry from a right one
_IN_PLANE_M = 1e-6  # a position nearer to the plane z = 0 lies in it, but for rounding
_ROUND = 0.01  # of their radius: how far from one sphere the positions of a turntable may lie
_DECISIVE = 0.5  # log-likelihood for each position: about 2 dB less left unexplained
WRONG_DISTANCE = "The distance seems wrong"
_UNITS = {"millimetres": 1e-3, "centimetres": 1e-2, "inches": 0.0254}


@dataclass(frozen=True, eq=False)
class Geometry:
    aperture_m: Aperture
    k: float
    positions_m: Real
    polarisation: Text | None

    @property
    def kinds(self) -> tuple[str, ...]:
        return kinds_for(self.polarisation)

    @property
    def wavelength_m(self) -> float:
        return 2 * np.pi / self.k

    @property
    def distance_m(self) -> float:
        return float(np.median(self.positions_m[:, 2]))

    def select(self, positions: Ints) -> "Geometry":
        polarisation = None if self.polarisation is None else self.polarisation[positions]
        return replace(self, positions_m=self.positions_m[positions], polarisation=polarisation)

    def propagation(self, sites_m: Real, kinds: tuple[str, ...]) -> Complex:
        return near_field(
            sites_m, kinds, self.k, self.positions_m, probe_axes(self.polarisation, len(self.positions_m))
        )


def turntable_cause(geometry: Geometry) -> str | None:
    """Positions on a circle or a sphere that reaches round the aperture's plane are not at a wrong distance."""
    positions = geometry.positions_m
    radii = np.linalg.norm(positions, axis=1)
    if positions[:, 2].min() >= _IN_PLANE_M or np.ptp(radii) > _ROUND * radii.max():
        return None
    return (
        f"The positions lie round the antenna, {radii.mean():.3g} m from its centre, and a sheet of sources gives only "
        "the field in front of it. Give `angles_deg` and `range_m` in place of `positions_m`."
    )


def obstacle(geometry: Geometry, ports: int) -> str | None:
    """Why no sheet can even be tried."""
    named, across = f"The aperture of {aperture_text(geometry.aperture_m)} m", max(geometry.aperture_m)
    across /= geometry.wavelength_m
    if (nearest := geometry.positions_m[:, 2].min()) < _IN_PLANE_M:
        return (
            f"The scan's distance is wrong: a position has z = {round(nearest, 6):zg} m. The aperture lies in the "
            "plane z = 0, so z must be the probe's distance in front of it."
        )
    if not _WAVELENGTHS[0] < across < _WAVELENGTHS[1]:
        return f"{named} is {across:.3g} wavelengths across. Check the units: metres, and hertz for the frequency."
    sources = grid_shape(geometry.aperture_m, geometry.k).prod() * len(geometry.kinds)
    if sources > _MOST_SOURCES or sources * max(len(geometry.positions_m), 4 * ports) > _MOST_ENTRIES:
        return (
            f"{named} is {across:.3g} wavelengths across, and its {sources:,.0f} sources are too many to fit to "
            f"{len(geometry.positions_m):,} positions. Check its size and unit, or use fewer positions."
        )
    return None


def coarse_step(geometry: Geometry) -> str | None:
    """Beyond Nyquist's step, two parts of the aperture give the same field at the positions and another between."""
    places = np.unique(geometry.positions_m[:, :2], axis=0)
    offsets = abs(places[:: max(1, len(places) // _TRIED_POSITIONS), None] - places)
    for axis, size in enumerate(extent(geometry.aperture_m)):
        along = offsets[..., axis] > offsets[..., 1 - axis]
        step = float(np.median(np.where(along, offsets[..., axis], np.inf).min(axis=1)))
        most = geometry.wavelength_m * np.hypot(size / 2, geometry.distance_m) / size
        if step == np.inf:
            return f"The scan is a line: it has no step along {'xy'[axis]}, so the field off that line is unknown."
        if step > 1.02 * most:
            return (
                f"The scan's step of {step:.3g} m along {'xy'[axis]} is too coarse for an aperture of "
                f"{aperture_text(geometry.aperture_m)} m at a distance of {geometry.distance_m:.3g} m, so the field "
                f"between the positions is ambiguous. Use a step of at most {most:.3g} m, or a smaller aperture if it "
                "holds all that radiates."
            )
    return None


def likelier_geometry(geometry: Geometry, fields: Complex, *, smaller: bool, distances: bool) -> str | None:
    """The one change that best explains some measured `fields` (positions, count), if it does decisively better.

    A `smaller` aperture is tried only if asked, since it is likelier than any loose one, and those do no harm. So are
    other `distances`: a smooth field across the aperture, as of a horn, looks like that of a small source further back.
    """
    offsets = geometry.positions_m - np.median(geometry.positions_m, axis=0)
    central = np.argsort(np.hypot(offsets[:, 0], offsets[:, 1]), kind="stable")[:_TRIED_POSITIONS]
    fields = fields[central]

    def evidence(other: Geometry) -> float:
        return _evidence(other.select(central), fields)

    found = {advice: evidence(other) for advice, other in _alternatives(geometry, smaller, distances)}
    found[_CONJUGATE] = _evidence(geometry.select(central), fields.conj())
    best = max(found, key=found.__getitem__)
    unrelated = -float(np.log(power(fields).mean()))
    return best if found[best] > max(evidence(geometry), unrelated) + _DECISIVE else None


_CONJUGATE = "The scan fits if its phases are reversed: dmacal takes time as exp(+jωt), as analysers do. Conjugate it."


def _alternatives(geometry: Geometry, smaller: bool, distances: bool) -> Iterator[tuple[str, Geometry]]:
    positions, aperture = geometry.positions_m, geometry.aperture_m

    def scaled(factor: float) -> Aperture:
        return tuple(size * factor for size in aperture)

    for unit, factor in _UNITS.items():
        wrong = "The unit is wrong: the scan fits if {} in " + unit + ". Give metres."
        yield wrong.format("the positions are"), replace(geometry, positions_m=positions * factor)
        yield wrong.format("the aperture is"), replace(geometry, aperture_m=scaled(factor))
        both = replace(geometry, positions_m=positions * factor, aperture_m=scaled(factor))
        yield wrong.format("the positions and the aperture are"), both
    for unit, factor in (("gigahertz", 1e9), ("megahertz", 1e6)):
        advice = f"The unit is wrong: the scan fits if the frequency is in {unit}. Give hertz."
        yield advice, replace(geometry, k=geometry.k * factor)
    for factor in (0.1, 0.2, 0.35, 0.5) * smaller + (1.25, 1.5, 2, 3, 5, 10):
        size = "small" if factor > 1 else "large"
        advice = f"The aperture is too {size}: the scan fits better with --aperture {aperture_text(scaled(factor))}."
        yield advice, replace(geometry, aperture_m=scaled(factor))
    width = float(np.ptp(positions[:, :2], axis=0).max())
    for distance in width * np.geomspace(0.1, 10, 33):
        if distances and abs(distance - geometry.distance_m) > 0.1 * distance:
            moved = positions + np.array([0, 0, distance - geometry.distance_m])
            yield wrong_distance(geometry, distance), replace(geometry, positions_m=moved)
    centre = np.r_[(positions.max(axis=0) + positions.min(axis=0))[:2] / 2, 0]
    advice = (
        f"The origin is wrong: the scan fits if the aperture's centre is near x = {centre[0]:.3g} m, y = "
        f"{centre[1]:.3g} m. Give the positions from that centre."
    )
    yield advice, replace(geometry, positions_m=positions - centre)


def wrong_distance(geometry: Geometry, distance_m: float) -> str:
    return (
        f"{WRONG_DISTANCE}: the positions have z = {geometry.distance_m:.3g} m, but the field comes from about "
        f"{distance_m:.2g} m away. Measure z from the aperture to the probe's phase centre."
    )


def _evidence(geometry: Geometry, fields: Complex) -> float:
    """The log-likelihood for each position, under sources of equal variance and the best share of white noise."""
    across = max(geometry.aperture_m) / geometry.wavelength_m
    if geometry.positions_m[:, 2].min() <= 0 or not _WAVELENGTHS[0] < across < _WAVELENGTHS[1]:
        return -np.inf
    propagation = geometry.propagation(grid_sites(geometry.aperture_m, geometry.k, _TRIED_SITES), geometry.kinds)
    levels, turn = np.linalg.eigh(propagation @ propagation.conj().T)
    variances = levels.clip(0) / levels.mean() + np.geomspace(1e-7, 100, 37)[:, None]
    energy = power(turn.conj().T @ fields).mean(axis=1)
    return float((-np.log((energy / variances).mean(axis=1)) - np.log(variances).mean(axis=1)).max())
