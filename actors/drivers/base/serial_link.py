"""Lines of text over a serial port, or over TCP as socket://HOST:PORT, with a deadline on every wait."""

import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import serial
from serial.urlhandler import protocol_socket

from dmacal.actors.drivers.base.driver import NoReply, text
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

T = TypeVar("T")

BOOT_S = 2.0  # an Uno's boot loader takes 1.4 s, and a Mega's 0.8 s

_STALE_S = 0.3  # what a serial port yields sooner after opening may date from before the reset that opening causes
_SLICE_S = 0.02  # the port's own timeout stays fixed, since changing it reprograms a real port
_RETRY_S = 0.25


class _SocketPort(protocol_socket.Serial):
    """pyserial's socket port without its delays: Nagle's algorithm, reads of single bytes, and a sleep on closing."""

    _socket: socket.socket

    def open(self) -> None:
        super().open()
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def reset_input_buffer(self) -> None:
        """A new connection holds nothing stale, and a greeting would be lost."""

    @property
    def in_waiting(self) -> int:
        try:
            return len(self._socket.recv(4096, socket.MSG_PEEK)) or 1  # a read then shows that the peer has gone
        except BlockingIOError:
            return 0

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._socket.close()


class SerialLink:
    def __init__(self, port: str, *, baud: int, timeout_s: float, ending: str = "\n", rtscts: bool = False) -> None:
        self.timeout_s = timeout_s
        self.baud = baud
        self.is_socket = port.startswith("socket://")
        self._address, self._ending, self._rtscts = port, ending, rtscts
        self._port: serial.Serial | None = None
        self._received = b""
        self._last = ""

    def open(self) -> None:
        make: Callable[..., Any] = _SocketPort if self.is_socket else serial.serial_for_url
        try:
            self._port = make(
                self._address,
                baudrate=self.baud,
                rtscts=self._rtscts,
                timeout=_SLICE_S,
                write_timeout=self.timeout_s,
                exclusive=True,
            )
        except ValueError as error:
            raise InstrumentRefusal(f"{error}. Correct `port` or `baud`") from error
        except OSError as error:
            raise InstrumentError(
                f"{error}. Check `port` and the cable, that you may use the port, and that no other program has it"
            ) from error
        self._received = b""

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(Exception):
                port.close()

    def write(self, data: str) -> None:
        """Send these characters as they are."""
        self._last = data.strip()[:40]
        try:
            self._open_port().write(data.encode("latin-1"))
        except OSError as error:
            raise InstrumentError(f"the link dropped while sending {self._last!r} ({error})") from error

    def send(self, line: str) -> None:
        self.write(line + self._ending)

    def deadline(self, extra_s: float = 0.0) -> float:
        return time.monotonic() + self.timeout_s + extra_s

    def poll(self, deadline: float, *, noisy: bool = False) -> str | None:
        """The next line that is not empty, or None at the deadline. With `noisy`, garbled lines are passed over."""
        while True:
            while b"\n" in self._received:
                line, self._received = self._received.split(b"\n", 1)
                try:
                    if found := text(line):
                        return found
                except InstrumentError:
                    if not noisy:
                        raise
            if time.monotonic() >= deadline:
                return None
            self._receive(wait=True)

    def take(self, *, wait: bool = False) -> bytes:
        """All bytes that have arrived. With `wait`, it waits a moment for the first."""
        self._receive(wait=wait and not self._received)
        data, self._received = self._received, b""
        return data

    def _receive(self, *, wait: bool) -> None:
        port = self._open_port()
        try:
            if wait:
                self._received += port.read(1)
            self._received += port.read(port.in_waiting)
        except OSError as error:
            raise InstrumentError(f"the link dropped after {self._last!r} ({error})") from error

    def read(self, deadline: float, *, noisy: bool = False) -> str:
        line = self.poll(deadline, noisy=noisy)
        if line is None:
            part = f", only {self._received[:40]!r}" if self._received else ""
            raise NoReply(f"no reply to {self._last!r} in time{part}")
        return line

    def await_start(self, banner: str, boot_s: float, slower: Mapping[str, float] | None = None) -> bool:
        """Send nothing for `boot_s`, or until this banner comes: each byte holds an Arduino Mega in its boot loader.

        `slower` has the beginnings of lines that announce a longer start, and how long that may take.
        """
        opened = time.monotonic()
        while (line := self.poll(opened + boot_s, noisy=True)) is not None:
            boot_s = max([boot_s, *(seconds for start, seconds in (slower or {}).items() if line.startswith(start))])
            if banner in line and (self.is_socket or time.monotonic() - opened > _STALE_S):
                return True
        return False

    def handshake(self, attempt: Callable[[float], T], boot_s: float) -> T:
        """Repeat `attempt(deadline)` until it is answered: a board that has just been opened is deaf for a while."""
        end, patience = self.deadline(boot_s), min(_RETRY_S, self.timeout_s)
        while True:
            try:
                return attempt(min(time.monotonic() + patience, end))
            except NoReply as error:
                if time.monotonic() >= end:
                    raise InstrumentError(f"{error}. Check `port`, `baud`, the power and the firmware") from error
                self._received = b""
                patience *= 1.3

    def _open_port(self) -> serial.Serial:
        if self._port is None:
            raise InstrumentError("the port is closed")
        return self._port
