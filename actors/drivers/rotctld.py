"""Any rotator that Hamlib drives, through its server rotctld.

Commands go in the extended protocol, in which each reply names its command and ends in a status.
"""

import time
from typing import Annotated, Literal

from pydantic import Field, validate_call

from dmacal.actors.drivers.base.driver import Address, Pause, Positive, number, wait_until
from dmacal.actors.drivers.base.positioner import WAIT_S, Point
from dmacal.actors.drivers.base.rotator import Rotator
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

_OWN_AXES = ("Azimuth", "Elevation")
_REFUSALS = {"-1": "an invalid value", "-4": "not implemented", "-11": "not available", "-21": "beyond its limits"}
_POLL_S = 0.05  # a rotator behind it may be on a line of 1,200 baud


class Rotctld(Rotator):
    """`axes` are the rotator's own that turn the antenna in azimuth and, if there are two, in elevation."""

    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        axes: Annotated[tuple[Literal["azimuth", "elevation"], ...], Field(min_length=1)] = ("azimuth",),
        tolerance_deg: Positive = 0.2,
        steady_s: Pause = 0.5,
        timeout_s: Positive = 5.0,
        motion_timeout_s: Positive = 180.0,
    ) -> None:
        if not port.startswith("socket://"):
            raise ValueError("`port` must be socket://HOST:4533, where HOST runs rotctld")
        if len(set(axes)) < len(axes):
            raise ValueError("`axes` names one axis twice")
        link = SerialLink(port, baud=9600, timeout_s=timeout_s)
        super().__init__(f"rotctld at {port}", link, tolerance=tolerance_deg, motion_timeout_s=motion_timeout_s)
        self._axes, self._steady_s = [axis.capitalize() for axis in axes], steady_s
        self._idle: dict[str, float] = {}  # where an axis that is not used is kept, since every move names both
        self._seen: tuple[Point, float] = ((), 0.0)  # a reading, and since when the rotator has stayed near it

    def _greet(self) -> str:
        self._ask("stop")
        state = self._ask("dump_state")
        if state.get("South Zero", "0") != "0":
            raise InstrumentRefusal("with `south_zero` it turns the long way round at 180°. Start rotctld without that")
        limits = {axis: (_value(state, f"Minimum {axis}"), _value(state, f"Maximum {axis}")) for axis in _OWN_AXES}
        self._travel = [limits[axis] for axis in self._axes]
        self._await_rest()
        here = self._ask("get_pos")
        self._idle = {axis: min(max(_value(here, axis), low), high) for axis, (low, high) in limits.items()}
        return f"Hamlib rotator of model {state.get('Rotor Model', 'unknown')}"

    def _ask(self, command: str, *arguments: str) -> dict[str, str]:
        """The reply's lines, by what stands before their colon."""
        self._link.send(" ".join([f"+\\{command}", *arguments]))
        deadline, lines = self._link.deadline(), []
        while not (line := self._link.read(deadline)).startswith("RPRT"):
            lines.append(line)
        if not lines or not lines[0].startswith(f"{command}:"):
            raise InstrumentError(f"{command} was answered with {[*lines, line][0][:40]!r}")
        if (code := line.removeprefix("RPRT ")) in _REFUSALS and command != "get_pos":
            raise InstrumentRefusal(f"it refused {' '.join([command, *arguments])}: {_REFUSALS[code]}")
        if code != "0":
            raise InstrumentError(f"{command} gave {line}. Check the rotator's power, and its cable to rotctld")
        return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}

    def _read(self) -> Point:
        reply = self._ask("get_pos")
        return tuple(_value(reply, axis) for axis in self._axes)

    def _begin(self, target: Point) -> None:
        goal = self._idle | dict(zip(self._axes, target, strict=True))
        self._ask("set_pos", *(f"{goal[axis]:.2f}" for axis in _OWN_AXES))
        self._seen = ((), 0.0)

    def _standing(self) -> tuple[Point, float]:
        """Where it is, and for how long it has been there. Nothing else tells that a move has ended."""
        time.sleep(min(_POLL_S, self._steady_s / 4))
        here, now = self._read(), time.monotonic()
        if not (self._seen[0] and self._near(here, self._seen[0])):
            self._seen = (here, now)
        return here, now - self._seen[1]

    def _ended(self) -> bool:
        def ended() -> bool:
            here, seconds = self._standing()
            assert self._target is not None
            return seconds >= (self._steady_s if self._near(here, self._target) else self._link.timeout_s)

        return wait_until(ended, WAIT_S)

    def _brake(self) -> None:
        self._link.send("+\\stop")

    def _halt(self) -> None:
        self._ask("stop")
        self._await_rest()

    def _await_rest(self) -> None:
        self._seen = ((), 0.0)
        if not wait_until(lambda: self._standing()[1] > self._steady_s, self._link.timeout_s + 5.0):
            raise InstrumentError("it does not stop, or its reading wanders by more than `tolerance_deg`")


def _value(reply: dict[str, str], key: str) -> float:
    if key not in reply:
        raise InstrumentError(f"its reply has no {key!r}")
    return number(reply[key])
