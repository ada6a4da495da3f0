"""Columns of measured values, known by their names: `Power (dBm)`, `s21_re`, `S21 Phase(deg)`, `ang:Trc1_S11`."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass

from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import EMPTY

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
_PARAMETER = re.compile(
    r"(?:^|(?<=[^a-z])|(?<=re|im|db)|(?<=mag|ang))s(?:_?(?:([1-9])([1-9])|(\d+)[_,](\d+))(?!\d)"
    r"|t? ?[(\[] ?(?:port|p)? ?(\d+)(?::1|_t1)? ?, ?(?:port|p)? ?(\d+)(?::1|_t1)? ?[)\]])"  # as field solvers write it
)
_DEGREES = r"([-+−]|m|neg)?(\d+(?:[.,]\d+)?) ?(?:deg(?:rees?)?|°)?"
_DIRECTION = re.compile(
    rf"(?<![a-z])(az(?:imuth)?|el(?:ev(?:ation)?)?|theta|phi|angle)[ _]?[=:]?[ _]?{_DEGREES}"
    rf"|(?<![\w.])()(?=[-+−\d.,]+(?: ?deg|°|$)){_DEGREES}"
)
_NUMBER = re.compile(r"[-+−]?\d+(?:\.\d+)?")
_COMPLEX = re.compile(r"\(?[-+\d.,e ]*\d *[ij]\)?", re.IGNORECASE)
PART_NAMES = {"db": "dbm", "watt": "mw", "mag": "linear", "size": "magnitude", "complex": "value"}
ANGLES = ("deg", "rad", "phase")
SIZES = ("db", "watt", "mag", "size", "level")


@dataclass(frozen=True, order=True)
class Direction:
    """The angles in a column's name, such as az=-40, by their own names. An angle with no name has an empty one."""

    angles: tuple[tuple[str, float], ...]

    def __str__(self) -> str:
        return ", ".join(f"{name} {value:g}".strip() for name, value in self.angles)


# An S-parameter (out, in), or what tells one receiver's columns from another's.
Channel = tuple[int, int] | str | Direction


@dataclass(frozen=True)
class Reading:
    column: int
    channel: Channel
    part: str  # a key of _PARTS, or "complex"


def words_in(name: str) -> list[str]:
    words = []
    for run in re.findall(r"[^\W\d_]+|\d+|°", name):
        pieces = re.findall(_LONG_WORD, run)  # "powerdbm"
        words += pieces if "".join(pieces) == run and run not in _KNOWN else [run]
    return words


def read_name(name: str) -> tuple[Channel, str | None] | None:
    """The channel and the part that a lower-case name gives; None if it names something other than a reading."""
    parameter = _PARAMETER.search(name)
    words = words_in(_PARAMETER.sub(" ", name))
    if set(words) & set(_OTHER.split()):
        return None
    parts = {_PART_OF.get(word) for word in words}
    part = next((part for part in _PARTS if part in parts), None)
    if parameter:
        out, into = map(int, filter(None, parameter.groups()))
        return (out, into), part
    return " ".join(word for word in words if word not in _KNOWN), part


def is_plain(channel: Channel) -> bool:
    """Whether a channel's name holds no word that is not known, as horn_dbm does."""
    return not isinstance(channel, str) or bool(re.fullmatch(r"\d*|[a-z]", channel))


def _direction(name: str) -> tuple[Channel, str | None] | None:
    name = re.sub(r"_(?=[-+]?[\d.]+(deg|°))", " ", name)
    angles = []
    for match in _DIRECTION.finditer(name):
        axis, sign, digits = match.groups()[:3] if match[3] else match.groups()[3:]
        axis = {"az": "azimuth", "el": "elevation"}.get(axis[:2], axis)
        angles.append((axis, float(digits.replace(",", ".")) * (-1 if sign and sign != "+" else 1)))
    rest = read_name(_DIRECTION.sub(" ", name))
    # A bare number is an angle only as the whole name, since "rx 2" is a receiver.
    if not angles or not rest or not (any(axis for axis, _ in angles) or re.search(r"\d ?(deg|°)|^[-+−\d.,]+$", name)):
        return None
    return (Direction(tuple(sorted(angles, reverse=True))), rest[1] or "level") if rest[0] in ("", (2, 1)) else None


def _as_angle(name: str) -> str:
    words = [word for word in words_in(name) if word in _OTHER.split() or _PART_OF.get(word, "deg") != "deg"]
    return " ".join([*(f"angle={number}" for number in _NUMBER.findall(name)), *words])


def find_readings(table: Table, taken: Collection[int]) -> list[Reading]:
    """The columns that may hold powers or complex values, in groups by channel."""
    named = {column: name for column, name in enumerate(table.columns) if column not in taken}
    # Names that differ in a number, of which one is negative or follows =, as pan_-30 and pan_0 do.
    signed = {_NUMBER.sub("#", name) for name in named.values() if re.search(r"[_ @][-−]\d|= ?\d|=[-−]", name)}
    signed = {stem for stem in signed if "hz" not in stem}
    directions = {
        column: found
        for column, name in named.items()
        if (found := _direction(name) or (_NUMBER.sub("#", name) in signed and _direction(_as_angle(name))))
    }
    if len(set(directions.values())) > 1:
        others = _readings(
            table, {column: read_name(name) for column, name in named.items() if column not in directions}
        )
        if not any(isinstance(r.channel, tuple) or str(r.channel).isdigit() for r in others):  # mag1 with angle1
            measured = {column: found for column, found in directions.items() if not _is_switch(table, column)}
            if len(measured) > 1:
                return _readings(table, dict(measured)) + [r for r in others if len(set(table.column(r.column))) > 1]
    return _readings(table, {column: read_name(name) for column, name in named.items()})


def _is_switch(table: Table, column: int) -> bool:
    """Whether a column has only words, or a few whole numbers that are not negative."""
    cells = {row[column].lower() for row in table.rows[:200]} - set(EMPTY)
    return len(cells) <= 16 and all(re.fullmatch(r"(\d+|[-+]1)(\.0*)?|[a-z]+|0x\w+", cell) for cell in cells)


def _readings(table: Table, names: dict[int, tuple[Channel, str | None] | None]) -> list[Reading]:
    channels: dict[Channel, list[Reading]] = defaultdict(list)
    for column, named in names.items():
        if named is None:
            continue
        channel, part = named
        cells = [row[column] for row in table.rows[:200] if row[column].lower() not in EMPTY]
        numbered = re.fullmatch(r"[a-z_ ]+\d+", table.columns[column])
        if any(map(_COMPLEX.fullmatch, cells)):
            part = "complex"
        elif isinstance(channel, tuple):
            part = part or "level"
        elif numbered and all(re.fullmatch(r"\d|\d\.0*", cell) for cell in cells):
            continue  # amp1 or db7 over small whole numbers is a switch
        if part:
            channels[channel].append(Reading(column, channel, part))
    sizes = [reading for group in channels.values() for reading in group if reading.part in SIZES]
    steady = [r for r in sizes if isinstance(r.channel, str) and len(set(table.column(r.column))) == 1]
    settings = [r for r in steady if len(steady) < len(sizes) and r.column not in table.given]  # a receiver's gain
    readings = {
        channel: kept
        for channel, group in channels.items()
        if (kept := _whole(table, [reading for reading in group if reading not in settings]))
    }
    # A word that is not known counts only where no column with a unit is plainer.
    plain = [channel for channel in readings if is_plain(channel)]
    with_unit = [c for c, group in readings.items() if {reading.part for reading in group} - {"size", "level"}]
    chosen = plain if set(plain) & set(with_unit) else dict.fromkeys(plain + with_unit)
    return [reading for channel in chosen for reading in readings[channel]]


def _whole(table: Table, group: list[Reading]) -> list[Reading]:
    """Without an angle that is no phase, and an `i` that numbers the rows."""
    words = {reading: set(words_in(table.columns[reading.column])) for reading in group}
    said = set().union(*words.values())
    if group and isinstance(group[0].channel, str):
        phases = [r for r in group if r.part in ANGLES and words[r] & {"phase", "ph", "arg"}]
        if phases or not said & set(_PARTS["size"].split()):
            group = [reading for reading in group if reading.part not in ANGLES or reading in phases]
    if not {"i", "q"} <= said:
        group = [reading for reading in group if not words[reading] & {"i", "q"}]
    return group if any(reading.part not in ANGLES for reading in group) else []


def describe_reading(reading: Reading) -> str:
    what = {"re": "real part", "im": "imaginary part", "deg": "phase in degrees", "rad": "phase in radians"}
    what |= {"db": "level in dB", "watt": "linear power", "mag": "linear magnitude", "complex": "complex value"}
    channel = reading.channel
    if isinstance(channel, tuple):
        channel = f"S({channel[0]},{channel[1]})"
    elif isinstance(channel, Direction):
        channel = f"probe at {str(channel).replace('angle ', '')}"
    elif channel.isdigit():
        channel = f"receiver {channel}"
    return f"{channel or 'reading'}: {what.get(reading.part, 'not used')}"
