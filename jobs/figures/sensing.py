"""A scene above its errors, and the map on which a transmitter was found."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dmacal.core.base.arrays import Complex, Ints, Real
from dmacal.jobs.figures.drawing import WIDTH, finished, house_style, in_db, new_figure
from dmacal.jobs.figures.maps import COLOURS, USER, draw_levels

_MOST_PANELS = 4
_RANGE_DB = 30.0


def scene_figure(scene: Complex, errors: Real, points_m: Real | None, *, simulated: bool) -> Figure:
    shown, title = _shown(scene)
    top = float(in_db(np.hypot(abs(scene[shown]), errors[shown]) + 0j).max())
    scale = Normalize(top - _RANGE_DB, top)
    with house_style(for_print=True):
        figure = new_figure(5.6, min(WIDTH, 1.8 + 3 * len(shown)))
        panels = figure.subplots(2, len(shown), squeeze=False)
        for (above, below), recording in zip(panels.T, shown, strict=True):
            draw_levels(above, points_m, in_db(scene[recording]), scale, [])
            draw_levels(below, points_m, in_db(errors[recording] + 0j), scale, [])
            above.set_title(f"Recording {recording + 1}")
            below.set_title("Its RMS error")
        figure.colorbar(ScalarMappable(scale, COLOURS), ax=panels, label="Amplitude (dB)", shrink=0.8)
        figure.suptitle(f"The scene{title}", fontsize=10)
        return finished(figure, simulated=simulated)


def transmitter_figure(maps: Real, axis: Real, marks: Real, *, far: bool, simulated: bool) -> Figure:
    shown, title = _shown(axis)
    unit, labels = (1, ("sin θ cos φ", "sin θ sin φ")) if far else (1e3, ("x (mm)", "y (mm)"))
    with house_style(for_print=True):
        figure = new_figure(4.2 if len(shown) < 3 else 3.0, min(WIDTH, 1.4 + 3.8 * len(shown)))
        panels = figure.subplots(1, len(shown), squeeze=False)[0]
        for panel, recording in zip(panels, shown, strict=True):
            steps = unit * axis[recording]
            mesh = panel.pcolormesh(steps, steps, maps[recording], cmap=COLOURS, vmin=0, vmax=1, rasterized=True)
            panel.plot(*unit * marks[recording].T, "o", markersize=13, markerfacecolor="none", markeredgecolor=USER)
            panel.set(aspect="equal", xlabel=labels[0], ylabel=labels[1], title=f"Recording {recording + 1}")
        figure.colorbar(mesh, ax=list(panels), label="Share of the power explained", shrink=0.8)
        figure.suptitle(f"Rings mark the transmitters{title}", fontsize=10)
        return finished(figure, simulated=simulated)


def _shown(rows: Complex | Real) -> tuple[Ints, str]:
    known = np.flatnonzero(~np.isnan(rows[:, 0]))
    return known[:_MOST_PANELS], f", in {_MOST_PANELS} of {len(known)} recordings" * (len(known) > _MOST_PANELS)
