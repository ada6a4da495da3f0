"""The panels of a beam: its elements' states, and its intensity across the probe's positions."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from dmacal.core.base.arrays import Ints, Real
from dmacal.jobs.figures.drawing import MUTED

COLOURS = colormaps["inferno"]
USER = "#00b8d4"


def draw_states(panel: Axes, config: Ints, states: int, elements_m: Real | None = None) -> None:
    """The states at the elements' places or, where those are unknown, in reading order."""
    count, shades = len(config), Normalize(-(states - 1) / 8, (states - 1) * 9 / 8)
    key = f"light: state 0; dark: state {states - 1}"
    if plane := _plane(elements_m, line=True):
        points, spans = plane[0], np.ptp(plane[0], axis=0)
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        pitch = float(distances[distances > 0].min(initial=spans.max() or 1))
        size = min(120, 9000 / count) if spans.all() else min(120, (150 * pitch / (spans.max() or 1)) ** 2)
        x, y = points.T
        panel.scatter(x, y, size, c=config, marker="s", cmap="Blues", norm=shades, edgecolors=MUTED, lw=0.3)
        panel.margins(0.12)  # room for the outer squares
        for axis, name in enumerate("xy"):
            if not spans[axis]:
                reach = max(pitch, spans.max() / 8)
                panel.set(
                    **{f"{name}lim": points[0, axis] + np.array([-reach, reach]), f"{name}ticks": points[:1, axis]}
                )
        _label(panel, plane[1], f"\n{key}")
        return
    widths = range(math.ceil(math.sqrt(count)), math.ceil(math.sqrt(2 * count)) + 1)
    columns = min(widths, key=lambda width: -count % width)
    table = np.pad(config.astype(float), (0, -count % columns), constant_values=np.nan).reshape(-1, columns)
    panel.pcolormesh(table, cmap="Blues", norm=shades, edgecolors="white", lw=0.4)
    panel.set(aspect="equal", xticks=[], yticks=[], ylim=(len(table), 0), frame_on=False)
    panel.set_xlabel(f"Elements 1 to {count}, row by row\n{key}", fontsize=8)


def draw_levels(
    panel: Axes,
    positions_m: Real | None,
    levels: Real,
    scale: Normalize,
    users: Sequence[int],
    nulls: Sequence[int] = (),
    *,
    among: Ints | None = None,
) -> None:
    """A map where the positions (`among` them all) form one, else a bar for each. NaN is a position with no value."""
    shown = np.arange(len(levels)) if among is None else among
    if plane := _plane(None if positions_m is None else positions_m[shown]):
        points = plane[0]
        _map(panel, points, levels[shown], scale)
        _label(panel, plane[1])
    else:
        points = np.c_[shown + 1, np.clip(levels[shown], scale.vmin, None)]
        _bars(panel, points, scale)
    for marked, marker, size in ((users, "o", 13), (nulls, "x", 8)):
        where = points[np.isin(shown, marked)].T
        panel.plot(*where, marker, markersize=size, markerfacecolor="none", markeredgecolor=USER)
    panel.tick_params(labelsize=8)


def _plane(places_m: Real | None, *, line: bool = False) -> tuple[Real, str] | None:
    """Millimetres (places, 2) along the two axes that vary most, and their names; None unless that is a map or,
    if one will do, a `line`."""
    if places_m is None:
        return None
    axes = np.sort(np.argsort(-np.ptp(places_m, axis=0), kind="stable")[:2])
    points = (1e3 * places_m[:, axes]).round(1)
    if len(np.unique(points, axis=0)) < len(points) or not (line or np.ptp(points, axis=0).all()):
        return None
    return points, "".join("xyz"[axis] for axis in axes)


def _label(panel: Axes, names: str, more: str = "") -> None:
    panel.set_aspect("equal")
    panel.set_xlabel(f"{names[0]} (mm){more}", fontsize=8)
    panel.set_ylabel(f"{names[1]} (mm)", fontsize=8)


def _map(panel: Axes, points: Real, levels: Real, scale: Normalize) -> None:
    """Cells for a grid that has most of its values; else dots, since a few cells alone would look broken."""
    (across, column), (up, row) = (np.unique(points[:, axis], return_inverse=True) for axis in (0, 1))
    known = ~np.isnan(levels)
    if len(across) * len(up) == len(points) and known.mean() > 0.5:
        image = np.empty((len(up), len(across)))
        image[row, column] = levels
        panel.pcolorfast(_edges(across), _edges(up), image, cmap=COLOURS, norm=scale)
    else:
        size = min(90, 6000 / max(known.sum(), 1))
        x, y = points[known].T
        panel.scatter(x, y, size, COLOURS(scale(levels[known])), edgecolors=MUTED, lw=0.3, zorder=2)
        panel.margins(0.07)
    panel.plot(*points[~known].T, ".", color=MUTED, markersize=1.5, zorder=1)


def _edges(centres: Real) -> Real:
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _bars(panel: Axes, points: Real, scale: Normalize) -> None:
    (numbers, levels), low, high = points.T, float(scale.vmin or 0), float(scale.vmax or 0)
    known = ~np.isnan(levels)
    panel.bar(
        numbers[known],
        levels[known] - low,
        bottom=low,
        width=0.9,
        color=COLOURS(scale(levels[known])),
        ec=MUTED,
        lw=0.3,
    )
    panel.plot(numbers[~known], np.full((~known).sum(), low + 0.03 * (high - low)), ".", color=MUTED, markersize=2)
    panel.set(xlim=(numbers.min() - 1, numbers.max() + 1), ylim=(low, high + 0.1 * (high - low)))
    panel.locator_params(axis="x", integer=True)
    panel.set_xlabel("Position", fontsize=8)
