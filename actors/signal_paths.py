"""The paths from the analyser or meter to the antenna: those that a rig file lists, or else the fewest that do."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.actors.drivers.protocols import Stimulus
from dmacal.actors.rig_tables import AnalyserTable, PathTable, ReceiverTable, once_each
from dmacal.core.base.arrays import Bools, Complex, Ints
from dmacal.core.base.errors import numbered

# A meter that drives no source is told this power, so that a driver which does after all can do no harm.
_UNSTATED_POWER_DBM = -100.0


@dataclass(frozen=True)
class SignalPath:
    """One way of connecting the instrument. Its `ends` are feeds, from 0, and after those the probes."""

    stimulus: Stimulus
    ends: tuple[int, ...]  # on each of the stimulus's ports
    switch: tuple[int, ...] | None = None
    by_hand: tuple[str, ...] = ()  # what a person must have done, as sentences

    def entries(self, size: int) -> Bools:
        """(size, size): what it measures of the matrix between all ends."""
        measured, end = np.zeros((size, size), dtype=bool), dict(zip(self.stimulus.ports, self.ends, strict=True))
        for receiver, source in self.stimulus.wanted:
            measured[end[receiver], end[source]] = True
        return measured

    def spread(self, s: Complex, size: int) -> Complex:
        """The instrument's matrices as those between all ends, with NaN for what this path does not reach."""
        whole, ends = np.full((*s.shape[:-2], size, size), np.nan, dtype=complex), np.array(self.ends)
        whole[..., ends[:, None], ends] = s
        return whole


def signal_paths(table: ReceiverTable, listed: list[PathTable], *, switched: bool) -> list[SignalPath]:
    """Raises ValueError, for the rig's validation, if the paths do not suit the ports."""
    labels, feeds = table.feed_ports + table.probe_ports, len(table.feed_ports)
    own = table.ports if isinstance(table, AnalyserTable) else [1, 2]
    if switched and not listed:
        raise ValueError(
            "a [switch] needs a [[paths]] table for each of its settings; see `dmacal init --bench switched`"
        )
    if listed:
        own = own or list(range(1, len(listed[0].ports) + 1))
        paths = [_listed_path(table, own, path, number, switched) for number, path in enumerate(listed, 1)]
        _require_all_reached(table, paths)
    elif own is None:
        return [_path(table, dict(zip(labels, range(len(labels)), strict=True)))]
    else:
        if len(own) < min(2, len(labels)):
            raise ValueError("analyser.ports has one port, which can measure no transmission. List two or more")
        needed = np.zeros((len(labels), len(labels)), dtype=bool)
        needed[0 if _reflects(table) else feeds :, :feeds] = True
        paths = [_path(table, dict(zip(own, ends, strict=False))) for ends in _covering(needed, len(own))]
    if switched or len(paths) == 1:
        return paths
    return [replace(path, by_hand=(_cabling(table, path),)) for path in paths]


def turned(paths: list[SignalPath], polarisations: list[str], feeds: int) -> list[SignalPath]:
    """The paths once for each way that the one probe is turned. Each way counts as a probe of its own."""
    return [
        replace(
            path,
            ends=tuple(end + turn * (end >= feeds) for end in path.ends),
            by_hand=(*path.by_hand, f"Turn the probe so that it receives the field along {polarisation}."),
        )
        for turn, polarisation in enumerate(polarisations)
        for path in paths
    ]


def _reflects(table: ReceiverTable) -> bool:
    return isinstance(table, AnalyserTable) and table.reflection


def _path(table: ReceiverTable, end_at: dict[int, int], listed: PathTable | None = None) -> SignalPath:
    ports, feeds = tuple(sorted(end_at)), len(table.feed_ports)
    fed = tuple((to, source) for to in ports for source in ports if end_at[source] < feeds)
    entries: tuple[tuple[int, int], ...] | None = tuple(entry for entry in fed if end_at[entry[0]] >= feeds)
    if isinstance(table, AnalyserTable) and table.reflection:
        entries = None if table.reverse else fed
    stimulus = Stimulus(
        ports,
        tuple(table.frequency_hz),
        _UNSTATED_POWER_DBM if table.power_dbm is None else table.power_dbm,
        table.if_bandwidth_hz if isinstance(table, AnalyserTable) else 1e3,
        table.averages,
        entries=entries,
        cal_set=listed.cal_set if listed else None,
        max_power_dbm=table.max_power_dbm,
    )
    switch = tuple(listed.switch) if listed and listed.switch else None
    return SignalPath(stimulus, tuple(end_at[port] for port in ports), switch)


def _listed_path(table: ReceiverTable, own: list[int], listed: PathTable, number: int, switched: bool) -> SignalPath:
    labels, name = table.feed_ports + table.probe_ports, f"path {number}"
    if len(listed.ports) != len(own):
        raise ValueError(
            f"{name} has {len(listed.ports)} ports, and the instrument uses {len(own)}. Give one for each, or 0 for "
            "one that leads nowhere"
        )
    once_each(filter(None, listed.ports), "port", name)
    if stray := set(listed.ports) - {0, *labels}:
        raise ValueError(f"{name} leads to port {min(stray)}, which is in neither feed_ports nor probe_ports")
    if switched != (listed.switch is not None):
        remedy = "Add its positions, as switch = [1, 2]" if switched else "Add a [switch], or remove that key"
        raise ValueError(f"{name} {'has no' if switched else 'has a'} switch setting. {remedy}")
    path = _path(table, {port: labels.index(to) for port, to in zip(own, listed.ports, strict=True) if to}, listed)
    if path.stimulus.entries == () or min(path.ends, default=len(labels)) >= len(table.feed_ports):
        needs = "a feed" if _reflects(table) else "a feed and a probe"
        raise ValueError(f"{name} measures nothing, since it does not reach {needs}. Remove it")
    if not isinstance(table, AnalyserTable) and (path.stimulus.entries != ((2, 1),) or listed.cal_set):
        raise ValueError(f"with a [meter], {name} must be ports = [FEED, PROBE], with no cal_set")
    return path


def _require_all_reached(table: ReceiverTable, paths: list[SignalPath]) -> None:
    labels = table.feed_ports + table.probe_ports
    if unreached := [port for end, port in enumerate(labels) if not any(end in path.ends for path in paths)]:
        raise ValueError(f"no path leads to port {numbered(np.array(unreached) - 1)}. Add one, or remove that port")
    settings = [path.switch or (path.stimulus.ports, path.ends) for path in paths]
    for number, setting in enumerate(settings, 1):
        if (first := settings.index(setting) + 1) != number:
            raise ValueError(f"paths {first} and {number} are set in the same way. Correct one of them")
    uncalibrated = [index for index, path in enumerate(paths) if not path.stimulus.cal_set]
    if 0 < len(uncalibrated) < len(paths):
        raise ValueError(f"path {numbered(uncalibrated)} has no cal_set, and would keep another path's. Give it one")
    if len({len(path.switch or ()) for path in paths}) > 1:
        raise ValueError("the paths set different numbers of switches. Give each the position of every switch")


def _covering(needed: Bools, ports: int) -> list[list[int]]:
    """Few groups of ends that hold every needed entry, in an order in which few cables move from one to the next."""
    left, groups = needed | needed.T, []
    reflects, last = bool(needed.diagonal().any()), [-1] * min(ports, len(needed))
    while left.any():
        pairs: Ints = np.argwhere(np.triu(left, 1) if np.triu(left, 1).any() else left)
        group = list(dict.fromkeys(pairs[np.isin(pairs, last).sum(axis=1).argmax()].tolist()))
        while len(group) < len(last):
            gain = left[group].sum(axis=0)
            gain[group] = -1
            group.append(int(gain.argmax()))
        left[np.ix_(group, group)] = False
        moved = iter(sorted(set(group) - set(last)))
        # A calibration for transmission alone holds one way only, so there the feeds stay on the first ports.
        last = [end if end in group else next(moved) for end in last] if reflects else sorted(group)
        groups.append(last)
    return groups


def _cabling(table: ReceiverTable, path: SignalPath) -> str:
    def end_name(end: int) -> str:
        if end < len(table.feed_ports):
            return f"feed {end + 1}"
        return "the probe" if len(table.probe_ports) == 1 else f"probe {end - len(table.feed_ports) + 1}"

    def port_name(port: int) -> str:
        return f"analyser port {port}" if isinstance(table, AnalyserTable) else ("the source", "the meter")[port - 1]

    links = [f"{port_name(port)} to {end_name(end)}" for port, end in zip(path.stimulus.ports, path.ends, strict=True)]
    return f"Connect {', '.join(links)}, and a matched load to every other feed and probe."
