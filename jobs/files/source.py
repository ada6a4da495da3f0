"""Reading a user's file or folder with `import`'s options, and finding the command that a refusal calls for."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from pathlib import Path
from typing import Any

from dmacal.core.base.arrays import Progress, no_progress
from dmacal.core.base.errors import InputError, NeedsOptions, in_file
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements, at_frequencies
from dmacal.core.formats.arrays.exchange import mention_gaps
from dmacal.core.formats.arrays.foreign import from_variables, separate_ports
from dmacal.core.formats.arrays.matlab import mat_variables
from dmacal.core.formats.arrays.variables import npz_variables
from dmacal.core.formats.log import from_log
from dmacal.core.formats.tables.columns import with_names
from dmacal.core.formats.tables.notation import Notation
from dmacal.core.formats.tables.sniff import read_table
from dmacal.core.formats.tables.text import JSON_SUFFIXES, WORKBOOK_SUFFIXES
from dmacal.core.formats.touchstone.analyser_csv import stated_phase_unit
from dmacal.core.formats.touchstone.folder import read_sweeps
from dmacal.core.formats.touchstone.listing import MOST_FILES, find_table, lists_files, most_rows, read_listing
from dmacal.core.formats.touchstone.ports import Ports
from dmacal.core.formats.touchstone.read import TOUCHSTONE_SUFFIX

_ARRAY_FILES = (".npz", ".mat", ".parquet")
_MOST_TRIES, _MOST_COMMANDS = 12, 4


@dataclass(frozen=True)
class Source:
    """A file or folder, and how to read it. The other fields are named as `import_data`'s arguments."""

    path: Path
    table: PathLike | None = None
    feeds: Sequence[int] = ()
    probes: Sequence[int] = ()
    polarisation: Sequence[str] = ()
    transmission_only: bool = False
    frequency_hz: float | Sequence[float] | None = None
    elements: int | None = None
    states: Sequence[str | float] | None = None
    hex: bool = False
    reverse: bool = False
    names: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def with_choice(self, choice: Mapping[str, Any]) -> "Source":
        names = dict(self.names)
        for new, old in choice.get("names", {}).items():
            # A column has one meaning, and only these two take further columns.
            names = {key: given for key, given in names.items() if given != old}
            names[new] = f"{names[new]},{old}" if new in names and new in ("place", "unused") else old
        return replace(self, **{**choice, "names": names, "axes": {**self.axes, **choice.get("axes", {})}})

    def command(self, *more: str) -> str:
        """The `dmacal import` that reads it so, as this system's shell takes it."""
        words = ["dmacal", "import", f"./{self.path}" if str(self.path).startswith("-") else str(self.path), *more]
        for option in fields(self)[1:]:
            value, flag = getattr(self, option.name), f"--{option.name.replace('_', '-')}".replace("names", "name")
            if isinstance(value, Mapping):
                words += [word for key, item in value.items() for word in (flag, f"{key}={_listed(item)}")]
            elif value is True:
                words.append(flag)
            elif value is not None and value is not False and (text := _listed(value)):
                words += [flag, text]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _listed(value: Any) -> str:
    return ",".join(map(str, value)) if hasattr(value, "__iter__") and not isinstance(value, str) else str(value)


@dataclass(frozen=True)
class Found:
    """What was read. `columns` says how each column or variable was."""

    data: Measurements
    notes: list[str]
    columns: dict[str, str]
    holders: set[Path]  # the folders that hold its files
    sweep_folder: Path | None = None


def read_source(source: Source, more: Sequence[str], progress: Progress = no_progress) -> Found:
    """Where that needs options, the error ends with each whole command that works, with the words `more` in it."""
    with _commands_for(source, more):
        return _read(source, progress)


def read_log(path: Path, notes: list[str]) -> Measurements:
    """A log that is given as DATA, and so without options."""
    columns: dict[str, str] = {}
    try:
        with _commands_for(Source(path), ["--out", str(path.with_suffix(""))]):
            data = from_log(read_table(path), str(path), Notation(), Ports(), notes, columns)
    except InputError as error:
        hint = " These are options of `dmacal import`." * ("--" in str(error) and "dmacal import" not in str(error))
        raise InputError(f"{error}{hint}") from None
    if unused := [repr(name) for name, meaning in columns.items() if meaning.endswith("not used")]:
        notes.append(f"These columns were not used: {', '.join(unused)}.")
    return data


@contextmanager
def _commands_for(source: Source, more: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except NeedsOptions as error:
        obstacles: list[str] = []
        working = _working(source, error, obstacles)
        lines = [f"{', and '.join(cases)}:\n  {option.command(*more)}" for cases, option in working]
        if not lines and obstacles:
            lines = [f"Once that is settled: {obstacles[0].removeprefix(f'{source.path}: ')}"]
        raise InputError("\n".join([str(error), *lines])) from None


def _working(source: Source, error: NeedsOptions, obstacles: list[str]) -> list[tuple[list[str], Source]]:
    """Try each choice, and any that it leads to. What stops one for good goes into `obstacles`."""
    tried = [source]

    def follow(start: Source, refusal: NeedsOptions, cases: list[str]) -> Iterator[tuple[list[str], Source]]:
        for case, choice in refusal.choices.items():
            if (option := start.with_choice(choice)) in tried or len(tried) > _MOST_TRIES:
                continue
            tried.append(option)
            said = [*cases, case[0].lower() + case[1:] if cases else case]
            try:
                _read(option, no_progress)
            except InputError as further:
                if isinstance(further, NeedsOptions) and further.choices:
                    yield from follow(option, further, said)
                else:
                    obstacles.append(str(further))
            else:
                yield said, option

    return list(islice(follow(source, error, []), _MOST_COMMANDS))


def _read(source: Source, progress: Progress) -> Found:
    path, notation = source.path, Notation(source.elements, source.states, source.hex, source.reverse)
    ports = Ports(tuple(source.feeds), tuple(source.probes), tuple(source.polarisation), source.transmission_only)
    notes, columns = list[str](), dict[str, str]()
    if path.is_file() and path.suffix.lower() in _ARRAY_FILES:
        data = at_frequencies(_read_arrays(source, notation, notes, columns), source.frequency_hz)
        return Found(separate_ports(data, ports, notes), notes, columns, {path.parent})
    if source.axes:
        raise InputError(f"--axes is for .npz and .mat files, and {path} is neither.")
    folder, listed, part = _folder_and_table(path, source.table)
    table = read_table(listed, MOST_FILES if path.is_dir() else most_rows(listed), part)
    names, phase_unit = stated_phase_unit(source.names, table)
    with in_file(listed):
        table = with_names(table, names)
    if path.is_dir() or lists_files(listed, table):
        listing = read_listing(folder, listed, table, notation, notes, columns)
        data = read_sweeps(
            listing,
            source=str(path),
            ports=ports,
            frequency_hz=source.frequency_hz,
            phase_unit=phase_unit,
            notes=notes,
            progress=progress,
        )
        found = Found(data, notes, columns, {listed.parent, *(file.parent for file in listing.files)}, folder)
    else:
        with in_file(listed):
            table = with_names(table, source.names) if phase_unit else table  # which says that there is no such column
        data = at_frequencies(from_log(table, str(path), notation, ports, notes, columns), source.frequency_hz)
        found = Found(data, notes, columns, {folder})
    mention_gaps(({"R": data.r} if data.has_r else {}) | {"T": data.t}, notes)
    return found


def _folder_and_table(path: Path, table: PathLike | None) -> tuple[Path, Path, str | None]:
    """The folder, the file with the table, and the sheet or list in that file."""
    if not path.is_dir():
        if TOUCHSTONE_SUFFIX.fullmatch(path.suffix):
            raise InputError(f"{path} is one sweep. Give the folder of all the sweeps, with its configs.csv.")
        if table is not None and path.suffix.lower() not in (*WORKBOOK_SUFFIXES, *JSON_SUFFIXES):
            raise InputError(f"With --table, give the folder that holds the sweeps, not {path}.")
        return path.parent, path, None if table is None else str(table)
    if table is not None:
        return path, path / table if (path / table).exists() and not Path(table).exists() else Path(table), None
    if any(path.glob("*.arrows")):
        from dmacal.core.formats.folder.store import holds_measurements

        if holds_measurements(path):
            raise InputError(f"{path} is a measurement folder already. Use it as it is: `dmacal fit {path}`.")
    return path, find_table(path), None


def _read_arrays(source: Source, notation: Notation, notes: list[str], columns: dict[str, str]) -> Measurements:
    path, suffix = source.path, source.path.suffix.lower()
    if source.table is not None:
        raise InputError(f"--table is for a folder of Touchstone or CSV files, but {path} is one file.")
    if suffix == ".parquet":
        from dmacal.core.formats.arrays.parquet import read_parquet

        if source.names or source.axes or notation != Notation():
            raise InputError(f"{path} is in dmacal's own layout. Only --feeds, --probes and --frequency-hz apply.")
        return read_parquet(path)
    return from_variables(
        mat_variables(path) if suffix == ".mat" else npz_variables(path),
        str(path),
        matlab=suffix == ".mat",
        names=source.names,
        axes=source.axes,
        notation=notation,
        notes=notes,
        columns=columns,
    )
