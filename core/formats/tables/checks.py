"""Checks of how a file was read against its numbers, whatever its columns are named."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.arrays import Complex, Ints, Real
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.data.measurements import distinct, entry_means
from dmacal.core.formats.tables.text import to_number

# The variance among repeats, as a share of that among all configurations.
_ALIKE, _UNRELATED = 0.03, 0.7
_MOST_ENTRIES, _MOST_ROWS = 32, 3000  # that the checks look at, of a row and in a regression
_COUNTER = re.compile(
    r"(rep|trial|run|pass|sample|shot|capture|meas|iter|batch|idx|index)[a-z]*[\W_]*(no|nr|number|id)?"
)
_REMARK = re.compile(r"time.*|date|comments?|notes?")
# Where no configuration was measured twice, a small set cannot show that a column matters. Its name still may.
_PLACE = re.compile(
    r"(?<![a-z])(deg|rad|[cm]?m|az|el|[xyz]|rx|port|pos(ition)?|loc(ation)?|feed|antenna|receiver)(?![a-z])"
    r"|°|angle|azim|elev|theta|phi|dist|height|freq|polari"
)


def groups(*labels: Sequence[Any] | NDArray[Any]) -> Ints:
    """For each row, the number of its combination of labels."""
    group: Ints = np.zeros(len(labels[0]), dtype=int)
    for label in labels:
        index = np.unique(label, return_inverse=True)[1]
        group = np.unique(group * (index.max() + 1) + index, return_inverse=True)[1]
    return group


def count(*labels: Sequence[Any] | NDArray[Any]) -> int:
    """How many combinations of these labels there are."""
    return int(groups(*labels).max()) + 1


def variance_within(values: NDArray[Any], group: Ints) -> tuple[float, int]:
    """The pooled variance of (rows, entries) about their groups' means, and its degrees of freedom for an entry."""
    means, sizes = entry_means(values, group, int(group.max()) + 1)
    freedom = np.maximum(sizes - 1, 0).sum(axis=0)
    return float(np.nansum(abs(values - means[group]) ** 2) / max(freedom.sum(), 1)), int(freedom.max())


def never_changes(values: NDArray[Any], configs: Ints, cell: Ints) -> bool:
    """Whether (rows, entries) are the same in three or more configurations, within each position and frequency."""
    seen = ~np.isnan(values).all(axis=1)
    if not seen.any() or count(distinct(configs)[1][seen], cell[seen]) < count(cell[seen]) + 2:
        return False
    return bool(variance_within(values, cell)[0] <= 1e-24 * np.nanmean(abs(values) ** 2))


def _levels(cells: Sequence[str]) -> Ints | None:
    """Each row's value as a level, if values recur. Those of an encoder recur but for their last digits."""
    level = groups(cells)
    if 2 * level.max() >= len(cells) and None not in (numbers := [to_number(cell) for cell in cells]):
        values = np.nan_to_num(np.array(numbers, dtype=float), posinf=0, neginf=0)
        ordered = np.unique(values)
        gaps = np.sort(np.diff(ordered))[::-1][: len(cells) // 2]
        if len(jumps := np.flatnonzero(gaps[:-1] > 10 * gaps[1:])):
            level = np.searchsorted(ordered[1:][np.diff(ordered) >= gaps[jumps[-1]]], values, side="right")
    return level if 0 < level.max() < len(cells) // 2 else None


def _crossed(level: Ints, repeat: Ints) -> bool:
    """Whether what is repeated is repeated at most of the levels, as in a scan."""
    again = np.bincount(repeat)[repeat] > 1
    return bool(again.any() and count(repeat[again], level[again]) >= 0.7 * count(repeat[again]) * (level.max() + 1))


def _stepped(level: Ints) -> bool:
    """Whether the levels come in blocks or cycles, so that each nearly always tells the next."""
    step = groups(level[:-1], level[1:])
    usual = np.zeros(level.max() + 1)
    np.maximum.at(usual, level[:-1], np.bincount(step)[step])
    return bool(4 * level.max() < len(level) and usual.sum() >= 0.8 * len(step))


def is_setting(cells: Sequence[str], repeat: Ints) -> bool:
    """Whether a column was set and not measured. Rows of one `repeat` agree in all else that was set."""
    level = _levels(cells)
    return level is not None and (_crossed(level, repeat) or _stepped(level))


def _residual(design: Real, values: NDArray[Any]) -> tuple[float, int]:
    weights, _, rank, _ = np.linalg.lstsq(design, values)
    return float(np.sum(abs(values - design @ weights) ** 2)), len(values) - int(rank)


def _improves_fit(level: Ints, configs: Ints, values: Complex) -> bool:
    """Whether a fit that is linear in the states halves its residual when each level has its own (an F test)."""
    from scipy.special import fdtrc

    # Repeats share the fit's error, so each counts once.
    repeat = groups(distinct(configs)[1], level)
    first = np.unique(repeat, return_index=True)[1]
    level, configs, values = groups(level)[first], configs[first], entry_means(values, repeat, len(first))[0]
    states, levels = np.c_[np.ones(len(configs)), configs], int(level.max()) + 1
    if len(values) < 2 * (states.shape[1] + levels) or levels > 200:
        return False
    means = entry_means(values, level, levels)[0][level]
    if _residual(states, means)[0] < 0.5 * _residual(states[:, :1], means)[0]:
        return False  # the levels go with the configurations, as the rounds of a search do
    before, had = _residual(states, values)
    if len(values) >= 1.5 * levels * states.shape[1]:
        after, left = np.sum([_residual(states[level == i], values[level == i]) for i in range(levels)], axis=0)
    else:
        after, left = _residual(np.c_[states, np.eye(levels)[level]], values)
    if had <= left or before - after <= _ALIKE * _residual(states[:, :1], values)[0] or after / left > before / had / 2:
        return False
    return bool(fdtrc(had - left, left, (before - after) / (had - left) / max(after / left, 1e-300)) < 1e-6)


def _labels_repeats(name: str, cells: Sequence[str]) -> bool:
    """Whether a column is named as a time or a remark, or is named as a counter and counts."""
    counts = set(cells) in ({str(start + index) for index in range(count(cells))} for start in (0, 1))
    return bool(_REMARK.fullmatch(name.lower()) or (counts and _COUNTER.fullmatch(name.lower())))


def _accounting(
    levels: Mapping[str, Ints], labels: Collection[str], repeat: Ints, values: Complex, total: float
) -> list[str]:
    """The fewest columns that account for the differences among repeats."""

    def left(names: Sequence[str]) -> float:
        return variance_within(values, groups(repeat, *(levels[name] for name in names)))[0]

    within, freedom = variance_within(values, repeat)
    unrelated = within > _UNRELATED * total
    names = [name for name, level in levels.items() if _crossed(level, repeat) or (unrelated and freedom >= 5)]
    if within <= (_ALIKE if freedom >= 5 else 10 * _ALIKE) * total or left(names) > within / 2:
        return []
    settings = [name for name in names if name not in labels]
    # With nothing repeated under one value, noise looks the same. Then a column such as trial is believed.
    if left(settings) <= within / 2 or not (unrelated or 0 < left(names) < within / 10):
        names = settings
    for name in sorted(names, key=lambda name: _crossed(levels[name], repeat)):
        if left(rest := [other for other in names if other != name]) <= max(within / 10, 1.2 * left(names)):
            names = rest
    return names


def _sample(blocks: Sequence[Complex], cell: Ints) -> Complex:
    """Some entries of each block (rows, ...), scaled so that a weak T counts as much as a strong R."""
    parts = [np.zeros((len(cell), 0), dtype=complex)]
    for block in (block.reshape(len(cell), -1) for block in blocks if block.size):
        if len(measured := np.flatnonzero(~np.isnan(block).all(axis=0))):
            part = block[:, measured[np.linspace(0, len(measured) - 1, min(len(measured), _MOST_ENTRIES)).astype(int)]]
            parts.append(part / max(variance_within(part, cell)[0] ** 0.5, 1e-2 * np.nanmax(abs(part)), 1e-300))
    return np.hstack(parts)


def _meanings(names: list[str]) -> dict[str, dict[str, dict[str, str]]]:
    """What columns that matter may be. Each choice keeps their rows apart."""
    choices = {"If each value is a position of the probe": {"names": {"place": ",".join(names)}}}
    if len(names) == 1 and (unit := re.search("[kmg]?hz", names[0].lower())):
        return {"If it is the frequency": {"names": {f"frequency_{unit[0]}": names[0]}}} | choices
    return choices


def require_explained(
    unused: Mapping[str, Sequence[str]], configs: Ints, cell: Ints, blocks: Sequence[Complex], notes: list[str]
) -> None:
    """Refuse to leave out a column on which the readings depend. `blocks` has them, such as R and T, by row.

    `cell` numbers what is known to matter besides the configuration: each row's position, frequency and feed.
    """
    values, config = _sample(blocks, cell), distinct(configs)[1]
    if not values.size:
        return
    if never_changes(values, configs, cell):
        raise InputError("its readings never change with the configuration. Check that the elements switch.")
    repeat, total = groups(config, cell), variance_within(values, cell)[0]
    varying = {name: cells for name, cells in unused.items() if count(cell, cells) > count(cell)}
    levels = {name: level for name, cells in varying.items() if (level := _levels(cells)) is not None}
    names = _accounting(
        levels, [name for name in levels if _labels_repeats(name, varying[name])], repeat, values, total
    )
    cause = "rows with the same configuration differ, according to"
    if not names:
        entry = int(np.isnan(values).sum(axis=0).argmin())
        rows = np.flatnonzero((cell == np.bincount(cell).argmax()) & ~np.isnan(values[:, entry]))[:_MOST_ROWS]
        were_set = [name for name, level in levels.items() if _crossed(level, repeat) or _stepped(level)]
        names = [
            name
            for name in were_set
            if len(rows) and _improves_fit(levels[name][rows], configs[rows], values[rows, entry])
        ]
        cause = "the readings depend not only on the configuration, but also on"
    if names:
        cause = f"{cause} {' and '.join(map(repr, names))}. Leaving that out would merge different measurements."
        if any(count(varying[name]) > count(levels[name]) for name in names):
            raise InputError(f"{cause} Round it to the values that were set, so that each can be a position.")
        raise NeedsOptions(f"{cause} Declare it unused only if those rows are true repeats.", _meanings(names))
    within, freedom = variance_within(values, repeat)
    for name, cells in varying.items():
        of_config = count(config, cells) == count(config) < count(repeat)  # the same wherever the probe was
        if _PLACE.search(name.lower()) and not of_config:
            choices = _meanings([name])
            if re.search("deg|°|ang|phas", name.lower()) and count(repeat, cells) == count(repeat):
                choices["If it is the reading's phase, in degrees"] = {"names": {"phase_deg": name}}
            if count(repeat, cells) > count(repeat) and within <= _ALIKE**2 * total:
                choices["Repeats agree whatever its value. If it does not matter"] = {"names": {"unused": name}}
            raise NeedsOptions(
                f"the column {name!r} changes from row to row, and may say where or how each was measured. "
                "Declare it unused only if the readings do not depend on it.",
                choices,
            )
    if freedom >= 5 and within > _UNRELATED * total and config.any():
        notes.append("Repeats differ about as much as configurations do. Check that all were measured in one way.")


def like_radians(angles: Real) -> bool:
    """Whether angles go nearly round the circle, and end short of π or 2π."""
    low, high = np.nanmin(angles, initial=np.inf), np.nanmax(angles, initial=-np.inf)
    span = 6 if angles.size < 20 else 5
    return any(start - 1e-3 < low and low + span < high < start + 2 * np.pi + 1e-3 for start in (-np.pi, 0))


def contradiction(values: Complex, form: str, *, reflections: bool = False) -> str | None:
    """What speaks against these values having been written as "ri", "ma" or "db", with angles in degrees."""
    values = values[~np.isnan(values) & (values != 0)]
    if len(values) < 8:
        return None
    if form == "ri":
        real, imag = values.real, values.imag
        sizes = (real <= 0).all() or ((real >= 0).all() and real.max() < 2)
        angles = imag.min() >= -180 and imag.max() <= 360 and np.ptp(imag) > max(90, 2 * np.ptp(real))
        return (
            "are like magnitudes or decibels with angles, not like real and imaginary parts"
            if sizes and angles
            else None
        )
    level_db, degrees = 20 * np.log10(abs(values)), np.angle(values, deg=True)
    if like_radians(degrees):
        return "have angles that span one turn in radians, but only 6°"
    if (
        form == "db"
        and max(abs(level_db).max(), abs(degrees).max()) < 1
        and level_db.min() < -0.05 < 0.05 < level_db.max()
    ):
        return "are like real and imaginary parts, not like decibels and angles" if reflections else None
    if form == "db" and reflections and level_db.min() > 0 and 0.05 < level_db.max() <= 1:
        return "are like linear magnitudes, since every reflection is between 0 and +1 dB"
    return None
