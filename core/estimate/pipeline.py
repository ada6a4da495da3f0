"""From arranged training rows at one frequency to a judged network, whatever the method and the bench."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import compare_r, compare_t, predict_network
from dmacal.core.base.arrays import Bools, Progress, no_progress, power
from dmacal.core.base.errors import DmacalError
from dmacal.core.base.threads import own_threads
from dmacal.core.data.drift import Drift
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.noise import Noise, reflection_noise, transmission_noise
from dmacal.core.data.outliers import usual
from dmacal.core.estimate.methods import LM, Method
from dmacal.core.estimate.radiating import Radiation, ScreenedScan, fit_radiation, radiated, screened_scan
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.validation import typical, validation_sweeps
from dmacal.core.estimate.verdict import diagnosis, uncertainty
from dmacal.core.estimate.verdict.grading import NEAR_CEILING_DB, NEAR_CEILING_SCAN_DB, USABLE_DB, Judgement, graded
from dmacal.core.model.info import FieldInfo
from dmacal.core.model.network import Multiport

_STALE_RATIO = 1000.0  # in a refresh: a sweep whose R errs by 30 dB more than most is of another configuration
_TRUSTED_LOSS = 10 ** (-USABLE_DB / 10)  # a Phase 1 that errs more cannot tell a stale row of T from its own error
_ENOUGH_SHOWN = 2000  # sweeps, which give a variation to 0.1 dB


@dataclass(frozen=True)
class Settings:
    method: Method = LM
    seed: int = 0
    form: str = "auto"
    sag: bool = True  # whether it may be fitted, which needs state 0 to be the one that draws no current
    drift: Drift | None = None
    symmetric: bool = False  # whether the band as a whole shows R to be


@dataclass(frozen=True, eq=False)
class FrequencyFit:
    network: Multiport
    first: CouplingFit
    reflection: Judgement | None
    transmission: Judgement | None = None
    rejected_t: tuple[int, ...] = ()  # `Measurements.sweeps` of which only rows of T were left out
    field: FieldInfo | None = None


def fit_coupling(
    data: Measurements,
    settings: Settings,
    *,
    restart: int = 0,
    neighbour: Multiport | None = None,
    progress: Progress = no_progress,
    judged: bool = True,
) -> CouplingFit:
    """One restart of Phase 1. If it is to be `judged`, its `validated` network has not seen the held sweeps."""
    method, seed = settings.method, settings.seed
    held = validation_sweeps(data, seed) if judged and method.published else np.zeros(len(data.configs), dtype=bool)
    options = {
        "form": settings.form,
        "sag": settings.sag,
        "symmetric": settings.symmetric,
        "neighbour": neighbour,
        "progress": progress,
    }
    first = method.fit_phase1(data.select(~held) if held.any() else data, seed=seed, restart=restart, **options)
    return (
        replace(first, validated=first.network, validation=tuple(data.sweeps[held].tolist())) if held.any() else first
    )


@own_threads()
def finish(data: Measurements, first: CouplingFit, settings: Settings) -> FrequencyFit:
    """Judge Phase 1, then run and judge Phase 2."""
    if first.validated is None or not np.isfinite(first.network.s).all():
        raise DmacalError(f"The fit of {data.source} diverged. Run `dmacal check` on it, or try --restarts 4.")
    data = data.select(~np.isin(data.sweeps, first.rejected))
    first = settings.method.refine(data, first, settings.seed)
    return _judged(data, first, np.isin(data.sweeps, first.validation), settings, settings.method)


@own_threads()
def refit_radiation(data: Measurements, first: CouplingFit, settings: Settings) -> FrequencyFit:
    """Phase 2 alone, on a new scan. Its R, none of which the network has seen, shows whether Phase 1 still holds."""
    errors = np.nansum(power(data.r[:, 0] - predict_network(first.network, data.without_t())[0]), axis=(1, 2))
    odd = np.zeros(len(errors), dtype=bool)
    if errors.any():
        odd = errors > max(_STALE_RATIO * usual(errors[errors > 0]), 1e-9 * np.nanmax(power(data.r)))
    first = replace(first, validated=first.network, rejected=tuple(data.sweeps[odd].tolist()))
    data = data.select(~odd)
    return _judged(data, first, np.count_nonzero(data.configs, axis=1) > 1, settings, None)


@own_threads()
def radiating(data: Measurements, first: CouplingFit, settings: Settings) -> Multiport:
    """Phase 2 as `finish` does it, where other measurements will judge the result."""
    first, scan = _refined_scan(data, first, settings)
    return radiated(scan.data, first.network, first.probes, settings.method, scan.waves)


@own_threads()
def radiation_of(data: Measurements, first: CouplingFit, settings: Settings) -> Radiation:
    """`radiating`, with the sheet of sources if the data has an aperture."""
    first, scan = _refined_scan(data, first, settings)
    return fit_radiation(scan, first, np.isin(scan.data.sweeps, first.validation), settings.method, settings.seed)


def _refined_scan(data: Measurements, first: CouplingFit, settings: Settings) -> tuple[CouplingFit, ScreenedScan]:
    data = data.select(~np.isin(data.sweeps, first.rejected))
    first = settings.method.refine(data, first, settings.seed)
    return first, screened_scan(data, first, settings.method, trusted=first.validation_loss < _TRUSTED_LOSS)


def _judged(
    data: Measurements, first: CouplingFit, held: Bools, settings: Settings, origin: Method | None
) -> FrequencyFit:
    """`origin` is the method that fitted Phase 1 to this data, if any did."""
    network = replace(first.network, error_model=uncertainty.shaped(data, first)) if origin else first.network
    noise = reflection_noise(data) if data.has_r else Noise(None)
    reflection = _judge_r(data, first, held, noise, settings.drift, origin) if data.has_r else None
    if reflection and network.error_model:
        network = replace(network, error_model=uncertainty.sized_for_r(network, data.without_t(), held, first, noise))
    fit = FrequencyFit(network, first, reflection)
    if not data.has_t:
        return fit
    trusted = reflection.verdict != "failed" if reflection else first.validation_loss < _TRUSTED_LOSS
    scan = screened_scan(data, first, settings.method, trusted=trusted)
    radiation = fit_radiation(scan, first, held, settings.method, settings.seed)
    # While R is short of its noise, what T leaves unexplained is mostly that error, and says nothing of the noise.
    unexplained = Noise(None) if reflection and reflection.short else radiation.scan.unexplained
    return _with_t(fit, radiation, transmission_noise(radiation.scan.data, unexplained, noise), origin)


def _judge_r(
    data: Measurements, first: CouplingFit, held: Bools, noise: Noise, drift: Drift | None, origin: Method | None
) -> Judgement | None:
    assert first.validated is not None
    predicted, shown = predict_network(first.validated, data.without_t())[0], typical(data) | held
    if not (found := compare_r(data.r[shown, 0], predicted[shown], held[shown])):
        return None
    judgement = graded("R", found, noise, NEAR_CEILING_DB)
    judgement = diagnosis.explain_phase1("R", judgement, data, first, origin, noise, predicted)
    return diagnosis.explain_drift(judgement, drift, float(found.signal.mean()))


def _with_t(fit: FrequencyFit, radiation: Radiation, noise: Noise, origin: Method | None) -> FrequencyFit:
    data, held, first, field = radiation.scan.data, radiation.held, fit.first, radiation.field
    shown = typical(data)[data.t_row] & np.isin(data.t_position, data.t_position[held])
    # The rows that were fitted only show each entry's mean and variation, for which a sample will do.
    sample = np.random.default_rng(16).permutation(np.unique(data.t_row[shown]))[:_ENOUGH_SHOWN]
    shown = held | (shown & np.isin(data.t_row, sample))
    rows, unseen = data.select_t(shown).scanned_only(), held[shown]
    predicted, spread = predict_network(radiation.trial, rows)[1], None
    found = compare_t(rows, predicted, unseen) if held.any() else None
    if found is None:
        judgement = diagnosis.unjudged_scan(data)
    elif first.probes and not fit.reflection:
        alone = len(first.probes) == len(np.unique(data.t_position))
        judgement = graded("T", found, noise, NEAR_CEILING_DB if alone else NEAR_CEILING_SCAN_DB)
        judgement = diagnosis.explain_phase1("T", judgement, data, first, origin, noise, data.r[:, 0])
    else:
        judgement, published = graded("T", found, noise, NEAR_CEILING_SCAN_DB), bool(origin and origin.published)
        judgement = diagnosis.explain_scan(judgement, data, fit.reflection, published=published, tied=radiation.tied)
    if found and fit.network.error_model:
        errors = uncertainty.Held.of_t(rows.select_t(unseen), predicted[unseen], noise)
        between = float(found.signal.mean()) * 10 ** (-((field and field["zeta_between_db"]) or 0.0) / 10)
        spread = uncertainty.sized_for_t(
            replace(radiation.network, error_model=fit.network.error_model), errors, data, first, between
        )
    judgement = diagnosis.explain_gaps(judgement, data, tied=radiation.tied)
    network = replace(radiation.network, error_model=spread)
    return FrequencyFit(network, first, fit.reflection, judgement, radiation.scan.rejected, field)
