"""The actors, each holding one driver. They are plain classes, which `jobs` hands to Ray.

A stop queues behind the running call, so every method but `home` is short. They retry nothing: a fault goes to the
caller, which reconnects.
"""

import math
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from dmacal.actors import lockstep
from dmacal.actors.axes import Axis, legs, place_text
from dmacal.actors.drivers.protocols import (
    Controller,
    InstrumentError,
    InstrumentRefusal,
    Kind,
    Switch,
)
from dmacal.actors.holder import SLICE_S, Holder
from dmacal.actors.lockstep import Appointment
from dmacal.actors.receivers import AnalyserActor, MeterActor
from dmacal.core.base.arrays import Ints


class ControllerActor(Holder):
    _driver: Controller
    _listener: socket.socket | None = None

    def port(self) -> int:
        """Where the analyser's actor finds this one."""
        self._listener = self._listener or lockstep.listen()
        return int(self._listener.getsockname()[1])

    def follow(self, patterns: Ints, appointment: Appointment) -> None:
        """Latch each pattern when the analyser is ready for it, having vouched that the last one held."""
        assert self._listener is not None
        with suppress(OSError), lockstep.answer(self._listener, appointment) as line:
            first, *later = patterns.tolist()
            with self._blamed():
                self._driver.set_outputs(first)
            for pattern in [*later, None]:
                line.sendall(lockstep.DONE)
                step = None if pattern is None else self._step_to(pattern)
                if not (wish := line.recv(1)):
                    return
                with self._blamed():
                    if wish == lockstep.LAST or step is None:
                        self._driver.verify()
                        break
                    step()
            line.sendall(lockstep.DONE)

    def _step_to(self, pattern: list[int]) -> Callable[[], None]:
        """A driver's `next_step` may have a quicker way."""

        def step() -> None:
            self._driver.verify()
            self._driver.set_outputs(pattern)

        with self._blamed():
            return getattr(self._driver, "next_step", lambda _: None)(pattern) or step


class SwitchActor(Holder):
    _driver: Switch

    def select(self, positions: tuple[int, ...]) -> None:
        with self._blamed():
            self._driver.select(positions)

    def verify(self) -> None:
        with self._blamed():
            self._driver.verify()


class StageActor(Holder):
    """A rotary stage is also watched as it moves, since only its reading shows which way it winds its cables."""

    _driver: Any  # a `Stage`, of as many axes as the rig gives it
    _axes: Sequence[Axis]
    _legs: list[tuple[float, ...]]  # the places that the present move has yet to start for

    def home(self, axes: Sequence[Axis]) -> None:
        self._axes = axes
        with self._blamed():
            self._driver.home()
            self._require_within_travel()

    def move(self, target: tuple[float, ...] | None) -> bool:
        """Start for `target`, or with None go on waiting. Whether the stage has arrived."""
        until, pause = time.monotonic() + SLICE_S / 4, 0.001
        with self._blamed():
            if target is not None:
                self._legs = legs(self._driver.position(), target) if self._axes[0].rotary else [target]
                self._driver.start_move(*self._legs.pop(0))
            while not (arrived := self._driver.arrived()) or self._legs:
                self._require_within_travel()
                if arrived:
                    self._driver.start_move(*self._legs.pop(0))
                if time.monotonic() > until:
                    return False
                time.sleep(pause)
                pause = min(2 * pause, 0.01)
        return True

    def verify_position(self, target: tuple[float, ...]) -> None:
        """Fail unless the stage has kept its reference and is at `target`."""
        with self._blamed():
            here, unit = self._driver.position(), self._axes[0].unit
            if not math.dist(here, target) <= self._axes[0].tolerance:
                found, due = place_text(here, unit), place_text(target, unit)
                raise InstrumentError(f"it is at {found}, more than stage.tolerance_{unit} from {due}")

    def _require_within_travel(self) -> None:
        if not self._axes[0].rotary:  # a linear stage may well home outside its travel
            return
        for _ in range(2):  # one reading may be corrupt
            here = self._driver.position()
            if len(here) != len(self._axes):
                raise InstrumentRefusal(
                    f"its driver is set up for {len(here)} axes, and [stage] states the travel of {len(self._axes)}"
                )
            beyond = [(axis, value) for axis, value in zip(self._axes, here, strict=True) if not axis.allows(value)]
            if not beyond:
                return
        self._driver.stop()
        axis, value = beyond[0]
        raise InstrumentRefusal(
            f"its {axis.name} reads {value:g}°, beyond {axis.travel}, so it is not moved further. Look at the cables, "
            "and turn it back by hand. If its reading has jumped by 360°, keep the travel on one side of that jump"
        )

    def _halt(self) -> None:
        self._driver.stop()


ACTORS: dict[Kind, type[Holder]] = {
    "analyser": AnalyserActor,
    "meter": MeterActor,
    "switch": SwitchActor,
    "controller": ControllerActor,
    "stage": StageActor,
}
