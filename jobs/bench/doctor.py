"""`doctor`: try every instrument of a rig, and the antenna between them, before a long run depends on them."""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmacal.actors.drivers.protocols import Kind
from dmacal.actors.rig import Rig
from dmacal.actors.rig_file import read_rig
from dmacal.core.base.errors import DmacalError, InputError
from dmacal.core.base.files import PathLike
from dmacal.core.estimate.limits import require_feasible
from dmacal.core.estimate.requirements import require_configurations
from dmacal.core.plans.plan import Plan
from dmacal.jobs.base.results import brief
from dmacal.jobs.bench.measuring import Bench
from dmacal.jobs.bench.planning import plan_for, training_of
from dmacal.jobs.bench.session import open_supervisor
from dmacal.jobs.bench.supervisor import SEE_DOCTOR, Supervisor
from dmacal.jobs.bench.trial import try_antenna


@dataclass(frozen=True)
class InstrumentReport:
    kind: str
    driver: str
    identity: str | None  # None if it could not be used
    problem: str | None


@brief
@dataclass(frozen=True)
class Diagnosis:
    """A figure is None where the instruments that it needs could not be used, or the noise that it needs is hidden."""

    ok: bool
    instruments: list[InstrumentReport]
    problems: list[str]  # a run would fail, or be useless
    warnings: list[str]
    simulated: bool
    plan: str
    sweeps: int
    ports: list[int]
    port_count: int | None = None
    correction: bool | None = None
    toggles_tried: int = 0
    toggle_db: float | None = None  # the median toggle's change of R (without R, of T), over the noise
    silent_elements: list[int] = field(default_factory=list)
    noise: float | None = None  # the standard deviation of one entry of that
    snr_r_db: float | None = None  # R's variation across random configurations, over the noise
    snr_t_db: float | None = None
    sweep_s: float | None = None
    move_s: float | None = None
    duration_s: float | None = None
    paths: int = 1
    by_hand: int = 0  # how often a person is asked to move cables or turn the probe
    switch_s: float | None = None  # to change from one path to another
    path_agreement_db: float | None = None  # the least, of two paths that measure the same reflection


def doctor(
    rig: PathLike,
    *,
    plan: str = "fast",
    random: int | None = None,
    scans: int | None = None,
    tests: int | None = None,
    move: bool = True,
    address: str | None = None,
) -> Diagnosis:
    """Report on every instrument at once, and estimate how long the plan takes. Nothing is stored.

    With `move`, the stage is homed and visits the first two positions and the last.
    """
    described = read_rig(rig)
    described = described.model_copy(update={"watch": described.watch.model_copy(update={"retries": 1})})
    planned = plan_for(described, plan, random=random, scans=scans, tests=tests)
    sweeps = len(planned) + planned.pending
    figures: dict[str, Any] = {}
    problems = _refusals(described, planned)
    warnings: list[str] = []
    with open_supervisor(described, address) as supervisor:
        failed = {fault.kind: f"{fault}." for fault in supervisor.connect()}
        supervisor.do_without(failed)
        travel_s = None if described.stage else 0.0
        if described.stage and move and "stage" not in failed:
            try:
                travel_s, figures["move_s"] = _time_moves(supervisor)
            except DmacalError as error:
                failed["stage"] = str(error).removesuffix(SEE_DOCTOR)
                supervisor.do_without(failed)
        if set(failed) <= {"stage"}:
            try:
                figures |= try_antenna(Bench(supervisor), problems, warnings)
            except DmacalError as error:
                problems.append(str(error).removesuffix(SEE_DOCTOR))
        found = supervisor.found
    if "sweep_s" in figures and (travel_s is not None or not move):
        figures["duration_s"] = sweeps * figures["sweep_s"] + (travel_s or 0.0)
        figures["duration_s"] += np.count_nonzero(np.diff(planned.path)) * figures.get("switch_s", 0.0)
    if described.stage and not move:
        warnings.append("The stage was not moved, so the duration leaves out its travel.")
    analyser = found.get("analyser", {})
    if analyser.get("correction") is False:
        warnings.append("The analyser's error correction is off or incomplete. Calibrate it at the feeds' connectors.")
    warnings += _doubts(found)
    warnings += [f"The {kind} had {n} fault(s) during this short trial." for kind, n in supervisor.faults.items()]
    problems[:0] = failed.values()
    return Diagnosis(
        ok=not problems,
        instruments=[
            InstrumentReport(kind, table.driver, found.get(kind, {}).get("identity"), failed.get(kind))
            for kind, table in described.instruments.items()
        ],
        problems=problems,
        warnings=warnings,
        simulated=described.simulated,
        plan=planned.name,
        sweeps=sweeps,
        ports=list(described.stimulus.ports),
        port_count=analyser.get("port_count"),
        correction=analyser.get("correction"),
        paths=len(described.signal_paths),
        by_hand=len({path.by_hand for path in described.signal_paths if path.by_hand}),
        **figures,
    )


def _refusals(rig: Rig, plan: Plan) -> list[str]:
    """Why no model could be fitted to this plan. That of `refresh` is not meant for one."""
    try:
        if plan.name != "refresh":
            training = training_of(rig, plan)
            require_feasible(training)
            require_configurations(training)
    except InputError as error:
        return [f"`dmacal run` would refuse this bench: {error}"]
    return []


def _doubts(found: dict[Kind, dict[str, Any]]) -> list[str]:
    """The guarantees that these instruments cannot give."""
    risks: dict[Kind, str] = {
        "controller": "The controller cannot confirm its pattern, so a sweep may be stored under the wrong one",
        "switch": "The switch cannot confirm its position, so a sweep may be stored under the wrong path",
    }
    doubts = [
        f"{risks.get(kind, f'The {kind} cannot vouch for everything')}: {one['unconfirmed'].rstrip('.')}."
        for kind, one in found.items()
        if "unconfirmed" in one
    ]
    for kind, one in found.items():
        if one.get("controls_source") is False:
            by_hand = "Turn RF off" if "power_dbm" in one else "Set its power, and turn RF off,"
            doubts.append(f"The {kind}'s driver does not control the source. {by_hand} by hand.")
    return doubts


def _time_moves(supervisor: Supervisor) -> tuple[float, float | None]:
    """The stage's time for a whole scan, and for one step: a fixed time for each move, and a time by distance."""

    def visit(position: int) -> None:
        supervisor.move(position)
        supervisor.verify_position()

    def timed(position: int) -> float:
        began = time.monotonic()
        supervisor.retrying(lambda: visit(position))
        return time.monotonic() - began

    targets = supervisor.rig.targets
    start_s = timed(0)
    if len(targets) == 1:
        return start_s, None
    steps = np.linalg.norm(np.diff(targets, axis=0), axis=1)
    step_s, far_s, far_m = timed(1), timed(len(targets) - 1), float(np.linalg.norm(targets[-1] - targets[1]))
    slope = max(0.0, (far_s - step_s) / (far_m - steps[0])) if far_m > 1.2 * steps[0] else 0.0
    return start_s + float(np.maximum(step_s + slope * (steps - steps[0]), 0).sum()), step_s
