"""A plan that grows in rounds.

Round n has two batches: 2n, which its fit learns from, and 2n + 1, the checks on which that fit is scored. They are
measured together, so that the checks cost no further move of the stage or of a cable. The next round learns from both.
Spare sweeps, which keep the bench busy during that fit, are the start of batch 2n + 2.
"""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from dmacal.core.base.arrays import Bools, Ints
from dmacal.core.plans.order import NO_POSITION, Block, sequence
from dmacal.core.plans.plan import (
    Plan,
    balanced_configs,
    coupling_blocks,
    linking_blocks,
    opening_blocks,
    random_configs,
    scan_blocks,
    scan_has_r,
)
from dmacal.core.until.needs import BenchSize

NAME = "until"
_CHECK = "check"  # a role only until the sweeps are in order; they are stored as random ones
_CHECKED_ENTRIES, _CHECKS = 200, (24, 100)  # configurations, at the least and at the most: ζ to about 0.7 dB
_CHECKED_POSITIONS, _TESTED_POSITIONS, _AT_EACH = 24, 40, 3
_REPEATED_ENTRIES, _MOST_REPEATS = 50, 40  # of one configuration, which give the noise of T within a decibel
_PILOT = 16  # configurations at the middle position, which show how much T varies


class Effort(NamedTuple):
    configs: int  # through each path that shows the coupling
    per_position: int  # configurations at the position that has the fewest; 0 before the scan


def last_round(plan: Plan) -> int:
    """The last that has its checks; −1 if none has."""
    return -1 if plan.batch is None else int(plan.batch[plan.batch % 2 == 1].max(initial=-1)) // 2


def has_spares(plan: Plan) -> bool:
    return plan.batch is not None and bool((plan.batch > 2 * last_round(plan) + 1).any())


def effort_of(plan: Plan, size: BenchSize) -> Effort:
    """What the fit of the plan's last round learns from."""
    assert plan.batch is not None
    learnt = plan.batch <= 2 * last_round(plan)
    return Effort(_configs(plan, size, learnt), int(min(_counts_by_position(plan, size, learnt), default=0)))


def first_round(size: BenchSize, *, seed: int = 0, tests: int | None = None) -> Plan:
    """The same for any target. `tests` counts test configurations at each position, or in all if there is none."""
    rng, shape, paths = np.random.default_rng([seed, 5]), (size.elements, size.states), size.paths
    monitor, middle, none = random_configs(rng, 1, *shape), size.positions // 2, np.zeros(0, dtype=int)
    blocks = opening_blocks(*shape, size.positions, paths)
    blocks += linking_blocks(rng, *shape, sorted({*size.coupling_paths, *size.scan_paths}), paths)
    for path in size.scan_paths[:1]:
        repeats = min(_REPEATED_ENTRIES // int(paths.entries[path, paths.feeds :].sum()), _MOST_REPEATS)
        blocks.append(Block(np.tile(random_configs(rng, 1, *shape), (2 + repeats, 1)), "random", middle, path))
    configs, per_position = int(np.clip(size.least_configs, 30, 10 * size.elements)), 0
    if size.by_hand:  # another round would cost more than sweeps to spare
        configs = max(configs, ceil(0.6 * size.ample_configs))
        per_position = (
            size.least_per_position(with_sources=True) + 2 if size.allows_sources else size.ample_per_position
        )
    elif size.positions == 1:
        per_position = size.ample_per_position if paths.of_r else 1
    elif size.moves:
        blocks += scan_blocks(random_configs(rng, _PILOT, *shape), monitor[:0], middle, paths)
    counted = -1 if tests is None else tests
    empty = Plan(NAME, seed, monitor[:0], none.astype("U9"), none, none, size.positions, size.states, 0, counted)
    return _with_round(replace(empty, batch=none), size, Effort(configs, per_position), rng, monitor, blocks)


def next_round(plan: Plan, size: BenchSize, wanted: Effort) -> Plan:
    """The plan with a round that brings it up to that effort."""
    return _with_round(plan, size, wanted, np.random.default_rng([plan.seed, 6, len(plan)]), plan.configs[:1], [])


def with_spares(plan: Plan, size: BenchSize, count: int) -> Plan:
    """The plan with more configurations for the coupling, which need neither a move nor a person."""
    assert plan.batch is not None
    rng = np.random.default_rng([plan.seed, 7, len(plan)])
    blocks = coupling_blocks(rng, count, size.elements, size.states, size.paths)
    longer = plan.followed_by([block._replace(position=_coupling_place(size)) for block in blocks], size.paths)
    return replace(longer, batch=np.pad(plan.batch, (0, len(longer) - len(plan)), constant_values=_next_batch(plan)))


def adopted(plan: Plan, size: BenchSize) -> Plan:
    """A plan of a fixed length, as a first round: all that it lacks is the checks."""
    plan = replace(plan, batch=np.zeros(len(plan), dtype=int))
    per_position = int(min(_counts_by_position(plan, size, plan.roles != ""), default=0))
    return next_round(plan, size, Effort(0, per_position))


def _with_round(
    plan: Plan, size: BenchSize, wanted: Effort, rng: np.random.Generator, monitor: Ints, blocks: list[Block]
) -> Plan:
    assert plan.batch is not None
    shape, paths, everything = (size.elements, size.states), size.paths, np.ones(len(plan), dtype=bool)
    place = _coupling_place(size)
    counts, count = (
        _counts_by_position(plan, size, everything),
        max(wanted.configs - _configs(plan, size, everything), 0),
    )
    if place != NO_POSITION and set(size.scan_paths) <= set(size.coupling_paths):
        counts[place] += count
    more = np.maximum(wanted.per_position - counts, 0)
    if size.moves and paths.of_r and set(paths.of_r) <= set(size.scan_paths):
        count = max(count - int(more.sum()), 0)
    blocks = blocks + [block._replace(position=place) for block in coupling_blocks(rng, count, *shape, paths)]
    for position in np.flatnonzero(more).tolist():
        blocks += scan_blocks(balanced_configs(rng, more[position], *shape), monitor[:0], position, paths)

    scanned = wanted.per_position > 0
    # The checks go where the model is weakest, which is also not where earlier checks have been learnt from.
    poorest = np.lexsort((rng.random(len(counts)), counts + more))[:_CHECKED_POSITIONS]
    checks = int(np.clip(_CHECKED_ENTRIES / size.equations, *_CHECKS))
    blocks += _unseen(rng, size, _CHECK, poorest if scanned else poorest[:0], checks, place)
    if not (plan.roles == "test").any() and (scanned or not size.positions) and plan.tests:
        tested = rng.permutation(size.positions)[: _TESTED_POSITIONS if plan.tests < 0 else None]
        total = (60 if paths.of_r else 200) if plan.tests < 0 else plan.tests * max(size.positions, 1)
        blocks += _unseen(rng, size, "test", tested, total, place, plan.tests)

    configs, roles, positions, path = sequence(blocks, monitor, paths, size.positions)
    batch = _next_batch(plan) + (roles == _CHECK)
    return replace(
        plan,
        configs=np.vstack([plan.configs, configs]),
        roles=np.append(plan.roles, np.where(roles == _CHECK, "random", roles)),
        position=np.append(plan.position, positions),
        path=np.append(plan.path, path),
        batch=np.append(plan.batch, batch),
        scans=max(plan.scans, wanted.per_position),
    )


def _next_batch(plan: Plan) -> int:
    return 2 * (last_round(plan) + 1)


def _coupling_place(size: BenchSize) -> int:
    """A fixed antenna listens anyway, and without R the coupling is learnt at the middle position."""
    return NO_POSITION if not size.positions or (size.moves and size.paths.of_r) else size.positions // 2


def _unseen(
    rng: np.random.Generator, size: BenchSize, role: str, positions: Ints, total: int, place: int, each: int = -1
) -> list[Block]:
    """Configurations on which R and T are judged: at least `total`, of which `each` at each of these positions."""
    shape, paths, blocks = (size.elements, size.states), size.paths, []
    for position in positions.tolist():
        configs = random_configs(rng, max(_AT_EACH, ceil(total / len(positions))) if each < 0 else each, *shape)
        blocks += [Block(configs, role, position, path) for path in size.scan_paths]
    if not scan_has_r(paths, len(positions)):
        configs = random_configs(rng, min(total, 30) if role == "test" and len(positions) else total, *shape)
        blocks += [Block(configs, role, place, path) for path in size.coupling_paths]
    return blocks


def _configs(plan: Plan, size: BenchSize, among: Bools) -> int:
    among = among & (plan.roles == "random") & (bool(size.paths.of_r) | (plan.position == size.positions // 2))
    return min(_different(plan, among & (plan.path == path)) for path in size.coupling_paths)


def _counts_by_position(plan: Plan, size: BenchSize, among: Bools) -> Ints:
    among = among & (plan.roles == "random") & (plan.position != NO_POSITION)
    counts = np.zeros(size.positions, dtype=int)
    for position in np.unique(plan.position[among]):
        here = among & (plan.position == position)
        counts[position] = min(_different(plan, here & (plan.path == path)) for path in size.scan_paths)
    return counts


def _different(plan: Plan, among: Bools) -> int:
    """A run of repeats counts once."""
    configs = plan.configs[among]
    return len(configs) and 1 + int((configs[1:] != configs[:-1]).any(axis=1).sum())
