"""The measurement set in memory, whichever file it came from."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, Text
from dmacal.core.base.errors import in_file
from dmacal.core.base.frequencies import describe_grid, frequency_subset

ROLES = ("reference", "toggle", "random", "test", "monitor")


def roles_of(configs: Ints) -> Text:
    """The roles that configurations have by their form alone."""
    roles: Text = np.array(ROLES)[np.minimum(np.count_nonzero(configs, axis=1), 2)]
    return roles


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """Q sweeps of R, and S rows of T, at K frequencies. A configuration may appear any number of times.

    T is a list of rows, because a scan sees each configuration at few positions: `t[s]` was measured at position
    `t_position[s]`, in the configuration `configs[t_row[s]]`.

    NaN marks an entry of either that was not measured, so a bench that sees only transmission has an `r` of NaN alone.
    """

    configs: Ints  # (Q, elements), uint8
    r: Complex  # (Q, K, feeds, feeds), [out, in]
    roles: Text  # (Q,), of ROLES
    sweeps: Ints  # (Q,): each row's index in its source, which selections keep
    t: Complex  # (S, K, feeds)
    t_row: Ints  # (S,)
    t_position: Ints  # (S,)
    positions: int  # how many the grid has, measured or not
    frequency_hz: Real  # (K,), NaN where unknown
    positions_m: Real | None = None  # (positions, 3)
    time_s: Real | None = None  # (Q,), seconds since 1970 or since any other start
    source: str = "the data"  # how messages name this set
    simulated: bool = False
    complete: bool = True  # false while an acquisition is unfinished
    phase: bool = True  # false if only the power of T was measured: `t` then holds magnitudes. R always has its phase
    polarisation: Text | None = None  # (positions,): "x" or "y"
    elements_m: Real | None = None  # (elements, 3)
    aperture_m: tuple[float, ...] | None = None  # a diameter, or a width and a height, that holds all that radiates
    path_of_sweep: Ints | None = None  # indexed by `sweeps`: the path through a switch, where a folder recorded it
    angles_deg: Real | None = None  # (positions, 2): a turntable's azimuth and elevation, in place of `positions_m`
    range_m: float | None = None  # with `angles_deg`: how far away the probe was; None for the far field

    def __repr__(self) -> str:
        blocks = ["R"] * self.has_r + [f"{'T' if self.phase else 'power'} at {self.positions} positions"] * self.has_t
        sizes = f"{len(self.configs)} sweeps of {' and '.join(blocks)}, {self.feeds} feeds, {self.elements} elements"
        return f"<Measurements: {sizes}, {describe_grid(self.frequency_hz)}{', simulated' * self.simulated}>"

    @property
    def has_r(self) -> bool:
        """Whether any entry of R was measured."""
        return not np.isnan(self.r).all()

    @property
    def has_t(self) -> bool:
        return not np.isnan(self.t).all()

    def measured_entries(self) -> Bools:
        """(feeds + positions, feeds): the entries of R, then of T, that some sweep has at each frequency."""
        in_t = entry_means(self.t, self.t_position, self.positions)[1] > 0
        return np.vstack([(~np.isnan(self.r)).any(axis=0).all(axis=0), in_t.all(axis=1)])

    @property
    def elements(self) -> int:
        return int(self.configs.shape[1])

    @property
    def feeds(self) -> int:
        return int(self.r.shape[-1])

    @property
    def states(self) -> int:
        return max(2, int(self.configs.max(initial=0)) + 1)

    def select(self, keep: Bools) -> "Measurements":
        """The sweeps where `keep` is true, with their rows of T."""
        scanned = self.select_t(keep[self.t_row])
        return replace(
            scanned,
            configs=self.configs[keep],
            r=self.r[keep],
            roles=self.roles[keep],
            sweeps=self.sweeps[keep],
            t_row=(np.cumsum(keep) - 1)[scanned.t_row],
            time_s=None if self.time_s is None else self.time_s[keep],
        )

    def select_t(self, keep: Bools) -> "Measurements":
        """Every sweep, with only the rows of T where `keep` is true."""
        return replace(self, t=self.t[keep], t_row=self.t_row[keep], t_position=self.t_position[keep])

    def without_t(self) -> "Measurements":
        """Every sweep, with R alone."""
        return self.select_t(np.zeros(len(self.t), dtype=bool))

    def without_phase(self) -> "Measurements":
        """As a power meter at the probe would have measured it."""
        return replace(self, t=abs(self.t).astype(complex), phase=False)

    def scanned_only(self) -> "Measurements":
        """The sweeps that have a row of T."""
        return self.select(np.isin(np.arange(len(self.configs)), self.t_row))

    def select_feeds(self, feeds: Ints) -> "Measurements":
        """These feeds only, as if the others ended in matched loads."""
        return replace(self, r=self.r[:, :, feeds][:, :, :, feeds], t=self.t[:, :, feeds])

    def select_frequency(self, index: int) -> "Measurements":
        """One frequency; the axis stays."""
        one = slice(index, index + 1)
        return replace(self, r=self.r[:, one], t=self.t[:, one], frequency_hz=self.frequency_hz[one])

    def for_training(self) -> "Measurements":
        """What an estimator may see: everything but the test sweeps."""
        return self.select(self.roles != "test")

    def for_testing(self) -> "Measurements":
        """The test sweeps where the set has any, else all of it."""
        tests = self.roles == "test"
        return self.select(tests) if tests.any() else self

    def digest(self) -> str:
        """SHA-256 of the measured numbers, the same whichever file holds them."""
        order = np.lexsort((self.t_position, self.t_row))
        # NaN has many spellings, and a magnitude's last digits do not survive being written in decibels.
        t = self.t[order] if self.phase else self.t[order].real.astype(np.float32)
        r, t = (np.where(np.isnan(values), np.nan, values) for values in (self.r, t))
        parts: list[tuple[Any, str]] = [(self.configs, "u1"), (r, "<c16"), (t, "<c16")]
        parts += [(self.t_row[order], "<i8"), (self.t_position[order], "<i8")]
        digest = hashlib.sha256()
        for array, dtype in parts:
            digest.update(repr(array.shape).encode())
            digest.update(np.ascontiguousarray(array, dtype=dtype).tobytes())
        return digest.hexdigest()


def distinct(configs: Ints) -> tuple[Ints, Ints]:
    """The distinct configurations, and for each row the index of its own among them."""
    rows = np.ascontiguousarray(configs, dtype=np.uint8).view(np.dtype((np.void, configs.shape[1]))).ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return configs[first], inverse


def group_means(values: Complex, groups: Ints, count: int) -> tuple[Complex, Ints]:
    """The mean of the `values` in each of `count` groups (0 for an empty one), and the groups' sizes."""
    sums = np.zeros((count, *values.shape[1:]), dtype=complex)
    np.add.at(sums, groups, values)
    sizes = np.bincount(groups, minlength=count)
    sums /= np.maximum(sizes, 1).reshape(-1, *[1] * (values.ndim - 1))
    return sums, sizes


def entry_means(values: NDArray[Any], groups: Ints, count: int) -> tuple[NDArray[Any], Ints]:
    """Each entry's mean over the rows of each of `count` groups, and how many of them measured it. NaN for none."""
    sums = np.zeros((count, *values.shape[1:]), dtype=np.result_type(values, float))
    sizes = np.zeros(sums.shape, dtype=int)
    if len(values):
        order = np.argsort(groups, kind="stable")
        present, starts = np.unique(groups[order], return_index=True)
        values = values[order]
        seen = ~np.isnan(values)
        sums[present] = np.add.reduceat(np.where(seen, values, 0), starts, dtype=sums.dtype)
        sizes[present] = np.add.reduceat(seen, starts, dtype=int)
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), np.nan), sizes


def at_frequencies(data: Measurements, wanted_hz: float | Sequence[float] | None) -> Measurements:
    """A measurement set at the wanted frequencies, or as it is."""
    if wanted_hz is None:
        return data
    with in_file(data.source):
        index, frequency_hz = frequency_subset(data.frequency_hz, wanted_hz)
    return replace(data, r=data.r[:, index], t=data.t[:, index], frequency_hz=frequency_hz)
