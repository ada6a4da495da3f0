"""Which feeds a beam may drive together. That depends on what the model was fitted to."""

from collections.abc import Sequence

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Real, power
from dmacal.core.model.model import Model

Drive = tuple[int, ...]  # feeds, from 0


def known_entries(model: Model) -> Bools:
    """(feeds + positions, feeds): the entries of R, then of T, that the model knows."""
    network = model.networks[0]
    radiates = np.r_[np.ones(model.feeds, dtype=bool), network.radiation.any(axis=1)]
    known: Bools = np.tile(radiates[:, None], model.feeds) & (True if model.known is None else model.known)
    return known


def intensity_of(t: Complex, x: Complex) -> Real:
    """|T x|². NaN in T matters only for the feeds that `x` drives."""
    return power(t[..., x != 0] @ x[x != 0])


def coherent_feeds(model: Model) -> list[Drive]:
    """The groups of feeds within which the model knows the phase of T from one feed to the next.

    Powers do not show it. R does, for any two feeds that were measured at the same receiver: it fixes the waves that
    they send to the elements, and those radiate alike whichever feed sent them.
    """
    if model.phase:
        return [tuple(range(model.feeds))]
    heard = known_entries(model)[: model.feeds]
    linked = np.linalg.matrix_power(heard.T @ heard | np.eye(model.feeds, dtype=bool), model.feeds)
    return sorted({tuple(np.flatnonzero(row).tolist()) for row in linked})


def drives(model: Model, positions: Sequence[int], *, reflection: bool = False) -> list[Drive]:
    """The sets of feeds for which the model knows the intensity of any signal at these positions.

    With `reflection` it must also know all that they reflect.
    """
    known = known_entries(model)
    usable = np.asarray(known[model.feeds :][list(positions)].all(axis=0))
    if reflection:
        usable &= known[: model.feeds].all(axis=0)
    groups = (tuple(feed for feed in group if usable[feed]) for group in coherent_feeds(model))
    return [group for group in groups if group]
