"""`compare`: what has changed between two calibrations, or since one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmacal.core.assess.changes import Change, agreement_db, below_db, configs_to_compare, find_changes, variations
from dmacal.core.assess.compatibility import matched
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.base.frequencies import find_frequency
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.data.noise import Noise, reflection_noise, transmission_noise
from dmacal.core.data.prepare import prepare
from dmacal.core.formats.outputs import array_names
from dmacal.core.model.model import Model
from dmacal.core.model.probes import geometry_difference, probe_geometry
from dmacal.core.plans.plan import random_configs
from dmacal.jobs.base.results import brief
from dmacal.jobs.files.loading import load_data, model_label, usable_model
from dmacal.jobs.tracking.records import Record, log

_MOST_POSITIONS = 64  # at which a second model's T is compared


@brief
@dataclass(frozen=True)
class CompareResult:
    """An agreement is the difference, offsets included, in dB below the variation across random configurations."""

    changed: bool
    changes: list[Change]
    agreement_r_db: float | None
    agreement_t_db: float | None
    frequency_hz: float | None  # of several, the one that differs most, which the rest is about
    simulated: bool
    notes: list[str]


@own_threads()
def compare(
    a: PathLike | Model, b: PathLike | Model | Measurements, *, seed: int = 0, track: bool = True
) -> CompareResult:
    """Name what differs between the model `a` and a later model or later measurements: a feed's cable, the probe or
    the room, the elements' tuning, or a dead element."""
    if isinstance(a, Measurements) or (not isinstance(a, Model) and "configs" in array_names(a)):
        raise InputError("The first of the two must be a model. Name the model first, and the measurements second.")
    first, notes = usable_model(a), list[str]()
    second = _load(b)
    if isinstance(second, Model):
        data = _predictions(second, first, "the second model" if isinstance(b, Model) else str(b), seed)
    else:
        data = prepare(second, against=first).steady
    data = _shared(data, first, notes)
    # As a failed model, it is not refused for predicting an unrelated R, which is a change like any other here.
    model = matched(replace(first, info={"verdict": "failed"}), data, model_label(a))
    figures = [agreement_db(network, data.select_frequency(k)) for k, network in enumerate(model.networks)]
    k = int(np.nanmin(np.array(figures, dtype=float), axis=1).argmin())
    network, data = model.networks[k], data.select_frequency(k)
    models = [one for one in (first, second) if isinstance(one, Model)]
    limits_db = [_recorded_db(one, "zeta") for one in models]
    limits_db += [] if isinstance(second, Model) else [_ceilings_db(data, variations(network, data), first)]
    own_db = np.min([_recorded_db(one, "own_zeta") for one in models], axis=0)
    changes = find_changes(network, data, np.min(limits_db, axis=0), own_db)
    frequency_hz = float(data.frequency_hz[0]) if len(figures) > 1 and data.frequency_hz[0] > 0 else None
    simulated = data.simulated or bool(first.info.get("simulated"))
    result = CompareResult(bool(changes), changes, *figures[k], frequency_hz, simulated, notes)
    if track:
        params = {"a": model_label(a), "b": data.source, "resolved": first.info.get("resolved"), "seed": seed}
        metrics = {"agreement_r_db": result.agreement_r_db, "agreement_t_db": result.agreement_t_db}
        log(Record("compare", params, metrics, tags={"changes": ",".join(one.kind for one in changes) or "none"}))
    return result


def _load(source: PathLike | Model | Measurements) -> Model | Measurements:
    if isinstance(source, Model | Measurements):
        return source
    names = array_names(source)
    is_model = str(source).startswith("models:") or ("header" in names and "configs" not in names)
    return usable_model(source) if is_model else load_data(source)


def _predictions(model: Model, other: Model, name: str, seed: int) -> Measurements:
    """Two fits of one antenna hold different numbers, so only what they predict can be compared."""
    rng = np.random.default_rng([seed, 18])
    places = np.sort(rng.permutation(model.positions)[:_MOST_POSITIONS])
    entries = model.feeds * (model.feeds if model.has_r and other.has_r else len(places) / (2 - model.phase))
    configs = random_configs(rng, configs_to_compare(model.networks[0], entries), model.elements, model.states)
    for ties in (model.ties, other.ties if other.elements == model.elements else None):
        configs = ties.expand(np.minimum(configs, ties.states.shape[1] - 1)[:, ties.free]) if ties else configs
    r, t = model.predict(configs, places.tolist())
    t_row, place = np.indices((len(configs), len(places))).reshape(2, -1)
    t = t[t_row, :, place]
    return Measurements(
        configs,
        r,
        roles_of(configs),
        np.arange(len(configs)),
        t if model.phase else abs(t).astype(complex),
        t_row,
        places[place],
        model.positions,
        model.frequency_hz,
        source=name,
        simulated=bool(model.info.get("simulated")),
        phase=model.phase,
        **probe_geometry(model),
    )


def _shared(data: Measurements, model: Model, notes: list[str]) -> Measurements:
    """The entries and frequencies that the model knows too. If there are none, `matched` says so."""
    found = np.array([find_frequency(model.frequency_hz, one) is not None for one in data.frequency_hz])
    if found.any() and not found.all():
        notes.append(f"Only the {found.sum()} frequencies that both have were compared.")
        data = replace(data, r=data.r[:, found], t=data.t[:, found], frequency_hz=data.frequency_hz[found])
    if model.feeds != data.feeds:
        return data
    known = np.ones((model.feeds + model.positions, model.feeds), dtype=bool) if model.known is None else model.known
    shared = replace(data, r=np.where(known[: model.feeds], data.r, np.nan))
    if model.positions == data.positions and not geometry_difference(model, data):
        shared = replace(shared, t=np.where(known[model.feeds + data.t_position, None], data.t, np.nan))
        shared = shared.select_t(np.asarray(~np.isnan(shared.t).all(axis=(1, 2))))
    elif shared.has_r:
        notes += ["T was not compared, since the two do not have the same probe positions."] if data.has_t else []
        shared = shared.without_t()
    else:
        return data
    shared = shared if model.phase else shared.without_phase()
    return shared if shared.has_r or shared.has_t else data


def _recorded_db(model: Model, figure: str) -> list[float]:
    """How well the model's own fit said that it predicts R and T."""
    info: dict[str, Any] = dict(model.info)
    figures = ([info.get(f"{name}_{side}_db") for name in (figure, "expected_zeta")] for side in "rt")
    return [min((one for one in side if one is not None), default=np.inf) for side in figures]


def _ceilings_db(data: Measurements, variation: tuple[float, float], model: Model) -> list[float]:
    """Without repeats, the noise of T is taken to have changed since the calibration as that of R has."""
    noises = (
        reflection_noise(data).variance if data.has_r else None,
        transmission_noise(data, Noise(None), Noise(None)).variance if data.has_t else None,
    )
    of_r, of_t = (below_db(own, noise) if noise else np.inf for own, noise in zip(variation, noises, strict=True))
    was_r, was_t = model.info.get("ceiling_r_db"), model.info.get("ceiling_t_db")
    return [of_r, of_r + was_t - was_r if was_r and was_t and of_t == np.inf else of_t]
