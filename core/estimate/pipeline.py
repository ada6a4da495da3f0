"""From arranged training rows at one frequency to a judged network, whatever the method and the bench."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import compare_r, compare_t, predict_network
from dmacal.core.base.arrays import Bools, Ints, Progress, no_progress, power
from dmacal.core.base.errors import DmacalError
from dmacal.core.base.threads import own_threads
from dmacal.core.data.drift import Drift
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.noise import Noise, reflection_noise, transmission_noise
from dmacal.core.data.outliers import is_outlier, usual
from dmacal.core.estimate.blocks.coupling import Coupling
from dmacal.core.estimate.methods import LM, Method
from dmacal.core.estimate.paper.additive import additive_note
from dmacal.core.estimate.radiating import Radiation, fit_radiation, screened_scan
from dmacal.core.estimate.responses import responses_of
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.search.fit import blocks_for
from dmacal.core.estimate.validation import typical, validation_sweeps
from dmacal.core.estimate.verdict import diagnosis, extrapolation, uncertainty
from dmacal.core.estimate.verdict.grading import (
    NEAR_CEILING_DB,
    NEAR_CEILING_SCAN_DB,
    USABLE_DB,
    Judgement,
    extrapolated,
    graded,
)
from dmacal.core.model.info import FieldInfo
from dmacal.core.model.network import Multiport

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
    coupling: CouplingFit
    reflection: Judgement | None
    transmission: Judgement | None = None
    rejected_t: tuple[int, ...] = ()  # `Measurements.sweeps` of which only rows of T were left out
    field: FieldInfo | None = None
    next_configs: Ints | None = None  # those that would help most, if the measured ones are too alike


def fit_coupling(
    data: Measurements,
    settings: Settings,
    *,
    restart: int = 0,
    neighbour: Multiport | None = None,
    progress: Progress = no_progress,
    judged: bool = True,
) -> CouplingFit:
    """One restart. If it is to be `judged`, its `validated` network has not seen the validation sweeps."""
    options = {name: getattr(settings, name) for name in ("seed", "form", "sag", "symmetric")}
    options |= {"restart": restart, "neighbour": neighbour, "progress": progress}
    if not settings.method.published:
        return settings.method.fit_phase1(data, **options)
    unseen = validation_sweeps(data, settings.seed) & judged
    fit = settings.method.fit_phase1(data.select(~unseen), **options)
    return replace(fit, validated=fit.network, validation=tuple(data.sweeps[unseen].tolist()))


@own_threads()
def finish(data: Measurements, fit: CouplingFit, settings: Settings) -> FrequencyFit:
    """Judge the coupling, then fit and judge the receivers."""
    if not np.isfinite(fit.network.s).all():
        raise DmacalError(f"The fit of {data.source} diverged. Run `dmacal check` on it, or try --restarts 4.")
    data, fit = _refined(data, fit, settings)
    responses = responses_of(data, np.array(fit.probes, dtype=int))
    blocks = fit.blocks or blocks_for(responses, fit.form)
    blocks = blocks if settings.method.coupled else replace(blocks, coupling=Coupling("none"))
    fit = replace(fit, network=uncertainty.shaped(data, fit), blocks=blocks)
    found = _judged(data, fit, unseen := np.isin(data.sweeps, fit.validation), settings, settings.method)
    if found.transmission and not settings.method.coupled:
        found = replace(found, coupling=replace(fit, notes=additive_note(data, unseen, found.transmission.zeta_db)))
    return _extrapolated(
        replace(found, network=extrapolation.with_samples(found.network, fit, responses, blocks)), data
    )


@own_threads()
def refit_radiation(data: Measurements, fit: CouplingFit, settings: Settings) -> FrequencyFit:
    """The receivers alone, on a new scan. Its R, which the network has not seen, shows whether the rest still holds."""
    squares = np.nansum(power(data.r[:, 0] - predict_network(fit.network, data.without_t())[0]), axis=(1, 2))
    # Nothing here allows for a resonant configuration's larger error, so it takes far more to be an outlier.
    scale = 30 * usual(squares[squares > 0], 1e-12 * float(np.nanmax(power(data.r)))) if squares.any() else 1.0
    stale = is_outlier(squares, scale)
    data, fit = data.select(~stale), replace(fit, validated=fit.network, rejected=tuple(data.sweeps[stale].tolist()))
    return _extrapolated(_judged(data, fit, np.count_nonzero(data.configs, axis=1) > 1, settings, None), data)


@own_threads()
def radiation_of(data: Measurements, fit: CouplingFit, settings: Settings) -> Radiation:
    """The receivers as `finish` fits them, where other measurements will judge the result."""
    data, fit = _refined(data, replace(fit, validated=fit.validated or fit.network), settings)
    scan = screened_scan(data, fit, settings.method, trusted=_usable(fit))
    return fit_radiation(scan, fit, np.isin(data.sweeps, fit.validation), settings.method, settings.seed)


def _refined(data: Measurements, fit: CouplingFit, settings: Settings) -> tuple[Measurements, CouplingFit]:
    fit = settings.method.refine(data.select(~np.isin(data.sweeps, fit.rejected)), fit, settings.seed)
    return data.select(~np.isin(data.sweeps, fit.rejected)), fit


def _usable(fit: CouplingFit) -> bool:
    """A coupling that is not cannot tell an outlier of T from its own error."""
    return bool(fit.validation_loss < 10 ** (-USABLE_DB / 10))


def _judged(
    data: Measurements, fit: CouplingFit, unseen: Bools, settings: Settings, origin: Method | None
) -> FrequencyFit:
    """On the validation rows. `origin` is the method that fitted the coupling to this data, if any did."""
    assert fit.validated is not None
    network, noise = fit.network, reflection_noise(data) if data.has_r else Noise(None)
    noise = replace(noise, symmetric=noise.symmetric or settings.symmetric)
    overfitted = uncertainty.overfit(data, fit, fit.blocks.unknowns) if fit.blocks else None
    reflection = _judge_r(data, fit, unseen, noise, settings.drift, origin) if data.has_r else None
    if reflection and network.error_model:
        network = uncertainty.sized_for_r(network, data, unseen, fit.validated, noise, overfitted)
    found = FrequencyFit(network, fit, reflection)
    if not data.has_t:
        return found
    scan = screened_scan(
        data, fit, settings.method, trusted=reflection.verdict != "failed" if reflection else _usable(fit)
    )
    radiation = fit_radiation(scan, fit, unseen, settings.method, settings.seed)
    # While R is short of its noise, what T leaves unexplained is mostly that error, and says nothing of the noise.
    unexplained = Noise(None) if reflection and reflection.short else radiation.scan.unexplained
    return _with_t(
        found, radiation, transmission_noise(radiation.scan.data, unexplained, noise), origin, overfitted or 0.0
    )


def _sampled(sweeps: Bools, entries: float) -> Bools:
    """Fitted rows only show each entry's mean and variation, for which a sample of so many `entries` each will do."""
    chosen = np.random.default_rng(16).permutation(np.flatnonzero(sweeps))[: int(_ENOUGH_SHOWN / entries**0.5)]
    return np.isin(np.arange(len(sweeps)), chosen)


def _judge_r(
    data: Measurements, fit: CouplingFit, unseen: Bools, noise: Noise, drift: Drift | None, origin: Method | None
) -> Judgement | None:
    assert fit.validated is not None
    shown = unseen | _sampled(typical(data), data.feeds**2 * (1 - np.isnan(data.r).mean()))
    if not (found := compare_r(data.r[shown, 0], fit.validated.reflect(data.configs[shown]), unseen[shown])):
        return None
    judgement = graded("R", found, noise, NEAR_CEILING_DB)
    judgement = diagnosis.explain_coupling("R", judgement, data, fit, origin, noise)
    return diagnosis.explain_drift(judgement, drift, float(found.signal.mean()))


def _with_t(
    fitted: FrequencyFit, radiation: Radiation, noise: Noise, origin: Method | None, overfitted: float
) -> FrequencyFit:
    data, unseen, fit, field = radiation.scan.data, radiation.held, fitted.coupling, radiation.field
    shown = typical(data)[data.t_row] & (np.isin(data.t_position, data.t_position[unseen]) | ~unseen.any())
    shown = unseen | (shown & _sampled(np.isin(range(len(data.configs)), data.t_row[shown]), 1)[data.t_row])
    rows = data.select_t(shown).scanned_only()
    predicted = predict_network(radiation.trial, rows)[1]
    found = compare_t(rows, predicted, unseen[shown]) if unseen.any() else None
    if found is None:
        judgement = diagnosis.unjudged_scan(data)
    elif fit.probes and not fitted.reflection:
        alone = len(fit.probes) == len(np.unique(data.t_position))
        judgement = graded("T", found, noise, NEAR_CEILING_DB if alone else NEAR_CEILING_SCAN_DB)
        judgement = diagnosis.explain_coupling("T", judgement, data, fit, origin, noise)
    else:
        judgement, published = graded("T", found, noise, NEAR_CEILING_SCAN_DB), bool(origin and origin.published)
        judgement = diagnosis.explain_scan(judgement, data, fitted.reflection, published=published, tied=radiation.tied)
    network = replace(radiation.network, error_model=fitted.network.error_model)
    if found and network.error_model:
        network = uncertainty.sized_for_t(
            network,
            data.select_t(~unseen),
            rows.select_t(unseen[shown]),
            predicted[unseen[shown]],
            noise,
            probes=fit.probes,
            overfitted=overfitted,
            between=float(found.signal.mean()) * 10 ** (-((field and field["zeta_between_db"]) or 0.0) / 10),
        )
    elif network.error_model:
        network = uncertainty.unjudged_t(network, data)
    judgement = diagnosis.explain_gaps(judgement, data, tied=radiation.tied)
    return FrequencyFit(network, fit, fitted.reflection, judgement, radiation.scan.rejected, field)


def _extrapolated(fitted: FrequencyFit, data: Measurements) -> FrequencyFit:
    """With the verdicts that hold on evenly random configurations too."""
    if fitted.network.error_model is None:
        return fitted
    expected = extrapolation.expected_zetas(fitted.network, data)
    of_r, of_t = (
        extrapolated(one, *figures) if one and figures else one
        for one, figures in zip((fitted.reflection, fitted.transmission), expected, strict=True)
    )
    if not (narrow := {name: one for name, one in (("R", of_r), ("T", of_t)) if one and one.narrow}):
        return replace(fitted, reflection=of_r, transmission=of_t)
    name = next(iter(narrow))
    scan_only = name == "T" and not (fitted.coupling.probes and fitted.coupling.blocks)
    count = (
        diagnosis.scan_lengths(data)[2] if scan_only else diagnosis.configurations_needed(data, fitted.coupling) // 3
    )
    configs = extrapolation.most_informative(fitted.network, data, max(count, 10))
    told = diagnosis.explain_narrow(name, narrow[name], len(configs), scan=scan_only or "T" in narrow)
    return replace(
        fitted,
        reflection=told if name == "R" else of_r,
        transmission=of_t if name == "R" else told,
        next_configs=configs,
    )
