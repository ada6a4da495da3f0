"""What the built-in drivers share: no link is used again after a fault, and every error names its instrument."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Protocol

from pydantic import Field

from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]
Pause = Annotated[float, Field(ge=0, allow_inf_nan=False, strict=True)]
Count = Annotated[int, Field(ge=1, strict=True)]
Address = Annotated[str, Field(min_length=1)]


class NoReply(InstrumentError):
    """A deadline passed."""


class Link(Protocol):
    def open(self) -> None: ...

    def close(self) -> None: ...


def number(reply: str) -> float:
    try:
        value = float(reply)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InstrumentError(f"expected a number, but the reply was {reply!r}")
    return value


def text(reply: bytes) -> str:
    """One line of a reply. It may hold a name in UTF-8, which noise on the wire hardly ever is."""
    line = reply.decode(errors="surrogateescape").strip("\r\n")
    if not line.isprintable():
        raise InstrumentError(f"garbled reply {reply[:60]!r}")
    return line.strip()


def wait_until(done: Callable[[], bool], seconds: float) -> bool:
    """Poll, quickly at first, for at most so long."""
    end, pause = time.monotonic() + seconds, 0.001
    while not done():
        if time.monotonic() >= end:
            return False
        time.sleep(pause)
        pause = min(2 * pause, 0.02)
    return True


class Driver(ABC):
    def __init__(self, name: str, link: Link) -> None:
        self._name = name
        self._transport = link
        self._in_step = False

    def connect(self) -> str:
        self.close()
        self._in_step = True
        try:
            with self._exchange():
                self._transport.open()
                return self._greet()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._in_step = False
        self._transport.close()

    @abstractmethod
    def _greet(self) -> str:
        """Get in step with the instrument on a link that has just opened, and return its identity."""

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        """Wraps each public call. One that is cut short may leave a reply on its way, so it ends the link's use."""
        if not self._in_step:
            raise InstrumentError(f"{self._name}: not connected, or out of step after a fault; connect first")
        self._in_step = False
        try:
            yield
        except InstrumentRefusal as error:
            self._in_step = True
            raise InstrumentRefusal(f"{self._name}: {error}") from None
        except InstrumentError as error:
            raise InstrumentError(f"{self._name}: {error}") from error.__cause__
        self._in_step = True
