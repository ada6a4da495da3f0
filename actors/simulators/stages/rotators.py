"""Simulated rotary stages: Hamlib's rotctld, and the controllers of Innco and Maturo."""

import re
from typing import Any, ClassVar

from dmacal.actors.axes import Unit
from dmacal.actors.simulators.server import LINK_FAULTS
from dmacal.actors.simulators.stages.motion import StageServer

_PUSH_DEG = 3.0


class RotatorServer(StageServer):
    """Its encoders are absolute. If `continuous`, it reads from 0° to 360°, and takes the shorter way to a target."""

    unit: ClassVar[Unit] = "deg"
    # `reset`: it stops dead. `stall`: its next move ends half-way. `pushed`: someone turns it by hand.
    faults = (*LINK_FAULTS, "reset", "stall", "pushed")
    _serial = False
    _ending = b"\n"
    _SPEED = 6.0
    _ACCELERATION = 60.0

    def __init__(self, *, axes: int = 1, continuous: bool = False, real_time: bool = False) -> None:
        super().__init__(size=(1e4 if continuous else 400.0, 200.0), real_time=real_time)
        self.axes, self._continuous, self._stalls = axes, continuous, 0
        self.started_from: list[float] = []  # the true azimuth at the start of each move

    def _lowest(self, size: float) -> float:
        return -size / 2

    def _suffer(self, kind: str) -> None:
        if kind == "stall":
            self._stalls += 1
        else:
            self._freeze(slip=_PUSH_DEG * (kind == "pushed"))
            self._zero = [0.0, 0.0]

    def _reading(self, axis: int) -> float:
        return round(self.position[axis], 2) % 360 if self._continuous else self.position[axis]

    def _turn(self, axis: int, target: float) -> None:
        here = self.position[axis]
        step = (target - here + 180) % 360 - 180 if self._continuous else target - here
        stalls = bool(self._stalls) and abs(step) > 1
        self._stalls -= stalls
        self.started_from += [here] * (axis == 0)
        self._move(axis, here + step / (1 + stalls))


class RotctldServer(RotatorServer):
    """Only the extended protocol, with the commands' long names. An unknown command gets no reply."""

    driver = "rotctld"

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"axes": ["azimuth", "elevation"][: self.axes], "steady_s": 0.2 * self.real_time}

    def _handle(self, line: str) -> None:
        command, *arguments = line.removeprefix("+\\").split(" ")
        lines, status = [], 0
        if command == "get_pos":
            lines = [f"Azimuth: {self._reading(0):.2f}", f"Elevation: {self._reading(1):.2f}"]
            self._hurry()
        elif command == "set_pos":
            goal = list(map(float, arguments))
            status = 0 if all(low <= at <= high for at, (low, high) in zip(goal, self.travel, strict=True)) else -1
            for axis in () if status else (0, 1):
                self._turn(axis, goal[axis])
        elif command == "stop":
            self._brake(0)
            self._brake(1)
        elif command == "dump_state":
            lines = ["rotctld Protocol Ver: 1", "Rotor Model: 1"]
            for name, (low, high) in zip(("Azimuth", "Elevation"), self.travel, strict=True):
                lines += [f"Minimum {name}: {low:f}", f"Maximum {name}: {high:f}"]
            lines += ["South Zero: 0", "rot_type=AzEl", "done"]
        else:
            return
        self._answer(" ".join([f"{command}:", *arguments]), *lines, f"RPRT {status}")


class InncoServer(RotatorServer):
    """The azimuth is device 1, and the elevation device 5. Device 0, a mast, is selected after a start."""

    driver = "innco"
    _DEVICES = (1, 5)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._device, self._goals = 0, [0.0, 0.0]
        self._unseen: set[int] = set()  # axes whose move no query has shown yet

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"devices": list(self._DEVICES[: self.axes])}

    def _suffer(self, kind: str) -> None:
        super()._suffer(kind)
        self._device *= kind != "reset"

    def _handle(self, line: str) -> None:
        if line == "*IDN?":
            self._answer("inncoCO3000/SIMULATED/1.02.62")
        elif match := re.fullmatch(r"LD (\d+) DV", line):
            known = int(match[1]) in (0, *self._DEVICES)
            self._device = int(match[1]) if known else self._device
            self._acknowledge(match[1] if known else "E - D")
        elif self._device in self._DEVICES:
            self._carry_out(self._DEVICES.index(self._device), line)
        elif line in ("CP", "BU", "CL", "WL"):
            self._answer("0" if line == "BU" else "100.0")
        else:
            self._acknowledge("E - S")

    def _carry_out(self, axis: int, line: str) -> None:
        (low, high), order = self.travel[axis], re.fullmatch(r"(?:LD (-?[\d.]+) DG NP ?)?(GO)?", line)
        angles = {"CP": self._reading(axis), "CL": low, "WL": high}
        if line in angles:
            self._answer(f"{angles[line]:.1f}")
        elif line == "BU":
            self._answer(str(int(self._busy(axis))))
        elif line == "ST":
            self._stop(axis)
            self._acknowledge("1")
        elif not (line and order):
            self._acknowledge("E - S")
        elif order[1] and not low <= float(order[1]) <= high:
            self._acknowledge("E - V")
        else:
            self._goals[axis] = float(order[1] or self._goals[axis])
            if order[2]:
                self._go(axis)
            self._acknowledge("1")

    def _acknowledge(self, reply: str) -> None:
        self._answer(reply)

    def _go(self, axis: int) -> None:
        self._turn(axis, self._goals[axis])
        self._unseen.add(axis)

    def _stop(self, axis: int) -> None:
        self._brake(axis)

    def _busy(self, axis: int) -> bool:
        """Without `real_time` a move is over once it has been seen."""
        busy = self._remaining_s(axis) > 0 or axis in self._unseen
        self._unseen.discard(axis)
        self._hurry()
        return busy


class MaturoServer(InncoServer):
    """It answers no setting, and starts a move only a moment after GO."""

    driver = "maturo"

    def _acknowledge(self, reply: str) -> None:
        pass

    def _go(self, axis: int) -> None:
        start = super()._go
        self._later(0.3 if self.real_time else 0.005, lambda: start(axis))

    def _stop(self, axis: int) -> None:
        self._timers.clear()
        super()._stop(axis)
