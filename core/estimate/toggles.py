"""The reference configuration and the single-element toggles, from which every method starts."""

import numpy as np

from dmacal.core.arrays import Bools, Complex
from dmacal.core.data.measurements import Measurements, group_means
from dmacal.core.errors import InputError, numbered


def toggles_present(data: Measurements) -> Bools:
    """(elements, states - 1): whether that element was measured alone in that state."""
    single = data.configs[np.count_nonzero(data.configs, axis=1) == 1]
    present = np.zeros((data.elements, data.states), dtype=bool)
    present[single.argmax(axis=1), single.max(axis=1)] = True
    return present[:, 1:]


def toggle_changes(data: Measurements, *, remedy: str = "") -> tuple[Complex, Complex]:
    """R of the reference, and each toggle's change from it (elements, states - 1, feeds, feeds), averaging repeats."""
    counts = np.count_nonzero(data.configs, axis=1)
    if not (counts == 0).any():
        raise InputError(f"{data.source}: the reference is missing. Measure R with every element in state 0{remedy}.")
    missing = ~toggles_present(data)
    if missing.any():
        state = int(np.flatnonzero(missing.any(axis=0))[0])
        raise InputError(
            f"{data.source}: the toggle of element {numbered(np.flatnonzero(missing[:, state]))} is missing. Measure R "
            f"with that element alone in state {state + 1} and all the others in state 0{remedy}."
        )
    single = data.configs[counts == 1]
    groups = single.argmax(axis=1) * (data.states - 1) + single.max(axis=1) - 1
    toggled, _ = group_means(data.r[counts == 1, 0], groups, missing.size)
    r0 = data.r[counts == 0, 0].mean(axis=0)
    return r0, toggled.reshape(*missing.shape, data.feeds, data.feeds) - r0
