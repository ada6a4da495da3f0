"""An Arduino with dmacal's firmware (infra/firmware), and its chain of 74HC595 shift registers."""

import re
import secrets
from binascii import crc_hqx
from collections.abc import Callable, Sequence

import numpy as np
from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Driver, Positive
from dmacal.actors.drivers.base.serial_link import BOOT_S, SerialLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

_REPLY = re.compile(r"@(([0-9A-F]{4})([KEB])(.*))\*([0-9A-F]{4})")
_MOST_QUEUED = 24  # registers whose frame waits whole in an Arduino's 64-byte buffer while it answers the one before
_ERRORS = {
    "FRAME": "a command was corrupted on its way",
    "CHAIN": "the pattern did not come back from the registers, and was not latched. Check their power and wiring",
}


def _crc(data: bytes) -> str:
    return f"{crc_hqx(data, 0xFFFF):04X}"


class ShiftRegister(Driver):
    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        baud: Count = 115200,
        registers: Count | None = None,
        read_back: bool = True,
        timeout_s: Positive = 3.0,
        boot_s: Positive = BOOT_S,
    ) -> None:
        self._link = SerialLink(port, baud=baud, timeout_s=timeout_s)
        super().__init__(f"controller at {port}", self._link)
        self._registers, self._read_back, self._boot_s = registers, read_back, boot_s
        self._chain = registers  # as given or as measured; None where neither
        self._capacity = 0
        self._sequence = secrets.randbelow(1 << 16)  # so that a reply to an earlier program does not match
        self._latched: str | None = None  # the receipt for the last pattern

    def set_outputs(self, bits: Sequence[int]) -> None:
        with self._exchange():
            pattern = self._pattern(bits)
            self._latched = None
            self._accept(self._ask(self._setting(pattern)), pattern)

    def verify(self) -> None:
        with self._exchange():
            self._require_pattern()
            self._require_held(self._ask("Q"))

    def next_step(self, bits: Sequence[int]) -> Callable[[], None] | None:
        """`verify` and then `set_outputs` in one round trip, made ready while the sweep runs; None if it cannot be."""
        if (type(self).set_outputs, type(self).verify) != (ShiftRegister.set_outputs, ShiftRegister.verify):
            return None  # a subclass's own methods must not be passed over
        with self._exchange():
            pattern = self._pattern(bits)
        if len(pattern) > _MOST_QUEUED:
            return None
        asked, frames = (self._sequence + 1) % (1 << 16), [self._frame("Q"), self._frame(self._setting(pattern))]

        def step() -> None:
            with self._exchange():
                self._require_pattern()
                self._link.send("\n".join(frames))
                deadline = self._link.deadline(10 * sum(map(len, frames)) / self._link.baud)
                self._require_held(self._answer(asked, deadline))
                self._latched = None
                self._accept(self._answer(self._sequence, deadline), pattern)

        return step

    def packed(self, bits: Sequence[int]) -> bytes:
        """The pattern's bytes in the order in which they are sent. It needs no connection."""
        pattern = np.packbits(np.asarray(bits, dtype=bool), bitorder="little").tobytes()
        # What is shifted in first ends up farthest from the Arduino.
        return pattern.ljust(self._chain or 0, b"\0")[::-1]

    def _pattern(self, bits: Sequence[int]) -> bytes:
        values = np.asarray(bits)
        if values.ndim != 1 or not len(values) or not ((values == 0) | (values == 1)).all():
            raise InstrumentRefusal("a pattern is one 0 or 1 for each output")
        pattern, most = self.packed(bits), self._chain or self._capacity
        if len(pattern) > most:
            raise InstrumentRefusal(f"{len(values)} outputs are needed, but {most} registers have only {8 * most}")
        return pattern

    def _setting(self, pattern: bytes) -> str:
        return ("V" if self._read_back else "S") + pattern.hex().upper()

    def _accept(self, receipt: str, pattern: bytes) -> None:
        if receipt != f"{self._sequence:04X}{_crc(pattern)}":
            raise InstrumentError("it latched another pattern than was sent")
        self._latched = receipt

    def _require_pattern(self) -> None:
        if self._latched is None:
            raise InstrumentError("no pattern has been latched since it was connected")

    def _require_held(self, receipt: str) -> None:
        if receipt == "OFF":
            raise InstrumentError("it restarted, and its outputs are off")
        if receipt != self._latched:
            raise InstrumentError("the registers no longer hold the pattern. Check their power")

    def _greet(self) -> str:
        self._latched = None
        self._link.await_start("@0000B", self._boot_s)
        identity = self._link.handshake(self._identify, self._boot_s)
        match = re.fullmatch(r"dmacal-595,1,(\d+)", identity)
        if not match:
            raise InstrumentRefusal(f"its firmware is {identity!r}. Flash the one that `dmacal firmware` writes")
        self._capacity = int(match[1])
        if (self._registers or 0) > self._capacity:
            raise InstrumentRefusal(f"its firmware drives {self._capacity} registers at most. Correct `registers`")
        if self._read_back:
            stages = int(self._ask("L"), 16)
            if not stages or stages % 8:
                raise InstrumentError(
                    "nothing sound comes back from the registers. Check their power and the wire from the last QH' "
                    "to D12; if there is no such wire, set `read_back` to false"
                )
            if self._registers not in (None, stages // 8):
                raise InstrumentRefusal(f"the chain has {stages // 8} registers, but `registers` is {self._registers}")
            self._chain = stages // 8
        return identity

    def _identify(self, deadline: float) -> str:
        self._link.send(self._frame("I"))
        while True:
            try:
                reply = self._parse(self._link.read(deadline, noisy=True))
            except ValueError:
                continue
            if reply[:2] == (self._sequence, "K"):
                return reply[2]

    def _frame(self, command: str) -> str:
        self._sequence = (self._sequence + 1) % (1 << 16)
        body = f"{self._sequence:04X}{command}"
        return f"${body}*{_crc(body.encode())}"

    @staticmethod
    def _parse(line: str) -> tuple[int, str, str]:
        match = _REPLY.fullmatch(line)
        if not match or match[5] != _crc(match[1].encode()):
            raise ValueError(f"garbled reply {line[:60]!r}")
        return int(match[2], 16), match[3], match[4]

    def _ask(self, command: str) -> str:
        self._link.send(self._frame(command))
        return self._answer(self._sequence, self._link.deadline(10 * len(command) / self._link.baud))

    def _answer(self, asked: int, deadline: float) -> str:
        while True:
            try:
                sequence, kind, payload = self._parse(self._link.read(deadline))
            except ValueError as error:
                raise InstrumentError(str(error)) from None
            if kind == "B":
                raise InstrumentError("it restarted, and its outputs are off")
            if kind == "E":
                raise InstrumentError(_ERRORS.get(payload, f"it answered with the error {payload}"))
            if sequence == asked:  # any other is a late one
                return payload
