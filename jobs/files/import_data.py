"""Other people's files in: logs (text, .xlsx or JSON), folders of Touchstone or CSV sweeps, .npz, .mat and .parquet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.files import PathLike
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.folder.store import holds_measurements, require_folder, write_folder
from dmacal.jobs.base.console import progress_bar
from dmacal.jobs.base.results import brief
from dmacal.jobs.files.source import Source, read_source


@brief
@dataclass(frozen=True)
class Imported:
    """What was found. `notes` states each conversion, and what the set lacks."""

    out: Path | None  # None after a dry run
    sweeps: int
    elements: int
    states: int
    feeds: int
    positions: int
    frequencies: int
    reference: bool  # whether some sweep has every element in state 0
    missing_toggles: list[int]  # elements, from 1
    measured: list[str]  # of "R", "T" and "T_db"
    sha256: str
    notes: list[str]
    data: Measurements = field(repr=False)
    columns: dict[str, str] = field(default_factory=dict)  # how each column or variable was read


def import_data(
    source: PathLike,
    *,
    out: PathLike | None,
    table: PathLike | None = None,
    feeds: Sequence[int] = (),
    probes: Sequence[int] = (),
    polarisation: Sequence[str] = (),
    transmission_only: bool = False,
    frequency_hz: float | Sequence[float] | None = None,
    elements: int | None = None,
    states: Sequence[str | float] | None = None,
    hex: bool = False,
    reverse: bool = False,
    names: Mapping[str, str] | None = None,
    axes: Mapping[str, Sequence[str]] | None = None,
    force: bool = False,
    dry_run: bool = False,
) -> Imported:
    """Make the measurement folder `out` from a log, a folder of sweep files, or an .npz, .mat or .parquet.

    Ports count from 1; by default, each one that is not a probe is a feed. `polarisation` has "x" or "y" for each
    probe, and `transmission_only` leaves out R. `states` lists what is written for state 0, 1, ...; `hex` says that
    configurations are hex; `reverse`, that element 1 comes last. `names={"R": "S"}` gives an array's or a column's name
    in the file, and `axes={"R": ("out", "in", "sweep")}` an array's order. The source is only read. `table`
    names a folder's table, a workbook's sheet or a list in a JSON file. A `dry_run` writes nothing, and needs no `out`.
    """
    path = Path(source)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name.")
    if elements is not None and not 0 < elements <= 1 << 16:
        raise InputError(f"--elements is {elements}; it must be from 1 to 65536.")
    if out is None and not dry_run:
        raise InputError("Name the folder to write with --out, or pass --dry-run to see how the files would be read.")
    target = None if dry_run or out is None else require_folder(out, force=force)
    ports = tuple(feeds), tuple(probes), tuple(polarisation), transmission_only
    said = Source(path, table, *ports, frequency_hz, elements, states, hex, reverse, names or {}, axes or {})
    words = ["--out", str(out)] * (out is not None) + ["--force"] * force + ["--dry-run"] * dry_run
    with progress_bar("Reading") as progress:
        found = read_source(said, words, progress)
    data, notes = found.data, found.notes
    reference, missing = _survey(data, notes)
    if target is not None:
        _keep_apart(target, found.holders, found.sweep_folder)
        if aside := write_folder(data, target, force=force):
            notes.append(f"The folder that was at {target} is now {aside}.")
    sizes = len(data.configs), data.elements, data.states, data.feeds, data.positions, len(data.frequency_hz)
    measured = ["R"] * data.has_r + ["T" if data.phase else "T_db"] * data.has_t
    return Imported(target, *sizes, reference, missing, measured, data.digest(), notes, data, found.columns)


def _keep_apart(target: Path, holders: set[Path], folder: Path | None) -> None:
    """The source must neither gain files nor move, as it would with a folder that --force sets aside."""
    inside = any(holder.resolve().is_relative_to(target.resolve()) for holder in holders)
    if (folder is not None and folder.resolve() == target.resolve()) or (inside and holds_measurements(target)):
        raise InputError(f"{target} holds the files to import, which stay as they are. Choose another --out.")


def _survey(data: Measurements, notes: list[str]) -> tuple[bool, list[int]]:
    """Whether the training sweeps have the reference, and the elements that lack a toggle; both go into `notes`."""
    configs = data.configs[data.roles != "test"]
    if not len(configs):
        notes.append("Every sweep is a test sweep: this set can score a model, but not fit one.")
        return False, list(range(1, data.elements + 1))
    on = np.count_nonzero(configs, axis=1)
    reference = bool((on == 0).any())
    toggled = np.array([(configs[on == 1] == state).any(axis=0) for state in range(1, data.states)]).all(axis=0)
    missing = np.flatnonzero(~toggled)
    if not reference:
        notes.append("No sweep has every element in state 0.")
    if len(missing) == data.elements:
        notes.append("The set has no toggles (one element alone out of state 0).")
    elif len(missing):
        notes.append(f"There is no toggle for element {numbered(missing)}.")
    if not reference or len(missing):
        notes[-1] += " `dmacal fit` does without where it can, and otherwise says what to measure."
    if len(configs) > 1 and len(fixed := np.flatnonzero((configs == configs[0]).all(axis=0))):
        notes.append(f"The state never changes for element {numbered(fixed)}, so no model can learn what it does.")
    rare = np.argwhere(configs == data.states - 1)
    if data.states > 2 and len(rare) < min(data.elements, len(configs)) / 4:
        rows = np.flatnonzero((data.configs == data.states - 1).any(axis=1))
        notes.append(f"State {data.states - 1} appears only in sweep {numbered(rows)}. Check that it is not a slip.")
    return reference, (missing + 1).tolist()
