"""The one loop of starts and escapes, and what it may propose.

A proposal is told the best candidate so far, and how often it has failed to improve on that. It gives a new candidate,
or None if it has nothing more to offer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import power
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.coupling import Coupling
from dmacal.core.estimate.blocks.layout import offsets_of
from dmacal.core.estimate.search.candidates import AS_GOOD, Candidate, Search, preferred
from dmacal.core.estimate.search.escape import exchanged, other_root, third_order_residual
from dmacal.core.estimate.search.starts import carried, perturbed, random_network, symmetrised, uncoupled_network
from dmacal.core.estimate.solver.evidence import LEAST_COUPLING
from dmacal.core.model.network import Multiport

Proposal = Callable[[Search, Candidate, int], Candidate | None]

# The prior at the start, as a share of the evidence's. The residuals of a rough start are mostly not noise.
_ROUGH, _LOOSE, FINISHED = 0.3, 0.03, 0.003
_SHORT = 2.0  # times the noise: an error above it leaves room for something that the model lacks
_LOCAL_MINIMUM = 1e-4  # a loss above this may be of one, whatever the noise
_CHEAP_WORK = 5e8  # rows × ports² × (outer ports + 3) over all steps: some seconds
_SCORE = 1.5  # of a test of the residuals, whose chance value is 1 ± 0.3


def best_candidate(search: Search, first: Candidate) -> Candidate:
    """Improve on `first` until the noise is reached or nothing is left to propose. The proposal that costs least for
    its chances goes first. Work that gains nothing may take some seconds, or five times that of `first` while the loss
    is high."""
    best, failures, gained_at = first, dict.fromkeys(_COSTS, 0.0), len(search.history)
    step_work = len(first.rows) * first.blocks.size**2 * (first.blocks.ports.outer + 3)
    while best.loss > max(_SHORT * search.noise_loss, 1e-9):
        propose = min(_COSTS, key=lambda one: _COSTS[one] * (1 + failures[one]))
        allowed = max(_CHEAP_WORK / step_work, (5 if best.loss > _LOCAL_MINIMUM else 1) * first.steps)
        if failures[propose] == np.inf or len(search.history) - gained_at + _COSTS[propose] * first.steps > allowed:
            break
        candidate = propose(search, best, int(failures[propose]))
        failures[propose] += np.inf if candidate is None else 1
        best, before = preferred(best, candidate or best), best
        if AS_GOOD * best.loss < before.loss:
            failures, gained_at = dict.fromkeys(_COSTS, 0.0), len(search.history)
    return best


def first_candidate(search: Search, neighbour: Multiport | None, *, symmetric: bool) -> Candidate:
    """`neighbour` is a network of nearly the same data. R is `symmetric` but for its noise and its ports' tracking."""
    if neighbour is not None and neighbour.s.shape == (plain := _uncoupled_start(search, search.blocks)).s.shape:
        start = min(plain, neighbour, carried(neighbour, plain), key=search.loss)
        if start is not plain:
            return search.candidate(start, search.blocks, _LOOSE)
    layout = search.plenty < 0.5 and search.responses.places_m is not None
    return _direct(search, layout=layout) if symmetric else _relaxed(search, layout=layout)


def uncoupled_candidate(search: Search, blocks: Blocks) -> Candidate:
    """Powers have no regression to start from, and their fit has minima that differ."""
    blocks, responses = replace(blocks, coupling=Coupling("none")), search.training
    if not responses.power_only:
        return search.candidate(_uncoupled_start(search, blocks, by_regression=True), blocks, 0)
    return preferred(*(search.candidate(random_network(responses, search.rng), blocks, 0) for _ in range(4)))


def _uncoupled_start(search: Search, blocks: Blocks, *, by_regression: bool = False) -> Multiport:
    responses, tracking = search.training, np.ones(blocks.ports.receiver_count, dtype=complex)
    if blocks.ports.tracking is not None:
        tracking[: responses.reflected] = blocks.ports.tracking
    responses = replace(responses, values=responses.values / tracking[:, None])
    start = uncoupled_network(responses, symmetric=blocks.ports.reciprocal, by_regression=by_regression)
    start.s[: responses.reflected] *= tracking[: responses.reflected, None]
    return start


def _start(search: Search, blocks: Blocks) -> Multiport:
    """Without coupling at first, and later with a weak random one. With one entry, C = 0 lies on a saddle where the
    source and the receiver see the elements alike."""
    again = blocks.form in search.starts
    search.starts.add(blocks.form)
    if search.responses.power_only:
        start = uncoupled_candidate(search, search.blocks).network
    else:
        start = _uncoupled_start(search, blocks, by_regression=again and search.rng.random() < 0.3)
    saddle = search.responses.means.size == 1 and not blocks.symmetric and blocks.coupling.offsets is None
    return perturbed(start, search.rng, symmetric=blocks.symmetric) if again or saddle else start


def _laid_out(search: Search, blocks: Blocks, layout: bool) -> Blocks:
    if not layout or (places := search.responses.places_m) is None:
        return blocks
    return replace(blocks, coupling=replace(blocks.coupling, offsets=offsets_of(places, symmetric=blocks.symmetric)))


def _direct(search: Search, *, layout: bool = False) -> Candidate:
    blocks = _laid_out(search, search.blocks, layout)
    found = search.candidate(_start(search, blocks), blocks, _ROUGH)
    # Only now can the ports' signs be made to agree with the layout.
    return preferred(found, search.candidate(found.network, blocks, FINISHED)) if layout else found


def _relaxed(search: Search, *, layout: bool = False) -> Candidate:
    """With C free the way to the minimum is far smoother. So fit that, and then tie it as far as the data bear."""
    blocks, few = _laid_out(search, search.blocks.in_form("general"), layout), search.responses.means.size == 1
    # One entry tells C from Cᵀ only weakly, and a firmer prior would not let it.
    general = search.candidate(_start(search, blocks), blocks, _LOOSE if few or search.responses.power_only else _ROUGH)
    best = general if "general" in search.forms else None
    network, rival = general.network, best.loss if best else np.inf
    for tied in [search.blocks.in_form("ports"), search.blocks][
        not search.blocks.ports.reciprocal or search.forms == ("reciprocal",) :
    ]:
        if tied.form in search.forms:
            start = symmetrised(network, _tracking(tied))
            found = search.candidate(start, _laid_out(search, tied, layout), _LOOSE, _SHORT * rival)
            if (best := preferred(best or found, found)) is not found:
                break
            network, rival = found.network, found.loss
    return best or general


def _tracking(blocks: Blocks) -> np.ndarray | None:
    ports = blocks.ports
    return None if not ports.reciprocal else np.ones(ports.source_count) if ports.tracking is None else ports.tracking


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
    return search.candidate(best.network, best.blocks.in_form("ports"), FINISHED)


def _add_sag(search: Search, best: Candidate, failures: int) -> Candidate | None:
    """If a score test says that it would explain more of the residuals than it would of noise."""
    if failures or not search.may_sag or best.network.sag is not None or not _misfit(search, best):
        return None
    blocks = replace(best.blocks, loads=replace(best.blocks.loads, sag_about=float((best.rows.configs > 0).mean())))
    problem = search.residuals(best)
    problem = replace(problem, rows=replace(problem.rows, blocks=blocks)).reweighted(
        1 / np.maximum(1, problem.strength)
    )
    slope, curvature = blocks.split(problem.gradient())[1][-1], problem.load_curvature()[-1]
    explained = (power(slope[curvature > 0]) / curvature[curvature > 0]).mean() * problem.rows.equations
    return search.candidate(best.network, blocks, FINISHED) if explained > _SCORE * problem.errors.mean() else None


def _drop_coupling(search: Search, best: Candidate, failures: int) -> Candidate | None:
    weak = power(best.network.block("MM")).sum(axis=1).mean() < LEAST_COUPLING / 10
    if failures or "uncoupled" in search.starts or not (weak or best.loss > 10 * _LOCAL_MINIMUM):
        return None
    search.starts.add("uncoupled")
    return uncoupled_candidate(search, search.blocks)


def _use_layout(search: Search, best: Candidate, failures: int) -> Candidate | None:
    """It cannot help where the equations are twice the unknowns."""
    if "layout" in search.starts or search.responses.places_m is None or not 0.5 <= search.plenty <= 2:
        return None
    search.starts.add("layout")
    propose = _direct if search.blocks.ports.reciprocal else _relaxed
    return propose(search, layout=True) if best.loss > _SHORT**3 * search.noise_loss else None


def _other_root(search: Search, best: Candidate, failures: int) -> Candidate | None:
    if failures > 2 or not (best.blocks.mirrored and search.responses.sources == 1 and _stuck(search, best)):
        return None
    flipped = other_root(best.descent.unknowns, search.residuals(best), failures)
    return search.candidate(best.frame.network(flipped), best.blocks, FINISHED)


def _exchange(search: Search, best: Candidate, failures: int) -> Candidate | None:
    link = search.responses.means.size == 1 and not search.blocks.ports.reciprocal and search.blocks.symmetric
    if failures >= min(3, best.blocks.elements) or not (link and _misfit(search, best)):
        return None
    network = best.network if best.blocks.symmetric else symmetrised(best.network)
    scores = third_order_residual(search.residuals(best))
    element = int(scores.argsort()[-1 - failures])
    if scores[element] < _SCORE and not _stuck(search, best):
        return None
    return search.candidate(exchanged(network, element), search.blocks, FINISHED)


def _restart(search: Search, best: Candidate, failures: int) -> Candidate | None:
    # With few equations, C free may only have overfitted.
    scarce = not failures and search.blocks.form not in search.starts and 0.5 <= search.plenty < 4
    again = failures < 3 and search.blocks.ports.reciprocal and _stuck(search, best)
    return _direct(search) if again or (scarce and best.loss > _LOCAL_MINIMUM) else None


def _relax(search: Search, best: Candidate, failures: int) -> Candidate | None:
    return _relaxed(search) if failures < 4 and _stuck(search, best) else None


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
