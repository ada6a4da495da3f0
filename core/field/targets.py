"""The field where the probe never was: at any point or angle that the scan covers, near or far away."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.propagation import (
    chunks,
    far_field,
    ludwig_axes,
    near_field,
    probe_axes,
    theta_phi,
    unit_vectors,
    wavenumber,
)
from dmacal.core.field.series import (
    coverage_text,
    covers,
    cut_text,
    error_weights,
    is_outside,
    off_cut,
    range_doubt,
    series_rows,
    transforms,
)
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import (
    ProbeGeometry,
    angles_of,
    directions_at,
    probe_count,
    probe_geometry,
    turntable_axes,
)
from dmacal.core.model.sheet import Basis, Expansion, Series, Sheet

_FARTHEST_M = 1e9  # beyond it, a double no longer holds the phase


@dataclass(frozen=True)
class Target:
    """A point, or a direction. The field towards a direction is the far field, scaled to a distance of 1 m."""

    point_m: tuple[float, ...] | None = None
    direction_deg: tuple[float, ...] | None = None  # θ from the z axis, and φ from x towards y
    polarisation: str | None = None
    valid: bool = True  # inside the valid cone, or the angles that a turntable covered

    @property
    def heading(self) -> Real:
        """The unit vector from the origin towards it."""
        if self.point_m:
            return np.asarray(np.divide(self.point_m, np.linalg.norm(self.point_m)))
        return unit_vectors(*np.array(self.direction_deg))

    def __str__(self) -> str:
        if self.direction_deg:
            return "θ {:.4g}°, φ {:.4g}°".format(*self.direction_deg)
        return f"({', '.join(f'{round(value, 6) + 0.0:g}' for value in self.point_m or ())}) m"


def sheet_of(model: Model, network: Multiport) -> Expansion:
    """The sheet or the series of one of the model's networks, or an error that says why it has none."""
    if network.sheet is not None:
        return network.sheet
    remedy = "To get it anywhere, fit again with --aperture, the size in metres of all that radiates."
    remedy = remedy if model.angles_deg is None else "To get it between their angles, fit it again."
    reasons = (model.info.get("sources") or {}).get("reasons") or [remedy]
    raise InputError(f"The model knows its field only at the scanned positions. {' '.join(reasons)}")


def field_warnings(model: Model) -> list[str]:
    """What the fit held against its own sheet or series."""
    reasons = (model.info.get("sources") or {}).get("reasons")
    return [f"The field away from the scanned positions may be wrong. {' '.join(reasons)}"] if reasons else []


def outside_warning(sheet: Expansion, what: str) -> str:
    if isinstance(sheet, Series):
        return (
            f"{what} outside what the scan covers, which is {coverage_text(sheet.coverage, cut=sheet.basis.cut)}. The "
            "field there is extrapolated, and errs by more than its error bars. Scan those angles too."
        )
    return (
        f"{what} outside {valid_cone(sheet).statement()}. The scan missed some of the rays that go there, so the "
        "field is extrapolated, and errs by more than its error bars. A wider or nearer scan widens the cone."
    )


def chosen_polarisation(model: Model, network: Multiport, wanted: str | None) -> str | None:
    """The one wanted or, by default, the stronger of those that were scanned; None if nobody stated any."""
    if wanted not in (None, "x", "y"):
        raise InputError(f"The polarisation is {wanted!r}; give x or y.")
    if model.polarisation is None:
        return wanted
    scanned = np.unique(model.polarisation).tolist()
    if wanted is not None and wanted not in scanned:
        raise InputError(_unscanned(wanted))
    levels = power(network.respond(np.ones((1, network.elements), dtype=np.uint8))[1][0]).sum(axis=1)
    return wanted or str(max(scanned, key=lambda name: levels[model.polarisation == name].sum()))


def _unscanned(polarisation: str) -> str:
    return f"Polarisation {polarisation} was not scanned, so the model lacks it. Scan with the probe turned too."


def _near_rows(sheet: Sheet, points_m: Real, axes: Real) -> Complex:
    rows, k = np.empty((len(points_m), sheet.strengths.shape[1]), dtype=complex), wavenumber(sheet.frequency_hz)
    for some in chunks(len(points_m), len(sheet.sites_m)):
        rows[some] = near_field(sheet.sites_m, sheet.kinds, k, points_m[some], axes[some]) @ sheet.strengths
    return rows


def _far_rows(sheet: Sheet, directions: Real, axes: Real) -> Complex:
    rows, k = np.empty((len(directions), sheet.strengths.shape[1]), dtype=complex), wavenumber(sheet.frequency_hz)
    for some in chunks(len(directions), len(sheet.sites_m)):
        rows[some] = far_field(sheet.sites_m, sheet.kinds, k, directions[some], axes[some]) @ sheet.strengths
    return rows


def rows_at(sheet: Expansion, where: ProbeGeometry) -> Complex:
    """[S_GF, S_GM] for a probe at points or at angles."""
    points_m, angles_deg, range_m = where.get("positions_m"), where.get("angles_deg"), where.get("range_m")
    polarisation = where.get("polarisation")
    if angles_deg is None:
        assert isinstance(sheet, Sheet)
        assert points_m is not None
        return _near_rows(sheet, points_m, probe_axes(polarisation, len(points_m)))
    if isinstance(sheet, Series):
        return series_rows(sheet, angles_deg, polarisation, range_m)
    directions, axes = (
        directions_at(angles_deg),
        turntable_axes(angles_deg, "x" if polarisation is None else polarisation),
    )
    return _far_rows(sheet, directions, axes) if range_m is None else _near_rows(sheet, range_m * directions, axes)


def _numbered_points(rows: Ints) -> str:
    return f"Point {numbered(rows)}"


def valid_at(sheet: Expansion, where: ProbeGeometry, named: Callable[[Ints], str] = _numbered_points) -> Bools:
    """Where the scan supports the field. Places of which it says nothing at all are refused, as `named`."""
    points_m, angles_deg, range_m = where.get("positions_m"), where.get("angles_deg"), where.get("range_m")
    if isinstance(sheet, Sheet):
        points_m = points_m if angles_deg is None else (range_m or 1) * directions_at(angles_deg).round(12)
        assert points_m is not None
        if len(behind := np.flatnonzero(~((points_m[:, 2] > 0) & (abs(points_m) < _FARTHEST_M).all(axis=1)))):
            give = "finite metres with z above 0" if angles_deg is None else "angles of less than 90° from the z axis"
            raise InputError(
                f"{named(behind)} is not in front of the antenna. The aperture lies in the plane z = 0, so give {give}."
            )
        cone = valid_cone(sheet)
        return cone.holds_toward(points_m) if angles_deg is not None and range_m is None else cone.holds_at(points_m)
    if angles_deg is None:
        raise InputError(
            "The model was scanned on a turntable, and knows its field by angle. Give `angles_deg` in place of metres, "
            "or for a beam --toward THETA,PHI."
        )
    if len(off := np.flatnonzero(off_cut(sheet, angles_deg))):
        hint = (
            " There, an azimuth A is the direction A,0." if sheet.basis == Basis("azimuth", sheet.polarisations) else ""
        )
        raise InputError(
            f"{named(off)} lies off the scan, which is {cut_text(sheet)}.{hint} Scan a sphere to get the rest."
        )
    if range_m and transforms(sheet) and not (is_outside(sheet, range_m) and range_m < _FARTHEST_M):
        raise InputError(f"range_m is {range_m:g}, which is no distance outside the antenna. Give it in metres.")
    return covers(sheet, angles_deg, where.get("polarisation"), range_m)


def _geometry_of(target: Target) -> ProbeGeometry:
    polarisation = np.array([target.polarisation or "x"])
    if target.point_m:
        return {"positions_m": np.array([target.point_m]), "polarisation": polarisation}
    return {"angles_deg": angles_of(target.heading[None]), "polarisation": polarisation}


def checked(sheet: Expansion, target: Target) -> Target:
    """The target, marked as valid or not; or an error if the scan says nothing of it."""
    return replace(target, valid=bool(valid_at(sheet, _geometry_of(target), lambda _: str(target))[0]))


def with_targets(network: Multiport, targets: Sequence[Target]) -> Multiport:
    """The network with one more position for each target."""
    if not targets:
        return network
    sheet, rows = network.sheet, []
    assert sheet is not None
    for target in targets:
        if isinstance(sheet, Sheet) and target.direction_deg:
            direction = target.heading[None]
            rows.append(_far_rows(sheet, direction, ludwig_axes(direction, target.polarisation or "x")))
        else:
            rows.append(rows_at(sheet, _geometry_of(target)))
    wider = replace(network, s=np.vstack([network.s, *rows]), sheet=None)
    if not isinstance(sheet, Series):
        return wider
    angles_deg = angles_of(np.array([target.heading for target in targets]))
    ways = np.array([target.polarisation or "x" for target in targets])
    return _with_weights(wider, network, {"angles_deg": angles_deg, "polarisation": ways})


def _with_weights(new: Multiport, old: Multiport, where: ProbeGeometry) -> Multiport:
    """With error bars of their own for the last positions of `new`, if they come from the series of `old`.

    A series errs as much in a null as in a lobe, whereas a sheet's error follows the power that reaches a place.
    """
    errors, angles_deg = new.error_model, where.get("angles_deg")
    if not (isinstance(old.sheet, Series) and errors and old.error_model and len(old.error_model.weights)):
        return new
    assert angles_deg is not None
    more = error_weights(
        old.sheet, old.error_model.weights, angles_deg, where.get("polarisation"), where.get("range_m")
    )
    return replace(new, error_model=replace(errors, weights=np.r_[errors.weights, more]))


def forward_direction(sheet: Expansion) -> tuple[float, float]:
    """θ and φ of the z axis or, if a turntable did not cover that, of the nearest direction that it scanned."""
    if isinstance(sheet, Sheet) or covers(sheet, np.zeros((1, 2)), sheet.polarisations[:1] or None)[0]:
        return 0.0, 0.0
    directions = directions_at(sheet.scanned_deg)
    theta, phi = theta_phi(directions[directions[:, 2].argmax()])
    return float(theta), float(phi)


def only_config(model: Model) -> Ints | None:
    """That of a fixed antenna."""
    return model.ties.states[:, 0] if model.ties and not np.ptp(model.ties.states, axis=1).any() else None


def known_feeds(model: Model) -> Bools:
    """(feeds,): those whose field the sheet knows."""
    return np.asarray([True] * model.feeds if model.known is None else model.known[model.feeds :].any(axis=0))


def at_points(model: Model, where: ProbeGeometry) -> tuple[Model, list[str]]:
    """The model with these points or angles in place of its positions, and warnings."""
    sheets, polarisation = [sheet_of(model, network) for network in model.networks], where.get("polarisation")
    count = probe_count(where)
    scanned, asked = sheets[0].polarisations, set() if polarisation is None else set(polarisation.tolist())
    if not asked and scanned == "xy":
        raise InputError(
            "The model has both polarisations. Give each point's `polarisation`, or --polarisation x or y."
        )
    if len(asked) > 1 and not scanned:
        raise InputError(
            "The points are in two polarisations, but the scan did not state its own. Scan both, or ask for one."
        )
    if scanned and (lacking := asked.difference(scanned)):
        raise InputError(_unscanned(min(lacking)))
    where = probe_geometry(None) | where
    where["polarisation"] = np.full(count, scanned) if scanned and not asked else polarisation
    # A series needs a higher order at a higher frequency, so the same scan covers less there.
    strictest = max(sheets, key=lambda sheet: len(sheet.strengths))
    outside = np.flatnonzero(~valid_at(strictest, where))
    networks = tuple(
        _with_weights(network.with_radiation(rows_at(sheet, where)), network, where)
        for network, sheet in zip(model.networks, sheets, strict=True)
    )
    known = model.known
    if known is not None:
        known = np.vstack([known[: model.feeds], np.tile(known_feeds(model), (count, 1))])
    warnings = field_warnings(model)
    if isinstance(strictest, Series) and (doubt := range_doubt(strictest, where["range_m"])):
        warnings.append(doubt)
    if len(outside):
        which = f"{len(outside)} of {count} points ({numbered(outside)}) lie{'s' * (len(outside) == 1)}"
        warnings.append(outside_warning(strictest, which))
    return replace(model, networks=networks, known=known, **where), warnings
