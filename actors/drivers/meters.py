"""Instruments that read a level without phase, and answer a SCPI query with it."""

import math
import time
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from pydantic import validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Positive, number
from dmacal.actors.drivers.base.scpi_driver import ScpiDriver, Settings, apply, require_settings
from dmacal.actors.drivers.base.template import require_template
from dmacal.actors.drivers.base.visa_link import VisaLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.core.base.arrays import Real

_LARGEST_DB = 300.0  # SCPI writes 9.91e37 for a reading that it does not have
_PER_WATT = {"W": 1.0, "mW": 1e3}
_MOST_ZERO_ERROR_W = 1e-5  # a reading further below zero is a level in dB, taken for watts
_LEAST_POWER = 1e-25
_READING_TIMEOUTS = 3  # on a weak signal, a power meter's automatic averaging takes 10 s


def power_of(level_db: float, remedy: str = "") -> float:
    if not abs(level_db) < _LARGEST_DB:
        raise InstrumentError(f"it read {level_db:g} dB, which is no level{remedy}")
    return float(10 ** (level_db / 10))


class Levels:
    """Readings at each frequency, averaged in power. The sweep's duration is found by timing one."""

    _stimulus: Stimulus | None = None
    _levels: Real | None = None

    def fetch(self) -> Real:
        if self._levels is None:
            raise InstrumentError("the meter has taken no reading since it was set up; trigger one first")
        return self._levels

    def _sweep(self, tune: Callable[[float], object], read: Callable[[float], float]) -> Real:
        if (stimulus := self._stimulus) is None:
            raise InstrumentError("not set up since it was connected or RF was turned off; configure it first")
        self._levels = None
        levels = []
        for frequency_hz in stimulus.frequency_hz:
            tune(frequency_hz)
            mean = sum(read(frequency_hz) for _ in range(stimulus.averages)) / stimulus.averages
            # In a null, noise takes the mean below zero as often as above, and its size says as much either way.
            levels.append(10 * math.log10(max(abs(mean), _LEAST_POWER)))
        return np.array(levels)

    def _first_sweep(self, stimulus: Stimulus, sweep: Callable[[], object], *, controls_source: bool) -> dict[str, Any]:
        self._stimulus, began = stimulus, time.monotonic()
        sweep()
        self._levels = None
        return {
            "frequency_hz": list(stimulus.frequency_hz),
            "averages": stimulus.averages,
            "sweep_time_s": max(time.monotonic() - began, 1e-6),
            "controls_source": controls_source,
        } | ({"power_dbm": stimulus.power_dbm} if controls_source else {})


class _Generator(ScpiDriver):
    _expected: Settings

    def turn_on(self, power_dbm: float, frequencies_hz: tuple[float, ...]) -> None:
        with self._talking():
            self._link.set("*CLS")
            # RF comes on last, and both ends of the band are tried first.
            apply(self._link, {"OUTP": 0, "SOUR:FREQ": frequencies_hz[0]}, clamps=True)
            self._expected = {"SOUR:FREQ": frequencies_hz[-1], "SOUR:POW": power_dbm, "OUTP": 1}
            apply(self._link, self._expected, clamps=True)

    def tune(self, frequency_hz: float) -> None:
        with self._talking():
            number(self._link.query(f"SOUR:FREQ {frequency_hz:.15g};*OPC?"))

    def verify(self) -> None:
        with self._talking():
            require_settings(self._link, self._expected)

    def turn_off(self) -> None:
        self._turn_off("OUTP")


class ScpiMeter(Levels, ScpiDriver):
    """A power meter, a spectrum analyser or the like; and the signal generator at `source`, if there is one."""

    @validate_call
    def __init__(
        self,
        *,
        resource: Address,
        query: Address,
        unit: Literal["dB", "dBm", "W", "mW", "V"] = "dB",
        setup: tuple[Address, ...] = (),
        tune: str = "",
        watch: tuple[Address, ...] = (),
        source: Address | None = None,
        error_queue: bool = True,
        backend: str = "",
        baud: Count = 9600,
        timeout_s: Positive = 10.0,
    ) -> None:
        require_template("tune", tune, needs="frequency_hz" if tune else "", frequency_hz=1)
        if asking := [command for command in (*setup, tune) if "?" in command]:
            raise ValueError(f"`setup` and `tune` take commands without a reply, but {asking[0]!r} is a query")
        super().__init__(f"meter at {resource}", VisaLink(resource, backend=backend, timeout_s=timeout_s, baud=baud))
        self._query, self._unit, self._setup, self._tuning, self._error_queue = query, unit, setup, tune, error_queue
        self._watched = dict.fromkeys(watch, "")
        self._generator: _Generator | None = None
        if source:
            link = VisaLink(source, backend=backend, timeout_s=timeout_s, baud=baud)
            self._generator = _Generator(f"generator at {source}", link)

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        with self._talking():
            self._stimulus = self._levels = None
            if len(stimulus.frequency_hz) > 1 and not (self._tuning or self._generator):
                raise InstrumentRefusal("without `tune` or `source` it cannot change the frequency. Measure at one")
            for command in ("*CLS", *self._setup) if self._error_queue else self._setup:
                self._order(command)
            self._tune_meter(stimulus.frequency_hz[-1])
            self._watched = {query: self._link.query(query) for query in self._watched}
            if self._generator:
                self._generator.turn_on(stimulus.power_dbm, stimulus.frequency_hz)
        return self._first_sweep(stimulus, self.trigger, controls_source=bool(self._generator))

    def trigger(self) -> None:
        with self._talking():
            levels = self._sweep(self._tune, self._read)
            for query, before in self._watched.items():
                if (now := self._link.query(query)) != before:
                    raise InstrumentError(f"{query} gives {now} instead of {before}; was it preset, or used by hand?")
            if self._error_queue:
                require_settings(self._link, {})
            if self._generator:
                self._generator.verify()
            self._levels = levels

    def rf_off(self) -> None:
        self._stimulus = None
        if self._generator:  # on a link of its own, whatever has become of the meter
            self._generator.turn_off()

    def close(self) -> None:
        super().close()
        if self._generator:
            self._generator.close()

    def _greet(self) -> str:
        self._stimulus = self._levels = None
        return super()._greet() + (f"; source {self._generator.connect()}" if self._generator else "")

    def _order(self, command: str) -> None:
        (self._link.set if self._error_queue else self._link.send)(command)

    def _tune_meter(self, frequency_hz: float) -> None:
        if self._tuning:
            self._order(self._tuning.format(frequency_hz=round(frequency_hz)))

    def _tune(self, frequency_hz: float) -> None:
        if self._stimulus and len(self._stimulus.frequency_hz) > 1:
            self._tune_meter(frequency_hz)
            if self._generator:
                self._generator.tune(frequency_hz)

    def _read(self, frequency_hz: float) -> float:
        reply = self._link.query(self._query, extra_s=(_READING_TIMEOUTS - 1) * self._link.timeout_s)
        value = number(reply.rpartition(";")[2])  # an *OPC? may come first
        if self._unit in ("dB", "dBm"):
            return power_of(value, ". In a null, a power meter has one only in watts: set it and `unit` to W")
        if not -_MOST_ZERO_ERROR_W * _PER_WATT.get(self._unit, 0.0) <= value < 1e9:
            raise InstrumentError(f"it read {value:g} {self._unit}, which is no level. Check `unit`, and zero it")
        return value**2 if self._unit == "V" else value
