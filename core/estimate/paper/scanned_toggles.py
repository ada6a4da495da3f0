"""The paper's Phase 2 (Steps 2.1 to 2.3, and B.T.1 to B.T.3), which needs the toggles scanned at every position."""

import numpy as np

from dmacal.core.base.arrays import Complex
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.toggles import scanned_changes
from dmacal.core.estimate.radiation.linear import fit_receivers
from dmacal.core.estimate.radiation.scans import Waves
from dmacal.core.model.network import Multiport


def fit_from_toggles(data: Measurements, network: Multiport, waves: Waves | None = None) -> Multiport:
    """The network with S_GF from the reference, S_GM's directions from the toggles, and their scales from the random
    configurations. If some position lacks a toggle, an entry or the phase, `fit_receivers` does the whole fit instead.
    """
    if not data.phase or np.isnan(data.t).any():
        return fit_receivers(data, network, waves)
    positions, t0, delta = scanned_changes(data)
    if len(positions) == 0 or len(positions) < len(np.unique(data.t_position)):
        return fit_receivers(data, network, waves)
    side_by_side = delta.transpose(0, 2, 1, 3).reshape(data.elements, len(positions), -1)
    s_gf = np.zeros((data.positions, data.feeds), dtype=complex)
    u = np.zeros((data.positions, data.elements), dtype=complex)
    s_gf[positions] = t0
    u[positions] = np.linalg.svd(side_by_side, full_matrices=False)[0][..., 0].T
    random = np.count_nonzero(data.configs, axis=1)[data.t_row] > 1
    h = _scales(data.select_t(random) if random.any() else data, network, s_gf, u)
    return network.referenced.with_radiation(np.hstack([s_gf, u * h]))


def _scales(data: Measurements, network: Multiport, s_gf: Complex, u: Complex) -> Complex:
    """h = A⁺ g. A is a stack of Khatri-Rao products, so AᴴA is a sum of entrywise ones and A is never formed."""
    configs, index = distinct(data.configs[data.t_row])
    z = network.incident(configs)[:, data.feeds :].transpose(0, 2, 1)
    gram = np.zeros((data.elements, data.elements), dtype=complex)
    moment = np.zeros(data.elements, dtype=complex)
    for position in np.unique(data.t_position):
        here = data.t_position == position
        rows = z[index[here]].reshape(-1, data.elements) * u[position]
        gram += rows.conj().T @ rows
        moment += rows.conj().T @ (data.t[here, 0] - s_gf[position]).ravel()
    return solve_normal(gram, moment)


def solve_normal(gram: Complex, moment: Complex) -> Complex:
    """Least squares from its normal equations. An unknown that no row involves comes out as 0."""
    norms = np.sqrt(gram.diagonal().real)
    norms[norms == 0] = 1
    solution: Complex = np.linalg.lstsq(gram / np.outer(norms, norms), moment / norms, rcond=1e-12)[0] / norms
    return solution
