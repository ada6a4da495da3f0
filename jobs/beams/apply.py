"""`apply`: put a beam on the antenna, and compare what the bench measures with what the model predicted."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dmacal.core.assess.staleness import Agreement, agreement, diagnosis
from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike
from dmacal.core.beamform.beam import Beam, find_beam, given_beam, own_streams, power_db, weakest_served
from dmacal.core.beamform.drives import known_entries
from dmacal.core.beamform.objectives import OwnFunction
from dmacal.core.beamform.options import BeamOptions, Position
from dmacal.core.beamform.positions import known_positions
from dmacal.core.beamform.rate import sinr, sum_rate
from dmacal.core.beamform.request import Request, make_request
from dmacal.core.data.measurements import Measurements
from dmacal.core.field.targets import Target
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import random_configs
from dmacal.jobs.base.console import progress_bar, warn
from dmacal.jobs.base.results import brief
from dmacal.jobs.beams.beamform import described, settings
from dmacal.jobs.beams.given import config_request, saved_request
from dmacal.jobs.bench.rig_match import mention_mixed, open_rig_of, rig_frequency, rig_positions
from dmacal.jobs.bench.session import connected
from dmacal.jobs.files.loading import model_params, usable_model
from dmacal.jobs.tracking import records

_PROBES, _FEWEST_VALUES = 5, 20  # random configurations, measured beside the beam to judge the model
# A few sweeps cannot tell the errors of a switch's paths from the model's. So no more accuracy than this is expected,
# and each entry is allowed a constant error: a share of its size, and in R a leak.
_PATHS_DB, _PATH_GAIN, _PATH_LEAK = 35.0, 0.06, 0.015
_SPREAD = 100  # configurations over which the model's variation is taken
_MOST_BARS = 5.0


@brief
@dataclass(frozen=True, eq=False)
class Applied:
    """The beam that the antenna now holds. On a rig with no probe, the lists of measured figures are empty."""

    users: tuple[int, ...]
    nulls: tuple[int, ...]
    config: Ints
    x: Complex
    intensity: Real  # predicted, at each user
    measured_intensity: Real
    error_db: Real  # measured over predicted
    null_depth_db: Real  # measured, below the weakest user
    reflection_db: float | None  # predicted
    measured_reflection_db: float | None
    accuracy_r_db: float | None  # on random configurations, now
    accuracy_t_db: float | None
    stale: bool
    changed: str | None  # "R" calls for a new calibration, and "T" for `refresh`
    advice: str | None
    simulated: bool
    resolved: str | None
    rf_off: bool = True  # false if the source is not dmacal's to turn off
    targets: tuple[Target | None, ...] = ()  # as a `Beam` has them
    intensity_error: Real | None = None  # the error bar of each `intensity`
    error_bars_off: Real | None = None  # measured less predicted, over that bar and the measurement's noise together
    precoder: Complex | None = None  # (1, feeds, users), if each user has a stream of its own
    rate: float | None = None  # predicted
    measured_rate: float | None = None  # from the measured T, with the stated noise
    measured_sinr_db: Real | None = None  # (1, users)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def apply(
    model: PathLike | Model,
    rig: PathLike | None = None,
    *,
    beam: PathLike | None = None,
    config: PathLike | ArrayLike | None = None,
    row: int | None = None,
    users: Iterable[Position] | int = (),
    nulls: Iterable[Position] | int = (),
    toward: Iterable[Sequence[float]] | Sequence[float] = (),
    null_toward: Iterable[Sequence[float]] | Sequence[float] = (),
    polarisation: str | None = None,
    reflection_weight: float = 0.0,
    objective: OwnFunction | str | None = None,
    noise_db: float | None = None,
    fixed: Mapping[int, int] | None = None,
    restarts: int = 20,
    search: str | None = None,
    seed: int = 0,
    frequency_hz: float | None = None,
    address: str | None = None,
    track: bool = True,
) -> Applied:
    """Find the beam that `beamform` would, measure it at the users and nulls, and leave its configuration latched.

    In place of a search, `beam` names a saved table of beams, and `config` gives the states or a file of them; `row`
    chooses one of several. A model of a simulated bench needs no `rig`.
    """
    options = BeamOptions.among(locals())
    fitted, given = usable_model(model), None
    if beam is not None and config is not None:
        raise InputError("Choose one of --beam and --config.")
    if beam is not None:
        request, given = saved_request(fitted, options, beam, row)
    elif config is not None:
        request, given = config_request(fitted, options, config, row)
    elif row is not None:
        raise InputError("--row chooses a row of --beam or --config. Give one of those, or leave it out.")
    else:
        fitted.at(frequency_hz)  # a rate would otherwise be for the whole band
        request = make_request(fitted, options)
    (frequency_hz,), (network,) = request.frequency_hz, request.networks(fitted)
    with open_rig_of(fitted, rig) as described_rig:
        frequency = rig_frequency(described_rig, fitted, frequency_hz)
        positions = request.objective.users + request.nulls if described_rig.positions else ()
        positions = () if request.targets else positions  # the stage knows only its own grid
        witnesses = positions
        if not (positions or (fitted.has_r and described_rig.coverage.of_r)):
            if not (given and described_rig.positions and fitted.positions):
                raise InputError("There is nothing to compare: name a scanned position, on a rig that has a probe.")
            witnesses = tuple(known_positions(fitted)[:1])
        places = rig_positions(described_rig, fitted, witnesses)
        mention_mixed(described_rig, fitted)
        if track:
            records.prepare()
        with progress_bar("Searching") as progress:
            found = given_beam(network, request, *given) if given else find_beam(network, request, progress)
        configs = np.vstack([_probes(network, request, fitted.has_r), found.config])
        with connected(described_rig, address) as bench, progress_bar("Measuring") as progress:
            # Twice, to tell noise from error; the beam comes last, so it is what stays latched.
            data = bench.measure(np.tile(configs, (2, 1)), places, progress=progress)
    switched = len(described_rig.signal_paths) > 1
    data = data.select_frequency(frequency)
    result = _compare(fitted, request, found, configs, witnesses, data, switched, at_users=bool(positions))
    result = replace(result, rf_off=bench.supervisor.controls_source)
    if found.users and not positions:
        cause = "The probe goes only to the scanned positions" if found.targets else "The rig has no probe"
        warn(f"{cause}, so only {'the model' if witnesses else 'R'} was checked: the intensity was not measured.")
    for warning in (*result.warnings, *filter(None, [result.advice])):
        warn(warning)
    if track:
        params = model_params(model, fitted) | settings(request) | described(found)
        params |= {"beam": os.fspath(beam), "row": row} if beam else {}
        params |= {"rig": rig, "simulated": result.simulated, "changed": result.changed}
        records.log(records.Record("apply", params, _metrics(result)))
    return result


def _probes(network: Multiport, request: Request, has_r: bool) -> Ints:
    count = _PROBES if has_r else max(_PROBES, _FEWEST_VALUES // network.feeds)
    configs = random_configs(np.random.default_rng([request.seed, 5]), count, network.elements, network.states)
    configs[:, list(request.fixed)] = list(request.fixed.values())
    return request.ties.expand(configs[:, request.ties.free]) if request.ties else configs


def _compare(
    model: Model,
    request: Request,
    beam: Beam,
    configs: Ints,
    positions: tuple[int, ...],
    data: Measurements,
    switched: bool,
    *,
    at_users: bool,
) -> Applied:
    """`positions` are the beam's users and nulls if `at_users`."""
    (network,), feeds = request.networks(model), model.feeds
    # Both as (repeat, configuration, ...). A stage gives R again at each position.
    r = data.r[-2 * len(configs) :].reshape(2, len(configs), feeds, feeds)
    t = data.t.reshape(len(positions), 2, len(configs), feeds).transpose(1, 2, 0, 3)
    random = random_configs(np.random.default_rng(0), _SPREAD, network.elements, network.states)
    predicted_r, predicted_t = network.respond(np.vstack([configs[:-1], random]), positions)
    known = known_entries(model)

    def judged(name: str, measured: Complex, predicted: Complex, entries: Bools) -> Agreement | None:
        probed, spread = np.split(np.where(entries, predicted, np.nan), [len(configs) - 1])
        measured, fitted_db = (
            measured[:, :-1],
            model.info.get("zeta_r_db") if name == "R" else model.info.get("zeta_t_db"),
        )
        if np.isnan(measured[0] + probed).all():
            return None
        if switched:
            offset = np.nan_to_num((measured - probed).mean(axis=(0, 1)))
            allowed = _PATH_GAIN * abs(probed).mean(axis=0) + _PATH_LEAK * (name == "R")
            measured = measured - offset * np.minimum(1, allowed / (abs(offset) + 1e-300))
            fitted_db = min(_PATHS_DB, fitted_db or _PATHS_DB)
        return agreement(measured, probed, spread, fitted_db)

    for_r = judged("R", r, predicted_r, known[:feeds])
    seen_t, predicted_t = (t, predicted_t) if model.phase else (abs(t) + 0j, abs(predicted_t) + 0j)
    for_t = judged("T", seen_t, predicted_t, known[feeds:][list(positions)])
    changed, advice = diagnosis(for_r, for_t)
    precoder = beam.x[:, None] if beam.precoder is None else beam.precoder[0]
    driven = np.flatnonzero(precoder.any(axis=1))
    reflected = power(r[:, -1].mean(axis=0)[:, driven] @ precoder[driven]).sum() if len(driven) else np.nan
    result = Applied(
        users=beam.users,
        nulls=beam.nulls,
        config=beam.config,
        x=beam.x,
        intensity=beam.intensity,
        measured_intensity=np.zeros(0),
        error_db=np.zeros(0),
        null_depth_db=np.zeros(0),
        reflection_db=beam.reflection_db,
        measured_reflection_db=None if np.isnan(reflected) else power_db(reflected),
        accuracy_r_db=for_r.accuracy_db if for_r else None,
        accuracy_t_db=for_t.accuracy_db if for_t else None,
        stale=changed is not None,
        changed=changed,
        advice=advice,
        simulated=data.simulated,
        resolved=model.info.get("resolved"),
        targets=beam.targets,
        intensity_error=beam.intensity_error,
        precoder=beam.precoder,
        rate=beam.rate,
        notes=beam.notes,
        warnings=beam.warnings,
    )
    if not (at_users and len(driven)):
        return result
    if np.isnan(t[:, -1][..., driven]).any():
        raise InputError(
            "The rig's paths do not reach every feed that the beam drives. Use the rig of the calibration."
        )
    return _with_levels(result, t[..., driven] @ precoder[driven], request.noise, switched)


def _with_levels(result: Applied, waves: Complex, noise: float | None, switched: bool) -> Applied:
    """`waves` is (repeat, configuration, users and nulls, streams), with the beam's configuration last."""
    users, powers = len(result.users), power(waves[:, -1].mean(axis=0))[None]
    levels = own_streams(powers, users)
    result = replace(
        result,
        measured_intensity=levels[:users],
        error_db=np.array(list(map(power_db, levels, result.intensity))),
        null_depth_db=np.array([power_db(weakest_served(levels[:users]), leak) for leak in levels[users:]]),
    )
    if noise is not None and result.precoder is not None:
        sinr_db = np.vectorize(power_db)(sinr(powers[:, :users], noise))
        result = replace(result, measured_rate=float(sum_rate(powers[0, :users], noise)), measured_sinr_db=sinr_db)
    if result.intensity_error is None:
        return result
    of_mean = own_streams(power(waves[0] - waves[1]) / 4, users)[:users]  # the noise's variance in the mean of two
    paths = 2 * _PATH_GAIN / _MOST_BARS * result.intensity * switched
    bars = np.sqrt(result.intensity_error**2 + 2 * result.intensity * of_mean + of_mean**2 + paths**2)
    off = (levels[:users] - result.intensity) / np.maximum(bars, 1e-300)
    worst = int(abs(off).argmax())
    warning = (
        f"The measured intensity is {abs(result.error_db[worst]):.2f} dB {'above' if off[worst] > 0 else 'below'} the "
        f"prediction, which is {abs(off[worst]):.0f} error bars. The bars do not cover a drift of the gain since the "
        "calibration, or a receiver that compresses at a beam's level. Compression shrinks if you lower the source's "
        "power; a drift stays, and calls for `dmacal refresh`."
    )
    return replace(
        result, error_bars_off=off, warnings=result.warnings + (warning,) * bool(abs(off[worst]) > _MOST_BARS)
    )


def _metrics(result: Applied) -> dict[str, float | None]:
    return {
        "weakest_intensity": min(result.intensity, default=None),
        "weakest_measured_intensity": min(result.measured_intensity, default=None),
        "largest_error_db": max(abs(result.error_db), default=None),
        "least_null_depth_db": min(result.null_depth_db, default=None),
        "measured_reflection_db": result.measured_reflection_db,
        "accuracy_r_db": result.accuracy_r_db,
        "accuracy_t_db": result.accuracy_t_db,
        "stale": result.stale,
        "measured_rate": result.measured_rate,
    }
