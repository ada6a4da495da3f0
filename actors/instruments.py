"""The three actors, each holding one driver. They are plain classes, which `jobs` hands to Ray.

A stop queues behind the running call, so every method but `home` is short. They retry nothing: a fault goes to the
caller, which reconnects.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dmacal.actors.drivers.protocols import (
    Analyser,
    Controller,
    InstrumentError,
    InstrumentRefusal,
    Stage,
    Stimulus,
)
from dmacal.actors.loading import DriverSpec
from dmacal.actors.rig import Kind
from dmacal.core.arrays import Complex, Ints, Real
from dmacal.core.errors import DmacalError, InputError

SLICE_S = 0.5  # a call hands back what it has after this long


class Fault(DmacalError):
    """One instrument's failure. `final`: trying again would not help. `lost`: its actor is dead or hangs."""

    def __init__(self, kind: Kind, cause: str, final: bool = False, lost: bool = False) -> None:
        super().__init__(kind, cause, final, lost)
        self.kind, self.cause, self.final, self.lost = kind, cause, final, lost

    def __str__(self) -> str:
        named = self.kind in self.cause.partition(": ")[0] and ": " in self.cause  # as the built-in drivers do
        return self.cause if named else f"{self.kind}: {self.cause}"


class Peer(Protocol):
    def start(self, method: str, *arguments: Any) -> Callable[[], Any]:
        """Call another actor. The result waits for its answer, within a deadline, or raises `Fault`."""


@dataclass(frozen=True)
class Sweeps:
    """The leading patterns of a request that were measured and vouched for, and the fault that ended it, if any."""

    time_s: Real
    s: Complex  # (sweeps, frequencies, ports, ports)
    fault: Fault | None


class Holder:
    """What the three have in common."""

    def __init__(self, spec: DriverSpec) -> None:
        self._spec = spec
        self._driver: Any = None
        self._in_step = False

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Whatever a driver raises becomes a Fault, since the caller may be unable to import its exceptions."""
        if not self._in_step:  # a late reply may be on its way, and a user's driver may not know that
            raise Fault(self._spec.kind, "it has not been connected since its last fault")
        try:
            yield
        except Fault:
            raise
        except Exception as error:
            self._in_step = False
            cause = str(error) if isinstance(error, DmacalError) else f"{type(error).__name__}: {error}"
            raise Fault(self._spec.kind, cause.rstrip("."), isinstance(error, InstrumentRefusal | InputError)) from None

    def connect(self) -> str:
        self.close()
        self._in_step = True
        with self._blamed():
            self._driver = self._driver or self._spec.make()
            return str(self._driver.connect())

    def close(self) -> None:
        if self._driver is not None:
            with suppress(Exception):
                self._driver.close()

    def make_safe(self) -> None:
        """RF off, or the stage stopped; over a fresh link if the old one fails."""
        if self._driver is not None:
            with suppress(Exception):
                self._halt()
                return
        self.connect()
        with self._blamed():
            self._halt()

    def _halt(self) -> None:
        pass


class ControllerActor(Holder):
    _driver: Controller
    _latched: bytes | None = None

    def switch(self, held: bytes | None, wanted: bytes | None) -> None:
        """Vouch that `held` stayed latched through the sweep just taken, then latch `wanted`."""
        with self._blamed():
            if held is not None:
                self._driver.verify()
                if held != self._latched:
                    raise InstrumentError("it was switched during the sweep")
            if wanted is not None:
                self._latched = None
                self._driver.set_outputs(list(wanted))
                self._latched = wanted


class AnalyserActor(Holder):
    _driver: Analyser
    _stimulus: Stimulus
    _controller: Peer

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        with self._blamed():
            self._stimulus = stimulus
            return self._driver.configure(stimulus)

    def pair(self, controller: Peer) -> None:
        self._controller = controller

    def check_order(self) -> None:
        """Compare the matrix with single traces. Noise tells Sij from Sji even in a reciprocal antenna."""
        ports = self._stimulus.ports
        with self._blamed():
            self._driver.trigger()
            matrix = self._fetch()
            for row, column in itertools.product(sorted({0, min(1, len(ports) - 1), len(ports) - 1}), repeat=2):
                trace = self._driver.trace(ports[row], ports[column])
                if not np.allclose(trace, matrix[:, row, column], rtol=1e-6, atol=1e-12):
                    raise InstrumentError(
                        f"S{ports[row]},{ports[column]} read as a single trace differs from that entry of the matrix, "
                        f"so the driver {self._spec.driver!r} has this analyser's matrix order or format wrong"
                    )

    def measure(self, patterns: Ints, settle_s: float) -> Sweeps:
        """Sweep pattern after pattern. The controller vouches for one and latches the next while it is fetched."""
        wanted = [pattern.tobytes() for pattern in patterns]
        times: list[float] = []
        matrices: list[Complex] = []
        until = time.monotonic() + SLICE_S
        try:
            self._controller.start("switch", None, wanted[0])()
            for held, following in itertools.zip_longest(wanted, wanted[1:]):
                if settle_s:
                    time.sleep(settle_s)
                with self._blamed():
                    began = time.time()
                    self._driver.trigger()
                last = time.monotonic() > until
                vouched = self._controller.start("switch", held, None if last else following)
                try:
                    with self._blamed():
                        matrix = self._fetch()
                finally:
                    vouched()
                times.append(began)
                matrices.append(matrix)
                if last:
                    break
        except Fault as fault:
            return Sweeps(np.array(times), np.array(matrices), fault)
        return Sweeps(np.array(times), np.array(matrices), None)

    def _fetch(self) -> Complex:
        matrix, ports = np.array(self._driver.fetch(), dtype=complex), len(self._stimulus.ports)
        shape = (len(self._stimulus.frequency_hz), ports, ports)
        if matrix.shape != shape:
            raise InstrumentError(f"a sweep has shape {matrix.shape}, not {shape}")
        if not np.isfinite(matrix).all():
            raise InstrumentError("a sweep holds NaN or infinite numbers")
        return matrix

    def _halt(self) -> None:
        self._driver.rf_off()


class StageActor(Holder):
    _driver: Stage

    def home(self) -> None:
        with self._blamed():
            self._driver.home()

    def move(self, target: tuple[float, float] | None) -> bool:
        """Start for `target`, or with None go on waiting. Whether the stage has arrived."""
        until, pause = time.monotonic() + SLICE_S / 2, 0.001
        with self._blamed():
            if target is not None:
                self._driver.start_move(*target)
            while not self._driver.arrived():
                if time.monotonic() > until:
                    return False
                time.sleep(pause)
                pause = min(2 * pause, 0.01)
        return True

    def vouch(self, target: tuple[float, float], tolerance_m: float) -> None:
        """Fail unless the stage has kept its reference and is at `target`."""
        with self._blamed():
            x, y = self._driver.position()
            if not np.hypot(x - target[0], y - target[1]) <= tolerance_m:
                raise InstrumentError(f"it is at ({x:.6f}, {y:.6f}) m, not at ({target[0]:.6f}, {target[1]:.6f}) m")

    def _halt(self) -> None:
        self._driver.stop()


ACTORS: dict[Kind, type[Holder]] = {"analyser": AnalyserActor, "controller": ControllerActor, "stage": StageActor}
