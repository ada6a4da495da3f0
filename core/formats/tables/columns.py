"""What each column of a table holds, by its name."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.files import PathLike, npz_shapes, read_npz
from dmacal.core.formats.tables.checks import count
from dmacal.core.formats.tables.elements import PANEL, configs_in_table, is_pattern, squashed, states_in
from dmacal.core.formats.tables.header import SWEEP_FILE
from dmacal.core.formats.tables.notation import Notation, RowNames, number_states, split_strings
from dmacal.core.formats.tables.readings import find_readings
from dmacal.core.formats.tables.sniff import Table, read_table
from dmacal.core.formats.tables.text import to_number

# Matched against a name with all but its letters and digits taken out.
_MEANINGS = {
    "file": r"(touchstone|data|sweep|s\d+p)?file(name|path)?s?|fname|path|touchstone",
    "config": r"(hex|ris|dma|bit)?(config(uration)?|cfg|pattern|state|code(word)?|bit|mask)s?(string|word|bits|hex)?"
    r"|hex(string|word)?",
    "position": r"(probe|rx|receiver)?pos(ition)?(index|idx|number|no|id)?|probe",
    "polarisation": r"(probe|rx)?pol(ari[sz]ation)?",
    "feed": r"feed(index|number|no|port)?",
    "ports": r"ports",
    "frequency": r"f(req(uency)?)?(in)?[kmg]?hz|freq(uency)?",
    "azimuth": r"(probe|rx|turntable)?az(im(uth)?)?(angle)?(in)?(deg(rees?)?|rad(ians?)?)?",
    "elevation": r"(probe|rx|turntable)?el(ev(ation)?)?(angle)?(in)?(deg(rees?)?|rad(ians?)?)?",
    "role": r"role",
    "time_s": r"times",
    **{
        axis: rf"(probe|stage|rx)?(pos|position)?{axis}(pos|position|coord|coordinate)?(in)?(m|cm|mm|um|µm)?"
        for axis in "xyz"
    },
}
_RANGE = r"(range|dist(ance)?|r(adius)?)(in)?[cm]?m"
PLACE, UNUSED = "place:", "unused:"  # what `with_names` puts before a column's own name


def read_configs(
    path: PathLike, *, elements: int | None = None, states: int | None = None, notes: list[str] | None = None
) -> Ints:
    """The `configs` of an .npz, or a text table of configurations in columns, bit strings or hex."""
    notation, notes = Notation(elements=elements, renumber=False), [] if notes is None else notes
    if Path(path).suffix.lower() == ".npz":
        arrays = read_npz(path, ["configs"])
        if not arrays:
            present = ", ".join(npz_shapes(path)) or "none"
            raise InputError(f"{path}: there is no array 'configs', only {present}. Save it so named.")
        with in_file(path):
            return configs_in_array(arrays["configs"], notation, notes)
    table = read_table(path)
    with in_file(path):
        if not table.columns and len(table.rows[0]) == 1 < len(table.rows) == elements and states_in(table, 0):
            notes.append(f"The column of {elements} states was read as one configuration.")
            return configs_in_array(np.array([table.column(0)]).astype(float), notation, notes)
        table, found = find_columns(table, notes, states)
        readings = [reading.column for reading in find_readings(table, found.values())]
        return configs_in_table(table, found, notation, notes, readings)[0]


def configs_in_array(values: NDArray[Any], notation: Notation, notes: list[str]) -> Ints:
    """States from an array of numbers (sweeps, elements), or of one string for each sweep."""
    strings = values.dtype.kind in "SU" and values.size == max(values.shape, default=1)
    values = values.astype(str) if values.dtype.kind == "S" else values
    values = values.ravel() if strings else np.atleast_2d(values)
    if values.ndim == 3:
        raise InputError(
            f"configs has shape {values.shape}, like a grid for each sweep. Flatten each grid to one row, or have "
            "`dmacal import` do so row by row: name its axes in their order, as in --axes configs=sweep,row,column."
        )
    if values.size == 0 or values.ndim > 2 or values.dtype.kind not in "biufU":
        raise InputError(f"configs is {values.dtype} of shape {values.shape}; it must be states, (sweeps, elements).")
    rows = RowNames("row {} of configs", range(1, len(values) + 1))
    if strings:
        values = split_strings([cell.strip() for cell in values.tolist()], rows, notation, notes)
    return number_states(values, rows, notation, notes)


def with_names(table: Table, names: Mapping[str, str]) -> Table:
    """The table with the columns that `--name NEW=COLUMN` gives. `place`, `unused` and `config` take several."""
    if not names:
        return table
    width = len(table.rows[0])
    known, columns, given = [table.name(index) for index in range(width)], table.columns[:] or [""] * width, set()
    for new, text in names.items():
        prefix = f"{new.lower()}:"
        olds = text.split(",") if prefix in (PLACE, UNUSED, PANEL) and text.lower() not in table.columns else [text]
        for number, old in enumerate(olds):
            matches = [index for index, name in enumerate(known) if name.lower() == old.strip().lower()]
            matches = matches or [i for i, name in enumerate(known) if squashed(name.lower()) == squashed(old.lower())]
            if len(matches) != 1 or matches[0] in given:
                raise InputError(f"--name {new}={text} must name one of its columns, once: {', '.join(known[:30])}.")
            given.add(index := matches[0])
            if prefix in (PLACE, UNUSED):
                columns[index] = prefix + known[index].lower()
            else:
                columns[index] = f"{PANEL}{number:05d}" if len(olds) > 1 else new.lower()
    return replace(table, columns=columns, header=table.header or tuple(known), given=frozenset(given))


def _meanings(table: Table) -> dict[str, int]:
    named = defaultdict(list)
    for index, name in enumerate(table.columns):
        if name.startswith((PLACE, UNUSED, PANEL)):
            named[name].append(index)
        for meaning, pattern in _MEANINGS.items():
            bare = name.removeprefix(PLACE) if meaning in ("azimuth", "elevation") else name
            if re.fullmatch(pattern, squashed(bare)):
                named[meaning].append(index)
    found = {}
    for meaning, twins in named.items():
        twins = [index for index in twins if index in table.given] or twins
        if meaning == "config":  # another may number the patterns, repeat them, or be a second panel
            twins = [max(twins, key=lambda index: (is_pattern(table, index), len(table.rows[-1][index])))]
        if len(twins) > 1:
            first, second = map(table.name, twins[:2])
            both = count(*map(table.column, twins))
            choices = {
                f"To use {table.name(kept)!r}": {"unused": ",".join(table.name(i) for i in twins if i != kept)}
                for kept in twins
                if count(table.column(kept)) == both
            } or {"If together they give the position": {"place": ",".join(map(table.name, twins))}}
            raise NeedsOptions(
                f"the columns {first!r} and {second!r} both give the {meaning}. Keep one.",
                {condition: {"names": names} for condition, names in choices.items()},
            )
        found[meaning] = twins[0]
    for index, name in enumerate(table.columns if found.keys() & {"azimuth", "elevation"} else ()):
        if re.fullmatch(_RANGE, squashed(name)) and count(table.column(index)) == 1:
            found["range"] = index
    return found


def find_columns(table: Table, notes: list[str], states: int | None = None) -> tuple[Table, dict[str, int]]:
    """The table, and the index of each column whose name gives it a meaning, such as file, config or position."""
    table = table if table.columns else _numbers_as_header(table, states, notes)
    found = _meanings(table)
    others = [index for index in range(len(table.rows[0])) if index not in found.values()]
    files = [index for index in others if any(SWEEP_FILE.fullmatch(row[index]) for row in table.rows[:200])]
    files += [index for index in others if table.columns and table.columns[index] == "name"]
    if not table.columns and len(others) > 1 and all(re.search(r"[g-wyz].*\d", row[0], re.I) for row in table.rows):
        files.append(0)  # names without their extension
    if files and "file" not in found:
        found["file"] = files[0]
    rest = [index for index in others if index not in found.values()]
    pairs = (" ".join(row[index] for index in rest) for row in table.rows)
    if not table.columns and len(rest) == 2 and all(re.fullmatch(r"\w{3,} ([1-9]\d*)?", pair) for pair in pairs):
        found |= {"config": rest[0], "position": rest[1]}
    return table, found


def _numbers_as_header(table: Table, states: int | None, notes: list[str]) -> Table:
    """pandas names columns 0, 1, 2, ..., and people 1, 2, 3, ... But a ramp of states looks the same."""
    named = [index for index, cell in enumerate(table.rows[0]) if cell]
    names = [table.rows[0][index] for index in named]
    counting = any(names == [str(start + index) for index in range(len(names))] for start in (0, 1))
    if not counting or len(names) < 4 or len(table.rows) < 2:
        return table
    last = int(names[-1])
    below = max(to_number(cell) or 0 for cell in {row[index] for row in table.rows[1:] for index in named})
    if len(named) == len(table.rows[0]):
        if below >= last:
            return table
        if last < states if states else 2 * below >= last:
            raise InputError(
                f"line {table.lines[0]} counts up to {last}, so it could be a header or a configuration. Begin the "
                "table with a header such as e1,e2,..., in its place or above it."
            )
    notes.append(f"Line {table.lines[0]} only numbers the columns, so it was taken as the header.")
    return Table(table.rows[0], table.rows[1:], table.lines[1:])


def describe_columns(
    table: Table, found: Mapping[str, int], used: list[int], read: Mapping[int, str]
) -> dict[str, str]:
    """How each column was read. `read` says so for the readings."""
    meant = {index: "place" if name.startswith(PLACE) else name for name, index in sorted(found.items(), reverse=True)}
    meant = {index: name for index, name in meant.items() if name != "config" and not name.startswith(UNUSED)}
    for number, index in enumerate(used, 1):
        part = "configuration, part" if is_pattern(table, index, least=3) else "element"
        meant[index] = "configuration" if len(used) == 1 else f"{part} {number}"
    return {table.name(i, ","): read.get(i) or meant.get(i, "not used") for i in range(len(table.rows[0]))}
