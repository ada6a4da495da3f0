"""The far field of one configuration and feed signal from a turntable's series: all round, or along its cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.field.harmonics import along_cut, row_chunks
from dmacal.core.field.pattern import (
    REFINED_LOBES,
    Cut,
    FarField,
    Lobe,
    Merits,
    Pattern,
    describe_pattern,
    half_power_width,
    ratio_db,
)
from dmacal.core.field.propagation import unit_vectors
from dmacal.core.field.series import MOST_VARIANCE, evaluate, off_cut, range_factors, relative_variance, transforms
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import Probed, angles_of, directions_at, turntable_axes, wrapped_deg
from dmacal.core.model.sheet import Series

_SAMPLES_IN_A_LOBE, _FEWEST_SAMPLES = 4, 45  # over half a turn
_CUT_STEP_DEG = 0.25
WHOLE_ENOUGH = 0.95  # of the sphere, for a directivity: a mast often hides the rest


@dataclass(frozen=True, eq=False)
class SeriesField:
    """T x far away, scaled to 1 m; or at the probe's range, if the series cannot be taken from there."""

    sheet: Series
    amplitudes: Complex  # (terms,)
    polarisation: str  # the co-polar one

    @classmethod
    def of(cls, network: Multiport, config: Ints, x: Complex, polarisation: str) -> "SeriesField":
        series = network.sheet
        assert isinstance(series, Series)
        amplitudes = network.with_radiation(series.strengths).respond(config[None])[1][0] @ x
        return cls(series, amplitudes * range_factors(series, None), polarisation)

    @property
    def has_cross(self) -> bool:
        return self.sheet.polarisations == "xy"

    def _tabulated(self, function: Callable[[Real], Complex | Real], order: int) -> Callable[[Real], Complex | Real]:
        return function if self.sheet.basis.cut else _trigonometric(function, order)

    @cached_property
    def _components(self) -> list[Callable[[Real], Complex | Real]]:
        def component(name: str, angles_deg: Real) -> Complex:
            return evaluate(self.sheet, self.amplitudes[:, None], angles_deg, name)[:, 0]

        names = ("xy" if self.polarisation == "x" else "yx")[: 1 + self.has_cross]
        return [self._tabulated(partial(component, name), self.sheet.order) for name in names]

    @cached_property
    def _variance(self) -> Callable[[Real], Complex | Real]:
        variance = partial(relative_variance, self.sheet, polarisation=self.polarisation, range_m=None)
        return self._tabulated(variance, 2 * self.sheet.order)

    def at(self, angles_deg: Real) -> Complex:
        """(2, angles): co- and cross-polar, along the turntable's axes. Cross is 0 unless both were scanned."""
        fields = np.zeros((2, len(angles_deg)), dtype=complex)
        for index, component in enumerate(self._components):
            fields[index] = component(angles_deg)
        return fields

    def covers(self, angles_deg: Real) -> Bools:
        on_cut = ~off_cut(self.sheet, angles_deg)
        return on_cut if self.sheet.coverage == 1 else on_cut & (self._variance(angles_deg).real <= MOST_VARIANCE)

    def spherical(self, theta_deg: Real, phi_deg: Real) -> Complex:
        """(2, directions): the components along θ and φ."""
        angles_deg, names = angles_of(unit_vectors(theta_deg, phi_deg)), "xy" if self.polarisation == "x" else "yx"
        field = (self.at(angles_deg)[..., None] * [turntable_axes(angles_deg, name) for name in names]).sum(axis=0)
        axes = unit_vectors(theta_deg + 90, phi_deg), unit_vectors(np.array(90.0), phi_deg + 90)
        return np.asarray((field * np.array(axes)).sum(axis=2))


def _trigonometric(function: Callable[[Real], Complex | Real], order: int) -> Callable[[Real], Complex]:
    """A function that is a Fourier series of this order in both angles, in a form that is far quicker to evaluate."""
    count = 2 * order + 1
    grid = np.indices((count, count)).reshape(2, -1).T * (360 / count)
    coefficients = np.fft.fft2(function(grid).reshape(count, count), norm="forward")
    harmonics = np.fft.fftfreq(count, 1 / count)

    def tabulated(angles_deg: Real) -> Complex:
        values = np.empty(len(angles_deg), dtype=complex)
        for rows in row_chunks(len(angles_deg), 4 * count):
            by_azimuth, by_elevation = np.exp(1j * np.deg2rad(angles_deg[rows].T)[..., None] * harmonics)
            values[rows] = (by_azimuth @ coefficients * by_elevation).sum(axis=1)
        return values

    return tabulated


@dataclass(frozen=True, eq=False)
class PolarCut(Cut):
    """A whole turn of the azimuth or of the elevation, through the peak."""

    angle_deg: Real  # the one that turns
    fixed_deg: float  # the other


@dataclass(frozen=True, eq=False)
class PolarPattern(Merits):
    field: SeriesField
    cuts: dict[str, PolarCut]  # "azimuth" and "elevation", or the one that was scanned
    directivity_db: float | None  # over an isotropic radiator

    @property
    def beamwidth_deg(self) -> tuple[float | None, float | None]:
        widths = {name: cut.beamwidth_deg for name, cut in self.cuts.items()}
        return widths.get("azimuth"), widths.get("elevation")


@dataclass(frozen=True, eq=False)
class MeasuredPoints:
    angles_deg: Real  # (points, 2)
    intensity: Real


def measured_points(field: SeriesField, where: Probed, intensity: Real) -> MeasuredPoints:
    """The co-polar ones of |T x|² at each position, which is NaN where it was not measured, on the field's scale."""
    assert where.angles_deg is not None
    shown = ~np.isnan(intensity) & (where.polarisation is None or where.polarisation == field.polarisation)
    spreading = (field.sheet.range_m or 1) ** 2 if transforms(field.sheet) else 1
    return MeasuredPoints(where.angles_deg[shown], spreading * intensity[shown])


def describe_beam(
    network: Multiport, config: Ints, x: Complex, polarisation: str | None, aimed: Sequence[Real] = ()
) -> Pattern | PolarPattern:
    """From whichever the network has: a series, or a sheet."""
    if isinstance(network.sheet, Series):
        return _describe(SeriesField.of(network, config, x, polarisation or "y"), aimed)
    return describe_pattern(FarField.of(network, config, x, polarisation or "x"), aimed)


def _describe(field: SeriesField, aimed: Sequence[Real]) -> PolarPattern:
    """Lobes are looked for where the series is valid, and next to the directions at which a beam was `aimed`."""
    from scipy.ndimage import maximum_filter

    series, basis = field.sheet, field.sheet.basis
    count = 2 * max(_SAMPLES_IN_A_LOBE * (series.order + 1) // 2, _FEWEST_SAMPLES)
    step_deg, lobe_width = 180 / count, np.pi / (series.order + 1)
    turn = np.arange(-count, count) * step_deg
    if basis.cut:
        grid, axes = along_cut(basis, turn)[:, None], np.eye(2)[[int(basis.kind == "elevation")]]
    else:
        grid, axes = np.stack(np.meshgrid(turn, turn[count // 2 : -count // 2 + 1], indexing="ij"), -1), np.eye(2)
    angles_deg = grid.reshape(-1, 2)
    intensity, looked = power(field.at(angles_deg)), field.covers(angles_deg)
    for direction in aimed:
        looked |= np.linalg.norm(directions_at(angles_deg) - direction, axis=1) < lobe_width
    co, looked = intensity[0], looked | ~looked.any()
    around = maximum_filter(co.reshape(grid.shape[:2]), 3, mode=("wrap", "nearest")).ravel()
    tops = np.flatnonzero((co == around) & looked)
    tops = np.union1d(tops[np.argsort(-co[tops], kind="stable")[:REFINED_LOBES]], (co * looked).argmax())

    def refined(start: Real, parts: int) -> tuple[float, Real]:
        best, offsets = start, (np.indices((9,) * len(axes)).reshape(len(axes), -1).T - 4) @ axes * step_deg / 4
        inside = field.covers(start[None])[0]
        for scale in 0.25 ** np.arange(4):
            near = best + scale * offsets
            levels = power(field.at(near)[:parts]).sum(axis=0) * (field.covers(near) | ~inside)
            best = near[levels.argmax()]
        return max(float(levels.max()), 1e-300), best

    found = sorted((refined(angles_deg[top], 1) for top in tops), key=lambda one: -one[0])
    peak, *others = (Lobe(directions_at(at), level, bool(field.covers(at[None])[0])) for level, at in found)
    others = [lobe for lobe in others if np.linalg.norm(lobe.direction - peak.direction) > lobe_width / 2]
    peak_deg, directivity_db = found[0][1], None
    if not basis.cut and series.coverage >= WHOLE_ENOUGH:
        total = intensity.sum(axis=0)
        mean = np.average(total, weights=np.cos(np.deg2rad(angles_deg[:, 1])))
        highest = max(refined(start, 2)[0] for start in (peak_deg, angles_deg[(total * looked).argmax()]))
        directivity_db = ratio_db(highest, float(mean))
    return PolarPattern(
        peak=peak,
        sidelobe=others[0] if others else None,
        cross_db=ratio_db(power(field.at(peak_deg[None]))[1, 0], peak.intensity) if field.has_cross else None,
        field=field,
        cuts={("azimuth", "elevation")[axis.argmax()]: _cut(field, peak_deg, axis) for axis in axes},
        directivity_db=directivity_db,
    )


def _cut(field: SeriesField, peak_deg: Real, axis: Real) -> PolarCut:
    offset_deg = np.linspace(-180, 180, round(360 / _CUT_STEP_DEG) + 1)
    angles_deg = peak_deg + offset_deg[:, None] * axis
    intensity, valid = power(field.at(angles_deg)), field.covers(angles_deg)
    centre = len(offset_deg) // 2
    width = half_power_width(intensity[0] / max(intensity[0, centre], 1e-300), centre, _CUT_STEP_DEG)
    return PolarCut(offset_deg, intensity, valid, width, angles_deg @ axis, float(wrapped_deg(peak_deg @ (1 - axis))))
