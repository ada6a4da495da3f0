"""Why a fit is not good, and what to measure next."""

from dataclasses import replace
from math import ceil

import numpy as np

from dmacal.core.assess.metrics import predict_network
from dmacal.core.base.errors import numbered
from dmacal.core.data.drift import Drift, looks_like_drift
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise
from dmacal.core.estimate.methods import Method
from dmacal.core.estimate.responses import responses_of
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.search.fit import blocks_for
from dmacal.core.estimate.verdict.grading import Judgement
from dmacal.core.model.counts import MAGNITUDES_EACH
from dmacal.core.plans.plan import random_needed, scans_least, scans_needed

MOST_REJECTED = 0.05  # of the sweeps; more is a fault of the bench, which may have touched the others too
STRONG_DRIFT_DB = 25.0  # drift this close to the variation will soon outdate the model, even though it was taken out
_MODEL_FORM_DB = 35.0  # above it, a shortfall is seldom a local minimum
_EQUATIONS_EACH = 4.5  # for each unknown: the fitted unknowns then add about 1 dB to the noise
_TOO_FEW = 0.7  # of the configurations needed; above it, more would gain under a decibel


def explain_coupling(
    name: str,
    judgement: Judgement,
    data: Measurements,
    fit: CouplingFit,
    method: Method | None,
    noise: Noise,
) -> Judgement:
    """`name` is the block that judged the coupling. `method` is None if the model was fitted to other data."""
    if judgement.short and not noise.symmetric and fit.form == "reciprocal":
        remedy = "Use --method lm without --form, which allows for that, or check" if method else "Check"
        judgement = judgement.doubted(
            f"R is not symmetric, by more than its noise, and the model is reciprocal. {remedy} the analyser's "
            "calibration and the order of its ports, and take any isolator or amplifier out of the feed lines."
        )
    elif judgement.short and (cause := _shortfall(name, judgement, data, fit, method)):
        judgement = judgement.doubted(cause)
    if judgement.short and noise.variance is None:
        judgement = judgement.doubted(
            f"The noise of {name} cannot be told from this data, so neither can whether the model is as good as the "
            "bench allows. Measure one configuration 20 times."
        )
    if (rejected := len(fit.rejected)) > MOST_REJECTED * (len(data.configs) + rejected):
        judgement = judgement.doubted(
            f"{rejected} of {len(data.configs) + rejected} sweeps contradict the rest and were rejected. Check that "
            "each sweep belongs to its configuration, and let the elements settle for longer."
        )
    return judgement


def explain_narrow(name: str, judgement: Judgement, count: int, *, scan: bool) -> Judgement:
    """It comes first, and replaces any count of configurations, which takes them to be random."""
    reason = (
        f"The measured configurations are too alike. {name} has a ζ of {judgement.zeta_db:.0f} dB near them, but "
        f"expect {judgement.expected_db:.0f} dB on others, where beams lie. Measure the {count} suggested "
        f"configurations{' at every position' if scan else ''}, and fit them together with these."
    )
    others = (one for one in judgement.reasons if "too few configurations" not in one)
    return replace(judgement, reasons=(reason, *others))


def explain_drift(judgement: Judgement, drift: Drift | None, variance: float) -> Judgement:
    if drift is None or drift.error <= variance * 10 ** (-STRONG_DRIFT_DB / 10):
        return judgement
    return judgement.doubted(
        f"The cables drifted by up to {drift.largest_deg:.1f}°. That was taken out, but the model will soon be out "
        "of date. Let the bench warm up, fix the cables in place, and measure again."
    )


def configurations_needed(data: Measurements, fit: CouplingFit) -> int:
    """Random configurations, measured as these were, that bring the coupling near the noise."""
    if fit.form == "reciprocal" and not fit.probes and np.isnan(data.r).mean() < 0.01:
        needed = random_needed(data.feeds, data.elements) * (3 if data.feeds <= 2 else 1)
    else:
        responses = responses_of(data, np.array(fit.probes, dtype=int))
        blocks, mixed = blocks_for(responses, fit.form), np.count_nonzero(responses.configs, axis=1) > 1
        needed = ceil(_EQUATIONS_EACH * blocks.unknowns / responses[mixed].equations(blocks.symmetric))
    return min(needed, int(data.states**data.elements) - data.elements * (data.states - 1) - 1)


def _shortfall(
    name: str, judgement: Judgement, data: Measurements, fit: CouplingFit, method: Method | None
) -> str | None:
    if method is None and judgement.ceiling_db is None and (judgement.zeta_db or 0.0) > _MODEL_FORM_DB:
        return None  # it may all be noise
    if method is None:
        return "R is not what the model predicts: the antenna or its cables have changed. Calibrate again in full."
    if not method.coupled:
        return "The uncoupled benchmark ignores the coupling between elements. Use the default method for a real model."
    if data.has_r and looks_like_drift(data.r[:, 0], predict_network(fit.network, data.without_t())[0]):
        return (
            "R drifts while it is measured. Let the bench warm up, and measure with frequent monitor sweeps, from "
            "which the cables' drift is taken out."
        )
    measured = int((np.count_nonzero(distinct(data.configs)[0], axis=1) > 1).sum())
    needed, zeta_db = configurations_needed(data, fit), judgement.own_zeta_db or 0.0
    if measured < _TOO_FEW * needed:
        size = f"{data.feeds} feed{'s' * (data.feeds > 1)} and {data.elements} elements"
        layout = data.elements_m is None and measured < needed / _EQUATIONS_EACH and not data.has_r
        aim = "fix the model" if judgement.ceiling_db is None else "reach the noise"
        return (
            f"{name} is limited by too few configurations: {measured} random ones, where {size} need about {needed} "
            f"to {aim}. Measure {needed - measured} more{'' if fit.probes else '; they need no probe'}."
        ) + " If the elements lie on a grid, --layout makes more of few." * layout
    if not (data.phase or data.has_r) and zeta_db < _MODEL_FORM_DB:
        return (
            "The fit of powers alone stays short. The cause may be noise, sweeps that do not belong to their "
            "configuration, or a local minimum: for many strongly coupled elements no method is known to avoid one. "
            "Try --restarts 32. A measurement of phase makes the fit far surer."
        )
    if zeta_db > _MODEL_FORM_DB and judgement.ceiling_db is None:
        return None
    if zeta_db > _MODEL_FORM_DB and not method.published:
        return (
            f"More configurations will gain {name} little. What remains is likeliest to come from the model's "
            "assumptions of small elements that switch independently; hardware may end near 40 dB. See what "
            "`dmacal check` says of the elements, and let them settle for longer."
        )
    return (
        f"{name} stays short of the noise although there are enough configurations. {method.if_short}. If that does "
        "not help, check that each sweep belongs to its configuration, that the elements switch independently, and "
        "what `dmacal check` says."
    )


def scan_lengths(data: Measurements) -> tuple[int, int, int]:
    """Rows of T at a position: as scanned, the least that determine it, and enough to come near the noise."""
    rows, entries = np.bincount(data.t_position), (~np.isnan(data.t[:, 0])).sum(axis=1).mean()
    stretch = data.feeds / entries * (1 if data.phase else MAGNITUDES_EACH)
    least, needed = (ceil(stretch * count(data.feeds, data.elements) - 1e-9) for count in (scans_least, scans_needed))
    return int(np.median(rows[rows > 0])), least, needed


def unjudged_scan(data: Measurements) -> Judgement:
    scanned, least, needed = scan_lengths(data)
    return Judgement("failed" if scanned < least else "limited", None, None, None, True).doubted(
        f"T has too few random rows to be judged. Scan about {needed} random configurations at every position."
    )


def explain_scan(
    judgement: Judgement, data: Measurements, coupling: Judgement | None, *, published: bool, tied: bool
) -> Judgement:
    """For T from the linear fit. `coupling` judges the fit on which it rests. A sheet may have `tied` it."""
    if not judgement.short:
        return judgement
    scanned, least, needed = scan_lengths(data)
    if coupling and coupling.short and (judgement.zeta_db or 0.0) > (coupling.zeta_db or 0.0) - 10:
        cause = "T is limited by the model of R, on which it rests. Improve that first."
    elif published:
        cause = "T keeps the noise of single toggles in the published method. The default method does better."
    elif tied and scanned < needed:
        cause = f"T is limited by a short scan, even with the aperture. Scan {min(2 * scanned, needed)} at a position."
    elif scanned == least:
        cause = (
            f"The scan has no row to spare ({scanned} configurations at a position), so T scores far worse on a "
            f"validation row than the full model will. `dmacal score` on test sweeps tells; or scan {needed} there."
        )
    elif scanned < 2 * needed:
        cause = f"T is limited by a short scan: {scanned} configurations at a position. Scan {2 * needed} there."
        if scanned < least and not data.aperture_m and data.angles_deg is None:
            cause += " Or give --aperture, which ties the positions together."
    elif judgement.ceiling_db is None:
        cause = "The noise of T cannot be told from this data. Measure one configuration 20 times at one position."
    else:
        cause = (
            "T stays short of the noise although the scan is long enough. Check that the room and the probe kept "
            "still; if they did, the feeds see some elements too weakly, and more feeds would help."
        )
    return judgement.doubted(cause)


def explain_gaps(judgement: Judgement, data: Measurements, *, tied: bool) -> Judgement:
    scanned, least, needed = scan_lengths(data)
    least = 1 if tied else least
    if not len(thin := np.flatnonzero(np.bincount(data.t_position, minlength=data.positions) < min(scanned, least))):
        return judgement
    return judgement.doubted(
        f"There are too few sweeps or none at position {numbered(thin)}, so do not use the model there. Scan about "
        f"{needed} random configurations at every position."
    )
