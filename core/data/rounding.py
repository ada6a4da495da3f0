"""Readings that were rounded. Each errs by its step over √12, even where its repeats agree."""

import numpy as np

from dmacal.core.base.arrays import Complex, Real, power

_MOST_VALUES = 5000
_TOLERANCE = 0.05  # of a step: the readings may have been stored in single precision since


def rounding_noise(values: Complex, *, phase: bool) -> float:
    """The variance that rounding adds to one entry, in whichever usual notation it was written; 0 if there was none."""
    values = values.ravel()[abs(values.ravel()) > 0][:_MOST_VALUES]
    size, level = abs(values), float(power(values).mean()) if len(values) else 0.0
    # Each notation's steps, as changes of the value.
    radial = max(_step(np.log(size)) ** 2 * level, _step(size) ** 2, _step(size**2) ** 2 / (4 * level or 1))
    polar = radial + _step(np.angle(values[values.imag != 0])) ** 2 * level * phase
    return max(polar, 2 * _step(np.r_[values.real, values.imag]) ** 2 * phase) / 12


def _step(numbers: Real) -> float:
    """Of the even grid on which they lie, or 0."""
    gaps = np.diff(np.unique(numbers))
    gaps = gaps[gaps > 1e-6 * gaps.sum()]
    if len(gaps) < 2 or len(gaps) > len(numbers) / 2:  # so fine a grid would be lost in any noise
        return 0.0
    step = float(np.quantile(gaps, 0.25, method="lower"))
    return step if np.mean(abs(gaps / step - np.round(gaps / step)) < _TOLERANCE) > 0.9 else 0.0
