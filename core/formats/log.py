"""A log: one table of configurations, each with the power or the complex value that was measured in it."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real
from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.memory import require_memory
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.formats.tables.checks import count, groups, never_changes, require_explained
from dmacal.core.formats.tables.columns import describe_columns, find_columns
from dmacal.core.formats.tables.conditions import Places, read_places, read_roles, read_times, without_steering
from dmacal.core.formats.tables.elements import configs_in_table, require_all_elements
from dmacal.core.formats.tables.notation import Notation
from dmacal.core.formats.tables.readings import PART_NAMES, Channel, Direction, Reading, describe_reading, find_readings
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import PER_HZ
from dmacal.core.formats.tables.values import (
    channel_values,
    numeric_columns,
    reading_choices,
    require_best_reading,
    with_units,
    without_set_angles,
)
from dmacal.core.formats.touchstone.ports import Ports, choose_ports, with_t
from dmacal.core.formats.touchstone.sparameters import Sweep, parameter, split_ports
from dmacal.core.plans.plan import NO_POSITION

_HEADERS = "config,power_dbm or config,s21_re,s21_im"
_WIDE = (
    "Name a column for each angle like az=-40 or az=-40 el=10, and one for each receiver like rx1_dbm. Give each "
    "frequency its own row, with a column frequency_hz"
)


def from_log(
    table: Table, source: str, notation: Notation, ports: Ports, notes: list[str], columns: dict[str, str]
) -> Measurements:
    """The measurements in a log. Rows that differ only in frequency or feed make one sweep.

    `columns` is told how each column was read.
    """
    with in_file(source):
        table, found = find_columns(table, notes)
        if not (named := find_readings(table, found.values())):
            raise _no_reading(table, found)
        configs, used, spare = configs_in_table(table, found, notation, notes, [reading.column for reading in named])
        require_all_elements(table, configs, used, spare, notation)
        found, steering = without_steering(table, found, configs)
        places = read_places(table, found, notes, rising=True)  # so that two logs of one scan agree
        moved, places = places is not None, places or Places(np.zeros(len(configs), dtype=int))
        (frequency_hz, frequency), feed = _frequencies(table, found, notes), _feeds(table, found)
        cell = groups(places.position, frequency, feed)
        repeat = groups(distinct(configs)[1], cell)
        readings = without_set_angles(table, named, repeat)
        spare += steering + [reading.column for reading in named if reading not in readings]
        spare += [found.pop("ports")] if "ports" in found else []
        require_best_reading(table, readings, spare, configs, cell, repeat)
        readings = with_units(table, readings, notes)
        r, t, phase, readings = _blocks(table, readings, ports, moved, configs, cell, notes)
        require_explained({table.name(index): table.column(index) for index in spare}, configs, cell, [r, t], notes)
        _require_one_setup(table, configs, cell, [r, t])
        columns |= describe_columns(table, found, used, {each.column: describe_reading(each) for each in readings})
        if feed.any() and (r.shape[1] > 1 or not np.isnan(r).all()):
            raise InputError(
                "it has a column feed beside reflections or several feeds. Name S-parameters only, as s31_re."
            )
        if (lost := (places.position == NO_POSITION) & ~np.isnan(t).all(axis=(1, 2))).any():
            raise InputError(f"line {table.lines[lost.argmax()]} has a reading but no position. Give it one.")
        read = ~(np.isnan(r).all(axis=(1, 2)) & np.isnan(t).all(axis=(1, 2)))
        if not read.any():
            raise InputError(f"its column {table.name(readings[0].column)!r} is empty, so nothing was measured.")
        if not read.all():
            notes.append(
                f"{np.sum(~read)} rows have no reading and were left out, such as line {table.lines[read.argmin()]}."
            )
        rows, time_s = np.flatnonzero(read), read_times(table, found)
        what = distinct(configs)[1] * (places.count + 1) + places.position + 1
        first, sweep = _sweeps(what[rows], (frequency * (feed.max() + 1) + feed)[rows])
        shape = len(first), len(frequency_hz), t.shape[1], int(feed.max()) + t.shape[2]
        require_memory(48.0 * np.prod(shape[:2]) * sum(shape[2:]) * shape[3], "it", "Keep fewer frequencies in it")
        whole_r, whole_t = np.full((*shape[:2], shape[3], shape[3]), np.nan + 0j), np.full(shape, np.nan + 0j)
        if feed.any():
            whole_t[sweep, frequency[rows], :, feed[rows]] = t[rows, :, 0]
        else:
            whole_r[sweep, frequency[rows]], whole_t[sweep, frequency[rows]] = r[rows], t[rows]
        first = rows[first]
        data = Measurements(
            configs=configs[first],
            r=whole_r,
            roles=read_roles(table, found, configs)[first],
            sweeps=np.arange(len(first)),
            t=whole_r[:0, :, 0],
            t_row=first[:0],
            t_position=first[:0],
            positions=0,
            frequency_hz=frequency_hz,
            time_s=None if time_s is None else time_s[first],
            source=source,
            phase=phase,
        )
        places = replace(places, position=places.position[first])
        if isinstance(readings[0].channel, Direction):
            data = with_t(data, whole_t, replace(places, angles_deg=None), ports.polarisation, notes)
            return replace(data, angles_deg=_angles(table, readings, places, notes))
        return with_t(data, whole_t, places, ports.polarisation, notes)


def _require_one_setup(table: Table, configs: Ints, cell: Ints, blocks: list[Complex]) -> None:
    """A comment or a second header may be all that says that the probe was moved."""
    part = np.cumsum(np.diff(table.lines, prepend=table.lines[0]) > 1)
    if part[-1]:
        try:
            require_explained({"batch": list(map(str, part))}, configs, cell, blocks, [])
        except InputError:
            raise InputError(
                f"it is in {part[-1] + 1} parts, the second from line {table.lines[part.searchsorted(1)]} on, and "
                "their readings disagree. Add a column position that tells them apart or, for true repeats, remove "
                "the lines between them."
            ) from None


def _no_reading(table: Table, found: Mapping[str, int]) -> InputError:
    others = [index for index in range(len(table.rows[0])) if index not in found.values()]
    likely = [column for column in numeric_columns(table, others) if count(table.column(column)) > 2]
    if len(likely) > 1 == len({re.sub(r"[-+\d.]", "", table.name(column)) for column in likely}) and table.columns:
        cause = f"its columns {table.name(likely[0])!r} to {table.name(likely[-1])!r} do not say what they hold"
        receivers = {f"rx{number}_dbm": table.name(column) for number, column in enumerate(likely, 1)}
        return NeedsOptions(
            f"{cause}. {_WIDE}.",
            {} if "hz" in table.columns[likely[0]] else {"If each is a position, in dB": {"names": receivers}},
        )
    choices = reading_choices(table, likely[-3:])
    if not table.columns and len(others) == 2:
        choices = reading_choices(table, [column for column in likely if column], config=table.name(0))
    cause = f"none of its columns ({', '.join(map(table.name, others[-12:]))}) names a reading and its unit"
    return NeedsOptions(
        f"{cause if table.columns else 'it has no header to say what its numbers are'}. Begin a log with a header such "
        f"as {_HEADERS}. For a table of Touchstone files, import their folder.",
        choices if len(likely) < 4 and (table.columns or len(others) == 2) else {},
    )


def _angles(table: Table, readings: list[Reading], places: Places, notes: list[str]) -> Real | None:
    """Each position's azimuth and elevation, where each has a column. The rows may give one of the two."""
    named = [dict(each.angles) for each in sorted({r.channel for r in readings if isinstance(r.channel, Direction)})]
    axes = {axis for angles in named for axis in angles}
    marked = any(re.search("deg|°|^[-−]", table.columns[reading.column]) for reading in readings)
    if axes == {""} and not marked:
        raise InputError(f"its columns {table.name(readings[0].column)}, ... are named by numbers alone. {_WIDE}.")
    of_rows = np.zeros((1, 2)) if places.angles_deg is None else places.angles_deg
    own = np.array([[angles.get(axis, 0) for axis in ("azimuth", "elevation")] for angles in named], dtype=float)
    if axes <= {"azimuth", "elevation"} and len(of_rows) == places.count and not (own.any(0) & of_rows.any(0)).any():
        return np.asarray(of_rows[:, None] + own).reshape(-1, 2)
    notes.append("No angles were kept: that needs names such as az=-40 el=10.")
    return None


def _blocks(
    table: Table, readings: list[Reading], ports: Ports, moved: bool, configs: Ints, cell: Ints, notes: list[str]
) -> tuple[Complex, Complex, bool, list[Reading]]:
    """Each row's R (feeds, feeds) and T (probes, feeds), whether T has its phase, and the readings that were used."""
    channels = {reading.channel: [r for r in readings if r.channel == reading.channel] for reading in readings}
    names = {channel: ", ".join(repr(table.name(r.column)) for r in group) for channel, group in channels.items()}
    read = {channel: channel_values(table, group) for channel, group in channels.items()}
    if steady := [channel for channel, (values, _) in read.items() if never_changes(values[:, None], configs, cell)]:
        unused = ",".join(table.name(reading.column) for channel in steady for reading in channels[channel])
        raise NeedsOptions(
            f"the reading in {names[steady[0]]} never changes. Check that it was measured.",
            {"To leave out what never changes": {"names": {"unused": unused}}} if len(steady) < len(read) else {},
        )
    parameters = [channel for channel in read if isinstance(channel, tuple)]
    scalar = [channel for channel in parameters if channel[0] == channel[1] and not read[channel][1]]
    if len(read) == len(scalar) == 1:
        notes.append(f"R needs its phase, so the reflected power in {names[scalar[0]]} was taken as a position of T.")
        parameters = []
    elif scalar:
        if len(scalar) == len(read):
            raise InputError("its reflections have no phase. Keep one of them, or give their phases too.")
        notes.append(f"R needs its phase, so {', '.join(names[channel] for channel in scalar)} was not used.")
        read = {channel: values for channel, values in read.items() if channel not in scalar}
        parameters = [channel for channel in parameters if channel not in scalar]
    kinds = {_kind(channel) for channel in read}
    if len(read) > 1 and (len(kinds) > 1 or None in kinds):
        kind = {channel: _kind(channel) or channel for channel in read}  # numbered receivers stay or go together
        own = [
            ",".join(table.name(reading.column) for reading in readings if kind.get(reading.channel) == each)
            for each in dict.fromkeys(kind.values())
        ]
        numbered = {
            f"rx{number}_{PART_NAMES.get(reading.part, reading.part)}": table.name(reading.column)
            for number, channel in enumerate(read, 1)
            for reading in channels[channel]
        }
        raise NeedsOptions(
            f"several columns could be the reading: {'; '.join(names[channel] for channel in read)}. Keep one, or "
            "number the receivers, as in rx1_dbm,rx2_dbm.",
            {"If each is a receiver": {"names": numbered}}
            | {f"To use only {kept}": {"names": {"unused": ",".join(o for o in own if o != kept)}} for kept in own[:3]},
        )
    readings = [reading for reading in readings if reading.channel in read]
    phases = {phase for channel, (_, phase) in read.items() if channel not in parameters or channel[0] != channel[1]}
    if len(phases) > 1:
        raise InputError("some of its transmissions have a phase and others have none. Give all of them, or none.")
    if not parameters:
        if ports.feeds or ports.probes:
            raise InputError("its columns name no ports, as s21_db would, so --feeds and --probes do not apply.")
        order = sorted(read, key=lambda channel: channel if isinstance(channel, Direction) else str(channel).zfill(9))
        if len(order) > 1:
            notes.append(f"The {len(order)} positions of the probe run from {names[order[0]]} to {names[order[-1]]}.")
        t = np.stack([read[channel][0] for channel in order], axis=1)[:, :, None]
        return np.full((len(t), 1, 1), np.nan + 0j), t, False not in phases, readings
    traces = {channel: read[channel][0] for channel in parameters}
    sweep = Sweep.of_traces(np.zeros(len(table.rows)), traces)
    if empty := [pair for pair, values in traces.items() if np.isnan(values).all()]:
        raise InputError(f"the column of {parameter(*empty[0])} is empty. Remove it.")
    if not ports.feeds and not ports.probes:
        ports = replace(ports, probes=tuple(sorted(set(sweep.ports) - {into for _, into in traces})))
    feeds, probes = choose_ports(sweep, ports, moved, notes)
    r, t = split_ports(sweep, feeds, probes, notes, transmission_only=ports.transmission_only)
    if False in phases and (~np.isnan(r) & ~np.eye(len(feeds), dtype=bool)).any():
        raise InputError(
            "its transmissions have no phase, so their receivers cannot be feeds. Name them with --probes."
        )
    return r, t, False not in phases, readings


def _kind(channel: Channel) -> str | None:
    """Channels of one kind belong together: S-parameters, numbered receivers, or lettered ones."""
    if not isinstance(channel, str):
        return type(channel).__name__
    return re.sub(r"\d+", "0", channel) if re.search(r"\d", channel) else "letter" if len(channel) == 1 else None


def _frequencies(table: Table, found: Mapping[str, int], notes: list[str]) -> tuple[Real, Ints]:
    """The frequencies, and each row's index among them."""
    unknown = np.array([np.nan]), np.zeros(len(table.rows), dtype=int)
    if "frequency" not in found:
        return unknown
    name, values = table.columns[found["frequency"]], table.numbers(found["frequency"])
    if (wrong := ~(values > 0)).any():
        raise InputError(f"line {table.lines[wrong.argmax()]} has no positive frequency. Give every row one.")
    unit = re.search(r"([kmg]?)hz", name)
    if unit or values.min() >= 1e8:  # in kHz, that would be 100 GHz or more, which nobody writes so
        return np.unique(values * (PER_HZ[unit[1]] if unit else 1), return_inverse=True)
    if np.ptp(values):
        raise NeedsOptions(
            f"the column {name!r} names no unit. Name it frequency_hz, frequency_mhz or frequency_ghz.",
            {f"If it is in {unit}": {"names": {f"frequency_{unit.lower()}": name}} for unit in ("GHz", "MHz", "Hz")},
        )
    notes.append(f"The frequency was not kept, since the column {name!r} names no unit, as frequency_ghz would.")
    return unknown


def _feeds(table: Table, found: Mapping[str, int]) -> Ints:
    """The feed that each row drove, from 0."""
    values = table.numbers(found["feed"]) if "feed" in found else np.ones(len(table.rows))
    if (values == values[0]).all():
        return np.zeros(len(values), dtype=int)
    used = np.unique(values)
    if not np.array_equal(used, np.arange(len(used)) + 1):
        raise InputError("its column feed must number the feeds 1, 2, ..., in every row and with none left out.")
    return (values - 1).astype(int)


def _sweeps(what: Ints, cell: Ints) -> tuple[Ints, Ints]:
    """Each sweep's first row, and each row's sweep. A cell that is read again for the same thing starts another."""
    key = what * (cell.max() + 1) + cell
    order = np.argsort(key, kind="stable")
    repeat = np.empty(len(key), dtype=int)
    repeat[order] = np.arange(len(key)) - np.searchsorted(key[order], key[order])
    _, first, sweep = np.unique(what * (repeat.max() + 1) + repeat, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[sweep]
