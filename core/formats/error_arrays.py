"""A model's error bars, as the arrays of its file."""

from typing import Any

import numpy as np

from dmacal.core.model.error_model import ErrorModel
from dmacal.core.model.model import Model

_NAMES = ("error_into", "error_out", "error_sizes", "error_weights")


def error_arrays(model: Model) -> dict[str, Any]:
    spreads = [network.error_model for network in model.networks if network.error_model]
    if len(spreads) < len(model.networks):
        return {}
    parts = [
        (one.into.astype("c8"), one.out.astype("c8"), [one.of_r, one.of_t, one.elsewhere], one.weights)
        for one in spreads
    ]
    return dict(zip(_NAMES, map(np.stack, zip(*parts, strict=True)), strict=True))


def read_error_models(arrays: dict[str, Any], count: int, ports: int, positions: int) -> list[ErrorModel | None]:
    """One for each of `count` frequencies. Raises ValueError or KeyError if the arrays are damaged."""
    if _NAMES[0] not in arrays:
        return [None] * count
    into, out, sizes, weights = (arrays[name] for name in _NAMES)
    if not (into.shape[::2] == out.shape[::2] == (count, ports) and into.ndim == out.ndim == 3) or not (
        sizes.shape == (count, 3) and weights.shape in ((count, 0), (count, positions))
    ):
        raise ValueError("its error bars do not match the other arrays")
    if (
        not all(np.isfinite(one).all() for one in (into, out, sizes, weights))
        or (sizes < 0).any()
        or (weights < 0).any()
    ):
        raise ValueError("its error bars hold impossible numbers")
    return [ErrorModel(into[k], out[k], sizes[k, 0], sizes[k, 1], weights[k], sizes[k, 2]) for k in range(count)]
