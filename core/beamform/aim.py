"""Users and nulls where the probe never was. The model gets one more position for each, from its sheet or series."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Real
from dmacal.core.base.errors import InputError
from dmacal.core.beamform.options import BeamOptions
from dmacal.core.beamform.positions import SAME_POINT_M, known_positions, locate, point_in_metres
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.harmonics import along_cut
from dmacal.core.field.propagation import theta_phi, unit_vectors
from dmacal.core.field.series import covers, range_doubt
from dmacal.core.field.targets import (
    Target,
    checked,
    chosen_polarisation,
    field_warnings,
    known_feeds,
    outside_warning,
    sheet_of,
    with_targets,
)
from dmacal.core.model.model import Model
from dmacal.core.model.probes import SAME_ANGLE_DEG, directions_at, probe_geometry
from dmacal.core.model.sheet import Series, Sheet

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
    toward, null_toward = (
        _directions(given, all_round=model.angles_deg is not None) for given in (options.toward, options.null_toward)
    )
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
        found += [_direction(model, network.sheet is not None, one, polarisation) for one in directions]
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
    targets = [checked(sheet, one) for one in targets]
    notes += tuple(filter(None, [range_doubt(sheet, None)])) if isinstance(sheet, Series) else ()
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


def _directions(given: Any, *, all_round: bool) -> list[tuple[float, ...]]:
    try:
        angles = np.atleast_2d(np.array(list(given), dtype=float))
    except (TypeError, ValueError):
        angles = np.ones((1, 1))
    if angles.size and (angles.shape[1:] != (2,) or not np.isfinite(angles).all()):
        raise InputError(f"A direction is θ and φ in degrees, such as 20,45; {given} is not.")
    if angles.size and not all_round and not (abs(angles[:, 0]) < 90).all():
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
    if model.angles_deg is not None:
        raise InputError(f"The model was scanned on a turntable. Give a {role}'s number or direction, not metres.")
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
    return Target(point_m=tuple(point.tolist()), polarisation=polarisation)


def _direction(model: Model, has_sheet: bool, direction_deg: tuple[float, ...], polarisation: str | None) -> Any:
    """A target; or, from a turntable that gave no series, the number of a position in that direction."""
    target = Target(direction_deg=direction_deg, polarisation=polarisation)
    if has_sheet or model.angles_deg is None:
        return target
    same = np.linalg.norm(directions_at(model.angles_deg) - target.heading, axis=1) <= np.deg2rad(SAME_ANGLE_DEG)
    if model.polarisation is not None:
        if not polarisation and len(set(model.polarisation[same])) > 1:
            raise InputError(f"{target} was scanned in both polarisations. Choose one with --polarisation.")
        same &= model.polarisation == polarisation if polarisation else True
    return int(same.argmax()) + 1 if same.any() else target


def direction_grid(model: Model, frequency_hz: float | None, grid: Any) -> list[tuple[float, float]]:
    """θ and φ of a codebook's directions. `grid` is the step in degrees and, optionally, the largest θ; without that,
    they fill what the scan covers."""
    sheet = sheet_of(model, model.at(frequency_hz))
    try:
        step, *most = np.atleast_1d(np.array(grid, dtype=float)).tolist()
        within = [0 < angle <= 180 if isinstance(sheet, Series) else 0 < angle < 90 for angle in (step, *most)]
        usable = len(most) < 2 and all(within)
    except (TypeError, ValueError):
        usable = False
    if not usable:
        raise InputError(
            f"--directions is {grid}. Give a step in degrees, and the largest θ if you like, such as 5,20."
        )
    theta, phi = _all_round(sheet, step, most) if isinstance(sheet, Series) else _in_front(sheet, step, most)
    return list(zip(theta.round(6).tolist(), phi.round(6).tolist(), strict=True))


def _require_few(count: float, step: float) -> None:
    if count > _MOST_DIRECTIONS:
        raise InputError(f"A step of {step:g}° gives over {_MOST_DIRECTIONS:,} directions. Choose a larger one.")


def _all_round(series: Series, step: float, most: list[float]) -> tuple[Real, Real]:
    """Evenly spaced in angle: along a cut, or on rings of one elevation."""

    def turn(step: float) -> Real:
        return np.arange(-int(180 / step - 1e-9), int(180 / step + 1e-9) + 1) * step

    _require_few(360 / step * (1 if series.basis.cut else 360 / np.pi / step), step)
    if series.basis.cut:
        angles_deg = along_cut(series.basis, turn(step))
    else:
        rings = [(el, max(round(360 * np.cos(np.deg2rad(el)) / step), 1)) for el in turn(step) if abs(el) <= 90]
        angles_deg = np.array([(az, el) for el, count in rings for az in turn(360 / count)])
    theta, phi = theta_phi(directions_at(angles_deg))
    covered = np.all([covers(series, angles_deg, name) for name in series.polarisations or "y"], axis=0)
    keep = theta <= most[0] + 1e-9 if most else covered
    if not keep.any():
        raise InputError(f"A step of {step:g}° leaves no direction in the scan. Choose a smaller one, or a larger θ.")
    return theta[keep], phi[keep]


def _in_front(sheet: Sheet, step: float, most: list[float]) -> tuple[Real, Real]:
    """Evenly spaced in their sines, as a beam's width is, and `step` apart at the z axis."""
    spacing, cone = np.sin(np.deg2rad(step)), valid_cone(sheet)
    edge = np.sin(np.deg2rad(most[0]) if most else np.arctan(max(np.sqrt(2) * cone.slopes.min(axis=0).max(), 0)))
    _require_few(np.pi * (edge / spacing) ** 2, step)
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
    return theta[keep], phi[keep]
