"""Phase 2: the radiated field. With the waves W known, T = [S_GF, S_GM] W is linear in one row for each position.

Neighbouring positions see nearly the same elements, so those rows span few dimensions. Learning that span from all
positions together, as a prior, saves a quarter of the scan.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dmacal.core.arrays import Bools, Complex, power
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.holdout import scan_groups
from dmacal.core.network import Multiport

_POOLED_ENTRIES = 2e7  # of all positions' normal matrices together; beyond it each position is fitted alone
_OUTLIER_RATIO = 30.0


@dataclass(frozen=True, eq=False)
class Scan:
    """Positions that saw the same configurations."""

    table: np.ndarray  # (positions, rows) of indices into `Measurements.t`
    design: Complex  # (rows × feeds, ports)
    values: Complex  # (rows × feeds, positions)


def scans_of(data: Measurements, network: Multiport) -> Iterator[Scan]:
    """One group of positions at a time, since a large antenna's would not fit in memory together."""
    for table in scan_groups(data):
        w = network.incident(data.configs[data.t_row[table[0]]])
        yield Scan(table, w.transpose(0, 2, 1).reshape(-1, w.shape[1]), data.t[table, 0].reshape(len(table), -1).T)


def _inverse(gram: Complex) -> Complex:
    """Of a normal matrix that may be singular: an element never on, or too few rows, then gets the least norm."""
    diagonal = gram.diagonal().real
    return np.linalg.inv(gram + np.diag(1e-10 * diagonal + 1e-14 * diagonal.max()))


def fit_radiated(data: Measurements, network: Multiport) -> Multiport:
    """The network with [S_GF, S_GM] fitted to the rows of T in `data`, which has one frequency.

    A position that was never measured gets zeros.
    """
    ports = network.s.shape[1]
    s_g = np.zeros((data.positions, ports), dtype=complex)
    positions, grams, sides, misfit, spare = [], [], [], 0.0, 0
    pooled = len(scan_groups(data)) * ports**2 <= _POOLED_ENTRIES and len(np.unique(data.t_position)) >= 8
    for scan in scans_of(data, network):
        adjoint = scan.design.conj().T
        gram, side = adjoint @ scan.design, adjoint @ scan.values
        diagonal = gram.diagonal().real
        rows = np.linalg.solve(gram + np.diag(1e-10 * diagonal + 1e-14 * diagonal.max()), side)
        s_g[data.t_position[scan.table[:, 0]]] = rows.T
        if len(scan.design) > ports:
            misfit += float(power(scan.values - scan.design @ rows).sum())
            spare += (len(scan.design) - ports) * len(scan.table)
        if pooled:
            positions.append(data.t_position[scan.table[:, 0]])
            grams.append(gram)
            sides.append(side)
    if pooled and data.t.any():
        noise = misfit / spare if spare >= 20 else None
        everywhere = np.concatenate(positions)
        s_g[everywhere] = _pooled(np.array(grams), sides, s_g[everywhere].T, noise).T
    return network.referenced.with_radiation(s_g)


def _pooled(grams: Complex, sides: list[Complex], rows: Complex, noise: float | None) -> Complex:
    """Refit under a Gaussian prior whose covariance is that of the rows themselves, plus a floor that shrinks."""
    mean = grams.mean(axis=0)
    diagonal = mean.diagonal().real
    mean = mean + np.diag(1e-4 * diagonal + 1e-12 * diagonal.max())
    unit = np.linalg.inv(mean)  # the covariance of a typical position's estimate, for unit noise
    signal = float(np.vdot(rows, mean @ rows).real) / rows.size
    # With no spare equations the noise is unknown, and the floor has to come down all the way from the signal.
    floors = noise * np.geomspace(FLO, FHI, NIT) if noise else signal * np.geomspace(0.1, 1e-5, 16)
    for floor in np.maximum(floors, 1e-12 * signal):
        precision = (noise or floor) * np.linalg.inv(rows @ rows.conj().T / rows.shape[1] + floor * unit)
        rows = np.hstack([np.linalg.solve(gram + precision, side) for gram, side in zip(grams, sides, strict=True)])
    return rows


FLO, FHI, NIT = 3, 0.1, 4


def odd_scans(data: Measurements, network: Multiport) -> tuple[Bools, float | None]:
    """The rows of T that the other rows at their position contradict; and the variance of what the rest leave
    unexplained, which bounds the noise from above."""
    odd = np.zeros(len(data.t), dtype=bool)
    misfit, spare = 0.0, 0
    for scan in scans_of(data, network):
        for rows, left, count in _screen(scan, data.feeds):
            odd[rows] = True
            misfit, spare = misfit + left, spare + count
    return odd, misfit / spare if spare >= 20 else None


def _screen(scan: Scan, feeds: int) -> Iterable[tuple[list[int], float, int]]:
    """For each position: its odd rows, the squared residual of the others, and their spare equations.

    A row is odd if leaving it out explains far more than its share. Its plain residual would not show that, since with
    few rows the fit bends towards it.
    """
    rows, ports = scan.table.shape[1], scan.design.shape[1]
    if rows * feeds <= ports:
        return
    inverse = _inverse(scan.design.conj().T @ scan.design)
    blocks = scan.design.reshape(rows, feeds, ports)
    exact = 1e-12 * float(power(scan.values).mean())

    def slack_of(inverse: Complex) -> Complex:  # (I − hat matrix)⁻¹, for each row's own block
        hat = (scan.design @ inverse).reshape(blocks.shape) @ blocks.conj().transpose(0, 2, 1)
        return np.linalg.inv((1 + 1e-6) * np.eye(feeds) - hat)

    shared = inverse, slack_of(inverse)
    residuals = scan.values - scan.design @ (inverse @ (scan.design.conj().T @ scan.values))
    for indices, residual in zip(scan.table, residuals.T.reshape(-1, rows, feeds, 1), strict=True):
        (inverse, slack), kept = shared, np.ones(rows, dtype=bool)
        while True:
            left, spare = float(power(residual[kept]).sum()), int(kept.sum()) * feeds - ports
            if spare - feeds < 6 or kept.sum() < 0.8 * rows:
                break
            explained = np.where(kept, (residual.conj() * (slack @ residual)).real.sum(axis=(1, 2)), 0)
            worst = int(explained.argmax())
            if explained[worst] / feeds <= _OUTLIER_RATIO * max((left - explained[worst]) / (spare - feeds), exact):
                break
            kept[worst] = False
            pull = inverse @ blocks[worst].conj().T @ slack[worst]
            residual = residual + blocks @ (pull @ residual[worst])
            inverse = inverse + pull @ blocks[worst] @ inverse
            slack = slack_of(inverse)
        yield indices[~kept].tolist(), left, spare
