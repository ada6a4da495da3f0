"""Finding and choosing frequencies on a grid. Nothing is ever interpolated."""

from collections.abc import Sequence

import numpy as np

from dmacal.core.base.arrays import Ints, Real
from dmacal.core.base.errors import InputError

SAME_FREQUENCY = 1e-6  # relative; files round their frequencies


def find_frequency(grid_hz: Real, wanted_hz: float) -> int | None:
    """The index of a frequency, or None if the grid lacks it. An unknown one (NaN) matches none."""
    matches = np.flatnonzero(np.isclose(grid_hz, wanted_hz, rtol=SAME_FREQUENCY))
    return int(matches[np.argmin(abs(grid_hz[matches] - wanted_hz))]) if len(matches) else None


def list_frequencies(grid_hz: Real, near_hz: float | None = None) -> str:
    """The first dozen, or the dozen nearest to `near_hz`, as --frequency-hz takes them."""
    order = np.arange(len(grid_hz)) if near_hz is None else np.argsort(abs(grid_hz - near_hz), kind="stable")
    shown = np.sort(order[:12])
    words = [f"{value:.9g}" for value in grid_hz[shown]]
    before = ["..."] if len(shown) and shown[0] > 0 else []
    after = ["..."] if len(shown) and shown[-1] < len(grid_hz) - 1 else []
    return ", ".join(before + words + after)


def describe_grid(frequency_hz: Real) -> str:
    if np.isnan(frequency_hz).any():
        return "frequency unknown" if len(frequency_hz) == 1 else f"{len(frequency_hz)} unknown frequencies"
    if len(frequency_hz) == 1:
        return f"{frequency_hz[0]:.10g} Hz"
    return f"{len(frequency_hz)} frequencies from {frequency_hz.min():.10g} to {frequency_hz.max():.10g} Hz"


def choose_frequencies(grid_hz: Real, wanted_hz: float | Sequence[float] | None) -> Ints:
    """The indices of the wanted frequencies, rising; by default of all but 0 Hz. Nothing is interpolated."""
    if wanted_hz is None:
        if not grid_hz.any():
            raise InputError("its only frequency is 0 Hz, where nothing radiates. Give the antenna's frequency.")
        return np.flatnonzero(grid_hz != 0)
    wanted = np.atleast_1d(np.asarray(wanted_hz, dtype=float))
    if not len(wanted) or not (np.isfinite(wanted) & (wanted > 0)).all():
        raise InputError("--frequency-hz takes positive frequencies, such as 19e9.")
    nearest = abs(grid_hz[:, None] - wanted).argmin(axis=0)
    for asked, found in zip(wanted, grid_hz[nearest], strict=True):
        if not abs(found - asked) <= SAME_FREQUENCY * asked:
            raise InputError(
                f"it has no point at {asked:.10g} Hz, only {describe_grid(grid_hz)}. The nearest is "
                f"--frequency-hz {found:.10g}."
            )
    return np.unique(nearest)


def frequency_subset(grid_hz: Real, wanted_hz: float | Sequence[float]) -> tuple[Ints, Real]:
    """The indices and values of the wanted frequencies. Where the grid is unknown, they say what it is."""
    if not np.isnan(grid_hz).any():
        index = choose_frequencies(grid_hz, wanted_hz)
        return index, grid_hz[index]
    stated = np.atleast_1d(np.asarray(wanted_hz, dtype=float))
    if len(choose_frequencies(stated, wanted_hz)) != len(grid_hz) or len(stated) != len(grid_hz):
        raise InputError(f"its {len(grid_hz)} frequencies are not recorded, so --frequency-hz must list them all.")
    return np.arange(len(stated)), stated
