"""The rig: which instruments a bench has, how they are wired to the antenna, and their limits.

A position is where T is measured. Each probe has one at each of the stage's stops, and they are numbered through the
first probe's, then the second's. Fixed antennas are probes with a single stop.
"""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from dmacal.actors.axes import Unit
from dmacal.actors.drivers.protocols import Kind, Stimulus
from dmacal.actors.rig_tables import (
    ADDRESS_WORDS,
    AnalyserTable,
    Antenna,
    ControllerTable,
    Grid,
    InstrumentTable,
    MeterTable,
    PathTable,
    ReceiverTable,
    StageTable,
    SwitchTable,
    Table,
    Watch,
    once_each,
)
from dmacal.actors.signal_paths import SignalPath, signal_paths, turned
from dmacal.core.base.arrays import Ints, Real, Text
from dmacal.core.base.errors import numbered
from dmacal.core.plans.paths import Paths

VERSION = 3
# Words that mark a driver's setting as one that leaves the measured numbers alone, and so may change before a resume.
_HARMLESS_WORDS = ADDRESS_WORDS | {"source", "baud", "rtscts", "backend", "timeout", "boot", "speed", "tolerance"}
_HARMLESS_WORDS |= {"calibrated", "steady"}
_HARMLESS_KEYS = {"deadline_s", "max_power_dbm", "travel_x_m", "travel_y_m", "tolerance_m", "settings"}
_HARMLESS_KEYS |= {"aperture_m", "layout", "elements_m"}
_HARMLESS_KEYS |= {"travel_azimuth_deg", "travel_elevation_deg", "tolerance_deg"}


class Rig(Table):
    version: Annotated[int, Field(ge=1)] = VERSION
    simulated: bool = False
    node: str | None = None
    antenna: Antenna
    analyser: AnalyserTable | None = None
    meter: MeterTable | None = None
    switch: SwitchTable | None = None
    paths: list[PathTable] = Field(default_factory=list)
    controller: ControllerTable
    stage: StageTable | None = None
    grid: Grid | None = None
    watch: Watch = Watch()
    _file: Path | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.analyser is None) == (self.meter is None):
            raise ValueError(
                "it has both an [analyser] and a [meter]. Keep one"
                if self.meter
                else "[analyser] is missing. Add it, or a [meter] to measure power alone"
            )
        self._check_wiring()
        self._check_probes()
        if self.stage and self.grid:
            self._check_travel(self.stage, self.grid)
        _ = self.signal_paths
        return self

    def _check_probes(self) -> None:
        ports, key = len(self.receiver.probe_ports), f"{self.receiver_kind}.probe_ports"
        ways = (self.grid and self.grid.polarisation) or []
        if self.stage:
            if not self.grid or ports not in (1, max(1, len(ways))):
                raise ValueError(
                    f"a [stage] needs a [grid], and exactly one port in {key}; or two for a dual-polarised probe, with "
                    'polarisation = ["x", "y"] in [grid]'
                )
            if len(set(ways)) < len(ways):
                raise ValueError('with a [stage], grid.polarisation is "x", "y", or a list of the two')
        elif self.grid and len(self.grid.points()) != ports:
            raise ValueError(
                f"[grid] has {len(self.grid.points())} positions and {key} has {ports} ports. With no [stage], "
                "each position needs a fixed antenna on a port of its own; to measure R only, leave out both"
            )
        elif len(ways) not in (0, 1, ports):
            raise ValueError(f"grid.polarisation has {len(ways)} entries. Give one, or one for each of {key}")

    def _check_wiring(self) -> None:
        wiring, groups, bits = self.wiring, self.controller.groups, (self.states - 1).bit_length()
        what = "group" if groups else "output"
        if len(wiring) != self.elements:
            raise ValueError(f"controller.wiring has {len(wiring)} entries, but antenna.elements is {self.elements}")
        wrong = [element for element, outputs in enumerate(wiring) if len(outputs) != bits]
        if wrong:
            raise ValueError(
                f"controller.wiring must give each element {bits} {what}(s) for its {self.states} states, and does not "
                f"for element {numbered(wrong)}. For an element that drives many outputs, use controller.groups"
            )
        lines = [line for own in wiring for line in own]
        once_each(lines, what, "controller.wiring")
        if groups and (max(lines) > len(groups) or (self.controller.wiring is None and len(lines) < len(groups))):
            raise ValueError(
                f"controller.groups has {len(groups)} groups, and the {self.elements} elements use {max(lines)}. "
                "Outputs that switch together count as one in antenna.elements"
            )
        once_each((output for group in groups or [] for output in group), "output", "controller.groups")
        once_each(self.controller.inverted, "output", "controller.inverted")
        if stray := set(self.controller.inverted) - set(self._drives[0] + 1):
            raise ValueError(f"controller.inverted names output {min(stray)}, which no element is wired to")

    def _check_travel(self, stage: StageTable, grid: Grid) -> None:
        if stage.unit != grid.unit:
            raise ValueError(f"the travel of [stage] is in {stage.unit}, and [grid] is in {grid.unit}. Correct one")
        if len(stage.axes) == 1 and np.ptp(grid.points()[:, 1]):
            raise ValueError("[grid] has several elevations, and [stage] has no travel_elevation_deg. Add it")
        for axis, targets in zip(stage.axes, self.targets.T, strict=True):
            if len(outside := np.flatnonzero((targets < axis.low) | (targets > axis.high))):
                raise ValueError(
                    f"position {numbered(outside)} is out of range: the stage would go to {axis.name} = "
                    f"{targets[outside[0]]:g} {axis.unit}, beyond {axis.travel}. Move stage.origin_{axis.unit}, or "
                    "make the grid smaller"
                )

    @property
    def file(self) -> Path | None:
        return self._file

    @property
    def receiver_kind(self) -> Kind:
        return "meter" if self.meter else "analyser"

    @property
    def receiver(self) -> ReceiverTable:
        """The analyser, or the meter that takes its place."""
        table = self.analyser or self.meter
        assert table is not None
        return table

    @property
    def instruments(self) -> dict[Kind, InstrumentTable]:
        tables: dict[Kind, InstrumentTable | None] = {self.receiver_kind: self.receiver, "switch": self.switch}
        tables |= {"controller": self.controller, "stage": self.stage}
        return {kind: table for kind, table in tables.items() if table}

    @property
    def feeds(self) -> int:
        return len(self.receiver.feed_ports)

    @property
    def elements(self) -> int:
        return self.antenna.elements

    @property
    def states(self) -> int:
        return self.antenna.states

    @property
    def frequency_hz(self) -> Real:
        return np.array(self.receiver.frequency_hz)

    @property
    def probes(self) -> int:
        """A probe that is turned counts twice."""
        ways = self.grid.polarisation if self.stage and self.grid else None
        return len(ways or self.receiver.probe_ports)

    @cached_property
    def stops(self) -> int:
        return len(self.targets) if self.stage else min(self.probes, 1)

    @property
    def positions(self) -> int:
        return self.probes * self.stops

    @cached_property
    def positions_m(self) -> Real | None:
        return self._places("m")

    @cached_property
    def angles_deg(self) -> Real | None:
        return self._places("deg")

    @property
    def range_m(self) -> float | None:
        return self.grid.range_m if self.grid else None

    def _places(self, unit: Unit) -> Real | None:
        if not (self.grid and self.grid.unit == unit):
            return None
        return np.tile(self.grid.points(), (self.probes if self.stage else 1, 1))

    @cached_property
    def polarisation(self) -> Text | None:
        ways = self.grid and self.grid.polarisation
        return np.repeat(np.resize(ways, self.probes), self.stops) if ways else None

    @property
    def targets(self) -> Real:
        """The stage's own coordinates (stops, axes)."""
        if not (self.stage and self.grid):
            return np.zeros((0, 2))
        return np.transpose(
            [axis.readings(at) for axis, at in zip(self.stage.axes, self.grid.points().T, strict=False)]
        )

    @cached_property
    def signal_paths(self) -> list[SignalPath]:
        paths = signal_paths(self.receiver, self.paths, switched=self.switch is not None)
        if self.grid and self.grid.polarisation and self.probes > len(self.receiver.probe_ports):
            along = {"x": "the azimuth", "y": "the elevation"} if self.grid.unit == "deg" else {}
            return turned(paths, [along.get(way, way) for way in self.grid.polarisation], self.feeds)
        return paths

    @cached_property
    def coverage(self) -> Paths:
        """The paths as plans know them."""
        setups = list(dict.fromkeys(path.by_hand for path in self.signal_paths))
        entries = np.array([path.entries(self.feeds + self.probes)[:, : self.feeds] for path in self.signal_paths])
        return Paths(entries, np.array([setups.index(path.by_hand) for path in self.signal_paths]), self.meter is None)

    @property
    def stimulus(self) -> Stimulus:
        """That of the first path. The others' differ only in their ports and calibration."""
        return self.signal_paths[0].stimulus

    @property
    def wiring(self) -> list[list[int]]:
        if self.controller.wiring is not None:
            return self.controller.wiring
        outputs: list[list[int]] = (
            np.arange(1, self.elements * (self.states - 1).bit_length() + 1).reshape(self.elements, -1).tolist()
        )
        return outputs

    @cached_property
    def _drives(self) -> Ints:
        """Three rows, from 0: each wired output, its element, and the bit of that element's state."""
        groups = self.controller.groups
        return np.array(
            [
                (output - 1, element, bit)
                for element, lines in enumerate(self.wiring)
                for bit, line in enumerate(lines)
                for output in (groups[line - 1] if groups else [line])
            ]
        ).T

    def patterns(self, configs: Ints) -> Ints:
        """The level (configurations, outputs) of each of the controller's outputs; unwired ones stay low."""
        output, element, bit = self._drives
        levels = np.zeros((len(configs), output.max() + 1), dtype=np.uint8)
        levels[:, output] = (configs[:, element] >> bit) & 1
        levels[:, np.array(self.controller.inverted, dtype=int) - 1] ^= 1
        return levels

    def essentials(self) -> dict[str, Any]:
        """Whatever shapes the measured numbers, by dotted key. Links, limits and deadlines are left out."""
        values: dict[str, Any] = {"simulated": self.simulated, "paths": [path.model_dump() for path in self.paths]}
        tables: list[tuple[str, Table]] = [("antenna", self.antenna), *self.instruments.items()]
        for name, table in tables:
            values |= {f"{name}.{key}": value for key, value in table.model_dump(exclude=_HARMLESS_KEYS).items()}
        for kind, instrument in self.instruments.items():
            for key, value in instrument.model_dump(mode="json")["settings"].items():
                if _HARMLESS_WORDS.isdisjoint(key.split("_")):
                    values[f"{kind}.settings.{key}"] = value
        if self.grid:
            values["grid"] = self.grid.points().round(9).tolist()
            values["grid.range_m"] = self.grid.range_m
            values["grid.polarisation"] = self.grid.polarisation
        return values | {"controller.wiring": self.wiring}
