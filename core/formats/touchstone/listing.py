"""The table of a folder of sweep files: each file's configuration and probe position."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from dmacal.core.base.arrays import Ints, Real, Text
from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import read_bytes
from dmacal.core.formats.tables.columns import describe_columns, find_columns
from dmacal.core.formats.tables.conditions import Places, read_places, read_roles, read_times, without_steering
from dmacal.core.formats.tables.elements import configs_in_table, require_all_elements
from dmacal.core.formats.tables.header import SWEEP_FILE
from dmacal.core.formats.tables.notation import Notation
from dmacal.core.formats.tables.readings import find_readings
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import LOG_SUFFIXES, MOST_ROWS, TABLE_SUFFIXES
from dmacal.core.formats.touchstone.read import TOUCHSTONE_SUFFIX

MOST_FILES = 100_000


@dataclass(frozen=True, eq=False)
class Listing:
    """One entry for each sweep."""

    files: list[Path]
    configs: Ints
    roles: Text
    places: Places | None
    time_s: Real | None
    ports: list[tuple[int, ...]] | None  # the antenna's ports to which the analyser's were connected
    unused: dict[str, list[str]]  # the other columns


def find_table(folder: Path) -> Path:
    """configs.csv, else configs.txt or the like, else the only table among Touchstone files."""
    files = _files_in(folder)
    tables = [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
    for suffix in LOG_SUFFIXES:
        for table in files:
            if table.name.lower() == f"configs{suffix}":
                return table
    if len(tables) == 1 and any(TOUCHSTONE_SUFFIX.fullmatch(file.suffix) for file in files):
        return tables[0]
    raise InputError(
        f"{folder} has no configs.csv. Write one with the columns file, config and, where the probe was used, "
        "position; or name your table with --table. For a log of readings, name its file and not the folder."
    )


def sweep_files(folder: Path, table: Path) -> list[Path]:
    """The files beside a table that could be its sweeps."""
    return [file for file in _files_in(folder) if SWEEP_FILE.fullmatch(file.name) and not file.samefile(table)]


def most_rows(table: Path) -> int:
    """The limit for a table that is yet to be read, which is lower if it names sweep files."""
    names_files = table.is_file() and re.search(rb"\.(s\d+p|ts)\b", read_bytes(table, 4096)[-2048:], re.IGNORECASE)
    return MOST_FILES if names_files else MOST_ROWS


def lists_files(path: Path, table: Table) -> bool:
    """Whether a table goes with sweep files. Else it is a log, which holds its readings itself."""
    with in_file(path):
        table, found = find_columns(table, [])
    beside = sweep_files(path.parent, path)
    touchstone = [file for file in beside if file.suffix.lower() != ".csv"]
    if not find_readings(table, found.values()):
        return "file" in found or bool(touchstone) or len(beside) == len(table.rows)
    # Beside files, a power may be the source's, or a marker's.
    if "file" in found:
        name = table.rows[0][found["file"]].replace("\\", "/").rpartition("/")[2].lower()
        return (path.parent / table.rows[0][found["file"]]).is_file() or any(
            name in (file.name.lower(), file.stem.lower()) for file in beside
        )
    return len(touchstone) == len(table.rows)


def read_listing(
    folder: Path, path: Path, table: Table, notation: Notation, notes: list[str], columns: dict[str, str]
) -> Listing:
    """The table that was read from `path`, with its files in `folder`. `columns` is told how each column was read."""
    present = sweep_files(folder, path)
    touchstone = [file for file in present if file.suffix.lower() != ".csv"]
    with in_file(path):
        if len(table.rows) > MOST_FILES:
            raise InputError(f"it is too large: it has {len(table.rows):,} rows, and may list {MOST_FILES:,} files.")
        table, found = find_columns(table, notes)
        configs, used, unused = configs_in_table(table, found, notation, notes)
        require_all_elements(table, configs, used, unused, notation)
        found, steering = without_steering(table, found, configs)
        unused += steering + [found.pop(name) for name in ("feed", "frequency") if name in found]
        places, roles = read_places(table, found, notes), read_roles(table, found, configs)
        columns |= describe_columns(table, found, used, {})
        if "file" in found:
            files = _named_files(folder, table, found["file"], present)
            kinds = {file.suffix.lower() for file in files}
            spare = sorted({file for file in present if file.suffix.lower() in kinds} - set(files))
            if spare:
                notes.append(f"The table does not name {len(spare)} of the folder's files, such as {spare[0].name}.")
        else:
            files = _files_in_order(touchstone or present, len(configs), notes)
        ports = _cabling(table, found["ports"]) if "ports" in found else None
        others = {table.name(index): table.column(index) for index in unused}
        return Listing(files, configs, roles, places, read_times(table, found), ports, others)


def _cabling(table: Table, column: int) -> list[tuple[int, ...]]:
    cabling = []
    for line, cell in zip(table.lines, table.column(column), strict=True):
        words = re.split(r"[\s,;&+/]+|(?<=\d)-", cell.strip("[]() "))
        if not all(re.fullmatch(r"[1-9]\d{0,2}", word) for word in words) or len(set(words)) < len(words):
            raise InputError(
                f"line {line} has the ports {cell!r}. List the antenna's port at each of the analyser's, as in 1 3."
            )
        cabling.append(tuple(map(int, words)))
    return cabling


def _files_in(folder: Path) -> list[Path]:
    """Without hidden files, such as the ._NAME that macOS leaves on memory sticks."""
    try:
        return sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~$")) and file.is_file())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror or error}.") from None


def _natural(file: Path) -> list[str | int]:
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", file.stem.lower()))]


def _files_in_order(files: list[Path], rows: int, notes: list[str]) -> list[Path]:
    if len(files) != rows:
        raise InputError(
            f"it has {rows} rows and no column of file names, but the folder has {len(files)} Touchstone or CSV "
            "files. Add a column named file, or give each file one row."
        )
    ordered = sorted(files, key=_natural)
    shown = [file.name for file in ordered] if rows < 5 else [*(f.name for f in ordered[:3]), "...", ordered[-1].name]
    notes.append(f"The table names no files, so its rows were taken in the order {', '.join(shown)}.")
    return ordered


def _loosely(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _named_files(folder: Path, table: Table, column: int, present: list[Path]) -> list[Path]:
    """A table from another computer may differ in case and slashes, give full paths, or omit the extension."""
    similar = defaultdict(list)
    for file in present:
        similar[_loosely(file.name)].append(file)
        similar[_loosely(file.stem)].append(file)
    lines: dict[Path, int] = {}
    missing = []
    for line, cell in zip(table.lines, table.column(column), strict=True):
        name = cell.replace("\\", "/")
        file = folder / name
        if len(name) > 255 or not file.is_file():
            absolute = re.match(r"/|\w:", name)
            matches = similar[_loosely(name.rpartition("/")[2] if absolute else name.removeprefix("./"))]
            if len(matches) != 1:
                missing.append((line, cell))
                continue
            file = matches[0]
        if lines.setdefault(file, line) != line:
            raise InputError(f"lines {lines[file]} and {line} both name {cell}. Give each file one row.")
    if missing:
        line, cell = missing[0]
        more = f", like {len(missing) - 1} more" if len(missing) > 1 else ""
        raise InputError(
            f"line {line} names the file {cell!r}, which is missing from {folder}{more}. Correct the name, or "
            "remove the row."
        )
    return list(lines)
