"""The rows that a fit keeps back to judge itself. They follow from the data and the seed alone."""

import numpy as np

from dmacal.core.base.arrays import Bools, Ints
from dmacal.core.base.errors import InputError
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.estimate.responses import entries_of, probes_of
from dmacal.core.plans.plan import random_needed

FEWEST_RANDOM = 6
_ENOUGH_DENSE = 40  # configurations; with fewer, the sparser ones have to stand in
_HELD_SHARE = 20  # one configuration in so many, which costs the validated fit a quarter of a decibel
_HELD_CONFIGS = 8, 64  # at the least and at the most, where each has many entries
_HELD_ENTRIES = 40, 100, 200  # at the least, if a tenth allows, and at the most: ζ to within 0.7, 0.4 and 0.3 dB
_JUDGED_POSITIONS = 40  # enough for ζ of T to within 0.3 dB, while the others lose no row


def typical(data: Measurements) -> Bools:
    """The sweeps of configurations like those that people will use: about half on, or the densest that there are."""
    counts = np.count_nonzero(data.configs, axis=1)
    mixed: Bools = (counts > 1) & (data.roles != "monitor")
    if not mixed.any():
        return mixed
    usual = data.elements * (1 - 1 / data.states) - np.sqrt(data.elements)
    dense: Bools = mixed & (counts >= min(usual, np.quantile(counts[mixed], 0.9)))
    return dense if len(distinct(data.configs[dense])[0]) >= _ENOUGH_DENSE else mixed


def validation_sweeps(data: Measurements, seed: int) -> Bools:
    """The sweeps, repeats included, of the configurations on which Phase 1 is judged."""
    index, entries = distinct(data.configs)[1], entries_of(data, probes_of(data))
    usable = typical(data) & (entries > 0)
    candidates = np.unique(index[usable])
    if data.states**data.elements - 1 - data.elements * (data.states - 1) < FEWEST_RANDOM:
        raise InputError(
            f"{data.source} has {data.elements} element{'s' * (data.elements > 1)} or groups that switch, with only "
            f"{data.states**data.elements} configurations. Those are too few to fit a model and validate it: measure "
            "each of them instead. If more elements should have switched, check the controller."
        )
    if len(candidates) < FEWEST_RANDOM:
        raise InputError(
            f"{data.source} has {len(candidates)} configurations with several elements on, and only those show the "
            f"coupling. Measure about {random_needed(data.feeds, data.elements)} random configurations."
        )
    least, fair, most = (int(wanted / entries[usable].mean()) for wanted in _HELD_ENTRIES)
    least = max(_HELD_CONFIGS[0], least, min(len(candidates) // 10, fair))
    count = min(np.clip(len(candidates) // _HELD_SHARE, least, max(_HELD_CONFIGS[1], most)), len(candidates) // 3)
    return np.isin(index, np.random.default_rng([seed, 10]).permutation(candidates)[:count])


def scan_groups(data: Measurements) -> list[Ints]:
    """Rows of T as tables (positions, rows). A table's positions saw the same configurations, in the same order, and
    have the same entries."""
    config, missing = distinct(data.configs)[1][data.t_row], np.isnan(data.t[:, 0])
    order = np.lexsort((config, data.t_position))
    groups: dict[bytes, list[Ints]] = {}
    for rows in np.split(order, np.flatnonzero(np.diff(data.t_position[order])) + 1) if len(order) else []:
        groups.setdefault(config[rows].tobytes() + missing[rows].tobytes(), []).append(rows)
    return [np.stack(rows) for rows in groups.values()]


def validation_scans(data: Measurements, seed: int) -> Bools:
    """The rows of T on which T is judged: a tenth of the configurations, at some of the positions."""
    rng, held = np.random.default_rng([seed, 11]), np.zeros(len(data.t), dtype=bool)
    config, usable = distinct(data.configs)[1][data.t_row], typical(data)[data.t_row]
    scanned = np.unique(data.t_position)
    judged = np.isin(data.t_position, rng.permutation(scanned)[:_JUDGED_POSITIONS])
    for table in scan_groups(data):
        candidates = np.unique(config[table[0]][usable[table[0]]])
        if len(candidates) > 1:
            chosen = rng.permutation(candidates)[: max(1, len(candidates) // 10)]
            held[table[:, np.isin(config[table[0]], chosen)]] = True
            # With too few rows, positions lean on each other, and would bring a held configuration from next door.
            judged[table] |= len(table) > 1 and table.shape[1] * data.feeds < data.feeds + data.elements
    return held & judged
