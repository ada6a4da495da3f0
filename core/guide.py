"""The second part of a guided plan: a model of R chooses the configurations to scan."""

from dataclasses import replace

import numpy as np

from dmacal.core.arrays import Complex, Ints
from dmacal.core.network import Multiport
from dmacal.core.plan import Block, Plan, random_configs, sequence

_CANDIDATES = 40  # random candidates for each configuration chosen
_DESIGNS = 4  # positions take turns among these, so that the scan also brings new equations for R


def complete_plan(plan: Plan, network: Multiport) -> Plan:
    """The plan with its pending sweeps chosen and appended."""
    rng = np.random.default_rng([plan.seed, 1])
    blocks: list[Block] = []
    pool = random_configs(rng, _CANDIDATES * max(plan.scans, 1), network.elements, plan.states)
    waves = network.incident(pool)
    for position in range(plan.positions):
        subset = rng.permutation(len(pool))[: len(pool) // _DESIGNS]
        tested = random_configs(rng, plan.tests, network.elements, plan.states)
        blocks += [(pool[subset[_choose(waves[subset], plan.scans)]], "random", position), (tested, "test", position)]
    configs, roles, position_of = sequence(blocks, plan.configs[:1])
    return replace(
        plan,
        configs=np.vstack([plan.configs, configs]),
        roles=np.concatenate([plan.roles, roles]),
        position=np.concatenate([plan.position, position_of]),
        pending=0,
    )


def _choose(waves: Complex, count: int) -> Ints:
    """Greedy D-optimal choice among candidates' W."""
    covariance = np.eye(waves.shape[1], dtype=complex) * 1e3
    chosen: list[int] = []
    for _ in range(count):
        spread = covariance @ waves
        gain = np.eye(waves.shape[2]) + waves.conj().transpose(0, 2, 1) @ spread
        scores = np.linalg.slogdet(gain)[1]
        scores[chosen] = -np.inf
        best = int(np.argmax(scores))
        covariance = covariance - spread[best] @ np.linalg.solve(gain[best], spread[best].conj().T)
        chosen.append(best)
    return np.array(chosen, dtype=int)
