"""Configurations in a table: which columns hold them, and which hold something else."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.files import PathLike, npz_shapes, read_npz
from dmacal.core.formats.tables.checks import count
from dmacal.core.formats.tables.notation import Notation, RowNames, number_states, split_strings
from dmacal.core.formats.tables.readings import find_readings
from dmacal.core.formats.tables.sniff import SWEEP_FILE, SWITCH_WORDS, Table, read_table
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
_NOT_ELEMENTS = r"|index|idx|id|n|no|nr|number|row|sweep|unnamed\d*|name|time|date|timestamp|notes?|comments?"
_ELEMENT_STEM = r"|e|el|elem|element|pin|diode|cell|unit|atom|bit|state"
_GRID_NAME = r"(\D*)\d+(\D+)\d+\D*"  # e1_2, r1c2
_PANEL_NAME = re.compile("config|cfg|pattern|panel|tile|board|ris|hex|mask|word|byte|bits|row")
_RANGE = r"(range|dist(ance)?|r(adius)?)(in)?[cm]?m"
_PATTERN = re.compile(r"[!#{\[ ]*0[xb][\da-fx_,;}\] ]+|[\da-f]{2,}([ :_][\da-f]+)*h?|[\[(]?\d([ ,;]+\d)+[)\]]?", re.I)
PLACE, UNUSED, PANEL = "place:", "unused:", "config:"  # what `with_names` puts before a column's own name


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
        if not table.columns and len(table.rows[0]) == 1 < len(table.rows) == elements and _states_in(table, 0):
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


def _squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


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
            matches = matches or [
                i for i, name in enumerate(known) if _squashed(name.lower()) == _squashed(old.lower())
            ]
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
            if re.fullmatch(pattern, _squashed(bare)):
                named[meaning].append(index)
    found = {}
    for meaning, twins in named.items():
        twins = [index for index in twins if index in table.given] or twins
        if meaning == "config":  # another may number the patterns, repeat them, or be a second panel
            twins = [max(twins, key=lambda index: (_is_pattern(table, index), len(table.rows[-1][index])))]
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
        if re.fullmatch(_RANGE, _squashed(name)) and count(table.column(index)) == 1:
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


def configs_in_table(
    table: Table, found: Mapping[str, int], notation: Notation, notes: list[str], readings: Collection[int] = ()
) -> tuple[Ints, list[int], list[int]]:
    """The states in a table whose columns `find_columns` has sorted out; their columns; and those left over."""
    taken = {*found.values(), *readings}
    others = [index for index in range(len(table.rows[0])) if index not in taken]
    used = [index for name, index in sorted(found.items()) if name.startswith(PANEL)]
    if "config" in found and (not table.columns or found["config"] in table.given):
        used = [found["config"]]
    used = used or (_element_columns(table, found.get("config"), others, notes) if table.columns else others)
    if not used:
        raise InputError("no column holds configurations. Name one config, or give each element one: e1, e2, ...")
    spare = [index for index in others if index not in used and table.columns]
    return _states(table, used, notation, notes), used, spare


def _states(table: Table, used: list[int], notation: Notation, notes: list[str]) -> Ints:
    rows = RowNames("line {}", table.lines)
    # 0x3 under e1 is one element's state, and under panel1 the states of several.
    panels = [i for i in used if table.columns and not notation.states and _PANEL_NAME.search(table.columns[i])]
    packed = [index for index in panels if notation.hex or _is_pattern(table, index, least=3)]
    if len(used) == 1 and (notation.hex or notation.elements != 1 or "hex" in table.name(used[0]).lower()):
        packed = used
    if not packed:
        if notation.hex:
            raise InputError("--hex needs the configurations in one column. Name it config.")
        if not table.columns and notation.renumber:
            _refuse_counter(table, used)
        as_written = used == list(range(len(table.rows[0])))
        cells = table.rows if as_written else [[row[index] for index in used] for row in table.rows]
        try:
            return number_states(cells, rows, notation, notes)
        except NeedsOptions as error:
            if table.columns and all(_is_pattern(table, index, least=3) for index in used):
                panels = {"names": {"config": ",".join(map(table.name, used))}}
                error.choices = {"If each column holds several elements' bits": panels, **error.choices}
            raise
    each, parts = notation.elements, []
    if len(used) > 1:
        notes.append(f"The elements are those of {', then '.join(repr(table.name(index)) for index in used)}.")
        each = each // len(used) if each and not each % len(used) and packed == used else None
    for index in used:
        said = len(notes)
        marked = notation.hex or "hex" in " ".join([table.name(index).lower(), *table.columns[index : index + 1]])
        part = replace(notation, elements=each, hex=marked)
        column = table.column(index)
        parts.append(split_strings(column, rows, part, notes) if index in packed else np.array(column)[:, None])
        notes[said:] = [note for note in notes[said:] if note not in notes[:said]]
    joined = parts[0] if len(parts) == 1 else np.hstack([part.astype(str) for part in parts])
    return number_states(joined, rows, notation, notes)


def _is_pattern(table: Table, column: int, least: int = 2) -> bool:
    """Whether a column could hold the states of several elements, and not just a number."""
    cells = [row[column] for row in table.rows[:200]]
    if not all(map(_PATTERN.fullmatch, cells)):
        return False
    bits = set("".join(cells)) <= set("01") and min(map(len, cells)) >= least
    return bits or any(re.search(r"[a-fx ,]", cell, re.IGNORECASE) and to_number(cell) is None for cell in cells)


def require_all_elements(table: Table, configs: Ints, used: list[int], spare: list[int], notation: Notation) -> None:
    """Refuse to leave out columns that look like further elements, unless they only repeat the configurations."""
    if notation.elements or set(used) <= table.given:
        return
    families = [family for family in _families(table, spare).values() if all(_states_in(table, i) for i in family)]
    for columns in [*([index] for index in spare if _is_pattern(table, index, least=4)), *families]:
        try:
            states = _states(table, columns, replace(notation, hex=False), [])
        except InputError:
            continue
        same = any(np.array_equal(states[:, -configs.shape[1] :], form) for form in (configs, configs[:, ::-1]))
        if not same and (states != states[0]).any():
            names = ",".join(map(table.name, used)), ",".join(map(table.name, columns))
            raise NeedsOptions(
                f"{table.name(columns[0])!r}{', ...' * (len(columns) > 1)} looks like the states of further elements, "
                f"beside {table.name(used[0])!r}{', ...' * (len(used) > 1)}. If it is not, declare it unused, or state "
                "the number of elements.",
                {"If both hold elements, in this order": {"names": {"config": ",".join(names)}}},
            )


def describe_columns(
    table: Table, found: Mapping[str, int], used: list[int], read: Mapping[int, str]
) -> dict[str, str]:
    """How each column was read. `read` says so for the readings."""
    meant = {index: "place" if name.startswith(PLACE) else name for name, index in sorted(found.items(), reverse=True)}
    meant = {index: name for index, name in meant.items() if name != "config" and not name.startswith(UNUSED)}
    for number, index in enumerate(used, 1):
        part = "configuration, part" if _is_pattern(table, index, least=3) else "element"
        meant[index] = "configuration" if len(used) == 1 else f"{part} {number}"
    return {table.name(i, ","): read.get(i) or meant.get(i, "not used") for i in range(len(table.rows[0]))}


def _states_in(table: Table, column: int) -> bool:
    """Whether a column could be one element's states, as far as its first rows show."""
    cells = {row[column].lower() for row in table.rows[:200]} - {""}
    return all(
        cell in SWITCH_WORDS or (to_number(cell) in range(-1, 256) and not re.match(r"0\d", cell)) for cell in cells
    )


def _element_columns(table: Table, config: int | None, others: list[int], notes: list[str]) -> list[int]:
    families = _families(table, others)
    if config is not None:
        # Beside columns of elements, a column named config only numbers or names the configurations.
        longest = max(map(len, table.column(config)))
        counts = "hex" not in table.columns[config] and _states_in(table, config)
        families = {
            stem: family
            for stem, family in families.items()
            if len(family) > longest and (counts or len(family) > 4 * longest or re.fullmatch(_ELEMENT_STEM, stem))
        }
        if not families:
            return [config]
    if len(families) > 1:
        sizes = {len(family) for family in families.values()}
        if len(sizes) == 1 and "".join(sorted(families)) == ascii_lowercase[: len(families)]:  # a1, a2, b1, b2: a grid
            return sorted(index for family in families.values() for index in family)
        likely = {stem: family for stem, family in families.items() if _states_in(table, family[0])} or families
        likely = {stem: family for stem, family in likely.items() if re.fullmatch(_ELEMENT_STEM, stem)} or likely
        if len(likely) > 1:
            first, second = (table.name(family[0]) for family in list(likely.values())[:2])
            every = ",".join(table.name(index) for family in likely.values() for index in family)
            raise NeedsOptions(
                f"the elements could be the columns {first!r}, ... or {second!r}, ... or both. Name the elements' "
                "columns e1, e2, ..., and no others.",
                {"If all are elements, in this order": {"names": {"config": every}}},
            )
        families = likely
    for family in families.values():
        numbers = [int(re.sub(r"\D", "", table.columns[index])) for index in family]
        if re.fullmatch(_GRID_NAME, table.columns[family[0]]):
            return family
        if sorted(numbers) != list(range(min(numbers), min(numbers) + len(numbers))):
            raise InputError("the numbers of the elements' columns skip or repeat. Give each element one column.")
        return [index for _, index in sorted(zip(numbers, family, strict=True))]
    used = [index for index in others if not re.fullmatch(_NOT_ELEMENTS, _squashed(table.columns[index]))]
    if len(used) > 1 and not all(_states_in(table, index) or to_number(table.rows[0][index]) is None for index in used):
        raise InputError(
            f"it is not clear which of the columns {', '.join(table.columns[index] for index in used[:12])} hold the "
            "configurations. Name one config, or the elements' e1, e2, ..."
        )
    if len(used) > 1:
        _refuse_counter(table, used)
        notes.append(f"The elements are the columns {', '.join(table.columns[index] for index in used)}.")
    return used


def _families(table: Table, candidates: list[int]) -> dict[str, list[int]]:
    """Columns whose names differ only in their numbers, by what they share."""
    families = defaultdict(list)
    for index in candidates:
        if grid := re.fullmatch(_GRID_NAME, table.columns[index]):
            families[_squashed(grid[1] + grid[2])].append(index)
        elif match := re.fullmatch(r"(\D*)\d+(\D*)", _squashed(table.columns[index])):
            families[match[1] + match[2]].append(index)
    return {stem: family for stem, family in families.items() if len(family) > 1}


def _refuse_counter(table: Table, used: list[int]) -> None:
    """A row number, a position or a reading, with no name to tell it by, would pass for an element."""
    counts = [len({to_number(cell) for cell in set(table.column(index))} - {None}) for index in used]
    for edge, rest in ((0, counts[1:]), (-1, counts[:-1])):
        if rest and counts[edge] > max(2, *rest):
            raise InputError(
                f"column {used[edge] + 1} has more different values than any other, so it may not be an element. Give "
                "the table a header, such as file,e1,e2,...,position."
            )
