"""Figures of a model: its matrix, its ports' errors, and how its fit went."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmacal.core.assess.metrics import Accuracy
from dmacal.core.base.arrays import Bools, Real
from dmacal.core.model.network import Multiport
from dmacal.jobs.figures.drawing import MODEL, MUTED, RADIATED, decades, in_db, new_figure


def _hidden(network: Multiport, known: Bools | None) -> Bools:
    """The entries of `s` that are 0, or that no measurement says anything about. `known` is as a model has it."""
    hidden: Bools = network.s == 0
    if known is not None:
        feeds = network.feeds
        receivers = np.r_[:feeds, network.ports : len(network.s)]
        hidden[receivers, :feeds] |= ~known
        hidden[receivers[~known.any(axis=1)]] = True
        hidden[:, np.flatnonzero(~known.any(axis=0))] = True
    return hidden


def matrix_figure(network: Multiport, known: Bools | None = None, element: str = "Element") -> Figure:
    """Magnitude and phase of the proxy S-matrix, block by block, and the load coefficients."""
    magnitude, hidden = in_db(network.s), _hidden(network, known)
    shown = magnitude[~hidden] if not hidden.all() else magnitude
    top = 10 * np.ceil(np.percentile(shown, 99.9) / 10)
    depth = int(np.clip(20 * np.ceil((top - np.percentile(shown[shown > top - 200], 2)) / 20), 40, 100))
    sizes = {"Feed": network.feeds, element: network.elements, "Position": network.positions}
    starts = dict(zip(sizes, (0, network.feeds, network.feeds + network.elements), strict=True))
    ratios = {kind: max(size, 0.22 * network.elements) for kind, size in sizes.items()}
    ratios["Position"] = min(ratios["Position"], 1.3 * network.elements)
    columns, heard = ["Feed", element], known is None or known[: network.feeds].any()
    kinds = ["Feed"] * bool(heard) + [element] + ["Position"] * bool(network.positions)
    figure = new_figure(3.8 + 1.4 * min(network.positions / network.elements, 1))
    *halves, side = figure.subfigures(1, 3, squeeze=False, width_ratios=[3, 3, 1.9])[0]
    heights, widths = ([ratios[kind] for kind in side_kinds] for side_kinds in (kinds, columns))
    layers = (
        (magnitude, "Magnitude (dB)", "viridis", (top - depth, top), top - np.arange(0, depth + 1, 20)),
        (np.angle(network.s, deg=True), "Phase (degrees)", "twilight", (-180, 180), range(-180, 181, 90)),
    )
    for half, (values, label, colours, limits, ticks) in zip(halves, layers, strict=True):
        grid = half.subplots(len(kinds), 2, squeeze=False, height_ratios=heights, width_ratios=widths)
        for (row, column), axes in np.ndenumerate(grid):
            out, into = kinds[row], columns[column]
            span = np.s_[starts[out] : starts[out] + sizes[out], starts[into] : starts[into] + sizes[into]]
            step = 1 + max(values[span].shape) // 400  # more would make the page megabytes, for pixels too small to see
            block = np.ma.masked_where(hidden[span], values[span])[::step, ::step]
            extent = (0.5, sizes[into] + 0.5, sizes[out] + 0.5, 0.5)
            image = axes.imshow(block, colours, clim=limits, extent=extent, aspect="auto", interpolation="none")
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(True)
            if column == 0:
                axes.set(ylabel=out, yticks=sorted({1, sizes[out]}))
            if row == len(kinds) - 1:
                axes.set(xlabel=into, xticks=sorted({1, sizes[into]}))
        half.colorbar(image, ax=grid, location="top", label=label, ticks=ticks, pad=0.02, aspect=28)
    axes = side.subplots()
    for state, loads in enumerate(network.loads.T):
        axes.plot(loads.real, loads.imag, "o", markersize=4, label=f"state {state}")
    reach = 1.15 * max(1.0, float(abs(network.loads).max()))
    axes.set(title="Load coefficients", xlabel="Real part (ratio)", ylabel="Imaginary part (ratio)", aspect="equal")
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes.locator_params(nbins=3)
    axes.grid()
    if network.states <= 8:
        axes.legend(loc="upper center", bbox_to_anchor=(0.4, -0.35), ncols=2, handletextpad=0, columnspacing=0.4)
    return figure


def ports_figure(feeds: Real, gain_db: Real, phase_deg: Real) -> Figure:
    """Each feed's error in gain and in phase."""
    figure = new_figure(2.3)
    panels = (gain_db, "Gain error (dB)"), (phase_deg, "Phase error (degrees)")
    for axes, (values, label) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.bar(feeds, values, 0.6, color=MODEL)
        axes.axhline(0, color=MUTED, linewidth=0.7)
        reach = 1.15 * max(float(abs(values).max()), 1e-3)
        axes.set(xlabel="Feed number", ylabel=label, ylim=(-reach, reach))
        axes.xaxis.set_major_locator(MaxNLocator(16, integer=True))
        axes.grid(axis="y")
    return figure


def history_figure(history: Sequence[Mapping[str, float]]) -> Figure:
    """The losses against the step, and against time where that was recorded."""
    scales = {"step": "Step number", "seconds": "Time (s)"}
    scales = {key: label for key, label in scales.items() if all(key in entry for entry in history)}
    figure = new_figure(2.9)
    for axes, (key, label) in zip(figure.subplots(1, len(scales), squeeze=False)[0], scales.items(), strict=True):
        for loss, name, colour in (
            ("train_loss", "training rows", MUTED),
            ("validation_loss", "validation rows", MODEL),
        ):
            points = [(entry[key], entry[loss]) for entry in history if 0 < (entry.get(loss) or 0) < np.inf]
            if points:
                axes.plot(*np.transpose(points), "o-" if len(points) < 60 else "-", ms=2.5, color=colour, label=name)
        axes.set(xlabel=label, ylabel="Relative loss (ratio)", yscale="log")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=key == "step", steps=[1, 2, 5, 10]))
        decades(axes)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def band_figure(frequency_hz: Real, accuracies: Sequence[Accuracy]) -> Figure:
    """ζ at each frequency."""
    figure = new_figure(2.6)
    axes = figure.subplots()
    known = np.isfinite(frequency_hz).all()
    x = frequency_hz / 1e9 if known else np.arange(1, len(frequency_hz) + 1)
    order = np.argsort(x)
    for name, colour in (("r", MODEL), ("t", RADIATED)):
        values = np.array([getattr(accuracy, f"zeta_{name}_db") for accuracy in accuracies], dtype=float)
        if np.isfinite(values).any():
            axes.plot(x[order], values[order], "o-", color=colour, markersize=3, label=name.upper())
    low, high = axes.get_ylim()
    axes.set(xlabel="Frequency (GHz)" if known else "Frequency number", ylabel="Accuracy ζ (dB)")
    axes.set_ylim(low - 5, high + 3)
    axes.ticklabel_format(useOffset=False)
    axes.grid(axis="y")
    if axes.lines:
        figure.legend(loc="outside lower center", ncols=2)
    return figure
