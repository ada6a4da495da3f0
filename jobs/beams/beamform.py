"""`beamform`: the best configuration and feed signal for one request."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.beamform.beam import Beam, config_text, find_beam, power_db
from dmacal.core.beamform.files.beam_table import table_paths, write_beams
from dmacal.core.beamform.objectives import OwnFunction
from dmacal.core.beamform.options import BeamOptions, Position
from dmacal.core.beamform.request import Request, make_request
from dmacal.core.model.model import Model
from dmacal.jobs.base.console import progress_bar, warn
from dmacal.jobs.base.pictures import picture_path
from dmacal.jobs.files.loading import model_params, usable_model
from dmacal.jobs.tracking import records


def beamform(
    model: PathLike | Model,
    *,
    users: Iterable[Position] | int = (),
    nulls: Iterable[Position] | int = (),
    toward: Iterable[Sequence[float]] | Sequence[float] = (),
    null_toward: Iterable[Sequence[float]] | Sequence[float] = (),
    polarisation: str | None = None,
    reflection_weight: float = 0.0,
    objective: OwnFunction | str | None = None,
    noise_db: float | None = None,
    band: str | Sequence[float] | None = None,
    fixed: Mapping[int, int] | None = None,
    restarts: int = 20,
    search: str | None = None,
    seed: int = 0,
    bound: bool = False,
    frequency_hz: float | None = None,
    out: PathLike | None = None,
    figure: PathLike | None = None,
    force: bool = False,
    track: bool = True,
) -> Beam:
    """Give the weakest of `users` the most intensity, and `nulls` none.

    A position is its number from 1, or its coordinates in metres: `users=[61, (0.02, 0.0)]`. With `reflection_weight`
    w, the intensity is divided by 1 + w |R x|². `objective(r, t)` replaces all that by a score of your own, and may
    return `(score, x)`. `fixed` maps elements, from 1, to the states in which they stay. `search` is
    "descent" or "tabu"; by default, the one that suits the objective. A model of one position needs no `users`.

    A model that was fitted with an aperture takes coordinates anywhere in front, and directions as θ and φ in degrees:
    `toward=[(20, 45)]`, `null_toward`. These come after `users` and `nulls`, and are in one `polarisation`.

    `objective="rate"` gives each user a stream of its own, and maximises the sum of their rates. `noise_db` is the
    noise at a user over the total power fed, and `band` is "all" or (lowest, highest) in hertz. An own objective may
    return a precoder (feeds, users) in place of `x`.

    `bound` adds an intensity that no configuration exceeds. `out` saves the beam as Parquet and CSV, and `figure` the
    map that the model predicts for it, as PNG, PDF or SVG.
    """
    options = BeamOptions.among(locals())
    paths = None if out is None else table_paths(out, force=force, inputs=[model])
    picture = None if figure is None else picture_path(figure, force=force, inputs=[model])
    fitted = usable_model(model)
    request = make_request(fitted, options)
    for warning in request.warnings:
        warn(warning)
    if picture and not fitted.positions:
        raise InputError("The model has no radiated field (T), so there is no map to draw. Leave out --figure.")
    if track:
        records.prepare()
    with progress_bar("Searching") as progress:
        beam = replace(find_beam(request.networks(fitted), request, progress), resolved=fitted.info.get("resolved"))
    asked = model_params(model, fitted) | settings(request)
    if paths:
        write_beams([beam], paths, asked | antenna(fitted))
    beam = replace(beam, files=(*(paths or ()), *filter(None, [picture])))
    if picture:
        _save_figure(fitted, beam, frequency_hz, picture)
    if track:
        metrics = {"weakest_intensity": min(beam.intensity, default=None), "reflection_db": beam.reflection_db}
        metrics |= {"score": beam.score, "seconds": beam.seconds, "bound": beam.bound, "rate": beam.rate}
        records.log(records.Record("beamform", asked | described(beam), metrics, artifacts=beam.files))
    return beam


def _save_figure(model: Model, beam: Beam, frequency_hz: float | None, path: Path) -> None:
    from dmacal.jobs.figures.beam import beam_figure
    from dmacal.jobs.figures.drawing import save_picture

    save_picture(beam_figure(model, beam, frequency_hz=frequency_hz), path)


def settings(request: Request) -> dict[str, Any]:
    """The options of a request, but for its positions, as they are recorded."""
    band = [one and float(one) for one in request.frequency_hz]
    recorded = request.objective.settings() | {
        "fixed": {element + 1: state for element, state in request.fixed.items()},
        "restarts": request.restarts,
        "search": request.search,
        "seed": request.seed,
        "frequency_hz": band[0] if len(band) == 1 else None,
    }
    if len(band) > 1:
        recorded["band_hz"] = band
    if request.noise is not None:
        recorded["noise_db"] = round(power_db(request.noise), 9)
    return recorded | ({"polarisation": request.targets[0].polarisation} if request.targets else {})


def antenna(model: Model) -> dict[str, Any]:
    """What a table of beams must know to be of use without its model."""
    return {"states": model.states, "simulated": bool(model.info.get("simulated"))}


def described(beam: Beam) -> dict[str, Any]:
    """A beam as MLflow's parameters."""
    signal = [[value.real, value.imag] for value in beam.x.tolist()]
    targets = {"targets": [str(target) for target in beam.targets if target]} if beam.targets else {}
    return {"users": beam.users, "nulls": beam.nulls, "config": config_text(beam.config), "x": signal} | targets
