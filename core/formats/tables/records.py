"""Tables that are not delimited text: a workbook's sheets, and JSON records."""

import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.files import PathLike, read_bytes
from dmacal.core.formats.tables.text import MOST_BYTES, MOST_CELLS, read_text, to_number

Row = tuple[int, list[str]]  # the line's number, and its cells
Part = TypeVar("Part")


def _chosen(parts: Mapping[str, Part], wanted: str | None, kind: str) -> Part:
    if wanted is None and len(parts) == 1:
        (wanted,) = parts
    if wanted is not None and wanted in parts:
        return parts[wanted]
    if not parts:
        raise InputError(f"it has no {kind} with data. Give a row or a record for each reading.")
    cause = f"it has more than one {kind}" if wanted is None else f"it has no {kind} {wanted!r}"
    raise NeedsOptions(
        f"{cause}: there are {', '.join(map(repr, parts))}. Only one is read, so join any that belong together.",
        {f"For {name!r}": {"table": name} for name in parts},
    )


def workbook_rows(path: PathLike, sheet: str | None) -> list[Row]:
    """The rows of a sheet that are not empty. A formula gives the value that was saved with it."""
    from openpyxl import load_workbook

    if read_bytes(path, 2) != b"PK":
        raise InputError(f"{path} is not an .xlsx workbook, or has a password. Save it as .xlsx with none, or as CSV.")
    try:
        with in_file(path), zipfile.ZipFile(path) as archive, Path(path).open("rb") as file, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError("it is too large. Split it, or save arrays in an .npz.")
            warnings.simplefilter("ignore")  # about styles and extensions
            sheets = load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            filled = {each.title: each for each in sheets if next(_sheet_rows(each), None)}
            tables = {title: each for title, each in filled.items() if title == sheet or _has_numbers(each)}
            return list(_sheet_rows(_chosen(tables or filled, sheet, "sheet")))
    except InputError:
        raise
    except Exception as error:  # the ZIP and XML parsers raise a dozen kinds
        raise InputError(f"{path} is truncated, damaged or not a workbook ({error}). Copy or save it again.") from None


def _has_numbers(sheet: Any) -> bool:
    """Whether a sheet could hold readings, as one of remarks or with a date alone cannot."""
    rows = (cells for _, cells in _sheet_rows(sheet) if any(to_number(cell) is not None for cell in cells))
    return len(list(islice(rows, 2))) == 2


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    size = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        if (size := size + len(row) + 1) > MOST_CELLS:
            raise InputError(f"it is too large: a table may have {MOST_CELLS:,} cells. Split it.")
        if any(cells := [_cell_text(cell) for cell in row]):
            yield number, cells


def _cell_text(cell: Any) -> str:
    if type(cell.value) not in (int, float):
        return "" if cell.value is None else str(cell.value).strip()
    if abs(cell.value) >= 1e15:  # a spreadsheet keeps 15 digits, so a longer bit string has been rounded
        return f"{cell.value:.14E}"
    if cell.value % 1:
        return f"{cell.value!r}"
    return str(int(cell.value)).zfill(len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0)


def json_rows(path: PathLike, key: str | None) -> tuple[list[str], list[Row]]:
    """The names and the rows of a list of records, of a record a line, or of a list for each column."""
    text, values, start = read_text(path).strip(), [], 0
    decoder, gap = json.JSONDecoder(parse_int=str, parse_constant=str), re.compile(r"\s*")
    with in_file(path):
        try:
            while start < len(text):
                value, end = decoder.raw_decode(text, start)
                values.append(value)
                start = gap.match(text, end).end()  # type: ignore[union-attr]
            lists = dict(_record_lists(values[0] if len(values) == 1 else values, "", {}))
            records = [dict(_flat(record, "")) for record in _chosen(lists, key, "list of records")]
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"it is cut short or is not valid JSON ({error}). Save it again.") from None
        names = list(dict.fromkeys(name for record in records for name in record))
        if len(names) * len(records) > MOST_CELLS:
            raise InputError(f"it is too large: a table may have {MOST_CELLS:,} cells. Split it.")
    return names, [(number, [record.get(name, "") for name in names]) for number, record in enumerate(records, 1)]


def _record_lists(value: Any, name: str, stated: dict[str, Any]) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Each list of records in a document. A frequency that is stated above a list holds for all its records."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        yield name, [row for record in value for row in _unnested(stated | record)]
    elif isinstance(value, dict):
        lists = {key: item for key, item in value.items() if isinstance(item, list) and item}
        stated = stated | {key: item for key, item in value.items() if re.fullmatch("(?i)freq.*hz", key)}
        stated = {key: item for key, item in stated.items() if isinstance(item, str | float)}
        columns = {key: item for key, item in lists.items() if not isinstance(item[0], dict)}
        if len(columns) == len(lists) > 1 and len(set(map(len, columns.values()))) == 1:
            yield name, [stated | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        for key, item in value.items():
            yield from _record_lists(item, f"{name}.{key}".lstrip("."), stated)


def _unnested(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A record that holds one list of records, such as a pattern's readings, stands for a row for each."""
    inner = [key for key, item in record.items() if isinstance(item, list) and item and isinstance(item[0], dict)]
    if not inner:
        return [record]
    outer, items = {key: item for key, item in record.items() if key != inner[0]}, record[inner[0]]
    if len(inner) > 1 or not all(isinstance(item, dict) and outer.keys().isdisjoint(item) for item in items):
        raise InputError(f"its records hold lists of records, in {inner[0]!r}. Write one flat record for each reading.")
    return [row for item in items for row in _unnested(outer | item)]


def _flat(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat(item, f"{name}.{key}".lstrip("."))
    elif isinstance(value, list):
        yield name, " ".join(cell for item in value for _, cell in _flat(item, name))
    else:
        yield name, "" if value is None else str(value).strip()
