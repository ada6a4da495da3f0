"""An analyser's CSV export: a column of frequencies, and columns named after their S-parameter and its part.

Keysight's PNA writes blocks from `BEGIN CH1_DATA` to `END`; Rohde & Schwarz writes one, with no marks.
"""

import csv
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.files import PathLike
from dmacal.core.formats.tables.readings import ANGLES, read_name
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import PER_HZ, read_text, to_number
from dmacal.core.formats.tables.values import UNITS, joined, unit_by_range
from dmacal.core.formats.touchstone.sparameters import Sweep, parameter, require_sound

_HEADER = re.compile(r"freq(?:uency)?[\s_]*[(\[]?\s*([kmg]?)hz\s*[)\]]?", re.IGNORECASE)
_UNREAD = "that is read. Have the analyser save Touchstone files (.s1p, .s2p, ...)"
PHASE_CHOICES = {f"If they are {UNITS[unit][0]}": {"names": {UNITS[unit][1]: "phase"}} for unit in ("deg", "rad")}
_MOST_SAMPLED = 40  # files that decide a unit

Line = tuple[int, str]
Traces = dict[tuple[int, int], dict[str, Real]]  # (out, in) -> "db", "deg", "re", ... -> values


def stated_phase_unit(names: Mapping[str, str], table: Table) -> tuple[dict[str, str], str | None]:
    """The names for a table, and the unit that `--name phase_rad=phase` gives its files, if it has no such column."""
    for unit in ("deg", "rad"):
        if names.get(name := UNITS[unit][1], "").lower() == "phase" and "phase" not in table.columns:
            return {new: old for new, old in names.items() if new != name}, unit
    return dict(names), None


def units_in(files: Sequence[Path], phase_unit: str | None, notes: list[str]) -> dict[str, str]:
    """The unit of each kind of column that names none, from the numbers of many files."""
    units = dict.fromkeys(ANGLES, phase_unit) if phase_unit else {}
    bare: dict[str, list[Real]] = {}
    for file in files[:: len(files) // _MOST_SAMPLED + 1]:
        for parts in _read_traces(file)[1].values():
            for part in parts.keys() & {"size", "level", "phase"} - units.keys():
                bare.setdefault(part, []).append(parts[part])
        if not bare:
            break
    for part, columns in sorted(bare.items()):
        what = "phases" if part == "phase" else "magnitudes"
        if (unit := unit_by_range(part, np.concatenate(columns))) is None:
            cause = f"{files[0]}: its {what} name no unit, and could be"
            if part == "phase":
                raise NeedsOptions(f"{cause} in degrees or in radians.", PHASE_CHOICES)
            raise InputError(f"{cause} in dB or linear. Name their columns like S21(DB) or S21(LINEAR).")
        notes.append(f"The files' {what} name no unit. By their range, each is {UNITS[unit][0]}.")
        units[part] = unit
    return units


def _read_traces(path: PathLike) -> tuple[Real, Traces]:
    text = read_text(path)
    with in_file(path):
        traces: Traces = {}
        grids = [_read_block(block, traces) for block in _blocks(text)]
        if not all(np.array_equal(grid, grids[0], equal_nan=True) for grid in grids):
            raise InputError("its channels have different frequencies. Save one channel, or give all the same sweep.")
        if not traces:
            raise InputError(f"it has no column such as S11(REAL) or re:Trc1_S11, so it is in no layout {_UNREAD}.")
    return grids[0], traces


def read_analyser_csv(path: Path, units: Mapping[str, str] | None = None) -> Sweep:
    """The ports keep the analyser's numbers. The format does not record the impedance, so it is taken as 50 Ω."""
    units = units_in([path], None, []) if units is None else units
    frequency_hz, traces = _read_traces(path)
    traces = {pair: {units.get(part, part): parts[part] for part in parts} for pair, parts in traces.items()}
    with in_file(path):
        read = {pair: _trace(parameter(*pair), parts) for pair, parts in traces.items()}
        scalar = [pair for pair, (_, phase) in read.items() if pair[0] == pair[1] and not phase]
        phases = {phase for (out, into), (_, phase) in read.items() if out != into}
        if (scalar and not phases) or len(phases) > 1:
            pair = next(pair for pair, (_, phase) in read.items() if not phase)
            raise InputError(
                f"{parameter(*pair)} has no phase, but the model needs its magnitude and phase. Save it in the "
                "format RI or dB/degrees."
            )
        values = {pair: trace for pair, (trace, _) in read.items() if pair not in scalar}
        require_sound(frequency_hz, np.stack(list(values.values()), axis=1))
    written = {part for parts in traces.values() for part in parts}
    return replace(
        Sweep.of_traces(frequency_hz, values),
        form="db" if "db" in written else "ri" if "re" in written else "ma",
        phase=False not in phases,
        notes=tuple(f"R needs its phase, so {parameter(*pair)} was not used." for pair in scalar),
    )


def _blocks(text: str) -> list[list[Line]]:
    """Each block's header and rows."""
    blocks: list[list[Line]] = []
    begun = inside = False
    for number, line in enumerate(text.split("\n"), 1):
        bare = line.strip(' \t\u00a0",;|').upper()
        if not bare or bare.startswith(("!", "#")):
            continue
        if bare.startswith("BEGIN"):
            begun, inside = True, False
        elif re.match(r"END\b", bare):
            begun = inside = False
        elif _HEADER.search(line) and re.search(r"[)\]]|s\d\d", line, re.IGNORECASE):
            blocks.append([(number, line)])
            inside = True
        elif inside:
            blocks[-1].append((number, line))
    if not blocks:
        if swept := re.search(r'^"?(time|power|phase) ?[(\[]\w+[)\]].*s\d\d', text, re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"it is a {swept[1].lower()} sweep at one frequency, and only sweeps over frequency are read. Save "
                "those, even of one point, or write a log with a row for each reading."
            )
        if re.search(r"^! *DATA Freq", text, re.MULTILINE):
            raise InputError(f"it is a FieldFox's CSV export, which is not a layout {_UNREAD}.")
        raise InputError(
            f"it has no column of frequencies with their unit, such as Freq(Hz), so it is in no layout {_UNREAD}."
        )
    if begun:
        raise InputError("it is cut short: its BEGIN has no END. Save or copy it again.")
    return blocks


def _read_block(block: list[Line], traces: Traces) -> Real:
    """Add a block's columns to `traces`, and return its frequencies."""
    header = block[0][1].strip()
    delimiter = next((mark for mark in "\t;,|" if mark in header), " ")
    try:
        names, *rows = csv.reader((line.strip(" ") for _, line in block), delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise InputError(f"it is not valid CSV ({error}). Save it again.") from None
    if not rows:
        raise InputError("it has a header but no data. Save the sweep again.")
    width = max(index for index, name in enumerate(names) if name.strip()) + 1
    for (number, _), row in zip(block[1:], rows, strict=False):
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise InputError(f"line {number} has {len(row)} cells, but the header has {width}. Save the file again.")
    cells = [[cell.strip() for cell in row[:width]] for row in rows]
    table = Table([name.strip().lower() for name in names[:width]], cells, [number for number, _ in block[1:]])
    frequency_hz = None
    for column, name in enumerate(table.columns):
        if unit := _HEADER.fullmatch(name):
            frequency_hz = table.numbers(column) * PER_HZ[unit[1].lower()]
        elif (named := read_name(name)) and isinstance(pair := named[0], tuple) and (part := named[1]):
            for row in cells if part == "db" else ():
                row[column] = "-9999" if to_number(row[column]) == -np.inf else row[column]  # a zero
            values = table.numbers(column, small=True)
            parts = traces.setdefault(pair, {})
            if not np.array_equal(parts.setdefault(part, values), values, equal_nan=True):
                raise InputError(f"it has two columns {name} with different values. Save one of them.")
    if frequency_hz is None:
        raise InputError(f"line {block[0][0]} has no column named just Freq(Hz). Save the file again.")
    return frequency_hz


def _trace(name: str, parts: dict[str, Real]) -> tuple[Complex, bool]:
    if not ({"re", "im"} <= parts.keys() or parts.keys() & {"db", "mag"}):
        raise InputError(f"{name} lacks its magnitude, or half of it. Save it in the format RI or dB/degrees.")
    if "mag" in parts and (parts["mag"] < 0).any():
        raise InputError(f"{name} has a negative magnitude, so that is not linear. If it is in dB, name it {name}(DB).")
    return joined(parts)
