"""The far field of one configuration and feed signal, and its figures of merit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.field.cone import reach, valid_cone
from dmacal.core.field.propagation import chunks, far_factors, ludwig_axes, theta_phi, unit_vectors, wavenumber
from dmacal.core.model.network import Multiport
from dmacal.core.model.sheet import Sheet

_SAMPLES_IN_A_LOBE = 6  # so that no lobe is missed, and each is within half a decibel before it is refined
_MAP_SIZE = (101, 601)
REFINED_LOBES = 4
_CUT_SAMPLES, _CUT_STEP_DEG = 25, 0.5  # in a lobe, and the step at most


@dataclass(frozen=True, eq=False)
class FarField:
    """T x times r exp(jkr), far away: the field scaled to 1 m, with its phase taken from the origin."""

    sheet: Sheet
    currents: Complex  # (kinds, sites)
    polarisation: str  # the co-polar one

    @classmethod
    def of(cls, network: Multiport, config: Ints, x: Complex, polarisation: str) -> "FarField":
        assert isinstance(network.sheet, Sheet)
        currents = network.with_radiation(network.sheet.strengths).respond(config[None])[1][0] @ x
        return cls(network.sheet, currents.reshape(len(network.sheet.kinds), -1), polarisation)

    @property
    def has_cross(self) -> bool:
        return self.sheet.polarisations == "xy"

    def toward(self, directions: Real) -> Complex:
        """(2, directions): co- and cross-polar, in Ludwig's third definition. Cross is 0 unless both were scanned."""
        k, sheet = wavenumber(self.sheet.frequency_hz), self.sheet
        # The sites lie on a grid, so the sum over them needs exponentials only along its two axes.
        (across, column), (up, row) = (np.unique(sheet.sites_m[:, axis], return_inverse=True) for axis in (0, 1))
        grid = np.zeros((len(across), len(sheet.kinds), len(up)), dtype=complex)
        grid[column, :, row] = self.currents.T / k
        sums = np.empty((len(sheet.kinds), len(directions)), dtype=complex)
        for some in chunks(len(directions), len(up)):
            along_x, along_y = (
                np.exp(1j * k * directions[some, axis, None] * at) for axis, at in enumerate((across, up))
            )
            rows = (along_x @ grid.reshape(len(across), -1)).reshape(-1, *grid.shape[1:])
            sums[:, some] = (rows @ along_y[..., None])[..., 0].T
        fields = np.zeros((2, len(directions)), dtype=complex)
        for index, name in enumerate(("xy" if self.polarisation == "x" else "yx")[: 1 + self.has_cross]):
            fields[index] = (far_factors(sheet.kinds, directions, ludwig_axes(directions, name)) * sums).sum(axis=0)
        return fields

    def spherical(self, theta_deg: Real, phi_deg: Real) -> Complex:
        """(2, directions): the components along θ and φ."""
        co, cross = self.toward(unit_vectors(theta_deg, phi_deg))
        (x, y), phi = (co, cross) if self.polarisation == "x" else (cross, co), np.deg2rad(phi_deg)
        return np.array([x * np.cos(phi) + y * np.sin(phi), y * np.cos(phi) - x * np.sin(phi)])


@dataclass(frozen=True, eq=False)
class Lobe:
    direction: Real  # a unit vector
    intensity: float
    valid: bool

    @property
    def angles_deg(self) -> tuple[float, float]:
        """θ and φ."""
        theta, phi = theta_phi(self.direction)
        return float(theta), float(phi)


@dataclass(frozen=True, eq=False)
class Cut:
    """A great circle through the peak. For a peak along z, the two are the planes φ = 0 and φ = 90°."""

    offset_deg: Real  # from the peak
    intensity: Real  # (2, angles): co- and cross-polar
    valid: Bools
    beamwidth_deg: float | None  # between the half-power points


@dataclass(frozen=True, eq=False)
class Merits:
    peak: Lobe
    sidelobe: Lobe | None  # the highest
    cross_db: float | None  # cross-polar over co-polar, at the peak

    @property
    def sidelobe_db(self) -> float | None:
        return ratio_db(self.sidelobe.intensity, self.peak.intensity) if self.sidelobe else None


@dataclass(frozen=True, eq=False)
class Pattern(Merits):
    field: FarField
    cuts: tuple[Cut, Cut]  # along x, and along y

    @property
    def beamwidth_deg(self) -> tuple[float | None, float | None]:
        return self.cuts[0].beamwidth_deg, self.cuts[1].beamwidth_deg


def ratio_db(intensity: float, reference: float) -> float:
    return float(10 * np.log10(max(intensity / max(reference, 1e-300), 1e-30)))


def from_sines(u: Real, v: Real) -> Real:
    """Unit vectors (..., 3); beyond the horizon, z is 0."""
    u, v = np.broadcast_arrays(u, v)
    return np.stack([u, v, np.sqrt((1 - u**2 - v**2).clip(0))], axis=-1)


def describe_pattern(field: FarField, aimed: Sequence[Real] = ()) -> Pattern:
    """Lobes are looked for within the scan's reach, and next to the directions at which a beam was `aimed`."""
    lobe_width = 2 * np.pi / wavenumber(field.sheet.frequency_hz) / max(field.sheet.aperture_m)
    sines = np.linspace(-1, 1, int(np.clip(2 * _SAMPLES_IN_A_LOBE / lobe_width, *_MAP_SIZE)) | 1)
    directions = from_sines(sines, sines[:, None]).reshape(-1, 3)
    visible = directions[:, 2] > 0
    looked = reach(field.sheet).holds_toward(directions)
    for direction in [*aimed] if looked.any() else [*aimed, np.array([0, 0, 1])]:
        looked |= np.linalg.norm(directions - direction, axis=1) < lobe_width
    needed, co = (_highest_around(looked * 1.0) > 0) & visible, np.zeros(len(directions))
    co[needed] = power(field.toward(directions[needed])[0])
    tops = np.flatnonzero((co == _highest_around(co)) & looked & visible)
    tops = tops if len(tops) else np.array([(co * looked).argmax()])
    highest = tops[np.argsort(-co[tops], kind="stable")[:REFINED_LOBES]]
    peak, *others = sorted((_lobe(field, directions[top], sines[1] - sines[0]) for top in highest), key=_strength)
    others = [lobe for lobe in others if np.linalg.norm(lobe.direction - peak.direction) > lobe_width / 2]
    step_deg = min(float(np.rad2deg(lobe_width)) / _CUT_SAMPLES, _CUT_STEP_DEG)
    cross = float(power(field.toward(peak.direction[None]))[1, 0])
    return Pattern(
        peak=peak,
        sidelobe=others[0] if others else None,
        cross_db=ratio_db(cross, peak.intensity) if field.has_cross else None,
        field=field,
        cuts=(_cut(field, peak, "x", step_deg), _cut(field, peak, "y", step_deg)),
    )


def _highest_around(square: Real) -> Real:
    """Among each cell of a flattened square and its eight neighbours."""
    padded = np.pad(square.reshape(math.isqrt(len(square)), -1), 1)
    rows = np.maximum.reduce([padded[:-2], padded[1:-1], padded[2:]])
    return np.asarray(np.maximum.reduce([rows[:, :-2], rows[:, 1:-1], rows[:, 2:]]).ravel())


def _strength(lobe: Lobe) -> float:
    return -lobe.intensity


def _lobe(field: FarField, direction: Real, step: float) -> Lobe:
    for _ in range(4):
        offsets = np.linspace(-step, step, 9)
        near = from_sines(direction[0] + offsets, direction[1] + offsets[:, None]).reshape(-1, 3)
        levels = power(field.toward(near)[0]) * (near[:, 2] > 0)
        direction, step = near[levels.argmax()], step / 4
    return Lobe(
        direction, max(float(levels.max()), 1e-300), bool(valid_cone(field.sheet).holds_toward(direction[None])[0])
    )


def _cut(field: FarField, peak: Lobe, axis: str, step_deg: float) -> Cut:
    offset_deg = np.arange(-round(180 / step_deg), round(180 / step_deg)) * step_deg
    angle = np.deg2rad(offset_deg)[:, None]
    directions = np.cos(angle) * peak.direction + np.sin(angle) * ludwig_axes(peak.direction[None], axis)
    offset_deg, directions = offset_deg[directions[:, 2] > 0], directions[directions[:, 2] > 0]
    intensity = power(field.toward(directions))
    width = half_power_width(intensity[0] / peak.intensity, int(abs(offset_deg).argmin()), step_deg)
    return Cut(offset_deg, intensity, valid_cone(field.sheet).holds_toward(directions), width)


def half_power_width(level: Real, centre: int, step_deg: float) -> float | None:
    """Of the lobe whose peak, of level 1, is at `centre`."""
    edges = []
    for side in (level[centre:], level[centre::-1]):
        if (below := int((side < 0.5).argmax())) > 0:
            edges.append(below - (0.5 - side[below]) / (side[below - 1] - side[below]))
    return float(sum(edges) * step_deg) if len(edges) == 2 else None
