"""What the rows of T say of [S_GF, S_GM] at each position, even where they are too few to settle it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.threads import thread_map
from dmacal.core.data.measurements import Measurements

Waves = Callable[[Ints], Complex]  # W for some rows of `Measurements.configs`
_CHUNK = 8  # positions whose small matrices stay in a core's own cache
_TINY = 1e-12


def rows_by_position(data: Measurements) -> Iterator[tuple[int, Ints]]:
    order = np.argsort(data.t_position, kind="stable")
    positions, starts = np.unique(data.t_position[order], return_index=True)
    return zip(positions.tolist(), np.split(order, starts[1:]), strict=False)


def equation_counts(data: Measurements) -> Ints:
    """How many entries of T each position has."""
    return np.bincount(data.t_position, (~np.isnan(data.t[:, 0])).sum(axis=1), data.positions).astype(int)


@dataclass(frozen=True, eq=False)
class Equations:
    """`design[p] @ row = values[p]` at each position, filled up with zeros to one length."""

    design: Complex  # (positions, equations, ports)
    values: Complex  # (positions, equations)
    count: int  # of entries measured
    misfit: float  # the squared residual that no row can remove

    @classmethod
    def of(cls, data: Measurements, waves: Waves, positions: Ints, scale: Real, level: float) -> "Equations":
        """At these positions, for the ports whose `scale` is not 0, with waves over `scale` and T over `level`."""
        live, counts, rows = scale > 0, equation_counts(data)[positions], dict(rows_by_position(data))
        ports = int(live.sum())
        both = np.zeros((len(positions), min(counts.max(), ports), ports + 1), dtype=complex)

        def fill(slot: int) -> float:
            position = int(positions[slot])
            w, t = waves(data.t_row[rows[position]])[:, live], data.t[rows[position], 0]
            system = np.column_stack([w.mT.reshape(-1, ports) / scale[live], t.ravel() / level])[~np.isnan(t.ravel())]
            if len(system) > ports:
                system = np.asarray(np.linalg.qr(system, mode="r"))
            both[slot, : len(system)] = system[:ports]
            return float(power(system[ports:]).sum())

        misfit = sum(thread_map(fill, range(len(positions))))
        return cls(np.ascontiguousarray(both[..., :-1]), both[..., -1], int(counts.sum()), misfit)

    @property
    def noise(self) -> float:
        """The variance of one entry, if each position has more equations than unknowns."""
        return self.misfit / max(self.count - self.values.size, 1)

    def residual(self, rows: Complex) -> Complex:
        residual: Complex = self.values - (self.design @ rows[..., None])[..., 0]
        return residual


class Correction:
    """How each position's equations correct a guess whose errors have this `variance` at each port.

    The guess is of fields whose product with `mixing` is the row. `noise` is the variance of one entry of T.
    """

    def __init__(self, equations: Equations, mixing: Complex, variance: Real, noise: float) -> None:
        self._equations, self._mixing, self._prior = equations, mixing, variance
        self._gain = np.empty_like(equations.design)
        positions, count, ports = equations.design.shape

        def fill(start: int) -> Real:
            design = (equations.design[start : start + _CHUNK].reshape(-1, ports) @ mixing.T).reshape(-1, count, ports)
            conjugate = design.conj()
            gain = np.linalg.inv((conjugate * variance) @ design.mT + noise * np.eye(count)) @ conjugate
            self._gain[start : start + _CHUNK] = gain
            return np.asarray(np.einsum("pem,pem->m", gain, design).real)

        precision = np.sum(list(thread_map(fill, range(0, positions, _CHUNK))), axis=0)
        self._precision = (precision / positions).clip(_TINY)
        self.variance: Real = (1 / self._precision - variance).clip(_TINY)  # of `from_the_data`

    def _pull(self, guess: Complex) -> Complex:
        pull: Complex = (self._equations.residual(guess @ self._mixing)[:, None] @ self._gain)[:, 0]
        return pull

    def from_the_data(self, guess: Complex) -> Complex:
        """Each field as the equations give it, with the guess used for the other ports only."""
        return np.asarray(guess + self._pull(guess) / self._precision)

    def next_guess(self, fields: Complex, solved: Complex) -> Complex:
        """From `from_the_data` and the prior's Σ⁻¹ times that: what the other positions say of the field at each."""
        return np.asarray(fields - solved / self._precision)

    def best(self, guess: Complex) -> Complex:
        return guess + self._pull(guess) * self._prior

    def noise(self, best: Complex) -> tuple[float, float]:
        """MacKay's estimate of the noise: the residual over the equations that the unknowns have not used up. And how
        many those are."""
        equations = self._equations
        spare = max(equations.count - len(best) * float(self._prior @ self._precision), 1e-6)
        return (float(power(equations.residual(best @ self._mixing)).sum()) + equations.misfit) / spare, spare
