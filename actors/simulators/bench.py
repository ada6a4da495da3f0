"""A whole simulated bench: its instruments on loopback, sharing one antenna."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from itertools import combinations
from typing import Any, Self, TypeVar

import numpy as np

from dmacal.actors.drivers.protocols import Kind
from dmacal.actors.simulators.analysers.analyser import AnalyserServer, Device
from dmacal.actors.simulators.analysers.ena import CopperMountainServer, EnaServer
from dmacal.actors.simulators.analysers.keysight import KeysightServer
from dmacal.actors.simulators.analysers.librevna import LibreVnaServer
from dmacal.actors.simulators.analysers.rohde_schwarz import RohdeSchwarzServer
from dmacal.actors.simulators.antenna import Probe, WiredAntenna
from dmacal.actors.simulators.controllers.shift_register import ShiftRegisterServer
from dmacal.actors.simulators.controllers.surfaces import OpenSourceRisServer, RawBytesServer, SurfaceServer
from dmacal.actors.simulators.meters import PowerMeterServer
from dmacal.actors.simulators.routing import Route, Routed, cal_set_of
from dmacal.actors.simulators.server import Server
from dmacal.actors.simulators.stages.grbl import GrblServer
from dmacal.actors.simulators.stages.motion import StageServer
from dmacal.actors.simulators.stages.newport import NewportServer
from dmacal.actors.simulators.stages.rotators import InncoServer, MaturoServer, RotatorServer, RotctldServer
from dmacal.actors.simulators.stages.zaber import ZaberServer
from dmacal.actors.simulators.switches import MiniCircuitsServer, ScpiSwitchServer, SwitchServer
from dmacal.core.base.errors import InputError
from dmacal.core.simulate.twin import Twin

T = TypeVar("T")

ANALYSERS: dict[str, type[AnalyserServer]] = {
    "keysight": KeysightServer,
    "rohde-schwarz": RohdeSchwarzServer,
    "ena": EnaServer,
    "copper-mountain": CopperMountainServer,
}
STAGES: dict[str, type[StageServer]] = {"grbl": GrblServer, "newport": NewportServer, "zaber": ZaberServer}
ROTATORS: dict[str, type[RotatorServer]] = {"rotctld": RotctldServer, "innco": InncoServer, "maturo": MaturoServer}
METER, BY_HAND = "meter", "by hand"  # in place of an analyser's name, and of a switch's

# Each is made from the number of outputs or of throws, and `real_time`.
_CONTROLLERS: dict[str, Callable[[int, bool], ShiftRegisterServer | SurfaceServer]] = {
    "shift-register": lambda outputs, timed: ShiftRegisterServer(registers=-(-outputs // 8), real_time=timed),
    "open-source-ris": lambda _, timed: OpenSourceRisServer(real_time=timed),
    "described": lambda outputs, timed: RawBytesServer(outputs=outputs, real_time=timed),
}
_SWITCHES: dict[str, Callable[[int, bool], SwitchServer | None]] = {
    "mini-circuits": lambda _, timed: MiniCircuitsServer(model="RC-2SP6T-A12", real_time=timed),
    "scpi": lambda throws, timed: ScpiSwitchServer(throws=throws, real_time=timed),
    BY_HAND: lambda *_: None,
}
_MARGIN_M = 0.02  # of travel, on each side of the grid


class SimulatedBench:
    """Serves inside a `with` block.

    The feeds are on ports 1 to F and the probe from F + 1 on; with no stage, each position has a fixed receiver there.
    Each element's state is on consecutive outputs, least significant bit first. The twin's position (x, y) is at the
    stage's coordinates `origin + (x, y)`, and its angles likewise.

    Drift follows `busy_s`, so that a run can be repeated; the noise follows `seed` and `restart`.

    With a `switch`, the instrument has two ports, and each has a switch whose position is the port that it reaches.
    By hand, `cables` says that instead. A twin with two polarisations has a probe with a port for each, or if `turned`
    one whose `polarisations` a person sets.
    """

    def __init__(
        self,
        twin: Twin,
        *,
        analyser: str = "keysight",
        stage: str | None = "grbl",
        controller: str = "shift-register",
        switch: str | None = None,
        reflection: bool = True,
        path_errors: bool = False,
        turned: bool = False,
        real_time: bool = False,
        seed: int = 0,
        restart: int = 0,
    ) -> None:
        truth = twin.truth
        self.twin, self.reflection = twin, reflection and analyser != METER
        self.stage: StageServer | None = None
        self.origin = (0.0, 0.0)
        if stage is not None:
            self._add_stage(stage, real_time)
        ways = (None,) if truth.polarisation is None else tuple(dict.fromkeys(truth.polarisation.tolist()))
        self.polarisations: tuple[str | None, ...] = ways[:1] if turned else ways
        self.probes = len(self.polarisations) if self.stage else truth.positions
        outputs = truth.elements * (truth.states - 1).bit_length()
        self.controller = _choose("controller", controller, _CONTROLLERS)(outputs, real_time)
        antenna = WiredAntenna(
            twin,
            outputs=lambda: self.controller.latched,
            probe=self._probe if self.stage else None,
            clock=lambda: self.busy_s,
            rng=np.random.default_rng([seed, 4, restart]),
        )
        device: Device = antenna
        self.switch: SwitchServer | None = None
        self.cables: Route | None = (0, 0) if switch == BY_HAND else None
        if switch is not None:
            self.switch = _choose("switch", switch, _SWITCHES)(antenna.ports, real_time)
            cal_set = self._cal_set if self.switch and analyser != METER else None
            device = Routed(antenna, 2, route=self._route, cal_set=cal_set, flawed=path_errors, seed=seed)
        self.analyser = self._receiver(analyser, device, real_time)
        self._running = ExitStack()

    def _add_stage(self, name: str, real_time: bool) -> None:
        positions_m, angles_deg = self.twin.truth.positions_m, self.twin.truth.angles_deg
        if angles_deg is not None:
            self.stage = _choose("rotary stage", name, ROTATORS)(
                axes=1 + bool(angles_deg[:, 1].any()), real_time=real_time
            )
            return
        grid = np.zeros((1, 2)) if positions_m is None else positions_m[:, :2]
        width, height = np.round(np.ptp(grid, axis=0) + 2 * _MARGIN_M, 3).tolist()
        self.stage = _choose("stage", name, STAGES)(size=(width, height), real_time=real_time)
        x, y = np.round(np.mean(self.stage.travel, axis=1) - (grid.min(axis=0) + grid.max(axis=0)) / 2, 4).tolist()
        self.origin = (x, y)

    def _receiver(
        self, name: str, device: Device, real_time: bool
    ) -> AnalyserServer | LibreVnaServer | PowerMeterServer:
        if name == METER:
            return PowerMeterServer(device, real_time=real_time)
        known = self.twin.truth.frequency_hz
        band = (9e3, 110e9) if np.isnan(known).any() else (0.9 * float(known.min()), 1.1 * float(known.max()))
        stored: dict[str, Any] = {"cal_sets": list(map(cal_set_of, self.routes))} if self.switch else {}
        kinds: dict[str, type[AnalyserServer | LibreVnaServer]] = {**ANALYSERS, "librevna": LibreVnaServer}
        return _choose("analyser", name, kinds)(device, calibrated_hz=band, real_time=real_time, **stored)

    def __enter__(self) -> Self:
        for server in self.servers.values():
            self._running.enter_context(server)
        return self

    def __exit__(self, *exception: object) -> None:
        self._running.close()

    @property
    def servers(self) -> dict[Kind, Server]:
        """`analyser` is among them as "meter" if it is one."""
        return {server.kind: server for server in (self.controller, self.stage, self.switch, self.analyser) if server}

    @property
    def routes(self) -> list[Route]:
        """The pairs of ports that two ports have to reach."""
        feeds = self.twin.truth.feeds
        pairs = combinations(range(1, feeds + self.probes + 1), 2)
        return [(first, second) for first, second in pairs if first <= feeds and (self.reflection or second > feeds)]

    @property
    def rf_on(self) -> bool:
        return self.analyser.rf_on

    @property
    def moving(self) -> bool:
        return self.stage is not None and self.stage.moving

    @property
    def busy_s(self) -> float:
        """The time that sweeps and moves have taken, or would have without `real_time`."""
        return self.analyser.busy_s + (self.stage.busy_s if self.stage else 0.0)

    def _probe(self) -> Probe:
        assert self.stage is not None
        x, y = self.stage.position
        return x - self.origin[0], y - self.origin[1], self.polarisations

    def _route(self) -> Route:
        route = self.switch.positions if self.switch else self.cables or ()
        return tuple(port * (route.count(port) == 1 and port <= self.twin.truth.feeds + self.probes) for port in route)

    def _cal_set(self) -> str | None:
        return None if isinstance(self.analyser, PowerMeterServer) else self.analyser.cal_set


def _choose(kind: str, name: str, known: Mapping[str, T]) -> T:
    if name not in known:
        raise InputError(f"There is no simulated {kind} {name!r}. Choose from: {', '.join(known)}.")
    return known[name]
