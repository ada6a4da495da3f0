"""A model's series over a turntable's angles, as the arrays of its file. Lower orders are filled up with zeros."""

from typing import Any

import numpy as np

from dmacal.core.base.arrays import Real
from dmacal.core.model.model import Model
from dmacal.core.model.sheet import BASES, KINDS, Basis, Series


def series_arrays(model: Model) -> dict[str, Any]:
    found = {k: network.sheet for k, network in enumerate(model.networks) if isinstance(network.sheet, Series)}
    if not found:
        return {}
    count, ports = len(model.networks), model.feeds + model.elements
    strengths = np.zeros((count, max(len(one.strengths) for one in found.values()), ports), dtype=np.complex64)
    scanned = np.full((count, max(len(one.scanned_deg) for one in found.values()), 3), np.nan)
    basis, figures = np.zeros((count, 2), dtype="U9"), np.zeros((count, 5))
    for k, one in found.items():
        strengths[k, : len(one.strengths)] = one.strengths
        scanned[k, : len(one.scanned_deg)] = np.c_[one.scanned_deg, one.scanned_y]
        basis[k], figures[k] = (
            (one.basis.kind, one.polarisations),
            (one.order, one.basis.cut_deg, one.ridge, one.coverage, one.error_factor),
        )
    return {"series_basis": basis, "series_figures": figures, "series_strengths": strengths, "series_scanned": scanned}


def read_series(arrays: dict[str, Any], frequency_hz: Real, ports: int) -> list[Series | None]:
    """One for each frequency, or none at all. Raises ValueError or KeyError if the arrays are damaged."""
    if "series_strengths" not in arrays:
        return []
    names, figures, strengths, scanned = (
        arrays[f"series_{name}"] for name in ("basis", "figures", "strengths", "scanned")
    )
    count, range_m = len(frequency_hz), float(arrays["range_m"]) if "range_m" in arrays else None
    shapes = [names.shape, figures.shape, *((one.ndim, *one.shape[::2]) for one in (strengths, scanned))]
    if shapes != [(count, 2), (count, 5), (3, count, ports), (3, count, 3)] or "angles_deg" not in arrays:
        raise ValueError("its series does not match the other arrays")

    def series(k: int) -> Series:
        (kind, polarisations), (order, cut_deg, ridge, coverage, factor) = (
            names[k].tolist(),
            figures[k].tolist(),
        )
        basis, rows = Basis(kind, polarisations, cut_deg), scanned[k, np.isfinite(scanned[k]).all(axis=1)]
        sound = np.isfinite(figures[k]).all() and np.isfinite(strengths[k]).all() and len(rows)
        sound = sound and 0 < order < strengths.shape[1] and ridge > 0 and 0 <= coverage <= 1 and factor >= 0
        if not (sound and kind in BASES and polarisations in KINDS):
            raise ValueError("its series holds impossible values")
        if (terms := basis.terms_of_degree(np.arange(int(order) + 1)).sum()) > strengths.shape[1]:
            raise ValueError("its series lacks terms")
        scan = range_m, rows[:, :2], rows[:, 2] != 0
        return Series(float(frequency_hz[k]), basis, int(order), strengths[k, :terms], *scan, ridge, coverage, factor)

    return [series(k) if names[k, 0] else None for k in range(count)]
