"""The instruments' actors, kept in a known state: connected, set up, homed, and in the end made safe."""

import time
from collections import Counter
from collections.abc import Callable, Container
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from threading import Thread
from typing import Any, TypeVar

from dmacal.actors.driver_spec import DriverSpec
from dmacal.actors.drivers.protocols import Kind, Stimulus
from dmacal.actors.holder import SLICE_S, Fault
from dmacal.actors.instruments import ACTORS
from dmacal.actors.lockstep import Appointment
from dmacal.actors.receivers import Sweeps
from dmacal.actors.rig import Rig
from dmacal.core.base.arrays import Ints
from dmacal.core.base.errors import DmacalError
from dmacal.jobs.base.console import warn
from dmacal.jobs.base.signals import shielded
from dmacal.jobs.bench.remote import START_S, Remote

T = TypeVar("T")
SEE_DOCTOR = " Check it with `dmacal doctor`."
_SAFE_S = SLICE_S + 1.0  # how long an actor gets to stop its instrument, before it is killed and another link is opened
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 60.0


def differences(before: dict[str, Any], now: dict[str, Any]) -> str:
    """What has changed about an analyser or meter so that its sweeps no longer go with earlier ones, if anything."""
    keys = ("identity", "correction", "if_bandwidth_hz")
    changed = [key for key in keys if key in before and before[key] != now.get(key)]
    return "; ".join(f"{key} was {before[key]!r} and is now {now.get(key)!r}" for key in changed)


class Supervisor:
    """`found` has each instrument's identity and settings; `faults` counts, by instrument, those met so far."""

    def __init__(self, rig: Rig, options: dict[str, Any]) -> None:
        self.rig, self._options = rig, options
        self.found: dict[Kind, dict[str, Any]] = {}
        self.faults: Counter[Kind] = Counter()
        self.actors: dict[Kind, Remote] = {}
        self.position: int | None = None  # where the stage is known to rest
        self._specs = {kind: DriverSpec.of(rig, kind).portable() for kind in rig.instruments}
        self._targets = rig.targets
        self._wanted = list(rig.instruments)
        self._ready: set[Kind] = set()
        self._unsafe: set[Kind] = set()
        self._homed = False
        self._receiver = rig.receiver_kind
        self._stimulus = rig.stimulus  # in force while the receiver is ready, and the one that it is set up with
        self._selected: tuple[int, ...] | None = None  # where the switch is known to be
        self._order_checked: set[tuple[tuple[int, int], ...]] = set()
        self._controller_port = 0
        self._failures = 0  # since the last sweep that succeeded

    def connect(self) -> list[Fault]:
        """Connect, side by side, the instruments that are not. Returns the faults of those that failed."""
        waiting, faults = {}, []
        for kind in self._wanted:
            if kind not in self._ready:
                extra_s = 0.0 if kind in self.actors else START_S
                waiting[kind] = self._actor(kind).start("connect", extra_s=extra_s)
        for kind, connected in waiting.items():
            try:
                self._set_up(kind, connected())
            except Fault as fault:
                self.forget(fault)
                faults.append(fault)
        return faults

    def do_without(self, kinds: Container[Kind]) -> None:
        """Stop connecting these instruments, so that the others can be tried."""
        self._wanted = [kind for kind in self._wanted if kind not in kinds]

    def _actor(self, kind: Kind) -> Remote:
        if kind not in self.actors:
            self.actors[kind] = Remote.spawn(self._specs[kind], self.rig.instruments[kind].deadline_s, self._options)
        return self.actors[kind]

    def _set_up(self, kind: Kind, found: dict[str, Any]) -> None:
        if kind == self._receiver:
            found = self._configure(self._stimulus, found)
        elif kind == "controller":
            self._controller_port = self.actors[kind].call("port")
        self.found[kind] = found
        self._ready.add(kind)

    def _configure(self, stimulus: Stimulus, connected: dict[str, Any]) -> dict[str, Any]:
        kind = self._receiver
        self._unsafe.add(kind)
        self._stimulus = stimulus
        found: dict[str, Any] = self.actors[kind].call("configure", stimulus) | connected
        if changed := differences(self.found.get(kind, {}), found):
            under = f" under {stimulus.cal_set!r}" if stimulus.cal_set else ""
            raise Fault(kind, f"its {changed}{under}. Restore that, so that all sweeps are alike", final=True)
        if kind == "analyser" and stimulus.wanted not in self._order_checked:
            self.actors[kind].call("check_order", extra_s=self._sweep_deadline(found))
            self._order_checked.add(stimulus.wanted)
        return found

    def _sweep_deadline(self, found: dict[str, Any]) -> float:
        stimulus = self._stimulus
        floor = len(stimulus.frequency_hz) / stimulus.if_bandwidth_hz
        return 2 * max(floor, float(found.get("sweep_time_s") or 0)) * len(stimulus.ports) * stimulus.averages

    def forget(self, fault: Fault) -> None:
        """Trust nothing about the instrument that failed."""
        self._ready.discard(fault.kind)
        if fault.kind == "stage":
            self._homed, self.position = False, None
        elif fault.kind == "switch":
            self._selected = None
        if fault.lost and fault.kind in self.actors:
            self.actors.pop(fault.kind).kill()

    def retrying(self, work: Callable[[], T]) -> T:
        """Do `work`; after a fault, restore the known state and do it again, as often as the rig allows."""
        while True:
            try:
                if faults := self.connect():
                    raise next((fault for fault in faults if fault.final), faults[0])
                return work()
            except Fault as fault:
                self.record_fault(fault)

    def record_fault(self, fault: Fault) -> None:
        """Count a fault and pause, longer each time, or give up."""
        self.forget(fault)
        self.faults[fault.kind] += 1
        self._failures += 1
        retries = self.rig.watch.retries
        if fault.final or self._failures > retries:
            tries, self._failures = self._failures, 0
            remedy = "" if fault.final else f" That was try {tries} in a row.{SEE_DOCTOR}"
            raise DmacalError(f"{fault}.{remedy}") from None
        warn(f"{fault}; reconnecting (try {self._failures} of {retries}).")
        if self._failures > 1:
            time.sleep(min(_FIRST_PAUSE_S * 2 ** (self._failures - 2), _LONGEST_PAUSE_S))

    def home(self) -> None:
        if self.rig.stage and not self._homed:
            self._unsafe.add("stage")
            self.actors["stage"].call("home", self.rig.stage.axes)
            self._homed = True

    def move(self, position: int) -> None:
        stage = self.rig.stage
        if stage is None or position == self.position:
            return
        self.home()
        self.position, target, until = None, self._target(position), time.monotonic() + stage.deadline_s
        arrived = self.actors["stage"].call("move", target)
        while not arrived:
            if time.monotonic() > until:
                raise Fault("stage", f"it did not reach position {position + 1} in {stage.deadline_s:g} s")
            arrived = self.actors["stage"].call("move", None)
        time.sleep(stage.settle_s)
        self.position = position

    def verify_position(self) -> None:
        """Raise unless the stage has stayed where it was sent."""
        if self.rig.stage and self.position is not None:
            self.actors["stage"].call("verify_position", self._target(self.position))

    def _target(self, position: int) -> tuple[float, ...]:
        return tuple(self._targets[position].tolist())

    def select(self, path: int) -> None:
        """Set the switch and the calibration of a path. What it needs of a person is the caller's business."""
        wanted = self.rig.signal_paths[path]
        if self.rig.switch and wanted.switch != self._selected:
            self._selected = None
            self.actors["switch"].call("select", wanted.switch)
            time.sleep(self.rig.switch.settle_s)
            self._selected = wanted.switch
        if wanted.stimulus != self._stimulus:
            self._configure(wanted.stimulus, {"identity": self.found[self._receiver]["identity"]})

    def sweep(self, configs: Ints, position: int | None, path: int) -> Sweeps:
        """Sweeps of the leading configurations, for which every instrument has vouched."""
        if position is not None:
            self.move(position)
        self.select(path)
        table = self.rig.controller
        appointment = Appointment(self._controller_port, table.deadline_s)
        extra_s = SLICE_S + table.deadline_s + table.settle_s + self._sweep_deadline(self.found[self._receiver])
        followed = self.actors["controller"].start("follow", self.rig.patterns(configs), appointment)
        try:
            sweeps: Sweeps = self.actors[self._receiver].call(
                "measure", len(configs), table.settle_s, appointment, extra_s=extra_s
            )
        except Fault:
            self.forget(Fault("controller", "it may be waiting for the analyser still", lost=True))
            raise
        if sweeps.fault:
            self.forget(sweeps.fault)  # now, in case another instrument has failed as well
            if not sweeps.fault.lost:
                try:
                    followed()
                except Fault as fault:
                    self.forget(fault)
                    sweeps = replace(sweeps, fault=fault)
        if len(sweeps.s):
            if position is not None:
                self.verify_position()
            if self.rig.switch:
                self.actors["switch"].call("verify")
            self._failures = 0
        return sweeps

    @property
    def controls_source(self) -> bool:
        """Whether RF can be turned off from here."""
        return bool(self.found.get(self._receiver, {}).get("controls_source", True))

    def rf_off(self) -> None:
        """For a pause. The stage keeps its reference, and the next sweep turns RF on again."""
        self._ready.discard(self._receiver)
        self._secure_all({self._receiver})

    def make_safe(self) -> None:
        """Stop the stage and turn RF off, whatever state their actors are in. The next use sets them up again."""
        self._ready.clear()
        self._homed, self.position, self._selected = False, None, None
        self._secure_all(self._unsafe)

    def _secure_all(self, wanted: set[Kind]) -> None:
        with shielded():
            kinds, self._unsafe = sorted(self._unsafe & wanted, reverse=True), self._unsafe - wanted
            for kind, outcome in [(kind, _in_background(self._secure, kind)) for kind in kinds]:
                try:
                    outcome.result(timeout=_SAFE_S + START_S)
                except Exception as error:
                    risk = "The stage may still be moving" if kind == "stage" else "RF may still be on"
                    warn(f"{risk}: check it by hand. ({str(error) or 'no answer'})")

    def _secure(self, kind: Kind) -> None:
        if kind in self.actors:
            with suppress(Fault):
                replace(self.actors[kind], deadline_s=_SAFE_S).call("make_safe")
                return
            self.actors.pop(kind).kill()
        if self.rig.node:
            self._actor(kind).call("make_safe", extra_s=START_S)
            return
        # The bench is on this machine, so do without Ray, which a signal to the whole process group has ended too.
        holder = ACTORS[kind](self._specs[kind])
        try:
            for patience_s in (0.2, 1.0):  # the killed actor may hold the link a moment longer
                with suppress(Fault):
                    holder.make_safe()
                    return
                time.sleep(patience_s)
            holder.make_safe()
        finally:
            holder.close()

    def close(self) -> None:
        with shielded():
            self.make_safe()
            for closed in [replace(actor, deadline_s=_SAFE_S).start("close") for actor in self.actors.values()]:
                with suppress(Fault):
                    closed()
            while self.actors:
                self.actors.popitem()[1].kill()


def _in_background(work: Callable[[Kind], None], kind: Kind) -> "Future[None]":
    """On a daemon thread, unlike an executor's, so that a driver that hangs cannot keep the process alive."""
    outcome: Future[None] = Future()

    def run() -> None:
        try:
            work(kind)
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome
