"""The multiport network at one frequency, and what it does for a configuration of its loads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real
from dmacal.core.model.error_model import ErrorModel
from dmacal.core.model.sheet import Expansion

_BATCH_ENTRIES = 1 << 18  # matrix entries in one batch of solves: a few megabytes, which stay in cache
_SOLVE_ENTRIES = 1 << 15  # fewer for a prediction, which then never waits for fresh memory
_RESPOND_ROWS = 1024  # W is far larger than R, so it is never held for all the configurations
_NO_LOAD = 1e-150  # an element that reflects less drops out, as in state 0


def terminate(s: Complex, reflections: Mapping[int, complex]) -> Complex:
    """The S-matrix that remains when some ports end in loads with these reflection coefficients.

    `s[i, j]` is the wave out of port i for a unit wave into port j. It may have extra rows, for ports that only listen.
    """
    ended = np.array(list(reflections), dtype=int)
    gamma = np.array(list(reflections.values()), dtype=complex)[:, None]
    rows = np.setdiff1d(np.arange(s.shape[0]), ended)
    columns = np.setdiff1d(np.arange(s.shape[1]), ended)
    returned = np.linalg.solve(np.eye(len(ended)) - gamma * s[np.ix_(ended, ended)], gamma * s[np.ix_(ended, columns)])
    reduced: Complex = s[np.ix_(rows, columns)] + s[np.ix_(rows, ended)] @ returned
    return reduced


def on_batches(configs: Ints | Bools, entries: int = _BATCH_ENTRIES) -> Iterator[tuple[Ints, Ints]]:
    """Batches of configurations with equally many elements on: their rows (B,), and those elements (B, count)."""
    counts = np.count_nonzero(configs, axis=1)
    for count in np.unique(counts[counts > 0]):
        group = np.flatnonzero(counts == count)
        size = max(1, entries // int(count) ** 2)
        for start in range(0, len(group), size):
            rows = group[start : start + size]
            yield rows, np.nonzero(configs[rows])[1].reshape(len(rows), count)


@dataclass(frozen=True, eq=False)
class Multiport:
    """A static structure whose element ports end in switchable loads.

    `s` has rows (feeds, elements, positions) and columns (feeds, elements), and is indexed [out, in].
    `loads[i, k]` is the reflection coefficient of element i in state k. Where the elements' supply sags,
    1 / (loads[i, k] − loads[i, 0]) grows by `sag[i]` times the share of the elements that are not in state 0.
    """

    s: Complex
    loads: Complex
    sag: Complex | None = None
    sheet: Expansion | None = None  # gives the field away from the positions
    error_model: ErrorModel | None = None  # how unsure a fit was

    @classmethod
    def reciprocal(
        cls, *, s_ff: Complex, s_fm: Complex, s_mm: Complex, loads: Complex, s_g: Complex | None = None
    ) -> "Multiport":
        """From the blocks of a reciprocal antenna. `s_g` is [S_GF, S_GM]."""
        s = np.block([[s_ff, s_fm], [s_fm.T, s_mm]])
        return cls((s if s_g is None else np.vstack([s, s_g])).astype(complex), loads.astype(complex))

    @property
    def elements(self) -> int:
        return int(self.loads.shape[0])

    @property
    def states(self) -> int:
        return int(self.loads.shape[1])

    @property
    def ports(self) -> int:
        """The feeds and the elements."""
        return int(self.s.shape[1])

    @property
    def feeds(self) -> int:
        return self.ports - self.elements

    @property
    def positions(self) -> int:
        return len(self.s) - self.ports

    @property
    def square(self) -> Complex:
        """The S-matrix of the feeds and the elements."""
        return self.s[: self.ports]

    @property
    def radiation(self) -> Complex:
        """[S_GF, S_GM]: a row for each position."""
        return self.s[self.ports :]

    def block(self, name: str) -> Complex:
        """A block of `s` by the paper's subscripts: "FF", "FM", "MF", "MM", "GF" or "GM"."""
        ports = self.ports
        span = {"F": slice(0, self.feeds), "M": slice(self.feeds, ports), "G": slice(ports, None)}
        return self.s[span[name[0]], span[name[1]]]

    def with_radiation(self, s_g: Complex) -> "Multiport":
        """The same antenna with [S_GF, S_GM] replaced, and so without its sheet and its positions' error bars."""
        errors = self.error_model and replace(self.error_model, weights=np.zeros(0))
        return replace(self, s=np.vstack([self.square, s_g]), sheet=None, error_model=errors)

    def changed(self, change: Callable[["Multiport"], "Multiport"]) -> "Multiport":
        """After a change of its ports, which its sheet and its error model follow as if they were more positions."""
        bare, square = replace(self, sheet=None, error_model=None), self.square

        def following(rows: Complex, square: Complex = square) -> Complex:
            s = change(replace(bare, s=np.vstack([square, rows]))).s
            return s[s.shape[1] :]

        sheet, errors = self.sheet, self.error_model
        if errors:
            errors = replace(
                errors,
                source_whitener=following(errors.source_whitener),
                receiver_whitener=following(errors.receiver_whitener, square.T),
                scan_whitener=None if errors.scan_whitener is None else following(errors.scan_whitener),
                samples=tuple(map(change, errors.samples)),
            )
        sheet = sheet and replace(sheet, strengths=following(sheet.strengths))
        return replace(change(bare), sheet=sheet, error_model=errors)

    @cached_property
    def referenced(self) -> "Multiport":
        """The equivalent network in which state 0 reflects nothing, so that elements in state 0 drop out."""
        alpha = self.loads[:, :1]
        if not alpha.any():
            return self
        if self.sheet or self.error_model:
            return self.changed(lambda network: network.referenced)
        elements = self.s[self.feeds : self.ports]
        returned = np.linalg.solve(np.eye(self.elements) - alpha * self.block("MM"), alpha * elements)
        return replace(self, s=self.s + self.s[:, self.feeds :] @ returned, loads=self.loads - alpha)

    def share_on(self, configs: Ints) -> Real:
        """For each configuration, the share that is not in state 0 of the elements whose state matters."""
        share: Real = (np.asarray(configs)[..., (self.loads != self.loads[:, :1]).any(axis=1)] != 0).mean(axis=-1)
        return share

    def at_share(self, share: float) -> "Multiport":
        """The network without sag that equals this one for the configurations with this `share_on`."""
        if self.sag is None:
            return self
        change = self.loads - self.loads[:, :1]
        return Multiport(self.s, self.loads[:, :1] + change / (1 + change * self.sag[:, None] * share))

    def incident(self, configs: Ints) -> Complex:
        """W (Q, feeds + elements, feeds): the waves into the ports of `referenced`, for a unit wave into each feed."""
        network, feeds = self.referenced, self.feeds
        # Transposed, so that each system is gathered in the order in which LAPACK reads it.
        coupling, drive = np.negative(network.block("MM").T, order="C"), network.block("MF")
        loads = network.loads[np.arange(self.elements), np.asarray(configs, dtype=np.intp)]
        if self.sag is not None:
            loads = loads / (1 + loads * self.sag * self.share_on(configs)[:, None])
        w = np.zeros((len(configs), self.ports, feeds), dtype=complex)
        w[:, :feeds] = np.eye(feeds)
        for rows, on in on_batches(abs(loads) > _NO_LOAD, _SOLVE_ENTRIES):
            system = coupling.take(on[:, :, None] * self.elements + on[:, None, :])
            system.reshape(len(rows), -1)[:, :: on.shape[1] + 1] += 1 / loads[rows[:, None], on]
            w[rows[:, None], feeds + on] = np.linalg.solve(system.mT, drive[on])
        return w

    def reflect(self, configs: Ints) -> Complex:
        """R (Q, feeds, feeds) for configurations (Q, elements)."""
        return self.respond(configs, positions=[])[0]

    def respond(self, configs: Ints, positions: Sequence[int] | Ints | None = None) -> tuple[Complex, Complex]:
        """R (Q, feeds, feeds) and T (Q, positions, feeds), at every position unless some are named."""
        s, ports = self.referenced.s, self.ports
        radiating = s[ports:] if positions is None else s[ports:][np.asarray(positions, dtype=int)]
        r = np.empty((len(configs), self.feeds, self.feeds), dtype=complex)
        t = np.empty((len(configs), len(radiating), self.feeds), dtype=complex)
        for start in range(0, len(configs), _RESPOND_ROWS):
            rows = slice(start, start + _RESPOND_ROWS)
            w = self.incident(configs[rows])
            r[rows], t[rows] = s[: self.feeds] @ w, radiating @ w
        return r, t
