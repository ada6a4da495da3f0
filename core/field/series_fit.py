"""From a turntable's scan at one frequency to a judged series.

The series is fitted to [S_GF, S_GM] of the positions by ridge regression. One Cholesky factor holds the fits of every
lower order too, and with the leverages it gives each angle as the others predict it. The order is the one that does
that best (leave-one-out cross-validation).
"""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.errors import numbered
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.outliers import is_outlier, usual
from dmacal.core.field.equations import equation_counts
from dmacal.core.field.harmonics import degrees, onto_cut, terms
from dmacal.core.field.judgement import (
    USABLE_DB,
    USELESS_DB,
    FieldFit,
    PerPositionFit,
    gains,
    mean_square_error,
    shortfall_text,
    unexpanded,
    zeta_on,
)
from dmacal.core.field.series import OFF_CUT_DEG, along_y, as_pairs, coverage_of, evaluate, is_outside
from dmacal.core.model.probes import directions_at, wrapped_deg
from dmacal.core.model.sheet import Basis, Series

FEWEST_ANGLES = 8
_MOST_TERMS, _MOST_ENTRIES = 4000, 4e7  # and of the design matrix: 320 MB
_FIRST_ORDER, _GROWTH, _MARGIN = 8, 1.4, 3  # orders are tried until so many more have gained nothing
_SAME_ERROR = 1.02  # of orders that are so alike, the lowest is taken
_NEGLIGIBLE = 1e-3  # of the power, in the highest degree: the degrees that it hides have far less
_EXPLAINED = 0.1  # with more of the field left over, the order has yet to reach the antenna's size
_FIRST_NOISE, _LEAST_NOISE = 1e-4, 1e-10  # of the field's power
_RIDGE_ROUNDS = 4
_RIDGE_SETTLED, _RIDGE_IDLE = 1.5, 100.0  # factors on it that matter no more; the second, if the data settle every term
_SAMPLE = 256  # configurations whose waves weigh the ports
_POLE_WEIGHT = 0.05  # the least that an angle counts, where a grid's meridians crowd together
_RIPPLE = 1e-4  # of the power at an angle: what a sound bench's gain and phase add to its error


@dataclass(frozen=True, eq=False)
class _Samples:
    """The distinct settings of the probe. Repeats are merged, or each would predict the other."""

    basis: Basis
    angles_deg: Real
    along_y: Bools
    counts: Ints
    index: Ints  # of each position's own sample
    signs: Real  # of each position: over the pole, the probe is reversed

    @classmethod
    def of(cls, basis: Basis, angles_deg: Real, ways: Bools) -> "_Samples":
        low = terms(basis, 2, angles_deg, ways)
        signs = np.sign(low @ np.random.default_rng(0).standard_normal(low.shape[1]))
        keys = (low * signs[:, None]).round(5) + 0.0
        _, first, index, counts = np.unique(keys, axis=0, return_index=True, return_inverse=True, return_counts=True)
        return cls(basis, angles_deg[first], ways[first], counts, index.ravel(), signs * signs[first][index.ravel()])

    def merged(self, rows: Complex) -> Real:
        """Each sample's mean, scaled so that all are equally noisy, as pairs of real numbers."""
        sums = np.zeros((len(self.counts), rows.shape[1]), dtype=complex)
        np.add.at(sums, self.index, rows * self.signs[:, None])
        return np.asarray(as_pairs(sums) / np.sqrt(self.counts)[:, None])

    def at_positions(self, merged: Real) -> Complex:
        return np.asarray((merged / np.sqrt(self.counts)[:, None]).view(complex)[self.index] * self.signs[:, None])

    @property
    def most_terms(self) -> float:
        return min(_MOST_TERMS, _MOST_ENTRIES / len(self.counts))

    def grid_step(self) -> tuple[float, str]:
        """The larger step of a sphere's grid, and its angle. Scattered angles have none, nor has a cut."""
        found = [(0.0, "")]
        for name, angles_deg in zip(("azimuth", "elevation"), self.angles_deg.T, strict=True):
            steps = np.diff(np.unique(wrapped_deg(angles_deg)))
            wide = steps[steps > OFF_CUT_DEG]
            if not self.basis.cut and wide.sum() > 2 * (steps.sum() - wide.sum()):
                found.append((float(np.median(wide)), name))
        return max(found)

    def most_order(self) -> int:
        """What the step between neighbours can resolve, and memory can hold."""
        from scipy.spatial import KDTree

        places = np.unique(directions_at(self.angles_deg).round(6), axis=0)
        step = float(np.quantile(KDTree(places).query(places, 2)[0][:, 1], 0.75))
        resolved = min(np.pi / step + 1, (180 - OFF_CUT_DEG) / (self.grid_step()[0] + 1e-9), _MOST_TERMS)
        sizes = np.cumsum(self.basis.terms_of_degree(np.arange(int(resolved) + 1)))
        return max(int((sizes <= self.most_terms).sum()) - 1, 1)


class _Regression:
    """Of one order, and of every lower one."""

    def __init__(self, samples: _Samples, order: int, ridge: float) -> None:
        from scipy.linalg import solve_triangular

        design = terms(samples.basis, order, samples.angles_deg, samples.along_y)
        design *= np.sqrt(samples.counts)[:, None]
        gram = design.T @ design
        gram.flat[:: len(gram) + 1] += ridge
        self.samples, self.ridge, self.factor = samples, ridge, np.linalg.cholesky(gram)
        self.whitened = solve_triangular(self.factor, design.T, lower=True, overwrite_b=True, check_finite=False)
        self.ends = np.cumsum(samples.basis.terms_of_degree(np.arange(order + 1)))

    def errors(self, fields: Real) -> Real:
        """For each order, the mean square error at an angle that was left out, over the fields' power."""
        samples = self.samples
        area = 1.0 if samples.basis.cut else abs(np.cos(np.deg2rad(samples.angles_deg[:, 1]))).clip(_POLE_WEIGHT)
        weights, residual, slack, errors = area / samples.counts, fields.copy(), np.ones(len(fields)), []
        for rows in np.split(self.whitened, self.ends[:-1]):
            residual -= rows.T @ (rows @ fields)
            slack -= np.square(rows).sum(axis=0)
            errors.append(weights @ (np.square(residual).sum(axis=1) / slack.clip(1e-12) ** 2))
        return np.asarray(np.array(errors) / (weights @ np.square(fields).sum(axis=1)))

    def residual(self, fields: Real, order: int) -> tuple[Real, Real]:
        """And 1 − each sample's leverage. Their ratio is the error where the sample is left out."""
        rows = self.whitened[: self.ends[order]]
        return fields - rows.T @ (rows @ fields), (1 - np.square(rows).sum(axis=0)).clip(1e-12)[:, None]

    def strengths(self, fields: Real, order: int) -> Complex:
        from scipy.linalg import solve_triangular

        end = self.ends[order]
        solved = solve_triangular(self.factor[:end, :end], self.whitened[:end] @ fields, lower=True, trans="T")
        return np.ascontiguousarray(solved).view(complex)


def _best_order(samples: _Samples, fields: Real) -> tuple[float, int, _Regression]:
    """The least error at angles left out, its order, and a regression that holds that order.

    The ridge is the noise over the variance of one term, with all terms taken to be alike.
    """
    most, tried, ridge, rounds = samples.most_order(), _FIRST_ORDER, None, 0
    while True:
        tried = min(tried, most)
        regression = _Regression(samples, tried, ridge or _FIRST_NOISE * len(degrees(samples.basis, tried)))
        errors = regression.errors(fields)
        order = max(int((errors <= max(_SAME_ERROR * errors.min(), _LEAST_NOISE)).argmax()), 1)
        if (order <= tried - _MARGIN and errors[order] <= _EXPLAINED) or tried == most:
            (residual, slack), count = regression.residual(fields, order), regression.ends[order]
            ridge = count * max(float((residual**2 / slack).sum() / np.square(fields).sum()), _LEAST_NOISE)
            within = _RIDGE_SETTLED if count - (1 - slack).sum() > 1 else _RIDGE_IDLE
            rounds += 1
            if rounds == _RIDGE_ROUNDS or 1 / within < ridge / regression.ridge < within:
                return float(errors[order]), order, regression
            tried = order + _MARGIN + 1
        else:
            tried = int(np.ceil(_GROWTH * tried))
        del regression  # before the next is made, since each may take hundreds of megabytes


def _bases(angles_deg: Real, polarisations: str) -> list[Basis]:
    """Those that may suit a scan. With no polarisation stated, its field may be a scalar or one part of a vector."""
    for kind, fixed, period in (("azimuth", angles_deg[:, 1], 360), ("elevation", angles_deg[:, 0], 180)):
        offsets = wrapped_deg((fixed - fixed[0]) * 360 / period) * period / 360
        basis = Basis(kind, polarisations, float(wrapped_deg(fixed[0] + np.median(offsets))))
        if onto_cut(basis, angles_deg)[1].max() <= OFF_CUT_DEG:
            return [basis]
    return [Basis(kind, polarisations) for kind in (["vector"] if polarisations else ["scalar", "vector"])]


def _usable_positions(data: Measurements, ports: int) -> Ints:
    """Those with every feed and, unless most lack them, with enough equations to settle their own row."""
    entries = data.measured_entries()[data.feeds :]
    whole = (entries == entries.any(axis=0)).all(axis=1)
    settled = whole & (equation_counts(data) >= ports)
    return np.flatnonzero(settled if 2 * settled.sum() >= whole.sum() else whole)


def fit_series(data: Measurements, is_validation: Bools, trial: PerPositionFit, final: PerPositionFit) -> FieldFit:
    """The scanned positions too come from the series, if that predicts the validation rows better."""
    assert data.angles_deg is not None
    info = (fit := unexpanded(data, trial, final)).info
    if not data.phase:
        info["reasons"] = ["The scan has only the power of T, and the field between its angles needs the phase too."]
        return fit
    waves = final.waves(np.random.default_rng(0).permutation(np.unique(data.t_row))[:_SAMPLE])
    waves = np.hstack(list(waves[..., ~np.isnan(data.t[:, 0]).all(axis=0)]))
    ports = int(waves.any(axis=1).sum())
    positions = _usable_positions(data, ports)
    angles_deg, ways = data.angles_deg[positions], along_y(data.polarisation, data.positions)[positions]
    if (count := len(np.unique(directions_at(angles_deg).round(6), axis=0))) < FEWEST_ANGLES:
        info["reasons"] = [f"The scan has {count} angles, and the field between them needs {FEWEST_ANGLES}."]
        return fit

    polarisations = "" if data.polarisation is None else "".join(np.unique(data.polarisation[positions]))
    weighting = np.asarray(np.linalg.qr(waves.T, mode="r")).T  # so that each port counts as it does in T
    fields = final.rows[positions] @ weighting
    candidates = [_Samples.of(basis, angles_deg, ways) for basis in _bases(angles_deg, polarisations)]
    _, order, regression = min((_best_order(one, one.merged(fields)) for one in candidates), key=lambda one: one[0])
    samples, frequency_hz = regression.samples, float(data.frequency_hz[0])
    strengths = regression.strengths(samples.merged(final.rows[positions]), order).astype(np.complex64)
    series = Series(frequency_hz, samples.basis, order, strengths, data.range_m, angles_deg, ways, regression.ridge, 0)

    def with_rows(one: PerPositionFit, rows: Complex) -> PerPositionFit:
        whole = one.rows.copy()
        whole[positions] = rows
        return replace(one, network=one.network.with_radiation(whole))

    merged = samples.merged(trial.rows[positions])
    residual, slack = regression.residual(merged, order)
    smoothed, left_out = (with_rows(trial, samples.at_positions(merged - one)) for one in (residual, residual / slack))
    judged = np.isin(data.t_position, positions) & (is_validation | ~is_validation.any())
    between = info["zeta_between_db"] = zeta_on(data, left_out, judged)
    info["ties_scan"] = bool(is_validation.any()) and gains(data, smoothed, trial, is_validation)
    error_factor = 1 / float((1 - slack).mean())  # of positions that come from the series themselves
    if not info["ties_scan"]:
        # Of a lone position's validation error, the share of unknowns in its equations is its own, and the rest noise.
        alone, share = mean_square_error(data, trial, judged), min(ports / equation_counts(data)[positions].mean(), 1)
        shown = (mean_square_error(data, left_out, judged) - (1 - share) * alone) / float((1 / slack - 1).mean())
        error_factor = max(float(shown / (share * alone)), 1.0) if alone else 1.0

    causes = [_in_radians(series), _coarse_step(series, samples, strengths @ weighting), _inside(series)]
    causes.append(_outliers(positions, regression, samples.merged(fields), order))
    info["reasons"] = _faults(series, samples, between, zeta_on(data, trial, is_validation), [*filter(None, causes)])
    if (between or 0) < USELESS_DB:
        info["ties_scan"] = False
        return fit

    series = replace(series, coverage=coverage_of(series), error_factor=error_factor)
    info["series"], info["order"] = "Fourier series" if series.basis.cut else "spherical waves", order
    info["verdict"], info["coverage"] = "limited" if info["reasons"] else "good", series.coverage
    if info["ties_scan"]:
        trial, final = smoothed, with_rows(final, evaluate(series, strengths, angles_deg, np.where(ways, "y", "x")))
    return replace(fit, trial=trial.network, network=replace(final.network, sheet=series))


def _faults(
    series: Series, samples: _Samples, between_db: float | None, at_db: float | None, reasons: list[str]
) -> list[str]:
    if between_db is None:
        return ["An angle has too few configurations to judge the field between the angles."]
    if not (shortfall := shortfall_text("The series gives", between_db, at_db)):
        return reasons
    if at_db is not None and at_db < USABLE_DB:
        return [shortfall, *reasons, "The scanned positions are poor themselves, so mend those first."]
    if len(degrees(series.basis, series.order + 1)) > samples.most_terms:
        reasons.append(f"Its order of {series.order} is the most that can be fitted to so many positions.")
    check = (
        "The step must be below about 180° / (2πa / λ + 5), where a is the antenna's radius about the turntable's "
        "centre. If it is, check for echoes, and whether the cable's phase changes as it turns."
    )
    return [shortfall, *reasons, check]


def _outliers(positions: Ints, regression: _Regression, fields: Real, order: int) -> str | None:
    residual, slack = regression.residual(fields, order)
    squares, levels = (residual**2 / slack).sum(axis=1), np.square(fields).sum(axis=1)
    scale = np.maximum(_RIPPLE * np.maximum(levels, levels.mean()), usual(squares))
    if not len(wrong := positions[is_outlier(squares / scale, 1.0)[regression.samples.index]]):
        return None
    return f"Position {numbered(wrong)} disagrees with the angles around it. Check it, or scan it again."


def _inside(series: Series) -> str | None:
    if not (series.range_m and series.frequency_hz > 0) or is_outside(series, series.range_m):
        return None
    return (
        f"At {series.frequency_hz:g} Hz, a range of {series.range_m:g} m would lie inside the antenna. Check the "
        "units: metres, and hertz."
    )


def _in_radians(series: Series) -> str | None:
    halves = 2 * np.rad2deg(series.scanned_deg)
    if abs(series.scanned_deg).max() > 2.01 * np.pi or abs(halves - halves.round()).max() > 0.02:
        return None
    return "The angles are round numbers of degrees only if they are taken as radians. Give degrees."


def _coarse_step(series: Series, samples: _Samples, weighted: Complex) -> str | None:
    """Angles left out cannot show that the rows of a grid lie too far apart, since each row predicts its own. The
    power in the highest degree that they resolve does."""
    (step, name), order = samples.grid_step(), series.order
    highest = power(weighted[degrees(series.basis, order) == order]).sum()
    if step * (order + 1) < 180 - OFF_CUT_DEG or highest < _NEGLIGIBLE * power(weighted).sum():
        return None
    return (
        f"The scan's step of {step:.3g}° in {name} is too coarse for this antenna, so the field between the angles is "
        "ambiguous. Use a finer one."
    )
