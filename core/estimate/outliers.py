"""Telling sweeps that went wrong from sweeps that are merely hard to predict."""

import numpy as np

from dmacal.core.arrays import Real
from dmacal.core.estimate.linearised import Linearised

REJECT_ABOVE = 100.0  # a squared residual this many times the usual one


def surprise(problem: Linearised) -> Real:
    """Each row's squared residual over the usual one. A resonant configuration is allowed more, as it is touchier."""
    strength = problem.strength
    allowed = np.maximum(1, strength / max(float(np.median(strength)), 1e-30)) ** 2
    errors = np.nan_to_num(problem.errors / allowed, nan=np.inf)
    # Sparse configurations fit well long before the others do, so "usual" is taken above the median.
    ratios: Real = errors / max(float(np.quantile(errors, 0.7, method="lower")), 1e-30)
    return ratios


def trust(problem: Linearised) -> Real:
    """Factors on the rows' weights: 1 for all but the outliers, so that clean data gets plain least squares."""
    factors: Real = 1 / np.maximum(1, surprise(problem) / (REJECT_ABOVE / 5))
    return factors


def typical_error(problem: Linearised) -> float:
    """The mean squared residual of a row, outliers aside."""
    return float(np.nan_to_num(problem.errors * trust(problem) ** 2, nan=np.inf).mean())
