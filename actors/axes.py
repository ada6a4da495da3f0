"""A stage's axes, linear or rotary: from the probe's place to the stage's own coordinates, within its travel."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dmacal.core.base.arrays import Real

Unit = Literal["m", "deg"]

AXES: dict[Unit, tuple[str, str]] = {"m": ("x", "y"), "deg": ("azimuth", "elevation")}

_LONGEST_LEG_DEG = 170.0


@dataclass(frozen=True)
class Axis:
    """`origin` is its reading when the probe is at 0. If `reversed`, the reading falls as the probe's place grows."""

    name: str
    unit: Unit
    low: float
    high: float
    origin: float
    tolerance: float
    reversed: bool = False

    @property
    def rotary(self) -> bool:
        return self.unit == "deg"

    @property
    def travel(self) -> str:
        """As the rig file states it."""
        return f"stage.travel_{self.name}_{self.unit} = [{self.low:g}, {self.high:g}]"

    def allows(self, reading: float) -> bool:
        return self.low - self.tolerance <= reading <= self.high + self.tolerance

    def readings(self, places: Real) -> Real:
        """Rounded, so that none oversteps a limit by that. An angle beyond the travel is taken on a turn within it."""
        readings = np.round(self.origin + (-places if self.reversed else places), 9)
        if not self.rotary:
            return readings
        turns = np.ceil(np.maximum(self.low - readings, 0) / 360) - np.ceil(np.maximum(readings - self.high, 0) / 360)
        turned = np.round(readings + 360 * turns, 9)
        return np.where((self.low <= turned) & (turned <= self.high), turned, readings)


def legs(start_deg: Iterable[float], target_deg: tuple[float, ...]) -> list[tuple[float, ...]]:
    """The ends of moves of under half a turn, so that a controller which takes the shorter way takes the right one.

    Those before the target are whole degrees, which is all that some rotators can reach.
    """
    start, target = np.array(list(start_deg)), np.array(target_deg)
    count = max(1, math.ceil(abs(target - start).max() / _LONGEST_LEG_DEG))
    between = np.linspace(start, target, count + 1)[1:-1].round()
    between = np.where(abs(target - start) < 2 * count, target, between)  # so that rounding oversteps neither end
    return [*map(tuple, between.tolist()), target_deg]


def place_text(place: Iterable[float], unit: Unit) -> str:
    if unit == "m":
        return f"({', '.join(f'{1e3 * value:.3f}' for value in place)}) mm"
    return f"({', '.join(f'{value:.2f}°' for value in place)})"
