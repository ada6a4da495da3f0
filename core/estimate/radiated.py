"""Phase 2: the radiated field, by linear least squares."""

import numpy as np

from dmacal.core.data.measurements import Measurements
from dmacal.core.network import Multiport


def fit_radiated(data: Measurements, network: Multiport) -> Multiport:
    """The network with [S_GF, S_GM] fitted to the rows of T in `data`, which has one frequency."""
    w = network.incident(data.configs)
    s_g = np.zeros((data.positions, w.shape[1]), dtype=complex)
    for position in np.unique(data.t_position):
        here = data.t_position == position
        design = w[data.t_row[here]].transpose(0, 2, 1).reshape(-1, w.shape[1])
        s_g[position] = np.linalg.lstsq(design, data.t[here].ravel())[0]
    return network.referenced.with_radiation(s_g)
