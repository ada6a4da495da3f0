"""The one loop of starts and escapes, and what it may propose.

A proposal is told the best candidate so far, and how often it has failed to improve on that. It gives a new candidate,
or None if it has nothing more to offer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import power
from dmacal.core.estimate.search.candidates import AS_GOOD, Candidate, Search, preferred
from dmacal.core.estimate.search.escape import exchanged, other_root, third_order_residual
from dmacal.core.estimate.search.fresh import direct_candidate, relaxed_candidate, uncoupled_candidate
from dmacal.core.estimate.search.starts import symmetrised
from dmacal.core.estimate.solver.evidence import LEAST_COUPLING

Proposal = Callable[[Search, Candidate, int], Candidate | None]

_SHORT = 2.0  # times the noise: an error above it leaves room for something that the model lacks
_LOCAL_MINIMUM = 1e-4  # a loss above this may be of one, whatever the noise
_CHEAP_WORK = 5e8  # rows × ports² × (outer ports + 3) over all steps: some seconds
_SCORE = 1.5  # of a test of the residuals, whose chance value is 1 ± 0.3


def best_candidate(search: Search, first: Candidate) -> Candidate:
    """Improve on `first` until the noise is reached or nothing is left to propose. The proposal that costs least for
    its chances goes first. Work that gains nothing may take some seconds, or five descents while the loss is
    high."""
    best, failures, gained_at = first, dict.fromkeys(_COSTS, 0.0), len(search.history)
    descent = max(first.steps, 15)  # steps; a start from a neighbour takes fewer than an escape would
    step_work = len(first.rows) * first.blocks.size**2 * (first.blocks.ports.outer + 3)
    while best.loss > max(_SHORT * search.noise_loss, _LOCAL_MINIMUM / 1000):
        propose = min(_COSTS, key=lambda one: _COSTS[one] * (1 + failures[one]))
        allowed = max(_CHEAP_WORK / step_work, (5 if best.loss > _LOCAL_MINIMUM else 1) * descent)
        if failures[propose] == np.inf or len(search.history) - gained_at + _COSTS[propose] * descent > allowed:
            break
        candidate = propose(search, best, int(failures[propose]))
        failures[propose] += np.inf if candidate is None else 1
        best, before = preferred(best, candidate or best), best
        if AS_GOOD * best.loss < before.loss:
            failures, gained_at = dict.fromkeys(_COSTS, 0.0), len(search.history)
    return best


def _misfit(search: Search, best: Candidate) -> bool:
    """Whether the training residuals may be more than noise. With too few equations they never are."""
    return search.plenty > 1 and best.descent.evidence.noise > _SHORT * search.equation_noise


def _stuck(search: Search, best: Candidate) -> bool:
    return _misfit(search, best) and (search.noise is not None or best.loss > _LOCAL_MINIMUM)


def _untie_ports(search: Search, best: Candidate, failures: int) -> Candidate | None:
    """Where an entry was measured one way only, nothing but the fit can show the ports' errors."""
    unseen = np.isnan(search.responses.means[: search.responses.reflected])
    one_way = best.blocks.ports.reciprocal and (unseen != unseen.T).any()
    if failures or "ports" not in search.forms or not one_way:
        return None
    return search.candidate(best.network, best.blocks.in_form("ports"))


def _add_sag(search: Search, best: Candidate, failures: int) -> Candidate | None:
    """If a score test says that it would explain more of the residuals than it would of noise."""
    if failures or not search.may_sag or best.network.sag is not None or not _misfit(search, best):
        return None
    blocks = replace(best.blocks, loads=replace(best.blocks.loads, sag_about=float((best.rows.configs > 0).mean())))
    problem = search.residuals(best)
    problem = problem.reweighted(1 / np.maximum(1, problem.strength))
    problem = replace(problem, rows=replace(problem.rows, blocks=blocks))
    slope, curvature = blocks.split(problem.gradient())[1][-1], problem.load_curvature()[-1]
    explained = (power(slope[curvature > 0]) / curvature[curvature > 0]).mean() * problem.rows.equations
    return search.candidate(best.network, blocks) if explained > _SCORE * problem.errors.mean() else None


def _drop_coupling(search: Search, best: Candidate, failures: int) -> Candidate | None:
    weak = power(best.network.block("MM")).sum(axis=1).mean() < LEAST_COUPLING / 10
    if failures or "uncoupled" in search.tried or not (weak or best.loss > 10 * _LOCAL_MINIMUM):
        return None
    search.tried.add("uncoupled")
    return uncoupled_candidate(search, search.blocks)


def _use_layout(search: Search, best: Candidate, failures: int) -> Candidate | None:
    """It cannot help where the equations are twice the unknowns."""
    if "layout" in search.tried or search.responses.places_m is None or not 0.5 <= search.plenty <= 2:
        return None
    search.tried.add("layout")
    propose = direct_candidate if search.blocks.ports.reciprocal else relaxed_candidate
    return propose(search, layout=True) if best.loss > _SHORT**3 * search.noise_loss else None


def _other_root(search: Search, best: Candidate, failures: int) -> Candidate | None:
    if failures > 2 or not (best.blocks.mirrored and search.responses.sources == 1 and _stuck(search, best)):
        return None
    flipped = other_root(best.descent.unknowns, search.residuals(best), failures)
    return search.candidate(best.frame.network(flipped), best.blocks)


def _exchange(search: Search, best: Candidate, failures: int) -> Candidate | None:
    link = search.responses.means.size == 1 and not search.blocks.ports.reciprocal and search.blocks.symmetric
    if failures >= min(3, best.blocks.elements) or not (link and _misfit(search, best)):
        return None
    network = best.network if best.blocks.symmetric else symmetrised(best.network)
    scores = third_order_residual(search.residuals(best))
    element = int(scores.argsort()[-1 - failures])
    if scores[element] < _SCORE and not _stuck(search, best):
        return None
    return search.candidate(exchanged(network, element), search.blocks)


def _restart(search: Search, best: Candidate, failures: int) -> Candidate | None:
    # With few equations, C free may only have overfitted.
    scarce = not failures and search.blocks.form not in search.tried and 0.5 <= search.plenty < 4
    again = failures < 3 and search.blocks.ports.reciprocal and _stuck(search, best)
    return direct_candidate(search) if again or (scarce and best.loss > _LOCAL_MINIMUM) else None


def _relax(search: Search, best: Candidate, failures: int) -> Candidate | None:
    return relaxed_candidate(search) if failures < 4 and _stuck(search, best) else None


# In descents from a rough start.
_COSTS: dict[Proposal, float] = {
    _untie_ports: 0.1,
    _add_sag: 0.2,
    _drop_coupling: 0.3,
    _other_root: 0.4,
    _exchange: 0.4,
    _use_layout: 1.0,
    _relax: 1.5,
    _restart: 1.6,
}
