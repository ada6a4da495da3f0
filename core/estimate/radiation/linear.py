"""Phase 2: the radiated field. With the waves W known, T = [S_GF, S_GM] W is linear in one row for each position.

Neighbouring positions see nearly the same elements, so those rows span few dimensions. Learning that span from all
positions together, as a prior, gains several decibels on a short scan.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dmacal.core.base.arrays import Complex, Real, power
from dmacal.core.base.threads import own_threads, thread_map
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.radiation.retrieval import retrieve
from dmacal.core.estimate.radiation.scans import FEWEST_SPARE, KEPT_ENTRIES, Waves, regular, scans_of, waves_of
from dmacal.core.estimate.validation import scan_groups
from dmacal.core.model.network import Multiport

_FEWEST_POOLED = 8  # positions; fewer show no span to learn


@own_threads()
def fit_receivers(data: Measurements, network: Multiport, waves: Waves | None = None) -> Multiport:
    """The network with [S_GF, S_GM] fitted to the rows of T in `data`, which has one frequency.

    A position that was never measured gets zeros. Without phase, the network's own rows serve as one of the starts.
    """
    ports, groups = network.ports, scan_groups(data)
    s_g = np.zeros((data.positions, ports), dtype=complex)
    known = network.referenced.s[ports:] if network.positions == data.positions else None
    grams, sides, misfit, spare = [], [], 0.0, 0
    pooled = len(groups) * ports**2 <= KEPT_ENTRIES and sum(map(len, groups)) >= _FEWEST_POOLED
    pooled = pooled and bool(np.nan_to_num(data.t).any())
    for scan in scans_of(data, groups, waves or waves_of(data, network)):
        positions, values = data.t_position[scan.table[:, 0]], scan.values
        if not data.phase:
            s_g[positions] = retrieve(scan.design, values.real, None if known is None else known[positions].T).T
            continue
        adjoint = scan.design.conj().T
        gram, side = adjoint @ scan.design, adjoint @ values
        rows = np.linalg.solve(regular(gram), side)
        s_g[positions] = rows.T
        if (equations := int(scan.measured.sum())) > ports:
            misfit += float(power(values - scan.design @ rows).sum())
            spare += (equations - ports) * len(scan.table)
        if pooled:
            grams.append(gram)
            sides.append(side)
    if grams:
        order = np.concatenate([data.t_position[table[:, 0]] for table in groups])
        s_g[order] = _pooled(grams, sides, s_g[order].T, misfit, spare).T
    return network.referenced.with_radiation(s_g)


def _pooled(grams: Sequence[Complex], sides: Sequence[Complex], rows: Complex, misfit: float, spare: int) -> Complex:
    """Refit under a Gaussian prior whose covariance is that of the rows themselves, plus a floor that shrinks."""
    mean = regular(sum(grams[1:], grams[0]) / len(grams), 1e-4)
    unit = np.linalg.inv(mean)  # about the covariance of one position's estimate, for unit noise
    signal = float(np.vdot(rows, mean @ rows).real) / rows.size
    noise = misfit / spare if spare >= FEWEST_SPARE else 0.0
    if noise:  # the shorter the scan, the more there is to gain, and the more gently it has to be done
        floors = noise * (np.geomspace(100, 0.3, 12) if spare < 0.25 * rows.size else np.array([3, 0.5]))
    else:  # with no spare equations the noise is unknown, and the floor comes down all the way from the signal
        floors = signal * np.geomspace(0.1, 1e-5, 16)
    for floor in np.maximum(floors, 1e-12 * signal):
        precision = (noise or floor) * np.linalg.inv(rows @ rows.conj().T / rows.shape[1] + floor * unit)
        rows = np.hstack(list(thread_map(partial(_solved, precision), list(zip(grams, sides, strict=True)))))
    return rows


def _solved(precision: Complex | Real, system: tuple[Complex, Complex]) -> Complex:
    return np.linalg.solve(system[0] + precision, system[1])
