"""Users and nulls where the probe never was. The model gets one more position for each, from its sheet of sources."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmacal.core.base.errors import InputError
from dmacal.core.beamform.options import BeamOptions
from dmacal.core.beamform.positions import SAME_POINT_M, known_positions, locate, point_in_metres
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.propagation import unit_vectors
from dmacal.core.field.targets import (
    Target,
    chosen_polarisation,
    field_warnings,
    known_feeds,
    outside_warning,
    require_in_front,
    sheet_of,
    with_targets,
)
from dmacal.core.model.model import Model
from dmacal.core.model.probes import probe_geometry

_MOST_DIRECTIONS = 20_000


@dataclass(frozen=True, eq=False)
class Aim:
    """The model and the options, with each of `targets` as a position after the model's own."""

    model: Model
    options: BeamOptions
    targets: tuple[Target, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def aim(model: Model, options: BeamOptions) -> Aim:
    users, nulls = (_listed(given) for given in (options.users, options.nulls))
    toward, null_toward = (_directions(given) for given in (options.toward, options.null_toward))
    if not (toward or null_toward or any(map(_is_point, users + nulls))):
        return Aim(model, replace(options, users=users, nulls=nulls))
    known_positions(model)
    network = model.at(options.frequency_hz)
    # Without a sheet or a choice, a place that was scanned in both polarisations stays ambiguous.
    chosen = network.sheet or options.polarisation
    polarisation = chosen_polarisation(model, network, options.polarisation) if chosen else None
    targets: list[Target] = []

    def numbered(role: str, given: list[Any], directions: list[tuple[float, ...]]) -> list[Any]:
        found = [_place(model, network.sheet is not None, one, role, polarisation) for one in given]
        found += [Target(direction_deg=one, polarisation=polarisation) for one in directions]
        for index, one in enumerate(found):
            if isinstance(one, Target):
                if any(np.allclose(_vector(one), _vector(other), rtol=0, atol=1e-9) for other in targets):
                    raise InputError(f"{one} is given more than once among the users and nulls. Name it once.")
                targets.append(one)
                found[index] = model.positions + len(targets)
        return found

    numbers = replace(options, users=numbered("user", users, toward), nulls=numbered("null", nulls, null_toward))
    notes: tuple[str, ...] = ()
    if (
        polarisation
        and not options.polarisation
        and model.polarisation is not None
        and len(set(model.polarisation)) > 1
    ):
        notes = (f"The polarisation is {polarisation}, the stronger one. --polarisation chooses.",)
    if not targets:
        return Aim(model, numbers, notes=notes)
    sheet = sheet_of(model, network)
    cone = valid_cone(sheet)
    targets = [
        replace(one, valid=bool((cone.holds_at if one.point_m else cone.holds_toward)(_vector(one)[None, :3])[0]))
        for one in targets
    ]
    warnings = field_warnings(model)
    if outside := [str(one) for one in targets if not one.valid]:
        warnings.append(outside_warning(sheet, f"{' and '.join(outside)} lie{'s' * (len(outside) == 1)}"))
    known = None if model.known is None else np.vstack([model.known, *[known_feeds(model)] * len(targets)])
    frequency_hz = model.frequency_hz[[model.frequency_index(options.frequency_hz)]]
    networks = (with_targets(network, targets),)
    wider = replace(model, networks=networks, frequency_hz=frequency_hz, known=known, **probe_geometry(None))
    return Aim(wider, numbers, tuple(targets), notes, tuple(warnings))


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str):
        raise InputError(f"Give the users and nulls as a list of numbers, not as the text {given!r}.")
    return list(given) if isinstance(given, Iterable) else [given]


def _is_point(position: Any) -> bool:
    return isinstance(position, Iterable) and not isinstance(position, str)


def _vector(target: Target) -> Any:
    """Where it is, and a fourth number that tells a direction from a point."""
    return np.r_[target.point_m, 0] if target.point_m else np.r_[target.heading, 1]


def _directions(given: Any) -> list[tuple[float, ...]]:
    try:
        angles = np.atleast_2d(np.array(list(given), dtype=float))
    except (TypeError, ValueError):
        angles = np.ones((1, 1))
    if angles.size and (angles.shape[1:] != (2,) or not np.isfinite(angles).all()):
        raise InputError(f"A direction is θ and φ in degrees, such as 20,45; {given} is not.")
    if angles.size and not (abs(angles[:, 0]) < 90).all():
        raise InputError(
            f"θ is {angles[abs(angles[:, 0]).argmax(), 0]:g}°, which is not in front of the antenna. It is measured "
            "from the z axis, so give less than 90°."
        )
    return [tuple(row) for row in angles.tolist() if row]


def _place(model: Model, has_sheet: bool, position: Any, role: str, polarisation: str | None) -> Any:
    """A scanned position's number, or a target. A number is left as it is, for `locate` to check."""
    if not _is_point(position):
        if isinstance(position, int | np.integer) and position > model.positions:  # or it would name a target
            raise InputError(
                f"A {role}'s position number is {position}; it must be a whole number from 1 to {model.positions}."
            )
        return position
    point = point_in_metres(model, position, role)
    assert model.positions_m is not None
    same = np.linalg.norm(model.positions_m[:, : len(point)] - point, axis=1) <= SAME_POINT_M
    if polarisation and model.polarisation is not None:
        same &= model.polarisation == polarisation
    if len(matches := np.intersect1d(np.flatnonzero(same), known_positions(model))) == 1 and same.sum() == 1:
        return int(matches[0]) + 1
    if not has_sheet or len(matches) > 1:
        return locate(model, [position], role)[0] + 1
    if len(point) == 2:
        if np.ptp(model.positions_m[:, 2]) > SAME_POINT_M:
            raise InputError(f"The scan is not in one plane, so a {role} between its positions needs z too.")
        point = np.append(point, model.positions_m[0, 2])
    require_in_front(point[None])
    return Target(point_m=tuple(point.tolist()), polarisation=polarisation)


def direction_grid(model: Model, frequency_hz: float | None, grid: Any) -> list[tuple[float, float]]:
    """θ and φ of directions whose sines are evenly spaced, as a beam's width is. `grid` is the step in degrees at the
    z axis and, optionally, the largest θ; without that, the grid fills the valid cone."""
    sheet = sheet_of(model, model.at(frequency_hz))
    try:
        step, *most = np.atleast_1d(np.array(grid, dtype=float)).tolist()
        usable = len(most) < 2 and all(0 < angle < 90 for angle in (step, *most))
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            f"--directions is {grid}. Give a step in degrees, and the largest θ if you like, such as 5,20."
        )
    spacing, cone = np.sin(np.deg2rad(step)), valid_cone(sheet)
    edge = np.sin(np.deg2rad(most[0]) if most else np.arctan(max(np.sqrt(2) * cone.slopes.min(axis=0).max(), 0)))
    if np.pi * (edge / spacing) ** 2 > _MOST_DIRECTIONS:
        raise InputError(f"A step of {step:g}° gives over {_MOST_DIRECTIONS:,} directions. Choose a larger one.")
    count = int(edge / spacing + 1e-9)
    v, u = (np.indices((2 * count + 1,) * 2).reshape(2, -1) - count) * spacing
    inside = np.hypot(u, v) <= edge + 1e-9
    theta, phi = np.rad2deg([np.arcsin(np.hypot(u, v)[inside].clip(max=1)), np.arctan2(v, u)[inside] % (2 * np.pi)])
    keep = np.ones(len(theta), dtype=bool) if most else cone.holds_toward(unit_vectors(theta, phi))
    if not most and keep.sum() < 2:
        raise InputError(
            f"A step of {step:g}° leaves no grid within {cone.statement()}. To go beyond it, give the largest θ too: "
            f"--directions {step:g},{min(3 * step, 80):g}."
        )
    return list(zip(theta[keep].round(6).tolist(), phi[keep].round(6).tolist(), strict=True))
