"""A simulated SCPI instrument: a table of settings, commands of its own, and an error queue."""

from collections.abc import Callable
from typing import Any, ClassVar

from dmacal.actors.simulators.scpi import Command, Parser, ScpiError, Value, parse
from dmacal.actors.simulators.server import Server

Handler = Callable[[Command], str | bytes | None]
Table = dict[str, tuple[Value, Parser]]  # each setting's default and parser


class ScpiServer(Server):
    """Unconfirmed, and so switchable: whether a block ends in LF (`block_lf`), whether a refused query is
    answered with an empty line or not at all (`silent_errors`), and what stands between the replies to one line
    (`joiner`).
    """

    _serial = False
    _ending = b"\n"
    _IDENTITY: ClassVar[str]
    _NO_ERROR: ClassVar[str] = '+0,"No error"'
    _ERROR: ClassVar[str] = '{:+d},"{}"'

    def __init__(
        self,
        table: Table,
        *,
        block_lf: bool = True,
        silent_errors: bool = True,
        joiner: bytes = b";",
        real_time: bool = False,
    ) -> None:
        super().__init__(real_time=real_time)
        self.values = {header: default for header, (default, _) in table.items()}  # its settings
        self._table, self._block_lf, self._silent_errors = table, block_lf, silent_errors
        self._joiner = joiner
        self._errors: list[str] = []
        self._handlers: dict[str, Handler] = {
            "*IDN?": lambda _: self._IDENTITY,
            "*CLS": lambda _: self._errors.clear(),
            "*RST": lambda _: self._preset(),
            "*OPC?": lambda _: self._show(1),
            "SYST:PRES": lambda _: self._preset(),
            "SYST:ERR?": lambda _: self._errors.pop(0) if self._errors else self._NO_ERROR,
        }

    @property
    def settings(self) -> dict[str, Any]:
        return {"resource": f"TCPIP0::127.0.0.1::{self.port}::SOCKET", "backend": "@py"}

    def _show(self, value: Value) -> str:
        return value if isinstance(value, str) else f"{value:+d}" if isinstance(value, int) else f"{value:+.11E}"

    def _preset(self) -> None:
        self.values = {header: default for header, (default, _) in self._table.items()}

    def _changed(self, header: str) -> None:
        """A setting has been written."""

    def _at(self, header: str) -> float:
        return float(self.values[header])

    def _handle(self, line: str) -> None:
        replies, commands = [], parse(line) if line else ()
        try:
            for command in commands:
                if (reply := self._carry_out(command)) is not None:
                    replies.append(reply if isinstance(reply, bytes) else reply.encode())
        except ScpiError as error:  # the rest of the line is dropped
            self._errors = [*self._errors, self._ERROR.format(*error.args)][:100]
            replies = [b""] if "?" in line and not self._silent_errors else []
        if replies:
            bare = replies[-1].startswith(b"#") and not self._block_lf
            self._reply(self._joiner.join(replies) + (b"" if bare else b"\n"))

    def _carry_out(self, command: Command) -> str | bytes | None:
        if handler := self._handlers.get(command.header):
            return handler(command)
        header = command.header.rstrip("?")
        header = header if header in self._table else f"{header}:STAT"
        if header not in self._table:
            raise ScpiError(-113, "Undefined header")
        if command.header.endswith("?"):
            return self._show(self.values[header])
        self.values[header] = self._table[header][1](command.argument)
        self._changed(header)
        return None
