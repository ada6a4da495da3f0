"""Other people's arrays (.npz, .mat) brought to the exchange form, and the exchange arrays as MATLAB has them."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dmacal.core.base.errors import InputError, NeedsOptions, in_file, numbered
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.arrays.axes import order_axes, restore_axes
from dmacal.core.formats.arrays.exchange import BLOCKS, NAMES, from_arrays, mention_unknown, to_arrays
from dmacal.core.formats.arrays.variables import Variable, stacked
from dmacal.core.formats.tables.checks import groups, require_explained
from dmacal.core.formats.tables.columns import configs_in_array
from dmacal.core.formats.tables.notation import Notation
from dmacal.core.formats.tables.text import NO_VALUE
from dmacal.core.formats.touchstone.ports import Ports, choose_ports, with_t
from dmacal.core.formats.touchstone.sparameters import Sweep, split_ports


def matlab_arrays(data: Measurements) -> dict[str, Any]:
    """The exchange arrays with T_index from 1, and with states as doubles, since MATLAB's integers saturate."""
    arrays = to_arrays(data)
    arrays["configs"] = arrays["configs"].astype(float)
    if "T_index" in arrays:
        arrays["T_index"] = arrays["T_index"] + 1.0
    return arrays


def from_variables(
    variables: Mapping[str, Variable],
    source: str,
    *,
    matlab: bool,
    names: Mapping[str, str],
    axes: Mapping[str, Sequence[str]],
    notation: Notation,
    notes: list[str],
    columns: dict[str, str],
) -> Measurements:
    """A measurement set from a file's variables. `names` and `axes` say how they differ from the exchange arrays.

    `columns` is told how each variable was read.
    """
    variables = _with_fields(variables, names)
    with in_file(source):
        chosen = _choose(variables, names)
    values = {name: variables[found].read() for name, found in chosen.items()}
    with in_file(source):
        arrays = {name: _array(name, chosen[name], value) for name, value in values.items()}
        if not arrays["configs"].size or not any(arrays[name].size for name in BLOCKS if name in arrays):
            empty = next(name for name in ("configs", *BLOCKS) if name in arrays and not arrays[name].size)
            raise InputError(f"{chosen[empty]} is empty. Save it again once it holds the sweeps.")
        arrays = _without_namesakes({name: array for name, array in arrays.items() if array.size}, names, notes)
        mention_unknown([name for name in variables if name not in chosen.values()], notes)
        order_axes(arrays, axes)
        if "role" in arrays:
            arrays["role"] = np.char.strip(arrays["role"].astype(str))
        arrays["configs"] = configs_in_array(arrays["configs"], notation, notes)
        restore_axes(arrays, matlab=matlab, notes=notes)
        _refuse_fillers(arrays)
        if matlab and "T_index" in arrays:
            if not np.isin(arrays["T_index"], np.arange(len(arrays["configs"])) + 1).all():
                raise InputError(
                    f"in a .mat file, T_index counts the rows of configs from 1 to {len(arrays['configs'])}."
                )
            arrays["T_index"] = arrays["T_index"].real.astype(int) - 1
    data = from_arrays(arrays, source, notes)
    columns |= dict.fromkeys(variables, "not used") | {chosen[name]: f"{name} {arrays[name].shape}" for name in arrays}
    others = {name: variable for name, variable in variables.items() if columns[name] == "not used"}
    with in_file(source):
        return _with_places(data, others, names, notes, columns)


def _with_places(
    data: Measurements,
    others: Mapping[str, Variable],
    names: Mapping[str, str],
    notes: list[str],
    columns: dict[str, str],
) -> Measurements:
    """Check the variables that have a value for each sweep. Those that `--name place=` gives tell positions apart."""
    places, unused = (list(filter(None, names.get(key, "").split(","))) for key in ("place", "unused"))
    labels = {}
    for name, variable in others.items():
        if (
            name not in unused
            and len(data.configs) in variable.shape
            and math.prod(variable.shape) <= 3 * len(data.configs)
        ):
            with suppress(InputError):  # what cannot be read is no label
                values = _array("", name, variable.read())
                rows = np.moveaxis(values, values.shape.index(len(data.configs)), 0).reshape(len(data.configs), -1)
                labels[name] = rows
    if places:
        if (
            not set(places) <= labels.keys()
            or not data.has_t
            or data.positions_m is not None
            or data.angles_deg is not None
        ):
            raise InputError("--name place= needs a T without coordinates, and arrays with a value for each sweep.")
        place = groups(*(column for name in places for column in labels.pop(name).T))
        turned = None if data.polarisation is None else np.tile(data.polarisation, place.max() + 1)
        position = place[data.t_row] * data.positions + data.t_position
        data = replace(
            data, t_position=position, positions=data.positions * (int(place.max()) + 1), polarisation=turned
        )
        columns |= dict.fromkeys(places, "place")
    row, cell, block = (data.t_row, data.t_position, data.t) if data.has_t else (data.sweeps, 0 * data.sweeps, data.r)
    cells = {name: [" ".join(map(str, each)) for each in rows[row].tolist()] for name, rows in labels.items()}
    require_explained(cells, data.configs[row], cell, [block], notes)
    return data


def _with_fields(variables: Mapping[str, Variable], names: Mapping[str, str]) -> dict[str, Variable]:
    """With the fields of structs as `struct.field`. Where the arrays stand on their own, only a named one is opened."""
    plain = {name for name in NAMES if (found := variables.get(names.get(name, name))) and not found.struct}
    enough = "configs" in plain and bool(plain & set(BLOCKS))
    opened, waiting = {}, list(variables.items())
    while waiting:
        name, variable = waiting.pop(0)
        wanted = not enough or any(given.startswith(f"{name}.") for given in names.values())
        if variable.struct and wanted and isinstance(fields := variable.read(), dict):
            waiting[:0] = fields.items()
        else:
            opened[name] = variable
    return opened


def _choose(variables: Mapping[str, Variable], names: Mapping[str, str]) -> dict[str, str]:
    """The variable that stands for each exchange array."""
    listed = ", ".join(f"{name} {v.shape or ''}".strip() for name, v in list(variables.items())[:20]) or "none"
    chosen = {name: variable for name, variable in names.items() if name not in ("unused", "place")}
    unused = names.get("unused", "").split(",")
    for name, variable in chosen.items():
        if name not in NAMES:
            raise InputError(f"--name has {name}={variable}; before =, put unused, place or one of {', '.join(NAMES)}.")
        if variable not in variables:
            raise InputError(f"there is no array {variable!r}, only {listed}. Check --name {name}={variable}.")
    for name in NAMES:
        if name in chosen or (name in ("T", "T_db") and names.keys() & {"T", "T_db"}):
            continue
        free = [variable for variable in variables if variable not in (*chosen.values(), *unused)]
        # A field of a struct counts; another case does not, since t is as often a time as a transmission.
        fields = [variable for variable in free if variable.endswith(f".{name}")]
        if name in free or len(fields) == 1:
            chosen[name] = name if name in free else fields[0]
    if "R" in chosen and "T" not in names and (t := variables.get(chosen.get("T", ""))) and (t.opaque or t.struct):
        del chosen["T"]  # as in T = readtable(...)
    if "S_MM" in variables and "configs" not in chosen:
        raise InputError("it is a model, not measurements. Import the measurements, and fit them.")
    large = [name for name, found in variables.items() if name not in chosen.values() and math.prod(found.shape) > 3]
    large.sort(key=lambda name: -math.prod(variables[name].shape))
    if "configs" not in chosen:
        raise NeedsOptions(
            f"there is no array 'configs', only {listed}. Say which it is with --name configs=NAME.",
            {f"If {name} is the configurations": {"names": {"configs": name}} for name in large},
        )
    if not chosen.keys() & set(BLOCKS):
        raise NeedsOptions(
            f"there is no array 'R', 'T' or 'T_db', only {listed}. Say which holds the reflections with --name R=NAME, "
            "the transmissions with --name T=NAME, or the powers in dB with --name T_db=NAME.",
            {f"If {name} is {block}": {"names": {block: name}} for name in large for block in BLOCKS},
        )
    return chosen


def _array(name: str, variable: str, value: object) -> NDArray[Any]:
    if isinstance(value, list):
        return stacked(variable, value, gaps=name in ("T", "T_db"))
    if not isinstance(value, np.ndarray):
        raise InputError(f"{variable} is a struct. Name one of its fields, as in --name {name}={variable}.FIELD.")
    return value


def _without_namesakes(
    arrays: dict[str, NDArray[Any]], named: Mapping[str, str], notes: list[str]
) -> dict[str, NDArray[Any]]:
    """In a workspace, R may be a resistance and T a temperature. What is real and of the wrong shape is neither."""
    for name in ("T", "R"):
        if name in arrays and name not in named and len(arrays.keys() & set(BLOCKS)) > 1:
            values, rows = arrays[name], {len(np.atleast_1d(arrays["configs"])), np.size(arrays.get("T_index", ()))}
            vector = values.size == max(values.shape, default=1)
            if values.dtype.kind != "c" and (vector or (values.ndim == 2 and rows.isdisjoint(values.shape))):
                notes.append(
                    f"The array {name} was not used: it is not complex, so it seems to be something else. If it is "
                    f"a power in dB, pass --name T_db={name}."
                )
                del arrays[name]
    return arrays


def _refuse_fillers(arrays: Mapping[str, NDArray[Any]]) -> None:
    for name in BLOCKS:
        values = np.atleast_1d(arrays.get(name, 0))
        if values.dtype.kind in "fc" and (wrong := np.isfinite(values) & (abs(values) >= NO_VALUE)).any():
            raise InputError(
                f"{name} has {abs(values[wrong][0].real):g} in row {numbered(np.unique(np.nonzero(wrong)[0]))}, which "
                "is an instrument's NaN or overflow, not a measurement. Put NaN there."
            )


def separate_ports(data: Measurements, ports: Ports, notes: list[str]) -> Measurements:
    """The named ports of R as feeds and fixed probes, without the zeros of an array that was never filled in."""
    with in_file(data.source):
        if (empty := ~data.r.any(axis=(1, 2, 3))).any():
            raise InputError(f"R is all zeros in row {numbered(np.flatnonzero(empty))}. Remove what was not measured.")
        if (blank := ~data.t.any(axis=(1, 2))).any():
            notes.append(f"{np.count_nonzero(blank)} rows of T are all zeros, and were taken as not measured.")
            data = data.select_t(np.asarray(~blank))
        if len(data.t) and (ports.probes or ports.polarisation):
            raise InputError("it has T already, so --probes and --polarisation do not apply. Leave them out.")
        matrices = data.r.reshape(-1, data.feeds, data.feeds)
        given = Sweep(np.zeros(len(matrices)), matrices, tuple(range(1, data.feeds + 1)))
        whole = given.without_fillers()
        feeds: Sequence[int] = ports.feeds or whole.ports
        probes: Sequence[int] = ()
        if not len(data.t) and (whole is not given or ports != Ports()):  # NaN says for itself what was not measured
            whole = whole.as_transmission() if ports.transmission_only and data.feeds == 1 else whole
            feeds, probes = choose_ports(whole, ports, False, notes)
        whole = replace(whole, mirrored=whole.s is not matrices and not ports.transmission_only)
        r, t = split_ports(whole, feeds, probes, notes, transmission_only=ports.transmission_only)
        kept = data.t[:, :, np.array(feeds) - 1] if len(data.t) else r[:0, None, 0].repeat(data.r.shape[1], 1)
        data = replace(data, r=r.reshape(*data.r.shape[:2], *r.shape[1:]), t=kept)
        if len(data.t) and (silent := ~data.t.any(axis=(0, 1))).any():
            raise InputError(f"T is zero throughout for feed {feeds[int(silent.argmax())]}. Leave it out with --feeds.")
        if not data.has_r and not data.has_t and np.isnan(t).all():
            raise InputError("nothing was measured between these ports. Check --feeds and --probes.")
        return with_t(data, t.reshape(*data.r.shape[:2], *t.shape[1:]), None, ports.polarisation, notes)
