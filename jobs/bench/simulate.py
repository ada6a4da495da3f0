"""`simulate`: a bench to rehearse on."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dmacal.actors.drivers.catalogue import BUILT_IN
from dmacal.actors.rig_file import parse_rig, rig_text
from dmacal.actors.simulators.bench import STAGES, SimulatedBench
from dmacal.actors.simulators.named import bench_named, rig_tables
from dmacal.core.base.arrays import Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.files import PathLike, atomic_write
from dmacal.core.formats.outputs import output_path
from dmacal.core.simulate.twin import Twin, make_twin, with_noise
from dmacal.jobs.base.results import brief

_HEADING = "# A simulated bench. These addresses answer only while it is being served.\n"
_MOST_BYTES = 2 << 30  # of the simulated antenna's matrices


@brief
@dataclass(frozen=True)
class Simulation:
    text: str  # of the rig file
    rig: Path | None  # where that was written


@contextmanager
def simulate(
    *,
    out: PathLike | None = None,
    bench: str = "reference",
    feeds: int = 7,
    elements: int = 96,
    states: int = 2,
    grid: tuple[int, int] = (11, 11),
    frequency_hz: Sequence[float] | None = None,
    snr_r_db: float = 54.8,
    snr_t_db: float = 50.0,
    drift_deg_per_hour: float = 0.0,
    touchstone: PathLike | None = None,
    feed_ports: Sequence[int] = (),
    probe_ports: Sequence[int] = (),
    loads: Sequence[complex] = (),
    analyser: str = "keysight",
    stage: str | None = "grbl",
    real_time: bool = False,
    seed: int = 0,
    force: bool = False,
) -> Iterator[Simulation]:
    """Serve a simulated bench on loopback while the `with` block lasts.

    The antenna is a chaotic cavity, or the network in `touchstone`, whose other ports are the elements and end in
    `loads`. With no `stage`, fixed antennas stand at the positions; a `grid` of (0, 0) gives R only.
    Any other `bench` has its own antenna and instruments, and takes only the noise, drift, `real_time` and `seed`.
    """
    named, instruments = bench_named(bench), {"analyser": analyser, "stage": stage}
    antenna = (feeds, elements, states, tuple(grid), frequency_hz, touchstone, *feed_ports, *probe_ports, *loads)
    usual = antenna == (7, 96, 2, (11, 11), None, None)
    if named.instruments and not (usual and (analyser, stage) == ("keysight", "grbl")):
        raise InputError(f"--bench {bench} has its own antenna and instruments. Leave out the options that set those.")
    for kind, name, known in (("analyser", analyser, BUILT_IN["analyser"]), ("stage", stage, STAGES)):
        if name is not None and name not in known:
            raise InputError(f"There is no simulated {kind} {name!r} for this antenna. Choose from {', '.join(known)}.")
    if not (min(snr_r_db, snr_t_db) > -100 and np.isfinite(drift_deg_per_hour)) or np.isnan(snr_r_db + snr_t_db):
        raise InputError("The noise and the drift must be numbers, such as --snr-r-db 50; inf turns the noise off.")
    path = None if out is None else output_path(out, force=force, inputs=[touchstone])
    if usual:
        truth = named.truth(seed)
    elif touchstone is not None:
        from dmacal.core.simulate.touchstone_antenna import touchstone_antenna

        if not feed_ports or not loads:
            raise InputError("--touchstone needs --feed-ports and --loads, such as --feed-ports 1,2 --loads 0.9,-0.9.")
        truth = touchstone_antenna(
            touchstone, feeds=feed_ports, probes=probe_ports, loads=loads, frequency_hz=frequency_hz
        )
        _require_sweep(truth.frequency_hz, f"The frequencies of {touchstone}")
    elif feed_ports or probe_ports or loads:
        raise InputError("--feed-ports, --probe-ports and --loads describe a Touchstone file. Add --touchstone FILE.")
    else:
        frequencies = frequency_hz or (19e9,)
        _require_sweep(np.array(frequencies), "The frequencies")
        _require_size(feeds, elements, states, grid, len(frequencies))
        sizes = {"feeds": feeds, "elements": elements, "states": states}
        truth = make_twin(**sizes, grid=grid, frequency_hz=frequencies, seed=seed).truth
    twin = with_noise(truth, snr_r_db=snr_r_db, snr_t_db=snr_t_db, drift_deg_per_hour=drift_deg_per_hour)
    stated = named.stated if usual else None
    with simulated_rig(twin, path, stated, **instruments | named.instruments, real_time=real_time, seed=seed) as sim:
        yield Simulation(_HEADING + rig_text(rig_tables(twin, sim, stated)), path)


def named_rig(bench: str, path: PathLike, restart: int) -> AbstractContextManager[SimulatedBench]:
    """Serve a bench as `simulate` does by default."""
    named = bench_named(bench)
    return simulated_rig(with_noise(named.truth(0)), path, named.stated, **named.instruments, restart=restart)


def _require_sweep(frequency_hz: Real, subject: str) -> None:
    steps = np.diff(frequency_hz)
    even = not len(steps) or (steps.min() > 0 and np.ptp(steps) <= 1e-6 * steps.max())
    if not (np.isfinite(frequency_hz).all() and frequency_hz[0] >= 1e3 and even):
        raise InputError(f"{subject} must be in hertz, and rise in equal steps. Choose some with --frequency-hz 19e9.")


def _require_size(feeds: int, elements: int, states: int, grid: tuple[int, int], frequencies: int) -> None:
    if min(feeds, elements) < 1 or not 2 <= states <= 256 or min(grid) < 0:
        raise InputError("A simulated antenna needs at least one feed and one element, and from 2 to 256 states.")
    ports = feeds + elements
    if ports > 2100 or 16 * frequencies * ports * (ports + grid[0] * grid[1]) > _MOST_BYTES:
        raise InputError("That antenna is too large to simulate. Ask for fewer elements, positions or frequencies.")


@contextmanager
def simulated_rig(
    twin: Twin, path: PathLike | None, stated: Mapping[str, dict[str, Any]] | None = None, **instruments: Any
) -> Iterator[SimulatedBench]:
    """Serve a twin, and write its rig file. A twin whose positions have no coordinates gets no stage."""
    if twin.truth.positions_m is None and twin.truth.angles_deg is None:
        instruments["stage"] = None
    with SimulatedBench(twin, **instruments) as sim:
        if path is not None:
            write_rig(rig_tables(twin, sim, stated), path)
        yield sim


def write_rig(tables: dict[str, Any], path: PathLike) -> None:
    parse_rig(tables, "The simulated rig")
    with atomic_write(path) as file:
        file.write((_HEADING + rig_text(tables)).encode())
