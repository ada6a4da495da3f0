"""One round's work: score its new sweeps, learn from them, and score the checks. Test sweeps take no part."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
from dmacal.core.formats.folder.until_file import Ceiling, Figure, Score
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import Plan, is_sparse
from dmacal.core.until.needs import Layout
from dmacal.core.until.rounds import effort_of, last_round

_GROUPS = 12  # left out in turn, for a figure's scatter
_FEWEST_SCORED = 20  # configurations
_ONE_PLACE_DB = 2.0  # by which T may vary less at the middle position than over the scan


@dataclass(frozen=True, eq=False)
class Learnt:
    """At one frequency."""

    coupling: Multiport  # from which the next fit starts
    whole: Multiport  # with T, as far as that is known
    scanned: bool


def followed(data: Measurements) -> Measurements:
    """Without the test sweeps, and at the frequencies that steer the bench: the first, the middle and the last."""
    count = len(data.frequency_hz)
    index = sorted({0, count // 2, count - 1})
    return replace(data, r=data.r[:, index], t=data.t[:, index], frequency_hz=data.frequency_hz[index]).for_training()


@own_threads()
def learn(data: Measurements, plan: Plan, layout: Layout, earlier: list[Learnt]) -> tuple[Score, list[Learnt]]:
    """`data` is `followed`, and has all of the plan. The worst frequency gives each figure."""
    assert plan.batch is not None
    number, effort = last_round(plan), effort_of(plan, layout)
    steady = prepare(data.select(plan.batch[data.sweeps] <= 2 * number + 1)).training
    steady = replace(steady, aperture_m=steady.aperture_m if layout.may_tie and not lack(steady) else None)
    batch, scanned = plan.batch[steady.sweeps], effort.level > 0
    fresh = (batch == 2 * number) & (steady.roles == "random")
    if is_sparse(layout.paths, layout.elements):  # sparse configurations are easier to predict than those in use
        fresh &= np.count_nonzero(steady.configs, axis=1) >= layout.elements * (1 - 1 / layout.states)
    scores, learnt = [], []
    for k, last in enumerate(earlier or [None] * len(steady.frequency_hz)):
        one, checks = steady.select_frequency(k), batch > 2 * number
        before = _figures(last.whole, one.select(fresh)) if last else {}
        if last and scanned != last.scanned:  # it did not know these positions
            before.pop("T", None)
        training = one.select(~checks)
        first = fit_coupling(training, Settings(seed=plan.seed), neighbour=last.coupling if last else None)
        whole, tied = first.network, False
        if scanned:
            radiation = radiation_of(training, first, Settings(seed=plan.seed))
            whole, tied = replace(radiation.network, sheet=None), radiation.tied
        elif layout.paths.of_r:
            whole = whole.referenced.with_radiation(whole.s[:0])
        after = _figures(whole, one.select(checks))
        scores.append(Score(number, len(plan), *effort, before, after, _ceilings(one, layout, scanned), tied))
        learnt.append(Learnt(first.network, whole, scanned))
    worst = {name: _worst([getattr(score, name) for score in scores]) for name in ("before", "after", "ceiling")}
    return replace(scores[0], **worst, tied=all(score.tied for score in scores)), learnt  # type: ignore[arg-type]


def _worst(tables: list[dict[str, Figure | Ceiling]]) -> dict[str, Figure | Ceiling]:
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: min((table[name] for table in tables), key=lambda figure: figure.zeta_db) for name in shared}


def _figures(network: Multiport, unseen: Measurements) -> dict[str, Figure]:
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
    return {name: figure for name, figure in found.items() if figure}


def _figure(compared: Callable[[Bools], Comparison | None], groups: np.ndarray) -> Figure | None:
    if (whole := compared(np.ones(len(groups), dtype=bool))) is None:
        return None
    parts = [part.zeta_db for group in np.unique(groups) if (part := compared(groups != group))]
    if len(parts) < _GROUPS // 3 or not np.isfinite(parts).all():
        return None
    # So few groups may agree by chance, but no figure is surer than its count of errors allows.
    scatter = max(float(np.std(parts)) * (len(parts) - 1) ** 0.5, _deviation_db(whole.samples))
    return Figure(whole.zeta_db, scatter)


def _ceilings(data: Measurements, layout: Layout, scanned: bool) -> dict[str, Ceiling]:
    of_r = reflection_noise(data) if data.has_r else Noise(None)
    shown, ceilings = data.select(typical(data)), {}
    nothing: Complex = np.zeros_like(shown.r[:, 0])
    blocks = [("R", of_r, compare_r(shown.r[:, 0], nothing), 0.0)]
    if layout.scan_paths and shown.has_t:
        # Repeats would make T seem to vary less.
        pairs = distinct(shown.configs)[1][shown.t_row] * shown.positions + shown.t_position
        keys = np.column_stack([pairs, np.isnan(shown.t[:, 0])])
        shown = shown.select_t(np.isin(np.arange(len(pairs)), np.unique(keys, axis=0, return_index=True)[1]))
        noise, partly = transmission_noise(data, Noise(None), of_r), layout.moves and not scanned
        blocks.append(("T", noise, compare_t(shown, np.zeros_like(shown.t)), _ONE_PLACE_DB * partly))
    for name, noise, found, doubt_db in blocks:
        if found and noise.variance:
            ceilings[name] = Ceiling(found.ratio_db(noise.variance), doubt_db + 2 * _deviation_db(noise.samples))
    return ceilings


def _deviation_db(samples: float) -> float:
    """Of the mean of so many squares."""
    return float(10 * np.log10(1 + samples**-0.5))
