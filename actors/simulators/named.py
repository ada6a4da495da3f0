"""The simulated benches that have names, and the rig file of any simulated bench."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmacal.actors.axes import AXES
from dmacal.actors.rig import VERSION
from dmacal.actors.simulators.bench import METER, SimulatedBench
from dmacal.actors.simulators.routing import cal_set_of
from dmacal.core.base.arrays import Real
from dmacal.core.base.errors import InputError
from dmacal.core.model.model import Model
from dmacal.core.plans.grid import probe_grid
from dmacal.core.simulate.surface import surface_antenna, turntable_antenna
from dmacal.core.simulate.twin import Twin, make_twin


@dataclass(frozen=True)
class NamedBench:
    feeds: int
    elements: int  # as the rig counts them
    truth: Callable[[int], Model]  # from a seed
    instruments: dict[str, Any] = field(default_factory=dict)  # the keywords of `SimulatedBench`
    stated: dict[str, dict[str, Any]] = field(default_factory=dict)  # further keys of the rig file's tables


BENCHES = {
    "reference": NamedBench(7, 96, lambda seed: make_twin(seed=seed).truth, stated={"antenna": {"aperture_m": 0.2}}),
    "switched": NamedBench(
        4,
        24,
        lambda seed: make_twin(feeds=4, elements=24, grid=(5, 5), seed=seed).truth,
        {"analyser": "ena", "switch": "mini-circuits", "path_errors": True},
    ),
    "surface": NamedBench(
        1,
        40,
        lambda seed: surface_antenna(rows=5, columns=8, spacing=0.3, seed=seed),
        {"analyser": "copper-mountain", "reflection": False, "stage": None, "controller": "described"},
        {"antenna": {"layout": {"rows": 5, "columns": 8, "step_m": 0.017}}},
    ),
    "power": NamedBench(
        1,
        16,
        lambda seed: surface_antenna(rows=16, columns=16, horns=True, seed=seed),
        {"analyser": METER, "stage": None, "controller": "open-source-ris"},
        {"antenna": {"elements": 16}, "controller": {"groups": {"rows": 16, "columns": 16, "by": "columns"}}},
    ),
    "turntable": NamedBench(
        3,
        21,
        lambda seed: turntable_antenna(
            feeds=3, elements=21, angles_deg=np.c_[-180.0:180:5, np.zeros(72)], polarisation=np.full(72, "y"), seed=seed
        ),
        {"analyser": "rohde-schwarz", "stage": "rotctld"},
    ),
}


def bench_named(name: str) -> NamedBench:
    if name not in BENCHES:
        raise InputError(f"There is no simulated bench {name!r}. Choose from {', '.join(BENCHES)}.")
    return BENCHES[name]


def rig_tables(twin: Twin, sim: SimulatedBench, stated: Mapping[str, dict[str, Any]] | None = None) -> dict[str, Any]:
    """The rig of a simulated bench, as the tables of its file."""
    truth, kind = twin.truth, sim.analyser.kind
    tables: dict[str, Any] = {
        "version": VERSION,
        "simulated": True,
        "antenna": {"name": f"simulated {_fingerprint(twin)}", "elements": truth.elements, "states": truth.states},
    }
    for name in (kind, "switch", "controller", "stage"):
        if server := sim.servers.get(name):
            settle = {} if name == kind else {"settle_s": 0}
            tables[name] = {"driver": server.driver, **settle, "settings": dict(server.settings)}
    tables[kind] |= {
        "feed_ports": list(range(1, truth.feeds + 1)),
        "probe_ports": list(range(truth.feeds + 1, truth.feeds + sim.probes + 1)),
        "frequency_hz": truth.frequency_hz.tolist(),
        "power_dbm": 0,
        "max_power_dbm": 10,
    }
    if kind == "analyser":
        tables[kind] |= {"if_bandwidth_hz": 500} | ({} if sim.reflection else {"reflection": False})
        tables[kind] |= {"ports": [1, 2]} if sim.cables else {}
    if sim.switch:
        tables["paths"] = [
            {"ports": list(route), "switch": list(route), "cal_set": cal_set_of(route) if kind == "analyser" else None}
            for route in sim.routes
        ]
    if stage := sim.stage:
        names = AXES[stage.unit][: stage.axes]
        for axis, travel in zip(names, np.asarray(stage.travel).tolist(), strict=False):
            tables["stage"][f"travel_{axis}_{stage.unit}"] = travel
        tables["stage"][f"origin_{stage.unit}"] = list(sim.origin[: stage.axes])
    ways = [] if truth.polarisation is None else truth.polarisation.tolist()
    ways = list(dict.fromkeys(ways)) if sim.stage else ways
    stops = truth.positions // max(1, len(ways)) if sim.stage else truth.positions
    if truth.positions_m is not None:
        tables["grid"] = _grid_table(truth.positions_m[:stops]) | {"polarisation": ways or None}
    elif truth.angles_deg is not None:
        tables["grid"] = _angles_table(truth.angles_deg[:stops]) | {
            "range_m": truth.range_m,
            "polarisation": ways or None,
        }
    for name, keys in (stated or {}).items():
        tables[name] = tables.get(name, {}) | keys
    return tables


def _fingerprint(twin: Twin) -> str:
    """Tells simulated antennas apart, so that a folder begun on one is not resumed on another."""
    digest = hashlib.sha256(f"{twin.noise_r:.4g} {twin.noise_t:.4g} {twin.drift_deg_per_hour:.4g}".encode())
    for network in twin.truth.networks:
        digest.update(f"{abs(network.s).sum():.6g} {abs(network.s.sum()):.6g} {network.loads.sum():.6g}".encode())
    return digest.hexdigest()[:8]


def _grid_table(positions_m: Real) -> dict[str, Any]:
    xs, ys = np.unique(positions_m[:, 0]), np.unique(positions_m[:, 1])
    step_m = round(float(np.r_[np.diff(xs), np.diff(ys), 0.02][0]), 9)
    grid = {"columns": len(xs), "rows": len(ys), "step_m": step_m, "distance_m": float(positions_m[0, 2])}
    regular = np.array_equal(probe_grid(len(xs), len(ys), step_m, grid["distance_m"]), positions_m)
    return grid if regular else {"positions_m": positions_m.tolist()}


def _angles_table(angles_deg: Real) -> dict[str, Any]:
    return {"angles_deg": angles_deg.tolist()} if angles_deg[:, 1].any() else {"azimuth_deg": angles_deg[:, 0].tolist()}
