"""`image`: the scene behind each recording."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.files import PathLike, atomic_write
from dmacal.core.data.measurements import Measurements
from dmacal.core.formats.outputs import output_path
from dmacal.core.model.model import Model
from dmacal.core.model.probes import probe_geometry
from dmacal.core.sense.scene import echoes, one_way, reconstruct
from dmacal.jobs.base.console import warn
from dmacal.jobs.base.pictures import picture_path
from dmacal.jobs.base.results import brief
from dmacal.jobs.files.loading import model_params
from dmacal.jobs.sensing.inputs import Band, Points, Polarisation, at_scene, signal_to_noise, with_data
from dmacal.jobs.tracking import records

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WEAK_DB = 0.0  # a mean SNR below which the scene explains less than it leaves


@brief
@dataclass(frozen=True, eq=False)
class ImageResult:
    """Each array has one row for each recording, which is NaN if that has no readings."""

    recordings: int
    points: int
    snr_db: Real  # the scene's mean power in a reading, over all that it does not explain
    expected_error_db: Real  # the power of the scene's error over that of the scene
    simulated: bool
    files: tuple[Path, ...]
    resolved: str | None
    warnings: list[str]
    scene: Complex = field(repr=False)  # (recordings, points)
    scene_error: Real = field(repr=False)  # the RMS error of each amplitude
    points_m: Real | None = field(repr=False)

    def figure(self) -> "Figure":
        """The first few scenes above their errors, as a matplotlib figure."""
        from dmacal.jobs.figures.sensing import scene_figure

        return scene_figure(self.scene, self.scene_error, self.points_m, simulated=self.simulated)


def image(
    model: PathLike | Model,
    data: PathLike | Measurements,
    *,
    points: Points = None,
    echo: bool = False,
    snr_db: float | None = None,
    polarisation: Polarisation = None,
    band: Band = None,
    frequency_hz: float | None = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
    track: bool = True,
) -> ImageResult:
    """The complex amplitude at each of the `points` (by default the scanned positions), for each position of `data`.

    With `echo` there is one scene, from the change in R. `snr_db` is estimated unless it is given.
    """
    inputs = [one for one in (model, data, points) if isinstance(one, str | Path)]
    path = None if out is None else output_path(out, force=force, inputs=inputs)
    picture = None if figure is None else picture_path(figure, force=force, inputs=[*inputs, out])
    snr = None if snr_db is None else signal_to_noise(snr_db)
    fitted, measured = with_data(model, data, band, frequency_hz, echo=echo)
    at, warnings = at_scene(fitted, points, polarisation)
    if track:
        records.prepare()
    count = 1 if echo else measured.positions
    scene = reconstruct((echoes if echo else one_way)(at, measured), count, snr)
    found_db = 10 * np.log10(scene.snr)
    for warning in (doubts := _doubts(at, found_db, echo=echo, estimated=snr is None)):
        warn(warning)
    result = ImageResult(
        recordings=count,
        points=at.positions,
        snr_db=found_db,
        expected_error_db=10 * np.log10(scene.relative_error),
        simulated=measured.simulated or bool(fitted.info.get("simulated")),
        files=tuple(filter(None, [path, picture])),
        resolved=fitted.info.get("resolved"),
        warnings=warnings + doubts,
        scene=scene.amplitudes,
        scene_error=scene.errors,
        points_m=at.positions_m,
    )
    if path:
        arrays: dict[str, Any] = {name: value for name, value in probe_geometry(at).items() if value is not None}
        arrays |= {"scene": result.scene, "scene_error": result.scene_error, "simulated": result.simulated}
        with atomic_write(path) as file:
            np.savez(file, **arrays)
    if picture:
        from dmacal.jobs.figures.drawing import save_picture

        save_picture(result.figure(), picture)
    if track:
        params = model_params(model, fitted) | {"data": measured.source, "points": result.points, "echo": echo}
        metrics = {name: float(np.nanmedian(getattr(result, name))) for name in ("snr_db", "expected_error_db")}
        records.log(records.Record("image", params, metrics, artifacts=result.files))
    return result


def _doubts(model: Model, snr_db: Real, *, echo: bool, estimated: bool) -> list[str]:
    doubts = []
    if estimated and (weak := int((snr_db < _WEAK_DB).sum())):
        doubts.append(
            f"In {weak} of {len(snr_db)} recordings, these points explain less than they leave. The signal is weaker "
            "than the noise, or comes from elsewhere, or the model no longer holds."
        )
    if echo and model.info.get("form") == "general":
        doubts.append("The model is not reciprocal, so an echo may not return as it went, and the scene may be wrong.")
    return doubts
