"""What Phase 1 fits: some entries of the matrix receivers × sources, for each configuration, at one frequency."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.data.measurements import Measurements, distinct, entry_means
from dmacal.core.model.counts import count_unknowns
from dmacal.core.model.network import Multiport

_AMPLE = 3.0  # equations for each coupling, from which more of them gain only a decibel or two
_WORTH_ADDING = 0.3  # of R's equations; fewer would not repay solving for the probes' waves too
_FEW_PROBES, _MOST_PROBES = 6, 32  # each adds a solve for every configuration
_GOLDEN = 0.6180339887  # its multiples, taken modulo 1, spread evenly


@dataclass(frozen=True, eq=False)
class Responses:
    """The sources are the feeds. The receivers are some probe positions, after the feeds if R was measured."""

    configs: Ints  # (Q, elements), all distinct
    values: Complex  # (Q, receivers, sources): means over the sweeps, NaN where there is none
    repeats: Ints  # the same shape: how many sweeps each mean has
    states: int
    probes: Ints  # the positions among the receivers
    positions: int  # how many there are in all
    phase: bool  # false if the probes' values are magnitudes
    places_m: Real | None  # (elements, 3)
    index: Ints  # for each sweep of the measurements, its configuration's place here; -1 if it gave nothing
    probe_weight: float = 1.0  # of T beside R, once each has a variation of 1

    def __len__(self) -> int:
        return len(self.configs)

    def __getitem__(self, keep: Bools) -> "Responses":
        index = np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[self.index]
        return replace(
            self, configs=self.configs[keep], values=self.values[keep], repeats=self.repeats[keep], index=index
        )

    @property
    def sources(self) -> int:
        return int(self.values.shape[2])

    @property
    def elements(self) -> int:
        return int(self.configs.shape[1])

    @property
    def reflected(self) -> int:
        """How many of the receivers are feeds: all of them, or none."""
        return int(self.values.shape[1]) - len(self.probes)

    @property
    def power_only(self) -> bool:
        return not (self.phase or self.reflected)

    @cached_property
    def magnitude(self) -> Bools:
        """(receivers, 1): those that have no phase."""
        return ((np.arange(self.values.shape[1]) >= self.reflected) & (not self.phase))[:, None]

    @cached_property
    def means(self) -> Complex:
        """(receivers, sources), over the configurations; NaN for an entry that was never measured."""
        means: Complex = entry_means(self.values, np.zeros(len(self), dtype=int), 1)[0][0]
        return means

    @cached_property
    def variances(self) -> Real:
        variances: Real = entry_means(power(self.values - self.means), np.zeros(len(self), dtype=int), 1)[0][0]
        return variances

    def equations(self, symmetric: bool) -> float:
        """The mean number of independent complex ones in a configuration. A magnitude is half of one."""
        seen = self.repeats > 0
        square = seen[:, : self.reflected]
        twice = np.triu(square & square.mT, 1).sum() if self.reflected and symmetric else 0
        return float(((seen / (1 + self.magnitude)).sum() - twice) / len(self))

    def receiving(self, network: Multiport) -> Complex:
        """The rows of a network's S that belong to the receivers."""
        return network.s[np.r_[: self.reflected, network.ports + self.probes]]

    def network(self, s: Complex, loads: Complex) -> Multiport:
        """From `s` with rows (receivers, elements). It has all positions if any is a receiver; the rest are zero."""
        ports = self.sources + self.elements
        whole = np.zeros((ports + (self.positions if len(self.probes) else 0), ports), dtype=complex)
        whole[np.r_[: self.reflected, ports + self.probes, self.sources : ports]] = s
        return Multiport(whole, loads)

    def errors(self, network: Multiport) -> Complex:
        """Measured less predicted, with NaN as in `values`."""
        r, t = network.respond(self.configs, self.probes)
        predicted = np.concatenate([r[:, : self.reflected], t if self.phase else abs(t)], axis=1)
        return self.values - predicted


def symmetric_mean(squares: Complex) -> Complex:
    """Each entry's mean with its mirror image, or whichever of them is not NaN."""
    mean = (squares + squares.mT) / 2
    return np.where(np.isnan(mean), np.where(np.isnan(squares), squares.mT, squares), mean)


def responses_of(data: Measurements, probes: Ints | None = None) -> Responses:
    """R, if `data` has any, and T at these positions. `data` has one frequency."""
    probes = np.zeros(0, dtype=int) if probes is None else probes
    configs, index = distinct(data.configs)
    blocks = [entry_means(data.r[:, 0], index, len(configs))] if data.has_r else []
    used = np.asarray(~np.isnan(data.r).all(axis=(1, 2, 3)))
    for probe in probes:
        here = data.t_position == probe
        blocks.append(entry_means(data.t[here], index[data.t_row[here]], len(configs)))
        used[data.t_row[here]] = True
    values, repeats = (np.concatenate(part, axis=1) for part in zip(*blocks, strict=True))
    whole = Responses(
        configs,
        values,
        repeats,
        data.states,
        probes,
        data.positions,
        data.phase,
        data.elements_m,
        np.where(used, index, -1),
    )
    return whole[np.asarray(repeats.any(axis=(1, 2)))]


def entries_of(data: Measurements, probes: Ints) -> Ints:
    """For each sweep, how many entries it has of R and at these positions."""
    here = np.isin(data.t_position, probes)
    scanned = np.bincount(data.t_row[here], (~np.isnan(data.t[here, 0])).sum(axis=1), len(data.configs))
    entries: Ints = (~np.isnan(data.r[:, 0])).sum(axis=(1, 2)) + scanned.astype(int)
    return entries


def scan_equations(data: Measurements) -> Real:
    """For each position, the complex equations that its distinct configurations give. A magnitude is half of one."""
    pairs, group = np.unique(
        distinct(data.configs)[1][data.t_row] * data.positions + data.t_position, return_inverse=True
    )
    seen = (entry_means(data.t[:, 0], group, len(pairs))[1] > 0).sum(axis=1)
    return np.bincount(pairs % max(data.positions, 1), seen, data.positions) / (2 - data.phase)


def richest_probes(data: Measurements) -> Ints:
    """Positions that can teach Phase 1, since they have twice the equations that their own unknowns take."""
    rich = np.flatnonzero(scan_equations(data) > 2 * (data.feeds + data.elements * (data.states - 1)))
    return rich[np.unique(np.linspace(0, len(rich) - 1, _FEW_PROBES).round().astype(int))] if len(rich) else rich


def probes_of(data: Measurements) -> Ints:
    """The positions that Phase 1 fits: none where R is enough, since T is then left to the far cheaper Phase 2."""
    measured, none = ~np.isnan(data.r[:, 0]), np.zeros(0, dtype=int)
    if not data.has_t:
        return none
    couplings = count_unknowns(data.elements, 1)
    if measured.any(axis=(0, 1)).all():
        if not data.phase:
            return none
        own = np.triu(measured | measured.mT).sum() * len(distinct(data.configs)[0]) / len(measured)
        probes = richest_probes(data) if own < _AMPLE * couplings else none
        added = (scan_equations(data)[probes] - data.elements).sum() if len(probes) else 0
        return probes if added > _WORTH_ADDING * own else none
    equations = scan_equations(data)
    scanned = np.flatnonzero(equations)
    # The richest first and, among equals, from all over the scan.
    scanned = scanned[np.lexsort((np.arange(len(scanned)) * _GOLDEN % 1, -equations[scanned]))]
    needed = np.searchsorted(np.cumsum(equations[scanned] - data.elements), 2 * _AMPLE * couplings) + 1
    return np.sort(scanned[: np.clip(needed, _FEW_PROBES, _MOST_PROBES)])
