"""What the analysers' drivers share: set up without a preset, and prove after each transfer that nothing changed."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar

from pydantic import Field, validate_call

from dmacal.actors.drivers.base.driver import Address, Count, Positive, number
from dmacal.actors.drivers.base.scpi_driver import ScpiDriver, Settings, apply, require_settings
from dmacal.actors.drivers.base.sweeps import CAL_SET, as_matrix, plausible, require_calibrated, require_measurable
from dmacal.actors.drivers.base.visa_link import VisaLink
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.core.base.arrays import Complex

Entry = tuple[int, int]  # receiver and source


class ScpiAnalyser(ScpiDriver):
    _MAKER: ClassVar[str]
    _OUTPUT: ClassVar[str] = "OUTP"
    _BANDWIDTH: ClassVar[str] = "BAND"
    _FORMAT: ClassVar[str] = "REAL,64"
    _CLAMPS: ClassVar[bool] = False
    _SPLIT_REPLIES: ClassVar[bool] = False
    _IF_KNOWN: ClassVar[tuple[str, ...]] = ()  # commands that old firmware may refuse, and that are not read back

    @validate_call
    def __init__(
        self,
        *,
        resource: Address,
        channel: Count = 1,
        cal_set: Annotated[str, Field(pattern=CAL_SET)] | None = None,
        calibrated_hz: tuple[Positive, Positive] | None = None,
        backend: str = "",
        timeout_s: Positive = 10.0,
    ) -> None:
        link = VisaLink(resource, backend=backend, timeout_s=timeout_s)
        link.split_replies = self._SPLIT_REPLIES
        super().__init__(f"{self._MAKER} analyser at {resource}", link)
        self._channel, self._own_cal_set, self._calibrated_hz = channel, cal_set, calibrated_hz
        self._sense, self._calc = f"SENS{channel}", f"CALC{channel}"
        self._cal_set: str | None = None  # the one that was last applied
        self._stimulus: Stimulus | None = None
        self._expected: Settings = {}
        self._sweep_time_s = 0.0
        self._ports: int | None = 0  # 0 until it has been asked; None if it cannot say
        self._swept = self._was_corrected = self._in_batch = False

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        with self._talking():
            self._stimulus, self._swept = None, False
            require_measurable(stimulus)
            self._link.set("*CLS")
            self._require_ports(stimulus.ports[-1])
            self._apply_calibration(stimulus)
            self._expected = self._define(stimulus)
            self._was_corrected |= bool(self._cal_set) or self._corrected()
            before = self._present_sweep()
            self._require_covered(stimulus, before)
            sweep, rest = (
                self._sweep_settings(stimulus, str(before[f"{self._sense}:SWE:TYPE"])),
                self._settings(stimulus),
            )
            apply(self._link, sweep, clamps=self._CLAMPS)
            self._require_correction(stimulus, before)
            apply(self._link, rest, clamps=self._CLAMPS)
            for command in self._IF_KNOWN:
                self._link.query(command, "SYST:ERR?")
            header = f"{self._sense}:{self._BANDWIDTH}"
            for command in (
                f"{header} {stimulus.if_bandwidth_hz:.12g}",
                f"FORM:DATA {self._FORMAT}",
                f"{self._OUTPUT} 1",
            ):
                self._link.set(command)
            bandwidth = number(self._link.query(f"{header}?"))  # rounded up to one that the model offers
            corrected = self._was_corrected or self._corrected()
            self._expected |= sweep | rest | {header: bandwidth, self._OUTPUT: 1}
            self._expected[f"{self._sense}:CORR:STAT"] = int(corrected)
            self._sweep_time_s = stimulus.averages * self._one_sweep_s(stimulus, bandwidth)
            quality, complete = self._correction_state() if corrected else ("off", False)
            self._require_unchanged()
            self._stimulus = stimulus
            return {
                "port_count": self._ports,
                "ports": list(stimulus.ports),
                "frequency_hz": list(stimulus.frequency_hz),
                "power_dbm": stimulus.power_dbm,
                "if_bandwidth_hz": bandwidth,
                "averages": stimulus.averages,
                "correction": complete,
                "correction_state": quality,
                "sweep_time_s": self._sweep_time_s,
            } | ({"cal_set": stimulus.cal_set} if stimulus.cal_set else {})

    def trigger(self) -> None:
        with self._talking():
            averaging = self._configured().averages > 1
            # Without the clear, sweeps of the previous configuration would stay in the average.
            clear = [f"{self._sense}:AVER:CLE"] if averaging else []
            reply = self._link.query(*clear, f"{self._start(averaging)};*OPC?", extra_s=2 * self._sweep_time_s)
            if reply not in ("1", "+1"):
                raise InstrumentError(f"*OPC? was answered with {reply[:40]!r}")
            self._swept = True

    def fetch(self) -> Complex:
        with self._talking():
            return self._matrix(self._last_sweep())

    def trace(self, receiver: int, source: int) -> Complex:
        with self._talking():
            stimulus = self._last_sweep()
            if (receiver, source) not in stimulus.wanted:
                raise InstrumentRefusal(f"S{receiver}_{source} is not measured")
            trace: Complex = self._checked(self._traces([(receiver, source)], len(stimulus.frequency_hz)))[0]
            return trace

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Check the settings once, on leaving, rather than after each sweep. If that raises, drop all its sweeps."""
        self._in_batch = True
        try:
            yield
        finally:
            self._in_batch = False
        with self._talking():
            self._require_unchanged()

    def rf_off(self) -> None:
        self._stimulus = None
        self._turn_off(self._OUTPUT)

    def _greet(self) -> str:
        self._stimulus, self._swept = None, False
        identity = super()._greet()
        if identity.count(",") != 3:  # owners can rename the maker and the model, so those prove nothing
            raise InstrumentError(f"*IDN? was answered with {identity[:80]!r}, which is no identity")
        return identity

    def _configured(self) -> Stimulus:
        if self._stimulus is None:
            raise InstrumentError("not set up since it was connected or RF was turned off; configure it first")
        return self._stimulus

    def _last_sweep(self) -> Stimulus:
        if not self._swept:
            raise InstrumentError("no sweep has been taken since it was set up; trigger one first")
        return self._configured()

    def _require_ports(self, highest: int) -> None:
        if self._ports == 0:
            self._ports = self._port_count()
        if self._ports is not None and highest > self._ports:
            raise InstrumentRefusal(f"it has {self._ports} ports, so port {highest} cannot be used. Correct the ports")

    def _apply_calibration(self, stimulus: Stimulus) -> None:
        if cal_set := stimulus.cal_set or self._own_cal_set:
            self._link.set(f"{self._OUTPUT} 0")  # a calibration brings back the power at which it was made
            self._cal_set = cal_set
            self._recall(cal_set, stimulus)
        elif self._cal_set:
            raise InstrumentRefusal(
                f"another path's calibration, {self._cal_set!r}, is on. Give every path a `cal_set`"
            )

    def _corrected(self) -> bool:
        return bool(number(self._link.query(f"{self._sense}:CORR:STAT?")))

    def _linear_sweep(self, stimulus: Stimulus) -> Settings:
        sense, frequency_hz = self._sense, stimulus.frequency_hz
        ends: Settings = {f"{sense}:FREQ:STAR": frequency_hz[0], f"{sense}:FREQ:STOP": frequency_hz[-1]}
        return {f"{sense}:SWE:TYPE": "LIN", **ends, f"{sense}:SWE:POIN": len(frequency_hz)}

    def _fixed_sweep(self, stimulus: Stimulus, kind: str) -> Settings:
        sense = self._sense
        return {f"{sense}:SWE:TYPE": kind, f"{sense}:FREQ:CW": stimulus.frequency_hz[0], f"{sense}:SWE:POIN": 1}

    def _present_sweep(self) -> Settings:
        """The user's sweep. Only what fits its type is asked for, since the rest may never be answered."""
        kind = self._link.query(f"{self._sense}:SWE:TYPE?")
        swept = ["FREQ:STAR", "FREQ:STOP", "SWE:POIN"] if kind in ("LIN", "LOG") else ["FREQ:CW", "SWE:POIN"]
        headers = [] if kind in ("SEGM", "POW") else [f"{self._sense}:{name}" for name in swept]
        values: Settings = {header: number(self._link.query(f"{header}?")) for header in headers}
        return {f"{self._sense}:SWE:TYPE": kind, **values}

    def _require_covered(self, stimulus: Stimulus, found: Settings) -> None:
        """Before the sweep that was `found` is changed."""
        if self._calibrated_hz and self._corrected():
            require_calibrated(stimulus, self._calibrated_hz, "its calibration")

    def _require_correction(self, stimulus: Stimulus, before: Settings) -> None:
        """Refuse to go on uncorrected where there was a calibration, and leave the user's sweep as it was."""
        # Passing through frequencies outside the calibration, between two of the settings, switches it off too.
        if not self._was_corrected or self._corrected() or self._switch_correction_on():
            return
        apply(self._link, before)
        if self._switch_correction_on():
            raise InstrumentRefusal(
                "its calibration does not cover these frequencies, so its sweep was put back. Calibrate for them, "
                "or switch the correction off to measure without it"
            )
        if self._cal_set:
            raise InstrumentError(f"the correction went off although {self._cal_set!r} was applied")
        raise InstrumentRefusal(
            "its correction was on and is now gone, as after a preset. Apply the calibration again; "
            "with its name in `cal_set`, that happens by itself"
        )

    def _switch_correction_on(self) -> bool:
        self._link.query(f"{self._sense}:CORR:STAT 1", "*CLS", "*OPC?")
        return self._corrected()

    def _require_unchanged(self) -> None:
        require_settings(self._link, self._expected)

    def _checked(self, values: Complex) -> Complex:
        if not self._in_batch:
            self._require_unchanged()
        return plausible(values)

    def _matrix(self, stimulus: Stimulus) -> Complex:
        """The last sweep, checked. This reads it trace by trace; a model that has a quicker way overrides it."""
        return as_matrix(self._checked(self._traces(stimulus.wanted, len(stimulus.frequency_hz))), stimulus)

    @abstractmethod
    def _port_count(self) -> int | None:
        """The number of test ports."""

    @abstractmethod
    def _recall(self, cal_set: str, stimulus: Stimulus) -> None:
        """Apply a stored calibration. RF is off before, and must be so after."""

    @abstractmethod
    def _define(self, stimulus: Stimulus) -> Settings:
        """Have the wanted entries measured beside the user's own traces, select one, and return what must stay so."""

    @abstractmethod
    def _sweep_settings(self, stimulus: Stimulus, present_type: str) -> Settings:
        """Sweep type, frequencies and points."""

    @abstractmethod
    def _settings(self, stimulus: Stimulus) -> Settings:
        """Trigger, power, averaging and format."""

    @abstractmethod
    def _one_sweep_s(self, stimulus: Stimulus, bandwidth_hz: float) -> float:
        """How long one sweep of all the source ports takes."""

    @abstractmethod
    def _correction_state(self) -> tuple[str, bool]:
        """The analyser's own label for its correction, and whether that covers the parameters."""

    @abstractmethod
    def _start(self, averaging: bool) -> str:
        """The command that starts a sweep."""

    @abstractmethod
    def _traces(self, entries: Sequence[Entry], points: int) -> Complex:
        """These parameters of the last sweep, (entries, frequencies)."""
