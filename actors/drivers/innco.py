"""Turntables on an Innco CO3000 or a Maturo NCD controller, which share a language."""

import time
from typing import Annotated, ClassVar

from pydantic import Field, validate_call

from dmacal.actors.drivers.base.driver import Address, Positive, number, wait_until
from dmacal.actors.drivers.base.positioner import WAIT_S, Point
from dmacal.actors.drivers.base.rotator import Rotator
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

Index = Annotated[int, Field(ge=0, le=15, strict=True)]

_STEP_DEG = 0.1
_START_S = 1.0  # a device may be called idle for a moment after GO
_REFUSALS = {"E-V": "the value is out of range", "E-D": "there is no such device. Correct `devices`"}


class Innco(Rotator):
    """`devices` are the controller's indices of the azimuth's axis and, if there are two, of the elevation's."""

    _MAKER: ClassVar[str] = "Innco"

    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        devices: Annotated[tuple[Index, ...], Field(min_length=1, max_length=2)] = (1,),
        tolerance_deg: Positive = 0.2,
        timeout_s: Positive = 5.0,
        motion_timeout_s: Positive = 180.0,
    ) -> None:
        if len(set(devices)) < len(devices):
            raise ValueError("`devices` names one device twice")
        link, name = SerialLink(port, baud=9600, timeout_s=timeout_s), f"{self._MAKER} turntable at {port}"
        super().__init__(name, link, tolerance=max(tolerance_deg, _STEP_DEG), motion_timeout_s=motion_timeout_s)
        self._devices = devices
        self._starting: dict[int, float] = {}  # devices not yet seen busy since GO, and until when that is awaited

    def _greet(self) -> str:
        identity = self._identify()
        self._halt()
        self._travel = [(self._get(device, "CL"), self._get(device, "WL")) for device in self._devices]
        return identity

    def _identify(self) -> str:
        if "innco" not in (identity := self._ask("*IDN?")).lower():
            raise InstrumentError(f"*IDN? was answered with {identity[:60]!r}. Check `port`")
        return identity

    def _ask(self, command: str) -> str:
        self._link.send(command)
        reply = self._link.read(self._link.deadline())
        if meaning := _REFUSALS.get(reply.replace(" ", "")):
            raise InstrumentRefusal(f"it refused {command}: {meaning}")
        return reply

    def _order(self, command: str, due: int = 1) -> None:
        if (reply := self._ask(command)) != str(due):
            raise InstrumentError(f"{command} was answered with {reply[:40]!r}")

    def _select(self, device: int) -> None:
        """Before every command, since a restart or another program may have selected another."""
        self._order(f"LD {device} DV", due=device)

    def _go(self, angle_deg: float) -> None:
        self._order(f"LD {angle_deg:.1f} DG NP")
        self._order("GO")

    def _get(self, device: int, query: str) -> float:
        self._select(device)
        return number(self._ask(query))

    def _read(self) -> Point:
        return tuple(self._get(device, "CP") for device in self._devices)

    def _begin(self, target: Point) -> None:
        try:
            for device, angle_deg in zip(self._devices, target, strict=True):
                if abs(self._get(device, "CP") - angle_deg) > _STEP_DEG / 2:
                    self._go(angle_deg)
                    self._starting[device] = time.monotonic() + _START_S
        except InstrumentError as error:
            self._brake()  # the other axis may have started
            if isinstance(error, InstrumentRefusal):
                self._link.close()  # the replies to that are on their way
            raise

    def _still(self) -> bool:
        flags = {device: self._get(device, "BU") for device in self._devices}
        if not set(flags.values()) <= {0, 1}:
            raise InstrumentError(f"BU was answered with {list(flags.values())}")
        now = time.monotonic()
        self._starting = {device: end for device, end in self._starting.items() if now < end and not flags[device]}
        return not (any(flags.values()) or self._starting)

    def _ended(self) -> bool:
        return wait_until(self._still, WAIT_S)

    def _brake(self) -> None:
        for device in self._devices:
            self._link.write(f"LD {device} DV\nST\n")

    def _halt(self) -> None:
        self._starting = {}
        for device in self._devices:
            self._select(device)
            self._order("ST")
        if not wait_until(self._still, self._link.timeout_s + 5.0):
            raise InstrumentError("it does not stop")


class Maturo(Innco):
    """It answers queries only."""

    _MAKER = "Maturo"

    def _identify(self) -> str:
        return f"Maturo controller, device {' and '.join(map(str, self._devices))}"

    def _order(self, command: str, due: int = 1) -> None:
        self._link.send(command)

    def _go(self, angle_deg: float) -> None:
        self._order(f"LD {angle_deg:.1f} DG NP GO")
