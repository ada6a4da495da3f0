"""What a turntable's series gives at any angle, and where the scan supports it."""

from functools import lru_cache

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Real, Text, power
from dmacal.core.field.harmonics import along_cut, onto_cut, radial_factors, row_chunks, terms
from dmacal.core.field.propagation import wavenumber
from dmacal.core.model.sheet import Series

OFF_CUT_DEG = 0.5  # a direction that lies nearer to a cut is on it, as a positioner's own readings scatter
MOST_VARIANCE = 2.0  # of a valid direction's field, over that of one measured alone. Between angles it is below 1
_SAMPLED = 720, 3000  # directions that show the coverage of a circle, and of a sphere


def transforms(series: Series) -> bool:
    """Whether it gives the field at other ranges than the scan's. A cut cannot tell how that changes."""
    return not series.basis.cut and series.range_m is not None and is_outside(series, series.range_m)


def is_outside(series: Series, range_m: float) -> bool:
    """Whether a range may lie outside the antenna, whose radius is somewhat below order / k."""
    return bool(wavenumber(series.frequency_hz) * range_m >= series.order / 2)


def range_factors(series: Series, range_m: float | None) -> Complex:
    """(terms,): what takes each strength from the scan's range to another, or for None to the far field."""
    if not transforms(series):
        return np.ones(len(series.strengths), dtype=complex)
    k = wavenumber(series.frequency_hz)
    there, scanned = (radial_factors(series.basis, series.order, k, one) for one in (range_m, series.range_m))
    return there / scanned


def along_y(polarisation: Text | str | None, count: int) -> Bools:
    """A scan that states no polarisation is fitted as if it were "y"."""
    return np.broadcast_to(np.asarray("y" if polarisation is None else polarisation) == "y", count)


def _terms_at(series: Series, angles_deg: Real, polarisation: Text | str | None, rows: slice) -> Real:
    ways = along_y(polarisation if series.polarisations else None, len(angles_deg))
    return terms(series.basis, series.order, angles_deg[rows], ways[rows])


def evaluate(series: Series, strengths: Complex, angles_deg: Real, polarisation: Text | str | None) -> Complex:
    """(positions, columns): the field of `strengths` (terms, columns)."""
    field, pairs = np.empty((len(angles_deg), strengths.shape[1]), dtype=complex), as_pairs(strengths)
    for rows in row_chunks(len(angles_deg), len(strengths)):
        field[rows] = (_terms_at(series, angles_deg, polarisation, rows) @ pairs).view(complex)
    return field


def as_pairs(values: Complex) -> Real:
    """Real and imaginary parts side by side, since a real product costs half as much. `.view(complex)` undoes it."""
    return np.ascontiguousarray(values, dtype=complex).view(float)


def series_rows(series: Series, angles_deg: Real, polarisation: Text | str | None, range_m: float | None) -> Complex:
    """[S_GF, S_GM] at these angles."""
    return evaluate(series, range_factors(series, range_m)[:, None] * series.strengths, angles_deg, polarisation)


@lru_cache(maxsize=4)  # a codebook asks once for each beam
def _whitener(series: Series) -> Real:
    """The inverse of the normal matrix's Cholesky factor, transposed."""
    from scipy.linalg.lapack import dtrtri

    # From one polarisation, the field at another range rests on the other being weak, which is as if it were known.
    assumed = transforms(series) and series.basis.kind == "vector" and series.polarisations != "xy"
    ways = (series.scanned_y, ~series.scanned_y)[: 1 + assumed]
    designs = (terms(series.basis, series.order, series.scanned_deg, one) for one in ways)
    gram = np.sum([design.T @ design for design in designs], axis=0)
    gram.flat[:: len(gram) + 1] += series.ridge
    return np.asarray(dtrtri(np.linalg.cholesky(gram).T)[0])


def relative_variance(series: Series, angles_deg: Real, polarisation: Text | str | None, range_m: float | None) -> Real:
    """The posterior variance of the field, over that of one position that was measured alone."""
    factors, whitener = range_factors(series, range_m), _whitener(series)
    if transforms(series):
        whitener = as_pairs(factors[:, None] * whitener)
    variance = np.empty(len(angles_deg))
    for rows in row_chunks(len(angles_deg), len(factors)):
        variance[rows] = np.square(_terms_at(series, angles_deg, polarisation, rows) @ whitener).sum(axis=1)
    return variance / float(power(factors[0]))  # the spreading, which the field shares


def error_weights(
    series: Series, scanned: Real, angles_deg: Real, polarisation: Text | None, range_m: float | None
) -> Real:
    """`ErrorModel.weights` at these angles, from those of the `scanned` positions."""
    scale = series.error_factor * float(np.median(scanned) * power(range_factors(series, range_m)[0]))
    return scale * relative_variance(series, angles_deg, polarisation, range_m)


def off_cut(series: Series, angles_deg: Real) -> Bools:
    if not series.basis.cut:
        return np.zeros(len(angles_deg), dtype=bool)
    near_pole = abs(np.cos(np.deg2rad(angles_deg[:, 1]))) if series.basis.kind == "elevation" else 1
    return np.asarray(near_pole * onto_cut(series.basis, angles_deg)[1] > OFF_CUT_DEG)


def covers(series: Series, angles_deg: Real, polarisation: Text | str | None, range_m: float | None = None) -> Bools:
    """Whether the scan determines the field at each of these angles."""
    nearer = transforms(series) and (range_m or np.inf) < (series.range_m or 0)
    if series.coverage == 1 and not nearer:
        return ~off_cut(series, angles_deg)
    return ~off_cut(series, angles_deg) & (
        relative_variance(series, angles_deg, polarisation, range_m) <= MOST_VARIANCE
    )


def coverage_of(series: Series) -> float:
    """The share of its circle, or of the sphere, at which the far field is valid in each scanned polarisation."""
    if series.basis.cut:
        angles_deg = along_cut(series.basis, np.linspace(-180, 180, _SAMPLED[0], endpoint=False))
    else:  # Fibonacci's lattice, whose points stand for equal areas
        index = np.arange(_SAMPLED[1]) + 0.5
        angles_deg = np.c_[180 * (1 + np.sqrt(5)) * index, np.rad2deg(np.arcsin(2 * index / len(index) - 1))]
    ways = np.resize(list(series.polarisations or "y"), len(angles_deg))
    return float((relative_variance(series, angles_deg, ways, None) <= MOST_VARIANCE).mean())


def cut_text(series: Series) -> str:
    fixed = "elevation" if series.basis.kind == "azimuth" else "azimuth"
    return f"a cut in {series.basis.kind} at an {fixed} of {series.basis.cut_deg:z.4g}°"


def coverage_text(coverage: float, *, cut: bool) -> str:
    whole = "circle" if cut else "sphere"
    return f"the whole {whole}" if coverage == 1 else f"{np.floor(100 * coverage):.0f}% of the {whole}"


def range_doubt(series: Series, range_m: float | None) -> str | None:
    """Why the field that it gives for this range, or for the far field, is not that; None if it is."""
    if transforms(series) or range_m == series.range_m:
        return None
    if series.range_m is None:
        return f"The scan states no `range_m`, so the field is given as it was scanned, and not at {range_m:g} m."
    cause = (
        "One cut cannot tell the field at another range" if series.basis.cut else "The scan lacks a usable frequency"
    )
    asked = "far away" if range_m is None else f"at {range_m:g} m"
    return f"{cause}, so it is given at the probe's {series.range_m:g} m, and not {asked}."
