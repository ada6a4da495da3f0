"""SCPI over pyvisa: text queries, binary blocks and the error queue."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

import numpy as np
import pyvisa
from pyvisa.constants import ResourceAttribute, StatusCode
from pyvisa.resources import MessageBasedResource, SerialInstrument

from dmacal.actors.drivers.base.driver import NoReply, text
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal
from dmacal.core.base.arrays import Real

# Every read asks for more than is due: over VXI-11, pyvisa-py waits in vain after a reply that just fills its request.
_SPARE_BYTES = 1 << 15
_NUMBER_BYTES = 32  # more than any number takes as text
_QUIET_S = 0.1
_ADVICE = {
    "TCPIP": "`resource` (such as TCPIP0::HOST::hislip0::INSTR), the network, and that remote control is switched on",
    "ASRL": "`resource` (such as ASRL3::INSTR), `baud`, the cable, and that no other program has the port",
    "USB": "`resource`, the cable, and that you may use the device. pyvisa-py needs the package pyusb, and libusb",
    "GPIB": "`resource` and the cable. pyvisa-py needs the package gpib-ctypes, and the adapter's own driver",
}


def error_code(entry: str) -> int:
    """The code of an entry of the error queue; 0 for none."""
    match = re.fullmatch(r"""([+-]?\d+), ?["'A-Za-z].*""", entry)
    if not match:
        raise InstrumentError(f"expected an entry of the error queue, but the reply was {entry[:80]!r}")
    return int(match[1])


class VisaLink:
    """With `split_replies`, the queries on one line may be answered on a line each."""

    def __init__(self, resource: str, *, backend: str, timeout_s: float, ending: str = "\n", baud: int = 9600) -> None:
        self.timeout_s, self.split_replies = timeout_s, False
        self._address, self._backend, self._ending, self._baud = resource, backend, ending, baud
        name = resource.upper()
        self._advice = next((words for start, words in _ADVICE.items() if name.startswith(start)), _ADVICE["TCPIP"])
        self._serial = name.startswith(("ASRL", "COM"))
        # HiSLIP, VXI-11, GPIB and USB mark the end of each message; a raw socket or a serial line does not.
        self._stream = self._serial or name.endswith("::SOCKET")
        self._resource: MessageBasedResource | None = None
        self._waits_s = 0.0
        self._after_block = False

    def open(self) -> None:
        try:
            manager = pyvisa.ResourceManager(self._backend)
        except (OSError, ValueError) as error:
            raise InstrumentRefusal(f'no VISA library ({error}). Set `backend` to "@py"') from error
        try:
            resource = manager.open_resource(self._address, open_timeout=max(1, round(1000 * self.timeout_s)))
            self._resource = cast(MessageBasedResource, resource)
            self._waits_s, self._after_block = 0.0, False
            self._resource.read_termination = "\n" if self._stream else None
            if self._serial:
                cast(SerialInstrument, resource).baud_rate = self._baud
                self._drain(self._resource)
            self._allow(self._resource, self.timeout_s)
            if not self._stream:  # on a socket it proves nothing, and never returns if the peer has gone
                # pyvisa-py has none for USB, where the next query discards an unread reply anyway.
                with _allowing(StatusCode.error_nonsupported_operation):
                    self._resource.clear()
        except Exception as error:  # pyvisa-py raises plain Exception too
            raise InstrumentError(f"cannot open it ({error}). Check {self._advice}") from error

    def _drain(self, resource: MessageBasedResource) -> None:
        """Reopening a serial port stops no reply that is on its way, so read until the line is quiet."""
        self._allow(resource, _QUIET_S)
        end = time.monotonic() + self.timeout_s
        with _allowing(StatusCode.error_timeout):
            while time.monotonic() < end:
                resource.read_bytes(1)

    def close(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def send(self, *lines: str) -> None:
        """Send commands that have no reply."""
        with self._asking(lines, 0.0):
            pass

    def query(self, *lines: str, extra_s: float = 0.0, size: int = 0) -> str:
        """Send these lines, of which only the last has a reply, of up to about `size` bytes, and return that."""
        with self._asking(lines, extra_s) as resource:
            reply = resource.read_raw(size + _SPARE_BYTES)
            if self._after_block and not reply.strip():
                reply = resource.read_raw(size + _SPARE_BYTES)
            self._after_block = False
            while self.split_replies and reply.strip() and reply.count(b";") + 1 < lines[-1].count("?"):
                reply = reply.rstrip(b"\r\n") + b";" + resource.read_raw(size + _SPARE_BYTES)
        return text(reply)

    def numbers(self, query: str, count: int) -> Real:
        """`count` numbers as text, from one query or from several on one line."""
        size = _NUMBER_BYTES * count
        words = re.split("[,;]", self.query(query, extra_s=size / 1e6, size=size))
        with suppress(ValueError):
            if len(words) == count:
                return np.array(words, dtype=float)
        raise InstrumentError(f"the reply to {query[:60]} is not {count} numbers; was the analyser preset?")

    def set(self, command: str, *, final: bool = True) -> None:
        """Send a command, and raise if it leaves an error. Not `final`: a preset may be why, so it is no refusal."""
        entry = self.query(command, "SYST:ERR?")
        if code := error_code(entry):
            passing = -499 <= code <= -300  # the device's own troubles, and interrupted queries
            raise (InstrumentRefusal if final and not passing else InstrumentError)(f"{command} gave the error {entry}")

    def block(self, query: str, count: int) -> Real:
        """A block of `count` little-endian doubles. The next read takes the LF after it, if there is one."""
        with self._asking([query], extra_s=8 * count / 1e6) as resource:
            if self._stream:
                header = resource.read_bytes(2)
                if self._after_block and header.startswith(b"\n"):
                    header = header[1:] + resource.read_bytes(1)
                header += resource.read_bytes(_digits(header, query))
                # Otherwise each byte of the data that happens to be LF ends a read.
                resource.set_visa_attribute(ResourceAttribute.termchar_enabled, False)
                body = resource.read_bytes(_length(header, query, count))
                resource.set_visa_attribute(ResourceAttribute.termchar_enabled, True)
                self._after_block = True
            else:
                reply = resource.read_raw(8 * count + _SPARE_BYTES)
                start = 2 + _digits(reply[:2], query)
                end = start + _length(reply[:start], query, count)
                body = reply[start:end]
                if len(reply) < end or reply[end:].strip():
                    raise InstrumentError(f"the reply to {query} is not as long as its header says")
        return np.frombuffer(body, "<f8")

    def _allow(self, resource: MessageBasedResource, seconds: float) -> None:
        if not seconds <= self._waits_s <= 1.05 * seconds:  # or it would be set twice for every sweep
            resource.timeout, self._waits_s = max(1.0, 1000 * seconds), seconds

    @contextmanager
    def _asking(self, lines: tuple[str, ...] | list[str], extra_s: float) -> Iterator[MessageBasedResource]:
        resource = self._resource
        if resource is None:
            raise InstrumentError("the link is closed")
        try:
            self._allow(resource, self.timeout_s + extra_s)
            # One write on a socket: a second one would wait for a delayed acknowledgement of the first.
            for message in [self._ending.join(lines)] if self._stream else lines:
                resource.write_raw((message + self._ending).encode())
            yield resource
        except InstrumentError:
            raise
        except Exception as error:  # each of pyvisa-py's protocols has errors of its own
            asked = "; ".join(lines)[:60]
            if isinstance(error, pyvisa.VisaIOError) and error.error_code == StatusCode.error_timeout:
                rate = f", at `baud` = {self._baud}" * self._serial
                raise NoReply(f"no reply to {asked} within {self._waits_s:.3g} s{rate}") from error
            raise InstrumentError(f"no link at {asked} ({error}). Check {self._advice}") from error


@contextmanager
def _allowing(status: StatusCode) -> Iterator[None]:
    try:
        yield
    except pyvisa.VisaIOError as error:
        if error.error_code != status:
            raise


def _digits(start: bytes, query: str) -> int:
    if not re.fullmatch(rb"#[1-9]", start):
        raise InstrumentError(f"the reply to {query} is no binary block; was the analyser reset?")
    return int(start[1:])


def _length(header: bytes, query: str, count: int) -> int:
    if not header[2:].isdigit() or int(header[2:]) != 8 * count:
        raise InstrumentError(
            f"the reply to {query} starts {header!r}, but {8 * count} bytes were due; was the analyser preset?"
        )
    return 8 * count
