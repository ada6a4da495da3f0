"""Whether the antenna stayed the same while it was measured: the residuals of one fit must then be stationary."""

import numpy as np

from dmacal.core.assess.metrics import as_measured, compare, predict_network
from dmacal.core.base.arrays import Complex, Ints, power
from dmacal.core.data.measurements import Measurements, entry_means
from dmacal.core.estimate.validation import typical
from dmacal.core.formats.folder.until_file import Change
from dmacal.core.model.network import Multiport

_WINDOWS, _WINDOW_ROWS = 12, 25  # at the most; and the fewest rows whose median is steady, even for one magnitude each
_RATIO = 10.0  # between two windows' median squared residuals, which chance does not give


def find_changes(network: Multiport, training: Measurements) -> list[Change]:
    """In R and in T, the stretch of sweeps that the network explains far worse than another, if there is one."""
    data = training.select(typical(training))
    r, t = predict_network(network, data)
    found = [_change("R", data.r[:, 0], r, np.zeros(len(r), dtype=int), data.sweeps)]
    if len(t):
        found.append(_change("T", data.t[:, 0], as_measured(data, t), data.t_position, data.sweeps[data.t_row]))
    return [change for change in found if change]


def _change(block: str, measured: Complex, predicted: Complex, receiver: Ints, sweeps: Ints) -> Change | None:
    """A median ignores a short disturbance, which the fit rejects as outliers."""
    squares = power(measured - predicted).reshape(len(measured), -1)
    rows = np.flatnonzero(~np.isnan(squares).all(axis=1))
    if len(rows) < 2 * _WINDOW_ROWS:
        return None
    # Each entry counts against its own mean, since positions and paths are measured in turn and err differently.
    usual = entry_means(squares, receiver, int(receiver.max()) + 1)[0][receiver]
    relative = squares / np.maximum(usual, 1e-300)
    windows = np.array_split(rows[np.argsort(sweeps[rows], kind="stable")], min(_WINDOWS, len(rows) // _WINDOW_ROWS))
    medians = np.array([np.nanmedian(relative[window]) for window in windows])
    if medians.max() <= _RATIO * medians.min():
        return None
    # The windows on either side of the geometric mean of the extremes.
    outlying = np.concatenate([windows[k] for k in np.flatnonzero(medians**2 > medians.max() * medians.min())])
    found = compare(measured, predicted, receiver, np.isin(np.arange(len(measured)), outlying))
    first, last = int(sweeps[outlying].min()) + 1, int(sweeps[outlying].max()) + 1
    return Change(block, first, last, found.zeta_db) if found else None
