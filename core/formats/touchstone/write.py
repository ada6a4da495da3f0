"""Writing Touchstone: a model's proxy network, and a file for each sweep."""

import re
import secrets
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Progress, Real, no_progress
from dmacal.core.base.errors import DmacalError, InputError, numbered
from dmacal.core.base.files import aside_name, atomic_write, move, read_bytes, require_writable
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.arrays.exchange import to_arrays
from dmacal.core.formats.touchstone.sparameters import GAPS_MARK, POSITIONS_MARK, SIMULATED_MARK
from dmacal.core.model.model import Model

PROXY_NOTE = (
    "PROXY model from dmacal: not the antenna's physical S-matrix, and it need not be passive.",
    "It gives the antenna's R and T only when each element port ends in its load for the chosen state.",
)
_TABLE = "configs.csv"
_MOST_PROBES, _MOST_ENTRIES = 32, 50_000_000  # more probes only within so many entries, since files grow with ports²
_OUR_FILE = re.compile(r"configs\.csv|cfg\d+\.s\d+p")


def touchstone_text(frequency_hz: Real, s: Complex, comments: Sequence[str], *, version_2: bool = False) -> str:
    """S (K, ports, ports) with every digit. Unknown frequencies are written as 1 Hz, 2 Hz, ..., and said to be."""
    ports = s.shape[1]
    lines = [f"! {comment}" for comment in comments]
    if np.isnan(frequency_hz).any():
        lines.append("! The frequencies are unknown. Those below only number the points.")
        frequency_hz = np.arange(len(s)) + 1.0
    lines += ["[Version] 2.0"] * version_2 + ["# Hz S RI R 50"]
    if version_2:
        lines += [f"[Number of Ports] {ports}"] + ["[Two-Port Data Order] 21_12"] * (ports == 2)
        lines += [f"[Number of Frequencies] {len(s)}", "[Network Data]"]
    # A two-port is one line in the order 11, 21, 12, 22. Others go row by row, with at most four values a line.
    matrices = s.transpose(0, 2, 1).reshape(-1, 1, 4) if ports == 2 else s
    for index in np.argsort(frequency_hz):
        start = repr(float(frequency_hz[index]))
        for row in np.ascontiguousarray(matrices[index], dtype=complex).view(float).tolist():
            for column in range(0, len(row), 8):
                lines.append(" ".join([start, *map(repr, row[column : column + 8])]))
                start = " "
    return "\n".join(lines + ["[End]"] * version_2) + "\n"


def model_caveats(model: Model) -> list[str]:
    """What a program that is given the model's plain matrices cannot know."""
    caveats = []
    if not model.has_r:
        caveats.append("R was not measured, so what the model reflects at the feeds means nothing.")
    if model.known is not None and len(gaps := np.argwhere(~model.known)[0 if model.has_r else model.feeds**2 :]):
        names = [f"R({i + 1},{j + 1})" if i < model.feeds else f"T({i + 1 - model.feeds},{j + 1})" for i, j in gaps]
        more = f" and {len(names) - 8} more" * (len(names) > 8)
        caveats.append(f"These entries were not measured, and mean nothing: {', '.join(names[:8])}{more}.")
    if not model.phase:
        caveats.append("Only power was measured at the positions, so only the magnitude of T has a meaning.")
    if model.ties is not None:
        led = numbered(np.setdiff1d(np.arange(model.elements), model.ties.free))
        caveats.append(f"Element {led} never switched alone. One element of each group stands for the whole group.")
    if any(network.sag is not None for network in model.networks):
        caveats.append("The loads change with the share of the elements that are on (sag). Fixed loads will be off.")
    return caveats


def write_model_touchstone(model: Model, path: Path, *, positions: bool) -> None:
    """The ports are the feeds, the elements and, if wanted, the positions."""
    inner = model.feeds + model.elements
    ports = inner + model.positions * positions
    known = np.stack([network.s[:ports] for network in model.networks])
    s = np.zeros((len(known), ports, ports), dtype=complex)
    s[:, :, :inner], s[:, :inner, inner:] = known, known[:, inner:].transpose(0, 2, 1)
    comments = [*PROXY_NOTE, *["Fitted to simulated data."] * bool(model.info.get("simulated"))]
    comments += [f"Verdict: {ascii(verdict)[1:-1]}" for verdict in [model.info.get("verdict")] if verdict]
    comments += model_caveats(model)
    if ports > inner:
        comments.append("Keep the positions' ports matched: their columns only mirror their rows.")
    counts = {"feed": model.feeds, "element": model.elements, "position": ports - inner}
    names = [f"{kind} {index + 1}" for kind, count in counts.items() for index in range(count)]
    comments += [f"Port[{port}] = {name}" for port, name in enumerate(names, 1)]
    comments += _load_comments(model)
    with atomic_write(path) as file:
        file.write(touchstone_text(model.frequency_hz, s, comments, version_2=path.suffix.lower() == ".ts").encode())


def _load_comments(model: Model) -> list[str]:
    comments = ["Loads: frequency in Hz, port, then the reflection coefficient (real, imaginary) of state 0, 1, ..."]
    sags = []
    for frequency, network in zip(model.frequency_hz.tolist(), model.networks, strict=True):
        for port, loads in enumerate(np.array(network.loads, complex, order="C").view(float).tolist(), model.feeds + 1):
            comments.append(" ".join(["Load", *map(repr, [frequency, port, *loads])]))
        for port, sag in enumerate([] if network.sag is None else network.sag.tolist(), model.feeds + 1):
            sags.append(f"Sag {frequency!r} {port} {sag.real!r} {sag.imag!r}")
    if sags:
        comments += ["Sags: frequency, port, then by how much 1 / (load - load of state 0) grows with all on.", *sags]
    if model.ties is not None:
        comments.append("Ties: port, its leader's port, then its state when the leader is in state 0, 1, ...")
        for element, leader in enumerate(model.ties.leader.tolist()):
            ports = model.feeds + 1 + element, model.feeds + 1 + leader
            comments.append(" ".join(["Tie", *map(str, [*ports, *model.ties.states[element].tolist()])]))
    return comments


def t_fits(data: Measurements) -> bool:
    """Whether Touchstone files can hold T, with the positions as ports. Beside R, every sweep must have it."""
    entries = len(data.configs) * len(data.frequency_hz) * (data.feeds + data.positions) ** 2
    if not data.has_t or not data.phase or (data.positions > _MOST_PROBES and entries > _MOST_ENTRIES):
        return False
    once = len(np.unique(data.t_row * data.positions + data.t_position)) == len(data.t)
    return not data.has_r or (once and len(np.unique(data.t_row)) == len(data.configs))


def sweep_matrices(data: Measurements, *, positions: bool) -> tuple[Ints, Complex]:
    """Each file's sweep, and its S (files, K, ports, ports), with zeros for what was not measured.

    The ports are the feeds and, if wanted, the positions.
    """
    if not positions:
        rows = np.flatnonzero(~np.isnan(data.r).all(axis=(1, 2, 3)))
        return rows, np.nan_to_num(data.r[rows])
    if not data.phase:
        raise InputError("Touchstone needs a phase, and this set has only power. Export .npz, .mat or .parquet.")
    if not t_fits(data):
        raise InputError(
            f"This set has no R, and its {data.positions} positions are too many to be ports of Touchstone files. "
            "Export .npz, .mat or .parquet."
        )
    arrays, ports = to_arrays(data), data.feeds + data.positions
    s = np.zeros((len(arrays["T"]), len(data.frequency_hz), ports, ports), dtype=complex)
    s[:, :, : data.feeds, : data.feeds] = np.nan_to_num(data.r[arrays["T_index"]])
    s[:, :, data.feeds :, : data.feeds] = np.nan_to_num(arrays["T"]).reshape(*s.shape[:2], data.positions, data.feeds)
    return arrays["T_index"], s


def sweep_text(data: Measurements, row: int, s: Complex, *, version_2: bool = False) -> str:
    """The Touchstone file of one of `sweep_matrices`."""
    comments = [SIMULATED_MARK] * data.simulated
    comments += [f"{'R at' if data.has_r else 'T from'} the feeds, in the configuration {_config(data, row)}"]
    comments += [f"{POSITIONS_MARK} {data.feeds}."] * (s.shape[-1] > data.feeds) + [GAPS_MARK] * (not s.all())
    return touchstone_text(data.frequency_hz, s, comments, version_2=version_2)


def _config(data: Measurements, row: int) -> str:
    states = data.configs[row].tolist()
    return ("" if data.states == 2 else " ").join(map(str, states))


def require_sweep_folder(folder: Path, *, force: bool) -> None:
    """Only an earlier export is ever replaced: anything else in the way may be somebody's measurements."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder to write.")
    require_writable(folder / _TABLE, force=True)
    present = list(folder.iterdir()) if folder.exists() else []
    if not all(_OUR_FILE.fullmatch(file.name) and file.is_file() and _is_ours(file) for file in present):
        raise InputError(f"{folder} holds files that are not an earlier export. Choose a new or empty folder.")
    if present and not force:
        raise InputError(f"{folder} exists already. Choose another name, or pass --force to replace it.")


def _is_ours(file: Path) -> bool:
    head = read_bytes(file, 200)
    if file.name == _TABLE:  # by the whole header, since a column that somebody added may hold readings
        return head.partition(b"\n")[0].strip() in (b"file,config,role", b"file,config,role,time_s")
    return b" the feeds, in the config" in head


def write_sweep_folder(
    data: Measurements, rows: Ints, s: Complex, folder: Path, progress: Progress = no_progress
) -> Path | None:
    """A file for each of `sweep_matrices`, and the table with which `import` reads them.

    Nothing moves in until all exist. An earlier export is set aside, and its new name returned.
    """
    draft, aside = folder / f".{secrets.token_hex(4)}.tmp", None
    try:
        draft.mkdir(parents=True)
        table = ["file,config,role" + ",time_s" * (data.time_s is not None)]
        for number, (row, matrices) in enumerate(zip(rows, s, strict=True), 1):
            name = f"cfg{number:0{len(str(len(rows)))}d}.s{s.shape[-1]}p"
            (draft / name).write_bytes(sweep_text(data, row, matrices).encode())
            time = "" if data.time_s is None else f",{float(data.time_s[row])!r}"
            table.append(f"{name},{_config(data, row)},{data.roles[row]}{time}")
            progress(number, len(rows))
        (draft / _TABLE).write_bytes("\n".join([*table, ""]).encode())
        # The table goes first and comes last.
        earlier = [old for old in sorted(folder.iterdir(), reverse=True) if _OUR_FILE.fullmatch(old.name)]
        if earlier:
            (aside := aside_name(folder.resolve())).mkdir()
            for old in earlier:
                move(old, aside / old.name)
        for file in sorted(draft.iterdir()):
            move(file, folder / file.name)
    except OSError as error:
        raise DmacalError(f"Cannot write to {folder}: {error.strerror or error}.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return aside
