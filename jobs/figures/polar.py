"""The far field of a turntable's series: polar cuts with any measured points, and a map of the sphere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.projections.polar import PolarAxes

from dmacal.core.base.arrays import Real, power
from dmacal.core.field.harmonics import onto_cut
from dmacal.core.field.polar import MeasuredPoints, PolarPattern
from dmacal.core.field.series import OFF_CUT_DEG, coverage_text, transforms
from dmacal.core.model.probes import angles_of
from dmacal.core.model.sheet import Basis
from dmacal.jobs.figures.drawing import BENCHMARK, MEASURED, MODEL, new_figure
from dmacal.jobs.figures.maps import COLOURS

_RANGE_DB, _HEADROOM_DB = 40.0, 2.0
_NEAR_CUT = 0.25  # of a lobe's width: a point of a sphere that lies so near a cut is drawn on it
_MAP_STEP_DEG = 1.0
_SHADE = "#dfe3ea"


def polar_figure(patterns: Mapping[str, PolarPattern], measured: Mapping[str, MeasuredPoints]) -> Figure:
    """Each beam's cuts, under its name. One beam of a sphere gets a map too."""
    first, cuts = next(iter(patterns.values())), [(name, angle) for name, one in patterns.items() for angle in one.cuts]
    series, columns = first.field.sheet, min(len(cuts), 2)
    mapped, rows = len(patterns) == 1 and not series.basis.cut, -(-len(cuts) // 2)
    figure = new_figure(4.4 * (rows + mapped) + 0.9 + 1.2 * (columns == 1), 6.6 if columns == 1 else 10)
    grid = figure.add_gridspec(rows + mapped, columns)
    if mapped:
        _draw_map(figure.add_subplot(grid[0, :]), first)
    lines: dict[str, Any] = {}
    for index, (name, angle) in enumerate(cuts):
        panel = figure.add_subplot(grid[mapped + index // 2, index % 2], projection="polar")
        assert isinstance(panel, PolarAxes)
        _draw_cut(panel, patterns[name], angle, name, measured.get(name))
        lines |= {label: line for line, label in zip(*panel.get_legend_handles_labels(), strict=True)}
    if len(lines) > 1:
        panel.legend(lines.values(), lines.keys(), loc="upper left", bbox_to_anchor=(0.9, 0.08), fontsize=8)
    if len(patterns) == 1:
        figure.suptitle(_merits(first), fontsize=9.5, x=0.01, ha="left")
    where = "Far field" if transforms(series) or not series.range_m else f"Field {series.range_m:g} m away"
    where += f" at {series.frequency_hz / 1e9:.6g} GHz" if series.frequency_hz > 0 else ""
    covered = coverage_text(series.coverage, cut=series.basis.cut)
    shaded = "" if series.coverage == 1 else "\nShaded and pale parts are extrapolated."
    figure.supxlabel(f"{where}, in dB from the peak. The scan covers {covered}.{shaded}", fontsize=8, x=0.01, ha="left")
    return figure


def _merits(pattern: PolarPattern) -> str:
    parts = ["Peak at azimuth {:z.1f}°, elevation {:z.1f}°".format(*angles_of(pattern.peak.direction))]
    if pattern.sidelobe_db is not None:
        parts.append(f"next lobe {pattern.sidelobe_db:z.1f} dB")
    if pattern.directivity_db is not None:
        parts.append(f"directivity {pattern.directivity_db:z.1f} dBi")
    return "; ".join(parts).replace("-", "−")


def _levels_db(intensity: Real, pattern: PolarPattern) -> Real:
    return np.asarray(10 * np.log10(np.maximum(intensity / pattern.peak.intensity, 10 ** (-_RANGE_DB / 10))))


def _draw_cut(panel: PolarAxes, pattern: PolarPattern, angle: str, name: str, points: MeasuredPoints | None) -> None:
    cut, series = pattern.cuts[angle], pattern.field.sheet
    turn, levels = np.deg2rad(cut.angle_deg), _levels_db(cut.intensity, pattern)
    top = max(float(levels[:, cut.valid].max(initial=0)), 0) + _HEADROOM_DB
    panel.fill_between(turn, -_RANGE_DB, top, where=~cut.valid, color=_SHADE, lw=0, zorder=0)
    label = f"co-polar ({pattern.field.polarisation})" if series.polarisations else "model"
    panel.plot(turn, levels[0], color=MODEL, label=label)
    if pattern.field.has_cross:
        panel.plot(turn, levels[1], color=BENCHMARK, lw=1, label="cross-polar")
    if points is not None:
        along_deg, off_deg, _ = onto_cut(Basis(angle, "", cut.fixed_deg), points.angles_deg)
        near = off_deg <= (OFF_CUT_DEG if series.basis.cut else _NEAR_CUT * 180 / (series.order + 1))
        if near.any():
            label = f"measured at {series.range_m:g} m" if transforms(series) else "measured"
            shown = np.deg2rad(along_deg[near]), _levels_db(points.intensity[near], pattern)
            panel.plot(*shown, ".", color=MEASURED, markersize=4, label=label)
    panel.set_theta_zero_location("N" if angle == "azimuth" else "E")
    panel.set_theta_direction(-1 if angle == "azimuth" else 1)
    ticks = np.arange(0, 360, 30)
    panel.set_thetagrids(ticks, [f"{tick - 360 * (tick > 180)}°".replace("-", "−") for tick in ticks])
    panel.set_rlabel_position(15)
    panel.set(ylim=(-_RANGE_DB, top), yticks=np.arange(10 - _RANGE_DB, 1, 10))
    panel.tick_params(labelsize=7.5)
    panel.grid(color="#c9d0d9")
    fixed = f"{'elevation' if angle == 'azimuth' else 'azimuth'} {cut.fixed_deg:z.1f}°".replace("-", "−")
    width = "" if cut.beamwidth_deg is None else f": {cut.beamwidth_deg:.1f}° at half power"
    heading = f"{name.capitalize()}\n" if name else ""
    panel.set_title(f"{heading}{angle.capitalize()}, at {fixed}{width}", loc="center", pad=26)


def _draw_map(panel: Axes, pattern: PolarPattern) -> None:
    azimuth, elevation = (np.arange(_MAP_STEP_DEG / 2 - half, half, _MAP_STEP_DEG) for half in (180, 90))
    grid = np.stack(np.meshgrid(azimuth, elevation), axis=-1)
    levels = _levels_db(power(pattern.field.at(grid.reshape(-1, 2))[0]), pattern).reshape(grid.shape[:2])
    alpha = np.where(pattern.field.covers(grid.reshape(-1, 2)), 1, 0.35).reshape(levels.shape)
    image = panel.imshow(
        levels, COLOURS, vmin=-_RANGE_DB, vmax=0, alpha=alpha, origin="lower", extent=(-180, 180, -90, 90)
    )
    for lobe, marker in ((pattern.peak, "+"), (pattern.sidelobe, "x")):
        if lobe:
            panel.plot(*angles_of(lobe.direction), marker, color=MODEL, markersize=7)
    panel.set(xticks=range(-180, 181, 30), yticks=range(-90, 91, 30), xlabel="Azimuth (°)", ylabel="Elevation (°)")
    panel.set_title("Co-polar" if pattern.field.sheet.polarisations else "As the probe sees it")
    panel.figure.colorbar(image, ax=panel, label="dB from the peak", shrink=0.85)
