"""Columns of measured values, known by their names: `Power (dBm)`, `s21_re`, `S21 Phase(deg)`, `ang:Trc1_S11`."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.errors import InputError
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import EMPTY, number_in, require_measured

# The first of these that a name holds says what its numbers are. "size", "level" and "phase" leave the unit open.
_PARTS = {
    "re": "re real i",
    "im": "im imag imaginary q",
    "deg": "deg degree degrees °",
    "rad": "rad radian radians",
    "phase": "phase ph ang angle arg",
    "db": "db dbm dbw dbfs dbi dbv dbuv dbµv log rssi rss rsrp",
    "watt": "w mw uw µw nw watt watts",
    "mag": "lin linear",
    "size": "mag magnitude abs amp ampl amplitude",
    "level": "power pow pwr prx level lvl signal gain transmission reading measurement value",
}
_PLAIN = (
    "rx received receiver recv probe ch channel p t measured meas mean avg average peak strength field part in u trc "
    "tr of"
)
_OTHER = (
    "tx transmit source input noise floor snr std dev sd var min max err error att attenuation loss set ref ohm mem"
)
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_KNOWN = {*_PART_OF, *_PLAIN.split()}
_LONG_WORD = "|".join(sorted((word for word in {*_KNOWN, *_OTHER.split()} if len(word) > 1), key=len, reverse=True))
_PARAMETER = re.compile(r"(?:^|(?<=[^a-z])|(?<=re|im|db)|(?<=mag|ang))s_?(?:([1-9])([1-9])|(\d+)[_,](\d+))(?!\d)")
_COMPLEX = re.compile(r"\(?[-+\d.,e ]*\d *[ij]\)?", re.IGNORECASE)
_ANGLES = ("deg", "rad", "phase")
_SIZES = ("db", "watt", "mag", "size", "level")
_LEAST_DB = -300.0  # programs write -999 and the like where they have no reading

Channel = tuple[int, int] | str  # an S-parameter (out, in), or what tells one receiver's columns from another's


@dataclass(frozen=True)
class Reading:
    column: int
    channel: Channel
    part: str  # a key of _PARTS, or "complex"


def _words(name: str) -> list[str]:
    words = []
    for run in re.findall(r"[^\W\d_]+|\d+|°", name):
        pieces = re.findall(_LONG_WORD, run)  # "powerdbm"
        words += pieces if "".join(pieces) == run and run not in _KNOWN else [run]
    return words


def read_name(name: str) -> tuple[Channel, str | None] | None:
    """The channel and the part that a lower-case name gives; None if it names something other than a reading."""
    parameter = _PARAMETER.search(name)
    words = _words(_PARAMETER.sub(" ", name))
    if set(words) & set(_OTHER.split()):
        return None
    parts = {_PART_OF.get(word) for word in words}
    part = next((part for part in _PARTS if part in parts), None)
    if parameter:
        return (int(parameter[1] or parameter[3]), int(parameter[2] or parameter[4])), part
    return " ".join(word for word in words if word not in _KNOWN), part


def find_readings(table: Table, taken: Collection[int]) -> list[Reading]:
    """The columns that hold powers or complex values."""
    channels: dict[Channel, list[Reading]] = defaultdict(list)
    for column, name in enumerate(table.columns):
        if column in taken or (named := read_name(name)) is None:
            continue
        channel, part = named
        cells = [row[column] for row in table.rows[:200] if row[column].lower() not in EMPTY]
        if any(map(_COMPLEX.fullmatch, cells)):
            part = "complex"
        elif isinstance(channel, tuple):
            part = part or "level"
        elif re.fullmatch(r"[a-z_ ]+\d+", name) and all(re.fullmatch(r"\d|\d\.0*", cell) for cell in cells):
            continue  # amp1 or db7 over small whole numbers is a switch
        if part:
            channels[channel].append(Reading(column, channel, part))
    sizes = [reading for group in channels.values() for reading in group if reading.part in _SIZES]
    steady = [reading for reading in sizes if len(set(table.column(reading.column))) == 1]
    settings = steady if len(steady) < len(sizes) else []  # such as a receiver's gain
    readings = {
        channel: kept
        for channel, group in channels.items()
        if (kept := _without_lookalikes(table, [r for r in group if r not in settings or isinstance(channel, tuple)]))
    }
    # A word that is not known, as in horn_dbm, counts only where no column with a unit is plainer.
    plain = [c for c in readings if isinstance(c, tuple) or re.fullmatch(r"\d*|[a-z]", c)]
    with_unit = [c for c, group in readings.items() if {reading.part for reading in group} - {"size", "level"}]
    chosen = plain if set(plain) & set(with_unit) else plain + with_unit
    return [reading for channel in chosen for reading in readings[channel]]


def _without_lookalikes(table: Table, group: list[Reading]) -> list[Reading]:
    """An angle may be a turntable's, and `i` a row's number."""
    words = {reading: set(_words(table.columns[reading.column])) for reading in group}
    said = set().union(*words.values())
    if group and not isinstance(group[0].channel, tuple):
        polar = said & set(_PARTS["size"].split())
        group = [r for r in group if r.part not in _ANGLES or polar or words[r] & {"phase", "ph", "arg"}]
    if not {"i", "q"} <= said:
        group = [reading for reading in group if not words[reading] & {"i", "q"}]
    return group if any(reading.part not in _ANGLES for reading in group) else []


def channel_values(table: Table, readings: list[Reading], notes: list[str]) -> tuple[Complex, bool]:
    """One channel's value in each row, NaN where it has none; and whether it has a phase."""
    parts: dict[str, int] = {}
    for reading in readings:
        if parts.setdefault(reading.part, reading.column) != reading.column:
            raise _rivals(table.columns[parts[reading.part]], table.columns[reading.column])
    if "complex" in parts:
        return _complex_cells(table, parts["complex"]), True
    values = {part: table.numbers(column, small=True) for part, column in parts.items()}
    names = {part: table.columns[column] for part, column in parts.items()}
    for first, second in pairwise(part for part in _SIZES if part in values):
        if not _rise_together(values[first], values[second]):
            raise _rivals(names[first], names[second])
    for part in ("size", "level"):
        if part in values and not values.keys() & {"db", "watt", "mag", "re"}:
            unit = _size_unit(names[part], part, values[part], notes)
            values[unit], names[unit] = values[part], names[part]
    if "phase" in values and not values.keys() & {"deg", "rad", "re"}:
        values[_phase_unit(names["phase"], values["phase"], notes)] = values["phase"]
    for part, least in (("db", _LEAST_DB), ("watt", 0), ("mag", 0)):
        if part in values and (wrong := (values[part] < least) | ((part == "db") & (values[part] > -least))).any():
            row = int(wrong.argmax())
            raise InputError(
                f"line {table.lines[row]} has {values[part][row]:g} as its {names[part]}, which no instrument "
                "measures. Leave the cell empty where there was no reading."
            )
    if ("re" in values) != ("im" in values) and not values.keys() & {"db", "watt", "mag"}:
        raise InputError(f"{names.get('re') or names['im']!r} lacks its other part. Give both, as s21_re and s21_im.")
    return joined(values)


def _rivals(first: str, second: str) -> InputError:
    return InputError(f"both {first!r} and {second!r} could be the reading. Pass --name unused=COLUMN for one.")


def _rise_together(first: Real, second: Real) -> bool:
    """As one quantity does in two units, however each is rounded."""
    both = ~np.isnan(first + second)
    return bool((np.diff(second[both][np.lexsort((second[both], first[both]))]) >= 0).all())


def joined(parts: Mapping[str, Real]) -> tuple[Complex, bool]:
    """Complex values from their parts, and whether these give the phase. Without it, the values are magnitudes."""
    with np.errstate(all="ignore"):
        if "re" in parts and "im" in parts:
            return np.asarray(parts["re"] + 1j * parts["im"], dtype=complex), True
        size = 10 ** (parts["db"] / 20) if "db" in parts else parts["mag"] if "mag" in parts else parts["watt"] ** 0.5
        angle = np.deg2rad(parts["deg"]) if "deg" in parts else parts.get("rad")
        return np.asarray(size if angle is None else size * np.exp(1j * angle), dtype=complex), angle is not None


def _size_unit(name: str, part: str, values: Real, notes: list[str]) -> str:
    seen = values[~np.isnan(values)]
    if len(seen) and np.quantile(seen, 0.9) < 0:
        notes.append(f"The column {name!r} names no unit. It is negative, so it was read as dB.")
        return "db"
    if part == "size" and (seen >= 0).all():
        notes.append(f"The column {name!r} names no unit, and was read as a linear magnitude.")
        return "mag"
    raise InputError(
        f"the column {name!r} names no unit, so it could be dB, a power or a magnitude. Name it power_dbm, power_mw "
        f"or magnitude_linear, in the file or as in --name 'power_dbm={name}'."
    )


def _phase_unit(name: str, values: Real, notes: list[str]) -> str:
    """Degrees reach far past 2π, and radians that go round the circle end just short of π or 2π."""
    seen = values[~np.isnan(values)]
    low, high = seen.min(initial=np.inf), seen.max(initial=-np.inf)
    if max(-low, high) > 8 * np.pi:
        unit = "deg"
    elif any(start - 1e-3 < low < start + 0.3 and 6 < high - start < 2 * np.pi + 1e-3 for start in (-np.pi, 0)):
        unit = "rad"
    else:
        raise InputError(
            f"the column {name!r} could be in degrees or in radians. Name it phase_deg or phase_rad, in the file or "
            f"as in --name 'phase_deg={name}'."
        )
    notes.append(
        f"The column {name!r} names no unit. By its range, it is in {'degrees' if unit == 'deg' else 'radians'}."
    )
    return unit


def _complex_cells(table: Table, column: int) -> Complex:
    """As Python and MATLAB print them: (0.1-0.2j), 0.1 - 0.2i."""
    values = np.full(len(table.rows), np.nan, dtype=complex)
    for row, cell in enumerate(table.column(column)):
        text = number_in(cell).lower().replace(" ", "").replace("+-", "-")
        try:
            values[row] = np.nan if text in EMPTY else complex(re.sub(r"i(\)?)$", r"j\1", text))
        except ValueError:
            raise InputError(f"line {table.lines[row]} has {cell[:30]!r} where a complex number belongs.") from None
    require_measured(values, table.lines)
    return values
