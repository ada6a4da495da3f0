"""A simulated power meter, and the signal generator at the other end of the device."""

import time
from typing import Any, Self

import numpy as np

from dmacal.actors.simulators.analysers.analyser import Device
from dmacal.actors.simulators.scpi import Command, ScpiError, choice, clamped, switch, within
from dmacal.actors.simulators.scpi_server import ScpiServer, Table
from dmacal.actors.simulators.server import LINK_FAULTS

_FLOOR_MW = 1e-15


class GeneratorServer(ScpiServer):
    """A power out of range becomes the nearest limit, with no error. It was left at its highest power."""

    kind = "meter"
    driver = "generator"
    faults = (*LINK_FAULTS, "reset")
    _IDENTITY = "Agilent Technologies,N5183A,SIMULATED,A.01.80"

    def __init__(self, **options: Any) -> None:
        table: Table = {
            "SOUR:FREQ": (1e9, within(9e3, 110e9)),
            "SOUR:POW": (-110.0, clamped(-110.0, 20.0)),
            "OUTP": (0, switch),
        }
        super().__init__(table, **options)
        self.values["SOUR:POW"] = 20.0
        self.radiated_dbm: list[float] = []  # each power at which a command has left it on

    def _changed(self, header: str) -> None:
        if self.values["OUTP"] and self.radiated_dbm[-1:] != [self._at("SOUR:POW")]:
            self.radiated_dbm.append(self._at("SOUR:POW"))

    def _suffer(self, kind: str) -> None:
        self._preset()


class PowerMeterServer(ScpiServer):
    """Reads the power that passes from the device's first port to its second.

    READ? takes a fresh reading, and is refused while the meter runs freely; FETC? repeats the last. Without a
    `generator`, a source of 0 dBm that nobody controls is on at the frequency that the meter is set to.
    """

    kind = "meter"
    driver = "scpi"
    faults = (*LINK_FAULTS, "reset", "front_panel")  # `front_panel`: someone turns the generator off, or sets watts
    _IDENTITY = "Agilent Technologies,N1913A,SIMULATED,A1.01.07"

    def __init__(self, device: Device, *, generator: bool = True, reading_s: float = 0.002, **options: Any) -> None:
        table: Table = {
            "SENS:FREQ": (50e6, within(1e3, 1e12)),
            "UNIT:POW": ("DBM", choice("DBM", "W")),
            "INIT:CONT": (1, switch),
        }
        super().__init__(table, **options)
        self.generator = GeneratorServer() if generator else None
        self.busy_s = 0.0
        self.decimals = 12  # of a reading in dBm
        self._device, self._reading_s = device, reading_s
        self._last_mw: float | None = None
        self._handlers |= {"READ?": self._read, "FETC?": self._fetch}

    def __enter__(self) -> Self:
        if self.generator:
            self.generator.__enter__()
        return super().__enter__()

    def __exit__(self, *exception: object) -> None:
        super().__exit__()
        if self.generator:
            self.generator.__exit__()

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | {
            "query": "READ?",
            "setup": ["INIT:CONT OFF", "UNIT:POW DBM"],
            "tune": "SENS:FREQ {frequency_hz}",
            "watch": ["UNIT:POW?;:SENS:FREQ?"],
            **({"source": self.generator.settings["resource"]} if self.generator else {}),
        }

    @property
    def rf_on(self) -> bool:
        return self.generator is None or bool(self.generator.values["OUTP"])

    def _suffer(self, kind: str) -> None:
        if kind == "reset":
            self._preset()
        elif self.generator:
            self.generator.values["OUTP"] = 0
        else:
            self.values["UNIT:POW"] = "W"

    def _read(self, command: Command) -> str:
        if self.values["INIT:CONT"]:
            raise ScpiError(-213, "Init ignored")
        source = self.generator.values if self.generator else {"SOUR:FREQ": self._at("SENS:FREQ"), "SOUR:POW": 0.0}
        frequency_hz, ends_at = np.array([source["SOUR:FREQ"]], dtype=float), time.monotonic() + self._reading_s
        states = [self._device.state()]
        if self.real_time:
            time.sleep(max(0.0, ends_at - time.monotonic()))
        if (state := self._device.state()) != states[0]:  # it integrates over both
            states.append(state)
        gain = np.mean([abs(self._device.measure(state, frequency_hz, [0, 1])[0, 1, 0]) ** 2 for state in states])
        self._last_mw = _FLOOR_MW + self.rf_on * float(gain) * 10 ** (float(source["SOUR:POW"]) / 10)
        self.busy_s += self._reading_s
        return self._fetch(command)

    def _fetch(self, command: Command) -> str:
        if self._last_mw is None:
            raise ScpiError(-230, "Data corrupt or stale")
        if self.values["UNIT:POW"] == "W":
            return self._show(1e-3 * self._last_mw)
        return self._show(round(10 * float(np.log10(self._last_mw)), self.decimals))
