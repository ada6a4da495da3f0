"""A controller whose protocol the rig file describes, and OpenSourceRIS, which is one such description."""

import re
import time
from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Driver, NoReply, Pause, Positive
from dmacal.actors.drivers.base.serial_link import BOOT_S, SerialLink
from dmacal.actors.drivers.base.template import require_template
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

Encoding = Literal["hex", "bits", "bytes"]
Order = Literal["forward", "backward", "lsb-first"]

_BITS: dict[Encoding, int] = {"bits": 1, "hex": 4, "bytes": 8}


def encode(bits: Sequence[int], outputs: int, encoding: Encoding, order: Order, separator: str) -> str:
    """The pattern as it goes on the wire, one character for each byte. Spare outputs are 0."""
    values = np.asarray(bits)
    if values.ndim != 1 or not len(values) or not ((values == 0) | (values == 1)).all():
        raise InstrumentRefusal("a pattern is one 0 or 1 for each output")
    if len(values) > outputs:
        raise InstrumentRefusal(f"{len(values)} outputs are needed, but it has only {outputs}")
    whole = 8 if order == "lsb-first" else _BITS[encoding]
    padded = np.zeros(outputs + -outputs % whole, dtype=np.uint8)
    padded[: len(values)] = values
    if order != "forward":
        padded = padded[::-1] if order == "backward" else padded.reshape(-1, 8)[:, ::-1].ravel()
    if encoding == "bits":
        return separator.join(map(str, padded.tolist()))
    data = np.packbits(padded).tobytes()
    if encoding == "bytes":
        return separator.join(data.decode("latin-1"))
    return separator.join(re.findall("..?", data.hex().upper()[: len(padded) // 4]))


class Described(Driver):
    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        outputs: Count,
        encoding: Encoding,
        command: str,
        order: Order = "forward",
        separator: str = "",
        reply: str = "",
        query: str = "",
        query_reply: str = "{pattern}",
        baud: Count = 115200,
        boot_s: Pause | None = None,
        latch_s: Pause = 0.05,
        timeout_s: Positive = 3.0,
    ) -> None:
        require_template("command", command, needs="pattern", pattern="0")
        require_template("reply", reply, pattern="0")
        require_template("query_reply", query_reply, needs="pattern", pattern="0")
        texts = {"command": command, "separator": separator, "reply": reply, "query": query, "query_reply": query_reply}
        for name, text in texts.items():
            if max(map(ord, text), default=0) > 255:
                raise ValueError(f"`{name}` has a character that is no byte. Write bytes as \\u0000 to \\u00FF")
            if re.search(r"\\(n|r|x[0-9A-Fa-f]{2}|u00)", text):
                raise ValueError(f'`{name}` has a backslash as such. Write it in double quotes, as "\\n" or "\\u0006"')
        self._link = SerialLink(port, baud=baud, timeout_s=timeout_s)
        super().__init__(f"controller at {port}", self._link)
        self._port, self._layout = port, (outputs, encoding, order, separator)
        self._command, self._reply, self._query, self._query_reply = command, reply, query, query_reply
        self._boot_s = (0.0 if self._link.is_socket else BOOT_S) if boot_s is None else boot_s
        self._latch_s = latch_s
        self._pattern: str | None = None

    @property
    def unconfirmed(self) -> str:
        if self._query:
            return ""
        if self._reply:
            return "it acknowledges a pattern but has no `query` for it, so a silent restart goes unnoticed"
        return "it has neither `reply` nor `query`, so nothing shows that a pattern has arrived"

    def packed(self, bits: Sequence[int]) -> bytes:
        """The pattern's bits in the order in which they are sent, from the top bit of the first byte on."""
        outputs, encoding, order, _ = self._layout
        text = encode(bits, outputs, encoding, order, "")
        if encoding == "bits":
            return np.packbits([digit == "1" for digit in text]).tobytes()
        return text.encode("latin-1") if encoding == "bytes" else bytes.fromhex(text + "0" * (len(text) % 2))

    def set_outputs(self, bits: Sequence[int]) -> None:
        with self._exchange():
            pattern = encode(bits, *self._layout)
            self._pattern, command = None, self._command.format(pattern=pattern)
            self._require_silence()
            self._link.write(command)
            sending_s = 0.0 if self._link.is_socket else 10 * len(command) / self._link.baud
            if self._reply:
                self._expect(self._reply, pattern, sending_s)
            else:
                time.sleep(sending_s + self._latch_s)
            self._pattern = pattern

    def verify(self) -> None:
        with self._exchange():
            if self._pattern is None:
                raise InstrumentError("no pattern has been latched since it was connected")
            self._require_silence()
            if self._query:
                self._link.write(self._query)
                self._expect(self._query_reply, self._pattern, 10 * len(self._pattern) / self._link.baud)

    def _greet(self) -> str:
        self._pattern = None
        time.sleep(self._boot_s)  # a byte would hold some boards in their boot loader
        self._link.take()  # its greeting, or a late reply
        return f"a described controller at {self._port}"

    def _require_silence(self) -> None:
        if said := self._link.take().strip(b"\r\n"):
            raise InstrumentError(f"it said {said[:40]!r} unasked, as after a restart or a late reply")

    def _expect(self, template: str, pattern: str, extra_s: float) -> None:
        due = template.format(pattern=pattern).encode("latin-1")
        has_pattern, encoding = template.format(pattern="") != template.format(pattern="0"), self._layout[1]
        is_text = bool(due.strip(b"\r\n")) and not (has_pattern and encoding == "bytes")

        def plain(data: bytes) -> bytes:
            """Firmware differs in its line endings, and in the case of its hex digits."""
            data = data.replace(b"\r", b"").lstrip(b"\n") if is_text else data
            return data.upper() if has_pattern and encoding == "hex" else data

        due, heard, deadline = plain(due), b"", self._link.deadline(extra_s)
        while len(found := plain(heard)) < len(due) and due.startswith(found):
            if time.monotonic() >= deadline:
                part = f", only {heard[:40]!r}" if heard else ""
                raise NoReply(f"no reply {due[:40]!r} in time{part}. Check `port`, `baud` and the command")
            heard += self._link.take(wait=True)
        if not found.startswith(due) or found[len(due) :].strip(b"\r\n"):
            raise InstrumentError(f"it answered {heard[:80]!r} instead of {due[:80]!r}")


class OpenSourceRis(Described):
    """Output 1 is the top left element, seen from the front; the others follow in reading order."""

    @validate_call
    def __init__(self, *, port: Address, timeout_s: Positive = 3.0) -> None:
        super().__init__(
            port=port,
            outputs=256,
            encoding="hex",
            command="!0x{pattern}\n",
            reply="#OK\n",
            query="?Pattern\n",
            query_reply="#0X{pattern}\n",
            timeout_s=timeout_s,
        )

    def _greet(self) -> str:
        self._pattern = None
        self._link.send("")  # ends half a command that an earlier program may have left
        self._link.handshake(self._identify, self._boot_s)
        # Its reply comes after those to any repeats of the handshake. Firmware that lacks the query stays silent.
        self._link.send("?SerialNo")
        deadline = self._link.deadline()
        while (line := self._link.poll(deadline)) and line.upper().startswith("#0X"):
            pass
        return f"OpenSourceRIS {(line or '').removeprefix('#')}".strip()

    def _identify(self, deadline: float) -> None:
        self._link.send("?Pattern")
        while not re.fullmatch("#0X[0-9A-F]{64}", self._link.read(deadline, noisy=True).upper()):
            pass
