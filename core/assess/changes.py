"""What has changed between a model and other responses of its antenna: cables, elements, or the room.

All the causes are fitted together, and then eliminated in turn. One is named if the others cannot make up for it to
within the noise and the models' own errors.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

import numpy as np

from dmacal.core.assess.attribution import Altered, Responses, fit_alteration, mean_square, refined
from dmacal.core.assess.metrics import as_measured, decibels, predict_network
from dmacal.core.assess.staleness import Agreement
from dmacal.core.base.arrays import Bools, Complex, Real, power
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.memory import require_memory
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.outliers import is_outlier, usual
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import random_configs

_ENTRIES_EACH = 12  # for each unknown, of which a reciprocal R repeats half
_FEWEST_ENTRIES_EACH = 4
_SIGNIFICANT = 2.0  # a cause's effect over the unexplained remainder, in power
_NEGLIGIBLE = 1e-6  # of the variation, in power
_MOSTLY_EXPLAINED = 1e-3  # the same
_DEAD = 0.1  # the share that is left of the difference between an element's loads
_MOST_RECEIVERS, _SAMPLED_SWEEPS = 32, 100


class _TooFewError(InputError):
    """Of configurations, to fit the causes."""


@dataclass(frozen=True)
class Change:
    """Feeds and elements count from 1. `size_db` is its effect, against the variation across configurations."""

    kind: Literal["cable", "dead", "tuning", "room", "other"]
    text: str
    size_db: float
    feed: int | None = None
    elements: list[int] = field(default_factory=list)
    gain_db: float | None = None  # of a cable, one way
    phase_deg: float | None = None


def _count_causes(network: Multiport) -> int:
    """The complex unknowns of the causes."""
    return network.feeds + network.loads.size


def configs_to_compare(network: Multiport, entries: float) -> int:
    """How many random configurations of so many `entries` each the fit can use."""
    return max(int(_ENTRIES_EACH * _count_causes(network) / max(entries, 0.5)) + 1, 20 * network.states)


def agreement_db(network: Multiport, data: Measurements) -> tuple[float | None, float | None]:
    """Of R and of T, on a sample of the sweeps: the error, offsets included, below the variation."""
    sample = np.random.default_rng(0).permutation(len(data.configs)) < _SAMPLED_SWEEPS
    sample[np.random.default_rng(0).permutation(np.unique(data.t_row))[:_SAMPLED_SWEEPS]] = True
    rows = data.select(sample)
    r, t = predict_network(network, rows)
    errors = (rows.r[:, 0] - r, rows.t[:, 0] - as_measured(rows, t))
    of_r, of_t = (
        None if np.isnan(error).all() else below_db(variation, mean_square(error))
        for variation, error in zip(variations(network, data), errors, strict=True)
    )
    return of_r, of_t


def variations(network: Multiport, data: Measurements) -> tuple[float, float]:
    """The mean variance across random configurations of the entries of R, and of T, that `data` has."""
    configs = random_configs(np.random.default_rng(0), 40, network.elements, network.states)
    r, t = network.respond(configs)
    seen = data.measured_entries()
    of_r, of_t = r.var(axis=0)[seen[: data.feeds]], np.zeros(0)
    if data.has_t:
        of_t = as_measured(data, t).var(axis=0)[seen[data.feeds :]]
    return float(of_r.sum() / max(len(of_r), 1)), float(of_t.sum() / max(len(of_t), 1))


def below_db(variation: float, error: float) -> float:
    return decibels(np.sqrt(variation / max(error, 1e-300)))


def find_changes(network: Multiport, data: Measurements, expected_db: Real, own_db: Real) -> list[Change]:
    """`data` has one frequency. If nothing had changed, its R and its T would agree to `expected_db`, and without
    noise to `own_db`."""
    fitted = 0 if data.has_r else 1
    of_r, of_t = variations(network, data)
    variation = of_r if data.has_r else of_t
    try:
        target = _responses(network, data)
    except _TooFewError:  # which still suffice to show that the antenna itself is as it was
        if Agreement(agreement_db(network, data)[fitted] or 0.0, expected_db[fitted]).stale:
            raise
        return _room(network, data, of_t, expected_db[1])
    altered = fit_alteration(network, target)
    squares = np.nanmean(power(target.values - altered.predict(target)), axis=(1, 2))
    if (outlying := is_outlier(squares, usual(squares, _NEGLIGIBLE * variation))).any():
        target = target.select(~outlying)
        altered = fit_alteration(network, target)
    remainder = altered.misfit(target)
    explained = not Agreement(below_db(variation, remainder), expected_db[fitted]).stale
    if not (explained or (data.has_r and remainder < _MOSTLY_EXPLAINED * variation)):
        return [_unexplained(data, remainder / variation)]  # the causes would only mimic part of what has happened
    floor = _SIGNIFICANT * max(remainder, (_NEGLIGIBLE + 10 ** (-own_db[fitted] / 10)) * variation)
    altered = _pruned(altered, target, floor)
    if data.has_r and data.has_t and (altered.gains != 1).all():  # R cannot tell the gains from their negatives
        signs = (altered, replace(altered, gains=-altered.gains))
        altered = min(signs, key=lambda one: _trimmed(data.t[:, 0] - _predicted_t(one.network, data)))
    changes = _cables(altered, target, floor, variation) + _elements(altered, target, floor, variation)
    if not explained:
        return [*changes, _unexplained(data, remainder / variation)]
    return changes + _room(altered.network, data, of_t, expected_db[1])


def _responses(network: Multiport, data: Measurements) -> Responses:
    """R or, without it, T: as many sweeps as the fit needs, the densest first."""
    if data.has_r:
        whole = Responses(data.configs, np.arange(data.feeds), data.r[:, 0])
    else:
        places = np.argsort(-np.bincount(data.t_position), kind="stable")[:_MOST_RECEIVERS]
        rows = data.select_t(np.isin(data.t_position, places))
        places, column = np.unique(rows.t_position, return_inverse=True)
        values = np.full((len(rows.configs), len(places), data.feeds), np.nan, dtype=complex)
        values[rows.t_row, column] = rows.t[:, 0]
        whole = Responses(rows.configs, network.ports + places, values, data.phase)
    entries = whole.seen.sum(axis=(1, 2)) / (1 if whole.phase else 2) * (data.roles != "monitor")
    causes, configs = _count_causes(network), len(distinct(whole.configs[entries > 0])[0])
    each = entries.sum() / max(np.count_nonzero(entries), 1)
    needed = max(int(np.ceil(_FEWEST_ENTRIES_EACH * causes / max(each, 0.5))), 6 * network.states)
    if configs < min(needed, network.states**network.elements // 2):
        raise _TooFewError(
            f"{data.source} disagrees with the model, but its {configs} configurations are too few to tell why. "
            f"Measure at least {needed} random ones."
        )
    order = np.random.default_rng(0).permutation(np.flatnonzero(entries))
    order = order[np.argsort(np.count_nonzero(whole.configs[order], axis=1) <= 1, kind="stable")]
    chosen = order[: configs_to_compare(network, each)]
    require_memory(64 * each * len(chosen) * causes, "The comparison", "Use a machine with more memory")
    return whole.select(np.isin(np.arange(len(entries)), chosen))


def _pruned(altered: Altered, target: Responses, floor: float) -> Altered:
    """Backward elimination: of the tuning of all the elements that still switch, and then of each cable."""
    feeds, least = len(altered.gains), altered.misfit(target)
    ports = np.arange(feeds + len(altered.loads))
    free = np.ones(len(ports), dtype=bool)
    tuning = np.append(np.zeros(feeds, dtype=bool), ~_is_dead(altered))
    causes = [tuning, *(ports == feed for feed in np.argsort(abs(altered.gains - 1)))]
    # Those that explain next to nothing go first, or they would be kept to stand in for a slight change of another.
    for allowed, cause in product((least + floor / 10, least + floor), causes):
        if not (free & cause).any():
            continue
        trial = altered.only(free & ~cause)
        trial = trial if trial.misfit(target) <= allowed else refined(trial, target, free & ~cause)
        if trial.misfit(target) <= allowed:
            altered, free = trial, free & ~cause
    return refined(altered, target, free)


def _is_dead(altered: Altered) -> Bools:
    return np.asarray(altered.loads.std(axis=1) < _DEAD * altered.original.loads.std(axis=1))


def _effect(altered: Altered, without: Altered, target: Responses) -> float:
    return mean_square(altered.predict(target) - without.predict(target))


def _cables(altered: Altered, target: Responses, floor: float, variation: float) -> list[Change]:
    feeds, changes = np.arange(len(altered.gains)), []
    common = 1 + 0j
    if target.receivers[0] >= len(feeds):  # without R, a factor that the feeds share is as likely the probe's
        common = complex(np.median(altered.gains.real), np.median(altered.gains.imag))
        if (effect := _effect(altered, replace(altered, gains=altered.gains / common), target)) > floor:
            changes.append(_probe_gain(common if target.phase else abs(common), effect / variation))
    for feed in feeds.tolist():
        gain = altered.gains[feed] / common
        effect = _effect(altered, replace(altered, gains=np.where(feeds == feed, common, altered.gains)), target)
        if effect > floor:
            gain_db, phase_deg = decibels(abs(gain)), float(np.angle(gain, deg=True)) if target.phase else None
            text = (
                f"The cable of feed {feed + 1} has changed by {_gain_text(gain_db, phase_deg)}, one way. Check its "
                "connectors, and calibrate the analyser again."
            )
            changes.append(Change("cable", text, -below_db(variation, effect), feed + 1, [], gain_db, phase_deg))
    return changes


def _gain_text(gain_db: float, phase_deg: float | None) -> str:
    return f"{gain_db:+z.2f} dB" + ("" if phase_deg is None else f" and {phase_deg:+z.1f}°")


def _probe_gain(gain: complex, share: float) -> Change:
    gain_db, phase_deg = decibels(abs(gain)), float(np.angle(gain, deg=True)) if np.iscomplexobj(gain) else None
    text = (
        f"All of T has changed by {_gain_text(gain_db, phase_deg)}, as when the probe's cable has moved. That moves no "
        "beam."
    )
    return Change("room", text, -below_db(1, share), gain_db=gain_db, phase_deg=phase_deg)


def _elements(altered: Altered, target: Responses, floor: float, variation: float) -> list[Change]:
    before, now, changes = altered.original.loads, altered.loads, []
    steps = (now - before)[np.arange(len(now)), target.configs[np.nonzero(target.seen)[0]]]
    effects: Real = power(altered.load_sensitivities(target) * steps).mean(axis=0)
    dead = (effects > floor) & _is_dead(altered)
    for element in np.flatnonzero(dead).tolist():
        text = f"Element {element + 1} no longer switches. Check its diode and its bias line."
        changes.append(Change("dead", text, -below_db(variation, effects[element]), elements=[element + 1]))
    effect = _effect(altered, replace(altered, loads=np.where(dead[:, None], now, before)), target)
    if effect > floor:
        retuned = np.flatnonzero((effects > floor) & ~dead)
        few = 0 < len(retuned) <= len(now) // 4 and effects[retuned].sum() > 0.9 * effects[~dead].sum()
        which = f"The tuning of element {numbered(retuned)}" if few else "The elements' tuning"
        text = f"{which} has changed, as with another bias or temperature. Restore that, or calibrate again."
        changes.append(
            Change("tuning", text, -below_db(variation, effect), elements=(retuned + 1).tolist() if few else [])
        )
    return changes


def _trimmed(errors: Complex) -> float:
    """The mean square without the worst tenth of the rows, which may be a passing disturbance."""
    squares = np.sort(np.nanmean(power(errors), axis=1))
    return float(squares[: len(squares) - len(squares) // 10].mean())


def _predicted_t(network: Multiport, data: Measurements) -> Complex:
    return as_measured(data, predict_network(network, data)[1])


def _room(network: Multiport, data: Measurements, variation: float, expected_db: float) -> list[Change]:
    """What T shows beyond a `network` that explains R."""
    if not (data.has_r and data.has_t):
        return []
    measured, predicted = data.t[:, 0], _predicted_t(network, data)
    error = _trimmed(measured - predicted)
    if not Agreement(below_db(variation, error), expected_db).stale:
        return []
    gain = np.nansum(predicted.conj() * measured) / np.nansum(power(predicted + 0 * measured))
    if not Agreement(below_db(variation, _trimmed(measured - gain * predicted)), expected_db).stale:
        return [_probe_gain(gain if data.phase else abs(gain), error / variation)]
    text = (
        "The probe or the room has changed: T differs in a way that R does not account for. Measure a short scan, and "
        "refit the radiated field with `dmacal refresh`."
    )
    return [Change("room", text, -below_db(variation, error))]


def _unexplained(data: Measurements, share: float) -> Change:
    if data.has_r:
        text = (
            "R differs in a way that no cable or element explains: the structure itself, something close to it or the "
            "analyser's calibration has changed, or this is another antenna. Calibrate again."
        )
        return Change("other", text, -below_db(1, share))
    text = (
        "T differs in a way that no cable or element explains, so probably the probe or the room has changed. Without "
        "R, the antenna's own structure cannot be ruled out. Try `dmacal refresh`, and else calibrate again."
    )
    return Change("room", text, -below_db(1, share))
