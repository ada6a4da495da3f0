"""The bench's stability: the paper's effective signal-to-noise ratio, from repeats of one configuration.

The signal is how much R varies across random configurations, as in ζ. The noise is how far a monitor sweep lies from
the first that held the same entries, over √2 since both are noisy. So a steady bench shows its noise ceiling, and
drift pulls the figure down. A bench that measures no R is judged by T.
"""

import numpy as np

from dmacal.core.assess.metrics import CAP_DB
from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.data.measurements import Measurements

_LEAST_RANDOM = 5


class StabilityMeter:
    """Follows sweeps as they come, in order, keeping only sums."""

    def __init__(self) -> None:
        self._first: dict[tuple[bytes, ...], Complex] = {}
        self._times: list[float] = []
        self._deviations: list[float] = []
        self._start: float | None = None
        self._sums: dict[int, Complex] = {}  # for R, or for each position: each entry's count, sum and sum of squares
        self._varied: set[bytes] = set()  # a few distinct configurations: repeats of one show only the noise

    def add(self, data: Measurements) -> None:
        times = data.sweeps if data.time_s is None else data.time_s
        if self._start is None and len(times):
            self._start = float(times.min())
        values, row, place = _watched(data)
        varied = data.roles[row] == "random"
        if len(self._varied) < _LEAST_RANDOM:
            self._varied.update(config.tobytes() for config in data.configs[row[varied]])
        for where in np.unique(place[varied]).tolist():
            own = values[varied & (place == where)]
            sums = [(~np.isnan(own)).sum(axis=0), np.nansum(own, axis=0), np.nansum(power(own), axis=0)]
            self._sums[where] = self._sums.get(where, 0) + np.array(sums)
        for sweep in np.flatnonzero(data.roles == "monitor"):
            own, seen = values[row == sweep], ~np.isnan(values[row == sweep])
            path = b"" if data.path_of_sweep is None else data.path_of_sweep[data.sweeps[sweep]].tobytes()
            key = (data.configs[sweep].tobytes(), place[row == sweep].tobytes(), seen.tobytes(), path)
            if key in self._first and not data.phase and np.array_equal(own, self._first[key], equal_nan=True):
                continue  # a meter that rounds hides any change below its step
            if key in self._first and seen.any():
                self._times.append(float(times[sweep]) - (self._start or 0.0))
                self._deviations.append(float(np.sqrt(power(own - self._first[key])[seen].mean() / 2)))
            else:
                self._first[key] = own

    def figures(self) -> tuple[Real, Real] | None:
        """As `stability_db`, for the sweeps so far."""
        if not self._deviations or len(self._varied) < _LEAST_RANDOM:
            return None
        sums = np.stack(list(self._sums.values()), axis=1)
        count, total, squares = sums[:, sums[0].real >= _LEAST_RANDOM]
        if not len(count):
            return None
        variance = (squares.real - power(total) / count.real) / (count.real - 1)
        signal = float(np.sqrt(np.maximum(variance, 0)).mean())
        ratios = max(signal, 1e-150) / np.maximum(self._deviations, 1e-150)
        return np.array(self._times), np.clip(20 * np.log10(ratios), -CAP_DB, CAP_DB)


def _watched(data: Measurements) -> tuple[Complex, Ints, Ints]:
    """R, or else the rows of T; and the sweep and the position of each."""
    if data.has_r:
        return data.r, np.arange(len(data.r)), np.full(len(data.r), -1)
    return data.t, data.t_row, data.t_position


def stability_db(data: Measurements) -> tuple[Real, Real] | None:
    """For each monitor sweep but the first: seconds since the first sweep, and the stability in dB.

    Data without times counts in sweeps instead. None without two monitor sweeps and a few random configurations.
    """
    meter = StabilityMeter()
    meter.add(data)
    return meter.figures()
