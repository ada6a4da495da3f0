"""How well a sheet or a series predicts what it has not seen, and what is wrong if it falls short."""

from dataclasses import dataclass

import numpy as np

from dmacal.core.assess.metrics import compare, decibels
from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.noise import Noise
from dmacal.core.data.outliers import is_outlier, usual
from dmacal.core.field.equations import Waves, rows_by_position
from dmacal.core.field.geometry import Geometry, coarse_step, likelier_geometry
from dmacal.core.model.info import FieldInfo
from dmacal.core.model.network import Multiport
from dmacal.core.model.sheet import Aperture

_SHORTFALL_DB, _ENOUGH_DB = 10.0, 30.0  # between the positions, against at them; and however well it does at them
_SUSPECT_DB = 4.0  # a shortfall from which other geometries are tried, since a right one seldom loses that much
_SUSPECT_CANCELLATION = 10.0  # sources that cancel so much are mimicking a field from outside the aperture
USABLE_DB, USELESS_DB = 15.0, 6.0  # errors of a fifth and of a half of the variation
_LEFT_OUT, _MOST_LEFT_OUT = 0.05, 30  # of the places: gaps that are seldom side by side
_WORTH_IT = 0.8  # the squared error on validation rows with a sheet or a series, over that without it
_EXACT = 1e-7  # of the power of T: an error below it is none
_MOST_OUTLIERS = 0.05  # of the rows; with more, it is the sheet that is wrong
_SAMPLE = 64  # configurations whose fields other geometries are tried on


@dataclass(frozen=True, eq=False)
class PerPositionFit:
    """A network whose positions were fitted without a sheet, and its waves for the scanned sweeps."""

    network: Multiport
    waves: Waves

    @property
    def rows(self) -> Complex:
        return self.network.radiation


@dataclass(frozen=True, eq=False)
class FieldFit:
    trial: Multiport  # has not seen the validation rows
    network: Multiport  # with its sheet or series, unless that is of no use
    info: FieldInfo
    noise: Noise  # what a tied scan leaves unexplained, which bounds the noise of T
    outliers: Bools  # the rows of a short scan that the other positions contradict, and that were left out


def no_field(aperture_m: Aperture, *reasons: str) -> FieldInfo:
    return FieldInfo(
        aperture_m=list(aperture_m),
        verdict="failed",
        zeta_between_db=None,
        cone_deg=None,
        ties_scan=False,
        reasons=list(reasons),
    )


def unexpanded(data: Measurements, trial: PerPositionFit, final: PerPositionFit) -> FieldFit:
    """What stands if no sheet or series can be fitted."""
    outliers = np.zeros(len(data.t), dtype=bool)
    return FieldFit(trial.network, final.network, no_field(data.aperture_m or ()), Noise(None), outliers)


def places_to_leave_out(places_m: Real, seed: int) -> Ints:
    """Some places, off the scan's edge where it has an inside."""
    xy = places_m[:, :2]
    margin = 0.02 * np.ptp(xy, axis=0)
    inner = np.flatnonzero(((xy > xy.min(axis=0) + margin) & (xy < xy.max(axis=0) - margin)).all(axis=1))
    count = int(np.clip(round(_LEFT_OUT * len(xy)), 1, _MOST_LEFT_OUT))
    return np.random.default_rng([seed, 14]).permutation(inner if len(inner) >= count else np.arange(len(xy)))[:count]


def _errors(data: Measurements, per_position: PerPositionFit) -> Complex:
    errors = data.t[:, 0].copy()
    for position, here in rows_by_position(data):
        errors[here] -= per_position.rows[position] @ per_position.waves(data.t_row[here])
    return errors


def zeta_on(data: Measurements, per_position: PerPositionFit, unseen: Bools) -> float | None:
    """On the `unseen` rows. A fixed antenna's field does not vary, so there it is the whole field over the error."""
    if not data.configs.any() and unseen.any():
        errors = mean_square_error(data, per_position, unseen)
        return decibels(float(np.sqrt(np.nanmean(power(data.t)) / max(errors, 1e-300))))
    shown = (np.count_nonzero(data.configs, axis=1)[data.t_row] > 1) & np.isin(data.t_position, data.t_position[unseen])
    data = data.select_t(shown)
    found = compare(data.t[:, 0], data.t[:, 0] - _errors(data, per_position), data.t_position, unseen[shown])
    return found.zeta_db if found else None


def gains(data: Measurements, new: PerPositionFit, old: PerPositionFit, rows: Bools, share: float = _WORTH_IT) -> bool:
    """Whether the squared error on these rows falls to that `share`."""
    return mean_square_error(data, new, rows) < share * mean_square_error(data, old, rows)


def mean_square_error(data: Measurements, per_position: PerPositionFit, rows: Bools) -> float:
    return float(np.nanmean(power(_errors(data.select_t(rows), per_position)))) if rows.any() else 0.0


def outlying_rows(data: Measurements, per_position: PerPositionFit, groups: Ints) -> Bools:
    """Those that err by far more than is usual in their group. Rows that a fit saw err less than others."""
    errors, outliers = np.nanmean(power(_errors(data, per_position)), axis=1), np.zeros(len(groups), dtype=bool)
    exact = _EXACT * np.nanmean(power(data.t))
    for rows in (groups == group for group in np.unique(groups)):
        outliers[rows] = is_outlier(errors[rows], usual(errors[rows], exact))
    # A position that is wrong as a whole may be the sheet's fault, and must count against it.
    few = 2 * np.bincount(data.t_position, outliers) <= np.bincount(data.t_position)
    return np.asarray(outliers & few[data.t_position] & (outliers.mean() <= _MOST_OUTLIERS))


def faults(
    data: Measurements,
    fitted: PerPositionFit,
    geometry: Geometry,
    between_db: float | None,
    at_db: float | None,
    cancellation_ratio: float,
) -> list[str]:
    """What is wrong with the sheet, from its accuracy between the positions and at them."""
    coarse = coarse_step(geometry.select(np.unique(data.t_position)))
    reasons = [coarse] if coarse else []
    if between_db is None:
        return [*reasons, "A position has too few configurations to judge the field between the positions."]
    poor = shortfall_text("The sources give", between_db, at_db)
    if poor or (at_db or between_db) - between_db > _SUSPECT_DB or cancellation_ratio > _SUSPECT_CANCELLATION:
        reasons = advice(data, fitted, geometry, smaller=bool(coarse), distances=bool(poor)) + reasons
    if not poor:
        return reasons
    check = (
        "Check that the aperture holds all that radiates, the distance and unit of the positions, and the room's "
        "echoes. If those are right, the scan is too short or noisy, or the model of R is poor."
    )
    return [poor, *(reasons or [check])]


def shortfall_text(subject: str, between_db: float, at_db: float | None) -> str | None:
    """None unless the accuracy between the positions is poor, by itself or against that at them."""
    if between_db >= USABLE_DB and (between_db >= _ENOUGH_DB or (at_db or between_db) - between_db <= _SHORTFALL_DB):
        return None
    against = "" if at_db is None else f", against {at_db:.0f} dB at the others"
    return f"{subject} ζ = {between_db:.0f} dB at positions left out of the fit{against}."


def advice(
    data: Measurements, fitted: PerPositionFit, geometry: Geometry, *, smaller: bool, distances: bool
) -> list[str]:
    scanned = np.unique(data.t_position)
    fields = np.hstack(list(fitted.rows[scanned] @ fitted.waves(np.unique(data.t_row)[-_SAMPLE:])))
    return list(
        filter(
            None,
            [
                likelier_geometry(
                    geometry.select(scanned), fields, smaller=smaller, distances=distances and bool(data.configs.any())
                )
            ],
        )
    )
