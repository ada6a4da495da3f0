"""Measurements, predictions and models out, in the format that the file's extension names."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import PathLike, atomic_write, read_npz, require_writable
from dmacal.core.base.frequencies import frequency_subset
from dmacal.core.data.measurements import Measurements, at_frequencies
from dmacal.core.formats.arrays.exchange import to_arrays, write_exchange
from dmacal.core.formats.arrays.foreign import matlab_arrays
from dmacal.core.formats.arrays.matlab import write_mat
from dmacal.core.formats.model_file import model_arrays, save_model
from dmacal.core.formats.outputs import array_names, exchange_path
from dmacal.core.formats.touchstone.read import TOUCHSTONE_SUFFIX
from dmacal.core.formats.touchstone.write import (
    PROXY_NOTE,
    model_caveats,
    require_sweep_folder,
    sweep_matrices,
    sweep_text,
    t_fits,
    write_model_touchstone,
    write_sweep_folder,
)
from dmacal.core.model.model import Model
from dmacal.jobs.base.console import progress_bar
from dmacal.jobs.files.export_codebook import CODEBOOK_SUFFIXES, export_codebook
from dmacal.jobs.files.loading import load_besides, load_model

_ARRAY_FILES = (".npz", ".mat", ".parquet")
_ERROR_BARS = ("R_error", "T_error")
_NO_FREQUENCY = "The frequency is not recorded, so the file says 1 Hz. State it with --frequency-hz."


@dataclass(frozen=True)
class Exported:
    """`out` is what was written, which is a folder where several sweeps went to Touchstone."""

    out: Path
    kind: str  # "data", "model" or "beams"
    format: str  # "npz", "mat", "parquet", "touchstone", "h" or "hex"
    resolved: str | None  # the version that a registry's alias stood for
    notes: list[str]


def export(
    source: PathLike | Measurements | Model,
    *,
    out: PathLike,
    frequency_hz: float | Sequence[float] | None = None,
    rig: PathLike | None = None,
    force: bool = False,
) -> Exported:
    """Write measurements, a prediction or a model to `out`: .npz, .mat, .parquet (not a model) or Touchstone.

    Touchstone is `.sNp`, or `.snp` to have N filled in, or `.ts`. Several sweeps need a folder, with no extension.
    A table of beams is written as a C header (.h) or as hex (.hex), through the wiring of `rig`.
    """
    target = Path(out)
    suffix = target.suffix.lower()
    if suffix in CODEBOOK_SUFFIXES:
        if frequency_hz is not None:
            raise InputError("A codebook is written whole. Leave out --frequency-hz.")
        return Exported(target, "beams", suffix[1:], None, export_codebook(source, target, rig, force=force))
    if rig is not None:
        raise InputError("--rig gives the wiring for a codebook, which is written as .h or .hex. Leave it out.")
    if suffix not in ("", ".snp", *_ARRAY_FILES) and not TOUCHSTONE_SUFFIX.fullmatch(suffix) and not target.is_dir():
        raise InputError(
            f"{target} has no extension that names a format. End it in .npz, .mat, .parquet or .snp (.h or .hex "
            "for a table of beams), or give a folder with no extension for Touchstone files."
        )
    if suffix in _ARRAY_FILES:
        require_writable(target, force=force, inputs=[source])
    if not isinstance(source, Measurements | Model) and target.resolve() == Path(source).resolve():
        raise InputError(f"{target} is what you are exporting. Choose another name.")
    loaded, notes, resolved = _load(source), list[str](), None
    if isinstance(loaded, Model):
        resolved = loaded.info.get("resolved")
        target = _export_model(_model_at(loaded, frequency_hz), target, force, notes)
    else:
        data = at_frequencies(loaded, frequency_hz)
        target = _export_data(data, _error_bars(source, loaded, frequency_hz), target, force, notes)
    if suffix not in _ARRAY_FILES and frequency_hz is None and np.isnan(loaded.frequency_hz).any():
        notes.append(_NO_FREQUENCY)
    kind = "model" if isinstance(loaded, Model) else "data"
    return Exported(target, kind, suffix[1:] if suffix in _ARRAY_FILES else "touchstone", resolved, notes)


def _load(source: PathLike | Measurements | Model) -> Measurements | Model:
    if isinstance(source, Measurements | Model):
        return source
    if Path(source).suffix.lower() in (".mat", ".parquet") and Path(source).is_file():
        raise InputError(f"{source} is not a measurement folder, an .npz or a model. Use `dmacal import` first.")
    names = array_names(source)  # of a damaged file there are none, and loading it says what is wrong
    is_model = str(source).startswith("models:") or ("header" in names and "configs" not in names)
    return load_model(source) if is_model else load_besides(source, _ERROR_BARS)


def _error_bars(source: object, data: Measurements, wanted_hz: float | Sequence[float] | None) -> dict[str, Any]:
    """Those in a prediction's file, at the wanted frequencies. One that does not match its block is None."""
    if not isinstance(source, str | os.PathLike) or not set(_ERROR_BARS) & set(array_names(source)):
        return {}
    count = len(data.frequency_hz)
    index = np.arange(count) if wanted_hz is None else frequency_subset(data.frequency_hz, wanted_hz)[0]
    stored, written = read_npz(source, (*_ERROR_BARS, "T_index")), to_arrays(data)
    same_rows = np.array_equal(stored.pop("T_index", np.arange(len(data.configs))), written.get("T_index", []))
    blocks = {"R_error": written.get("R"), "T_error": written.get("T", written.get("T_db")) if same_rows else None}
    bars: dict[str, Any] = dict.fromkeys(stored)
    for name, values in stored.items():
        if (block := blocks[name]) is not None and values.shape == block.shape and values.dtype.kind == "f":
            bars[name] = values if count == 1 else values[:, index if len(index) > 1 else index[0]]
    return bars


def _model_at(model: Model, wanted_hz: float | Sequence[float] | None) -> Model:
    if wanted_hz is None:
        return model
    with in_file("The model"):
        index, frequency_hz = frequency_subset(model.frequency_hz, wanted_hz)
    return replace(model, networks=tuple(model.networks[i] for i in index), frequency_hz=frequency_hz)


def _touchstone_name(target: Path, allowed: dict[int, str]) -> tuple[Path, int]:
    """The file, and its number of ports: one of `allowed`, by default the last."""
    named = TOUCHSTONE_SUFFIX.fullmatch(target.suffix)
    ports = int(named[2]) if named and named[2] else max(allowed)
    if ports not in allowed:
        choices = " or ".join(f".s{count}p ({what})" for count, what in allowed.items())
        raise InputError(f"{target} names {ports} ports. End it in {choices}, or in .snp to have the number filled in.")
    return (target if named else target.with_suffix(f".s{ports}p")), ports


def _export_model(model: Model, target: Path, force: bool, notes: list[str]) -> Path:
    suffix = target.suffix.lower()
    if model.info.get("verdict") == "failed":
        notes.append("This model's verdict is failed, so its predictions cannot be trusted.")
    if suffix == ".npz":
        save_model(model, target, force=force)
        return target
    if suffix in ("", ".parquet") or target.is_dir():
        raise InputError(f"A model cannot be written as {target}. Name a file that ends in .snp, .ts, .mat or .npz.")
    notes.append("It is a proxy: right at the feeds and positions with its own loads, but not the physical S-matrix.")
    notes += model_caveats(model)
    if suffix == ".mat":
        arrays = model_arrays(model)
        if model.ties is not None:
            arrays["tie_leader"] = model.ties.leader + 1.0
        if len(model.networks) == 1:
            arrays |= {name: values[0] for name, values in arrays.items() if values.ndim >= 3}
        write_mat(
            arrays | {"note": " ".join([*PROXY_NOTE, *model_caveats(model)]), "info": json.dumps(model.info)}, target
        )
        return target
    inner = model.feeds + model.elements
    allowed = {inner + model.positions: "feeds, elements and positions", inner: "feeds and elements"}
    target, ports = _touchstone_name(target, allowed)
    write_model_touchstone(model, require_writable(target, force=force), positions=ports > inner)
    return target


def _export_data(data: Measurements, bars: dict[str, Any], target: Path, force: bool, notes: list[str]) -> Path:
    suffix = target.suffix.lower()
    if not data.complete:
        notes.append(f"{data.source} is unfinished. These are its {len(data.configs)} sweeps so far.")
    carried = {name: values for name, values in bars.items() if values is not None and suffix in (".npz", ".mat")}
    if left_out := " and ".join(name for name in bars if name not in carried):
        notes.append(f"Left out: {left_out}. Only .npz and .mat hold error bars, and only as `predict` writes them.")
    if suffix == ".npz":
        write_exchange(data, exchange_path(target, force=force, simulated=data.simulated), **carried)
    elif suffix == ".mat":
        write_mat(matlab_arrays(data) | carried, target)
    elif suffix == ".parquet":
        from dmacal.core.formats.arrays.parquet import write_parquet

        write_parquet(data, target)
    else:
        return _export_sweeps(data, target, force, notes)
    return target


def _export_sweeps(data: Measurements, target: Path, force: bool, notes: list[str]) -> Path:
    allowed = {data.feeds: "the feeds"} if data.has_r else {}
    if t_fits(data) or not data.has_r:
        allowed[data.feeds + data.positions] = "feeds and positions"
    one_file, ports = target.suffix and not target.is_dir(), max(allowed)
    if one_file:
        target, ports = _touchstone_name(target, allowed)
    rows, s = sweep_matrices(data, positions=ports > data.feeds)
    if ports > data.feeds:
        notes.append(f"The files have T{' too' * data.has_r}: the positions are the ports after port {data.feeds}.")
    elif len(data.t):
        notes.append("The files have R only. For T as well, export .mat, .npz or .parquet.")
    if not s.all():
        notes.append("Zeros stand for what was not measured.")
    if one_file:
        if len(rows) == 1:
            with atomic_write(require_writable(target, force=force)) as file:
                file.write(sweep_text(data, rows[0], s[0], version_2=target.suffix.lower() == ".ts").encode())
            return target
        target = target.with_suffix("")
    require_sweep_folder(target, force=force)
    with progress_bar("Writing") as progress:
        if aside := write_sweep_folder(data, rows, s, target, progress):
            notes.append(f"The files that were in {target} are kept in {aside}.")
    notes.append(f"The folder has a .s{s.shape[-1]}p file for each configuration, listed in configs.csv.")
    return target
