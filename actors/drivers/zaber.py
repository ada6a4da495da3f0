"""Zaber stages, in their ASCII protocol."""

import re
import secrets
from dataclasses import dataclass

from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Positive, number, wait_until
from dmacal.actors.drivers.base.positioner import WAIT_S, Point, Positioner
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

Axis = tuple[int, int]  # device, and axis of that device

_REPLY = re.compile(r"@(\d\d) (\d) (\d\d?) (OK|RJ) (IDLE|BUSY) (\S\S) ([^:]+)(?::([0-9A-Fa-f]{2}))?")
_LARGEST_MICROSTEP_M = 1e-4  # a size in millimetres or micrometres is nearly always above this
_LENGTH_TOLERANCE = 0.05  # a stage travels a little farther than its name says: 203.2 mm for 200
_WARNINGS = {
    "WR": "it has no reference, and must be homed",
    "WH": "it has not been homed",
    "WL": "a limit sensor stopped it",
    "WM": "it was pushed out of place",
    "FD": "its driver is off",
    "FS": "it stalled",
    "FQ": "its encoder failed",
    "FE": "a limit sensor failed",
}


def _checksum(body: str) -> str:
    return f"{-sum(body.encode()) & 0xFF:02X}"


@dataclass(frozen=True)
class _Reply:
    idle: bool
    warning: str
    data: str


class Zaber(Positioner):
    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        microstep_m: Positive | tuple[Positive, Positive],
        length_m: Positive | tuple[Positive, Positive] | None = None,
        x: tuple[Count, Count] = (1, 1),
        y: tuple[Count, Count] = (2, 1),
        baud: Count = 115200,
        tolerance_m: Positive = 2e-5,
        timeout_s: Positive = 3.0,
        motion_timeout_s: Positive = 180.0,
    ) -> None:
        if x == y:
            raise ValueError("`x` and `y` must be different axes")
        sizes = microstep_m if isinstance(microstep_m, tuple) else (microstep_m, microstep_m)
        if max(sizes) > _LARGEST_MICROSTEP_M:
            raise ValueError(f"`microstep_m` is {max(sizes):g}. Give it in metres: 0.5 µm is 0.5e-6")
        link = SerialLink(port, baud=baud, timeout_s=timeout_s)
        tolerance_m = max(tolerance_m, *sizes)
        super().__init__(f"Zaber stage at {port}", link, tolerance=tolerance_m, motion_timeout_s=motion_timeout_s)
        self._steps_m: dict[Axis, float] = dict(zip((x, y), sizes, strict=True))
        self._lengths_m = length_m if isinstance(length_m, tuple | None) else (length_m, length_m)
        self.unconfirmed = ""
        self._id = secrets.randbelow(100)  # so that a reply to an earlier program is unlikely to match

    def _greet(self) -> str:
        self._link.send("")  # ends half a command that an earlier program may have left
        self._halt()
        self._travel = [
            (step * self._get(axis, "limit.min"), step * self._get(axis, "limit.max"))
            for axis, step in self._steps_m.items()
        ]
        self._check_microsteps()
        devices = sorted({device for device, _ in self._steps_m})
        return "Zaber " + ", ".join(f"device {n} ({self._get((n, 0), 'system.axiscount'):g}-axis)" for n in devices)

    def _check_microsteps(self) -> None:
        """A stage knows its travel only in microsteps, so its true length is the one check of their size."""
        x, y = spans = [high - low for low, high in self._travel]
        if self._lengths_m is None:
            self.unconfirmed = (
                f"`microstep_m` makes its travel {x:.4g} by {y:.4g} m. Give `length_m` to have that checked"
            )
            return
        for name, span, length in zip("xy", spans, self._lengths_m, strict=True):
            if abs(span - length) > _LENGTH_TOLERANCE * length:
                raise InstrumentRefusal(
                    f"`microstep_m` makes the travel in {name} {span:.4g} m, but `length_m` is {length:g}. "
                    "Correct one; a data sheet's microstep holds only at the stage's default `resolution`"
                )

    def _send(self, axis: Axis, words: str) -> None:
        self._id = (self._id + 1) % 100
        body = f"{axis[0]} {axis[1]} {self._id} {words}".strip()
        self._link.send(f"/{body}:{_checksum(body)}")

    def _ask(self, axis: Axis, words: str) -> _Reply:
        self._send(axis, words)
        deadline = self._link.deadline()
        while True:
            line = self._link.read(deadline)
            if line.startswith(("#", "!")):
                continue
            match = _REPLY.fullmatch(line)
            if not match or (match[8] and match[8].upper() != _checksum(line[1:-3])):
                raise InstrumentError(f"garbled reply {line!r}")
            if (int(match[1]), int(match[2]), int(match[3])) == (*axis, self._id):  # any other is a late one
                break
        reply = _Reply(match[5] == "IDLE", match[6], match[7])
        if match[4] == "RJ":
            _healthy(axis, reply)
            kind = InstrumentError if reply.data in ("AGAIN", "STATUSBUSY") else InstrumentRefusal
            raise kind(f"device {axis[0]}, axis {axis[1]} rejected {words!r}: {reply.data}")
        return reply

    def _get(self, axis: Axis, setting: str) -> float:
        return number(self._ask(axis, f"get {setting}").data)

    def _still(self) -> bool:
        return all(self._ask(axis, "").idle for axis in self._steps_m)

    def _home(self) -> None:
        for axis in self._steps_m:
            self._ask(axis, "warnings clear")
            self._ask(axis, "home")
        if not wait_until(self._still, self._motion_timeout_s):
            self._brake()
            raise InstrumentError(f"still homing after `motion_timeout_s` = {self._motion_timeout_s:g} s")

    def _begin(self, target: Point) -> None:
        self._read()  # some firmware would move without a reference
        try:
            for (axis, step), value in zip(self._steps_m.items(), target, strict=True):
                self._ask(axis, f"move abs {round(value / step)}")
        except InstrumentError:
            self._brake()  # the other axis may have started
            raise

    def _ended(self) -> bool:
        return wait_until(self._still, WAIT_S)

    def _read(self) -> Point:
        x, y = (step * number(_healthy(axis, self._ask(axis, "get pos")).data) for axis, step in self._steps_m.items())
        return x, y

    def _brake(self) -> None:
        for axis in self._steps_m:
            self._send(axis, "stop")

    def _halt(self) -> None:
        self._brake()
        if not wait_until(self._still, self._link.timeout_s + 5.0):
            raise InstrumentError("it does not stop")


def _healthy(axis: Axis, reply: _Reply) -> _Reply:
    if reply.warning[0] in "FW":  # N is a mere note, such as that a move was stopped
        meaning = _WARNINGS.get(reply.warning, "see the Zaber manual")
        raise InstrumentError(f"device {axis[0]}, axis {axis[1]} warns {reply.warning}: {meaning}")
    return reply
