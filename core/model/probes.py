"""Where the probe was at each position of T: at a point, or at the angles of a turntable.

The azimuth turns about y, from z towards x, and the elevation rises towards y. At angles, the polarisation "x" lies
along growing azimuth and "y" along growing elevation, as a fixed probe sees an antenna that is turned before it.
"""

from typing import Protocol, TypedDict

import numpy as np

from dmacal.core.base.arrays import Real, Text
from dmacal.core.base.errors import numbered

SAME_ANGLE_DEG = 1e-3
_SAME_POINT_M = 1e-5


class ProbeGeometry(TypedDict, total=False):
    """The fields that `Measurements` and `Model` have for it, as their keywords."""

    positions_m: Real | None  # (positions, 3)
    polarisation: Text | None  # (positions,): "x" or "y"
    angles_deg: Real | None  # (positions, 2): azimuth and elevation, in place of `positions_m`
    range_m: float | None  # from the turntable's centre to the probe; None if that is far away


class Probed(Protocol):
    @property
    def positions_m(self) -> Real | None: ...
    @property
    def polarisation(self) -> Text | None: ...
    @property
    def angles_deg(self) -> Real | None: ...
    @property
    def range_m(self) -> float | None: ...


def probe_geometry(of: Probed | None) -> ProbeGeometry:
    """All of a model's or a measurement set's, to pass on to another. For None, keywords that clear it."""
    if of is None:
        return {"positions_m": None, "polarisation": None, "angles_deg": None, "range_m": None}
    return {
        "positions_m": of.positions_m,
        "polarisation": of.polarisation,
        "angles_deg": of.angles_deg,
        "range_m": of.range_m,
    }


def probe_count(where: ProbeGeometry) -> int:
    return max(len(rows) for rows in (where.get("positions_m"), where.get("angles_deg"), ()) if rows is not None)


def geometry_fault(of: Probed, positions: int) -> str | None:
    """Why it cannot be that of so many positions, if it cannot."""
    for name, values, axes in (("positions_m", of.positions_m, 3), ("angles_deg", of.angles_deg, 2)):
        if values is not None and (np.shape(values) != (positions, axes) or not np.isfinite(values).all()):
            return f"{name} is not {axes} finite numbers for each of {positions} positions"
    ways = of.polarisation
    if ways is not None and (np.shape(ways) != (positions,) or not np.isin(ways, ("x", "y")).all()):
        return f"polarisation is not x or y for each of {positions} positions"
    if of.positions_m is not None and of.angles_deg is not None:
        return "it has both positions_m and angles_deg"
    if of.range_m is not None and (of.angles_deg is None or not 0 < of.range_m < np.inf):
        return "range_m is not a positive distance that goes with angles_deg"
    return None


def geometry_difference(model: Probed, data: Probed) -> str | None:
    """What the two state differently about their equally many positions, said of the model."""
    places = [(one.positions_m is not None, one.angles_deg is not None) for one in (model, data)]
    if all(map(any, places)) and places[0] != places[1]:
        return "only one of the two was measured at a turntable's angles"
    ours, theirs = model.positions_m, data.positions_m
    if ours is not None and theirs is not None and not np.allclose(ours, theirs, rtol=0, atol=_SAME_POINT_M):
        return "its probe positions are at other places than the data's"
    ours, theirs = model.angles_deg, data.angles_deg
    if ours is not None and theirs is not None and abs(wrapped_deg(ours - theirs)).max(initial=0) > SAME_ANGLE_DEG:
        return "its probe positions are at other angles than the data's"
    if model.range_m and data.range_m and abs(model.range_m - data.range_m) > _SAME_POINT_M:
        return f"its probe was {model.range_m:g} m away, and the data's {data.range_m:g} m"
    stated = model.polarisation is not None and data.polarisation is not None
    if stated and len(turned := np.flatnonzero(model.polarisation != data.polarisation)):
        return f"its probe has another polarisation than the data's at position {numbered(turned)}"
    return None


def wrapped_deg(angles_deg: Real) -> Real:
    """The same angles, from −180° up to 180°."""
    return (angles_deg + 180) % 360 - 180


def directions_at(angles_deg: Real) -> Real:
    """(..., 3): the unit vectors towards azimuths and elevations (..., 2)."""
    azimuth, elevation = np.moveaxis(np.deg2rad(angles_deg), -1, 0)
    return np.stack([np.cos(elevation) * np.sin(azimuth), np.sin(elevation), np.cos(elevation) * np.cos(azimuth)], -1)


def angles_of(directions: Real) -> Real:
    """(..., 2): the azimuths and elevations of vectors (..., 3)."""
    x, y, z = np.moveaxis(directions, -1, 0)
    angles: Real = np.rad2deg(np.stack([np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))], axis=-1))
    return angles


def turntable_axes(angles_deg: Real, polarisation: Text | str) -> Real:
    """(positions, 3): the unit vector along which the probe receives."""
    along_azimuth = directions_at(angles_deg * [1, 0] + [90, 0])
    along_y = np.asarray(polarisation)[..., None] == "y"
    return np.where(along_y, directions_at(angles_deg + np.array([0, 90])), along_azimuth)
