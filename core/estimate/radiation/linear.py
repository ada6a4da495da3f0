"""The receivers' rows. With the waves W known, T = [S_GF, S_GM] W is linear in one row for each position.

Neighbouring positions see nearly the same elements, so those rows span few dimensions. Learning that span from all
positions together, as a prior, gains several decibels on a short scan.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from math import ceil

import numpy as np

from dmacal.core.base.arrays import Complex, Real, power
from dmacal.core.base.threads import own_threads, thread_map
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.radiation.retrieval import retrieve
from dmacal.core.estimate.radiation.scans import FEWEST_SPARE, KEPT_ENTRIES, Scan, Waves, regular, scans_of, waves_of
from dmacal.core.estimate.validation import scan_groups
from dmacal.core.model.network import Multiport

_FEWEST_POOLED = 8  # positions; fewer show no span to learn


@own_threads()
def fit_receivers(data: Measurements, network: Multiport, waves: Waves | None = None) -> Multiport:
    """The network with [S_GF, S_GM] fitted to the rows of T in `data`, which has one frequency.

    A position that was never measured gets zeros. Without phase, the network's own rows serve as one of the starts.
    """
    ports, groups, waves = network.ports, scan_groups(data), waves or waves_of(data, network)
    s_g = np.zeros((data.positions, ports), dtype=complex)
    known = network.referenced.radiation if network.positions == data.positions else None
    batches = max(ceil(len(groups) * ports**2 / KEPT_ENTRIES), 1)  # each pools as many normal matrices as memory allows
    for some in (groups[first::batches] for first in range(min(batches, len(groups)))):
        order = np.concatenate([data.t_position[table[:, 0]] for table in some])
        scans = scans_of(data, some, waves)
        if data.phase:
            s_g[order] = _least_squares(scans).T
            continue
        for scan in scans:
            positions = data.t_position[scan.table[:, 0]]
            s_g[positions] = retrieve(scan.design, scan.values.real, None if known is None else known[positions].T).T
    return network.referenced.with_radiation(s_g)


def _least_squares(scans: Iterable[Scan]) -> Complex:
    """The rows (ports, positions) of these scans' positions, in their order."""
    grams, sides, solved, misfit, spare = [], [], [], 0.0, 0
    for scan in scans:
        adjoint = scan.design.conj().T
        grams.append(adjoint @ scan.design)
        sides.append(adjoint @ scan.values)
        solved.append(np.linalg.solve(regular(grams[-1]), sides[-1]))
        if (surplus := int(scan.measured.sum()) - len(adjoint)) > 0:
            misfit += float(power(scan.values - scan.design @ solved[-1]).sum())
            spare += surplus * len(scan.table)
    rows = np.hstack(solved)
    return _pooled(grams, sides, rows, misfit, spare) if rows.shape[1] >= _FEWEST_POOLED and rows.any() else rows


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
