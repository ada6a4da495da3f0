"""Tables that people typed or exported: CSV, or text with any usual delimiter, with or without a header."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.formats.tables.decimals import decimal_marks, ungrouped
from dmacal.core.formats.tables.header import COMMAND, LOOK_AHEAD, UNIT, find_header, is_value, names_columns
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

# Not a column named #, nor a spreadsheet's #N/A or #REF!, which stands where data was.
_COMMENT = re.compile(r'"?[#!%](?![,;\t"]|N/A|[A-Z/0]+[!?])')
_SUMMARY = re.compile(r"((grand|sub) ?)?totals?|sum(me)?|gesamt|mean|average|avg|median|count|std(ev)?", re.IGNORECASE)
_RULE = re.compile(r"[-=+|:_ \t]*[-=_]{3}[-=+|:_ \t]*")
_OFTEN_EMPTY = re.compile(r"|notes?|comments?|remarks?|role|position")  # so that rows may end before it
_BLANKS = " \t\u00a0\u202f\u200b\u3000"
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
        suffix = unit[0] if unit and UNIT.fullmatch(unit[0]) else ""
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
        header, rows = find_header([row for row in rows if COMMAND.match(row[1][0]) or not _is_comment(row[1])])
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
    if count > most_rows + LOOK_AHEAD or max(map(text.count, ",;\t ")) > MOST_CELLS:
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
        comments = {number: line for number, line in comments.items() if not COMMAND.match(line)}
    lines = ["" if number in comments or _RULE.fullmatch(line) else line for number, line in enumerate(lines, 1)]
    try:
        delimiter = stated[1] if stated else _delimiter(lines)
        header, rows = find_header(_split(lines, delimiter))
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
        if re.fullmatch(r"[(\[][^\d\W]*[°%]?\w?[)\]]", word) and not is_value(word) and not is_value(cells[-1]):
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
    filled = islice((line for line in lines if line.strip(_BLANKS + ",;")), LOOK_AHEAD)
    bare = [re.sub(r'"[^"]*"', "q", line).strip() for line in filled]
    for delimiter in "\t;,| ":
        if 2 * sum(delimiter in line for line in bare) > len(bare):
            return delimiter
    return next((delimiter for delimiter in "\t;," if bare and delimiter in bare[-1]), "\t")


def _commented_header(comments: dict[int, str], delimiter: str, rows: list[Row]) -> list[str]:
    """NumPy's savetxt writes the header as a comment just above the first row. Others put more comments between."""
    above = list(takewhile(comments.__contains__, range(rows[0][0] - 1, 0, -1)))
    for number in above:
        if number != above[0] and delimiter == " " and not re.search(r"[_(\[]", comments[number]):
            continue  # a sentence may have as many words as the table has columns
        for _, cells in _split([comments[number].lstrip("#!% ")], delimiter):
            named = all(re.fullmatch(r"\w+( ?[(\[]\w+[)\]])?", cell) for cell in cells)
            if named and len(cells) == len(rows[0][1]) and names_columns(cells, rows[:LOOK_AHEAD]):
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
