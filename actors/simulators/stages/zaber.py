"""Simulated Zaber stages."""

import re
from typing import Any

from dmacal.actors.simulators.server import LINK_FAULTS
from dmacal.actors.simulators.stages.motion import StageServer

_COMMAND = re.compile(r"/((\d+) (\d+)(?: (\d+))?(?: ([^:]*))?)(?::([0-9A-F]{2}))?")
_MICROSTEP_M = 0.49609375e-6
_WORST_FIRST = ("FS", "WM", "WR", "NI")


class ZaberServer(StageServer):
    """Two devices in a chain, or two axes of `one_device`. `chatty` turns on alerts and checksums.

    Whether a move before homing is rejected is unconfirmed, so `moves_unhomed` chooses.
    """

    driver = "zaber"
    faults = (*LINK_FAULTS, "reset", "stall", "pushed")

    def __init__(
        self, *, one_device: bool = False, chatty: bool = False, moves_unhomed: bool = False, **options: Any
    ) -> None:
        super().__init__(**options)
        self._addresses = [(1, 1), (1, 2) if one_device else (2, 1)]
        self._chatty, self._moves_unhomed = chatty, moves_unhomed
        self._warnings = [{"WR"}, {"WR"}]
        self._homing = [False, False]

    @property
    def settings(self) -> dict[str, Any]:
        x, y = map(list, self._addresses)
        length_m = [high - low for low, high in self.travel]
        return {"port": super().settings["port"], "microstep_m": _MICROSTEP_M, "length_m": length_m, "x": x, "y": y}

    def _suffer(self, kind: str) -> None:
        self._homing = [False, False]
        if kind == "reset":
            self._lose_count()
            self._warnings = [{"WR"}, {"WR"}]
        elif kind == "stall":
            self._freeze(slip=1e-3)
            self._warnings[0].add("FS")
        else:
            zero = list(self._zero)
            self._freeze(slip=1e-3)
            self._zero = zero  # only a stage with an encoder can tell that it was pushed, and its count follows
            self._warnings[0].add("WM")

    def _handle(self, line: str) -> None:
        match = _COMMAND.fullmatch(line)
        if not match or (match[6] and (sum(match[1].encode()) + int(match[6], 16)) % 256):
            return
        device, number, words = int(match[2]), int(match[3]), match[5] or ""
        axes = [axis for axis, address in enumerate(self._addresses) if address[0] == device]
        if not axes:
            return
        for axis in axes:
            if self._homing[axis] and not self._remaining_s(axis):
                self._homing[axis] = False
                self._warnings[axis] -= {"WR", "WM"}
        chosen = [axis for axis in axes if number in (0, self._addresses[axis][1])]
        counting = words == "get system.axiscount"
        results = [str(len(axes))] if counting else [self._carry_out(axis, words) for axis in chosen]
        data = " ".join(results) or "BADAXIS"
        busy = self._remaining_s(*(chosen or axes)) > 0
        warning = next((flag for flag in _WORST_FIRST for axis in chosen if flag in self._warnings[axis]), "--")
        verdict, tag = "RJ" if data.startswith("BAD") else "OK", f"{int(match[4]):02} " if match[4] else ""
        body = f"{device:02} {number} {tag}{verdict} {'BUSY' if busy else 'IDLE'} {warning} {data}"
        if busy and not words:
            self._hurry()
        if self._chatty:
            self._answer(f"!{device:02} {number} IDLE --", f"@{body}:{-sum(body.encode()) % 256:02X}")
        else:
            self._answer(f"@{body}")

    def _carry_out(self, axis: int, words: str) -> str:
        warnings, highest = self._warnings[axis], round(self.travel[axis][1] / _MICROSTEP_M)
        readings = {"pos": round(self._count(axis) / _MICROSTEP_M), "limit.min": 0, "limit.max": highest}
        match words.split():
            case []:
                pass
            case ["get", name] if name in readings:
                return str(readings[name])
            case ["warnings", "clear"]:
                warnings.discard("FS")
            case ["home"]:
                self._homing[axis] = True
                warnings.discard("NI")
                warnings.add("WR")
                self._seek_home(axis)
            case ["stop"]:
                self._homing[axis] = False
                warnings.update(["NI"] if self._remaining_s(axis) else [])
                self._brake(axis)
            case ["move", "abs", steps]:
                if not steps.isdigit() or int(steps) > highest or ("WR" in warnings and not self._moves_unhomed):
                    return "BADDATA"
                warnings -= {"NI", "WM"}
                self._move(axis, int(steps) * _MICROSTEP_M)
            case _:
                return "BADCOMMAND"
        return "0"
