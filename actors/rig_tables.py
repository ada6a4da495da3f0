"""The tables of a rig file, each checked on its own. Ports, outputs and positions count from 1."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dmacal.actors.axes import AXES, Axis, Unit
from dmacal.core.base.arrays import Real
from dmacal.core.plans.grid import probe_grid

ADDRESS_WORDS = {"address", "resource", "port", "url", "host"}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Count = Annotated[int, Field(ge=1, le=100_000)]
Positive = Annotated[float, Field(gt=0)]
Pause = Annotated[float, Field(ge=0, le=600)]
Deadline = Annotated[float, Field(gt=0, le=86_400)]
Counts = Annotated[list[Count], BeforeValidator(_listed)]
Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
Point = Annotated[list[float], Field(min_length=3, max_length=3)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class Layout(Table):
    """Elements on a grid round the origin, in reading order as seen from the front."""

    rows: Count
    columns: Count
    step_m: Positive

    def points(self) -> Real:
        return probe_grid(self.columns, self.rows, self.step_m, 0.0) * [1, -1, 1] + 0.0


class Antenna(Table):
    name: str = ""
    elements: Count
    states: Annotated[int, Field(ge=2, le=256)] = 2
    aperture_m: Annotated[list[Positive], BeforeValidator(_listed), Field(min_length=1, max_length=2)] | None = None
    layout: Layout | None = None
    elements_m: list[Point] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.layout and self.elements_m is not None:
            raise ValueError("layout and elements_m both say where the elements are. Keep one")
        placed = self.layout.rows * self.layout.columns if self.layout else len(self.elements_m or [])
        if (self.layout or self.elements_m is not None) and placed != self.elements:
            raise ValueError(
                f"{'layout' if self.layout else 'elements_m'} has {placed} places, but elements is {self.elements}. "
                "Outputs that switch together are one element, with one place"
            )
        return self

    def points(self) -> Real | None:
        if self.layout:
            return self.layout.points()
        return None if self.elements_m is None else np.array(self.elements_m)


class InstrumentTable(Table):
    driver: Annotated[str, AfterValidator(lambda name: name.strip() if ":" in name else name.strip().lower())]
    settings: dict[str, Any] = {}
    deadline_s: Deadline = 60.0  # for a driver that hangs; the built-in ones give up sooner by themselves

    @property
    def address(self) -> str:
        """What tells this instrument from others, as far as its settings say."""
        named = {key: value for key, value in self.settings.items() if not ADDRESS_WORDS.isdisjoint(key.split("_"))}
        return repr(sorted(named.items()) or (self.driver, self.settings))


class ReceiverTable(InstrumentTable):
    """The instrument that takes the sweeps. Behind a switch, the feeds' and probes' ports are the switch's."""

    feed_ports: Annotated[Counts, Field(min_length=1)]
    probe_ports: Counts = []
    frequency_hz: Annotated[list[Positive], BeforeValidator(_listed), Field(min_length=1, max_length=100_000)]
    power_dbm: float | None = None
    max_power_dbm: float | None = None
    averages: Count = 1

    @model_validator(mode="before")
    @classmethod
    def _expand_range(cls, table: Any) -> Any:
        span = table.get("frequency_hz") if isinstance(table, dict) else None
        if not isinstance(span, dict):
            return table
        numbers = set(span) == {"start", "stop", "points"} and all(type(v) in (int, float) for v in span.values())
        if not numbers or span["points"] not in range(2, 100_001):
            raise ValueError("write a range as frequency_hz = { start = 18e9, stop = 20e9, points = 21 }")
        return table | {"frequency_hz": np.linspace(span["start"], span["stop"], int(span["points"])).tolist()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        once_each(self.feed_ports + self.probe_ports, "port", "feed_ports and probe_ports")
        if (self.power_dbm is None) != (self.max_power_dbm is None):
            raise ValueError("give power_dbm and max_power_dbm together")
        if self.power_dbm is not None and self.max_power_dbm is not None and self.power_dbm > self.max_power_dbm:
            raise ValueError(f"power_dbm is {self.power_dbm:g}, above max_power_dbm = {self.max_power_dbm:g}. Lower it")
        if self.frequency_hz[0] < 1e3:
            raise ValueError(f"frequency_hz is {self.frequency_hz[0]:g}. Give it in hertz: 19 GHz is 19e9")
        steps = np.diff(self.frequency_hz)
        if len(steps) and (steps.min() <= 0 or np.ptp(steps) > 1e-6 * steps.max()):
            raise ValueError("frequency_hz must rise in equal steps, as an analyser's linear sweep does")
        return self


class AnalyserTable(ReceiverTable):
    power_dbm: float
    max_power_dbm: float
    if_bandwidth_hz: Positive = 500.0
    reflection: bool = True
    reverse: bool = True  # whether a probe's port is a source too, as a one-path analyser's cannot be
    ports: Annotated[Counts, Field(min_length=1)] | None = None  # its own, if it has too few for all feeds and probes

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        once_each(self.ports or [], "port", "ports")
        if not (self.reflection or self.probe_ports):
            raise ValueError("reflection = false leaves nothing to measure. Name the receiving antenna in probe_ports")
        return self


class MeterTable(ReceiverTable):
    """Its source is its port 1, and its input its port 2."""

    feed_ports: Annotated[Counts, Field(min_length=1)] = [1]
    probe_ports: Annotated[Counts, Field(min_length=1)] = [2]

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.settings.get("source") and self.power_dbm is None:
            raise ValueError("settings.source names a signal generator, so power_dbm and max_power_dbm are needed")
        return self


class SwitchTable(InstrumentTable):
    settle_s: Pause = 0.03


class PathTable(Table):
    ports: list[Annotated[int, Field(ge=0)]]  # what each of the receiver's own ports is connected to; 0 for nothing
    switch: Annotated[list[int], BeforeValidator(_listed), Field(min_length=1)] | None = None
    cal_set: Annotated[str, Field(pattern=r"""^[^"';\x00-\x1f]+$""")] | None = None


class ControllerTable(InstrumentTable):
    wiring: list[Counts] | None = None  # each element's outputs, or groups of them, least significant first
    groups: Annotated[list[Annotated[Counts, Field(min_length=1)]], Field(min_length=1)] | None = None
    inverted: Counts = []
    settle_s: Pause = 0.001

    @model_validator(mode="before")
    @classmethod
    def _expand_lines(cls, table: Any) -> Any:
        lines = table.get("groups") if isinstance(table, dict) else None
        if not isinstance(lines, dict):
            return table
        sizes = [lines.get("rows"), lines.get("columns")]
        whole = all(type(size) is int and 1 <= size <= 316 for size in sizes)
        if not whole or len(lines) != 3 or lines.get("by") not in ("columns", "rows"):
            raise ValueError('write a surface as groups = { rows = 16, columns = 16, by = "columns" }, or by = "rows"')
        outputs = 1 + np.arange(lines["rows"] * lines["columns"]).reshape(lines["rows"], -1)
        return table | {"groups": (outputs.T if lines["by"] == "columns" else outputs).tolist()}


class StageTable(InstrumentTable):
    """A linear stage has the keys in metres, and a rotary one those in degrees."""

    travel_x_m: Pair | None = None
    travel_y_m: Pair | None = None
    origin_m: Pair | None = None
    tolerance_m: Positive | None = None
    travel_azimuth_deg: Pair | None = None
    travel_elevation_deg: Pair | None = None
    origin_deg: Annotated[list[float], BeforeValidator(_listed)] | None = None
    tolerance_deg: Annotated[float, Field(gt=0, le=10)] | None = None
    reversed: Annotated[list[Literal["azimuth", "elevation"]], BeforeValidator(_listed)] | None = None
    settle_s: Pause = 0.2
    deadline_s: Deadline = 300.0  # also for homing, and for one move

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        if "travel_azimuth_deg" not in table:
            return {"origin_m": [0.0, 0.0], "tolerance_m": 1e-4} | table
        origin = [0.0] * (1 + ("travel_elevation_deg" in table))
        return {"origin_deg": origin, "tolerance_deg": 0.5, "reversed": []} | table

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for key in type(self).model_fields if getattr(self, key) is not None}
        if self.unit == "m" and not (self.travel_x_m and self.travel_y_m):
            raise ValueError("give travel_x_m and travel_y_m; or for a rotary stage, travel_azimuth_deg")
        others = ("_m",) if self.unit == "deg" else ("_deg", "reversed")
        if stray := sorted(key for key in given if key.endswith(others)):
            raise ValueError(f"{stray[0]} is not for a stage whose travel is in {self.unit}. Remove it")
        if self.origin_deg is not None and len(self.origin_deg) != 1 + bool(self.travel_elevation_deg):
            raise ValueError("origin_deg needs one angle for each axis that has a travel")
        for axis in self.axes:
            if axis.low > axis.high:
                raise ValueError(f"{axis.travel}. Put the lower limit first")
        return self

    @property
    def unit(self) -> Unit:
        return "deg" if self.travel_azimuth_deg else "m"

    @property
    def axes(self) -> list[Axis]:
        unit = self.unit
        travels = [(name, getattr(self, f"travel_{name}_{unit}")) for name in AXES[unit]]
        return [
            Axis(
                name,
                unit,
                travel[0],
                travel[1],
                origin,
                getattr(self, f"tolerance_{unit}"),
                name in (self.reversed or ()),
            )
            for (name, travel), origin in zip(travels, getattr(self, f"origin_{unit}"), strict=False)
        ]


def _stepped(value: Any) -> Any:
    if not isinstance(value, dict):
        return _listed(value)
    if set(value) == {"start", "stop", "step"} and all(type(v) in (int, float) for v in value.values()):
        steps = (value["stop"] - value["start"]) / value["step"] if value["step"] else -1
        if 0 <= steps < 100_000:
            return (value["start"] + value["step"] * np.arange(int(steps + 1e-6) + 1.0)).round(9).tolist()
    raise ValueError("write a range of angles as { start = -180, stop = 175, step = 5 }")


Angles = Annotated[list[float], BeforeValidator(_stepped), Field(min_length=1)]
_GRID_FORMS: tuple[tuple[set[str], set[str]], ...] = (  # the keys that each needs, and those that it may have too
    ({"columns", "rows", "step_m", "distance_m"}, set()),
    ({"positions_m"}, set()),
    ({"azimuth_deg"}, {"elevation_deg", "range_m"}),
    ({"angles_deg"}, {"range_m"}),
)


class Grid(Table):
    """Points before the antenna, or directions from it."""

    columns: Count | None = None
    rows: Count | None = None
    step_m: Positive | None = None
    distance_m: float | None = None
    positions_m: Annotated[list[Point], Field(min_length=1)] | None = None
    azimuth_deg: Angles | None = None
    elevation_deg: Angles | None = None
    angles_deg: Annotated[list[Pair], Field(min_length=1)] | None = None
    range_m: Positive | None = None
    polarisation: Annotated[list[Literal["x", "y"]], BeforeValidator(_listed), Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {key for key, value in self if value is not None} - {"polarisation"}
        if not any(needed <= given <= needed | optional for needed, optional in _GRID_FORMS):
            raise ValueError(
                "give either all of columns, rows, step_m and distance_m, or positions_m alone. For angles, give "
                "azimuth_deg and maybe elevation_deg, or angles_deg, and with either maybe range_m"
            )
        if (self.columns or len(self.azimuth_deg or [0])) * (self.rows or len(self.elevation_deg or [0])) > 1_000_000:
            raise ValueError("it has over a million positions. Use fewer columns, rows or angles")
        return self

    @property
    def unit(self) -> Unit:
        return "deg" if self.azimuth_deg or self.angles_deg else "m"

    def points(self) -> Real:
        """Rows of x, y and z; or of azimuth and elevation, with the azimuth changing fastest."""
        if self.columns and self.rows and self.step_m and self.distance_m is not None:
            return probe_grid(self.columns, self.rows, self.step_m, self.distance_m)
        if self.azimuth_deg:
            return np.stack(np.meshgrid(self.azimuth_deg, self.elevation_deg or [0.0]), axis=-1).reshape(-1, 2)
        return np.array(self.positions_m or self.angles_deg)


class Watch(Table):
    retries: Annotated[int, Field(ge=0, le=1000)] = 8
    min_stability_db: float = 40.0
    person_s: Deadline = 3600.0  # how long to wait for someone to move the cables or turn the probe
    recognise_feeds: bool = True  # check by their reflections that a person has connected the right ones


def once_each(numbers: Iterable[int], what: str, where: str) -> None:
    twice = [number for number, count in Counter(numbers).items() if count > 1]
    if twice:
        raise ValueError(f"{what} {twice[0]} appears more than once in {where}")
