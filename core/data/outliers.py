"""The one rule for outliers: a heavy-tailed likelihood, whose scale is the usual squared residual.

Callers divide each squared residual by what its leverage allows, so that a sweep is not blamed for being hard to
predict.
"""

import numpy as np

from dmacal.core.base.arrays import Bools, Ints, Real

_USUAL_QUANTILE = 0.7  # above the median, since many sweeps may be of an easier kind than the rest
_TAIL_FROM = 15.0  # times the usual; the noise of one complex entry passes it once in 10⁸
_OUTLIER_FROM = 2.0  # times the start of the tail


def usual(squares: Real, least: float = 0.0) -> float:
    """The scale of squared residuals, which a few outliers do not move. NaN counts as huge."""
    rank = int(_USUAL_QUANTILE * (len(squares) - 1))
    return max(float(np.nan_to_num(np.partition(squares, rank)[rank], nan=np.inf)), least, 1e-30)


def tail_weights(squares: Real) -> Real:
    """Factors on squared residuals that cap those in the tail. They are 1 elsewhere, so that clean data gets plain
    least squares."""
    with np.errstate(invalid="ignore"):
        weights: Real = np.nan_to_num(1 / np.maximum(1, squares / (_TAIL_FROM * usual(squares))))
    return weights


def capped(squares: Real) -> Real:
    squares = np.nan_to_num(squares, nan=1e30, posinf=1e30)
    return squares * tail_weights(squares)


def is_outlier(squares: Real, scale: float, equations: float | Real | Ints = 1) -> Bools:
    """`scale` is the usual square. A magnitude, which is half of an equation, has a longer tail."""
    return ~(squares * np.minimum(equations, 1) <= _OUTLIER_FROM * _TAIL_FROM * scale)
