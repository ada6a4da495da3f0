"""`pattern`: the far field of a beam, or of a configuration and a feed signal."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.base.arrays import Bools, Complex, Ints, Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.beamform.beam import Beam, find_beam, power_db
from dmacal.core.beamform.drives import intensity_of
from dmacal.core.beamform.files.beam_table import read_beam
from dmacal.core.beamform.options import BeamOptions, Position, is_number, whole
from dmacal.core.beamform.request import make_request
from dmacal.core.data.measurements import Measurements, at_frequencies, entry_means
from dmacal.core.data.prepare import prepare
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.harmonics import along_cut
from dmacal.core.field.pattern import Pattern
from dmacal.core.field.polar import MeasuredPoints, PolarPattern, SeriesField, describe_beam, measured_points
from dmacal.core.field.propagation import theta_phi, unit_vectors
from dmacal.core.field.series import range_doubt
from dmacal.core.field.targets import (
    Target,
    chosen_polarisation,
    field_warnings,
    forward_direction,
    known_feeds,
    only_config,
    outside_warning,
    sheet_of,
)
from dmacal.core.formats.far_field import write_ffd, write_pattern_table
from dmacal.core.formats.outputs import output_path
from dmacal.core.model.model import Model
from dmacal.core.model.probes import angles_of, directions_at
from dmacal.core.model.sheet import Expansion, Series
from dmacal.jobs.base.console import warn
from dmacal.jobs.beams.given import one_config
from dmacal.jobs.files.loading import load_data, model_params, usable_model
from dmacal.jobs.tracking import records

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURES = (".png", ".pdf", ".svg")
_STEPS_DEG = (0.1, 30.0)


@dataclass(frozen=True, eq=False)
class PatternResult:
    """Levels are relative, since the probe's own gain and pattern are part of them."""

    peak_theta_deg: float
    peak_phi_deg: float
    peak_db: float  # what the probe would get at 1 m if the far field held there, over the fed power
    beamwidth_deg: tuple[
        float | None, float | None
    ]  # at half power, in the cuts along x and y, or azimuth and elevation
    sidelobe_db: float | None  # the highest, against the peak
    sidelobe_direction_deg: tuple[float, float] | None
    cross_db: float | None  # cross-polar over co-polar at the peak, if both were scanned
    polarisation: str | None  # the co-polar one
    cone_deg: float  # the valid cone's half-angle, at its narrowest
    config: Ints
    x: Complex
    simulated: bool
    resolved: str | None
    notes: list[str]
    warnings: list[str]
    files: tuple[Path, ...]
    theta_deg: Real = field(repr=False)  # (thetas,), from 0 to 90°, or to 180° from a turntable
    phi_deg: Real = field(repr=False)  # (phis,), from 0 to 360°
    co: Complex = field(repr=False)  # (thetas, phis). Of a turntable's cut, these three and the next are all (angles,)
    cross: Complex | None = field(repr=False)
    valid: Bools = field(repr=False)  # inside the valid cone
    described: Pattern | PolarPattern = field(repr=False)
    coverage: float | None = None  # of a turntable: the share of its circle, or of the sphere, that is valid
    peak_angles_deg: tuple[float, float] | None = None  # the azimuth and the elevation
    directivity_db: float | None = None  # if a turntable has scanned the whole sphere
    angles_deg: Real | None = field(default=None, repr=False)  # a turntable's two, for each entry of `co`
    measured: MeasuredPoints | None = field(default=None, repr=False)

    def figure(self) -> "Figure":
        """The map over direction and the cuts, as a matplotlib figure."""
        from dmacal.jobs.figures.drawing import finished, house_style
        from dmacal.jobs.figures.pattern import pattern_figure
        from dmacal.jobs.figures.polar import polar_figure

        with house_style(for_print=True):
            if isinstance(self.described, Pattern):
                return finished(pattern_figure(self.described), simulated=self.simulated)
            points = {"": self.measured} if self.measured else {}
            return finished(polar_figure({"": self.described}, points), simulated=self.simulated)


def pattern(
    model: PathLike | Model,
    config: PathLike | ArrayLike | None = None,
    *,
    x: ArrayLike | None = None,
    feed: int | None = None,
    beam: Beam | PathLike | None = None,
    row: int | None = None,
    users: Iterable[Position] | int = (),
    toward: Iterable[Sequence[float]] | Sequence[float] = (),
    polarisation: str | None = None,
    step_deg: float = 1.0,
    measured: PathLike | Measurements | None = None,
    frequency_hz: float | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    force: bool = False,
    track: bool = True,
) -> PatternResult:
    """The far field of a `config` with the feed signal `x` or one `feed`; of a `beam`, or a `row` of a saved table of
    beams; or of the beam that `beamform` finds for `users` and `toward`, which by default points along z.

    `config` is the states, or a file of configurations as for `predict`. `out` names the picture, the table (.csv) and
    the file for Ansys HFSS (.ffd), which are written side by side. A turntable's cuts also show the sweeps of that
    configuration in `measured`. A fixed antenna needs no `config`, and shows its own scan.
    """
    options = BeamOptions.among(locals())
    focusing = any(not isinstance(given, Sequence) or len(given) for given in (users, toward))
    if (config is not None) + (beam is not None) + focusing > 1:
        raise InputError("Choose one of --config, --beam, and --toward (or --users, --at).")
    if not (is_number(step_deg) and _STEPS_DEG[0] <= step_deg <= _STEPS_DEG[1]):
        raise InputError(f"--step-deg is {step_deg}; give {_STEPS_DEG[0]:g} to {_STEPS_DEG[1]:g} degrees.")
    fitted = usable_model(model)
    fixed = only_config(fitted)
    if config is None and beam is None and not focusing and (fitted.feeds == 1 or x is not None or feed is not None):
        config = fixed
    if config is None and (x is not None or feed is not None):
        raise InputError("--feed and --signal go with --config. A beam has its own feed signal.")
    aimed: list[Target | None] = []
    notes: list[str] = []
    if config is not None:
        states, signal = one_config(fitted, config, row), _signal(fitted, x, feed)
    elif isinstance(beam, str | os.PathLike):
        saved = read_beam(beam, row)
        states, signal, aimed = saved.config, _signal(fitted, saved.x, None), list(saved.targets)
        frequency_hz, polarisation = frequency_hz or saved.frequency_hz, polarisation or saved.polarisation
    else:
        network = fitted.at(frequency_hz)
        ahead = forward_direction(sheet_of(fitted, network))
        options = options if focusing else BeamOptions.among(vars(options) | {"toward": [ahead]})
        beam = beam or find_beam(network, make_request(fitted, options))
        states, signal, aimed = beam.config, _signal(fitted, beam.x, None), list(beam.targets[: len(beam.users)])
        polarisation = polarisation or next((target.polarisation for target in aimed if target), None)
    states, network = fitted.valid_configs(states)[0], fitted.at(frequency_hz)
    sheet = sheet_of(fitted, network)
    polarisation = chosen_polarisation(fitted, network, polarisation)
    lacking = _ffd_lacks(sheet, polarisation)
    paths = () if out is None else _paths(out, force, [model, config, measured, beam], with_ffd=not lacking)
    if out is not None and lacking:
        notes.append(f"No .ffd file was written, since {lacking}")
    elif out is not None and sheet.polarisations != "xy":
        notes.append("Only one polarisation was scanned, so the .ffd file has no cross-polar field.")

    described = describe_beam(network, states, signal, polarisation, [target.heading for target in aimed if target])
    peak, sidelobe, warnings = described.peak, described.sidelobe, field_warnings(fitted)
    if isinstance(described, Pattern):
        if measured is not None:
            raise InputError("--measured draws a turntable's points on its cuts, and this model is of a planar scan.")
        grid = _in_front(described, round(90 / step_deg))
    else:
        points = _measured(fitted, described.field, states, signal, measured, notes)
        grid = _all_round(described, round(90 / step_deg)) | {"measured": points}
        notes += _polar_notes(described)
    if outside := [name for name, lobe in (("peak", peak), ("highest sidelobe", sidelobe)) if lobe and not lobe.valid]:
        warnings.append(outside_warning(sheet, f"The {' and the '.join(outside)} lie{'s' * (len(outside) == 1)}"))
    result = PatternResult(
        peak_theta_deg=peak.angles_deg[0],
        peak_phi_deg=peak.angles_deg[1],
        peak_db=power_db(peak.intensity),
        beamwidth_deg=described.beamwidth_deg,
        sidelobe_db=described.sidelobe_db,
        sidelobe_direction_deg=sidelobe.angles_deg if sidelobe else None,
        cross_db=described.cross_db,
        polarisation=polarisation,
        config=states,
        x=signal,
        simulated=bool(fitted.info.get("simulated")),
        resolved=fitted.info.get("resolved"),
        notes=notes,
        warnings=warnings,
        files=paths,
        described=described,
        **grid,
    )
    for warning in warnings:
        warn(warning)
    if paths:
        _write(result, *paths)
    if track:
        figures = {name: getattr(result, name) for name in ("peak_theta_deg", "peak_phi_deg", "peak_db", "sidelobe_db")}
        records.log(records.Record("pattern", model_params(model, fitted), figures, artifacts=paths))
    return result


def _ffd_lacks(sheet: Expansion, polarisation: str | None) -> str | None:
    if isinstance(sheet, Series) and sheet.basis.cut:
        return "the scan is one cut, and that format holds a sphere."
    if not sheet.frequency_hz > 0:
        return "the model does not record its frequency."
    return None if polarisation else "the scan does not state its polarisation. --polarisation does."


def _in_front(described: Pattern, count: int) -> dict[str, Any]:
    """The result's arrays, with `count` steps in 90°."""
    far, cone = described.field, valid_cone(described.field.sheet)
    theta_deg, phi_deg = np.linspace(0, 90, count + 1), np.linspace(0, 360, 4 * count + 1)
    directions = unit_vectors(theta_deg[:, None], phi_deg).reshape(-1, 3)
    co, cross = far.toward(directions).reshape(2, count + 1, -1)
    return {
        "theta_deg": theta_deg,
        "phi_deg": phi_deg,
        "co": co,
        "cross": cross if far.has_cross else None,
        "valid": cone.holds_toward(directions).reshape(co.shape),
        "cone_deg": cone.half_angle_deg,
    }


def _all_round(described: PolarPattern, count: int) -> dict[str, Any]:
    far, series = described.field, described.field.sheet
    if series.basis.cut:
        angles_deg = along_cut(series.basis, np.linspace(-180, 180, 4 * count + 1))
        theta_deg, phi_deg = theta_phi(directions_at(angles_deg))
    else:
        theta_deg, phi_deg = np.linspace(0, 180, 2 * count + 1), np.linspace(0, 360, 4 * count + 1)
        angles_deg = angles_of(unit_vectors(theta_deg[:, None], phi_deg))
    co, cross = far.at(angles_deg.reshape(-1, 2)).reshape(2, *angles_deg.shape[:-1])
    valid = far.covers(angles_deg.reshape(-1, 2)).reshape(co.shape)
    within = theta_deg[:0] if series.basis.cut else theta_deg[np.logical_and.accumulate(valid.all(axis=1))]
    return {
        "theta_deg": theta_deg,
        "phi_deg": phi_deg,
        "co": co,
        "cross": cross if far.has_cross else None,
        "valid": valid,
        "cone_deg": float(within.max(initial=0)),
        "coverage": series.coverage,
        "peak_angles_deg": tuple(angles_of(described.peak.direction).tolist()),
        "directivity_db": described.directivity_db,
        "angles_deg": angles_deg,
    }


def _polar_notes(described: PolarPattern) -> list[str]:
    series = described.field.sheet
    notes = list(filter(None, [range_doubt(series, None)]))
    if described.directivity_db is not None and series.polarisations != "xy":
        notes.append("The directivity counts only the polarisation that was scanned, so it may be too high.")
    if described.directivity_db is not None and series.coverage < 1:
        notes.append("The directivity rests on an extrapolation over the part of the sphere that was not scanned.")
    return notes


def _measured(
    model: Model, far: SeriesField, config: Ints, x: Complex, source: PathLike | Measurements | None, notes: list[str]
) -> MeasuredPoints | None:
    k = next(k for k, network in enumerate(model.networks) if network.sheet is far.sheet)
    if source is None:  # a fixed antenna's positions hold what was measured there
        own = only_config(model) is not None
        return measured_points(far, model, intensity_of(model.predict(config)[1][0, k], x)) if own else None
    data = prepare(load_data(source), against=model).steady
    if data.angles_deg is None or (data.feeds, data.elements, data.range_m) != (
        model.feeds,
        model.elements,
        model.range_m,
    ):
        raise InputError(f"{data.source} is not a scan of this antenna at a turntable's angles, at the model's range.")
    if not data.phase and np.count_nonzero(x) > 1:
        raise InputError(
            f"{data.source} has only the power of each feed, which does not give that of several together."
        )
    if np.isfinite([*data.frequency_hz, far.sheet.frequency_hz]).all():
        data, k = at_frequencies(data, far.sheet.frequency_hz), 0
    elif len(data.frequency_hz) != len(model.networks):
        raise InputError(f"{data.source} has another number of frequencies than the model.")
    data = data.select_t((data.configs == config).all(axis=1)[data.t_row])
    if not len(data.t):
        notes.append(f"{data.source} has no sweep of this configuration, so no measured point is drawn.")
    return measured_points(far, data, intensity_of(entry_means(data.t[:, k], data.t_position, data.positions)[0], x))


def _signal(model: Model, x: ArrayLike | None, feed: int | None) -> Complex:
    """Of unit power."""
    if (x is None) == (feed is None) and (x is not None or model.feeds > 1):
        raise InputError(f"Say how the {model.feeds} feeds are driven, with one of --feed and --signal.")
    if x is None:
        x = np.eye(model.feeds)[whole(1 if feed is None else feed, "--feed", 1, model.feeds) - 1]
    try:
        signal = np.atleast_1d(np.array(x, dtype=complex))
    except (TypeError, ValueError):
        signal = np.zeros(0, dtype=complex)
    if signal.shape != (model.feeds,) or not 0 < np.linalg.norm(signal) < np.inf:
        raise InputError(f"The feed signal must be {model.feeds} complex numbers, not all 0, such as 1,0.5-0.5j.")
    if len(unknown := np.flatnonzero((signal != 0) & ~known_feeds(model))):
        raise InputError(f"The field of feed {unknown[0] + 1} was never measured. Give it no signal.")
    return np.asarray(signal / np.linalg.norm(signal))


def _paths(out: PathLike, force: bool, inputs: list[object], *, with_ffd: bool) -> tuple[Path, ...]:
    stem, picture = Path(out), ".png"
    if stem.is_dir() or os.fspath(out).endswith(("/", os.sep)):
        stem /= "pattern"
    elif (suffix := stem.suffix.lower()) in (*_PICTURES, ".csv", ".ffd"):
        stem, picture = stem.with_suffix(""), suffix if suffix in _PICTURES else picture
    files = [given for given in inputs if isinstance(given, str | os.PathLike) and os.path.lexists(given)]
    if isinstance(beam := inputs[-1], str | os.PathLike):  # its table has a twin, which bears the same name
        files.append(Path(beam).with_suffix(".csv"))
    suffixes = (picture, ".csv", ".ffd")[: 2 + with_ffd]
    return tuple(output_path(f"{stem}{suffix}", force=force, inputs=files) for suffix in suffixes)


def _write(result: PatternResult, picture: Path, table: Path, ffd: Path | None = None) -> None:
    from dmacal.jobs.figures.drawing import save_picture

    theta, phi = result.theta_deg, result.phi_deg
    if result.co.ndim == 2:
        theta, phi = (angles.ravel() for angles in np.meshgrid(theta, phi, indexing="ij"))
    angles = {"theta": theta, "phi": phi}
    if result.angles_deg is not None:
        angles |= dict(zip(("azimuth", "elevation"), result.angles_deg.reshape(-1, 2).T, strict=True))
    fields = {"co": result.co.ravel()} | ({} if result.cross is None else {"cross": result.cross.ravel()})
    write_pattern_table(table, angles, fields, result.described.peak.intensity, result.valid.ravel())
    if ffd:
        far, (thetas, phis) = result.described.field, result.co.shape
        sphere = np.zeros((2, (phis + 1) // 2, phis), dtype=complex)  # a sheet knows nothing behind the antenna
        sphere[:, :thetas] = far.spherical(theta, phi).reshape(2, thetas, phis)
        write_ffd(ffd, far.sheet.frequency_hz, sphere)
    save_picture(result.figure(), picture)
