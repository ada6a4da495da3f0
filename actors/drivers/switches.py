"""RF switches. A position is the number of the port that a switch's common port is joined to; 0 leaves it open."""

import re
from collections.abc import Sequence

from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Driver, Positive, number, wait_until
from dmacal.actors.drivers.base.scpi_driver import ScpiDriver
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.base.template import require_template
from dmacal.actors.drivers.base.visa_link import VisaLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

_POSITIONS = {"SPDT": range(1, 3), "MTS": range(1, 3), "SP4T": range(5), "SP6T": range(7)}
_LETTERS = "ABCDEFGH"


def _selected(positions: list[int] | None) -> list[int]:
    if positions is None:
        raise InstrumentError("no path has been selected since it was connected")
    return positions


class MiniCircuits(Driver):
    """A box of the RC series, over Telnet."""

    @validate_call
    def __init__(self, *, port: Address, timeout_s: Positive = 3.0) -> None:
        if not port.startswith("socket://"):
            raise ValueError("`port` must be socket://HOST:23, since a box's USB socket is no serial port")
        self._link = SerialLink(port, baud=9600, timeout_s=timeout_s, ending="\r\n")
        super().__init__(f"Mini-Circuits switch at {port}", self._link)
        self._count, self._type = 0, ""
        self._positions: list[int] | None = None

    def select(self, positions: Sequence[int]) -> None:
        with self._exchange():
            wanted, allowed = list(positions), _POSITIONS[self._type]
            if not 0 < len(wanted) <= self._count or any(position not in allowed for position in wanted):
                raise InstrumentRefusal(
                    f"it has {self._count} switches with the positions {allowed[0]} to {allowed[-1]}, "
                    f"so {wanted} cannot be selected. Correct the path's `switch`"
                )
            self._positions, present = None, self._read()
            for command in self._commands(wanted + present[len(wanted) :], present):
                if (reply := self._ask(command)) != "1":
                    raise InstrumentError(f"{command} was answered with {reply!r}. Check its 24 V supply")
            self._require(wanted)
            self._positions = wanted

    def verify(self) -> None:
        with self._exchange():
            self._require(_selected(self._positions))

    def _greet(self) -> str:
        self._positions = None
        model = self._ask("MN?")
        if not model.startswith("MN="):
            raise InstrumentError(f"MN? was answered with {model[:40]!r}. Check `port`, and that no password is set")
        if not (match := re.match(rf"MN=RC-([1-8])({'|'.join(_POSITIONS)})", model)):
            raise InstrumentRefusal(
                f"{model[3:]} is no RC box of {', '.join(_POSITIONS)} switches. It needs a driver of your own"
            )
        self._count, self._type = int(match[1]), match[2]
        return f"Mini-Circuits,{model[3:]},{self._ask('SN?').removeprefix('SN=')},{self._ask('FIRMWARE?')}"

    def _ask(self, command: str) -> str:
        self._link.send(command)
        return self._link.read(self._link.deadline())

    def _commands(self, wanted: list[int], present: list[int]) -> list[str]:
        if self._type == "SP6T":
            return [f"SP6T{_LETTERS[k]}:STATE:{new}" for k, new in enumerate(wanted) if new != present[k]]
        if self._type == "SP4T":  # four bits each, one of them set; the SP4T commands came only with firmware C8
            return [f"SETP={sum((1 << position >> 1) << 4 * k for k, position in enumerate(wanted))}"]
        return [f"SETP={sum((position - 1) << k for k, position in enumerate(wanted))}"]

    def _read(self) -> list[int]:
        if self._type == "SP6T":
            return [round(number(self._ask(f"SP6T{letter}:STATE?"))) for letter in _LETTERS[: self._count]]
        byte = round(number(self._ask("SWPORT?")))
        if self._type == "SP4T":
            return [(byte >> 4 * k & 15).bit_length() for k in range(self._count)]
        return [1 + (byte >> k & 1) for k in range(self._count)]

    def _require(self, wanted: list[int]) -> None:
        if (found := self._read()[: len(wanted)]) != wanted:
            raise InstrumentError(f"its switches are at {found} instead of {wanted}")


class ScpiSwitch(ScpiDriver):
    """Any switch that takes one command for each position. The defaults are those of Dow-Key's matrices."""

    @validate_call
    def __init__(
        self,
        *,
        resource: Address,
        command: str = "ROUTE:SWITCH{switch} {position}",
        query: str = "ROUTE:SWITCH{switch}?",
        reply: str = "{position}",
        backend: str = "",
        baud: Count = 9600,
        timeout_s: Positive = 3.0,
    ) -> None:
        require_template("command", command, needs="position", switch=1, position=1)
        require_template("query", query, switch=1, position=1)
        require_template("reply", reply, switch=1, position=1)
        link = VisaLink(resource, backend=backend, timeout_s=timeout_s, ending="\r\n", baud=baud)
        super().__init__(f"switch at {resource}", link)
        self._command, self._query, self._reply = command, query, reply
        self._positions: list[int] | None = None
        self.unconfirmed = "" if query else "it has no `query`, so a switch that did not move goes unnoticed"

    def select(self, positions: Sequence[int]) -> None:
        with self._talking():
            self._positions = None
            for switch, position in enumerate(positions, 1):
                # Some answer 0 while they are busy, where the standard has them wait.
                command = self._command.format(switch=switch, position=position)
                if not (self._done(command) or wait_until(self._done, self._link.timeout_s)):
                    raise InstrumentError(f"switch {switch} is still busy after `timeout_s`")
            if not self._query and (reason := self._queued_error()):
                raise InstrumentError(f"it did not take {list(positions)}{reason}")
            self._require(positions)
            self._positions = list(positions)

    def verify(self) -> None:
        with self._talking():
            self._require(_selected(self._positions))

    def _greet(self) -> str:
        self._positions = None
        return super()._greet()

    def _done(self, *commands: str) -> bool:
        return number(self._link.query(*commands, "*OPC?")) == 1

    def _require(self, positions: Sequence[int]) -> None:
        for switch, position in enumerate(positions if self._query else (), 1):
            query, due = (text.format(switch=switch, position=position) for text in (self._query, self._reply))
            if (found := self._link.query(query)).removeprefix("+") != due.removeprefix("+"):
                raise InstrumentError(f"{query} gave {found[:40]!r} instead of {due!r}{self._queued_error()}")
