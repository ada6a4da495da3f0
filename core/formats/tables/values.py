"""The numbers in columns of readings: their units, and whether they can be what their names say."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.formats.tables.checks import contradiction, is_setting, like_radians, never_changes, variance_within
from dmacal.core.formats.tables.readings import ANGLES, PART_NAMES, SIZES, Reading, is_plain
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import EMPTY, number_in, require_measured

_LEAST_DB = -300.0  # programs write -999 and the like where they have no reading
_FLAT_DB = 0.5  # a reading that varies less may be a monitor of the source
Choices = dict[str, dict[str, dict[str, str]]]
# Each unit in words, and a column's name that gives it.
UNITS = {
    "db": ("in dB", "power_dbm"),
    "watt": ("a linear power", "power_mw"),
    "mag": ("a linear magnitude", "magnitude_linear"),
    "deg": ("in degrees", "phase_deg"),
    "rad": ("in radians", "phase_rad"),
}


def unit_by_range(part: str, values: Real) -> str | None:
    """The unit of a "size", "level" or "phase" that names none, where its values leave no doubt."""
    seen = values[~np.isnan(values)]
    if part == "phase":
        return "deg" if abs(seen).max(initial=0) > 8 * np.pi else "rad" if like_radians(seen) else None
    if len(seen) and np.quantile(seen, 0.9) < 0:
        return "db"
    return "mag" if part == "size" and (seen >= 0).all() else None


def _name_for(reading: Reading, unit: str) -> str:
    """A name that gives a column this unit, and keeps its channel."""
    channel = reading.channel
    stem = f"s{channel[0]}_{channel[1]}" if isinstance(channel, tuple) else str(channel).replace(",", "")
    return f"{stem} {UNITS[unit][1]}".strip().replace(" ", "_")


def _renamings(table: Table, readings: Sequence[Reading], *units: str) -> Choices:
    return {
        f"If it is {UNITS[unit][0]}": {"names": {_name_for(each, unit): table.name(each.column) for each in readings}}
        for unit in units
    }


def with_units(table: Table, readings: list[Reading], notes: list[str]) -> list[Reading]:
    """With a unit for the columns that name none and are needed. All of one kind get the same."""
    for part, better in (("size", "db watt mag re"), ("level", "db watt mag re"), ("phase", "deg rad re")):
        settled = {reading.channel for reading in readings if reading.part in (*better.split(), "complex")}
        if not (bare := [reading for reading in readings if reading.part == part and reading.channel not in settled]):
            continue
        unit = unit_by_range(part, np.concatenate([table.numbers(reading.column, small=True) for reading in bare]))
        cause = (
            f"column {table.name(bare[0].column)!r}{f', like {len(bare) - 1} more,' * (len(bare) > 1)} names no unit"
        )
        if unit is None:
            units = ("deg", "rad") if part == "phase" else ("db", "watt", "mag")
            doubt = "in degrees or in radians" if part == "phase" else "dB, a power or a magnitude"
            raise NeedsOptions(f"the {cause}, so it could be {doubt}.", _renamings(table, bare, *units))
        notes.append(f"The {cause}. By its range, it is {UNITS[unit][0]}.")
        readings = [replace(reading, part=unit) if reading in bare else reading for reading in readings]
    return readings


def without_set_angles(table: Table, readings: list[Reading], repeat: Ints) -> list[Reading]:
    """Without any angle that was set, as a turntable's is, and so is no phase."""

    def was_set(column: int) -> bool:
        values = np.unique(table.numbers(column, small=True))
        coarse = 3 * len(values) <= len(table.rows) and np.nanmin(np.diff(values), initial=np.inf) >= 5
        return is_setting(table.column(column), repeat) or (bool(coarse) and "ph" not in table.columns[column])

    doubtful = [r for r in readings if r.part in ANGLES and isinstance(r.channel, str) and r.column not in table.given]
    return [reading for reading in readings if reading not in doubtful or not was_set(reading.column)]


def require_best_reading(
    table: Table, readings: list[Reading], spare: Sequence[int], configs: Ints, cell: Ints, repeat: Ints
) -> None:
    """Refuse a reading that never changes, or that looks less like one than an unused column does."""
    sizes = [reading for reading in readings if reading.part not in ANGLES]
    alone = len({reading.channel for reading in readings}) == 1 == len(sizes) and sizes[0].part != "complex"
    if not alone:
        return
    reading, values = sizes[0], table.numbers(sizes[0].column, small=True)[:, None]
    steady = len(readings) == 1 and never_changes(values, configs, cell)
    in_db = reading.part in ("db", "level") or (values < 0).any()
    level_db = values if in_db else 20 * np.log10(abs(values) + 1e-300)
    own, was_set = variance_within(level_db, cell)[0], is_setting(table.column(reading.column), repeat)
    rivals = {}
    for column, rival in numeric_columns(table, spare).items():
        like_db, variance = _like_db(table.name(column), rival), variance_within(rival[:, None], cell)[0]
        flat = own < _FLAT_DB**2 and variance > 25 * own
        unknown = not is_plain(reading.channel) and (flat or ("db" in table.columns[column] and variance > 2 * own))
        if (
            variance
            and (steady or ((like_db and (flat or was_set)) or unknown))
            and not is_setting(table.column(column), repeat)
        ):
            rivals[column] = like_db
    name = table.name(reading.column)
    if steady or (rivals and reading.column not in table.given):
        likely = [column for column in rivals if rivals[column]] or list(rivals)
        others = " or ".join(repr(table.name(column)) for column in likely)
        cause = (
            f"{name!r} never changes"
            if steady
            else f"{name!r} is named like the reading, but varies little or in steps"
        )
        cause += f", whereas {others} changes with the configuration" * bool(likely)
        choices = reading_choices(table, likely, **{"place" if was_set else "unused": name})
        if not steady:
            unit = reading.part if reading.part in UNITS else "db" if in_db else "mag"
            choices[f"If {name!r} is the reading"] = {"names": {_name_for(reading, unit): name}}
        remedy = "Say which is the reading" if likely else "Check that the elements switch, and that it is no setting"
        raise NeedsOptions(f"{cause}. {remedy}.", choices)


def _like_db(name: str, values: Real) -> bool:
    other_unit = re.search(r"(?<![a-z])(deg|rad|[cm]?m|[kmg]?hz|m?v)(?![a-z])|°", name.lower())
    return "db" in name.lower() or (not other_unit and bool(np.nanmedian(values) < 0))


def numeric_columns(table: Table, columns: Sequence[int]) -> dict[int, Real]:
    """Those of the columns that could be readings: they hold numbers that neither count up nor stand still."""
    found = {}
    for column in columns:
        try:
            values = table.numbers(column, small=True)
        except InputError:
            continue
        steps = np.diff(values[~np.isnan(values)])
        if (steps < 0).any() and not re.fullmatch(r"[01]*", "".join(table.column(column))):
            found[column] = values
    return found


def reading_choices(table: Table, columns: Sequence[int], **more: str) -> Choices:
    """The names that would make each of these columns the reading."""
    choices = {}
    for column in columns:
        name = table.name(column)
        for unit in ["db"] if _like_db(name, table.numbers(column, small=True)) else ["db", "watt", "mag"]:
            choices[f"If {name!r} is the reading, {UNITS[unit][0]}"] = {"names": {UNITS[unit][1]: name, **more}}
    return choices


def channel_values(table: Table, readings: list[Reading]) -> tuple[Complex, bool]:
    """One channel's value in each row, NaN where it has none; and whether it has a phase."""
    parts: dict[str, Reading] = {}
    for reading in readings:
        if (first := parts.setdefault(reading.part, reading)) != reading:
            if len(same := [other for other in readings if other.part == reading.part]) > 2:
                raise InputError(
                    f"{len(same)} columns, from {table.name(first.column)!r} on, name the same reading. Give each "
                    "frequency its own row, or name the columns as receivers (rx1_dbm) or angles (az=-40)."
                )
            raise _rivals(table, first, reading)
    if "complex" in parts:
        return _complex_cells(table, parts["complex"].column), True
    values = {part: table.numbers(reading.column, small=True) for part, reading in parts.items()}
    names = {part: table.name(reading.column) for part, reading in parts.items()}
    for one, other in pairwise(part for part in SIZES if part in values):
        if not _rise_together(values[one], values[other]):
            raise _rivals(table, parts[one], parts[other])
    for part, least in (("db", _LEAST_DB), ("watt", 0), ("mag", 0)):
        if part in values and (wrong := (values[part] < least) | ((part == "db") & (values[part] > -least))).any():
            cause = f"line {table.lines[wrong.argmax()]} has {values[part][wrong][0]:g} as its {names[part]}"
            if part != "db" and wrong.mean() > 0.9:
                raise NeedsOptions(
                    f"{cause}, but {UNITS[part][0]} is never negative.", _renamings(table, [parts[part]], "db")
                )
            raise InputError(f"{cause}, which no instrument measures. Leave the cell empty where there was no reading.")
    for part, reading in parts.items():
        if reading.column not in table.given and (likelier := _likelier_units(part, values[part])):
            cause = f"the values in {names[part]!r} run from {np.nanmin(values[part]):g} to {np.nanmax(values[part]):g}"
            swapped = part == "db" and "deg" in likelier  # which takes two new names
            choices = _renamings(table, [reading], *() if swapped else likelier, part)
            raise NeedsOptions(f"{cause}, which is unlikely {UNITS[part][0]}. Correct its name.", choices)
    if ("re" in values) != ("im" in values) and not values.keys() & {"db", "watt", "mag"}:
        raise InputError(f"{names.get('re') or names['im']!r} lacks its other part. Give both, as s21_re and s21_im.")
    found, phase = joined(values)
    stated = parts.get("im") or parts.get("deg")
    fault = contradiction(found, "ri" if "im" in parts else "ma") if phase else None
    if fault and stated and stated.column not in table.given:
        choices = _renamings(table, [stated], "rad", "deg") if stated.part == "deg" else {}
        raise NeedsOptions(f"the values in {', '.join(map(repr, names.values()))} {fault}. Correct the names.", choices)
    return found, phase


def _likelier_units(part: str, values: Real) -> tuple[str, ...]:
    """The units that a column's range suggests in place of the one that it names."""
    seen = values[~np.isnan(values)]
    if len(seen) < 8:
        return ()
    if part in ("rad", "db") and -180 <= seen.min() < seen.max() - 200 and 90 < seen.max() <= 360:
        return ("deg",)
    return ("watt", "mag") if part == "db" and 0 < 2 * seen.min() < seen.max() < 1 else ()


def _rivals(table: Table, *readings: Reading) -> InputError:
    first, second = (table.name(reading.column) for reading in readings)
    choices = {}
    if isinstance(readings[0].channel, str):  # two columns of one parameter or angle can only be told apart by name
        names = {f"rx{i}_{PART_NAMES.get(r.part, r.part)}": table.name(r.column) for i, r in enumerate(readings, 1)}
        choices = {"If each is a receiver": {"names": names}}
        choices |= {f"If only {a!r} is": {"names": {"unused": b}} for a, b in ((first, second), (second, first))}
    return NeedsOptions(f"both {first!r} and {second!r} could be the reading. Name them apart, or keep one.", choices)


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
