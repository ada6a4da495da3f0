"""The robust likelihood of `core/data/outliers.py`, for the residuals of configurations."""

import numpy as np

from dmacal.core.base.arrays import Bools, Real
from dmacal.core.data.outliers import is_outlier, tail_weights, usual
from dmacal.core.estimate.solver.problem import Linearised


def _levelled(problem: Linearised) -> Real:
    """A resonant configuration is allowed a larger residual, since any error of the model shows more in it."""
    levelled: Real = problem.errors / np.maximum(1, problem.strength) ** 2
    return levelled


def robust_weights(problem: Linearised) -> Real:
    """As a factor on the weights this all but removes an outlier. Its fourth root is Huber's rule, under which an
    outlier still pulls, with a bounded force: configurations that are sound but not yet understood are then learnt."""
    return tail_weights(_levelled(problem))


def typical_error(problem: Linearised) -> float:
    """The mean squared residual of a configuration, with those of outliers capped."""
    return float(np.nan_to_num(problem.errors * robust_weights(problem), nan=np.inf).mean())


def outliers(problem: Linearised, least_usual: float) -> Bools:
    squares = _levelled(problem)
    return is_outlier(squares, usual(squares, least_usual), problem.rows.equations)
