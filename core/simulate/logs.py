"""Logs as laboratories gather them. dmacal would have planned none of these but the random one."""

from collections.abc import Callable

import numpy as np

from dmacal.core.base.arrays import Ints, power
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import random_configs, toggle_configs
from dmacal.core.simulate.twin import Twin

Log = Callable[[np.random.Generator, Multiport, int], Ints]


def _hill_climb(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    """Each element in turn is flipped, and stays so if the power at one position rises."""
    user, tried = [int(rng.integers(network.positions))], np.empty((count, network.elements), dtype=np.uint8)
    best, highest = random_configs(rng, 1, network.elements)[0], 0.0
    for step, config in enumerate(tried):
        config[:] = best ^ (np.arange(network.elements) == step % network.elements)
        if (level := float(power(network.respond(config[None], user)[1]).sum())) > highest:
            best, highest = config, level
    return tried


def _hill_climbs(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    climbs = int(rng.integers(2, 7))
    return np.vstack([_hill_climb(rng, network, count // climbs) for _ in range(climbs)])


def _sparse(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    return np.asarray(rng.random((count, network.elements)) < rng.uniform(0.05, 0.2), dtype=np.uint8)


def _counting(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    return np.asarray(np.arange(count)[:, None] >> np.arange(network.elements).clip(max=62) & 1, dtype=np.uint8)


def _steering(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    """One-bit phase gradients, with the elements taken as a line."""
    slope, phase = rng.uniform(0, 2 * np.pi, (2, count, 1))
    return np.asarray(np.cos(slope * np.arange(network.elements) + phase) > 0, dtype=np.uint8)


def _walk(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    """One random element changes at each step."""
    flips = np.eye(network.elements, dtype=int)[rng.integers(network.elements, size=count)]
    return np.asarray(flips.cumsum(axis=0) % 2, dtype=np.uint8)


def _random(rng: np.random.Generator, network: Multiport, count: int) -> Ints:
    return random_configs(rng, count, network.elements)


LOGS: dict[str, Log] = {
    "hill climb": _hill_climb,
    "hill climbs": _hill_climbs,
    "sparse": _sparse,
    "counting": _counting,
    "steering": _steering,
    "walk": _walk,
    "random": _random,
}


def logged(twin: Twin, kind: str, count: int, seed: int = 0) -> Measurements:
    """The reference, the toggles and `count` configurations of one of `LOGS`, each at every position."""
    network = twin.truth.networks[0]
    log = LOGS[kind](np.random.default_rng([seed, 24]), network, count)
    configs = np.vstack([np.zeros_like(log[:1]), toggle_configs(network.elements), log])
    return twin.everywhere(configs, roles_of(configs), seed=seed)
