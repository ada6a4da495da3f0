"""The published method (Tapie and del Hougne, arXiv 2512.22607, Steps 1.1 to 2.3). torch loads on first use."""

from collections.abc import Callable

import numpy as np

from dmacal.core.base.arrays import Progress, no_progress
from dmacal.core.base.errors import InputError
from dmacal.core.base.extras import require_torch
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.toggles import toggle_changes
from dmacal.core.estimate.paper.consensus import consensus_vectors, split_random
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.model.network import Multiport


def require_usable(states: int, source: str) -> None:
    """Refuse, without loading torch, what this method cannot fit here."""
    if states > 2:
        raise InputError(
            f"{source} has elements of {states} states, but --method adam is the published method, which knows "
            "only two. Use --method lm."
        )
    require_torch("--method adam")


def fit_phase1(
    data: Measurements,
    *,
    seed: int = 0,
    restart: int = 0,
    progress: Progress = no_progress,
    watch: Callable[[Multiport], bool] | None = None,
) -> CouplingFit:
    """Steps 1.1 to 1.3, from one random start. `watch` sees the network at each validation, and stops it with True."""
    require_usable(data.states, data.source)
    r0, delta = toggle_changes(data)
    training, validation = split_random(data, seed)
    from dmacal.core.estimate.paper.adam_descent import Proxy, descend

    rng = np.random.default_rng([seed, restart, 1])
    return descend(Proxy(r0, consensus_vectors(delta), delta, rng), training, validation, rng, progress, watch)
