"""`predict`: the fields of configurations that nobody has measured."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.files import PathLike
from dmacal.core.base.memory import require_prediction_memory
from dmacal.core.data.measurements import Measurements, roles_of
from dmacal.core.field.targets import at_points
from dmacal.core.formats.arrays.exchange import level_db, write_exchange
from dmacal.core.formats.outputs import exchange_path
from dmacal.core.formats.points import read_points
from dmacal.core.formats.tables.columns import read_configs
from dmacal.core.model.error_bars import predicted_errors, require_error_bars
from dmacal.core.model.model import Model
from dmacal.core.model.probes import ProbeGeometry, geometry_difference, probe_count, probe_geometry
from dmacal.jobs.base.console import say, warn
from dmacal.jobs.files.loading import model_params, usable_model
from dmacal.jobs.tracking.records import Record, log


@dataclass(frozen=True)
class PredictResult:
    """The arrays are as in an exchange file: they have a frequency axis only if the model has several.

    NaN marks an entry that was never measured. `R` is None if none was, and without phase `T_db` stands for `T`.
    """

    configurations: int
    out: Path | None
    resolved: str | None
    R: Complex | None = field(repr=False)
    T: Complex | None = field(repr=False)
    T_db: Real | None = field(repr=False)
    warnings: list[str] = field(default_factory=list)  # such as of points outside the valid cone
    R_error: Real | None = field(default=None, repr=False)  # the expected RMS error of each entry, without noise
    T_error: Real | None = field(default=None, repr=False)  # without phase, that of the magnitude 10^(T_db / 20)


def predict(
    model: PathLike | Model,
    configs: PathLike | ArrayLike,
    *,
    out: PathLike | None = None,
    points: PathLike | ArrayLike | None = None,
    polarisation: str | Sequence[str] | None = None,
    errors: bool = False,
    track: bool = True,
    force: bool = False,
) -> PredictResult:
    """R and T for configurations: an array, an .npz with `configs`, or a text table. `out` gets an exchange file.

    With `points`, T is at those in place of the scanned positions: an array (points, 3) in metres, an .npz with
    `positions_m` or `angles_deg`, or a table. For a turntable's model, the array is (points, 2): azimuth and elevation
    in degrees, far away. `polarisation` is "x" or "y", for all or for each, unless the file states it.
    `errors` adds the error bars.
    """
    source, listed = (given if isinstance(given, str | Path) else None for given in (configs, points))
    path = None if out is None else exchange_path(out, force=force, inputs=[model, source, listed], simulated=True)
    fitted = usable_model(model)
    if errors:
        require_error_bars(fitted)
    warnings: list[str] = []
    if points is not None:
        fitted, warnings = at_points(fitted, given_points(points, polarisation, turned=fitted.angles_deg is not None))
    elif polarisation is not None:
        raise InputError("--polarisation is that of --points. Give those too, or leave it out.")
    for warning in warnings:
        warn(warning)
    notes: list[str] = []
    if source is not None:
        configs = read_configs(source, elements=fitted.elements, states=fitted.states, notes=notes)
    for note in notes:
        say(f"{source}: {note}")
    given = np.atleast_2d(np.asarray(configs))
    require_prediction_memory(len(given), len(fitted.networks), fitted.positions, fitted.feeds)
    table = fitted.valid_configs(given)
    r, t = fitted.predict(table)
    frequency, bars = 0 if len(fitted.networks) == 1 else slice(None), {}
    if errors:
        blocks = zip(
            ("R_error", "T_error"), predicted_errors(fitted, table), (fitted.has_r, fitted.positions), strict=True
        )
        bars = {name: values[:, frequency] for name, values, known in blocks if known}
    if path is not None:
        t_row, t_position = np.indices((len(table), fitted.positions)).reshape(2, -1)
        predicted = Measurements(
            configs=table,
            r=r,
            roles=roles_of(table),
            sweeps=np.arange(len(table)),
            t=t[t_row, :, t_position],
            t_row=t_row,
            t_position=t_position,
            positions=fitted.positions,
            frequency_hz=fitted.frequency_hz,
            simulated=True,  # computed, not measured
            elements_m=fitted.elements_m,
            **probe_geometry(fitted),
        )
        write_exchange(predicted if fitted.phase else predicted.without_phase(), path, **bars)
    resolved = fitted.info.get("resolved")
    if track:
        log(Record("predict", params=model_params(model, fitted) | {"configurations": len(table)}))
    radiated = (t[:, frequency], None) if fitted.phase else (None, level_db(t[:, frequency]))
    return PredictResult(
        len(table),
        path,
        resolved,
        r[:, frequency] if fitted.has_r else None,
        radiated[0],
        radiated[1],
        warnings,
        **bars,
    )


def at_positions_of(model: Model, data: Measurements) -> Model:
    """The model at the data's positions, if those are others than its own and it knows its field there."""
    where = probe_geometry(data)
    elsewhere = model.positions != data.positions or geometry_difference(model, data)
    if not (data.has_t and probe_count(where) and elsewhere and all(network.sheet for network in model.networks)):
        return model
    with in_file(data.source):
        model, warnings = at_points(model, where)
    for warning in warnings:
        warn(warning)
    return model


def given_points(
    points: PathLike | ArrayLike, polarisation: str | Sequence[str] | None, *, turned: bool
) -> ProbeGeometry:
    """`--points` and `--polarisation`, checked. For a model that was `turned`, an array may hold angles."""
    if isinstance(points, str | Path):
        notes: list[str] = []
        where = read_points(points, notes)
        for note in notes:
            say(f"{points}: {note}")
    else:
        try:
            rows = np.atleast_2d(np.array(points, dtype=float))
        except (TypeError, ValueError):
            rows = np.zeros(0)
        angles = rows.shape[1:] == (2,) and turned and np.isfinite(rows).all()
        if not len(rows) or not (angles or rows.shape[1:] == (3,)):
            form = "azimuth and elevation, in degrees" if turned else "x, y and z, in metres"
            raise InputError(f"Give the points as rows of {form}.")
        where = {"angles_deg": rows} if angles else {"positions_m": rows}
    if polarisation is None:
        return where
    wanted, stated, count = np.array(polarisation, dtype=str), where.get("polarisation"), probe_count(where)
    if wanted.shape not in ((), (count,)) or not np.isin(wanted, ("x", "y")).all():
        raise InputError("Give the polarisation as x or y: one for all the points, or one for each.")
    if stated is not None and (stated != wanted).any():
        raise InputError(f"{points!s} states other polarisations than --polarisation. Leave that out.")
    where["polarisation"] = np.broadcast_to(wanted, count).copy()
    return where
