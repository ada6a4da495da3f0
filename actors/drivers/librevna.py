"""LibreVNA, through the SCPI server of its desktop program.

It has no error queue, and takes the nearest limit for a number out of range, so every setting is read back.
"""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import numpy as np
from pydantic import Field, validate_call

from dmacal.actors.drivers.base.driver import Address, Driver, Positive, number
from dmacal.actors.drivers.base.serial_link import SerialLink
from dmacal.actors.drivers.base.sweeps import CAL_SET, as_matrix, plausible, require_calibrated, require_measurable
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.core.base.arrays import Complex

_OLDEST = (1, 6)  # before that version, settings were answered too
_FEWEST_POINTS = 2  # so one frequency is swept twice, and averaged
_POINT_S = 2e-4  # on top of the receiver's time
_NO_DEVICE = "Not connected"
_FAULTS = {
    "DEV:STA:UNLO?": "a synthesiser is unlocked",
    "DEV:STA:ADCOVER?": "a receiver is overloaded. Lower power_dbm",
    "DEV:STA:UNLEV?": "its source cannot give that power. Lower power_dbm",
}


class LibreVna(Driver):
    @validate_call
    def __init__(
        self,
        *,
        port: Address,
        cal_set: Annotated[str, Field(pattern=CAL_SET)] | None = None,
        calibrated_hz: tuple[Positive, Positive] | None = None,
        timeout_s: Positive = 10.0,
    ) -> None:
        if not port.startswith("socket://"):
            raise ValueError("`port` must be socket://HOST:19542, where HOST runs the LibreVNA program")
        self._link = SerialLink(port, baud=9600, timeout_s=timeout_s)
        super().__init__(f"LibreVNA at {port}", self._link)
        self._own_cal_set, self._calibrated_hz = cal_set, calibrated_hz
        self._stimulus: Stimulus | None = None
        self._expected: dict[str, str] = {}  # the answer to each query, as it was after the set-up
        self._sweep_time_s = 0.0
        self._swept = self._in_batch = False
        self.unconfirmed = "" if calibrated_hz else "it does not tell its calibration's band. State `calibrated_hz`"

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        with self._exchange():
            self._stimulus, self._swept = None, False
            require_measurable(stimulus)
            if stimulus.ports[-1] > 2:
                raise InstrumentRefusal(f"it has 2 ports, so port {stimulus.ports[-1]} cannot be used. Correct them")
            self._expected = {"*IDN?": self._ask("*IDN?")[0]}  # which changes when the device is unplugged
            points = max(_FEWEST_POINTS, len(stimulus.frequency_hz))
            self._set("VNA:STIM:LVL", stimulus.power_dbm)  # first, since each setting starts a sweep
            self._set("DEV:MODE", "VNA")
            self._load(cal_set := stimulus.cal_set or self._own_cal_set)
            sweep: dict[str, str | float] = {
                "VNA:SWEEP": "FREQUENCY",
                "VNA:SWEEPTYPE": "LIN",
                "VNA:FREQ:START": round(stimulus.frequency_hz[0]),
                "VNA:FREQ:STOP": round(stimulus.frequency_hz[-1]),
                "VNA:ACQ:POINTS": points,
                "VNA:ACQ:IFBW": stimulus.if_bandwidth_hz,
                "VNA:ACQ:AVG": stimulus.averages,
            }
            for header, value in sweep.items():
                self._set(header, value)
            self._define(stimulus.wanted)
            calibration = self._expected["VNA:CAL:ACTIVE?"] = self._ask("VNA:CAL:ACTIVE?")[0]
            if calibration == "None" and cal_set:
                raise InstrumentError(f"no calibration is active although {cal_set!r} was loaded")
            correction = self._correction(calibration, stimulus)
            self._sweep_time_s = 2 * stimulus.averages * points * (1 / stimulus.if_bandwidth_hz + _POINT_S)
            self._ask("*ESR?")
            self._require_unchanged()
            self._stimulus = stimulus
            return {
                "port_count": 2,
                "ports": list(stimulus.ports),
                "frequency_hz": list(stimulus.frequency_hz),
                "power_dbm": stimulus.power_dbm,
                "if_bandwidth_hz": number(self._expected["VNA:ACQ:IFBW?"]),
                "averages": stimulus.averages,
                "correction": correction,
                "correction_state": calibration,
                "sweep_time_s": self._sweep_time_s,
            } | ({"cal_set": stimulus.cal_set} if stimulus.cal_set else {})

    def trigger(self) -> None:
        with self._exchange():
            self._configured()
            self._swept = False
            # Without the stop, a single sweep that has only just ended is not started again, and its data stay.
            self._link.write("VNA:ACQ:STOP\nVNA:ACQ:SINGLE TRUE\n*OPC?\n")
            if (reply := self._link.read(self._link.deadline(2 * self._sweep_time_s))) != "1":
                raise InstrumentError(f"*OPC? was answered with {reply[:40]!r}")
            # *OPC? answers at once if it cannot sweep, and does not hold back a query that is sent with it.
            finished, *flags = self._ask("VNA:ACQ:FIN?", *_FAULTS)
            if finished != "TRUE":
                raise InstrumentError("its sweep did not finish; was it unplugged, or used by hand?")
            for flag, meaning in zip(flags, _FAULTS.values(), strict=True):
                if flag != "FALSE":
                    raise InstrumentError(meaning if flag == "TRUE" else f"its status reads {flag[:40]!r}")
            self._swept = True

    def fetch(self) -> Complex:
        with self._exchange():
            stimulus = self._configured()
            return as_matrix(self._traces(stimulus.wanted), stimulus)

    def trace(self, receiver: int, source: int) -> Complex:
        with self._exchange():
            if (receiver, source) not in self._configured().wanted:
                raise InstrumentRefusal(f"S{receiver}{source} is not measured")
            trace: Complex = self._traces([(receiver, source)])[0]
            return trace

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Check the settings once, on leaving, rather than after each sweep."""
        self._in_batch = True
        try:
            yield
        finally:
            self._in_batch = False
        with self._exchange():
            self._require_unchanged()

    def rf_off(self) -> None:
        """It has no switch for its output, so this ends its sweep."""
        self._stimulus = None
        try:
            self._stop()
        except InstrumentError:
            self.connect()
            self._stop()

    def _stop(self) -> None:
        with self._exchange():
            self._link.send("VNA:ACQ:STOP")
            if self._ask("VNA:ACQ:RUN?") != ["FALSE"]:
                raise InstrumentError("it is still sweeping")

    def _greet(self) -> str:
        self._stimulus, self._swept = None, False
        identity = self._ask("*IDN?")[0]
        if not (match := re.fullmatch(r"LibreVNA,LibreVNA-GUI,.*,v?(\d+)\.(\d+).*", identity)):
            raise InstrumentError(f"*IDN? was answered with {identity[:80]!r}. It needs the program's version 1.6.0 on")
        if (int(match[1]), int(match[2])) < _OLDEST:
            raise InstrumentRefusal(f"its program is of version {match[1]}.{match[2]}. Update it to 1.6.0 or later")
        if _NO_DEVICE in identity:
            self._link.send("DEV:CONN")
            if _NO_DEVICE in (identity := self._ask("*IDN?")[0]):
                raise InstrumentError("its program finds no device. Check the USB cable")
        return identity

    def _ask(self, *queries: str) -> list[str]:
        self._link.write("".join(f"{query}\n" for query in queries))
        deadline = self._link.deadline()
        return [self._link.read(deadline) for _ in queries]

    def _set(self, header: str, value: str | float) -> None:
        command = f"{header} {value}" if isinstance(value, str) else f"{header} {value:.15g}"
        for _ in range(2):  # a restart between the setting and the query is no refusal
            self._link.send(command)
            found = self._expected[f"{header}?"] = self._ask(f"{header}?")[0]
            if found == value if isinstance(value, str) else math.isclose(number(found), value, abs_tol=0.051):
                return
        raise InstrumentRefusal(f"{command} is out of range: the nearest is {found}")

    def _load(self, cal_set: str | None) -> None:
        if cal_set and " " in cal_set:
            raise InstrumentRefusal(f"it would split the name {cal_set!r} at its space. Rename the file")
        if cal_set and (reply := self._ask(f"VNA:CAL:LOAD? {cal_set}")[0]) != "TRUE":
            kind = InstrumentRefusal if reply == "FALSE" else InstrumentError
            raise kind(f"it cannot load {cal_set!r}. Give `cal_set` as a path on the computer that runs its program")

    def _define(self, entries: Sequence[tuple[int, int]]) -> None:
        """Traces of our own, since the user's may be paused, hold their peaks, or have a gate on them."""
        present = self._ask("VNA:TRAC:LIST?")[0].split(",")
        for entry in entries:
            name, parameter = _trace_name(entry), "S{}{}".format(*entry)
            commands = [f"NEW {name}"] * (name not in present)
            commands += [f"PARAM {name} {parameter}", f"TYPE {name} OVERWRITE", f"RESUME {name}"]
            self._link.write("".join(f"VNA:TRAC:{command}\n" for command in commands))
            due = {"PARAM": parameter, "TYPE": "OVERWRITE", "PAUSED": "FALSE"}
            self._expected |= {f"VNA:TRAC:{query}? {name}": answer for query, answer in due.items()}

    def _correction(self, calibration: str, stimulus: Stimulus) -> bool | None:
        """Whether a calibration such as SOLT_12 corrects all that is wanted; None if its band is unknown."""
        kind, _, ports = calibration.partition("_")
        for to, source in stimulus.wanted:
            kinds = ("SOLT", "TRL", "OSL" if to == source else "ThroughNormalization")
            if kind not in kinds or not {str(to), str(source)} <= set(ports):
                return False
        if self._calibrated_hz is None:
            return None
        require_calibrated(stimulus, self._calibrated_hz, "its calibration")
        return True

    def _configured(self) -> Stimulus:
        if self._stimulus is None:
            raise InstrumentError("not set up since it was connected or RF was turned off; configure it first")
        return self._stimulus

    def _require_unchanged(self) -> None:
        *answers, status = self._ask(*self._expected, "*ESR?")
        for (query, due), answer in zip(self._expected.items(), answers, strict=True):
            if answer != due:
                raise InstrumentError(f"{query} gives {answer[:60]}, not {due}; was it restarted, or used by hand?")
        if int(number(status)) & 0b110000:
            raise InstrumentError("it has refused a command")

    def _traces(self, entries: Sequence[tuple[int, int]]) -> Complex:
        if not self._swept:
            raise InstrumentError("no sweep has been taken since it was set up; trigger one first")
        points = len(self._configured().frequency_hz)
        lines = self._ask(*(f"VNA:TRAC:DATA? {_trace_name(entry)}" for entry in entries))
        traces = np.array([_values(line, max(_FEWEST_POINTS, points)) for line in lines])
        if not self._in_batch:
            self._require_unchanged()
        return plausible(traces if points > 1 else traces.mean(axis=1, keepdims=True))


def _trace_name(entry: tuple[int, int]) -> str:
    return "DMACAL{}{}".format(*entry)


def _values(line: str, points: int) -> Complex:
    """From [x,real,imaginary],[x,real,imaginary],..."""
    rows = [row.split(",") for row in line[1:-1].split("],[")]
    if line[0] + line[-1] != "[]" or [len(row) for row in rows] != [3] * points:
        raise InstrumentError(f"a trace reads {line[:40]!r}, where {points} points were due")
    return np.array([complex(number(real), number(imaginary)) for _, real, imaginary in rows])
