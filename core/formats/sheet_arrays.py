"""A model's sources, as the arrays of its file. Frequencies with fewer sites are filled up with zeros."""

from typing import Any

import numpy as np

from dmacal.core.base.arrays import Real
from dmacal.core.model.model import Model
from dmacal.core.model.sheet import KINDS, Sheet


def sheet_arrays(model: Model) -> dict[str, Any]:
    sheets = {k: network.sheet for k, network in enumerate(model.networks) if isinstance(network.sheet, Sheet)}
    if not sheets:
        return {}
    count, largest = len(model.networks), max(sheets.values(), key=lambda sheet: len(sheet.sites_m))
    kinds, sites, ports = len(largest.kinds), len(largest.sites_m), model.feeds + model.elements
    strengths = np.zeros((count, kinds, sites, ports), dtype=np.complex64)
    sites_m, places_m = np.zeros((count, sites, 3)), np.full((count, model.elements, 3), np.nan)
    aperture_m, sizes = np.zeros((count, 2)), np.zeros(count, dtype=int)
    for k, sheet in sheets.items():
        sizes[k], places_m[k], aperture_m[k, : len(sheet.aperture_m)] = (
            len(sheet.sites_m),
            sheet.places_m,
            sheet.aperture_m,
        )
        strengths[k, :, : sizes[k]], sites_m[k, : sizes[k]] = sheet.strengths.reshape(kinds, -1, ports), sheet.sites_m
    return {
        "source_kinds": np.array(largest.kinds),
        "source_count": sizes,
        "source_sites_m": sites_m,
        "source_strengths": strengths,
        "aperture_m": aperture_m,
        "scanned_m": largest.scanned_m,
        "element_places_m": places_m,
    }


def read_sheets(arrays: dict[str, Any], frequency_hz: Real, ports: int, elements: int) -> list[Sheet | None]:
    """One for each frequency. Raises ValueError or KeyError if the arrays are damaged."""
    count = len(frequency_hz)
    if "source_strengths" not in arrays:
        return [None] * count
    kinds, sizes, scanned_m = tuple(arrays["source_kinds"].tolist()), arrays["source_count"], arrays["scanned_m"]
    sites_m, strengths, aperture_m = arrays["source_sites_m"], arrays["source_strengths"], arrays["aperture_m"]
    places_m, sites = arrays["element_places_m"], int(sizes.max())
    shapes = [one.shape for one in (sizes, sites_m, strengths, aperture_m, places_m)]
    wanted = [(count,), (count, sites, 3), (count, len(kinds), sites, ports), (count, 2), (count, elements, 3)]
    if kinds not in KINDS.values() or shapes != wanted or scanned_m.shape[1:] != (3,) or not len(scanned_m):
        raise ValueError("its sources do not match the other arrays")
    finite = all(np.isfinite(one).all() for one in (sites_m, strengths, aperture_m, scanned_m))
    used = np.c_[frequency_hz, aperture_m[:, 0]][sizes != 0]
    if not (finite and (used > 0).all() and (scanned_m[:, 2] > 0).all() and sizes.min() >= 0):
        raise ValueError("its sources hold impossible numbers")
    return [
        Sheet(
            float(frequency_hz[k]),
            tuple(aperture_m[k, aperture_m[k] > 0].tolist()),
            sites_m[k, :size],
            kinds,
            strengths[k, :, :size].reshape(-1, ports),
            scanned_m,
            places_m[k],
        )
        if size
        else None
        for k, size in enumerate(sizes.tolist())
    ]
