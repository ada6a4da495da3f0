"""Configurations in a table: which columns hold the elements' states, and whether any was missed."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from string import ascii_lowercase

import numpy as np

from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.formats.tables.header import SWITCH_WORDS
from dmacal.core.formats.tables.notation import Notation, RowNames, number_states, split_strings
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import to_number

_NOT_ELEMENTS = r"|index|idx|id|n|no|nr|number|row|sweep|unnamed\d*|name|time|date|timestamp|notes?|comments?"
_ELEMENT_STEM = r"|e|el|elem|element|pin|diode|cell|unit|atom|bit|state"
_GRID_NAME = r"(\D*)\d+(\D+)\d+\D*"  # e1_2, r1c2
_PANEL_NAME = re.compile("config|cfg|pattern|panel|tile|board|ris|hex|mask|word|byte|bits|row")
_PATTERN = re.compile(r"[!#{\[ ]*0[xb][\da-fx_,;}\] ]+|[\da-f]{2,}([ :_][\da-f]+)*h?|[\[(]?\d([ ,;]+\d)+[)\]]?", re.I)
PANEL = "config:"  # what `with_names` puts before the number of each of several columns of configurations


def squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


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
    packed = [index for index in panels if notation.hex or is_pattern(table, index, least=3)]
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
            if table.columns and all(is_pattern(table, index, least=3) for index in used):
                together = {"names": {"config": ",".join(map(table.name, used))}}
                error.choices = {"If each column holds several elements' bits": together, **error.choices}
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


def is_pattern(table: Table, column: int, least: int = 2) -> bool:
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
    families = [family for family in _families(table, spare).values() if all(states_in(table, i) for i in family)]
    for columns in [*([index] for index in spare if is_pattern(table, index, least=4)), *families]:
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


def states_in(table: Table, column: int) -> bool:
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
        counts = "hex" not in table.columns[config] and states_in(table, config)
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
        likely = {stem: family for stem, family in families.items() if states_in(table, family[0])} or families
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
    used = [index for index in others if not re.fullmatch(_NOT_ELEMENTS, squashed(table.columns[index]))]
    if len(used) > 1 and not all(states_in(table, index) or to_number(table.rows[0][index]) is None for index in used):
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
            families[squashed(grid[1] + grid[2])].append(index)
        elif match := re.fullmatch(r"(\D*)\d+(\D*)", squashed(table.columns[index])):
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
