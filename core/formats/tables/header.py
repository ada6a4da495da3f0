"""Which row of a table names its columns."""

import re
from collections import Counter
from itertools import takewhile, zip_longest

import numpy as np

from dmacal.core.formats.tables.records import Row
from dmacal.core.formats.tables.text import (
    to_number,
)

SWITCH_WORDS = {"false": 0, "true": 1, "off": 0, "on": 1, "no": 0, "yes": 1}
SWEEP_FILE = re.compile(r".*\.(s\d+p|ts|csv)", re.IGNORECASE)
_HEX = re.compile(r"[0-9a-f]+", re.IGNORECASE)
COMMAND = re.compile(r'"?[#!]0x[0-9a-f]', re.IGNORECASE)  # as a surface's controller takes and echoes a pattern
_MARKED_HEX = re.compile(r"\$[0-9a-f]+|[0-9a-f]{2,}h|[0-9a-f]{2}(:[0-9a-f]{2})+", re.IGNORECASE)
_HEX_GROUPS = re.compile(r"[0-9a-f]+([ :_][0-9a-f]+)+", re.IGNORECASE)
UNIT = re.compile(r"[(\[]?(db[a-z]*|[munµ]?w|deg|°|rad|[kmg]?hz|[cmuµ]?m|s|-|)[)\]]?", re.IGNORECASE)
LOOK_AHEAD = 200  # rows that decide the delimiter and the header


def is_value(cell: str) -> bool:
    return bool(
        re.match(r"[-+−\[(]*\.?\d", cell)
        or COMMAND.match(cell)
        or _MARKED_HEX.fullmatch(cell)
        or cell.lower() in SWITCH_WORDS
        or to_number(cell) is not None
        or SWEEP_FILE.fullmatch(cell)
    )


def names_columns(cells: list[str], below: list[Row]) -> bool:
    """Whether a row is words: some cell is a name that stands over values, or no cell could be a value."""
    if any(SWEEP_FILE.fullmatch(cell) for cell in cells[1:]) or (len(cells) > 1 and SWEEP_FILE.fullmatch(cells[0])):
        return False
    numbers = [to_number(cell) for cell in cells if _plain([cell])]
    counting = len(numbers) > 1 and numbers in ([*range(len(numbers))], [*range(1, len(numbers) + 1)])
    # Over a column for each angle, as in config,-40,0,40
    steps = set(np.diff(np.array(numbers, dtype=float)).round(6)) if 2 < len(numbers) < len(cells) else set()
    if 2 * len(numbers) >= len(cells) and not counting and not (len(steps) == 1 and steps != {0}):
        return False  # data with a stray word in it
    if not below and len(cells) > 1:
        return not any(map(is_value, cells))
    for index, cell in enumerate(cells):
        under = [row[index] for _, row in below if index < len(row) and row[index].strip("-")]
        if not cell or is_value(cell):
            continue
        if _HEX.fullmatch(cell):  # "e1" over 0 and 1 is a name; over 3f and 07 it is a number
            if under and all(len(other) != len(cell) or other[0] in "+-−" for other in under) and _plain(under):
                return True
        elif 2 * sum(bool(is_value(other) or _HEX.fullmatch(other)) for other in under) > len(under):
            return True
    return not any(is_value(cell) or _HEX.fullmatch(cell) for cell in cells)


def _plain(cells: list[str]) -> bool:
    return all(to_number(cell) is not None or cell.lower() in SWITCH_WORDS for cell in cells)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _preamble(first: list[Row], last: list[Row]) -> int:
    """How many rows of settings stand above the header. None of them has values where the table's rows have theirs."""

    def shape(cells: list[str]) -> tuple[bool, ...]:
        return tuple(
            bool(is_value(cell) or _HEX.fullmatch(cell) or _HEX_GROUPS.fullmatch(cell)) for cell in cells if cell
        )

    usual = Counter(shape(cells) for _, cells in reversed(last[-20:])).most_common(1)[0][0]
    above = [cells for _, cells in takewhile(lambda row: shape(row[1]) != usual, first)]
    names = [
        cells
        for cells in above
        if _filled(cells) >= len(usual) > 1 and not any(map(is_value, cells)) and not all(map(UNIT.fullmatch, cells))
    ]
    return above.index(names[-1]) if len(above) < len(first) and names and names[-1] in above[-2:] else 0


def find_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, and the rows under them."""
    if not rows:
        return [], rows
    rows = rows[_preamble(rows[:LOOK_AHEAD], rows[-LOOK_AHEAD:]) :]
    width = Counter(_filled(cells) for _, cells in reversed(rows[:LOOK_AHEAD])).most_common(1)[0][0]
    header, start = None, 0
    for index, (_, cells) in enumerate(rows[:20]):
        is_title = header is None and _filled(cells) < width and not is_value(next(filter(None, cells)))
        if header is not None and _filled(header) >= width and all(map(UNIT.fullmatch, cells)):  # a row of units
            header = [_with_unit(name, unit) for name, unit in zip_longest(header, cells, fillvalue="")]
            start = index + 1
        elif names_columns(cells, rows[index + 1 : index + LOOK_AHEAD]):
            # Under a header, a row with values is data, even if a word has strayed into it.
            valued = any(is_value(cell) or _HEX_GROUPS.fullmatch(cell) for cell in cells)
            if header is not None and _filled(header) >= width and valued:
                break
            if header is None or _filled(cells) >= min(width, _filled(header)):
                header = cells
            start = index + 1
        elif not (is_title or (header is not None and _filled(header) < width - 1 and _filled(cells) < width - 1)):
            break
    if header is None or _filled(header) < width - 1 or (_filled(header) == 1 < width and len(header) == 1):
        return [], rows[start:]
    return header, rows[start:]


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("-()[]").lower()
    return name if not unit or unit in re.findall(r"[a-zµ°]+", name.lower())[1:] else f"{name} {unit}"
