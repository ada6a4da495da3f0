"""Between the elements as the user numbers and switches them, and the free elements that the estimator fits."""

import re
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Ints, Real
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.data.reference import about_reference, swapped_loads, swapped_states
from dmacal.core.model.network import Multiport
from dmacal.core.model.ties import Ties, find_ties


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Elements that always switch together become one, and states are renamed so that the reference is all 0."""

    ties: Ties | None
    reference: Ints  # of the free elements

    def of(self, data: Measurements) -> Measurements:
        """Other measurements of the same antenna, arranged alike."""
        data = free_only(data, self.ties)
        return replace(data, configs=swapped_states(data.configs, 0, self.reference))

    def undone(self, network: Multiport) -> Multiport:
        """The network for configurations as the user writes them."""
        network = network.changed(lambda one: swapped_loads(one, 0, self.reference).referenced)
        return self.ties.whole(network) if self.ties else network

    def as_written(self, configs: Ints) -> Ints:
        """Configurations of the free elements, as the user writes them."""
        configs = swapped_states(configs, 0, self.reference)
        return self.ties.expand(configs) if self.ties else configs

    @property
    def notes(self) -> list[str]:
        if not self.ties:
            return []
        still = np.ptp(self.ties.states, axis=1) == 0
        notes = [f"Element {numbered(np.flatnonzero(still))} never switched, so the model keeps it as it was."] * bool(
            still.any()
        )
        if (moving := int((~still).sum())) > len(self.ties.free):
            notes.append(
                f"The {moving} elements always switched in {len(self.ties.free)} groups. Each group is fitted as one "
                "element, and the model takes only configurations that keep the groups together."
            )
        return notes


def arrange(data: Measurements, layout: tuple[int, int] | None = None) -> tuple[Measurements, Arrangement]:
    """`layout` is the grid of the elements, or of their groups. It stands in for `elements_m`, in units of its step."""
    ties = find_ties(data.configs, data.states)
    free = data.elements if ties is None else len(ties.free)
    if layout is not None and layout[0] * layout[1] not in (data.elements, free):
        raise InputError(
            f"--layout {layout[0]}x{layout[1]} has {layout[0] * layout[1]} places, but {data.source} has "
            f"{data.elements} elements. Give the rows and columns of the whole grid."
        )
    if layout is not None and layout[0] * layout[1] == data.elements:
        data = replace(data, elements_m=_grid(*layout))
    data = free_only(data, ties)
    if layout is not None and layout[0] * layout[1] == free:
        data = replace(data, elements_m=_grid(*layout))
    data, reference = about_reference(data)
    return data, Arrangement(ties, reference)


def free_only(data: Measurements, ties: Ties | None) -> Measurements:
    """Each group as one element, at its centre."""
    if ties is None:
        return data
    ties.require_kept(data.configs)
    configs, places = data.configs[:, ties.free], data.elements_m
    if places is not None:
        moving = np.ptp(ties.states, axis=1) > 0
        places = np.stack([places[moving & (ties.leader == leader)].mean(axis=0) for leader in ties.free])
    roles = np.where(np.isin(data.roles, ("test", "monitor")), data.roles, roles_of(configs))
    return replace(data, configs=configs, roles=roles, elements_m=places)


def parse_layout(layout: str | tuple[int, int] | None) -> tuple[int, int] | None:
    if layout is None:
        return None
    text = layout if isinstance(layout, str) else "x".join(map(str, layout))
    if not (found := re.fullmatch(r"\s*([1-9]\d{0,5})\s*[xX×*,]\s*([1-9]\d{0,5})\s*", text)):
        raise InputError(f"--layout is {layout!r}. Give the elements' rows and columns, such as 16x16.")
    return int(found[1]), int(found[2])


def _grid(rows: int, columns: int) -> Real:
    row, column = np.indices((rows, columns), dtype=float).reshape(2, -1)
    return np.stack([column, -row, 0 * row], axis=1)
