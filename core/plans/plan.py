"""Measurement plans: which configuration is measured where, in what order."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from dmacal.core.base.arrays import Ints, Text
from dmacal.core.base.errors import InputError
from dmacal.core.model.counts import MAGNITUDES_EACH, count_unknowns
from dmacal.core.plans.order import NO_POSITION as NO_POSITION
from dmacal.core.plans.order import Block, sequence
from dmacal.core.plans.paths import Paths

PLANS = ("fast", "paper", "guided", "refresh")
_SHARED = 30  # configurations measured through every path, by which the paths are equalised
_MOST_TRANSMITTED = 20_000  # by default; a large surface has more couplings than anyone has time to measure


@dataclass(frozen=True, eq=False)
class Plan:
    """Sweeps in order. A plan only ever grows at its end, so a sweep keeps its number.

    A `guided` plan is made in two parts: `pending` more sweeps are chosen once these are measured (see `guided`).
    """

    name: str
    seed: int
    configs: Ints  # (sweeps, elements), uint8
    roles: Text  # (sweeps,)
    position: Ints  # (sweeps,): where the stage stands; NO_POSITION where only R is wanted
    path: Ints  # (sweeps,)
    positions: int
    states: int
    scans: int  # training configurations at each position
    tests: int  # test configurations at each position
    pending: int = 0
    batch: Ints | None = None  # (sweeps,), in a plan that grows to a target: see core/until/rounds.py

    def __len__(self) -> int:
        return len(self.configs)

    def digest(self, sweeps: int | None = None) -> str:
        """SHA-256 of the sweeps, or of so many of the first, to tell whether two plans are the same."""
        parts = [self.configs.astype("u1"), self.roles.astype("S9"), self.position.astype("<i8")]
        parts += [self.path.astype("<i8")] if self.path[:sweeps].any() else []
        return hashlib.sha256(b"".join(part[:sweeps].tobytes() for part in parts)).hexdigest()

    def followed_by(self, blocks: Iterable[Block], paths: Paths) -> "Plan":
        """The plan with these sweeps appended, in their best order and with their monitors."""
        more = sequence(blocks, self.configs[:1], paths, self.positions)
        return replace(
            self,
            configs=np.vstack([self.configs, more.configs]),
            roles=np.append(self.roles, more.roles),
            position=np.append(self.position, more.position),
            path=np.append(self.path, more.path),
        )


def random_configs(rng: np.random.Generator, count: int, elements: int, states: int = 2) -> Ints:
    """Configurations in which every state is equally likely."""
    return rng.integers(states, size=(count, elements), dtype=np.uint8)


def balanced_configs(rng: np.random.Generator, count: int, elements: int, states: int = 2) -> Ints:
    """Random configurations in which each element takes each state equally often, so that even a few miss none."""
    turns = (np.arange(count)[:, None] + rng.integers(states, size=elements)) % states
    return rng.permuted(turns.astype(np.uint8), axis=0)


def toggle_configs(elements: int, states: int = 2) -> Ints:
    """Each element alone in each state but 0: all elements in state 1, then in state 2, and so on."""
    return np.vstack([np.eye(elements, dtype=np.uint8) * np.uint8(state) for state in range(1, states)])


def random_needed(feeds: int, elements: int) -> int:
    """How many random configurations bring R close to the noise: a multiple of unknowns over equations."""
    unknowns, equations = count_unknowns(elements, feeds), feeds * (feeds + 1) // 2
    return max(100, ceil({1: 1.5, 2: 2.5, 3: 4}.get(feeds, 5) * unknowns / equations))


def scans_least(feeds: int, elements: int) -> int:
    """Configurations at one position: each gives `feeds` equations for its `feeds + elements` unknowns."""
    return ceil((feeds + elements) / feeds)


def scans_needed(feeds: int, elements: int) -> int:
    """Configurations at one position that bring T within about 5 dB of the noise."""
    return max(ceil(1.35 * (feeds + elements) / feeds), scans_least(feeds, elements) + 5, 12)


def make_plan(
    name: str = "fast",
    *,
    feeds: int,
    elements: int,
    positions: int,
    states: int = 2,
    paths: Paths | None = None,
    seed: int = 0,
    random: int | None = None,
    scans: int | None = None,
    tests: int | None = None,
) -> Plan:
    """A plan by name. `random` counts configurations measured before the scan; `scans` and `tests`, those at each
    position. With no positions, `tests` counts test configurations in all. Each count is for one path.

    fast     toggles once, then new configurations at every position, which serve R and T alike
    paper    random configurations, then the reference, the toggles and the same configurations at every position
    guided   just enough for a model of R, which then chooses the configurations to scan
    refresh  a short scan alone, for a model whose R is still right
    """
    paths = paths or Paths.direct(feeds)
    _require_possible(name, positions, paths, seed=seed, random=random, scans=scans, tests=tests)
    rng = np.random.default_rng(seed)
    monitor = random_configs(rng, 1, elements, states)
    if scans is None:
        usual = (scans_least if name == "guided" else scans_needed)(feeds, elements)
        scans = max(usual * (1 if paths.phase else MAGNITUDES_EACH), 60 if name == "paper" else 6)
    if tests is None:
        tests = 30 if name == "paper" else max(3, ceil((60 if paths.of_r else 200) / max(positions, 1)))
    if random is None:
        random = default_random(name, paths, elements, scans * (min(positions, 1) if name == "paper" else positions))

    def draw(count: int) -> Ints:
        return random_configs(rng, count, elements, states)

    def start(position: int, through: list[int], early: bool = False) -> list[Block]:
        return toggle_blocks(elements, states, position, through, early)

    def scan() -> tuple[Ints, Ints]:
        return balanced_configs(rng, scans, elements, states), draw(tests)

    scanning, whole_r = paths.of_t if positions else [], scan_has_r(paths, positions)
    toggled = _split(paths, positions) or not (name == "refresh" or (name == "paper" and whole_r))
    blocks = opening_blocks(elements, states, 0 if name == "paper" and paths.of_r else positions, paths) * toggled
    blocks += coupling_blocks(rng, random, elements, states, paths)
    shared = scan()
    for position in range(0 if name == "guided" else positions):
        blocks += start(position, scanning) if name == "paper" else []
        blocks += scan_blocks(*(shared if name == "paper" else scan()), position, paths)
    if not whole_r and name != "refresh":
        tested = draw(max(tests, 30)) if positions and tests else shared[1]
        blocks += [Block(tested, "test", path=path) for path in paths.of_r]
    used = sorted({*scanning, *(block.path for block in blocks if len(block.configs))})
    blocks += linking_blocks(rng, elements, states, used, paths)
    plan = Plan(name, seed, *sequence(blocks, monitor, paths, positions), positions, states, scans, tests)
    if name != "guided":
        return plan
    to_come = (block for position in range(positions) for block in scan_blocks(*shared, position, paths))
    return replace(plan, pending=len(plan.followed_by(to_come, paths)) - len(plan))


def toggle_blocks(elements: int, states: int, position: int, through: list[int], early: bool) -> list[Block]:
    parts = {"reference": np.zeros((1, elements), dtype=np.uint8), "toggle": toggle_configs(elements, states)}
    return [Block(configs, role, position, path, early) for path in through for role, configs in parts.items()]


def opening_blocks(elements: int, states: int, positions: int, paths: Paths) -> list[Block]:
    """The toggles. They show how the paths differ, so they go through all that share the matrix (see equalise.py)."""
    scanning = paths.of_t if _split(paths, positions) else []
    others = [path for path in paths.of_r or paths.of_t * bool(positions) if path not in scanning]
    placed = ((NO_POSITION, others), (positions // 2, scanning))
    return [block for position, through in placed for block in toggle_blocks(elements, states, position, through, True)]


def linking_blocks(rng: np.random.Generator, elements: int, states: int, used: list[int], paths: Paths) -> list[Block]:
    """Early, and so in quick succession, since drift between them would pass for a difference of the paths."""
    linking = random_configs(rng, _SHARED, elements, states)
    return [Block(linking, "random", path=path, early=True) for path in paths.sharing(used)]


def _split(paths: Paths, positions: int) -> bool:
    """Whether the bench has R, and no one sweep gives a whole row of it or of T."""
    return bool(paths.of_r and positions and paths.of_t) and not paths.entries[paths.of_t].all(axis=2).any()


def scan_blocks(training: Ints, test: Ints, position: int, paths: Paths) -> list[Block]:
    """The same configurations through each path of T, which between them give whole rows of it."""
    parts = {"random": training, "test": test}
    return [Block(configs, role, position, path) for path in paths.of_t for role, configs in parts.items()]


def _require_possible(name: str, positions: int, paths: Paths, **counts: int | None) -> None:
    if name not in PLANS:
        raise InputError(f"There is no plan {name!r}. Choose from {', '.join(PLANS)}.")
    if name in ("guided", "refresh") and not positions:
        raise InputError(f"The {name} plan scans the radiated field, but this rig has no probe. Use the fast plan.")
    if name == "guided" and not paths.of_r:
        raise InputError("The guided plan starts from a model of R, but this rig measures none. Use the fast plan.")
    for option, value in counts.items():
        if value is not None and value < 0:
            raise InputError(f"--{option} is {value}; it cannot be negative.")


def scan_has_r(paths: Paths, positions: int) -> bool:
    """Whether a scan measures, on its way, all of R that the bench can."""
    return bool(positions) and not (paths.seen(paths.of_r) & ~paths.seen(paths.of_t) & paths.in_r).any()


def coupling_blocks(rng: np.random.Generator, count: int, elements: int, states: int, paths: Paths) -> list[Block]:
    """What the coupling is learnt from. Each path gets configurations of its own, since those tell the most."""
    blocks = []
    for path in paths.of_r or paths.of_t:
        configs = random_configs(rng, count, elements, states)
        if is_sparse(paths, elements):
            nonzero = rng.integers(1, states, size=configs.shape, dtype=np.uint8)
            density = np.where(np.arange(count) % 20, rng.uniform(0.05, 0.4, count), 1 - 1 / states)[:, None]
            configs = nonzero * (rng.random(configs.shape) < density)
        blocks.append(Block(configs, "random", path=path))
    return blocks


def is_sparse(paths: Paths, elements: int) -> bool:
    """With so few equations, the coupling can be pinned only where few elements interact at once."""
    return paths.feeds <= 2 and elements >= 24 and bool(paths.of_r)


def default_random(name: str, paths: Paths, elements: int, scanned: int) -> int:
    if name == "refresh":
        return 0
    feeds, equations = paths.feeds, sum(map(paths.equations, paths.of_r or paths.of_t))
    if not paths.of_r:
        unknowns = count_unknowns(elements, feeds + paths.probes)
        needed = ceil(5 * unknowns * (1 if paths.phase else 2) / equations)  # a power is half an equation
        return min(max(needed, 300), _MOST_TRANSMITTED // len(paths.of_t))
    needed = ceil(random_needed(feeds, elements) * feeds * (feeds + 1) // 2 / equations)
    if is_sparse(paths, elements) or (scanned and not scan_has_r(paths, 1)):
        return needed
    if name == "guided":
        return max(needed // 5, needed - scanned)
    return max(0, (max(1000, needed) if name == "paper" else needed) - scanned)
