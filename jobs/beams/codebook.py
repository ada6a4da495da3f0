"""Many beams at once, as batched Ray tasks: one for every position, or one for each row of a table of users."""

import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real
from dmacal.core.base.errors import InputError, in_file, numbered
from dmacal.core.base.files import PathLike
from dmacal.core.beamform.aim import aim, direction_grid
from dmacal.core.beamform.beam import Beam, find_beam, power_db
from dmacal.core.beamform.files.beam_table import table_paths, write_beams
from dmacal.core.beamform.files.pairs import Row, read_pairs
from dmacal.core.beamform.objectives import OwnFunction
from dmacal.core.beamform.options import BeamOptions, Position
from dmacal.core.beamform.positions import known_positions, locate
from dmacal.core.beamform.request import Request, make_request, request_frequencies
from dmacal.core.field.targets import Target, field_warnings, outside_warning
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.jobs.base.console import progress_bar, say, warn
from dmacal.jobs.beams.beamform import antenna, settings
from dmacal.jobs.cluster.tasks import map_tasks
from dmacal.jobs.files.loading import model_params, usable_model
from dmacal.jobs.tracking import records

_BATCH = 8  # searches in one task: long beside Ray's overhead, and short enough to share out evenly
_DESCENT_S, _BOUND_S, _TABU_COST = 1e-3, 1.0, 3  # only to decide whether Ray is worth its start


@dataclass(frozen=True, eq=False, repr=False)
class Codebook:
    """Each field up to `reflection_db` has one entry for each beam, as `Beam` has it."""

    users: list[tuple[int, ...]]
    nulls: list[tuple[int, ...]]
    config: Ints
    x: Complex
    intensity: list[Real]
    reflection_db: list[float | None]
    parquet: Path | None
    csv: Path | None
    seconds: float
    resolved: str | None
    bound: list[float | None]  # for each beam, if asked for
    relative: bool
    notes: tuple[str, ...]
    targets: list[tuple[Target | None, ...]]  # for each beam
    warnings: tuple[str, ...]
    intensity_error: list[Real | None]  # for each beam
    expected_depth_db: list[Real | None]
    precoder: list[Complex | None]
    rate: list[float | None]
    sinr_db: list[Real | None]

    def __repr__(self) -> str:
        weakest = [power_db(values.min()) for values in self.intensity]
        return f"<Codebook: {len(weakest)} beams, from {min(weakest):.2f} to {max(weakest):.2f} dB>"


def make_codebook(
    model: PathLike | Model,
    *,
    pairs: PathLike | Iterable[Iterable[Position]] | None = None,
    nulls: Iterable[Position] | int = (),
    directions: float | Sequence[float] | None = None,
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
    force: bool = False,
    address: str | None = None,
    track: bool = True,
) -> Codebook:
    """A beam for every position or, given `pairs` (a table's file, or a list of lists of users), for each of its rows.

    With `directions`, a beam for each direction of a grid: its step in degrees, which fills the valid cone, or its step
    and its largest θ. Each is the beam that `beamform` gives with the same options. `out` names the Parquet and CSV
    files.
    """
    options = BeamOptions.among(locals())
    started = time.perf_counter()
    paths = None if out is None else table_paths(out, force=force, inputs=[model, pairs])
    fitted = usable_model(model)
    frequencies = request_frequencies(fitted, options)
    networks, middle_hz = [fitted.at(one) for one in frequencies], frequencies[len(frequencies) // 2]
    if pairs is not None and directions is not None:
        raise InputError("Choose one of --pairs and --directions.")
    aimed = aim(fitted, replace(options, frequency_hz=middle_hz))
    numbers = [null + 1 for null in locate(aimed.model, aimed.options.nulls, "null")]
    shared_nulls = [
        null if null <= fitted.positions else aimed.targets[null - fitted.positions - 1].point_m for null in numbers
    ]
    options = replace(options, nulls=[null for null in shared_nulls if null])
    # Tried once by themselves, so that a fault in the options is not blamed on a row.
    spare = [index + 1 for index in known_positions(fitted) if index + 1 not in shared_nulls]
    common = make_request(fitted, replace(options, users=spare[:1]))
    if directions is not None:
        taken = [target.heading for target in aimed.targets if target.direction_deg]
        grid = [one for one in direction_grid(fitted, middle_hz, directions) if not _among(one, taken)]
        requests = [make_request(fitted, replace(options, toward=[direction])) for direction in grid]
    else:
        if pairs is None:
            _mention_unscanned(fitted)
        rows = [Row(f"Position {user}", [user], []) for user in spare] if pairs is None else _rows(pairs)
        requests = [_request(fitted, options, row) for row in rows]
    if not requests:
        raise InputError("The nulls leave nothing to focus on. Ask for fewer.")
    warnings = _warnings(fitted, networks[0], requests)
    for warning in warnings:
        warn(warning)
    if track:
        records.prepare()
    beams = _search_all(networks, requests, address)
    seconds, asked = time.perf_counter() - started, model_params(model, fitted) | settings(common)
    asked = settings(requests[0]) | asked  # for the polarisation, which only targets have
    asked["search"] = " and ".join(sorted({request.search for request in requests}))
    asked |= antenna(fitted)
    if paths:
        write_beams(beams, paths, asked)
    if track:
        _log(beams, paths, asked, seconds)
    return Codebook(
        users=[beam.users for beam in beams],
        nulls=[beam.nulls for beam in beams],
        config=np.array([beam.config for beam in beams]),
        x=np.array([beam.x for beam in beams])
        if all(len(beam.x) for beam in beams)
        else np.zeros((len(beams), 0), complex),
        intensity=[beam.intensity for beam in beams],
        reflection_db=[beam.reflection_db for beam in beams],
        parquet=paths and paths[0],
        csv=paths and paths[1],
        seconds=seconds,
        resolved=fitted.info.get("resolved"),
        bound=[beam.bound for beam in beams],
        relative=common.relative,
        notes=tuple(dict.fromkeys(note for beam in beams for note in beam.notes)),
        targets=[beam.targets for beam in beams],
        warnings=warnings,
        intensity_error=[beam.intensity_error for beam in beams],
        expected_depth_db=[beam.expected_depth_db for beam in beams],
        precoder=[beam.precoder for beam in beams],
        rate=[beam.rate for beam in beams],
        sinr_db=[beam.sinr_db for beam in beams],
    )


def _request(model: Model, options: BeamOptions, row: Row) -> Request:
    shared = list(options.nulls) if isinstance(options.nulls, Iterable) else []
    with in_file(row.where):
        nulls = shared + [null for null in row.nulls if null not in shared]
        return make_request(model, replace(options, users=row.users, nulls=nulls))


def _among(direction_deg: tuple[float, ...], headings: list[Real]) -> bool:
    return any(np.allclose(Target(direction_deg=direction_deg).heading, one, atol=1e-6) for one in headings)


def _warnings(model: Model, network: Multiport, requests: list[Request]) -> tuple[str, ...]:
    """Once for the whole codebook."""
    if network.sheet is None or not any(request.targets for request in requests):
        return ()
    outside = sum(not all(target.valid for target in request.targets) for request in requests)
    which = f"{outside} of the {len(requests)} beams have a user or a null"
    return (*field_warnings(model), *[outside_warning(network.sheet, which)] * bool(outside))


def _mention_unscanned(model: Model) -> None:
    if unknown := sorted(set(range(model.positions)).difference(known_positions(model))):
        warn(f"The model has no field at position {numbered(unknown)}, so the codebook has no beam there.")


def _rows(pairs: PathLike | Iterable[Iterable[Position]]) -> list[Row]:
    if isinstance(pairs, Iterable) and not isinstance(pairs, str):
        listed = list(pairs)
        if not listed or not all(isinstance(users, Iterable) for users in listed):
            raise InputError("Give the pairs as a list of lists of users, such as [(1, 2), (1, 3)].")
        return [Row(f"Pair {number}", list(users), []) for number, users in enumerate(listed, 1)]
    rows, unused = read_pairs(pairs)
    if unused:
        say(f"These columns of {pairs} were not used: {', '.join(unused)}.")
    return rows


def _search_batch(networks: list[Multiport], requests: list[Request]) -> list[Beam]:
    return [find_beam(networks, request) for request in requests]


def _guess_s(network: Multiport, request: Request) -> float:
    """Roughly how long a search takes, scaled from a descent on 96 elements."""
    size = network.elements * (network.states - 1) / 96
    slower = (_TABU_COST if request.search == "tabu" else 1) * len(request.objective.users) * len(request.drives)
    return _DESCENT_S * size**2 * request.restarts * slower + request.bound * _BOUND_S * size**3


def _search_all(networks: list[Multiport], requests: list[Request], address: str | None) -> list[Beam]:
    batches = [requests[start : start + _BATCH] for start in range(0, len(requests), _BATCH)]
    found: dict[int, list[Beam]] = {}
    work_s = len(networks) * sum(_guess_s(networks[0], request) for request in requests)
    tasks = map_tasks(_search_batch, [one.referenced for one in networks], batches, address=address, work_s=work_s)
    with progress_bar("Beams") as progress, closing(tasks):
        for index, beams in tasks:
            if isinstance(beams, Exception):
                raise beams
            found[index] = beams
            progress(min(len(found) * _BATCH, len(requests)), len(requests))
    return [beam for index in sorted(found) for beam in found[index]]


def _log(beams: list[Beam], paths: tuple[Path, Path] | None, asked: dict[str, Any], seconds: float) -> None:
    weakest = [beam.intensity.min() for beam in beams]
    metrics = {"beams": len(beams), "seconds": seconds}
    metrics |= {"weakest_intensity": min(weakest), "median_intensity": float(np.median(weakest))}
    with tempfile.TemporaryDirectory() as folder:
        if paths is None:
            paths = table_paths(folder, force=False)
            write_beams(beams, paths, asked)
        records.log(records.Record("codebook", asked, metrics, artifacts=paths))
