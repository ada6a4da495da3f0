"""Newport ESP300, ESP301 and ESP302 motion controllers."""

import re

from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Positive, number, wait_until
from dmacal.actors.drivers.base.positioner import WAIT_S, Point, Positioner
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

_UNITS_M = {2: 1e-3, 3: 1e-6, 4: 0.0254, 5: 0.0254e-3, 6: 0.0254e-6}
_BAUDS = (19200, 921600)  # of the RS-232 port, and of the ESP301's USB port
_ENTRY = re.compile(r"(\d+), *\d+, *(.*)")
_FOR_GOOD = {1, 6, 7, 8}  # an axis's errors that a retry cannot cure: out of range, software limits, no stage


class Newport(Positioner):
    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        baud: Count | None = None,
        rtscts: bool = True,
        axes: tuple[Count, Count] = (1, 2),
        home_mode: int = 1,
        speed_m_s: Positive | None = None,
        tolerance_m: Positive = 2e-5,
        timeout_s: Positive = 3.0,
        motion_timeout_s: Positive = 180.0,
    ) -> None:
        if axes[0] == axes[1] or max(axes) > 3:
            raise ValueError("`axes` must be two different numbers from 1 to 3")
        if not 1 <= home_mode <= 6:  # mode 0 goes to the count's zero, which a reset moves
            raise ValueError("`home_mode` must be from 1 to 6")
        link = SerialLink(port, baud=baud or _BAUDS[0], timeout_s=timeout_s, ending="\r", rtscts=rtscts)
        super().__init__(f"Newport stage at {port}", link, tolerance=tolerance_m, motion_timeout_s=motion_timeout_s)
        self._axes, self._home_mode, self._speed_m_s = axes, home_mode, speed_m_s
        self._units_m: dict[int, float] = {}
        self._bauds = [link.baud] if baud or link.is_socket else list(_BAUDS)

    def connect(self) -> str:
        self._link.baud = self._bauds[0]
        try:
            return super().connect()
        except InstrumentError:
            if len(self._bauds) == 1:
                raise
        self._link.baud = self._bauds[1]
        return super().connect()

    def _greet(self) -> str:
        self._link.send("")  # ends half a command that an earlier program may have left
        self._brake()
        # Replies do not say what they answer. Two of unmistakable form, one after the other, get past a late one.
        identity = self._link.handshake(self._identify, 0.0)
        self._bauds = [self._link.baud]
        deadline = self._link.deadline()
        while self._pop_error(deadline, noisy=True)[0]:
            pass
        self._units_m = {axis: self._unit_m(axis) for axis in self._axes}
        self._travel = [
            (unit * self._ask(f"{axis}SL?"), unit * self._ask(f"{axis}SR?")) for axis, unit in self._units_m.items()
        ]
        self._halt()
        return identity

    def _identify(self, deadline: float) -> str:
        self._link.send("VE?")
        while "ESP" not in (line := self._link.read(deadline, noisy=True)):
            pass
        return line

    def _unit_m(self, axis: int) -> float:
        code = round(self._ask(f"{axis}SN?"))
        if code not in _UNITS_M:
            raise InstrumentRefusal(f"axis {axis} does not count in a length (SN is {code}). Set its unit to mm")
        return _UNITS_M[code]

    def _ask(self, query: str) -> float:
        self._link.send(query)
        return number(self._link.read(self._link.deadline()))

    def _flag(self, query: str) -> bool:
        value = self._ask(query)
        if value not in (0, 1):
            raise InstrumentError(f"{query} was answered with {value:g}")
        return bool(value)

    def _pop_error(self, deadline: float, *, noisy: bool = False) -> tuple[int, str]:
        self._link.send("TB?")
        while not (entry := _ENTRY.fullmatch(line := self._link.read(deadline, noisy=noisy))):
            if not noisy:
                raise InstrumentError(f"TB? was answered with {line!r}")
        return int(entry[1]), entry[2]

    def _require_no_error(self) -> None:
        """Only queries are answered, so this is the only sign of a refused move."""
        code, message = self._pop_error(self._link.deadline())
        if code:
            self._brake()  # the other axis may have started
            refused = code > 100 and code % 100 in _FOR_GOOD
            raise (InstrumentRefusal if refused else InstrumentError)(f"error {code}, {message}")

    def _still(self) -> bool:
        return all(self._flag(f"{axis}MD?") for axis in self._axes)

    def _home(self) -> None:
        for axis in self._axes:  # one at a time: an axis refuses commands while it homes
            self._link.send(f"{axis}MO")
            self._link.send(f"{axis}OR{self._home_mode}")
            self._require_no_error()
            if not wait_until(self._still, self._motion_timeout_s):
                self._brake()
                raise InstrumentError(f"still homing after `motion_timeout_s` = {self._motion_timeout_s:g} s")
            self._require_no_error()

    def _begin(self, target: Point) -> None:
        for (axis, unit), value in zip(self._units_m.items(), target, strict=True):
            speed = f"{axis}VA{self._speed_m_s / unit:.6f};" if self._speed_m_s else ""
            self._link.send(f"{speed}{axis}PA{value / unit:.6f}")
        self._require_no_error()

    def _ended(self) -> bool:
        if not wait_until(self._still, WAIT_S):
            return False
        self._require_no_error()
        return True

    def _read(self) -> Point:
        x, y = (unit * self._ask(f"{axis}TP") for axis, unit in self._units_m.items())
        for axis in self._axes:
            if not self._flag(f"{axis}MO?"):
                raise InstrumentError(f"motor {axis} is off, as after a restart or a stall; it must be homed")
        return x, y

    def _brake(self) -> None:
        self._link.send(";".join(f"{axis}ST" for axis in self._axes))

    def _halt(self) -> None:
        self._brake()
        if not wait_until(self._still, self._link.timeout_s + 5.0):
            raise InstrumentError("it does not stop")
        deadline = self._link.deadline()
        while self._pop_error(deadline)[0]:  # such as "homing aborted", which would fail the next move
            pass
