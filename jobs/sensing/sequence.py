"""`sequence`: the configurations to sense with, and their sensing matrix."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.files import PathLike
from dmacal.core.beamform.beam import power_db
from dmacal.core.beamform.drives import Drive, drives
from dmacal.core.beamform.options import whole
from dmacal.core.beamform.request import fixed_states
from dmacal.core.formats.outputs import exchange_path
from dmacal.core.model.model import Model
from dmacal.core.sense.design import design_sequence
from dmacal.jobs.base.console import progress_bar
from dmacal.jobs.base.results import brief
from dmacal.jobs.calibrate.predict import predict
from dmacal.jobs.files.loading import model_params
from dmacal.jobs.sensing.inputs import Band, Points, Polarisation, at_scene, in_band, sensing_model, signal_to_noise
from dmacal.jobs.tracking import records

_MOST_CONFIGS = 10_000


@brief
@dataclass(frozen=True, eq=False)
class SequenceResult:
    """The errors are the mean posterior variance of a scene of unit variance."""

    configs: Ints  # (count, elements)
    feeds: tuple[int, ...]  # that are read, from 1
    points: int
    expected_error_db: float
    random_error_db: float  # with as many random configurations
    noise_db: float  # the variance of a reading that the SNR stands for
    out: Path | None
    resolved: str | None
    warnings: list[str]
    T: Complex = field(repr=False)  # at the points, as `predict` gives it


def sequence(
    model: PathLike | Model,
    *,
    count: int,
    points: Points = None,
    snr_db: float = 20.0,
    echo: bool = False,
    feeds: Iterable[int] = (),
    polarisation: Polarisation = None,
    fixed: Mapping[int, int] | None = None,
    band: Band = None,
    frequency_hz: float | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    force: bool = False,
    track: bool = True,
) -> SequenceResult:
    """`count` configurations that best tell the `points` apart; by default, the scanned positions.

    `snr_db` is the mean power that random configurations receive from a scene of unit variance, over the noise. The
    scene is heard through `feeds` (by default all), or as an `echo` in R. `out` gets an exchange file with their T.
    """
    count, snr = whole(count, "--count", 1, _MOST_CONFIGS), signal_to_noise(snr_db)
    seed, listed = whole(seed, "The seed", 0, 2**63 - 1), points if isinstance(points, str | Path) else None
    path = None if out is None else exchange_path(out, force=force, inputs=[model, listed], simulated=True)
    fitted = sensing_model(model)
    scene, warnings = at_scene(in_band(fitted, band, frequency_hz)[0], points, polarisation)
    drive, held = _read_feeds(scene, list(feeds), echo=echo), fixed_states(scene, fixed or {})
    if track:
        records.prepare()
    with progress_bar("Choosing") as progress:
        design = design_sequence(
            list(scene.networks),
            count,
            snr,
            drive=drive,
            echo=echo,
            ties=scene.ties,
            fixed=held,
            seed=seed,
            progress=progress,
        )
    # Without its verdict, of which there has been a warning already.
    t = predict(replace(scene, info={}), design.configs, out=path, force=force, track=False).T
    assert t is not None
    result = SequenceResult(
        configs=design.configs,
        feeds=tuple(feed + 1 for feed in drive),
        points=scene.positions,
        expected_error_db=power_db(design.error),
        random_error_db=power_db(design.random_error),
        noise_db=power_db(design.noise),
        out=path,
        resolved=fitted.info.get("resolved"),
        warnings=warnings,
        T=t,
    )
    if track:
        params = {"count": count, "points": result.points, "snr_db": snr_db, "echo": echo, "feeds": result.feeds}
        metrics = {"expected_error_db": result.expected_error_db, "random_error_db": result.random_error_db}
        asked = model_params(model, fitted) | params | {"seed": seed}
        records.log(records.Record("sequence", asked, metrics, artifacts=[path] if path else []))
    return result


def _read_feeds(scene: Model, wanted: list[int], *, echo: bool) -> Drive:
    if echo and not scene.has_r:
        raise InputError("The model was fitted without R, and an echo is a change in R. Leave out --echo.")
    known = next(iter(drives(scene, range(scene.positions))), ())
    if not known:
        raise InputError("No one feed was measured at all of these points. Give fewer with --points.")
    chosen = sorted({whole(feed, "A feed of --feeds", 1, scene.feeds) - 1 for feed in wanted})
    if len(unknown := np.setdiff1d(chosen, known)):
        raise InputError(
            f"The model lacks the field of feed {numbered(unknown)} at these points. Choose other --feeds."
        )
    return tuple(chosen) or known
