"""The second part of a guided plan: a model of R chooses the configurations to scan.

With barely more equations than unknowns, random configurations leave some direction of W almost unexcited, and the
noise in that direction is magnified. Switching their elements one at a time, to lower the variance of Phase 2's
predictions (an I-optimal design), fills those directions in.
"""

from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.base.threads import own_threads
from dmacal.core.model.network import Multiport
from dmacal.core.plans.paths import Paths
from dmacal.core.plans.plan import Plan, balanced_configs, random_configs, scan_blocks, scans_least

_MOST_DESIGNS = 24  # positions take turns among several, so that the scan also brings new equations for R
_ROUNDS = 6  # switches tried in each configuration
_SHORT_ROUNDS = 2  # in a short scan, where more were not seen to gain anything
_CANDIDATES = 64  # elements considered for one switch
_WORK = 2e10  # multiplications in all: some seconds


@own_threads()
def complete_plan(plan: Plan, network: Multiport, paths: Paths | None = None) -> Plan:
    """The plan with its pending sweeps chosen and appended."""
    rng, network = np.random.default_rng([plan.seed, 1]), network.referenced
    ports = network.ports

    def draw(count: int) -> Ints:
        return random_configs(rng, count, network.elements, network.states)

    usual = network.incident(draw(10 * ports // network.feeds))
    gram = _gram(usual) / len(usual)
    gram += np.diag(1e-4 * gram.diagonal() + 1e-12)
    whitener = np.linalg.inv(np.linalg.cholesky(gram)).astype(complex)
    cost = max(plan.scans, 1) * ports**2 * (2 * _CANDIDATES + 4 * ports)  # of one round of one design
    rounds = int(np.clip(_WORK / cost, 1, _ROUNDS))
    count = int(np.clip(_WORK / cost / rounds, 1, min(_MOST_DESIGNS, plan.positions)))
    if plan.scans < scans_least(network.feeds, network.elements):
        # Such a scan relies on a sheet of sources, and so on each position showing what its neighbours do not.
        count, rounds = plan.positions, min(int(_WORK / cost / plan.positions), _SHORT_ROUNDS)
    designs = [
        _improved(balanced_configs(rng, plan.scans, network.elements, network.states), network, whitener, rounds, rng)
        for _ in range(count)
    ]
    paths = paths or Paths.direct(network.feeds)
    blocks = [
        block
        for position in range(plan.positions)
        for block in scan_blocks(designs[position % count], draw(plan.tests), position, paths)
    ]
    return replace(plan.followed_by(blocks, paths), pending=0)


def _gram(waves: Complex) -> Complex:
    side_by_side = waves.transpose(1, 0, 2).reshape(waves.shape[1], -1)
    return side_by_side @ side_by_side.conj().T


def _improved(configs: Ints, network: Multiport, whitener: Complex, rounds: int, rng: np.random.Generator) -> Ints:
    """Each configuration in turn makes the switch that most lowers tr (Σ W Wᴴ)⁻¹, with W whitened."""
    waves = whitener @ network.incident(configs)
    ridge = 1e-3 * len(configs) * np.eye(len(whitener))
    for row in list(range(len(configs))) * rounds:
        covariance = np.linalg.inv(_gram(np.delete(waves, row, axis=0)) + ridge)
        elements = rng.permutation(network.elements)[:_CANDIDATES]
        states = (configs[row, elements] + rng.integers(1, network.states, len(elements))) % network.states
        outgoing, incoming = _switches(network, configs[row], elements, states)
        # The last candidate changes nothing.
        outgoing, incoming = (
            np.pad(whitener[:, network.feeds :] @ outgoing, ((0, 0), (0, 1))),
            np.pad(incoming, ((0, 1), (0, 0))),
        )
        candidates = waves[row] + outgoing.T[:, :, None] * incoming[:, None]
        spread = covariance @ waves[row] + (covariance @ outgoing).T[:, :, None] * incoming[:, None]
        leverage = np.eye(network.feeds) + candidates.conj().transpose(0, 2, 1) @ spread
        gains = np.trace(np.linalg.solve(leverage, spread.conj().transpose(0, 2, 1) @ spread), axis1=1, axis2=2).real
        best = int(gains.argmax())
        if best < len(elements):
            configs[row, elements[best]], waves[row] = states[best], candidates[best]
    return configs


def _switches(network: Multiport, config: Ints, elements: Ints, states: Ints) -> tuple[Complex, Complex]:
    """Putting `elements[n]` into `states[n]` adds the outer product of column n and row n of these to X."""
    loads, coupling = network.loads[np.arange(network.elements), config], network.block("MM")
    loop = np.linalg.inv(np.eye(network.elements) - loads[:, None] * coupling)
    arriving = network.block("MF") + coupling @ (loop @ (loads[:, None] * network.block("MF")))
    change = network.loads[elements, states] - loads[elements]
    returned = (coupling[elements] * loop[:, elements].T).sum(axis=1)
    return loop[:, elements] * (change / (1 - change * returned)), arriving[elements]
