"""`refresh`: the radiated field alone, fitted again to a new scan, or to the pilots of new users."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from dmacal.core.assess.compatibility import matched
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.base.frequencies import list_frequencies
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.prepare import prepare
from dmacal.core.estimate.arrangement import free_only
from dmacal.core.estimate.limits import require_feasible
from dmacal.core.estimate.pilots import are_pilots, fit_pilots
from dmacal.core.estimate.pipeline import FrequencyFit, Settings, refit_radiation
from dmacal.core.estimate.requirements import require_signal
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.summary import next_configs, summarise
from dmacal.core.estimate.verdict.grading import worst
from dmacal.core.field.fit import FEWEST_PLACES
from dmacal.core.model.info import ModelInfo
from dmacal.core.model.model import Model
from dmacal.core.model.probes import probe_geometry
from dmacal.jobs.calibrate.aperture import field_notes, with_aperture, with_field_remarks
from dmacal.jobs.calibrate.delivery import FitResult, deliver, ready
from dmacal.jobs.files.loading import load_data, load_model, model_label

_INHERITED = ("method", "form", "port_errors", "notes", "history")  # they describe Phase 1, which stays


def refresh(
    model: PathLike | Model,
    data: PathLike | Measurements,
    *,
    out: PathLike | None = None,
    aperture: str | float | Sequence[float] | None = None,
    seed: int = 0,
    name: str = "dmacal",
    track: bool = True,
    force: bool = False,
) -> FitResult:
    """Refit the radiated field alone to a new scan, which may be on another grid. The model of R stays as it is.

    The sources are fitted again too, for `aperture`, or else the model's own, or else the scan's. With fewer
    equations than unknowns, each position is a user, whose pilots are fitted with the model's own scan as their prior.
    """
    path = ready(out, name, track, force, [data])  # with force, a model may be refreshed in place
    whole, measured = load_model(model), load_data(data)
    began = time.perf_counter()
    prepared = prepare(measured)
    training = prepared.training
    if not training.has_t:
        raise InputError(f"{measured.source} has no T to refit. Scan some with `dmacal acquire --plan refresh`.")
    require_feasible(training)
    require_signal(training)
    old = matched(whole, training, model_label(model), positions=False)
    usual = tuple(sources["aperture_m"]) if (sources := old.info.get("sources")) else measured.aperture_m
    training, unfitted = with_aperture(_as_known(training, old), aperture, usual)
    rows, settings = free_only(training, old.ties), Settings(seed=seed, drift=prepared.drift)
    form = old.info.get("form") or "reciprocal"
    couplings = [CouplingFit(old.ties.reduced(one) if old.ties else one, 0.0, form=form) for one in old.networks]
    fits, loss_db = _refit(rows, couplings, settings)
    unfitted = unfitted if loss_db is None else None  # users are no scan, so nobody misses the sources
    was: dict[str, Any] = dict(old.info)
    info: dict[str, Any] = (
        {"method": None, "seed": seed} | summarise(fits, prepared) | {key: was[key] for key in _INHERITED if key in was}
    )
    info["expected_beam_loss_db"] = loss_db
    info["notes"] = [note for note in was.get("notes", []) if note not in field_notes(old)]
    info["simulated"] = measured.simulated or bool(was.get("simulated"))
    info["refreshed_from"] = {"model": was.get("resolved") or model_label(model), "data": was.get("data")}
    known = training.measured_entries()
    known[: old.feeds] = True if old.known is None else old.known[: old.feeds]
    fresh = replace(
        old,
        networks=tuple(old.ties.whole(one.network) if old.ties else one.network for one in fits),
        known=None if known.all() else known,
        phase=training.phase,
        **probe_geometry(measured),
    )
    if len(fresh.networks) < len(whole.networks):
        in_place = path is not None and not isinstance(model, Model) and Path(model).resolve() == path.resolve()
        fresh = _with_other_frequencies(fresh, whole, info, in_place=in_place)
    info["seconds"] = time.perf_counter() - began
    if (suggested := next_configs(fits)) is not None and old.ties:
        suggested = old.ties.expand(suggested)
    fresh = with_field_remarks(replace(fresh, info=cast(ModelInfo, info)), unfitted)
    return deliver("refresh", fresh, path, name, track, suggested)


def _refit(
    data: Measurements, couplings: list[CouplingFit], settings: Settings
) -> tuple[list[FrequencyFit], float | None]:
    """As a scan or, if that is too short or too noisy, as pilots; then also with the worst beam's expected loss."""
    each = [(data.select_frequency(k), coupling, settings) for k, coupling in enumerate(couplings)]
    has_sources = data.angles_deg is not None or bool(data.aperture_m)
    may_be_pilots = data.phase and not (has_sources and len(np.unique(data.t_position)) >= FEWEST_PLACES)
    if not (may_be_pilots and are_pilots(each[0][0], couplings[0].network.ports)):
        fits = [refit_radiation(*one) for one in each]
        if not (may_be_pilots and any(map(_may_be_noise, fits))):
            return fits, None
    found = [fit_pilots(*one) for one in each]
    return [fit for fit, _ in found], max(loss_db for _, loss_db in found)


def _may_be_noise(fit: FrequencyFit) -> bool:
    """Whether T has failed on its validation rows, and R does not show that the antenna has changed."""
    failed_r, failed_t = (
        one and one.verdict == "failed" and not one.narrow for one in (fit.reflection, fit.transmission)
    )
    return bool(failed_t and not failed_r)


def _as_known(data: Measurements, model: Model) -> Measurements:
    """Without what the model cannot account for: entries of R that it never saw, and phases if it never saw one."""
    if model.known is not None:
        data = replace(data, r=np.where(model.known[: model.feeds], data.r, np.nan))
    return data if model.phase or model.has_r else data.without_phase()


def _with_other_frequencies(fresh: Model, whole: Model, info: dict[str, Any], *, in_place: bool) -> Model:
    """The frequencies that the scan lacks keep their old field, if that is of the same kind and at the same places."""
    at = {whole.frequency_index(frequency): k for k, frequency in enumerate(fresh.frequency_hz)}
    others = list_frequencies(np.delete(whole.frequency_hz, list(at)))
    if not (fresh.positions == whole.positions and fresh.phase == whole.phase) or not all(
        np.array_equal(np.asarray(getattr(fresh, name)), np.asarray(getattr(whole, name)))
        for name in (*probe_geometry(fresh), "known")
    ):
        if in_place:
            raise InputError(
                f"The scan is at other positions than the model and lacks {others} Hz, so refreshing in place would "
                "lose those frequencies. Give --out a new name, or scan them too."
            )
        info["notes"] = [*info["notes"], f"The scan lacks {others} Hz, so the new model lacks them too."]
        return fresh
    info["verdict"] = worst(info["verdict"], "limited")
    info["reasons"].append(f"The scan lacks {others} Hz, where the model keeps its old field. Scan those too.")
    scanned, before = info.get("by_frequency") or [dict(info)], whole.info.get("by_frequency")
    if before:
        keys = before[0].keys()
        info["by_frequency"] = [
            {key: scanned[at[k]].get(key) for key in keys} if k in at else figures for k, figures in enumerate(before)
        ]
    else:
        info.pop("by_frequency", None)
    networks = tuple(fresh.networks[at[k]] if k in at else network for k, network in enumerate(whole.networks))
    return replace(fresh, networks=networks, frequency_hz=whole.frequency_hz)
