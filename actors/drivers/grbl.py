"""Stages run by GRBL 1.1 or FluidNC, in machine coordinates."""

import re
import time

from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, NoReply, Positive, number
from dmacal.actors.drivers.base.grbl_dialects import GRBL_SETTINGS, fluidnc_machine, grbl_machine
from dmacal.actors.drivers.base.positioner import WAIT_S, Point, Positioner
from dmacal.actors.drivers.base.serial_link import BOOT_S, SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

_RESET = "\x18"
_DWELL = "G4 P0.01"  # its `ok` comes when all motion has ended; a move's own `ok` only means that it is queued
_MOVING = ("<Run", "<Jog", "<Hold:1")
# FluidNC greets only after it has tried to join its Wi-Fi network, for up to 40 s.
_SLOW_STARTS = dict.fromkeys(("[MSG:INFO: FluidNC", "[MSG:INFO: Connecting"), 50.0)
_ALARMS = {
    "1": "a limit switch was hit",
    "2": "the target is beyond the soft limits",
    "3": "it was reset while moving",
    "6": "it was reset while homing",
    "8": "homing failed: the switch was not released",
    "9": "homing failed: no switch was found",
}


class Grbl(Positioner):
    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        baud: Count = 115200,
        speed_m_s: Positive = 0.025,
        tolerance_m: Positive = 2e-5,
        timeout_s: Positive = 3.0,
        motion_timeout_s: Positive = 180.0,
        boot_s: Positive = BOOT_S,
    ) -> None:
        link = SerialLink(port, baud=baud, timeout_s=timeout_s)
        super().__init__(f"GRBL stage at {port}", link, tolerance=tolerance_m, motion_timeout_s=motion_timeout_s)
        self._speed_m_s, self._boot_s = speed_m_s, boot_s
        self._unit_m = 1e-3
        self._offset: Point | None = None  # of the work coordinates, which only some reports state
        self._owed = 0  # lines whose `ok` has yet to come
        self._idle_since: float | None = None
        self._place = ""

    def _greet(self) -> str:
        if not self._link.await_start("Grbl", self._boot_s, _SLOW_STARTS):
            self._brake_and_wait()  # opening did not reset it, and our reset in mid-move would be an emergency stop
        settings = self._link.handshake(self._restart, self._boot_s)
        self._owed, self._offset = 0, None
        build = " ".join(self._command("$I"))
        if "FluidNC" in build:
            machine = fluidnc_machine(self._item)
        elif settings.keys() >= GRBL_SETTINGS:
            machine = grbl_machine(settings, build)
        else:
            raise InstrumentError("its list of settings is incomplete")
        self._unit_m = 0.0254 if machine.inches else 1e-3
        step_m = 1e-3 / max(machine.steps_per_mm, 1.0)
        self._tolerance = max(self._tolerance, 0.5 * step_m + 3e-6)  # it can stand only on whole steps
        self._travel = [(1e-3 * low, 1e-3 * high) for low, high in machine.travel_mm]
        version = re.search(r"\[VER:([^\]]*?):?\]", build)
        return f"Grbl {version[1]}" if version else "Grbl"

    def _restart(self, deadline: float) -> dict[int, float]:
        """Reset it, which drops whatever it was doing or about to say, and read its settings."""
        self._link.write(_RESET)
        while not (welcome := self._link.read(deadline, noisy=True)).startswith("Grbl"):
            pass
        self._link.send("$$")
        settings: dict[int, float] = {}
        deadline += 0.25  # the list is long
        while (line := self._link.read(deadline, noisy=True)) != "ok" or not settings:
            if match := re.fullmatch(r"\$(\d+)=([-\d.]+)( .*)?", line):
                settings[int(match[1])] = number(match[2])
        if "FluidNC" not in welcome and not settings.keys() >= GRBL_SETTINGS:
            raise NoReply("its list of settings is incomplete")
        return settings

    def _item(self, path: str) -> str:
        self._link.send(f"$/{path}")
        deadline, value = self._link.deadline(), ""
        while (line := self._link.read(deadline)) != "ok":
            if line.startswith("error"):
                raise InstrumentRefusal(f"its configuration has no {path}. Both axes need `homing` and a travel")
            value = line.partition("=")[2] if line.startswith(f"$/{path}=") else value
        if not value:
            raise InstrumentError(f"$/{path} was answered with no value")
        return value

    def _next(self, deadline: float) -> str | None:
        """The next line. An alarm or a restart fails whatever is going on, although an `ok` follows either."""
        line = self._link.poll(deadline)
        if line is None or line.startswith(("<", "[", "$", ">")):
            return line
        if line == "ok" and self._owed:
            self._owed -= 1
            return line
        if line.startswith("Grbl"):
            raise InstrumentError("it restarted, and has lost its position")
        if line.startswith("ALARM:"):
            raise InstrumentError(f"{line} ({_ALARMS.get(line[6:], 'see the GRBL manual')})")
        if line == "error:9":
            raise InstrumentError("it is locked by an alarm (error:9), and must be homed")
        raise InstrumentError(f"unexpected reply {line!r}")

    def _send(self, line: str) -> None:
        self._link.send(line)
        self._owed += 1
        self._idle_since = None

    def _command(self, line: str) -> list[str]:
        self._send(line)
        deadline, lines = self._link.deadline(), []
        while self._owed:
            if (reply := self._next(deadline)) is None:
                raise NoReply(f"no reply to {line!r} in time")
            lines.append(reply)
        return lines

    def _status(self) -> tuple[str, dict[str, str]]:
        self._link.write("?")
        deadline = self._link.deadline()
        while (line := self._next(deadline)) is not None:
            if line.startswith("<") and line.endswith(">"):
                state, *rest = line[1:-1].split("|")
                fields = dict(field.partition(":")[::2] for field in rest)
                if "WCO" in fields:
                    self._offset = self._point(fields["WCO"])
                return state, fields
        raise NoReply("no status report in time")

    def _point(self, field: str) -> Point:
        x, y, *_ = [*field.split(","), ""]
        return number(x) * self._unit_m, number(y) * self._unit_m

    def _read(self) -> Point:
        for _ in range(31):  # the offset comes with every 30th report at least
            state, fields = self._status()
            if state == "Alarm":
                raise InstrumentError("it is in Alarm, and must be homed")
            if state != "Idle" and not (state == "Run" and self._move_deadline):
                raise InstrumentError(f"it is in the state {state}")
            if "MPos" in fields:
                return self._point(fields["MPos"])
            if "WPos" in fields and self._offset:
                x, y = self._point(fields["WPos"])
                return x + self._offset[0], y + self._offset[1]
        raise InstrumentError("its status reports hold no machine position")

    def _require_busy(self, state: str, place: str = "") -> None:
        """A stage that stands for long while its `ok` is owed has lost that `ok`."""
        moved, self._place = place != self._place, place  # some boards say Idle while they move
        if moved or state.startswith(("Run", "Home")):
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
        elif time.monotonic() - self._idle_since > self._link.timeout_s:
            raise InstrumentError(f"it is in the state {state}, but never confirmed the end of its move")

    def _home(self) -> None:
        self._send("$H")
        deadline = time.monotonic() + self._motion_timeout_s
        while self._owed:
            if time.monotonic() > deadline:
                self._link.write(_RESET)  # nothing else stops homing
                raise InstrumentError(f"still homing after `motion_timeout_s` = {self._motion_timeout_s:g} s")
            line = self._next(time.monotonic() + WAIT_S)
            if line is None:
                self._link.write("?")  # unanswered while it homes
            elif line.startswith("<"):
                self._require_busy(line[1:].partition("|")[0])
        self._command(_DWELL)  # takes up a status report that came after the `ok`

    def _begin(self, target: Point) -> None:
        self._command(f"G21 G90 G94 G53 G1 X{1e3 * target[0]:.4f} Y{1e3 * target[1]:.4f} F{6e4 * self._speed_m_s:.1f}")
        self._send(_DWELL)

    def _ended(self) -> bool:
        deadline = time.monotonic() + WAIT_S
        while self._owed and self._next(deadline) is not None:
            pass
        if self._owed:
            state, fields = self._status()
            self._require_busy(state, fields.get("MPos") or fields.get("WPos", ""))
        return not self._owed

    def _brake(self) -> None:
        self._link.write("!")

    def _brake_and_wait(self) -> None:
        self._brake()
        deadline, unanswered = self._link.deadline(5.0), 0
        while unanswered < 3 and time.monotonic() < deadline:  # it is silent while homing, and after a hard limit
            self._link.write("?")
            next_poll = time.monotonic() + 0.2
            while (line := self._link.poll(next_poll, noisy=True)) is not None:
                if line.startswith("<") and line.endswith(">"):
                    if not line.startswith(_MOVING):
                        return
                    unanswered = -1
            unanswered += 1

    def _halt(self) -> None:
        if self._move_deadline is None and self._status()[0] in ("Idle", "Alarm"):
            return
        self._brake()
        deadline = self._link.deadline(5.0)
        while self._status()[0] not in ("Hold:0", "Alarm"):
            if time.monotonic() > deadline:
                raise InstrumentError("it does not stop")
            time.sleep(0.2)
        self._link.write(_RESET)  # drops the rest of the move; at rest, that keeps the position
        deadline = self._link.deadline()
        while not self._link.read(deadline).startswith("Grbl"):
            pass
        self._owed = 0
