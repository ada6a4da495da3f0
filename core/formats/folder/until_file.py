"""What a folder that is measured to a target keeps: the target, and each round's score."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from dmacal.core.base.errors import InputError
from dmacal.core.base.files import atomic_write, require_known_version

UNTIL_FILE = "until.json"
_FORMAT, _VERSION = "dmacal-until", 2
Outcome = Literal["met", "ceiling", "stalled", "changed"]


@dataclass(frozen=True)
class Figure:
    """ζ of R or of T, on sweeps that the model had not learnt from."""

    zeta_db: float
    scatter_db: float  # one standard deviation
    frequency_hz: float | None = None  # the worst of several


@dataclass(frozen=True)
class Ceiling:
    """The ζ that the noise allows."""

    zeta_db: float
    doubt_db: float  # by which it may be too low
    frequency_hz: float | None = None  # the worst of several


@dataclass(frozen=True)
class Change:
    """A stretch of sweeps, counted from 1, that the model explains far worse than the others."""

    block: str  # "R" or "T"
    first_sweep: int
    last_sweep: int
    zeta_db: float  # on those sweeps


@dataclass(frozen=True)
class Score:
    """Of one round. Each table has the keys "R" and "T", as far as they could be judged."""

    round: int
    sweeps: int  # in the folder at its end
    configs: int  # learnt from, through each path that shows the coupling
    level: int  # configurations learnt from at the position that has the fewest
    before: dict[str, Figure]  # the earlier model, on the round's new sweeps
    after: dict[str, Figure]  # the refitted one, on the round's checks
    ceiling: dict[str, Ceiling]
    tied: bool = False  # whether a sheet of sources ties the positions together
    change: Change | None = None


@dataclass(frozen=True)
class Until:
    """How far a folder is on its way to a target. `outcome` is None while it is still on its way."""

    target_db: float
    outcome: Outcome | None = None
    reason: str | None = None  # why the target was missed, and the remedy
    zeta_r_db: float | None = None  # of the latest round
    zeta_t_db: float | None = None
    expected_sweeps: int | None = None  # in all, at the least
    scores: tuple[Score, ...] = ()


_UNTIL = TypeAdapter(Until)


def write_until(until: Until, folder: Path) -> None:
    fields = {"format": _FORMAT, "version": _VERSION} | _UNTIL.dump_python(until, mode="json")
    with atomic_write(folder / UNTIL_FILE, keep_old=False) as file:
        file.write(json.dumps(fields, indent=1).encode() + b"\n")


def read_until(folder: Path) -> Until | None:
    path = folder / UNTIL_FILE
    try:
        fields = json.loads(path.read_bytes())
        require_known_version(path, "record", fields["version"], _VERSION)
        return _UNTIL.validate_python(fields)
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} cannot be read. Copy it again, or delete it: it holds no measurements, and --until writes it anew."
        ) from None
