"""A simulated Newport ESP controller with two stages."""

import re
from typing import Any

from dmacal.actors.simulators.server import LINK_FAULTS
from dmacal.actors.simulators.stages.motion import SPEED_M_S, StageServer

_COMMAND = re.compile(r"(\d*)([A-Z]{2})(\?|[-+]?[\d.]*)")
_PER_METRE = {0: 2e6, 2: 1e3, 3: 1e6, 4: 1 / 0.0254}
_MESSAGES = {0: "NO ERROR DETECTED", 6: "COMMAND DOES NOT EXIST", 9: "AXIS NUMBER OUT OF RANGE"}
_MESSAGES |= {37: "AXIS NUMBER MISSING", 38: "COMMAND PARAMETER MISSING"}
_AXIS_MESSAGES = {3: "FOLLOWING ERROR THRESHOLD EXCEEDED", 6: "POSITIVE SOFTWARE LIMIT DETECTED"}
_AXIS_MESSAGES |= {7: "NEGATIVE SOFTWARE LIMIT DETECTED", 13: "MOTOR NOT ENABLED", 20: "HOMING ABORTED"}
_AXIS_MESSAGES |= {30: "COMMAND NOT ALLOWED DURING HOMING"}


class NewportServer(StageServer):
    """`unit` is the code of both axes' unit. How many errors the queue holds is unconfirmed."""

    driver = "newport"
    faults = (*LINK_FAULTS, "reset", "stall")

    def __init__(self, *, unit: int = 2, queue_length: int = 10, **options: Any) -> None:
        super().__init__(**options)
        self._unit, self._queue_length = unit, queue_length
        self._errors: list[int] = []
        self._motor_on, self._homing = [False, False], [False, False]
        self._speed_m_s = [SPEED_M_S, SPEED_M_S]

    def _lowest(self, size: float) -> float:
        return -size / 2

    def _suffer(self, kind: str) -> None:
        if kind == "reset":
            self._lose_count()
            self._errors, self._motor_on = [], [False, False]
        else:
            self._freeze(slip=1e-3)
            self._motor_on[0] = False
            self._fail(103)

    def _fail(self, code: int) -> None:
        self._errors = [*self._errors, code][: self._queue_length]

    def _handle(self, line: str) -> None:
        for command in filter(None, line.upper().replace(" ", "").split(";")):
            match = _COMMAND.fullmatch(command)
            if not match:
                self._fail(6)
            elif match[2] == "VE":
                self._answer("ESP301 Version 3.0.1 simulated")
            elif match[2] in ("TB", "TE"):
                code = self._errors.pop(0) if self._errors else 0
                message = _AXIS_MESSAGES[code % 100] if code > 100 else _MESSAGES[code]
                self._answer(f"{code}, 451322, {message}" if match[2] == "TB" else str(code))
            elif match[1] not in ("1", "2"):
                self._fail(9 if match[1] else 37)
            elif match[3] == "?" or match[2] == "TP":
                self._query(int(match[1]) - 1, match[2])
            else:
                self._order(int(match[1]) - 1, match[2], match[3])

    def _query(self, axis: int, name: str) -> None:
        lengths = {"TP": self._count(axis), "SL": self.travel[axis][0], "SR": self.travel[axis][1]}
        flags = {"MD": not self._remaining_s(axis), "MO": self._motor_on[axis], "SN": self._unit}
        if name in lengths:
            self._answer(f"{lengths[name] * _PER_METRE[self._unit]:.5f}")
        elif name in flags:
            if name == "MD" and not flags[name]:
                self._hurry()
            self._answer(str(int(flags[name])))
        else:
            self._fail(6)

    def _order(self, axis: int, name: str, value: str) -> None:
        base = 100 * (axis + 1)
        homing = self._homing[axis] = self._homing[axis] and self._remaining_s(axis) > 0
        if name == "ST":
            self._brake(axis)
            if homing:
                self._homing[axis] = False
                self._zero[axis] = 1e-3
                self._fail(base + 20)
        elif homing:
            self._fail(base + 30)
        elif name in ("MO", "MF"):
            self._motor_on[axis] = name == "MO"
        elif name not in ("VA", "PA", "OR"):
            self._fail(6)
        elif not re.fullmatch(r"[-+]?\d+\.?\d*", value):
            self._fail(38)
        elif name == "VA":
            self._speed_m_s[axis] = float(value) / _PER_METRE[self._unit]
        elif not self._motor_on[axis]:
            self._fail(base + 13)
        elif name == "OR":
            self._homing[axis] = True
            self._seek_home(axis)
        else:
            goal, (low, high) = float(value) / _PER_METRE[self._unit], self.travel[axis]
            if low - 1e-6 <= goal <= high + 1e-6:
                self._move(axis, goal, self._speed_m_s[axis])
            else:
                self._fail(base + (6 if goal > high else 7))
