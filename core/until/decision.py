"""The stopping rule, and the size of the next round. Both follow from the plan and the scores, never the clock.

The error falls almost as a step once the equations outnumber the unknowns, so nothing is extrapolated: whatever falls
short grows by a fixed factor until its checks pass.
"""

from collections.abc import Sequence
from math import ceil

from dmacal.core.base.errors import InputError
from dmacal.core.formats.folder.until_file import Outcome, Score
from dmacal.core.until.needs import BenchSize
from dmacal.core.until.rounds import Effort

_GROWTH, _GROWTH_BY_HAND = 1.3, 2.0
_CONFIDENCE = 1.5  # standard deviations by which a score must pass the target
_HEADROOM_DB = 6.0  # T inherits the coupling's error, so a scan waits for a coupling that is better than the target
_UNDER_CEILING_DB = 1.0  # nearer the ceiling, sweeps run into many times those of the fast plan
_STALL_DB, _STALL_SHARE = 0.5, 0.2  # the least that twice the sweeps must gain; and of what was missing
_FALL_DB = 3.0  # a score that falls so far was disturbed, and the next round shows whether that lasts
_LESS_NOISE = "more power, a narrower IF bandwidth or averaging"

Ending = tuple[Outcome, str | None]  # with the reason and the remedy, if the target was missed


def require_target(target_db: float) -> None:
    if not 0 < target_db <= 120:
        raise InputError(f"--until is {target_db:g}. Give the accuracy ζ that you need, in decibels, such as 35.")


def blocks_short(size: BenchSize, score: Score, target_db: float) -> list[str]:
    """Those of R and T that have not been shown to reach the target. Before the scan, T has not."""
    return [name for name in size.blocks if not _passes(score, name, target_db) or (name == "T" and not score.level)]


def next_effort(size: BenchSize, score: Score, target_db: float) -> Effort:
    """What the next round should learn from. If nothing is short, that is the same, and it takes only new checks."""
    coupling, short = size.blocks[0], blocks_short(size, score, target_db)
    configs, per_position = score.configs, score.level
    coupling_passes = _passes(score, coupling, target_db)
    coupling_suffices = coupling_passes and (
        _zeta(score, coupling) >= target_db + _HEADROOM_DB or configs >= size.ample_configs
    )
    if size.moves and not per_position and coupling_suffices:
        return Effort(configs, size.least_per_position(with_sources=size.allows_sources))
    # With ample rows at each position, what T lacks may as well come from the coupling.
    if short and (not coupling_suffices or per_position >= size.ample_per_position):
        configs = enlarged(size, configs)
    if "T" in short and per_position and (coupling_passes or coupling == "T"):
        per_position = max(enlarged(size, per_position), size.least_per_position(with_sources=score.tied))
    return Effort(configs, per_position)


def enlarged(size: BenchSize, count: int) -> int:
    return ceil(max(count, 1) * (_GROWTH_BY_HAND if size.by_hand else _GROWTH))


def missed(size: BenchSize, scores: Sequence[Score], target_db: float) -> Ending | None:
    """Why more sweeps would not reach the target, if the scores show that."""
    score = scores[-1]
    if (change := score.change) and change.zeta_db < target_db:
        return "changed", (
            f"The antenna or the bench changed during the measurement: no one model explains all the sweeps of "
            f"{change.block}, and sweeps {change.first_sweep} to {change.last_sweep} agree with the rest only to "
            f"{change.zeta_db:.0f} dB. Let it settle, then measure into a new folder, or pass --force."
        )
    short = blocks_short(size, score, target_db)
    for name in sorted(set(short) & set(score.ceiling), key=lambda name: score.ceiling[name].zeta_db):
        ceiling = score.ceiling[name]
        if target_db > ceiling.zeta_db + ceiling.doubt_db - _UNDER_CEILING_DB:
            lowest = min(one.zeta_db for one in score.ceiling.values())
            lower = f"Run it again with --until {lowest - 4:.0f} or less, which goes on from these sweeps. Or measure"
            return "ceiling", (
                f"The noise of {name}{_at(ceiling.frequency_hz)} lets no model show more than about "
                f"{ceiling.zeta_db:.0f} dB on this bench, so {target_db:g} dB is out of reach. "
                f"{lower if lowest >= 5 else 'Measure'} into a new folder with {_LESS_NOISE}."
            )
    for name in short if score.level else size.blocks[:1]:
        if not _passes(score, name, target_db) and _stalled(size, scores, name, target_db):
            return "stalled", _why_stalled(score, name, target_db)
    return None


def _passes(score: Score, name: str, target_db: float) -> bool:
    figure = score.after.get(name)
    return figure is not None and figure.zeta_db - _CONFIDENCE * figure.scatter_db >= target_db


def _zeta(score: Score, name: str) -> float:
    return score.after[name].zeta_db if name in score.after else 0.0


def _at(frequency_hz: float | None) -> str:
    return "" if frequency_hz is None else f" at {frequency_hz:.10g} Hz"


def _stalled(size: BenchSize, scores: Sequence[Score], name: str, target_db: float) -> bool:
    """Whether twice the sweeps have gained little. Before the data is ample, the error may still fall all at once."""
    now = scores[-1]
    scan = name == "T" and now.level > 0 and (size.moves or bool(size.paths.of_r))
    if now.level < size.ample_per_position if scan else now.configs < size.ample_configs:
        return False
    amounts = [score.level if scan else score.configs for score in scores]
    halved = [index for index, amount in enumerate(amounts) if 0 < 2 * amount <= amounts[-1]]
    if not halved or _zeta(now, name) < _zeta(scores[-2], name) - _FALL_DB:
        return False
    earlier, best = _zeta(scores[halved[-1]], name), max(_zeta(score, name) for score in scores[halved[-1] + 1 :])
    return best - earlier < max(_STALL_DB, _STALL_SHARE * (target_db - earlier))


def _why_stalled(score: Score, name: str, target_db: float) -> str:
    zeta, ceiling, figure = _zeta(score, name), score.ceiling.get(name), score.after.get(name)
    remedy = "`dmacal check` says whether the antenna held still, and the verdict of `dmacal fit` what else limits it."
    if ceiling and zeta > ceiling.zeta_db - 3:
        remedy = f"The noise allows about {ceiling.zeta_db:.0f} dB: use {_LESS_NOISE}."
    lower = f" Run it again with --until {zeta - 2:.0f} to finish with these sweeps." if zeta > 6 else ""
    return (
        f"ζ_{name}{_at(figure.frequency_hz if figure else None)} has stopped coming nearer to {target_db:g} dB: it is "
        f"{zeta:.1f} dB, and the last doubling of the sweeps gained little. {remedy}{lower}"
    )
