"""A simulated LibreVNA, as the SCPI server of its desktop program shows it."""

import time
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmacal.actors.simulators.analysers.analyser import CAL_SET, Device, uncorrected
from dmacal.actors.simulators.scpi import Parser, ScpiError, Value, choice, clamped
from dmacal.actors.simulators.server import LINK_FAULTS, Server
from dmacal.core.base.arrays import Complex, Real

_COMMAND_ERROR = 32
_SETTINGS: dict[str, tuple[Value, Parser]] = {
    "DEV:MODE": ("VNA", choice("VNA", "GEN", "SA")),
    "VNA:SWEEP": ("FREQUENCY", choice("FREQUENCY", "POWER")),
    "VNA:SWEEPTYPE": ("LIN", choice("LIN", "LOG")),
    "VNA:FREQ:START": (1_000_000, clamped(0, 6_000_000_000)),
    "VNA:FREQ:STOP": (6_000_000_000, clamped(0, 6_000_000_000)),
    "VNA:ACQ:POINTS": (501, clamped(2, 4501)),
    "VNA:ACQ:IFBW": (1000, clamped(6, 50_000)),
    "VNA:ACQ:AVG": (1, clamped(1, 65_535)),
    "VNA:STIM:LVL": (-10.0, clamped(-40.0, 0.0)),
}
_PARAMETERS = ("S11", "S12", "S21", "S22")


@dataclass
class _Trace:
    parameter: str = "S11"
    storage: str = "OVERWRITE"
    paused: bool = False
    data: Complex = field(default_factory=lambda: np.zeros(0, dtype=complex))


class LibreVnaServer(Server):
    """A failed command or query is silent. A single sweep counts as running until it is stopped, as the real one does
    for a moment after its end, and is not started again before that. The first of `cal_sets` is in force.
    """

    kind = "analyser"
    driver = "librevna"
    # `reset`: the program restarts. `front_panel`: someone changes the bandwidth. `unplugged`: its USB cable, for a
    # moment. `unlevelled`: the next sweep lacks power.
    faults = (*LINK_FAULTS, "reset", "front_panel", "unplugged", "unlevelled")
    _ending = b"\n"

    def __init__(
        self,
        device: Device,
        *,
        calibrated_hz: tuple[float, float] = (1e9, 6e9),
        cal_sets: Sequence[str] = (CAL_SET,),
        calibration: str = "SOLT_12",
        version: str = "1.6.0",
        real_time: bool = False,
    ) -> None:
        super().__init__(real_time=real_time)
        self._device, self._calibrated_hz, self._cal_sets = device, calibrated_hz, cal_sets
        self._calibration, self._version = calibration, version
        self.busy_s, self._weak_sweeps = 0.0, 0
        self._start_program()
        self.cal_set: str | None = cal_sets[0]
        self._handlers: dict[str, Callable[..., object]] = {
            "*IDN?": lambda: f"LibreVNA,LibreVNA-GUI,{'SIMULATED' if self._plugged else 'Not connected'},{version}",
            "*ESR?": self._read_status,
            "*OPC?": self._complete,
            "DEV:CONN": lambda: setattr(self, "_plugged", True),
            "DEV:STA:UNLO?": lambda: False,
            "DEV:STA:ADCOVER?": lambda: False,
            "DEV:STA:UNLEV?": lambda: self._unlevelled,
            "VNA:ACQ:STOP": self._stop,
            "VNA:ACQ:RUN?": lambda: self.rf_on,
            "VNA:ACQ:SINGLE": self._single,
            "VNA:ACQ:FIN?": lambda: self._finished,
            "VNA:CAL:ACTIVE?": lambda: calibration if self.cal_set else "None",
            "VNA:CAL:LOAD?": self._load,
            "VNA:TRAC:LIST?": lambda: ",".join(self.traces),
            "VNA:TRAC:NEW": lambda name: self.traces.update({name: _Trace()}),
            "VNA:TRAC:PARAM": lambda name, value: setattr(self.traces[name], "parameter", choice(*_PARAMETERS)(value)),
            "VNA:TRAC:PARAM?": lambda name: self.traces[name].parameter,
            "VNA:TRAC:TYPE": lambda name, value: setattr(self.traces[name], "storage", value),
            "VNA:TRAC:TYPE?": lambda name: self.traces[name].storage,
            "VNA:TRAC:RESUME": lambda name: setattr(self.traces[name], "paused", False),
            "VNA:TRAC:PAUSED?": lambda name: self.traces[name].paused,
            "VNA:TRAC:DATA?": self._data,
        }

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {"cal_set": self._cal_sets[0], "calibrated_hz": list(self._calibrated_hz)}

    def _start_program(self) -> None:
        self.values = {header: default for header, (default, _) in _SETTINGS.items()}
        self.traces = {name: _Trace(name) for name in _PARAMETERS}
        self.cal_set, self.rf_on, self._plugged, self._status = None, True, True, 0
        self._once = self._finished = self._unlevelled = False
        self._sweep: tuple[Hashable, float] | None = None  # the device's state at its start, and the time of its end

    def _opened(self) -> None:
        self._held.clear()  # a new connection gets nothing that was meant for the one that it displaces

    def _suffer(self, kind: str) -> None:
        if kind == "reset":
            self._start_program()
        elif kind == "unplugged":
            self._plugged = False
            self._stop()
        elif kind == "unlevelled":
            self._weak_sweeps += 1
        else:
            self.values["VNA:ACQ:IFBW"] = 47_000
            self._begin()

    def _handle(self, line: str) -> None:
        for command in filter(None, line.split(";")):
            header, *arguments = command.strip().lstrip(":").split(" ")
            try:
                reply = self._carry_out(header.upper(), arguments)
            except (KeyError, TypeError, ScpiError):
                self._status |= _COMMAND_ERROR
                continue
            if header.endswith("?"):
                self._answer(str(reply).upper() if isinstance(reply, bool) else str(reply))

    def _carry_out(self, header: str, arguments: list[str]) -> object:
        if header.rstrip("?") not in _SETTINGS:
            return self._handlers[header](*arguments)
        if header.endswith("?"):
            return self.values[header[:-1]]
        value = self.values[header] = _SETTINGS[header][1](*arguments)
        if float(self.values["VNA:FREQ:START"]) > float(self.values["VNA:FREQ:STOP"]):
            self.values["VNA:FREQ:START"] = self.values["VNA:FREQ:STOP"] = value
        self._begin()
        return None

    def _read_status(self) -> int:
        status, self._status = self._status, 0
        return status

    def _load(self, name: str) -> bool:
        self.cal_set = name if name in self._cal_sets else self.cal_set
        return name in self._cal_sets

    def _stop(self) -> None:
        self.rf_on, self._sweep = False, None

    def _single(self, value: str) -> None:
        running, self._once = self._once and self.rf_on, choice("TRUE", "FALSE")(value) == "TRUE"
        if not running:
            self._begin()

    def _begin(self) -> None:
        self._finished = False
        for trace in self.traces.values():
            trace.data = trace.data if trace.paused else trace.data[:0]
        if self._plugged and self.values["DEV:MODE"] == "VNA":
            self.rf_on, self._sweep = True, (self._device.state(), time.monotonic() + self._duration_s())

    def _duration_s(self) -> float:
        points, averages, bandwidth_hz = (float(self.values[f"VNA:ACQ:{name}"]) for name in ("POINTS", "AVG", "IFBW"))
        return 2 * points * averages / bandwidth_hz

    def _frequencies(self) -> Real:
        start, stop = (float(self.values[f"VNA:FREQ:{end}"]) for end in ("START", "STOP"))
        return np.linspace(start, stop, int(self.values["VNA:ACQ:POINTS"])).round()

    def _complete(self) -> int:
        if self._sweep is None:
            return 1
        (state, ends_at), self._sweep = self._sweep, None
        while self.real_time and not self._closing and (left := ends_at - time.monotonic()) > 0:
            time.sleep(min(left, 0.1))
        s = self._measure(state)
        if (now := self._device.state()) != state:  # the later points saw what came after
            s[len(s) // 2 :] = self._measure(now)[len(s) // 2 :]
        self._unlevelled, self._weak_sweeps = self._weak_sweeps > 0, max(0, self._weak_sweeps - 1)
        for trace in self.traces.values():
            if not trace.paused:
                trace.data = s[:, int(trace.parameter[1]) - 1, int(trace.parameter[2]) - 1] * 0.9**self._unlevelled
        self._finished, self.busy_s = True, self.busy_s + self._duration_s()
        return 1

    def _measure(self, state: Hashable) -> Complex:
        """Beyond the calibrated band the correction stays on, and is wrong."""
        frequency_hz, (low, high) = self._frequencies(), self._calibrated_hz
        sweeps = [self._device.measure(state, frequency_hz, [0, 1]) for _ in range(int(self.values["VNA:ACQ:AVG"]))]
        s = np.mean(sweeps, axis=0)
        corrected = (self.cal_set is not None) & (low <= frequency_hz) & (frequency_hz <= high)
        return np.where(corrected[:, None, None], s, uncorrected(s, [0, 1]))

    def _data(self, name: str) -> str:
        values, x = self.traces[name].data, self._frequencies()
        x = x if x[0] < x[-1] else np.linspace(0, self._duration_s(), len(x))  # in zero span it is the time
        return ",".join(f"[{at:.12g},{s.real:.6g},{s.imag:.6g}]" for at, s in zip(x, values, strict=False)) or "EMPTY"
