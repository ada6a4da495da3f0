"""What the bench asks of an instrument: one Protocol for each kind.

A driver's constructor takes its settings as keywords and opens nothing. Every method has a deadline, and raises
`InstrumentError` when it fails. After an error the link's state is unknown: call `close`, then `connect`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.errors import DmacalError

Kind = Literal["analyser", "meter", "switch", "controller", "stage"]


class InstrumentError(DmacalError):
    """A fault that reconnecting may cure: a timeout, a dropped link, a reset, a reply that makes no sense."""


class InstrumentRefusal(InstrumentError):
    """The instrument understood and refused, so trying again would not help."""


@dataclass(frozen=True)
class Stimulus:
    """What the analyser measures. The frequencies rise in equal steps; the ports count from 1, in rising order.

    `entries` are the (receiver, source) pairs that are needed, if not all are. `cal_set` names a stored calibration
    that takes the place of the driver's own, as each path through a switch has one.
    """

    ports: tuple[int, ...]
    frequency_hz: tuple[float, ...]
    power_dbm: float
    if_bandwidth_hz: float
    averages: int = 1
    entries: tuple[tuple[int, int], ...] | None = None
    cal_set: str | None = None
    max_power_dbm: float | None = None  # what a recalled state may radiate for a moment; `power_dbm` if None

    @property
    def wanted(self) -> tuple[tuple[int, int], ...]:
        """Every (receiver, source) to be measured."""
        return self.entries or tuple((receiver, source) for receiver in self.ports for source in self.ports)


@runtime_checkable
class Instrument(Protocol):
    def connect(self) -> str:
        """Open a fresh link, on which no earlier reply can arrive, and return the instrument's identity."""

    def close(self) -> None:
        """Drop the link. Never raises, and may be called at any time."""


@runtime_checkable
class Analyser(Instrument, Protocol):
    """May also have a context manager `batch()`, which raises on leaving if any sweep within it is in doubt."""

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        """Set the stimulus without a preset, turn RF on, and return the settings as read back, as plain JSON.

        They include `port_count`, `correction` (bool, or None if it cannot tell), `if_bandwidth_hz` and
        `sweep_time_s`; and `cal_set`, if the stimulus names one and it was applied.
        """

    def trigger(self) -> None:
        """Take one fresh sweep, and return when it is over: the antenna may then be switched."""

    def fetch(self) -> Complex:
        """The last sweep, (frequencies, ports, ports), indexed [receiver, source]; any but `entries` may be NaN."""

    def trace(self, receiver: int, source: int) -> Complex:
        """One parameter of the last sweep, (frequencies,), asked for by its port numbers: checks `fetch`'s order."""

    def rf_off(self) -> None:
        """Turn the source off."""


@runtime_checkable
class Meter(Instrument, Protocol):
    """Reads a level without phase, in place of an analyser."""

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        """Prepare for the stimulus's frequencies, turn its source on if it has one, and return plain JSON.

        That includes `sweep_time_s`, and `controls_source` (bool): whether it sets the power and can turn RF off.
        """

    def trigger(self) -> None:
        """Take one fresh reading at each frequency, and return when that is over."""

    def fetch(self) -> Real:
        """The last readings, (frequencies,): power in dB, against any fixed reference."""

    def rf_off(self) -> None:
        """Turn the source off, if it has one."""


@runtime_checkable
class Switch(Instrument, Protocol):
    """One or more RF switches between the analyser and the antenna."""

    def select(self, positions: Sequence[int]) -> None:
        """Put each switch in its position, the first switch first, and return when all have arrived."""

    def verify(self) -> None:
        """Raise unless the switches are still as last selected."""


@runtime_checkable
class Stage(Instrument, Protocol):
    """Coordinates are the stage's own, in metres.

    A rotary one has the attribute `unit = "deg"`. In place of x and y, its `start_move` takes and its `position` gives
    the azimuth and, if it has a second axis, the elevation. They must count on past a whole turn, as a cable does.
    """

    def home(self) -> None:
        """Find the reference position."""

    def start_move(self, x_m: float, y_m: float) -> None:
        """Begin an absolute move, and return at once."""

    def arrived(self) -> bool:
        """Whether the stage rests at the last target. Returns within a second; raises if it ended anywhere else."""

    def position(self) -> tuple[float, float]:
        """Where the stage is. Raises if it has lost its reference since `connect` or `home`."""

    def stop(self) -> None:
        """Halt now, keeping the position if the stage can."""


@runtime_checkable
class Controller(Instrument, Protocol):
    """May also have `next_step(bits)`, which is called during a sweep and so must change no output.

    It returns None, or a function that does `verify()` and then `set_outputs(bits)` in a quicker way. That function is
    called once the sweep is over, before any other method, or else never.
    """

    def set_outputs(self, bits: Sequence[int]) -> None:
        """Latch one 0 or 1 on each output, output 1 first."""

    def verify(self) -> None:
        """Raise unless the last pattern is still latched, as it would not be after a reset."""


def unconfirmed(driver: object) -> str:
    """What a driver cannot prove, from its optional attribute `unconfirmed`; else empty."""
    return str(getattr(driver, "unconfirmed", ""))
