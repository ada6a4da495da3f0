"""Other people's arrays brought to the axes of the exchange arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.errors import InputError, NeedsOptions

Arrays = dict[str, NDArray[Any]]
_VECTORS = ("T_index", "frequency_hz", "time_s", "role", "polarisation")
_OF_T = ("sweep", "frequency", "position", "feed")
_AXES = {
    "configs": ("sweep", "element"),
    "R": ("sweep", "frequency", "out", "in"),
    "T": _OF_T,
    "T_db": _OF_T,
    "positions_m": ("position", "xyz"),
    "angles_deg": ("position", "angle"),
    "elements_m": ("element", "xyz"),
}


def order_axes(arrays: Arrays, axes: Mapping[str, Sequence[str]]) -> None:
    """Put the axes in order as `--axes` names them, and make vectors of MATLAB's rows and columns."""
    for name, order in axes.items():
        if name not in _AXES or name not in arrays:
            known = ", ".join(known for known in _AXES if known in arrays)
            raise InputError(f"--axes names {name!r}; it can give the axes of {known}.")
        arrays[name] = _reorder(arrays[name], name, [word.strip().lower() for word in order])
    configs = arrays["configs"]
    if configs.ndim == 3 and 1 in configs.shape[1:]:  # a cell of vectors
        arrays["configs"] = configs.reshape(len(configs), -1)
    if (grid := arrays.get("frequency_hz")) is not None and grid.ndim == 3 and (grid == grid[0]).all():
        arrays["frequency_hz"] = grid[0]  # in a struct array, each sweep has its own copy
    for name in _VECTORS:
        if name in arrays and arrays[name].size == max(arrays[name].shape, default=1):
            arrays[name] = arrays[name].ravel()
    if "R" in arrays:
        _suggest_axes(arrays["configs"], arrays["R"])


def _reorder(values: NDArray[Any], name: str, order: list[str]) -> NDArray[Any]:
    """An axis that `order` does not name has length 1."""
    grid = name == "configs" and {"row", "column"} <= set(order)
    wanted = ("sweep", "row", "column") if grid else _AXES[name]
    spare = values.ndim > len(order) and max(values.shape[len(order) :]) > 1
    if len(set(order)) < len(order) or not set(order) <= set(wanted) or spare:
        raise InputError(
            f"--axes {name}={','.join(order)} does not fit {name}, of shape {values.shape}. Name each of its axes "
            f"once, in order, from: {', '.join(wanted)}."
        )
    order = order + [axis for axis in wanted if axis not in order]
    padded = values.reshape((values.shape + (1,) * len(wanted))[: len(wanted)])
    ordered = padded.transpose([order.index(axis) for axis in wanted])
    return ordered.reshape(len(ordered), -1) if grid else ordered


def _suggest_axes(configs: NDArray[Any], r: NDArray[Any]) -> None:
    """Which axis of R is out and which is in cannot be told from the shape, so the user has to say."""
    if configs.ndim != 2 or configs.dtype.kind in "SU" or r.ndim < 3 or len(r) == len(configs):
        return
    axes = {}
    if r.shape[0] == r.shape[1] and r.shape[-1] in configs.shape and r.ndim <= 4:
        axes["R"] = ["out", "in", *["frequency"] * (r.ndim - 3), "sweep"]
    if r.shape[-1 if axes else 0] == configs.shape[1] != len(configs):
        axes["configs"] = ["element", "sweep"]
    if axes:
        options = [f"--axes {name}={','.join(order)}" for name, order in axes.items()]
        raise NeedsOptions(
            f"the shapes disagree: configs is {configs.shape} and R is {r.shape}, but the sweeps must be the first "
            f"axis of both. If they come last, pass {' '.join(options)}, and likewise for T.",
            {"That is": {"axes": axes}},
        )


def restore_axes(arrays: Arrays, *, matlab: bool, notes: list[str]) -> None:
    """Put back the axes of length 1 that MATLAB drops from the end, and that squeeze() drops anywhere."""
    r, rows = arrays.get("R"), len(arrays["configs"])
    if r is not None and (r.ndim < 3 or (r.ndim == 3 and min(r.shape[1:]) == 1)):
        one_matrix = rows == 1 and r.ndim == 2 and r.shape[0] == r.shape[1]
        if one_matrix or r.size == rows or (r.ndim and len(r) == rows):
            r = arrays["R"] = r[None] if one_matrix else r.reshape(rows, -1, 1, 1)
    for name in {"T", "T_db"} & arrays.keys():
        t, scans = arrays[name], arrays["T_index"].size if "T_index" in arrays else rows
        if t.size == scans == max(t.shape, default=1):
            t = t.reshape(scans)
        if t.shape[:1] != (scans,) or t.ndim > 3:
            continue
        if r is None:
            arrays[name] = _lone_t(t, name, arrays, matlab, notes)
        elif r.ndim in (3, 4):
            frequencies, feeds = r.shape[1] if r.ndim == 4 else 1, r.shape[-1]
            positions = t.size // (scans * frequencies * feeds)
            if positions and _long(t.shape[1:]) == _long((frequencies, positions, feeds)):
                arrays[name] = t.reshape(scans, frequencies, positions, feeds)
    for name, size in (("positions_m", 3), ("elements_m", 3), ("angles_deg", 2)):
        if name in arrays and arrays[name].shape == (size,):
            arrays[name] = arrays[name][None]


def _long(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def _lone_t(t: NDArray[Any], name: str, arrays: Arrays, matlab: bool, notes: list[str]) -> NDArray[Any]:
    """With no R to give the number of feeds, an axis may be of frequencies, positions or feeds."""
    frequencies = arrays["frequency_hz"].size if "frequency_hz" in arrays else 1
    if frequencies > 1 and _long(t.shape[1:])[:1] == [frequencies]:
        t = t.reshape(len(t), frequencies, -1)
    elif t.ndim == 3 or frequencies > 1:
        return t
    else:
        t = t.reshape(len(t), 1, -1)
    placed = np.size(arrays.get("positions_m", ())) / 3 or np.size(arrays.get("angles_deg", ())) / 2
    if (count := t.shape[2]) > 1 and placed != count:
        leading = ["sweep", *["frequency"] * (frequencies > 1)]
        example = f"--axes {name}={','.join(leading)},"
        if not matlab:
            raise NeedsOptions(
                f"{name} has an axis of {count} that could be positions, feeds or frequencies. Say which, as in "
                f"{example}position.",
                {
                    f"If each is a {axis}": {"axes": {name: [*leading, axis]}}
                    for axis in ("position", "feed", "frequency")
                },
            )
        notes.append(f"{name} was read as {count} positions and one feed. If they are feeds, pass {example}feed.")
    return t[..., None]
