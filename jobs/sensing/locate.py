"""`locate`: the place or the direction of the transmitters behind each recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dmacal.core.base.arrays import Bools, Real
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.files import PathLike
from dmacal.core.base.threads import own_threads
from dmacal.core.beamform.options import is_number, whole
from dmacal.core.data.measurements import Measurements
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.targets import chosen_polarisation, field_warnings, known_feeds, outside_warning, sheet_of
from dmacal.core.model.model import Model
from dmacal.core.model.sheet import Sheet
from dmacal.core.sense.recordings import recordings
from dmacal.core.sense.transmitters import Finder, Fix, Region, headings
from dmacal.jobs.base.console import progress_bar, warn
from dmacal.jobs.base.pictures import picture_path
from dmacal.jobs.base.results import brief
from dmacal.jobs.files.loading import model_params
from dmacal.jobs.sensing.inputs import Band, with_data
from dmacal.jobs.tracking import records

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SOURCES, _FARTHEST_M = 16, 1e4


@brief
@dataclass(frozen=True, eq=False)
class Located:
    """Each array has one row for each recording, which is NaN if that has no readings. With several sources, it has an
    axis for those too, strongest first. Errors are RMS."""

    points_m: Real | None  # x, y and z; None for directions
    error_m: Real | None  # of the distance from the true place
    axis_errors_m: Real | None  # of x, y and z
    directions_deg: Real | None  # θ from the z axis, and φ from x towards y; None for places
    error_deg: Real | None  # of the angle from the true direction
    snr_db: Real  # the transmitter's mean power in a reading, over all that is left unexplained
    valid: Bools  # inside the valid cone
    ambiguous: Bools  # for each recording: whether other places fit nearly as well
    simulated: bool
    files: tuple[Path, ...]
    resolved: str | None
    notes: list[str]
    warnings: list[str]
    maps: Real = field(repr=False)  # (recordings, side, side): the share of the power that one transmitter explains
    map_axis: Real = field(repr=False)  # (recordings, side): x and y in metres, or the sines of directions
    marks: Real = field(repr=False)  # (recordings, sources, 2): the transmitters, on those axes

    def figure(self) -> "Figure":
        """The first few maps, as a matplotlib figure."""
        from dmacal.jobs.figures.sensing import transmitter_figure

        far = self.points_m is None
        return transmitter_figure(self.maps, self.map_axis, self.marks, far=far, simulated=self.simulated)


def locate(
    model: PathLike | Model,
    data: PathLike | Measurements,
    *,
    plane_m: float | None = None,
    depth_m: Sequence[float] | None = None,
    sources: int = 1,
    polarisation: str | None = None,
    band: Band = None,
    frequency_hz: float | None = None,
    figure: PathLike | None = None,
    force: bool = False,
    track: bool = True,
) -> Located:
    """The transmitters behind each position of `data`: their places in the plane z = `plane_m`, or anywhere between the
    two z of `depth_m`, or else their directions."""
    picture = None if figure is None else picture_path(figure, force=force, inputs=[model, data])
    depth, sources = _depth(plane_m, depth_m), whole(sources, "--sources", 1, _MOST_SOURCES)
    fitted, measured = with_data(model, data, band, frequency_hz)
    sheet = _finest_sheet(fitted)
    stated = [] if measured.polarisation is None else np.unique(measured.polarisation).tolist()
    if polarisation is None and len(stated) > 1:
        raise InputError(f"{measured.source} has both polarisations. Choose the recordings of one with --polarisation.")
    polarisation = chosen_polarisation(fitted, fitted.networks[0], polarisation or next(iter(stated), None))
    if measured.polarisation is not None:
        measured = measured.select_t(measured.polarisation[measured.t_position] == polarisation)
    if track:
        records.prepare()
    region = Region.before(sheet, depth)
    found = _found(fitted, measured, region, polarisation, sources)
    figures = _figures(found, measured.positions, region, sheet)
    warnings = field_warnings(fitted) + _doubts(found, figures["valid"], sheet)
    for warning in warnings:
        warn(warning)
    for name in ("points_m", "error_m", "axis_errors_m", "directions_deg", "error_deg", "snr_db", "valid"):
        figures[name] = figures[name][:, 0] if sources == 1 and name in figures else figures.get(name)
    result = Located(
        **figures,
        simulated=measured.simulated or bool(fitted.info.get("simulated")),
        files=(picture,) if picture else (),
        resolved=fitted.info.get("resolved"),
        notes=_range_notes(found) if region.unknowns == 3 else [],
        warnings=warnings,
    )
    if picture:
        from dmacal.jobs.figures.drawing import save_picture

        save_picture(result.figure(), picture)
    if track:
        params = model_params(model, fitted) | {"data": measured.source, "depth_m": depth, "sources": sources}
        name = "error_m" if depth else "error_deg"
        metrics = {name: float(np.nanmedian(figures[name])), "snr_db": float(np.nanmedian(result.snr_db))}
        records.log(records.Record("locate", params, metrics, artifacts=result.files))
    return result


def _depth(plane_m: float | None, depth_m: Sequence[float] | None) -> tuple[float, float] | None:
    if plane_m is not None and depth_m is not None:
        raise InputError("Choose one of --plane-m and --depth-m.")
    if plane_m is None and depth_m is None:
        return None
    ends: list[Any] = [plane_m] * 2 if depth_m is None else np.ravel(depth_m).tolist()
    if len(ends) == 2 and all(map(is_number, ends)) and 0 < ends[0] <= ends[1] <= _FARTHEST_M:
        return float(ends[0]), float(ends[1])
    if depth_m is None:
        raise InputError(f"--plane-m is {plane_m}. Give the transmitters' z in metres, above 0 and to {_FARTHEST_M:g}.")
    raise InputError(f"--depth-m is {depth_m}. Give the nearest and the farthest z in metres, such as 0.2,1.")


def _finest_sheet(model: Model) -> Sheet:
    sheets = [sheet for network in model.networks if isinstance(sheet := sheet_of(model, network), Sheet)]
    if len(sheets) < len(model.networks):
        raise InputError("`locate` needs the model of a planar scan. With a turntable's, use `image` on its angles.")
    return max(sheets, key=lambda sheet: sheet.frequency_hz)


@own_threads()
def _found(
    model: Model, data: Measurements, region: Region, polarisation: str | None, sources: int
) -> dict[int, tuple[Fix, Real]]:
    configs, groups = recordings(data, known_feeds(model))
    finder, found = Finder(list(model.networks), configs, region, polarisation), {}
    with progress_bar("Locating") as progress:
        for group in groups:
            for position, fix in zip(group.positions.tolist(), finder.fixes(group, sources), strict=True):
                found[position] = fix
                progress(len(found), sum(len(one.positions) for one in groups))
    if not found:
        raise InputError(
            f"{data.source} has no reading but NaN or 0 from a feed and a polarisation that the model has."
        )
    return found


def _figures(found: dict[int, tuple[Fix, Real]], count: int, region: Region, sheet: Sheet) -> dict[str, Any]:
    """Each with an axis for the recordings, and one for the sources where it has a value for each."""
    cone, rows = valid_cone(sheet), {}
    for position, (fix, shares) in found.items():
        row: dict[str, Any] = {"snr_db": 10 * np.log10(fix.powers / fix.noise + 1e-30), "ambiguous": fix.ambiguous}
        plane = region.plane_near(fix.places[0])
        row |= {"maps": shares, "map_axis": region.axis[plane]}
        if region.depth_m:
            variances = fix.covariances.diagonal(axis1=1, axis2=2)
            row |= {"points_m": fix.places, "axis_errors_m": np.sqrt(variances), "error_m": np.sqrt(variances.sum(1))}
            marks = fix.places[:, :2] * region.places[plane * shares.size, 2] / fix.places[:, 2:]
            row |= {"valid": cone.holds_at(fix.places), "marks": marks}
        else:
            towards = headings(fix.places)
            along = np.einsum("si,sij,sj->s", towards, fix.covariances, towards)
            across = (fix.covariances.trace(axis1=1, axis2=2) - along) * towards[:, 2] ** 2
            angles = np.c_[np.arccos(towards[:, 2]), np.arctan2(towards[:, 1], towards[:, 0]) % (2 * np.pi)]
            row |= {"directions_deg": np.rad2deg(angles), "error_deg": np.rad2deg(np.sqrt(across))}
            row |= {"valid": cone.holds_toward(towards), "marks": towards[:, :2]}
        rows[position] = row
    blank = {
        name: np.full_like(value, False if name in ("valid", "ambiguous") else np.nan) for name, value in row.items()
    }
    return {name: np.array([rows.get(position, blank)[name] for position in range(count)]) for name in blank}


def _doubts(found: dict[int, tuple[Fix, Real]], valid: Bools, sheet: Sheet) -> list[str]:
    doubts = []
    if outside := [position for position in sorted(found) if not valid[position].all()]:
        doubts.append(outside_warning(sheet, f"In recording {numbered(outside)}, a transmitter lies"))
    if unsure := sorted(position for position, (fix, _) in found.items() if fix.ambiguous):
        doubts.append(
            f"In recording {numbered(unsure)}, other places fit nearly as well, which the error bars do not cover. "
            "Check the distance (--plane-m) and the number of --sources, or measure more configurations."
        )
    return doubts


def _range_notes(found: dict[int, tuple[Fix, Real]]) -> list[str]:
    by_delay = sum(fix.coherent for fix, _ in found.values())
    if not by_delay:
        return [
            "The range comes from the wave front's curvature alone. A band with one phase reference would add delay."
        ]
    return [
        f"In {by_delay} of {len(found)} recordings the range also comes from the delay over the band. Any cable that "
        "the calibration's probe did not have counts as distance."
    ]
