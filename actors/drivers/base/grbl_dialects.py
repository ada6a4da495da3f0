"""Where a GRBL board may go, and in which unit it reports. FluidNC greets as GRBL does, but keeps these elsewhere."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dmacal.actors.drivers.base.driver import number
from dmacal.actors.drivers.protocols import InstrumentRefusal

GRBL_SETTINGS = {13, 22, 23, 100, 101, 130, 131}  # those without which `grbl_machine` cannot do


@dataclass(frozen=True)
class Machine:
    inches: bool
    steps_per_mm: float  # of the coarser axis
    travel_mm: list[tuple[float, float]]


def grbl_machine(settings: Mapping[int, float], build: str) -> Machine:
    if not settings[22]:
        raise InstrumentRefusal(
            "homing is off, so any reset would move its origin unnoticed. Fit homing switches and set $22=1"
        )
    # With hard limits on, the ends of the travel are where the switches trip, so the pull-off is kept clear of them.
    margin = settings.get(27, 1.0) if settings.get(21) else 0.0
    zero_at_home = re.search(r"\[OPT:[^,\]]*Z", build)  # such a build counts from where it stands after the pull-off
    travel = []
    for axis in (0, 1):
        far = settings[130 + axis] - margin
        if not zero_at_home:
            travel.append((-far, 0.0 - margin))
        else:
            travel.append((0.0, far) if int(settings[23]) >> axis & 1 else (-far, 0.0))
    return Machine(bool(settings[13]), min(settings[100], settings[101]), travel)


def fluidnc_machine(ask: Callable[[str], str]) -> Machine:
    """`ask` gives the value of an item of its configuration."""
    travel, steps = [], []
    for axis in ("axes/x", "axes/y"):
        if number(ask(f"{axis}/homing/cycle")) < 1:  # homing then takes the place where it stands for home
            raise InstrumentRefusal(
                f"{axis} is not homed on a switch, so any reset would move its origin unnoticed. Fit one, and set "
                "its `homing/cycle` to 1 or more"
            )
        home, length = number(ask(f"{axis}/homing/mpos_mm")), number(ask(f"{axis}/max_travel_mm"))
        homes_upwards = ask(f"{axis}/homing/positive_direction").lower() == "true"
        travel.append((home - length, home) if homes_upwards else (home, home + length))
        steps.append(number(ask(f"{axis}/steps_per_mm")))
    return Machine(ask("report_inches").lower() == "true", min(steps), travel)
