"""The options of a beam, as users give them. Every job that searches for beams takes them from here."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real as Number
from typing import Any

from dmacal.core.base.errors import InputError
from dmacal.core.beamform.objectives import OwnFunction

# A position's number from 1, or its coordinates (x, y) or (x, y, z) in metres.
Position = int | Sequence[float]


@dataclass(frozen=True)
class BeamOptions:
    """Not yet checked, and counted from 1. `dmacal.jobs.beamform` says what each means."""

    users: Iterable[Position] | int = ()
    nulls: Iterable[Position] | int = ()
    reflection_weight: float = 0.0
    objective: OwnFunction | str | None = None
    fixed: Mapping[int, int] | None = None
    restarts: int = 20
    search: str | None = None
    seed: int = 0
    bound: bool = False
    toward: Iterable[Sequence[float]] | Sequence[float] = ()  # θ and φ in degrees, of one direction or of several
    null_toward: Iterable[Sequence[float]] | Sequence[float] = ()
    polarisation: str | None = None
    frequency_hz: float | None = None
    band: str | Sequence[float] | None = None  # "all", or its lowest and highest frequency
    noise_db: float | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "BeamOptions":
        """Those among a job's arguments. An option that the job does not offer keeps its default."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})


def whole(value: Any, what: str, low: int, high: int) -> int:
    """An option's value as a whole number in this range, or an error that calls it `what`."""
    if is_number(value) and low <= value <= high and value == int(value):
        return int(value)
    shown = value if is_number(value) else repr(value)
    raise InputError(f"{what} is {shown}; it must be a whole number from {low} to {high}.")


def is_number(value: object) -> bool:
    return isinstance(value, Number) and not isinstance(value, bool)
