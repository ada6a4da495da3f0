"""Tables that people typed or exported: CSV, or text with any usual delimiter, with or without a header."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile, zip_longest
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.formats.tables.decimals import decimal_marks, ungrouped
from dmacal.core.formats.tables.records import Row, json_rows, workbook_rows
from dmacal.core.formats.tables.text import (
    EMPTY,
    JSON_SUFFIXES,
    MOST_CELLS,
    MOST_ROWS,
    WORKBOOK_SUFFIXES,
    read_text,
    require_measured,
    to_number,
)

SWITCH_WORDS = {"false": 0, "true": 1, "off": 0, "on": 1, "no": 0, "yes": 1}
SWEEP_FILE = re.compile(r".*\.(s\d+p|ts|csv)", re.IGNORECASE)
_HEX = re.compile(r"[0-9a-f]+", re.IGNORECASE)
# Not a column named #, nor a spreadsheet's #N/A or #REF!, which stands where data was.
_COMMENT = re.compile(r'"?[#!%](?![,;\t"]|N/A|[A-Z/0]+[!?])')
_COMMAND = re.compile(r'"?[#!]0x[0-9a-f]', re.IGNORECASE)  # as a surface's controller takes and echoes a pattern
_MARKED_HEX = re.compile(r"\$[0-9a-f]+|[0-9a-f]{2,}h|[0-9a-f]{2}(:[0-9a-f]{2})+", re.IGNORECASE)
_HEX_GROUPS = re.compile(r"[0-9a-f]+([ :_][0-9a-f]+)+", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?|sum(me)?|gesamt|mean|average|avg|median|count|std(ev)?", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(db[a-z]*|[munµ]?w|deg|°|rad|[kmg]?hz|[cmuµ]?m|s|-|)[)\]]?", re.IGNORECASE)
_RULE = re.compile(r"[-=+|:_ \t]*[-=_]{3}[-=+|:_ \t]*")
_OFTEN_EMPTY = re.compile(r"|notes?|comments?|remarks?|role|position")  # so that rows may end before it
_BLANKS = " \t\u00a0\u202f\u200b\u3000"
_LOOK_AHEAD = 200  # rows that decide the delimiter and the header
_MARKS_AHEAD = 5000  # rows that decide the decimal mark


@dataclass(frozen=True)
class Table:
    """Every row has the same number of cells."""

    columns: list[str]  # lower-cased names; empty without a header
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1
    header: tuple[str, ...] = ()  # the names as written, whatever `--name` has made of them
    given: frozenset[int] = frozenset()  # the columns that `--name` has named

    def name(self, index: int, comma: str = " ") -> str:
        """As messages and `--name` call a column. In a list of names, a comma would part it."""
        names = self.header or self.columns
        name = " ".join(names[index].replace(",", comma).split()) if names else ""
        return name if name and names.count(names[index]) == 1 else f"column {index + 1}"

    def column(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    def numbers(self, index: int, *, small: bool = False) -> Real:
        """A column's numbers, with NaN for its empty cells. A cell may repeat the unit that the column names.

        `small` numbers do not reach thousands, so -54,090 has a decimal comma.
        """
        name, cells = self.columns[index] if self.columns else "position", self.column(index)
        unit = re.search(r"[a-z°]+(?=\W*$)", name)
        suffix = unit[0] if unit and _UNIT.fullmatch(unit[0]) else ""
        bare = {cell: cell.lower().removesuffix(suffix).strip() for cell in set(cells) if cell.lower() not in EMPTY}
        plain = ungrouped(bare.values(), lambda: self._decimal_marks, small=small or suffix == "ghz")
        read = {cell: to_number(plain[text] or "") for cell, text in bare.items()}
        if None in read.values():
            row = next(row for row, cell in enumerate(cells) if read.get(cell, 0) is None)
            remedy = "Write a number, or leave it empty"
            if plain[bare[cells[row]]] is None:
                remedy = "Its mark could be a decimal one or a thousands separator. Write the column without separators"
                remedy += ", or with another number of decimals"
            raise InputError(f"line {self.lines[row]} has {cells[row][:30]!r} as its {name}. {remedy}.")
        values = np.array([read.get(cell, np.nan) for cell in cells], dtype=float)
        require_measured(values, self.lines)
        return values

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks({cell for row in self.rows[:_MARKS_AHEAD] for cell in row})


def read_table(path: PathLike, most_rows: int = MOST_ROWS, part: str | None = None) -> Table:
    """Read a table, leaving out comments (#, ! or %), empty rows, and whatever stands above the header.

    `part` names a workbook's sheet, or a list in a JSON file.
    """
    if Path(path).suffix.lower() in JSON_SUFFIXES:
        header, rows = json_rows(path, part)
    elif Path(path).suffix.lower() in WORKBOOK_SUFFIXES:
        rows = workbook_rows(path, part)
        header, rows = _header([row for row in rows if _COMMAND.match(row[1][0]) or not _is_comment(row[1])])
    else:
        header, rows = _text_rows(path, most_rows)
    columns = [name.lower() for name in header]
    if columns:  # joined files repeat the header
        rows = [row for row in rows if row[1][0].lower() != columns[0] or [c.lower() for c in row[1]] != columns]
    if not rows:
        raise InputError(f"{path} has no rows of data. Give one row for each entry.")
    for line, cells in rows[1:][-5:]:
        if _SUMMARY.fullmatch(label := next(filter(None, cells), "").rstrip(":")):
            raise InputError(f"{path}, line {line} is a {label} row, which sums up the others. Remove it.")
    return _rectangular(path, header, rows)


def _is_comment(cells: list[str]) -> bool:
    return bool(_COMMENT.match("\t".join(cells)))


def _text_rows(path: PathLike, most_rows: int) -> tuple[list[str], list[Row]]:
    text = read_text(path)
    count = text.count("\n") - text.count("\n\n")  # near enough, and before any row costs time
    if count > most_rows + _LOOK_AHEAD or max(map(text.count, ",;\t ")) > MOST_CELLS:
        raise InputError(
            f"{path} is too large, with {count:,} lines: this table may have {most_rows:,} rows and {MOST_CELLS:,} "
            "cells. Split it, or save arrays in an .npz."
        )
    lines = [line.strip(" ") for line in text.split("\n")]
    stated = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)  # Excel's way to name the delimiter
    if stated:
        lines[0] = ""
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    if not re.search(r'^[ "]*0x', text, re.IGNORECASE | re.MULTILINE):  # else they are rows that were commented out
        comments = {number: line for number, line in comments.items() if not _COMMAND.match(line)}
    lines = ["" if number in comments or _RULE.fullmatch(line) else line for number, line in enumerate(lines, 1)]
    try:
        delimiter = stated[1] if stated else _delimiter(lines)
        header, rows = _header(_split(lines, delimiter))
        if rows and not header:
            header = _commented_header(comments, delimiter, rows)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Look for a quotation mark that is never closed.") from None
    width = max((len(cells) for _, cells in rows), default=len(header))
    if delimiter == " " and len(header) > width:  # names with spaces, where wider gaps part the columns
        spaced = (re.split(r"\s{2,}|\t", line.strip()) for line in lines[: rows[0][0] - 1])
        header = next(
            (names for names in spaced if len(names) == width and " ".join(names) == " ".join(header)), header
        )
    if any(delimiter == " " or not _OFTEN_EMPTY.fullmatch(name.lower()) for name in header[width:]):
        what = "words" if delimiter == " " else "names"
        raise InputError(
            f"{path}: the header has {len(header)} {what}, but no row has more than {width} cells, so it is not clear "
            "which name is whose. Give each column one name, and separate the cells with commas."
        )
    return header, rows


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [re.sub(f"[{_BLANKS}]+", " ", line).strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 1
    untidy = re.compile(f"[{_BLANKS.replace(delimiter, '')}'\"]")
    for cells in reader:
        if cells and reader.line_num == len(lines) and cells[-1].endswith("\n"):
            raise csv.Error(f"a quoted cell runs from line {start} to the end")
        cleaned = [_clean(cell) for cell in cells] if untidy.search(lines[start - 1]) else cells
        if delimiter == " " and re.search(r"[a-z] [(\[]", lines[start - 1], re.IGNORECASE):
            cleaned = _with_units_joined(cleaned)
        if any(cleaned):
            rows.append((start, cleaned))
        start = reader.line_num + 1
    return rows


def _with_units_joined(words: list[str]) -> list[str]:
    """Time (s) is one name, though spaces part the columns."""
    cells = words[:1]
    for word in words[1:]:
        if re.fullmatch(r"[(\[][^\d\W]*[°%]?\w?[)\]]", word) and not _is_value(word) and not _is_value(cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _clean(cell: str) -> str:
    """Without blanks, and without the marks that keep a spreadsheet from reading 0010 as ten."""
    cell = cell.strip(_BLANKS + "\n")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def _delimiter(lines: list[str]) -> str:
    """The first delimiter that most lines have. Commas come late, since they may be decimal commas."""
    filled = islice((line for line in lines if line.strip(_BLANKS + ",;")), _LOOK_AHEAD)
    bare = [re.sub(r'"[^"]*"', "q", line).strip() for line in filled]
    for delimiter in "\t;,| ":
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            return delimiter
    return next((delimiter for delimiter in "\t;," if bare and delimiter in bare[-1]), "\t")


def _is_value(cell: str) -> bool:
    return bool(
        re.match(r"[-+−\[(]*\.?\d", cell)
        or _COMMAND.match(cell)
        or _MARKED_HEX.fullmatch(cell)
        or cell.lower() in SWITCH_WORDS
        or to_number(cell) is not None
        or SWEEP_FILE.fullmatch(cell)
    )


def _names_columns(cells: list[str], below: list[Row]) -> bool:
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
        return not any(map(_is_value, cells))
    for index, cell in enumerate(cells):
        under = [row[index] for _, row in below if index < len(row) and row[index].strip("-")]
        if not cell or _is_value(cell):
            continue
        if _HEX.fullmatch(cell):  # "e1" over 0 and 1 is a name; over 3f and 07 it is a number
            if under and all(len(other) != len(cell) or other[0] in "+-−" for other in under) and _plain(under):
                return True
        elif 2 * sum(bool(_is_value(other) or _HEX.fullmatch(other)) for other in under) > len(under):
            return True
    return not any(_is_value(cell) or _HEX.fullmatch(cell) for cell in cells)


def _plain(cells: list[str]) -> bool:
    return all(to_number(cell) is not None or cell.lower() in SWITCH_WORDS for cell in cells)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _preamble(first: list[Row], last: list[Row]) -> int:
    """How many rows of settings stand above the header. None of them has values where the table's rows have theirs."""

    def shape(cells: list[str]) -> tuple[bool, ...]:
        return tuple(
            bool(_is_value(cell) or _HEX.fullmatch(cell) or _HEX_GROUPS.fullmatch(cell)) for cell in cells if cell
        )

    usual = Counter(shape(cells) for _, cells in reversed(last[-20:])).most_common(1)[0][0]
    above = [cells for _, cells in takewhile(lambda row: shape(row[1]) != usual, first)]
    names = [
        cells
        for cells in above
        if _filled(cells) >= len(usual) > 1 and not any(map(_is_value, cells)) and not all(map(_UNIT.fullmatch, cells))
    ]
    return above.index(names[-1]) if len(above) < len(first) and names and names[-1] in above[-2:] else 0


def _header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, and the rows under them."""
    if not rows:
        return [], rows
    rows = rows[_preamble(rows[:_LOOK_AHEAD], rows[-_LOOK_AHEAD:]) :]
    width = Counter(_filled(cells) for _, cells in reversed(rows[:_LOOK_AHEAD])).most_common(1)[0][0]
    header, start = None, 0
    for index, (_, cells) in enumerate(rows[:20]):
        is_title = header is None and _filled(cells) < width and not _is_value(next(filter(None, cells)))
        if header is not None and _filled(header) >= width and all(map(_UNIT.fullmatch, cells)):  # a row of units
            header = [_with_unit(name, unit) for name, unit in zip_longest(header, cells, fillvalue="")]
            start = index + 1
        elif _names_columns(cells, rows[index + 1 : index + _LOOK_AHEAD]):
            # Under a header, a row with values is data, even if a word has strayed into it.
            valued = any(_is_value(cell) or _HEX_GROUPS.fullmatch(cell) for cell in cells)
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


def _commented_header(comments: dict[int, str], delimiter: str, rows: list[Row]) -> list[str]:
    """NumPy's savetxt writes the header as a comment just above the first row. Others put more comments between."""
    above = list(takewhile(comments.__contains__, range(rows[0][0] - 1, 0, -1)))
    for number in above:
        if number != above[0] and delimiter == " " and not re.search(r"[_(\[]", comments[number]):
            continue  # a sentence may have as many words as the table has columns
        for _, cells in _split([comments[number].lstrip("#!% ")], delimiter):
            named = all(re.fullmatch(r"\w+( ?[(\[]\w+[)\]])?", cell) for cell in cells)
            if named and len(cells) == len(rows[0][1]) and _names_columns(cells, rows[:_LOOK_AHEAD]):
                return cells
    return []


def _rectangular(path: PathLike, columns: list[str], rows: list[Row]) -> Table:
    """Short rows get empty cells at the end, and columns that are empty throughout go."""

    def reach(cells: list[str]) -> int:
        return len(cells) if cells[-1] else max((index + 1 for index, cell in enumerate(cells) if cell), default=0)

    width = len(columns) or max(reach(cells) for _, cells in rows)
    for line, cells in rows:
        if reach(cells) > width:
            raise InputError(
                f"{path}, line {line} has {reach(cells)} cells, but the header has {width}. Name every column, and "
                "put quotation marks round a cell that holds the delimiter."
            )
    if width * len(rows) > 2 * MOST_CELLS:
        raise InputError(f"{path} is too large: it has {len(rows):,} rows, and one of {width:,} cells. Shorten that.")
    padded = [cells if len(cells) == width else cells[:width] + [""] * (width - len(cells)) for _, cells in rows]
    used = [index for index in range(width) if (columns and columns[index]) or any(row[index] for row in padded)]
    return Table(
        [columns[index].lower() for index in used if columns],
        padded if len(used) == width else [[row[index] for index in used] for row in padded],
        [line for line, _ in rows],
        tuple(columns[index] for index in used if columns),
    )
