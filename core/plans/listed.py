"""The plan for a user's own list of configurations."""

from itertools import groupby

import numpy as np

from dmacal.core.base.arrays import Ints
from dmacal.core.plans.order import NO_POSITION, Block, sequence
from dmacal.core.plans.paths import Paths
from dmacal.core.plans.plan import Plan, linking_blocks, opening_blocks, random_configs, scan_has_r

LISTED = "listed"


def listed_plan(configs: Ints, roles: list[str], *, positions: int, states: int, paths: Paths, seed: int = 0) -> Plan:
    """Each configuration in its turn, at every position, through enough paths to give all of R and T.

    Besides these come only the monitor and, if there are several paths, the sweeps that equalise them.
    """
    rng, elements = np.random.default_rng(seed), configs.shape[1]
    fixed = (configs == configs[0]).all()  # a scan of one configuration stays that, and gives its pattern
    monitor = configs[:1] if fixed else random_configs(rng, 1, elements, states)
    places = [(position, path) for position in range(positions) for path in paths.of_t]
    if not scan_has_r(paths, positions):
        places += [(NO_POSITION, path) for path in paths.of_r]
    runs = [(role, configs[list(rows)]) for role, rows in groupby(range(len(configs)), roles.__getitem__)]
    blocks = [Block(run, role, position, path) for position, path in places for role, run in runs]
    if paths.of_r and len(used := sorted({path for _, path in places})) > 1:
        blocks += opening_blocks(elements, states, positions, paths)
        blocks += linking_blocks(rng, elements, states, used, paths)
    return Plan(LISTED, seed, *sequence(blocks, monitor, paths, positions), positions, states, len(configs), 0)
