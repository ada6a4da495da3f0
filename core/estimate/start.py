"""Where the least-squares fit starts: the antenna as it would be without coupling."""

from dataclasses import replace

import numpy as np

from dmacal.core.arrays import Complex, Ints, power
from dmacal.core.data.measurements import Measurements, distinct, roles_of
from dmacal.core.errors import InputError, numbered
from dmacal.core.estimate.toggles import toggle_changes, toggles_present
from dmacal.core.network import Multiport
from dmacal.core.plan import random_needed


def has_toggles(data: Measurements) -> bool:
    """Whether toggles were part of the plan, rather than met by chance among random configurations."""
    return bool(toggles_present(data).mean() > 0.5)


def uncoupled_responses(data: Measurements, *, by_regression: bool = False) -> tuple[Complex, Complex]:
    """R with nothing on, and what each element adds in each state: measured directly, or else by regression."""
    if has_toggles(data) and not by_regression:
        return toggle_changes(data, remedy=", or pass --no-toggles to start from the random configurations alone")
    configs, index = distinct(data.configs)
    if configs.all():
        raise InputError(
            f"{data.source}: no element is ever in state 0. States are numbered from 0; `dmacal import` converts "
            "others."
        )
    for state in range(data.states):
        unseen = np.flatnonzero(~(configs == state).any(axis=0))
        if len(unseen):
            raise InputError(
                f"{data.source}: element {numbered(unseen)} is never in state {state}, so its effect is unknown. "
                "Measure random configurations in which every element takes every state."
            )
    design = (configs[:, :, None] == np.arange(1, data.states)).reshape(len(configs), -1).astype(float)
    if len(configs) < 1.5 * design.shape[1] and not by_regression:
        raise InputError(
            f"{data.source} has no toggles, and {len(configs)} configurations are too few to do without. Measure the "
            "reference (every element in state 0), each element alone in each other state, and about "
            f"{random_needed(data.feeds, data.elements)} random configurations in all."
        )
    r = data.r[np.unique(index, return_index=True)[1], 0].reshape(len(configs), -1)
    centred = design - design.mean(axis=0)
    effects = np.linalg.solve(centred.T @ centred + 0.1 * design.shape[1] * np.eye(design.shape[1]), centred.T @ r)
    r0 = r.mean(axis=0) - design.mean(axis=0) @ effects
    return r0.reshape(data.feeds, -1), effects.reshape(data.elements, data.states - 1, data.feeds, data.feeds)


def uncoupled_network(r0: Complex, changes: Complex) -> Multiport:
    """The network with C = 0 that explains these changes: each is λ a aᵀ, and λ = 1 for an element's largest."""
    changes = (changes + changes.swapaxes(2, 3)) / 2
    strongest = changes[np.arange(len(changes)), power(changes).sum(axis=(2, 3)).argmax(axis=1)]
    u = np.linalg.svd(strongest)[0][:, :, 0]
    sizes = np.einsum("if,ikfg,ig->ik", u.conj(), changes, u.conj())
    # Noise-free data can hold an exactly dead element, whose waves would be zero and stay zero.
    sizes[sizes == 0] = 1e-9 * max(float(abs(sizes).max()), 1e-30)
    largest = sizes[np.arange(len(sizes)), abs(sizes).argmax(axis=1)][:, None]
    return Multiport.reciprocal(
        s_ff=(r0 + r0.T) / 2,
        s_fm=(np.sqrt(largest) * u).T,
        s_mm=np.zeros((len(u), len(u)), dtype=complex),
        loads=np.pad(sizes / largest, ((0, 0), (1, 0))),
    )


def swapped_states(configs: Ints, first: int, second: Ints) -> Ints:
    """The configurations with each element's states `first` and `second[element]` exchanged."""
    return np.where(configs == first, second, np.where(configs == second, first, configs)).astype(np.uint8)


def swapped_loads(network: Multiport, first: int, second: Ints) -> Multiport:
    """The network for configurations whose states are exchanged as by `swapped_states`."""
    states = np.tile(np.arange(network.states)[:, None], network.elements)
    return Multiport(network.s, np.take_along_axis(network.loads, swapped_states(states, first, second).T, axis=1))


def about_reference(data: Measurements) -> tuple[Measurements, Ints]:
    """The data with states renamed so that its reference is all 0, and that reference in the original names."""
    reference = np.zeros(data.elements, dtype=np.uint8)
    if not has_toggles(data):
        configs = distinct(data.configs)[0]
        # Two configurations differ in element i alone if their hashes agree once that element is left out.
        parts = np.random.default_rng(0).integers(1 << 50, size=(data.states, data.elements))[
            configs, np.arange(data.elements)
        ]
        neighbours = np.zeros(len(configs), dtype=int)
        for hashes in parts.sum(axis=1) - parts.T:
            _, index, counts = np.unique(hashes, return_inverse=True, return_counts=True)
            neighbours += counts[index] - 1
        if neighbours.max() == data.elements * (data.states - 1):
            reference = configs[neighbours.argmax()]
    if not reference.any():
        return data, reference
    configs = swapped_states(data.configs, 0, reference)
    roles = np.where(np.isin(data.roles, ("test", "monitor")), data.roles, roles_of(configs))
    return replace(data, configs=configs, roles=roles), reference
