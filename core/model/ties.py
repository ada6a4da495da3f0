"""Elements that always switch together, as when a surface is wired by columns. A model treats them as one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.model.network import Multiport
from dmacal.core.model.sheet import Sheet


@dataclass(frozen=True, eq=False)
class Ties:
    """Element i is in state `states[i, k]` whenever element `leader[i]` is in state k.

    A free element leads itself. One that was never switched has the same state whatever its leader does.
    """

    leader: Ints  # (elements,)
    states: Ints  # (elements, states)

    @cached_property
    def free(self) -> Ints:
        """The elements whose states settle those of all the others."""
        return np.unique(self.leader)

    def expand(self, free_configs: Ints) -> Ints:
        """Whole configurations (..., elements) from the states of the free elements."""
        led = np.asarray(free_configs)[..., np.searchsorted(self.free, self.leader)]
        whole: Ints = self.states[np.arange(len(self.leader)), led].astype(np.uint8)
        return whole

    def require_kept(self, configs: Ints) -> None:
        """Refuse configurations that split a group, since nothing is known about those."""
        rows, elements = np.nonzero(self.expand(configs[:, self.free]) != configs)
        if not len(rows):
            return
        element = int(elements[0])
        if np.ptp(self.states[element]):
            cause = f"always switched together with element {self.leader[element] + 1}"
        else:
            cause = f"always in state {self.states[element, 0]}"
        raise InputError(
            f"Configuration {numbered(np.unique(rows))} is of a kind that the model has not seen: in the measurements, "
            f"element {element + 1} was {cause}. Keep to that, or measure the element on its own and fit again."
        )

    def reduced(self, network: Multiport) -> Multiport:
        """The network of the free elements alone."""
        ports = np.r_[: network.feeds, network.feeds + self.free]

        def fewer(one: Multiport) -> Multiport:
            rows = np.r_[ports, one.ports : one.s.shape[0]]
            sag = None if one.sag is None else one.sag[self.free]
            return Multiport(one.s[np.ix_(rows, ports)], one.loads[self.free], sag)

        return replace(network, sheet=None).changed(fewer)

    def whole(self, reduced: Multiport) -> Multiport:
        """The inverse: each leader stands for its group, and the others reflect nothing in any state."""
        elements, ports = len(self.leader), np.r_[: reduced.feeds, reduced.feeds + self.free]
        size = reduced.feeds + elements

        def spaced(values: Any, filler: float = 0) -> Any:
            every = np.full((elements, *values.shape[1:]), filler, dtype=values.dtype)
            every[self.free] = values
            return every

        def more(one: Multiport) -> Multiport:
            s = np.zeros((size + one.positions, size), dtype=complex)
            s[np.ix_(np.r_[ports, size : len(s)], ports)] = one.s
            return Multiport(s, spaced(one.loads), None if one.sag is None else spaced(one.sag))

        whole = reduced.changed(more)
        if not isinstance(whole.sheet, Sheet):
            return whole
        return replace(whole, sheet=replace(whole.sheet, places_m=spaced(whole.sheet.places_m, np.nan)))


def find_ties(configs: Ints, states: int) -> Ties | None:
    """The ties that hold in all these configurations; None if every element switches on its own."""
    elements = configs.shape[1]
    leader, table = np.full(elements, -1), np.tile(np.arange(states, dtype=np.uint8), (elements, 1))
    patterns: dict[bytes, int] = {}
    for element, column in enumerate(np.ascontiguousarray(configs.T)):
        _, first, index = np.unique(column, return_index=True, return_inverse=True)
        if len(first) == 1:
            table[element] = column[0]
            continue
        # Named by where each first appears, states compare equal even if one element is wired the other way round.
        leader[element] = patterns.setdefault(first[index].tobytes(), element)
        table[element, configs[first, leader[element]]] = column[first]
    if not patterns or len(patterns) == elements:
        return None
    return Ties(np.where(leader < 0, min(patterns.values()), leader), table)
