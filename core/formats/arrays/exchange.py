"""The exchange arrays (`configs`, `R`, `T`, ...), checked on the way in, and their .npz file."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.arrays import Complex, Ints, Real, Text
from dmacal.core.base.errors import InputError, in_file, numbered
from dmacal.core.base.files import PathLike, atomic_write, npz_shapes, read_npz
from dmacal.core.base.memory import require_memory
from dmacal.core.data.measurements import ROLES, Measurements, roles_of
from dmacal.core.model.probes import ProbeGeometry, probe_geometry

Arrays = Mapping[str, NDArray[Any]]
BLOCKS = ("R", "T", "T_db")
NAMES = (
    "configs", *BLOCKS, "T_index", "frequency_hz", "positions_m", "polarisation", "elements_m", "aperture_m", "role",
    "time_s", "simulated", "angles_deg", "range_m",
)  # fmt: skip
_MOST_DB = 700.0  # a level beyond it is an instrument's filler, and its magnitude would overflow


def read_exchange(path: PathLike, notes: list[str] | None = None, *, besides: Collection[str] = ()) -> Measurements:
    """Read an exchange .npz. Arrays of other names are not read, but named in `notes`, unless they are in `besides`."""
    present, notes = list(npz_shapes(path)), [] if notes is None else notes
    with in_file(path):
        _require_arrays(present)
    mention_unknown([name for name in present if name not in (*NAMES, *besides)], notes)
    return from_arrays(read_npz(path, NAMES), str(path), notes)


def mention_unknown(names: Sequence[str], notes: list[str]) -> None:
    """Say which arrays were not used, and what they may have been meant for."""
    if names:
        known = {name.lower(): name for name in NAMES}
        alike = {name: difflib.get_close_matches(name.lower(), known, 1, 0.75) for name in names[:12]}
        listed = [
            name + "".join(f" (not {known[m]})" for m in match if known[m] != name) for name, match in alike.items()
        ]
        more = f" and {len(names) - 12} more" * (len(names) > 12)
        notes.append(
            f"These arrays were not used: {', '.join(listed)}{more}. `dmacal import --name` gives one a meaning."
        )


def mention_gaps(blocks: Arrays, notes: list[str]) -> None:
    """Say how many entries of each block were not measured."""
    counts = {name: int(np.isnan(values).sum()) for name, values in blocks.items() if values.dtype.kind in "fc"}
    if gaps := [f"{count} of the {blocks[name].size} entries of {name}" for name, count in counts.items() if count]:
        notes.append(f"Not measured (NaN): {', and '.join(gaps)}.")


def write_exchange(data: Measurements, path: PathLike, **more: Any) -> None:
    """Write an exchange .npz, whole or not at all, with any `more` arrays."""
    arrays = to_arrays(data) | more
    mostly_nan = any(np.isnan(arrays[name]).mean() > 0.5 for name in BLOCKS if name in arrays)
    with atomic_write(path) as file:
        (np.savez_compressed if mostly_nan else np.savez)(file, **arrays)


def from_arrays(arrays: Arrays, source: str, notes: list[str] | None = None) -> Measurements:
    """A measurement set from exchange arrays. Whatever is wrong with them is named, with `source`."""
    with in_file(source):
        data = _measurements(arrays, source)
    if notes is not None:
        # Beside R, it is usual that a sweep saw few of the positions.
        lone = {name: arrays[name] for name in BLOCKS if name in arrays}
        mention_gaps({"R": data.r, "T": data.t} if data.has_r else lone, notes)
    return data


def to_arrays(data: Measurements) -> dict[str, Any]:
    """The exchange arrays of a measurement set. One frequency gets no frequency axis."""
    frequency = 0 if len(data.frequency_hz) == 1 else slice(None)
    arrays: dict[str, Any] = {"configs": data.configs}
    if data.has_r:
        arrays["R"] = data.r[:, frequency]
    if len(data.t):
        rows, slot = _scans(data)
        what = f"T as one array, with {len(rows):,} rows of {data.positions:,} positions,"
        require_memory(2 * len(rows) * data.positions * data.t[0].nbytes, what, "Export .parquet, which has no gaps")
        t = np.full((len(rows), len(data.frequency_hz), data.positions, data.feeds), np.nan, dtype=complex)
        t[slot, :, data.t_position] = data.t
        arrays |= {"T": t[:, frequency]} if data.phase else {"T_db": level_db(t[:, frequency])}
        arrays["T_index"] = rows
    optional: dict[str, Any] = {
        "frequency_hz": data.frequency_hz[frequency] if np.isfinite(data.frequency_hz).all() else None,
        **probe_geometry(data if len(data.t) else None),
        "elements_m": data.elements_m,
        "aperture_m": None if data.aperture_m is None else np.array(data.aperture_m),
        "time_s": data.time_s,
        "role": None if np.array_equal(data.roles, roles_of(data.configs)) else data.roles,
        "simulated": np.array(True) if data.simulated else None,
    }
    return arrays | {name: np.asarray(value) for name, value in optional.items() if value is not None}


def level_db(t: Complex) -> Real:
    """The power of T in decibels, kept finite."""
    level: Real = 20 * np.log10(np.maximum(abs(t), 10 ** (-_MOST_DB / 20)))
    return level


def _scans(data: Measurements) -> tuple[Ints, Ints]:
    """T_index, and the row of the array T for each of `data.t`. A position measured again starts another row."""
    order = np.lexsort((data.t_position, data.t_row))
    cell = (data.t_row.astype(np.int64) * data.positions + data.t_position)[order]
    repeat = np.empty(len(order), dtype=np.int64)
    repeat[order] = np.arange(len(order)) - np.searchsorted(cell, cell)
    most = repeat.max() + 1
    scans, slot = np.unique(data.t_row * most + repeat, return_inverse=True)
    return scans // most, slot


def valid_states(configs: NDArray[Any]) -> Ints:
    """A table of element states as uint8, or an error that says what to change."""
    if configs.ndim != 2 or configs.size == 0:
        raise InputError(f"configs has shape {configs.shape}; it must be (sweeps, elements), and not empty.")
    if configs.dtype.kind not in "biuf":
        raise InputError(f"configs holds {configs.dtype}; it must hold whole numbers, one column for each element.")
    wrong = np.flatnonzero(~np.isin(configs, np.arange(256)).all(axis=1))
    if len(wrong):
        raise InputError(
            f"configs has states that are not whole numbers from 0 to 255, in row {numbered(wrong)}. Number the "
            "states from 0; `dmacal import` converts states written 1/2 or ±1."
        )
    return configs.astype(np.uint8)


def _require_arrays(names: Sequence[str]) -> None:
    if "configs" not in names or not set(names) & set(BLOCKS):
        hint = "It is a model, not measurements" if "S_MM" in names else "`dmacal import` takes other names"
        missing = "'R', 'T' or 'T_db'" if "configs" in names else "'configs'"
        raise InputError(f"there is no array {missing}, only {', '.join(names) or 'none'}. {hint}.")


def _measurements(arrays: Arrays, source: str) -> Measurements:
    _require_arrays(list(arrays))
    if not (blocks := [name for name in BLOCKS if name in arrays and arrays[name].size]):
        raise InputError(f"{next(name for name in BLOCKS if name in arrays)} is empty. Save it with its sweeps.")
    if "T" in arrays and "T_db" in arrays:
        raise InputError("it has both T and T_db. Keep T if its phase was measured, and T_db if not.")
    configs = valid_states(arrays["configs"])
    r = _reflections(arrays["R"], len(configs)) if "R" in blocks else None
    if r is not None and blocks == ["R"]:
        t, t_row, t_position, positions = r[:0, :, 0], np.zeros(0, dtype=int), np.zeros(0, dtype=int), 0
    else:
        t, t_row, t_position, positions = _transmissions(arrays, blocks[-1], len(configs), r)
    if r is None:
        hint = "Check that the feeds are the last axis of T"
        require_memory(32 * len(configs) * t.shape[1] * t.shape[2] ** 2, f"a set of {t.shape[2]:,} feeds", hint)
        r = np.full((len(configs), *t.shape[1:], t.shape[2]), np.nan, dtype=complex)
    if not len(t) and np.isnan(r).all():
        raise InputError(f"{' and '.join(blocks)} hold nothing but NaN, so nothing was measured.")
    roles = roles_of(configs)
    if "role" in arrays:
        roles = arrays["role"].astype(str)
        if roles.shape != (len(configs),) or not np.isin(roles, ROLES).all():
            raise InputError(f"role must name one of {', '.join(ROLES)} for each of the {len(configs)} rows.")
    frequency_hz = real_array(arrays, "frequency_hz", (r.shape[1],), "one for each frequency")
    if frequency_hz is not None and ((frequency_hz <= 0).any() or len(np.unique(frequency_hz)) < len(frequency_hz)):
        raise InputError("frequency_hz must be positive, with no frequency repeated.")
    return Measurements(
        configs=configs,
        r=r,
        roles=roles,
        sweeps=np.arange(len(configs)),
        t=t,
        t_row=t_row,
        t_position=t_position,
        positions=positions,
        frequency_hz=np.full(r.shape[1], np.nan) if frequency_hz is None else frequency_hz,
        time_s=real_array(arrays, "time_s", (len(configs),), "one for each row of configs"),
        source=source,
        phase="T_db" not in arrays,
        elements_m=real_array(arrays, "elements_m", (configs.shape[1], 3), "x, y, z for each element"),
        aperture_m=_aperture(arrays),
        simulated=bool(np.any(arrays.get("simulated", False))),
        **geometry_in(arrays, positions),
    )


def geometry_in(arrays: Arrays, positions: int) -> ProbeGeometry:
    """What the arrays say of where the probe was."""
    if not positions:
        return {}
    if "positions_m" in arrays and "angles_deg" in arrays:
        raise InputError("it has both positions_m and angles_deg. Keep the one that was set on the bench.")
    range_m = None
    if "range_m" in arrays:
        if "angles_deg" not in arrays:
            raise InputError("it has range_m without angles_deg. Add the angles, or leave the range out.")
        stated = arrays["range_m"].ravel()
        if len(stated) != 1 or stated.dtype.kind not in "iuf" or not 0 < stated[0] < np.inf:
            raise InputError("range_m must be one positive distance, in metres. Leave it out for the far field.")
        range_m = float(stated[0])
    return {
        "positions_m": real_array(arrays, "positions_m", (positions, 3), "x, y, z for each position"),
        "polarisation": polarisation_in(arrays, positions),
        "angles_deg": real_array(arrays, "angles_deg", (positions, 2), "azimuth and elevation for each position"),
        "range_m": range_m,
    }


def polarisation_in(arrays: Arrays, positions: int) -> Text | None:
    if "polarisation" not in arrays or not positions:
        return None
    names = np.strings.lower(np.strings.strip(np.atleast_1d(arrays["polarisation"]).astype(str)))
    if names.shape != (positions,) or not np.isin(names, ("x", "y")).all():
        raise InputError(f"polarisation must be x or y for each of the {positions} positions of T.")
    return names.astype("U1")


def _aperture(arrays: Arrays) -> tuple[float, ...] | None:
    if "aperture_m" not in arrays:
        return None
    sides = arrays["aperture_m"].ravel()
    if len(sides) not in (1, 2) or sides.dtype.kind not in "iuf" or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError("aperture_m must be a diameter, or a width and a height, in metres.")
    return tuple(sides.astype(float).tolist())


def real_array(arrays: Arrays, name: str, shape: tuple[int, ...], meaning: str) -> Real | None:
    if name not in arrays:
        return None
    values = np.atleast_1d(arrays[name])
    if values.shape != shape:
        raise InputError(f"{name} has shape {arrays[name].shape}; it must be {shape}: {meaning}.")
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite real numbers.")
    return values.astype(float)


def _with_frequency_axis(values: NDArray[Any], name: str, axes: str) -> Complex:
    if values.ndim not in (3, 4) or values.size == 0:
        raise InputError(f"{name} has shape {values.shape}; it must be ({axes}), with any frequency axis second.")
    wrong = np.flatnonzero(np.isinf(values).any(axis=tuple(range(1, values.ndim)))) if values.dtype.kind in "fc" else ()
    if len(wrong):
        raise InputError(f"{name} is infinite in row {numbered(wrong)}. Put NaN where nothing was measured.")
    if name == "T_db":
        if values.dtype.kind not in "iuf":
            raise InputError(f"T_db holds {values.dtype}; it must be real: the power in dB. Complex values go in T.")
        values = 10 ** (np.where(abs(values) > _MOST_DB, _MOST_DB, values).astype(float) / 20)
    elif values.dtype.kind != "c":
        remedy = "Give powers as T_db, in dB" if name == "T" else "Give a reflected power as one more position of T_db"
        raise InputError(f"{name} holds {values.dtype}; it must be complex, since it needs the phase. {remedy}.")
    return (values[:, None] if values.ndim == 3 else values).astype(complex)


def _reflections(values: NDArray[Any], rows: int) -> Complex:
    r = _with_frequency_axis(values, "R", "sweeps, feeds, feeds")
    if len(r) != rows or r.shape[2] != r.shape[3]:
        raise InputError(
            f"the shapes disagree: configs has {rows} rows, so R must be ({rows}, feeds, feeds), but it is "
            f"{values.shape}. `dmacal import` takes other axis orders."
        )
    return r


def _transmissions(arrays: Arrays, name: str, rows: int, r: Complex | None) -> tuple[Complex, Ints, Ints, int]:
    t = _with_frequency_axis(arrays[name], name, "scans, positions, feeds")
    if r is not None and (t.shape[1], t.shape[3]) != r.shape[1:3]:
        raise InputError(
            f"the shapes disagree: R is {arrays['R'].shape} and {name} is {arrays[name].shape}. They need the same "
            "number of feeds (last axis) and of frequencies."
        )
    if "T_index" not in arrays and len(t) != rows:
        raise InputError(
            f"the shapes disagree: {name} has {len(t)} rows and configs has {rows}. Add T_index, the row of configs "
            "for each row of T."
        )
    index = np.atleast_1d(arrays.get("T_index", np.arange(rows)))
    if index.shape != (len(t),):
        raise InputError(f"the shapes disagree: {name} has {len(t)} rows, but T_index has shape {index.shape}.")
    if index.dtype.kind not in "iuf" or not np.isin(index, np.arange(rows)).all():
        raise InputError(f"T_index must hold rows of configs: whole numbers from 0 to {rows - 1}.")
    scan, position = np.nonzero(~np.isnan(t).all(axis=(1, 3)))
    return t[scan, :, position], index[scan].astype(int), position, t.shape[2]
