"""The model file: an .npz of plain arrays and one JSON text."""

import json
from typing import Any, cast

import numpy as np

from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.files import PathLike, atomic_write, npz_header, read_npz
from dmacal.core.formats.error_arrays import error_arrays, read_error_models
from dmacal.core.formats.outputs import output_path
from dmacal.core.formats.series_arrays import read_series, series_arrays
from dmacal.core.formats.sheet_arrays import read_sheets, sheet_arrays
from dmacal.core.model.info import ModelInfo
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import probe_geometry
from dmacal.core.model.ties import Ties

FORMAT, VERSION = "dmacal-model", 3
_BLOCKS = (("FF", "FM"), ("MF", "MM"), ("GF", "GM"))


def model_arrays(model: Model) -> dict[str, Any]:
    """The model's numbers under the names that its file uses. Each block has the frequency axis first."""
    arrays: dict[str, Any] = {
        f"S_{name}": np.stack([network.block(name) for network in model.networks]) for row in _BLOCKS for name in row
    }
    arrays["loads"] = np.stack([network.loads for network in model.networks])
    arrays["frequency_hz"] = np.asarray(model.frequency_hz)
    sags = [np.zeros(model.elements) if network.sag is None else network.sag for network in model.networks]
    optional: dict[str, Any] = {
        **probe_geometry(model),
        "elements_m": model.elements_m,
        "sag": np.stack(sags) if np.any(sags) else None,
        "known": model.known,
        "phase": None if model.phase else np.array(False),
        "tie_leader": model.ties and model.ties.leader,
        "tie_states": model.ties and model.ties.states,
    }
    arrays |= {name: np.asarray(value) for name, value in optional.items() if value is not None}
    return arrays | sheet_arrays(model) | series_arrays(model)


def save_model(model: Model, path: PathLike, *, force: bool = False) -> None:
    """Write a model file, whole or not at all, and only if `read_model` would take it."""
    header = json.dumps({"format": FORMAT, "version": VERSION, "info": model.info})
    arrays = model_arrays(model) | error_arrays(model)
    try:
        _assemble(arrays, model.info)
    except (KeyError, TypeError, ValueError) as error:
        raise DmacalError(f"The model was not saved as {path}, since it could not be opened again: {error}.") from None
    with atomic_write(output_path(path, force=force)) as file:
        np.savez(file, header=np.array(header), **arrays)


def read_model(path: PathLike) -> Model:
    """Read a model file."""
    arrays = read_npz(path)
    if "header" not in arrays:
        hint = "It looks like measurements: fit them first" if "configs" in arrays else "Make one with `dmacal fit`"
        raise InputError(f"{path} is not a dmacal model. {hint}.")
    try:
        header = npz_header(arrays, path, FORMAT, VERSION)
        return _assemble(arrays, cast(ModelInfo, dict(header["info"])))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is a damaged model file ({cause}). Copy it or fit it again.") from None


def _assemble(arrays: dict[str, Any], info: ModelInfo) -> Model:
    s = np.block([[arrays[f"S_{name}"] for name in row] for row in _BLOCKS]).astype(complex)
    loads, frequency_hz = arrays["loads"].astype(complex), arrays["frequency_hz"]
    if s.ndim != 3 or loads.ndim != 3 or loads.shape[:2] != arrays["S_MM"].shape[:2] or frequency_hz.shape != (len(s),):
        raise ValueError("the shapes of its arrays disagree")
    (count, elements, states), ports = loads.shape, s.shape[2]
    feeds, positions = ports - elements, s.shape[1] - ports
    for name, shape, kinds in (
        ("positions_m", (positions, 3), "iuf"),
        ("polarisation", (positions,), "U"),
        ("angles_deg", (positions, 2), "iuf"),
        ("range_m", (), "iuf"),
        ("elements_m", (elements, 3), "iuf"),
        ("sag", (count, elements), "fc"),
        ("known", (feeds + positions, feeds), "b"),
        ("phase", (), "b"),
        ("tie_leader", (elements,), "iu"),
        ("tie_states", (elements, states), "iu"),
    ):
        if name in arrays and (arrays[name].shape != shape or arrays[name].dtype.kind not in kinds):
            raise ValueError(f"{name} does not match the other arrays")
    sags = arrays.get("sag", np.zeros((count, elements))).astype(complex)
    if not all(np.isfinite(values).all() for values in (s, loads, sags)):
        raise ValueError("it holds NaN or infinite numbers")
    ties = Ties(arrays["tie_leader"], arrays["tie_states"]) if "tie_leader" in arrays else None
    if ties and not (np.isin(ties.leader, range(elements)).all() and np.isin(ties.states, range(states)).all()):
        raise ValueError("its ties name elements or states that it lacks")
    known = arrays.get("known")
    if known is None and not (scanned := s[:, ports:].any(axis=(0, 2))).all():  # version 1 had only the zeros
        known = np.tile(np.r_[np.ones(feeds, dtype=bool), scanned][:, None], feeds)
    sheets, spreads = (
        read_series(arrays, frequency_hz, ports) or read_sheets(arrays, frequency_hz, ports, elements),
        read_error_models(arrays, count, ports, positions),
    )
    return Model(
        tuple(
            Multiport(s[k], loads[k], sags[k] if sags[k].any() else None, sheets[k], spreads[k]) for k in range(count)
        ),
        frequency_hz,
        arrays.get("positions_m"),
        info,
        known=known,
        phase=bool(arrays.get("phase", True)),
        ties=ties,
        polarisation=arrays.get("polarisation"),
        elements_m=arrays.get("elements_m"),
        angles_deg=arrays.get("angles_deg"),
        range_m=float(arrays["range_m"]) if "range_m" in arrays else None,
    )
