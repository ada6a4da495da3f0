"""An open bench: it measures configurations at positions through paths, and recovers from its instruments' faults."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dmacal.actors.rig import Rig
from dmacal.core.base.arrays import Complex, Ints, Progress, Real, Text, no_progress, power
from dmacal.core.base.errors import DmacalError, InputError, numbered
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.formats.folder.store import read_folder
from dmacal.core.model.probes import probe_geometry
from dmacal.core.plans.order import NO_POSITION, Block, joined
from dmacal.core.plans.plan import random_configs
from dmacal.jobs.bench import person
from dmacal.jobs.bench.cabling import KnownFeeds
from dmacal.jobs.bench.supervisor import Supervisor

_BATCH = 256  # sweeps in one request to the analyser's actor
_ASKS = 3
_WITNESSES = 4  # configurations whose sweeps show whether a person has changed anything
_CHANGED = 30.0  # their change over their noise, in power
_IF_CABLES_ARE_RIGHT = (
    " If the cables are right, they were wrong before or the antenna has changed, so start again with --force. "
    "Only if two feeds really reflect alike, set watch.recognise_feeds = false."
)

# Takes some sweeps: their indices in the request, their times, and their matrices between all feeds and then all
# probes, with NaN for what was not measured.
Sink = Callable[[Ints, Real, Complex], None]


class Bench:
    """Made by `open_bench`. `sweeps` counts those taken; `arranged` is a path that a person has cabled."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.rig, self.supervisor = supervisor.rig, supervisor
        self.sweeps = 0
        self.arranged: int | None = None
        self._size = self.rig.feeds + self.rig.probes
        by_hand = any(path.by_hand for path in self.rig.signal_paths)
        self._known = KnownFeeds(self.rig.feeds) if by_hand and self.rig.watch.recognise_feeds else None

    def measure(
        self, configs: ArrayLike, positions: Sequence[int] | Ints = (), *, progress: Progress = no_progress
    ) -> Measurements:
        """Every configuration at each of these positions (from 0; none gives R only). Nothing is stored.

        Rows of T run through the configurations at the first position, then at the second, and so on. The sweeps of a
        configuration through several paths make one row. Nobody is asked to move cables for R's sake unless R is all
        that is wanted. The last configuration stays latched.
        """
        rig, (table, places) = self.rig, self._valid(configs, positions)
        probe, stop = np.divmod(places, max(rig.stops, 1))
        stops = list(dict.fromkeys(stop.tolist())) or [NO_POSITION]
        blocks = self._blocks(table, [(int(a), int(b)) for a, b in zip(stop, probe, strict=True)])
        rows, _, position, path = joined(blocks)
        time_s, s = self.take(rows, position, path, progress)
        merged = np.full((len(stops), len(table), *s.shape[1:]), np.nan, dtype=complex)
        when = np.zeros(merged.shape[:2])
        for block, times, own in zip(blocks, np.split(time_s, len(blocks)), np.split(s, len(blocks)), strict=True):
            at = slice(None) if block.position == NO_POSITION else stops.index(block.position)
            merged[at], when[at] = np.where(np.isnan(own), merged[at], own), times
        rows, merged = np.tile(table, (len(stops), 1)), merged.reshape(-1, *s.shape[1:])
        first = len(table) * np.array([stops.index(one) for one in stop], dtype=int)
        t_row = (first[:, None] + np.arange(len(table))).ravel()
        unplaced = np.full(len(rows), NO_POSITION)
        return replace(
            as_measurements(rig, rows, roles_of(rows), np.arange(len(rows)), unplaced, when.ravel(), merged),
            t=merged[t_row, :, rig.feeds + np.repeat(probe, len(table)), : rig.feeds],
            t_row=t_row,
            t_position=np.repeat(places, len(table)),
        )

    def _valid(self, configs: ArrayLike, positions: Sequence[int] | Ints) -> tuple[Ints, Ints]:
        rig, table, places = self.rig, valid_configs(self.rig, configs), np.asarray(positions).ravel()
        wrong = places[~np.isin(places, np.arange(rig.positions))]
        if len(wrong):
            raise InputError(f"There is no position {numbered(wrong)}: the rig has {rig.positions}.")
        if not (len(places) or rig.coverage.of_r):
            raise InputError("This rig measures no reflection, so name a position to measure at.")
        return table, places.astype(int)

    def _blocks(self, table: Ints, wanted: list[tuple[int, int]]) -> list[Block]:
        """The configurations through the paths that reach these (stop, probe), and through those that R then lacks."""
        paths, feeds, blocks = self.rig.coverage, self.rig.feeds, []
        for stop in dict.fromkeys(stop for stop, _ in wanted):
            rows = np.isin(np.arange(self._size), [feeds + probe for at, probe in wanted if at == stop])
            blocks += [Block(table, "random", stop, path) for path in paths.cover(rows[:, None])]
        lacking = paths.in_r & ~paths.seen([block.path for block in blocks])
        setup = int(paths.setup[blocks[0].path]) if blocks else None
        blocks[:0] = [Block(table, "random", NO_POSITION, path) for path in paths.cover(lacking, setup)]
        present = -1 if self.arranged is None else paths.setup[self.arranged]
        return sorted(blocks, key=lambda block: (paths.setup[block.path] != present, paths.setup[block.path]))

    def take(self, configs: Ints, position: Ints, path: Ints, progress: Progress = no_progress) -> tuple[Real, Complex]:
        """`stream`, collected: the times and the matrices."""
        time_s = np.empty(len(configs))
        s = np.empty((len(configs), len(self.rig.frequency_hz), self._size, self._size), dtype=complex)

        def keep(indices: Ints, times: Real, matrices: Complex) -> None:
            time_s[indices], s[indices] = times, matrices
            progress(int(indices[-1]) + 1, len(configs))

        self.stream(configs, position, path, keep)
        return time_s, s

    def stream(self, configs: Ints, position: Ints, path: Ints, sink: Sink) -> None:
        """One sweep for each row, in order, given to `sink` in short batches. Any failure leaves the bench safe."""
        done = 0

        def keep(time_s: Real, s: Complex) -> None:
            nonlocal done
            sink(np.arange(done, done + len(s)), time_s, s)
            if self._known:
                self._known.learn(configs[done : done + len(s)], s)
            done += len(s)

        try:
            while done < len(configs):
                through = int(path[done])
                self._arrange(through)
                same_path = np.append(path[done : done + _BATCH] == through, False).argmin()
                count, place = self._next_batch(position[done : done + same_path])
                self._batch(configs[done : done + count], place, through, keep)
        except BaseException:
            self.supervisor.make_safe()
            raise

    def recall(self, folder: PathLike) -> None:
        """Know the feeds as a folder's sweeps show them, so that the cables are checked against those."""
        if self._known:
            data = read_folder(folder)
            self._known = KnownFeeds(self.rig.feeds)
            self._known.learn(data.configs, data.r)

    def _batch(self, configs: Ints, place: int | None, path: int, keep: Callable[[Real, Complex], None]) -> None:
        """The leading sweeps, with the instruments set as for this path, whatever a person has connected."""
        sweeps = self.supervisor.retrying(partial(self.supervisor.sweep, configs, place, path))
        if len(sweeps.s):
            keep(sweeps.time_s, self.rig.signal_paths[path].spread(sweeps.s, self._size))
            self.sweeps += len(sweeps.s)
        if sweeps.fault:
            self.supervisor.record_fault(sweeps.fault)

    def _glance(self, path: int, configs: Ints) -> Complex:
        taken: list[Complex] = []
        while len(taken) < len(configs):
            self._batch(configs[len(taken) :], None, path, lambda _, s: taken.extend(s))
        return np.array(taken)

    def _next_batch(self, position: Ints) -> tuple[int, int | None]:
        """How many of these sweeps need no move between them, and where the stage must be, if anywhere."""
        placed = np.flatnonzero(position != NO_POSITION)
        if self.rig.stage is None or not len(placed):
            return len(position), None
        place = int(position[placed[0]])
        if placed[0] and place != self.supervisor.position:
            return int(placed[0]), None
        elsewhere = placed[position[placed] != place]
        return int(elsewhere[0]) if len(elsewhere) else len(position), place

    def _arrange(self, path: int) -> None:
        """Have a person do what a path needs. The sweeps must then have changed, and show the right feeds."""
        paths, before = self.rig.signal_paths, self.arranged
        tasks = [task for task in paths[path].by_hand if before is None or task not in paths[before].by_hand]
        if not tasks:
            return
        request, doubt, remedy = " ".join(tasks), "", ""
        witness = None if before is None else self._witness(before)
        earlier = None if witness is None else self._witnessed(witness)
        self.arranged = None
        for _ in range(_ASKS):
            self.supervisor.rf_off()
            safe = "RF is off. " * self.supervisor.controls_source
            person.ask(f"{doubt} {safe}{request}".lstrip(), self.rig.watch.person_s)
            if witness is not None and earlier is not None and not _differ(earlier, self._witnessed(witness)):
                doubt, remedy = "The sweeps are as they were before, so nothing seems to have changed.", ""
            elif self._known and (seen := self._known.doubt(paths[path], partial(self._glance, path))):
                doubt, remedy = seen, _IF_CABLES_ARE_RIGHT
            else:
                self.arranged = path
                return
        raise DmacalError(f"{doubt} That was request {_ASKS} of {_ASKS}. {request} Then run this again.{remedy}")

    def _witness(self, path: int) -> int:
        """A path of the same setup, and one that sees the probe if any does, since that may be all that changes."""
        paths = self.rig.coverage
        return (paths.cover(~paths.in_r, int(paths.setup[path])) or [path])[0]

    def _witnessed(self, path: int) -> Complex:
        """A few configurations, twice over."""
        configs = random_configs(np.random.default_rng(0), _WITNESSES, self.rig.elements, self.rig.states)
        s = self._glance(path, np.tile(configs, (2, 1)))
        return np.nan_to_num(s[..., : self.rig.feeds]).reshape(2, _WITNESSES, *s.shape[1:-1], -1)


def valid_configs(rig: Rig, configs: ArrayLike, prefix: str = "") -> Ints:
    table = np.atleast_2d(np.asarray(configs))
    if table.shape[1:] != (rig.elements,) or not len(table):
        raise InputError(
            f"{prefix}The rig's antenna takes one or more configurations of {rig.elements} elements, one in each row. "
            f"These have the shape {table.shape}."
        )
    if len(wrong := np.flatnonzero(~np.isin(table, np.arange(rig.states)).all(axis=1))):
        raise InputError(
            f"{prefix}The rig's antenna takes configurations in states 0 to {rig.states - 1}, and row "
            f"{numbered(wrong)} has others."
        )
    return table.astype(np.uint8)


def as_measurements(
    rig: Rig, configs: Ints, roles: Text, sweeps: Ints, position: Ints, time_s: Real, s: Complex
) -> Measurements:
    """Matrices as R and T. A sweep has a row of T for each probe that its path reached, if the probe was placed."""
    feeds = rig.feeds
    stop = position if rig.stage else np.zeros(len(s), dtype=int)
    probe, t_row = np.nonzero(~np.isnan(s[:, 0, feeds:, :feeds]).all(axis=2).T & (stop != NO_POSITION))
    return Measurements(
        configs=configs,
        r=s[:, :, :feeds, :feeds].copy(),
        roles=roles,
        sweeps=sweeps,
        t=s[t_row, :, feeds + probe, :feeds],
        t_row=t_row,
        t_position=probe * rig.stops + stop[t_row],
        positions=rig.positions,
        frequency_hz=rig.frequency_hz,
        time_s=time_s,
        source="the simulated bench" if rig.simulated else "the bench",
        simulated=rig.simulated,
        phase=rig.coverage.phase,
        elements_m=rig.antenna.points(),
        aperture_m=tuple(rig.antenna.aperture_m or ()) or None,
        **probe_geometry(rig),
    )


def _differ(before: Complex, after: Complex) -> bool:
    """Whether any receiver's row has changed by clearly more than its noise. Each is (2, ..., receivers, feeds)."""

    def by_receiver(values: Complex) -> Real:
        return np.asarray(power(values).mean(axis=(0, 1, 3)))

    noise = (by_receiver(before[0] - before[1]) + by_receiver(after[0] - after[1])) / 2
    return bool((by_receiver(after.mean(axis=0) - before.mean(axis=0)) > _CHANGED * noise + 1e-20).any())
