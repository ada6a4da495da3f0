"""What the figures share: colours, type, and turning a figure into files."""

import io
import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogLocator

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.files import atomic_write

# Okabe and Ito's colours, which stay apart for colour-blind readers.
MODEL, BENCHMARK, MEASURED, RADIATED, MUTED = "#0072b2", "#d55e00", "#1b2430", "#009e73", "#7a8594"
WIDTH = 10.0  # inches
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MAKER = "drawn by dmacal"
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": _MAKER},
    "svg": {"Creator": _MAKER, "Date": None},
    "pdf": {"Creator": _MAKER, "CreationDate": None},
}

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # finding each title's height would measure every label again
    "axes.edgecolor": MUTED,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ee",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.hashsalt": "dmacal",
}


def house_style(*, for_print: bool) -> AbstractContextManager[Any]:
    """Our look, whatever the user's matplotlibrc says, and without changing theirs.

    Journals want TrueType in a PDF, but embedding it takes a third as long again as all the drawing.
    """
    return matplotlib.style.context(_STYLE | {"pdf.fonttype": 42 if for_print else 3}, after_reset=True)


class _Figure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return _Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.06))


def finished(figure: Figure, *, simulated: bool) -> Figure:
    """The figure, ready to leave the `house_style` in which it was made."""
    _label_simulated(figure, simulated)
    figure.draw_without_rendering()  # ticks are made at the first drawing, and take the style of that moment
    return figure


def _label_simulated(figure: Figure, simulated: bool) -> None:
    """A figure may travel without its page, so it says itself if it is simulated."""
    if simulated and "simulated" not in figure.get_suptitle().lower():
        figure.text(0.997, 0.008, "Simulated", ha="right", va="bottom", color=MUTED, fontsize=8)


def render(figure: Figure, *, simulated: bool) -> dict[str, bytes]:
    """The figure as "svg" and as "pdf"."""
    _label_simulated(figure, simulated)
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
        figure.set_layout_engine(None)  # or each format would be laid out and drawn twice
    files = {}
    for kind in ("svg", "pdf"):
        buffer = io.BytesIO()
        figure.savefig(buffer, format=kind, dpi=150, metadata=_METADATA[kind])
        files[kind] = buffer.getvalue()
    return files


def save_picture(figure: Figure, path: Path, dpi: int = 150, *, keep_old: bool = True) -> None:
    """As PNG, PDF or SVG, by the extension."""
    kind = path.suffix[1:].lower()
    with house_style(for_print=True), atomic_write(path, keep_old=keep_old) as file:
        figure.savefig(file, format=kind, dpi=dpi, metadata=_METADATA[kind])


def in_db(waves: Complex) -> Real:
    levels: Real = 20 * np.log10(np.maximum(abs(waves), 1e-15))
    return levels


def decades(axes: Axes) -> None:
    """Whole decades on a logarithmic y axis, with a grid. Minor ticks and typeset labels are slow to draw."""
    low, high = axes.get_ylim()
    axes.set_ylim(10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high)))
    axes.yaxis.set_major_locator(LogLocator(numticks=7))
    axes.yaxis.set_major_formatter(lambda value, _: "10" + str(round(math.log10(value))).translate(_RAISED))
    axes.minorticks_off()
    axes.grid(axis="y")
