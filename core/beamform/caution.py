"""A search drifts towards configurations whose prediction errs upwards. So where the model is unsure of the beam that
it likes best, the beam is chosen by a lower confidence bound: its prediction less a multiple of its error.

Errors have no rank-one update, so this second search solves afresh, and takes several changes at a step.
"""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.beamform.objectives import Objective
from dmacal.core.beamform.request import Request
from dmacal.core.beamform.search import Optimum, responses
from dmacal.core.model.error_bars import variances
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import random_configs

BARS = 2.0  # times the RMS error of the received wave
_NEGLIGIBLE = 0.05  # of the utility: 0.45 dB of intensity. If the errors cost less, no other beam can gain more
_MOST_STEPS = 30
_MOST_STARTS, _START_WORK = 6, 3e7  # random starts are added where they are cheap: up to about 70 elements
_STEP_WORK = 6e9  # neighbours × solves for each × elements³ in one step, which is about a second


def received_waves(band: list[Multiport], request: Request, beam: Optimum) -> tuple[Complex, Complex, Real]:
    """What the feeds reflect, and what the users and nulls receive, as (frequencies, those, streams); and the most
    intensity that any signal could give each of them."""
    places = request.objective.users + request.nulls
    r, t = map(np.vstack, zip(*(network.respond(beam.config[None], places) for network in band), strict=True))
    precoder = beam.precoder if len(beam.x) else np.zeros((1, band[0].feeds, 1))
    return r @ precoder, t @ precoder, power(t).sum(axis=2).mean(axis=0)


def received_variances(band: list[Multiport], request: Request, configs: Ints, precoder: Complex) -> Real | None:
    """(Q, frequencies, users and nulls, streams); None without error bars, users or a signal."""
    places = request.objective.users + request.nulls
    if any(network.error_model is None for network in band) or not places or not precoder.size:
        return None
    each = [
        np.concatenate([variances(network, configs, places, signal)[1] for signal in streams.T], axis=2)
        for network, streams in zip(band, precoder, strict=True)
    ]
    return np.stack(each, axis=1)


def cautious(band: list[Multiport], request: Request, best: Optimum) -> tuple[Optimum, Real | None]:
    """`best` itself if the model is sure enough of it, or else a beam with a higher lower bound; and its variances."""
    if (variance := received_variances(band, request, best.config[None], best.precoder)) is None:
        return best, None
    # A field from pilots is already shrunk to its prior, so it misleads no search unless the coupling does.
    if request.from_pilots and not any(one.error_model and one.error_model.samples for one in band):
        return best, variance[0]
    judge = _Judge(band, request)
    first = judge.assessed(best, variance)
    if not first.shortfall > _NEGLIGIBLE * abs(first.shortfall + first.lower):
        return best, variance[0]
    # The reference configuration is one that every calibration knows, however far the others lie from `best`.
    elements, states = band[0].elements, band[0].states
    count = min(_MOST_STARTS, int(_START_WORK / (elements**4 * (states - 1) * len(band))))
    random = random_configs(np.random.default_rng(request.seed), count, elements, states)
    starts = judge.whole(np.vstack([best.config, np.zeros_like(best.config), random]))
    ends = [
        judge.ascend(search, judge.settled(search, start))
        for search in request.objective.searches(request.drives)
        for start in starts
    ]
    winner = max(ends, key=lambda end: end.lower)
    changed = winner.lower > first.lower and (winner.beam.config != best.config).any()
    return (winner.beam, winner.variance) if changed else (best, variance[0])


@dataclass(frozen=True, eq=False)
class _Assessed:
    beam: Optimum
    received: Complex  # at the users
    variance: Real
    shortfall: float
    lower: float


@dataclass(frozen=True, eq=False)
class _Judge:
    band: list[Multiport]
    request: Request

    def whole(self, configs: Ints) -> Ints:
        """With the fixed elements in their states, and each group in its leader's."""
        configs[:, list(self.request.fixed)] = list(self.request.fixed.values())
        ties = self.request.ties
        return ties.expand(configs[:, ties.free]) if ties else configs

    def assessed(self, beam: Optimum, variance: Real) -> _Assessed:
        received = received_waves(self.band, self.request, beam)[1][:, : len(self.request.objective.users)]
        shortfall = float(self._shortfall(beam, received, variance)[0])
        lower = float(self.request.objective.utility(np.array(beam.score))) - shortfall
        return _Assessed(beam, received, variance[0], shortfall, lower if np.isfinite(lower) else -np.inf)

    def settled(self, search: Objective, config: Ints) -> _Assessed:
        score, x = search.settle(responses(self.band, search, config[None])[0])
        beam = Optimum(config, x, score)
        return self.assessed(beam, self._variances(config[None], beam))

    def ascend(self, search: Objective, now: _Assessed) -> _Assessed:
        """Each step ranks the changes of one element, and makes the best 1, 2, 4 or more of them together."""
        network, request = self.band[0], self.request
        free = np.setdiff1d(request.ties.free if request.ties else np.arange(network.elements), list(request.fixed))
        moves = np.array([(element, step) for element in free for step in range(1, network.states)], dtype=int)
        assert network.error_model is not None
        solves = (3 + len(network.error_model.samples)) * len(self.band) * now.beam.precoder.shape[2]
        most = max(8, int(_STEP_WORK / (solves * network.elements**3)))
        rng = np.random.default_rng(request.seed)
        for _ in range(_MOST_STEPS if len(moves) else 0):
            elements, steps = rng.permutation(moves)[:most].T
            states = (now.beam.config[elements] + steps) % network.states
            ranked = self._gainers(search, now, elements, states)
            trials = []
            for count in 2 ** np.arange(len(ranked).bit_length()):
                config, chosen = now.beam.config.copy(), ranked[:count][::-1]  # an element's best state is set last
                config[elements[chosen]] = states[chosen]
                trials.append(self.settled(search, self.whole(config[None])[0]))
            if (best := max([now, *trials], key=lambda trial: trial.lower)) is now and most >= len(moves):
                break
            now = best
        return now

    def _gainers(self, search: Objective, now: _Assessed, elements: Ints, states: Ints) -> Ints:
        """Those of these changes that raise the bound, best first. Their errors are those of the present signal."""
        configs = np.tile(now.beam.config, (len(elements) + 1, 1))  # the last stays as it is
        configs[np.arange(len(elements)), elements] = states
        configs = self.whole(configs)
        scores = search.scores(responses(self.band, search, configs).transpose(1, 2, 0))
        shortfall = self._shortfall(now.beam, now.received, self._variances(configs, now.beam))
        lower = self.request.objective.utility(scores) - shortfall
        gainers = np.flatnonzero(lower > lower[-1])
        return gainers[np.argsort(-lower[gainers], kind="stable")]

    def _variances(self, configs: Ints, beam: Optimum) -> Real:
        variance = received_variances(self.band, self.request, configs, beam.precoder)
        assert variance is not None
        return variance

    def _shortfall(self, beam: Optimum, received: Complex, variance: Real) -> Real:
        errors = BARS * np.sqrt(variance[:, :, : received.shape[1]])
        return self.request.objective.shortfall(beam.score, received, errors)
