"""What the sensing jobs ask of their model, their points and their measurements."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.assess.compatibility import matched
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.base.files import PathLike
from dmacal.core.beamform.options import is_number
from dmacal.core.beamform.positions import SAME_POINT_M, known_positions
from dmacal.core.beamform.request import band_frequencies
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.screen import screen
from dmacal.core.field.targets import at_points
from dmacal.core.model.model import Model
from dmacal.core.model.probes import probe_geometry
from dmacal.jobs.base.console import warn
from dmacal.jobs.calibrate.predict import given_points
from dmacal.jobs.files.loading import load_data, model_label, usable_model

Band = str | Sequence[float] | None
Points = PathLike | ArrayLike | None
Polarisation = str | Sequence[str] | None
_MOST_SNR_DB = 120


def sensing_model(model: PathLike | Model) -> Model:
    fitted = usable_model(model)
    known_positions(fitted)
    if not fitted.phase:
        raise InputError("The model was fitted to powers, and sensing needs the phase of T. Calibrate with phase.")
    return fitted


def signal_to_noise(snr_db: float) -> float:
    if not (is_number(snr_db) and abs(snr_db) <= _MOST_SNR_DB):
        raise InputError(f"--snr-db is {snr_db!r}; give decibels within ±{_MOST_SNR_DB}, such as 20.")
    return float(10 ** (snr_db / 10))


def in_band(model: Model, band: Band, frequency_hz: float | None) -> tuple[Model, list[int]]:
    """The model at those of its frequencies, and their indices."""
    if band is None and frequency_hz is None:
        return model, list(range(len(model.networks)))
    kept = [model.frequency_index(one) for one in band_frequencies(model, band, frequency_hz)]
    return replace(model, networks=tuple(model.networks[k] for k in kept), frequency_hz=model.frequency_hz[kept]), kept


def with_data(
    named: PathLike | Model,
    data: PathLike | Measurements,
    band: Band,
    frequency_hz: float | None,
    *,
    echo: bool = False,
) -> tuple[Model, Measurements]:
    """Both at the same frequencies, and the data without filler values."""
    model, (loaded, filled) = sensing_model(named), screen(load_data(data))
    if echo and not (model.has_r and loaded.has_r):
        lacking = "The model was fitted without R" if loaded.has_r else f"{loaded.source} has no R"
        raise InputError(f"{lacking}, and an echo is a change in R. Measure R, or leave out --echo.")
    if not echo and not (loaded.has_t and loaded.phase):
        lacking = "only powers" if loaded.has_t else "no T"
        raise InputError(f"{loaded.source} has {lacking}. Record T with its phase, or use `image --echo` for R.")
    if filled:
        warn(f"Sweep {numbered(filled)} of {loaded.source} has filler values, which were left out.")
    model, kept = in_band(matched(model, loaded, model_label(named), positions=False), band, frequency_hz)
    return model, replace(loaded, r=loaded.r[:, kept], t=loaded.t[:, kept], frequency_hz=loaded.frequency_hz[kept])


def at_scene(model: Model, points: Points, polarisation: Polarisation) -> tuple[Model, list[str]]:
    """The model with the scene's points as its positions, and warnings, which have been shown. By default they are the
    scanned positions, which are also all that a model without a sheet can take."""
    if points is None:
        if polarisation is not None:
            raise InputError("--polarisation is that of --points. Give those too, or leave it out.")
        return _among_scanned(model, known_positions(model)), []
    where = given_points(points, polarisation, turned=model.angles_deg is not None)
    points_m, ways = where.get("positions_m"), where.get("polarisation")
    if any(network.sheet is None for network in model.networks) and not (model.positions_m is None or points_m is None):
        same = np.linalg.norm(points_m[:, None] - model.positions_m, axis=2) <= SAME_POINT_M
        if ways is not None and model.polarisation is not None:
            same &= ways[:, None] == model.polarisation
        if (same.sum(axis=1) == 1).all() and np.isin(same.argmax(axis=1), known_positions(model)).all():
            return _among_scanned(model, same.argmax(axis=1).tolist()), []
    model, warnings = at_points(model, where)
    for warning in warnings:
        warn(warning)
    return model, warnings


def _among_scanned(model: Model, positions: list[int]) -> Model:
    where = probe_geometry(model)
    for name in ("positions_m", "angles_deg", "polarisation"):
        if (values := where[name]) is not None:
            where[name] = values[positions]
    known = None if model.known is None else model.known[np.r_[: model.feeds, model.feeds + np.array(positions)]]
    networks = tuple(network.with_radiation(network.radiation[positions]) for network in model.networks)
    return replace(model, networks=networks, known=known, **where)
