"""A model's error bars, as the arrays of its file."""

from typing import Any

import numpy as np

from dmacal.core.model.error_model import ErrorModel
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport

_NAMES = ("error_into", "error_out", "error_sizes", "error_weights")
_OF_SAMPLES = ("error_sample_frequency", "error_sample_s", "error_sample_loads", "error_sample_sag")


def error_arrays(model: Model) -> dict[str, Any]:
    found = [network.error_model for network in model.networks if network.error_model]
    if len(found) < len(model.networks):
        return {}
    parts = [
        (
            one.source_whitener.astype("c8"),
            one.receiver_whitener.astype("c8"),
            [one.of_r, one.of_t, one.elsewhere],
            one.weights,
        )
        for one in found
    ]
    arrays = dict(zip(_NAMES, map(np.stack, zip(*parts, strict=True)), strict=True))
    if any(one.scan_whitener is not None for one in found):
        whiteners = [one.source_whitener if one.scan_whitener is None else one.scan_whitener for one in found]
        arrays["error_scan"] = np.stack(whiteners).astype("c8")
    if samples := [
        (k, sample.s, sample.loads, np.zeros(sample.elements) if sample.sag is None else sample.sag)
        for k, one in enumerate(found)
        for sample in one.samples
    ]:
        arrays |= zip(_OF_SAMPLES, map(np.stack, zip(*samples, strict=True)), strict=True)
        arrays["error_sample_phase"] = np.array(all(one.phase for one in found))
    return arrays


def read_error_models(arrays: dict[str, Any], count: int, ports: int, positions: int) -> list[ErrorModel | None]:
    """One for each of `count` frequencies. Raises ValueError or KeyError if the arrays are damaged."""
    if _NAMES[0] not in arrays:
        return [None] * count
    (into, out, sizes, weights), scan = (arrays[name] for name in _NAMES), arrays.get("error_scan")
    whiteners = [into, out, into if scan is None else scan]
    if not all(one.ndim == 3 and one.shape[::2] == (count, ports) for one in whiteners) or not (
        sizes.shape == (count, 3) and weights.shape in ((count, 0), (count, positions))
    ):
        raise ValueError("its error bars do not match the other arrays")
    if (
        not all(np.isfinite(one).all() for one in (*whiteners, sizes, weights))
        or min(sizes.min(), weights.min(initial=0)) < 0
    ):
        raise ValueError("its error bars hold impossible numbers")
    samples, phase = _read_samples(arrays, ports), bool(arrays.get("error_sample_phase", True))
    return [
        ErrorModel(
            into[k],
            out[k],
            sizes[k, 0],
            sizes[k, 1],
            weights[k],
            sizes[k, 2],
            None if scan is None else scan[k],
            tuple(sample for frequency, sample in samples if frequency == k),
            phase,
        )
        for k in range(count)
    ]


def _read_samples(arrays: dict[str, Any], ports: int) -> list[tuple[int, Multiport]]:
    if _OF_SAMPLES[0] not in arrays:
        return []
    frequency, s, loads, sag = (arrays[name] for name in _OF_SAMPLES)
    shaped = s.ndim == 3 and s.shape[1] >= s.shape[2] == ports and loads.shape == (len(s), *arrays["loads"].shape[1:])
    if not (shaped and frequency.shape == (len(s),) and sag.shape == loads.shape[:2]):
        raise ValueError("its posterior's samples do not match the other arrays")
    if not all(np.isfinite(one).all() for one in (s, loads, sag)) or 1 in np.unique(frequency, return_counts=True)[1]:
        raise ValueError("its posterior's samples hold impossible numbers")
    return [(int(k), Multiport(s[n], loads[n], sag[n] if sag[n].any() else None)) for n, k in enumerate(frequency)]
