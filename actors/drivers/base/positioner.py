"""What the stages' drivers share: a move has ended only when the stage says so and stands at the target."""

import time
from abc import abstractmethod
from contextlib import suppress
from typing import ClassVar

from dmacal.actors.axes import AXES, Unit, place_text
from dmacal.actors.drivers.base.driver import Driver
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

Point = tuple[float, ...]  # a coordinate for each axis

WAIT_S = 0.25  # the longest that `arrived` waits for a move to end
_ROUNDING = 1e-6  # of the limits that a stage reports


class Positioner(Driver):
    """A linear stage of two axes; or with the `unit` "deg", a rotary one of one or two."""

    unit: ClassVar[Unit] = "m"
    _travel: list[tuple[float, float]]  # the lowest and highest coordinate of each axis, as the stage reports them

    def __init__(self, name: str, link: SerialLink, *, tolerance: float, motion_timeout_s: float) -> None:
        super().__init__(name, link)
        self._link = link
        self._tolerance, self._motion_timeout_s = tolerance, motion_timeout_s
        self._target: Point | None = None
        self._resting_at: Point | None = None
        self._move_deadline: float | None = None

    def connect(self) -> str:
        self._target = self._resting_at = self._move_deadline = None
        return super().connect()

    def home(self) -> None:
        with self._exchange():
            self._end_move()
            self._target = self._resting_at = None
            self._home()
            self._rest()

    def start_move(self, *target: float) -> None:
        with self._exchange():
            limited = list(zip(target, self._travel, strict=True))
            for axis, (value, (low, high)) in zip(AXES[self.unit], limited, strict=False):
                if not low - _ROUNDING <= value <= high + _ROUNDING:
                    raise InstrumentRefusal(
                        f"{axis} = {value:g} {self.unit} is outside its travel, {low:g} to {high:g} {self.unit} in its "
                        "own coordinates. Move the grid, or correct the travel that is stored in the stage"
                    )
            target = tuple(min(max(value, low), high) for value, (low, high) in limited)
            self._end_move()
            self._resting_at = None
            self._begin(target)
            self._target, self._move_deadline = target, time.monotonic() + self._motion_timeout_s

    def arrived(self) -> bool:
        with self._exchange():
            if self._move_deadline is not None:
                if not self._ended():
                    if time.monotonic() > self._move_deadline:
                        self._brake()
                        raise InstrumentError(f"still moving after `motion_timeout_s` = {self._motion_timeout_s:g} s")
                    return False
                self._move_deadline, self._resting_at = None, self._target
            here = self._rest()
            if self._target is not None:
                self._require_near(here, self._target)
            return True

    def position(self) -> Point:
        with self._exchange():
            return self._rest() if self._move_deadline is None else self._read()

    def stop(self) -> None:
        if self._in_step:
            with suppress(InstrumentError), self._exchange():
                self._halt()
                self._move_deadline = self._resting_at = None
                return
        # A stage must be stoppable after a fault too: brake, then connect, which halts it and makes sure.
        with suppress(InstrumentError):
            self._brake_and_wait()
        self.connect()

    def _brake_and_wait(self) -> None:
        """Brake on a link that is out of step. A stage that connecting resets must also wait until it stands."""
        self._brake()

    def _end_move(self) -> None:
        if self._move_deadline is not None:
            self._halt()
            self._move_deadline = None

    def _rest(self) -> Point:
        """Where it stands. No checksum guards a position, so each is compared with what is known, or read twice."""
        known = self._resting_at or self._read()
        here = self._read()
        self._require_near(here, known)
        self._resting_at = known
        return here

    def _near(self, here: Point, due: Point) -> bool:
        return all(abs(a - b) <= self._tolerance for a, b in zip(here, due, strict=True))

    def _require_near(self, here: Point, due: Point) -> None:
        if not self._near(here, due):
            raise InstrumentError(f"it is at {place_text(here, self.unit)} instead of {place_text(due, self.unit)}")

    @abstractmethod
    def _home(self) -> None:
        """Find the reference, and return when that is done."""

    @abstractmethod
    def _begin(self, target: Point) -> None:
        """Start a move."""

    @abstractmethod
    def _ended(self) -> bool:
        """Whether the move is over, after waiting up to WAIT_S for that."""

    @abstractmethod
    def _read(self) -> Point:
        """The position; raises if the stage has a fault or no reference."""

    @abstractmethod
    def _brake(self) -> None:
        """Send the order to stop, and read nothing."""

    @abstractmethod
    def _halt(self) -> None:
        """Stop, and return when it stands."""
