"""One round's work: score its new sweeps, learn from them, and score the checks. Test sweeps take no part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dmacal.core.assess.metrics import Comparison, compare_r, compare_t, predict_network
from dmacal.core.base.arrays import Bools, Complex
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise, reflection_noise, transmission_noise
from dmacal.core.data.prepare import prepare
from dmacal.core.estimate.pipeline import Settings, fit_coupling, radiation_of
from dmacal.core.estimate.validation import typical
from dmacal.core.field.fit import lack
from dmacal.core.formats.folder.until_file import Ceiling, Change, Figure, Score
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import Plan, is_sparse
from dmacal.core.until.change import find_changes
from dmacal.core.until.decision import blocks_short
from dmacal.core.until.needs import BenchSize
from dmacal.core.until.rounds import Effort, effort_of, last_round

Entry = TypeVar("Entry", Figure, Ceiling)
_GROUPS = 12  # left out in turn, for a figure's scatter
_FEWEST_SCORED = 20  # configurations
_ONE_PLACE_DB = 2.0  # by which T may vary less at the middle position than over the scan


@dataclass(frozen=True, eq=False)
class RoundFit:
    """At one frequency."""

    coupling: Multiport  # from which the next fit starts
    whole: Multiport  # with T, as far as that is known
    scanned: bool


Fits = dict[int, RoundFit]  # by the frequency's index


@own_threads()
def learn(data: Measurements, plan: Plan, size: BenchSize, target_db: float, earlier: Fits) -> tuple[Score, Fits]:
    """`data` has all of the plan. The worst frequency gives each figure.

    A few frequencies are fitted in every round: the first, the middle, the last, and any that fell short before.
    The others are fitted only when those pass, so a score that meets the target is of them all.
    """
    assert plan.batch is not None
    data = data.for_training()
    steady = prepare(data.select(plan.batch[data.sweeps] <= 2 * last_round(plan) + 1)).training
    steady = replace(steady, aperture_m=steady.aperture_m if size.allows_sources and not lack(steady) else None)
    count, effort = len(steady.frequency_hz), effort_of(plan, size)
    scores, fits = {}, {}

    def fit_at(k: int) -> RoundFit:
        frequency_hz = float(steady.frequency_hz[k]) if count > 1 else None
        scores[k], fit = _learn_one(steady.select_frequency(k), frequency_hz, plan, size, effort, earlier.get(k))
        return fit

    for k in sorted({0, count // 2, count - 1, *earlier}):
        fits[k] = fit_at(k)
    if not blocks_short(size, _worst(list(scores.values())), target_db):
        for k in sorted(set(range(count)) - set(fits)):
            fit = fit_at(k)
            if blocks_short(size, scores[k], target_db):
                fits[k] = fit
    return _worst(list(scores.values())), fits


def _learn_one(
    data: Measurements, frequency_hz: float | None, plan: Plan, size: BenchSize, effort: Effort, last: RoundFit | None
) -> tuple[Score, RoundFit]:
    assert plan.batch is not None
    number, batch, scanned = last_round(plan), plan.batch[data.sweeps], effort.per_position > 0
    is_new, is_check = (batch == 2 * number) & (data.roles == "random"), batch > 2 * number
    if is_sparse(size.paths, size.elements):  # sparse configurations are easier to predict than those in use
        is_new &= np.count_nonzero(data.configs, axis=1) >= size.elements * (1 - 1 / size.states)
    before = _figures(last.whole, data.select(is_new), frequency_hz) if last else {}
    if last and scanned != last.scanned:  # it did not know these positions
        before.pop("T", None)
    training, settings = data.select(~is_check), Settings(seed=plan.seed)
    coupling = fit_coupling(training, settings, neighbour=last.coupling if last else None)
    whole, with_sources = coupling.network, False
    if scanned:
        radiation = radiation_of(training, coupling, settings)
        whole, with_sources = replace(radiation.network, sheet=None), radiation.tied
    elif size.paths.of_r:
        whole = whole.referenced.with_radiation(whole.s[:0])
    after, ceilings = _figures(whole, data.select(is_check), frequency_hz), _ceilings(data, frequency_hz, size, scanned)
    change = min(find_changes(whole, training), key=_zeta_of, default=None)
    score = Score(number, len(plan), *effort, before, after, ceilings, with_sources, change)
    return score, RoundFit(coupling.network, whole, scanned)


def _zeta_of(figure: Figure | Ceiling | Change) -> float:
    return figure.zeta_db


def _worst(scores: list[Score]) -> Score:
    """A block that one frequency could not judge on its checks is not judged."""

    def lowest(tables: list[dict[str, Entry]], names: set[str]) -> dict[str, Entry]:
        return {name: min((one[name] for one in tables if name in one), key=_zeta_of) for name in sorted(names)}

    before, after, ceiling = ([getattr(score, name) for score in scores] for name in ("before", "after", "ceiling"))
    return replace(
        scores[0],
        before=lowest(before, set().union(*before)),
        after=lowest(after, set(after[0]).intersection(*after)),
        ceiling=lowest(ceiling, set().union(*ceiling)),
        tied=all(score.tied for score in scores),
        change=min((score.change for score in scores if score.change), key=_zeta_of, default=None),
    )


def _figures(network: Multiport, unseen: Measurements, frequency_hz: float | None) -> dict[str, Figure]:
    """As `score` would give them. Their scatter is the jackknife's, over configurations or else positions."""
    configs, config = distinct(unseen.configs)
    if len(configs) < min(_FEWEST_SCORED, unseen.states**unseen.elements // 2):
        return {}
    r, t = predict_network(network, unseen)
    found = {"R": _figure(lambda keep: compare_r(unseen.r[keep, 0], r[keep]), config % _GROUPS)}
    if len(t):
        places, place = np.unique(unseen.t_position, return_inverse=True)
        few = len(t) < len(places) * _GROUPS / 2 and len(places) >= _GROUPS
        groups = (place if few else config[unseen.t_row]) % _GROUPS
        found["T"] = _figure(lambda keep: compare_t(unseen.select_t(keep), t[keep]), groups)
    return {name: replace(figure, frequency_hz=frequency_hz) for name, figure in found.items() if figure}


def _figure(compared: Callable[[Bools], Comparison | None], groups: np.ndarray) -> Figure | None:
    if (whole := compared(np.ones(len(groups), dtype=bool))) is None:
        return None
    parts = [part.zeta_db for group in np.unique(groups) if (part := compared(groups != group))]
    if len(parts) < _GROUPS // 3 or not np.isfinite(parts).all():
        return None
    # So few groups may agree by chance, but no figure is surer than its count of errors allows.
    scatter = max(float(np.std(parts)) * (len(parts) - 1) ** 0.5, _deviation_db(whole.samples))
    return Figure(whole.zeta_db, scatter)


def _ceilings(data: Measurements, frequency_hz: float | None, size: BenchSize, scanned: bool) -> dict[str, Ceiling]:
    of_r = reflection_noise(data) if data.has_r else Noise(None)
    shown, ceilings = data.select(typical(data)), {}
    nothing: Complex = np.zeros_like(shown.r[:, 0])
    blocks = [("R", of_r, compare_r(shown.r[:, 0], nothing), 0.0)]
    if size.scan_paths and shown.has_t:
        # Repeats would make T seem to vary less.
        pairs = distinct(shown.configs)[1][shown.t_row] * shown.positions + shown.t_position
        keys = np.column_stack([pairs, np.isnan(shown.t[:, 0])])
        shown = shown.select_t(np.isin(np.arange(len(pairs)), np.unique(keys, axis=0, return_index=True)[1]))
        noise, partly = transmission_noise(data, Noise(None), of_r), size.moves and not scanned
        blocks.append(("T", noise, compare_t(shown, np.zeros_like(shown.t)), _ONE_PLACE_DB * partly))
    for name, noise, found, doubt_db in blocks:
        if found and noise.variance:
            doubt_db += 2 * _deviation_db(noise.samples)
            ceilings[name] = Ceiling(found.ratio_db(noise.variance), doubt_db, frequency_hz)
    return ceilings


def _deviation_db(samples: float) -> float:
    """Of the mean of so many squares."""
    return float(10 * np.log10(1 + samples**-0.5))
