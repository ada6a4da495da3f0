"""The closing experiment as a figure: for each beam, its elements' states and its three intensity maps."""

import math

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dmacal.core.base.arrays import Real
from dmacal.core.beamform.beam import power_db
from dmacal.core.beamform.files.focusing_file import FIELDS, Experiment
from dmacal.jobs.figures.drawing import BENCHMARK, MEASURED, MODEL, new_figure
from dmacal.jobs.figures.maps import COLOURS, draw_levels, draw_states

_TITLES = {"measured": "Measured", "coupled": "Coupled model", "uncoupled": "Uncoupled model"}


def focusing_figure(experiment: Experiment, *, relative: bool = False, elements_m: Real | None = None) -> Figure:
    """One row for each beam. Beams for the same users share a scale, so that they can be compared by eye.

    Intensities are `relative` if they come from a power meter.
    """
    cases, quantity = experiment.cases, "Power as measured" if relative else "Intensity / fed power"
    if len(cases[0].t["measured"]) == 1:
        return _one_position(experiment, quantity, elements_m)
    figure = new_figure(2.4 * len(cases) + 0.9)
    axes = figure.subplots(len(cases), 1 + len(FIELDS), squeeze=False)
    for users in dict.fromkeys(case.users for case in cases):
        rows = [row for row, case in enumerate(cases) if case.users == users]
        peak = float(np.nanmax([cases[row].intensity(name) for row in rows for name in FIELDS])) or 1.0
        exponent = math.floor(math.log10(peak))
        scale = Normalize(0, peak / 10.0**exponent)
        label = f"{quantity} (×$10^{{{exponent}}}$)"
        for row in rows:
            case = cases[row]
            draw_states(axes[row, 0], case.config, experiment.states, elements_m)
            who = "One user" if len(users) == 1 else "Two users"
            title = f"{who}, optimised with\nthe {case.optimised_with} model"
            axes[row, 0].set_title(title, fontsize=9, fontweight="bold")
            for panel, name in zip(axes[row, 1:], FIELDS, strict=True):
                intensity = case.intensity(name)
                draw_levels(panel, experiment.positions_m, intensity / 10.0**exponent, scale, users)
                panel.set_title(_title(name, intensity, users), fontsize=9)
        figure.colorbar(ScalarMappable(scale, COLOURS), ax=axes[rows, 1:], label=label, aspect=35)
    for panel in axes[:-1, 1:].flat:
        panel.set(xticks=[], xlabel="")
    for panel in axes[:, 2:].flat:
        panel.set(yticks=[], ylabel="")
    figure.suptitle(_heading(experiment), fontsize=10)
    return figure


def _one_position(experiment: Experiment, quantity: str, elements_m: Real | None) -> Figure:
    """There is no map, so each beam has three bars."""
    cases = experiment.cases
    figure = new_figure(2.2 * len(cases) + 0.4)
    peak = float(np.nanmax([case.intensity(name) for case in cases for name in FIELDS])) or 1.0
    axes = figure.subplots(len(cases), 2, squeeze=False, width_ratios=[1, 2.2])
    for (states, panel), case in zip(axes, cases, strict=True):
        draw_states(states, case.config, experiment.states, elements_m)
        states.set_title(f"Optimised with the {case.optimised_with} model", fontsize=9, fontweight="bold")
        values = np.concatenate([case.intensity(name) for name in FIELDS])
        bars = panel.barh([_TITLES[name] for name in FIELDS], values / peak, 0.55, color=(MEASURED, MODEL, BENCHMARK))
        panel.bar_label(bars, [f"{power_db(value):.2f} dB" for value in values], padding=4)
        panel.set(xlim=(0, 1.18), ylim=(2.5, -0.5), xlabel=f"{quantity} (share of the largest)")
    figure.suptitle(_heading(experiment).partition("\n")[0], fontsize=10)
    return figure


def _title(field: str, intensity: Real, users: tuple[int, ...]) -> str:
    known = np.count_nonzero(~np.isnan(intensity))
    where = f" at {known} of {len(intensity)}" if field == "measured" and known < len(intensity) else ""
    return f"{_TITLES[field]}{where}\n{', '.join(f'{power_db(intensity[user]):.2f}' for user in users)} dB"


def _heading(experiment: Experiment) -> str:
    frequency = f" at {experiment.frequency_hz / 1e9:.6g} GHz" if math.isfinite(experiment.frequency_hz) else ""
    bench = ", on a simulated bench" if experiment.simulated else ""
    gaps = any(np.isnan(case.intensity("measured")).any() for case in experiment.cases)
    key = "Rings mark the users, whose levels are above each map." + " Small dots were not measured." * gaps
    return f"Focusing{frequency}{bench}\n{key}"
