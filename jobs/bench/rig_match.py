"""Whether a rig holds a model's antenna, and how their frequencies and positions correspond."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import numpy as np

from dmacal.actors.axes import place_text
from dmacal.actors.rig import Rig
from dmacal.core.base.arrays import Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.base.frequencies import find_frequency
from dmacal.core.beamform.positions import SAME_POINT_M, metres
from dmacal.core.model.model import Model
from dmacal.core.model.probes import SAME_ANGLE_DEG, Probed, wrapped_deg
from dmacal.jobs.base.console import warn
from dmacal.jobs.bench.session import open_rig


def open_rig_of(model: Model, rig: PathLike | None) -> AbstractContextManager[Rig]:
    """The rig in a file; with none, the simulated bench that a simulated model has the size of."""
    if rig is not None:
        return open_rig(rig)
    if not model.info.get("simulated"):
        raise InputError("The model was not simulated, so no simulated bench holds its antenna. Name its rig file.")
    from dmacal.actors.simulators.named import BENCHES

    alike = [name for name, bench in BENCHES.items() if (bench.feeds, bench.elements) == (model.feeds, model.elements)]
    return open_rig(None, alike[0] if alike else None)


def rig_frequency(rig: Rig, model: Model, frequency_hz: float | None) -> int:
    """The index of the model's frequency in the rig's sweep. A rig of another antenna is refused."""
    if (rig.feeds, rig.elements) != (model.feeds, model.elements) or rig.states < model.states:
        raise InputError(
            f"The model is of another antenna: it has {model.feeds} feeds and {model.elements} elements of "
            f"{model.states} states, and {_name(rig)} has {rig.feeds} feeds and {rig.elements} elements of "
            f"{rig.states} states. Name the rig that the model was calibrated on."
        )
    if rig.meter and model.phase:
        raise InputError(
            f"The model was fitted to complex values, and {_name(rig)} measures powers against another reference. "
            "Name the rig that the model was calibrated on."
        )
    wanted = frequency_of(model, frequency_hz)
    if np.isnan(wanted) and len(rig.frequency_hz) == 1:
        return 0
    if np.isnan(wanted):
        raise InputError(f"The model does not record its frequency, and {_name(rig)} sweeps several. Give it only one.")
    if (index := find_frequency(rig.frequency_hz, wanted)) is None:
        nearest = rig.frequency_hz[np.argmin(abs(rig.frequency_hz - wanted))]
        raise InputError(
            f"The model is for {wanted:.9g} Hz, but the nearest that {_name(rig)} measures is {nearest:.9g} Hz. Set "
            f"{rig.receiver_kind}.frequency_hz to the model's."
        )
    return index


def frequency_of(model: Model, frequency_hz: float | None) -> float:
    """The frequency of `model.at(frequency_hz)`; NaN if the model does not record it."""
    return float(model.frequency_hz[model.frequency_index(frequency_hz)])


def rig_positions(rig: Rig, model: Model, positions: Sequence[int]) -> list[int]:
    """The rig's indices of the model's positions: by their coordinates where both have them, else by number."""
    ours, theirs = _places(rig), _places(model)
    if ours is None or theirs is None:
        if positions and rig.positions != model.positions:
            raise InputError(
                f"The model has {model.positions} positions and {_name(rig)} has {rig.positions}, and without "
                "coordinates they cannot be matched. Use the rig that the model was calibrated on."
            )
        return list(positions)
    angular, found = model.angles_deg is not None, []
    moved = rig.range_m and model.range_m and abs(rig.range_m - model.range_m) > SAME_POINT_M
    if positions and (moved or ours.shape[1] != theirs.shape[1]):
        raise InputError(
            f"The model was scanned on another kind of stage than that of {_name(rig)}, or at another range. Use the "
            "rig that the model was calibrated on."
        )
    for position in positions:
        place, offsets = theirs[position], ours - theirs[position]
        distance = np.linalg.norm(wrapped_deg(offsets) if angular else offsets, axis=1)
        if rig.polarisation is not None and model.polarisation is not None:
            distance[rig.polarisation != model.polarisation[position]] = np.inf
        if not len(same := np.flatnonzero(distance <= (SAME_ANGLE_DEG if angular else SAME_POINT_M))):
            where = place_text(place, "deg") if angular else metres(place)
            raise InputError(
                f"The model's position {position + 1}, at {where}, is not on the grid of {_name(rig)}. Give the rig "
                "the [grid], with its polarisation, that the model was calibrated on."
            )
        # Fixed antennas may share a point, as two polarisations do.
        found.append(position if position in same else int(np.argmin(distance)))
    return found


def _places(of: Probed) -> Real | None:
    return of.positions_m if of.angles_deg is None else of.angles_deg


def mention_mixed(rig: Rig, model: Model) -> None:
    if model.info.get("simulated") and not rig.simulated:
        warn(f"The model was fitted to simulated data, and {_name(rig)} is a real bench.")


def _name(rig: Rig) -> str:
    return "the simulated rig" if rig.simulated else str(rig.file or "the rig")
