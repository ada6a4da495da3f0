"""Configurations that were measured more than once."""

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, power
from dmacal.core.data.measurements import distinct
from dmacal.core.data.outliers import is_outlier, usual

_FEWEST_DIFFERENCES = 16  # their median then gives the noise within 1.5 dB
_MEDIAN_OF_SQUARE = {True: float(np.log(2)), False: 0.4549 / 2}  # of complex noise, and of its part along one direction


def alike(values: Complex, groups: Ints) -> Ints:
    """`groups`, split so that the sweeps of each hold the same entries."""
    missing = np.isnan(values).reshape(len(values), -1)
    if not missing.any():
        return groups
    kinds = distinct(np.packbits(missing, axis=1))[1]
    return np.unique(groups.astype(np.int64) * (kinds.max() + 1) + kinds, return_inverse=True)[1]


def repeat_noise(values: Complex, groups: Ints, *, phase: bool = True) -> float | None:
    """The noise variance of one entry, from each repeat and the one before it, between which little can drift.

    Without `phase` the values are magnitudes, and it is their variance.
    """
    if not len(values):
        return None
    groups = alike(values, groups)
    order = np.argsort(groups, kind="stable")
    again = np.flatnonzero(np.diff(groups[order]) == 0)
    squares = power(values[order[again + 1]] - values[order[again]])
    squares = squares[~np.isnan(squares)]
    if len(squares) < _FEWEST_DIFFERENCES:
        return None
    # From the median, so that a stale sweep is ignored.
    return float(np.median(squares) / _MEDIAN_OF_SQUARE[phase] / (2 if phase else 4))


def outlying_repeats(values: Complex, groups: Ints) -> Bools:
    """The sweeps that are far from the others of their configuration, where at least three can vote."""
    distance = np.full(len(values), np.nan)
    if not len(values):
        return np.zeros(0, dtype=bool)
    groups, seen, values = alike(values, groups), ~np.isnan(values).reshape(len(values), -1), np.nan_to_num(values)
    for group in np.flatnonzero(np.bincount(groups, seen.any(axis=1)) >= 3):
        own = values[groups == group]
        middle = np.median(own.real, axis=0) + 1j * np.median(own.imag, axis=0)
        distance[groups == group] = power(own - middle).reshape(len(own), -1).sum(axis=1)
    voted: Bools = ~np.isnan(distance)
    if not voted.any():
        return voted
    scale = usual(distance[voted], 1e-12 * float(values.var(axis=0).sum()))
    # A median of three lies on one of them, so the usual distance is too small, and most so for a single number.
    return is_outlier(np.nan_to_num(distance), 3 * scale, np.where(seen.sum(axis=1) > 1, 1, 0.25))
