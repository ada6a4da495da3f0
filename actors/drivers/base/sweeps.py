"""Which sweeps an analyser can be asked for, and which data it can have meant."""

import re

import numpy as np

from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.core.base.arrays import Complex, Real

CAL_SET = r"""^[^"';\x00-\x1f]+$"""  # it goes between quotes in a command

_LARGEST = 1e3  # 60 dB of gain; a corrupt double is nearly always outside these bounds
_SMALLEST = 1e-40


def require_measurable(stimulus: Stimulus) -> None:
    ports, frequency_hz = list(stimulus.ports), np.array(stimulus.frequency_hz)
    if not ports or ports[0] < 1 or ports != sorted(set(ports)):
        raise InstrumentRefusal(f"the ports must count from 1, in rising order, but are {ports}")
    if not {port for entry in stimulus.wanted for port in entry} <= set(ports):
        raise InstrumentRefusal(f"the entries {stimulus.entries} are not all between the ports {ports}")
    if not len(frequency_hz) or (np.diff(frequency_hz) <= 0).any() or not on_grid(frequency_hz, stimulus):
        raise InstrumentRefusal("the frequencies must rise in equal steps")
    if stimulus.cal_set is not None and not re.fullmatch(CAL_SET, stimulus.cal_set):
        raise InstrumentRefusal(f"the name {stimulus.cal_set!r} cannot hold quotes or semicolons. Rename the cal set")


def require_calibrated(stimulus: Stimulus, band_hz: tuple[float, float], what: str, or_else: str = "") -> None:
    """For analysers that keep their correction on beyond the calibrated band, where it is wrong."""
    low, high = band_hz
    if stimulus.frequency_hz[0] < low - 1 or stimulus.frequency_hz[-1] > high + 1:
        raise InstrumentRefusal(
            f"{what} covers {low / 1e9:g} to {high / 1e9:g} GHz only. Calibrate for these frequencies{or_else}"
        )


def on_grid(frequency_hz: Real, stimulus: Stimulus) -> bool:
    """Whether these are the points of a linear sweep from the stimulus's first frequency to its last."""
    grid = np.linspace(stimulus.frequency_hz[0], stimulus.frequency_hz[-1], len(stimulus.frequency_hz))
    return bool(np.allclose(frequency_hz, grid, rtol=1e-9, atol=1.0))


def is_whole(stimulus: Stimulus) -> bool:
    return stimulus.entries is None or len(set(stimulus.wanted)) == len(stimulus.ports) ** 2


def as_matrix(traces: Complex, stimulus: Stimulus) -> Complex:
    """(frequencies, ports, ports) from the wanted entries' traces, (entries, frequencies); the rest is NaN."""
    ports = stimulus.ports
    matrix = np.full((traces.shape[1], len(ports), len(ports)), np.nan, dtype=complex)
    rows, columns = np.searchsorted(ports, stimulus.wanted).T
    matrix[:, rows, columns] = traces.T
    return matrix


def plausible(values: Complex) -> Complex:
    values = np.array(values, dtype=complex, order="C")
    parts = np.abs(values.view(float))
    if not ((parts < _LARGEST) & ((parts > _SMALLEST) | (parts == 0))).all():
        raise InstrumentError("the data hold absurd values: a corrupt transfer, or points that were not measured")
    if ((values == 0) | (values == 1)).any():
        raise InstrumentError("the data hold an exact 0 or 1, which stands for a parameter that was not measured")
    return values


def catalogue(reply: str) -> dict[str, str]:
    """The parameter of each trace, by the trace's name, from a reply such as "name,S11,name,S21"."""
    words = reply.strip("\"'").split(",")
    return dict(zip(words[::2], words[1::2], strict=False))
