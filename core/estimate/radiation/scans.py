"""The rows of T as linear systems, one for each group of positions; and the rows that contradict the rest."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, power
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise
from dmacal.core.data.outliers import is_outlier, usual
from dmacal.core.estimate.validation import scan_groups
from dmacal.core.model.network import Multiport

KEPT_ENTRIES = 1e7  # of waves, or of normal matrices, held at once
FEWEST_SPARE = 20  # equations beyond the unknowns, which then give the noise within a decibel
_FEWEST_VOTES = 6  # spare equations that must remain to reject a row
_LEAST_KEPT = 0.8  # of a position's rows; if more seem outlying, it is the model that is wrong


@dataclass(frozen=True, eq=False)
class Scan:
    """Positions that saw the same configurations. An entry that was not measured is 0 on both sides."""

    table: Ints  # (positions, rows) of indices into `Measurements.t`
    design: Complex  # (rows × feeds, ports)
    values: Complex  # (rows × feeds, positions)
    measured: Bools  # (rows, feeds)


Waves = Callable[[Ints], Complex]  # W for some rows of `Measurements.configs`


def waves_of(data: Measurements, network: Multiport) -> Waves:
    """Solved once for all the scanned configurations or, if those would take too much memory, as they are asked for."""
    configs, index = distinct(data.configs[data.t_row])
    if len(configs) * network.ports * network.feeds > KEPT_ENTRIES:
        return lambda rows: network.incident(data.configs[rows])
    solved, slot = network.incident(configs), np.zeros(len(data.configs), dtype=int)
    slot[data.t_row] = index
    return lambda rows: solved[slot[rows]]


def scans_of(data: Measurements, groups: list[Ints], waves: Waves) -> Iterator[Scan]:
    for table in groups:
        w, measured = waves(data.t_row[table[0]]), ~np.isnan(data.t[table[0], 0])
        design = (w.transpose(0, 2, 1) * measured[..., None]).reshape(-1, w.shape[1])
        yield Scan(table, design, np.nan_to_num(data.t[table, 0]).reshape(len(table), -1).T, measured)


def regular(gram: Complex, share: float = 1e-10) -> Complex:
    """A normal matrix may be singular: with an element never on, or too few rows. This gives the least-norm answer."""
    diagonal = gram.diagonal().real
    made: Complex = gram + np.diag(share * diagonal + 1e-13 * diagonal.max() + 1e-300)
    return made


def outlying_scans(data: Measurements, waves: Waves) -> tuple[Bools, Noise]:
    """The rows of T that the other rows at their position contradict; and what the rest leave unexplained, which
    bounds the noise from above."""
    outlying = np.zeros(len(data.t), dtype=bool)
    misfit, spare = 0.0, 0
    for scan in scans_of(data, scan_groups(data), waves):
        for rows, left, count in _screen(scan):
            outlying[rows] = True
            misfit, spare = misfit + left, spare + count
    return outlying, Noise(misfit / spare, spare) if spare >= FEWEST_SPARE else Noise(None)


def _screen(scan: Scan) -> Iterable[tuple[list[int], float, int]]:
    """For each position: its outlying rows, the squared residual of the others, and their spare equations.

    A row is an outlier if leaving it out explains far more than its share. Its plain residual would not show that,
    since with few rows the fit bends towards it.
    """
    (rows, feeds), ports, entries = scan.measured.shape, scan.design.shape[1], scan.measured.sum(axis=1)
    if entries.sum() <= ports:
        return
    inverse = np.linalg.inv(regular(scan.design.conj().T @ scan.design))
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
            left, spare = float(power(residual[kept]).sum()), int(entries[kept].sum()) - ports
            if spare - feeds < _FEWEST_VOTES or kept.sum() < _LEAST_KEPT * rows:
                break
            explained = np.where(kept, (residual.conj() * (slack @ residual)).real.sum(axis=(1, 2)), 0)
            worst = int(explained.argmax())
            own = max(int(entries[worst]), 1)
            scale = (left - explained[worst]) / (spare - own)
            if spare >= ports:  # among many rows, several outliers would hide each other in that mean
                scale = min(scale, usual(explained[kept] / np.maximum(entries[kept], 1)))
            if not is_outlier(explained[worst] / own, max(scale, exact)):
                break
            kept[worst] = False
            pull = inverse @ blocks[worst].conj().T @ slack[worst]
            residual = residual + blocks @ (pull @ residual[worst])
            inverse = inverse + pull @ blocks[worst] @ inverse
            slack = slack_of(inverse)
        yield indices[~kept].tolist(), left, spare
