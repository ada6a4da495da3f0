"""The search for a configuration: coordinate descent from random starts, continued as a tabu search."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Progress, Real, no_progress
from dmacal.core.base.errors import InputError
from dmacal.core.beamform.flips import BandFlips
from dmacal.core.beamform.objectives import Objective
from dmacal.core.data.measurements import distinct
from dmacal.core.model.network import Multiport, terminate
from dmacal.core.model.ties import Ties
from dmacal.core.plans.plan import random_configs

_GROUP_ENTRIES = 1 << 21  # restarts advance together, in groups of about this many complex numbers
_BETTER = 1e-10  # a smaller relative gain is rounding
_FINALISTS = 4
_STILL_GOING = 0.7  # dropping the finished restarts costs about one move, so it waits until only this share is left
_TYPICAL_SHARE = 0.5  # of elements on, at which a search under sag begins


# One network, or one for each frequency of a band.
Networks = Multiport | Sequence[Multiport]


@dataclass(frozen=True, eq=False)
class Optimum:
    config: Ints
    x: Complex  # as the objective's `settle` gives it
    score: float

    @property
    def precoder(self) -> Complex:
        """(frequencies, feeds, streams), of which one signal is the simplest."""
        return self.x if self.x.ndim == 3 else self.x[None, :, None]


def each_frequency(networks: Networks) -> list[Multiport]:
    return [networks] if isinstance(networks, Multiport) else list(networks)


def responses(networks: Networks, objective: Objective, configs: Ints) -> Complex:
    """What the objective reads (Q, frequencies × outputs, feeds), from a fresh solve."""
    return np.hstack([objective.rows(one.referenced) @ one.incident(configs) for one in each_frequency(networks)])


def optimise(
    networks: Networks,
    objective: Objective,
    *,
    fixed: Mapping[int, int] | None = None,
    restarts: int = 20,
    starts: Ints | None = None,
    patience: int = 0,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Optimum:
    """The best configuration found from random `restarts` or given `starts`, with the elements of `fixed` held.

    Each restart takes the best change of one element until none gains. With `patience` it then goes on through worse
    configurations, without undoing recent changes, until that many moves in a row bring no new best.
    """
    band, fixed = [one.referenced for one in each_frequency(networks)], fixed or {}
    network = band[0]
    free = np.setdiff1d(np.arange(network.elements), list(fixed))
    if starts is None:
        starts = random_configs(np.random.default_rng(seed), restarts, network.elements, network.states)
    configs = starts.copy()
    configs[:, list(fixed)] = list(fixed.values())
    space = _Space(band, objective, fixed, free)
    if not len(free):
        finalists = configs[:1]
    elif all(one.sag is None for one in band):
        finalists = space.search(configs, 0.0, patience, progress)
    else:
        # Rank-one updates need loads that hold still. So search at one share of elements on, again at the winner's,
        # and finish under the exact model.
        first = space.search(configs, _TYPICAL_SHARE, patience, progress)
        second = space.search(configs, float(network.share_on(first[0])), patience, no_progress)
        finalists = np.array([space.descend(config) for config in distinct(np.vstack([first, second]))[0]])
    # The answer comes from a fresh solve, so no rounding of the search reaches it.
    settled = [objective.settle(response) for response in responses(band, objective, finalists)]
    final = _ranked(np.array([score for score, _ in settled]))
    best = int(np.argmax(final))
    if final[best] == -np.inf:
        raise InputError("The objective is NaN or minus infinity for every configuration that was tried.")
    return Optimum(finalists[best], settled[best][1], settled[best][0])


def untied(networks: Networks, ties: Ties | None, fixed: Mapping[int, int]) -> tuple[list[Multiport], dict[int, int]]:
    """The networks and the fixed elements, with one element for each group of tied ones."""
    if not ties:
        return each_frequency(networks), dict(fixed)
    free = ties.free.tolist()
    return list(map(ties.reduced, each_frequency(networks))), {free.index(one): fixed[one] for one in fixed}


def with_fixed(network: Multiport, fixed: Mapping[int, int]) -> Multiport:
    """The network of the other elements, once these stay in their states. It must have no sag."""
    held = {network.feeds + element: network.loads[element, state] for element, state in fixed.items()}
    return Multiport(terminate(network.s, held), np.delete(network.loads, list(fixed), axis=0)) if held else network


@dataclass(frozen=True, eq=False)
class _Space:
    """The configurations that keep `fixed`, of `referenced` networks."""

    band: list[Multiport]
    objective: Objective
    fixed: Mapping[int, int]
    free: Ints

    def search(self, starts: Ints, share: float, patience: int, progress: Progress) -> Ints:
        """The few best configurations that these starts lead to, best first, with the loads of this `share_on`."""
        reduced = self._reduced(share)
        leaders = _leaders(reduced, starts[:, self.free], self.objective, patience, progress)
        if finer := self.objective.finer():
            leaders = _leaders(reduced, leaders, finer, 2, no_progress)
        finalists = starts[: len(leaders)].copy()
        finalists[:, self.free] = leaders
        return finalists

    @np.errstate(all="ignore")
    def descend(self, config: Ints) -> Ints:
        """Coordinate descent under sag. One change leads to one of three shares, so three solves score them all."""
        objective, states = self.objective.finer() or self.objective, self.band[0].states
        steps, places = np.divmod(np.arange((states - 1) * len(self.free)), len(self.free))
        best = _ranked(objective.scores(responses(self.band, objective, config[None]).transpose(1, 2, 0)))
        while True:
            neighbours = np.tile(config, (len(steps), 1))
            neighbours[np.arange(len(steps)), self.free[places]] = (config[self.free[places]] + steps + 1) % states
            shares, scores = self.band[0].share_on(neighbours), np.empty(len(steps))
            for share in np.unique(shares):
                after = BandFlips(self._reduced(share), config[None, self.free]).neighbours()
                scores[shares == share] = _ranked(objective.scores(after[:, :, shares == share]))
            if not scores.max() > _to_beat(best)[0]:
                return config
            config, best = neighbours[scores.argmax()], scores.max(keepdims=True)

    def _reduced(self, share: float) -> list[tuple[Complex, Complex]]:
        """`s` and `loads` as `Flips` takes them, for the free elements, at each frequency."""
        reduced = []
        for network in (one.at_share(share) for one in self.band):
            heard = Multiport(np.vstack([network.square, self.objective.rows(network)]), network.loads)
            left = with_fixed(heard, self.fixed)
            reduced.append((np.vstack([left.radiation, left.square[left.feeds :]]), left.loads))
        return reduced


def _leaders(
    band: list[tuple[Complex, Complex]], starts: Ints, objective: Objective, patience: int, progress: Progress
) -> Ints:
    """The few best distinct configurations that these starts lead to."""

    def report(earlier: int, finished: int) -> None:
        progress(earlier + finished, len(starts))

    s, loads = band[0]
    outputs, feeds = np.subtract(s.shape, len(loads))
    size = max(1, _GROUP_ENTRIES // len(band) // (2 * s.size + 4 * outputs * feeds * (loads.size - len(loads))))
    climbs = [
        _climb(BandFlips(band, starts[first : first + size]), objective, patience, partial(report, first))
        for first in range(0, len(starts), size)
    ]
    configs, scores = map(np.concatenate, zip(*climbs, strict=True))
    candidates, index = distinct(configs[np.argsort(-scores, kind="stable")])
    return candidates[list(dict.fromkeys(index.tolist()))[:_FINALISTS]]


def _ranked(scores: Real) -> Real:
    """Scores in which NaN comes last."""
    ranked: Real = np.fmax(scores, -np.inf)
    return ranked


def _to_beat(scores: Real) -> Real:
    bar: Real = scores * (1 + np.copysign(_BETTER, scores))
    return bar


@np.errstate(all="ignore")  # a move onto a resonance of a lossless model scores NaN, and is never taken
def _climb(flips: BandFlips, objective: Objective, patience: int, report: Callable[[int], None]) -> tuple[Ints, Real]:
    """The best configuration that each start reaches, and its score."""
    count, elements = flips.configs.shape
    best, best_configs = _ranked(objective.scores(flips.response())), flips.configs.copy()
    going, last_move = np.arange(count), np.full(count, patience)
    # Restarts differ in how long a changed element stays barred, since no one length suits every antenna.
    tenure = np.minimum(3 + flips.configs.sum(axis=1) % 8, elements // 2)
    barred_until = np.full((count, elements), -1)
    for move in range(100 * (elements * flips.states + patience)):
        scores, bar = _ranked(objective.scores(flips.neighbours())).reshape(len(going), -1), _to_beat(best[going])
        if patience:
            barred = np.tile(barred_until[going] >= move, scores.shape[1] // elements)
            scores[barred & (scores <= bar[:, None])] = -np.inf  # a new best is never barred
        choice = scores.argmax(axis=1)
        reached = scores[np.arange(len(going)), choice]
        gained = (reached > bar) & (last_move[going] >= move)
        gainers = going[gained]
        last_move[gainers] = move + 1 + patience
        left = np.flatnonzero(last_move[going] > move)
        report(count - len(left))
        if not len(left):
            break
        step, element = np.divmod(choice, elements)
        flips.move(step, element)
        best[gainers], best_configs[gainers] = reached[gained], flips.configs[gained]
        if patience:
            barred_until[going, element] = move + tenure[going]
        if len(left) <= _STILL_GOING * len(going):
            flips.keep(left)
            going = going[left]
    return best_configs, best
