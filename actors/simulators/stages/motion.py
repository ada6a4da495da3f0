"""The mechanics of a simulated stage: two axes that accelerate, take time, and can be stopped midway."""

import math
import time
from dataclasses import dataclass
from typing import Any, ClassVar

from dmacal.actors.axes import Unit
from dmacal.actors.simulators.server import Server

Travel = tuple[tuple[float, float], tuple[float, float]]

SPEED_M_S = 0.05


@dataclass(frozen=True)
class _Path:
    """From `start` at the time `since`, through pieces of (duration, initial speed, acceleration), to `end`."""

    start: float
    end: float
    since: float = 0.0
    pieces: tuple[tuple[float, float, float], ...] = ()

    @property
    def until(self) -> float:
        return self.since + sum(piece[0] for piece in self.pieces)

    def at(self, now: float) -> tuple[float, float]:
        """Position and speed."""
        position, elapsed = self.start, max(0.0, now - self.since)
        for duration, speed, acceleration in self.pieces if now < self.until else ():
            span = min(elapsed, duration)
            position += (speed + acceleration * span / 2) * span
            if elapsed < duration:
                return position, speed + acceleration * span
            elapsed -= duration
        return self.end, 0.0


class StageServer(Server):
    """Axes are 0 and 1. A move always takes its time, but without `real_time` whoever waits for it skips that time."""

    kind = "stage"
    unit: ClassVar[Unit] = "m"
    axes = 2  # that its driver is set up for
    _SPEED: ClassVar[float] = SPEED_M_S
    _ACCELERATION: ClassVar[float] = 0.5

    def __init__(self, *, size: tuple[float, float] = (0.3, 0.3), real_time: bool = False) -> None:
        super().__init__(real_time=real_time)
        low = [self._lowest(size) for size in size]
        self.travel: Travel = ((low[0], low[0] + size[0]), (low[1], low[1] + size[1]))
        self.busy_s = 0.0
        self.top_speed = math.inf
        start = [self._home(axis) + 0.05 * (sum(self.travel[axis]) / 2 - self._home(axis)) for axis in (0, 1)]
        self._paths = [_Path(value, value) for value in start]
        self._zero = start  # the true position at which each axis's count is 0: wherever it was at power-up
        self._skipped_s = 0.0

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | ({"speed_m_s": SPEED_M_S} if self.unit == "m" else {})

    @property
    def position(self) -> tuple[float, float]:
        """Where it truly is, whatever its count says."""
        now = self._now()
        return self._paths[0].at(now)[0], self._paths[1].at(now)[0]

    @property
    def moving(self) -> bool:
        return self._remaining_s() > 0

    def _lowest(self, size: float) -> float:
        return 0.0

    def _home(self, axis: int) -> float:
        return 0.0

    def _now(self) -> float:
        return time.monotonic() + self._skipped_s

    def _remaining_s(self, *axes: int) -> float:
        return max(0.0, max(self._paths[axis].until for axis in axes or (0, 1)) - self._now())

    def _hurry(self) -> None:
        if not self.real_time and self.moving:
            self._skipped_s += self._remaining_s() + 1e-6

    def _count(self, axis: int) -> float:
        return self.position[axis] - self._zero[axis]

    def _follow(self, axis: int, path: _Path) -> None:
        before = self._remaining_s()
        self._paths[axis] = path
        self.busy_s += self._remaining_s() - before

    def _move(self, axis: int, count: float, speed: float | None = None) -> None:
        start = self.position[axis]
        end = min(max(count + self._zero[axis], self.travel[axis][0]), self.travel[axis][1])  # its end stops
        peak = min(speed or self._SPEED, self.top_speed, math.sqrt(abs(end - start) * self._ACCELERATION))
        pieces: tuple[tuple[float, float, float], ...] = ()
        if peak > 1e-6:
            ramp, sign = peak / self._ACCELERATION, math.copysign(1.0, end - start)
            cruise, push = max(0.0, abs(end - start) / peak - ramp), sign * self._ACCELERATION
            pieces = ((ramp, 0.0, push), (cruise, sign * peak, 0.0), (ramp, sign * peak, -push))
        self._follow(axis, _Path(start, end, self._now(), pieces))

    def _seek_home(self, axis: int) -> None:
        self._zero[axis] = 0.0
        self._move(axis, self._home(axis))

    def _brake(self, axis: int) -> None:
        now = self._now()
        position, speed = self._paths[axis].at(now)
        ramp = abs(speed) / self._ACCELERATION
        piece = (ramp, speed, -math.copysign(self._ACCELERATION, speed))
        self._follow(axis, _Path(position, position + speed * ramp / 2, now, (piece,)))

    def _freeze(self, *, slip: float = 0.0) -> None:
        """Stop dead. A slip moves the carriage towards the middle without the count's knowing."""
        for axis, position in enumerate(self.position):
            shift = math.copysign(slip, sum(self.travel[axis]) / 2 - position)
            self._follow(axis, _Path(position + shift, position + shift))
            self._zero[axis] += shift

    def _lose_count(self) -> None:
        self._freeze()
        self._zero = list(self.position)
