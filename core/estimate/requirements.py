"""What measurements must hold to be fitted. Each lack gets one message, before any work starts."""

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, power
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.data.measurements import Measurements, distinct, entry_means
from dmacal.core.data.reference import has_toggles
from dmacal.core.data.toggles import toggle_changes
from dmacal.core.estimate.validation import validation_sweeps
from dmacal.core.plans.plan import random_needed

_REGRESSION_MARGIN = 1.5  # configurations for each element and state; with fewer, a regression is mostly noise


def require_signal(data: Measurements) -> None:
    """Something was measured, and it changed with the configuration."""
    if not (data.has_r or data.has_t):
        raise InputError(f"{data.source} holds no measured value outside its test sweeps, so there is nothing to fit.")
    if data.has_t and not np.nan_to_num(data.t).any():
        raise InputError(f"{data.source}: T is zero in every sweep. Check the probe's port, or leave T out.")
    name, varies = ("R", _varies(data.r, 0 * data.sweeps)) if data.has_r else ("T", _varies(data.t, data.t_position))
    if not varies and len(distinct(data.configs)[0]) > 1:
        raise InputError(
            f"{data.source}: {name} is the same in every sweep, so the elements never switched. Check the controller."
        )
    if data.configs.all():
        raise InputError(
            f"{data.source}: no element is ever in state 0. States are numbered from 0; `dmacal import` converts "
            "others."
        )


def _varies(values: Complex, groups: Ints) -> bool:
    means = entry_means(values, groups, int(groups.max()) + 1)[0]
    return bool(np.nanmax(power(values - means[groups])) > 1e-26 * np.nanmax(power(means)))


def require_configurations(data: Measurements) -> None:
    """The configurations, once arranged, show each element in each state and the coupling between them."""
    validation_sweeps(data, 0)
    if has_toggles(data):
        if not np.isnan(data.r).any():  # in the paper's plan, a gap among the toggles is likelier a slip than a choice
            toggle_changes(data, remedy=", or pass --no-toggles to start from the random configurations alone")
    elif (count := len(distinct(data.configs)[0])) < _REGRESSION_MARGIN * data.elements * (data.states - 1):
        raise InputError(
            f"{data.source} has no toggles, and {count} configurations are too few to do without. Measure the "
            "reference (every element in state 0), each element alone in each other state, and about "
            f"{random_needed(data.feeds if data.has_r else 1, data.elements)} random configurations in all."
        )
    for state in range(data.states):
        if len(unseen := np.flatnonzero(~(data.configs == state).any(axis=0))):
            raise InputError(
                f"{data.source}: element {numbered(unseen)} is never in state {state}, so its effect is unknown. "
                "Measure random configurations in which every element takes every state."
            )
