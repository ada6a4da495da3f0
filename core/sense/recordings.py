"""A measurement set as recordings: each of its positions is one, whatever its coordinates."""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints
from dmacal.core.data.measurements import Measurements, distinct


@dataclass(frozen=True, eq=False)
class Recordings:
    """Those that were read in the same way, and so share their sensing matrix. The next three are for each reading."""

    positions: Ints
    config: Ints  # a row of the distinct configurations
    frequency: Ints
    feed: Ints
    values: Complex  # (positions, readings)


def recordings(data: Measurements, feeds: Bools) -> tuple[Ints, list[Recordings]]:
    """The distinct configurations, and the readings of T through these feeds. A silent position is left out."""
    configs, config_of = distinct(data.configs[data.t_row])
    groups: dict[bytes, tuple[Ints, list[int], list[Complex]]] = {}
    order = np.lexsort((config_of, data.t_position))
    for rows in np.split(order, np.flatnonzero(np.diff(data.t_position[order])) + 1):
        row, frequency, feed = np.nonzero(~np.isnan(data.t[rows]) & feeds)
        if len(row) and data.t[rows[row], frequency, feed].any():
            index = np.array([config_of[rows[row]], frequency, feed])
            _, positions, values = groups.setdefault(index.tobytes(), (index, [], []))
            positions.append(int(data.t_position[rows[0]]))
            values.append(data.t[rows[row], frequency, feed])
    return configs, [
        Recordings(np.array(positions), index[0], index[1], index[2], np.array(values))
        for index, positions, values in groups.values()
    ]
