"""The tables of a rig file, each checked on its own. Ports, outputs and positions count from 1."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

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
    travel_x_m: Pair
    travel_y_m: Pair
    origin_m: Pair = [0.0, 0.0]
    settle_s: Pause = 0.2
    tolerance_m: Positive = 1e-4
    deadline_s: Deadline = 300.0  # also for homing, and for one move


class Grid(Table):
    columns: Count | None = None
    rows: Count | None = None
    step_m: Positive | None = None
    distance_m: float | None = None
    positions_m: Annotated[list[Point], Field(min_length=1)] | None = None
    polarisation: Annotated[list[Literal["x", "y"]], BeforeValidator(_listed), Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [value is not None for value in (self.columns, self.rows, self.step_m, self.distance_m)]
        if any(given) if self.positions_m else not all(given):
            raise ValueError("give either all of columns, rows, step_m and distance_m, or positions_m alone")
        if (self.columns or 1) * (self.rows or 1) > 1_000_000:
            raise ValueError("it has over a million positions. Use fewer columns or rows")
        return self

    def points(self) -> Real:
        if self.columns and self.rows and self.step_m and self.distance_m is not None:
            return probe_grid(self.columns, self.rows, self.step_m, self.distance_m)
        return np.array(self.positions_m)


class Watch(Table):
    retries: Annotated[int, Field(ge=0, le=1000)] = 8
    min_stability_db: float = 40.0
    person_s: Deadline = 3600.0  # how long to wait for someone to move the cables or turn the probe
    recognise_feeds: bool = True  # check by their reflections that a person has connected the right ones


def once_each(numbers: Iterable[int], what: str, where: str) -> None:
    twice = [number for number, count in Counter(numbers).items() if count > 1]
    if twice:
        raise ValueError(f"{what} {twice[0]} appears more than once in {where}")
