"""What a table says of each row besides its configuration: the probe's place and polarisation, the role, the time."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Bools, Ints, Real, Text
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.data.measurements import ROLES, distinct, roles_of
from dmacal.core.formats.tables.checks import count
from dmacal.core.formats.tables.columns import PLACE
from dmacal.core.formats.tables.sniff import Table
from dmacal.core.formats.tables.text import EMPTY, to_number
from dmacal.core.plans.plan import NO_POSITION

_MOST_POSITIONS = 100_000
_ANGLES = ("azimuth", "elevation")
_PER_METRE = {"m": 1, "cm": 100, "mm": 1000, "um": 1e6, "µm": 1e6}


@dataclass(frozen=True, eq=False)
class Places:
    """Where the probe was."""

    position: Ints  # for each row: from 0, or NO_POSITION
    positions_m: Real | None = None
    polarisation: Text | None = None
    angles_deg: Real | None = None
    range_m: float | None = None

    @property
    def count(self) -> int:
        return int(self.position.max()) + 1

    def of_probes(self, probes: int, polarisation: Sequence[str], notes: list[str]) -> "Places":
        """With each place as that many positions in a row. Probes of different polarisations share their place."""
        names = [name.strip().lower() for name in polarisation]
        if names and (len(names) != probes or not set(names) <= {"x", "y"} or self.polarisation is not None):
            raise InputError(
                f"--polarisation must give x or y for each of the {probes} probes, where no column gives it."
            )
        if probes == 1 and not names:
            return self
        shared = len(set(names)) == probes
        if probes and not shared and not (self.positions_m is None and self.angles_deg is None):
            notes.append(
                "The coordinates were not kept, since they cannot be those of several probes. For the two ports of "
                "one probe, pass --polarisation x,y."
            )
        turned = None if self.polarisation is None else np.repeat(self.polarisation, probes)
        return replace(
            self,
            positions_m=np.repeat(self.positions_m, probes, 0) if self.positions_m is not None and shared else None,
            angles_deg=np.repeat(self.angles_deg, probes, 0) if self.angles_deg is not None and shared else None,
            polarisation=np.tile(names, self.count) if names else turned,
        )


def mention_unused(table: Table, columns: Sequence[int], notes: list[str]) -> None:
    if columns:
        notes.append(f"These columns were not used: {', '.join(repr(table.name(index)) for index in columns)}.")


def without_steering(table: Table, found: Mapping[str, int], configs: Ints) -> tuple[dict[str, int], list[int]]:
    """Without the angles that go with the configuration, which may be where it aims; and their columns."""
    config = distinct(configs)[1]
    columns = [found[name] for name in _ANGLES if name in found and found[name] not in table.given]
    cells = [table.column(column) for column in columns]
    steering = columns if columns and count(*cells) > 1 and count(config, *cells) == count(config) else []
    return {name: column for name, column in found.items() if column not in steering}, steering


def read_times(table: Table, found: Mapping[str, int]) -> Real | None:
    time_s = table.numbers(found["time_s"]) if "time_s" in found else None
    if time_s is not None and np.isnan(time_s).any():
        raise InputError(f"line {table.lines[np.isnan(time_s).argmax()]} has no time_s. Give every row one.")
    return time_s


def read_roles(table: Table, found: Mapping[str, int], configs: Ints) -> Text:
    roles = roles_of(configs)
    for row, cell in enumerate(table.column(found["role"]) if "role" in found else ()):
        if cell.lower() not in ("", "train", "training", *ROLES):
            raise InputError(f"line {table.lines[row]} has the role {cell!r}. Write test, monitor or nothing.")
        if cell.lower() in ("test", "monitor"):
            roles[row] = cell.lower()
    return roles


def read_coordinates(table: Table, found: Mapping[str, int]) -> tuple[Real, Real]:
    """Each row's x, y and z as written (0 for an axis with no column), and how many make a metre (NaN if not said)."""
    points, per_metre = np.zeros((len(table.rows), 3)), np.ones(3)
    for index, axis in enumerate("xyz"):
        if axis in found:
            points[:, index] = table.numbers(found[axis])
            per_metre[index] = _per_metre(table.columns[found[axis]])
    return points, per_metre


def read_angles(table: Table, found: Mapping[str, int], notes: list[str]) -> Real | None:
    """Each row's azimuth and elevation in degrees (0 for one with no column). None without them, or their unit."""
    angles = np.zeros((len(table.rows), 2))
    named = {index: found[name] for index, name in enumerate(_ANGLES) if name in found}
    for index, column in named.items():
        values = table.numbers(column, small=True)
        angles[:, index] = np.rad2deg(values) if "rad" in table.columns[column] else values
    bare = [index for index, column in named.items() if not re.search("deg|rad|°", table.columns[column])]
    if largest := np.nan_to_num(abs(angles[:, bare])).max(initial=0):
        kept = largest > 2 * np.pi
        notes.append(
            "The angles name no unit. By their range, they are in degrees."
            if kept
            else "The angles were not kept: that needs a unit, as in azimuth_deg."
        )
        return angles if kept else None
    return angles if named else None


def read_polarisations(table: Table, column: int, rows: Ints) -> Text:
    cells = np.array([table.rows[row][column].lower() for row in rows], dtype=str)
    if (wrong := ~np.isin(cells, ("x", "y"))).any():
        row = rows[wrong.argmax()]
        raise InputError(
            f"line {table.lines[row]} has the polarisation {table.rows[row][column]!r}. Write x or y: the axis along "
            "which the probe picks up the field."
        )
    return cells.astype("U1")


def read_places(table: Table, found: Mapping[str, int], notes: list[str], *, rising: bool = False) -> Places | None:
    """Each row's position, by its number or else by its coordinates or labels. None if the table gives none.

    With `rising`, positions without a number get the same one whatever the order of the rows.
    """
    if not any(name in ("position", "polarisation", *"xyz", *_ANGLES) or name.startswith(PLACE) for name in found):
        return None
    points, per_metre = read_coordinates(table, found)
    axes = [index for index, axis in enumerate("xyz") if axis in found]
    placed = np.asarray(~np.isnan(points).any(axis=1) & bool(axes))
    labels = [table.column(index) for name, index in found.items() if name.startswith(PLACE)]
    if "position" in found and not labels:
        position = _position_numbers(table, found["position"])
    else:
        if (partial := ~placed & ~np.isnan(points[:, axes]).all(axis=1)).any():
            raise InputError(f"line {table.lines[partial.argmax()]} lacks a coordinate. Give all of them or none.")
        labels += [table.column(found[name]) for name in ("position", *_ANGLES[::-1]) if name in found]
        labels = [[_label(cell) for cell in cells] for cells in labels]
        keys = [
            (tuple(point) if here else (), *(cell for cell in cells if cell))
            for point, here, *cells in zip(points.tolist(), placed.tolist(), *labels, strict=True)
        ]
        reached = [key for key in dict.fromkeys(keys) if key != ((),)]
        order = {key: number for number, key in enumerate(sorted(reached, key=_rank) if rising else reached)}
        position = np.array([order.get(key, NO_POSITION) for key in keys])
        if len(order) > 1:
            how = "by rising value, x fastest" if rising else "in the order in which the table reaches them"
            notes.append(f"The {len(order)} positions were numbered {how}.")
    if (position == NO_POSITION).all():
        turned = (
            [cell.lower() not in EMPTY for cell in table.column(found["polarisation"])]
            if "polarisation" in found
            else []
        )
        if not any(turned):
            return None
        position[turned] = 0
    places = Places(position, _grid(table, position, points, placed & (position != NO_POSITION), per_metre, notes))
    # Coordinates that tell every position apart say more than angles do.
    if places.positions_m is None or len(np.unique(places.positions_m, axis=0)) < places.count:
        places = _with_angles(table, found, places, notes)
    return _polarised(table, found["polarisation"], places, notes) if "polarisation" in found else places


def _label(cell: str) -> str:
    """The same for 10 and 10.0, and empty for a cell with no value."""
    number = to_number(cell) if re.fullmatch(r"[-+]?\d+\.0+|-?0", cell) else None
    return "" if cell.lower() in EMPTY else cell if number is None else f"{number + 0:.0f}"


def _with_angles(table: Table, found: Mapping[str, int], places: Places, notes: list[str]) -> Places:
    if (angles := read_angles(table, found, notes)) is None:
        return places
    placed = ~np.isnan(angles).any(axis=1) & (places.position != NO_POSITION)
    grid, range_m = _grid(table, places.position, angles, placed, np.ones(2), notes), None
    if grid is not None and "range" in found:
        range_m = float(table.numbers(found["range"])[0] / _per_metre(table.columns[found["range"]]))
        if not 0 < range_m < np.inf:
            raise InputError(f"its column {table.name(found['range'])!r} must be a positive distance.")
    return places if grid is None else Places(places.position, angles_deg=grid, range_m=range_m)


def _per_metre(name: str) -> float:
    unit = re.search(r"([cmuµ]?m)\W*$", name)
    return _PER_METRE[unit[1]] if unit else np.nan


def _rank(key: tuple[Any, ...]) -> tuple[Any, ...]:
    """For sorting a point and its labels, which may be numbers."""
    return key[0][::-1], [(to_number(label) or 0, label) for label in key[1:]]


def _grid(table: Table, position: Ints, points: Real, placed: Bools, per_metre: Real, notes: list[str]) -> Real | None:
    if not placed.any():
        return None
    grid = np.full((position.max() + 1, points.shape[1]), np.nan)
    grid[position[placed]] = points[placed]
    jitter = 1e-3 * np.ptp(points[placed], axis=0).max()  # a stage's read-back differs in the last digits
    if (moved := placed & (abs(grid[position] - points) > jitter).any(axis=1)).any():
        row = int(moved.argmax())
        raise InputError(
            f"line {table.lines[row]} gives position {position[row] + 1} other coordinates than a later line does. "
            "Give each place its own number."
        )
    if np.isnan(grid / per_metre).any():
        notes.append("The coordinates were not kept: that needs every position's, and a unit, as in x_mm or x_m.")
        return None
    return grid / per_metre


def _polarised(table: Table, column: int, places: Places, notes: list[str]) -> Places:
    """A place that was scanned in both polarisations is two positions."""
    rows = np.flatnonzero(places.position != NO_POSITION)
    along_y = read_polarisations(table, column, rows) == "y"
    pairs, index = np.unique(along_y * places.count + places.position[rows], return_inverse=True)
    place, names = pairs % places.count, np.array(["x", "y"])[pairs // places.count]
    if len(set(place)) == len(place):
        polarisation = np.full(places.count, "x")
        polarisation[place] = names
        return replace(places, polarisation=polarisation)
    notes.append(f"The two polarisations make {len(pairs)} positions: first those along x, then those along y.")
    position = places.position.copy()
    position[rows] = index
    positions_m, angles_deg = (
        None if grid is None else grid[place] for grid in (places.positions_m, places.angles_deg)
    )
    return Places(position, positions_m, names, angles_deg, places.range_m)


def _position_numbers(table: Table, column: int) -> Ints:
    cells = table.column(column)
    read = {cell: np.nan if cell.lower() in EMPTY else to_number(cell) or 0 for cell in set(cells)}
    values = np.array([read[cell] for cell in cells])
    wrong = ~np.isnan(values) & ((values != values.round()) | (values < 1) | (values > _MOST_POSITIONS))
    if wrong.any():
        row = int(wrong.argmax())
        raise NeedsOptions(
            f"line {table.lines[row]} has the position {table.rows[row][column]}. Number the positions from 1, and "
            "leave the cell empty where the probe was not used. Coordinates go in columns such as x_mm and y_mm.",
            {"If each value is a position": {"names": {"place": table.name(column)}}},
        )
    position: Ints = np.where(np.isnan(values), NO_POSITION, values - 1).astype(int)
    return position
