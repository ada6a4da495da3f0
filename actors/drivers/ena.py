"""Keysight ENA (E5071C) and Copper Mountain network analysers, which share a dialect."""

from collections.abc import Sequence

from dmacal.actors.drivers.base.driver import number
from dmacal.actors.drivers.base.scpi_analyser import Entry, ScpiAnalyser
from dmacal.actors.drivers.base.scpi_driver import Settings
from dmacal.actors.drivers.base.sweeps import require_calibrated
from dmacal.actors.drivers.base.visa_link import error_code
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.core.base.arrays import Complex

_FEWEST_POINTS = 2  # so one frequency is swept twice, and averaged


class Ena(ScpiAnalyser):
    _MAKER = "Keysight ENA"
    _BANDWIDTH = "BWID"
    _FORMAT = "ASC"  # Copper Mountain's socket carries nothing else
    _CLAMPS = True

    _numbers: dict[Entry, int]  # of the trace for each wanted entry
    _first_band_hz: tuple[float, float] | None = None

    def _port_count(self) -> int:
        return round(number(self._link.query("SERV:PORT:COUN?")))

    def _recall(self, cal_set: str, stimulus: Stimulus) -> None:
        """A calibration is kept in a state file, which turns RF on again if it was saved so."""
        file = cal_set if cal_set.lower().endswith((".sta", ".cfg")) else f"{cal_set}.sta"
        after = f"*OPC?;:OUTP?;:OUTP 0;:SOUR{self._channel}:POW?"
        reply = self._link.query(f'MMEM:LOAD "{file}"', after, extra_s=2 * self._link.timeout_s)
        if error_code(entry := self._link.query("SYST:ERR?")):
            raise InstrumentRefusal(f"loading {file!r} gave the error {entry}. Correct `cal_set`")
        if reply.count(";") != 2:
            raise InstrumentError(f"its state reads {reply[:80]!r} after loading {file!r}")
        _, radiated, power_dbm = map(number, reply.split(";"))
        limit = stimulus.power_dbm if stimulus.max_power_dbm is None else stimulus.max_power_dbm
        if radiated and power_dbm > limit + 0.051:
            raise InstrumentRefusal(
                f"{file!r} turned RF on at {power_dbm:g} dBm for a moment, above the limit of {limit:g} dBm. "
                "Save it again with RF off, or at a lower power"
            )

    def _require_covered(self, stimulus: Stimulus, found: Settings) -> None:
        """It extrapolates silently and does not tell the calibrated band, so a sweep that it had stands for that."""
        if self._calibrated_hz or not self._corrected():
            super()._require_covered(stimulus, found)
            return
        if f"{self._sense}:FREQ:STAR" not in found:
            raise InstrumentRefusal("its sweep is not linear, so the calibrated band is unknown. State `calibrated_hz`")
        band_hz = (float(found[f"{self._sense}:FREQ:STAR"]), float(found[f"{self._sense}:FREQ:STOP"]))
        if not self._cal_set:
            self._first_band_hz = band_hz = self._first_band_hz or band_hz
        what = repr(self._cal_set) if self._cal_set else "its own sweep, which is taken for the calibrated band,"
        require_calibrated(stimulus, band_hz, what, ", or state the true band in `calibrated_hz`")

    def _define(self, stimulus: Stimulus) -> Settings:
        calc, link = self._calc, self._link
        link.set(f"DISP:WIND{self._channel}:ACT")  # a trigger goes to the active channel
        count = round(number(link.query(f"{calc}:PAR:COUN?")))
        traces = [link.query(f"{calc}:PAR{k}:DEF?").upper() for k in range(1, count + 1)]
        wanted = {entry: "S{}{}".format(*entry) for entry in stimulus.wanted}
        traces += [parameter for parameter in wanted.values() if parameter not in traces]
        if len(traces) > count:
            if len(traces) > (most := round(number(link.query("SERV:CHAN:TRAC:COUN?")))):
                raise InstrumentRefusal(
                    f"with yours, the channel needs {len(traces)} traces, but holds {most}. Delete some of yours, "
                    "or allow more in its channel and trace set-up"
                )
            link.set(f"{calc}:PAR:COUN {len(traces)}")
            for k, parameter in enumerate(traces[count:], count + 1):
                link.set(f"{calc}:PAR{k}:DEF {parameter}", final=False)
        self._numbers = {entry: traces.index(parameter) + 1 for entry, parameter in wanted.items()}
        defined: Settings = {f"{calc}:PAR{k}:DEF": wanted[entry] for entry, k in self._numbers.items()}
        return defined | {"SERV:CHAN:ACT": self._channel}

    def _sweep_settings(self, stimulus: Stimulus, present_type: str) -> Settings:
        points = max(_FEWEST_POINTS, len(stimulus.frequency_hz))
        return self._linear_sweep(stimulus) | {f"{self._sense}:SWE:POIN": points}

    def _settings(self, stimulus: Stimulus) -> Settings:
        source = f"SOUR{self._channel}"
        return {
            "TRIG:SOUR": "BUS",
            "TRIG:SCOP": "ACT",
            "TRIG:AVER": 1,  # one trigger takes a whole average
            f"INIT{self._channel}:CONT": 1,
            f"{source}:POW:PORT:COUP": 1,
            f"{source}:POW": stimulus.power_dbm,
            f"{self._sense}:AVER:COUN": stimulus.averages,
            f"{self._sense}:AVER": int(stimulus.averages > 1),
        }

    def _one_sweep_s(self, stimulus: Stimulus, bandwidth_hz: float) -> float:
        return len(stimulus.ports) * max(_FEWEST_POINTS, len(stimulus.frequency_hz)) / bandwidth_hz

    def _correction_state(self) -> tuple[str, bool]:
        kinds = {self._link.query(f"{self._sense}:CORR:TYPE{k}?").partition(",")[0] for k in self._numbers.values()}
        return ", ".join(sorted(kinds)), "NONE" not in kinds

    def _start(self, averaging: bool) -> str:
        return "TRIG:SING"

    def _traces(self, entries: Sequence[Entry], points: int) -> Complex:
        calc, swept = self._calc, max(_FEWEST_POINTS, points)
        query = ";:".join(f"{calc}:PAR{self._numbers[entry]}:SEL;:{calc}:DATA:SDAT?" for entry in entries)
        traces = self._link.numbers(query, 2 * swept * len(entries)).view(complex).reshape(len(entries), swept)
        return traces if swept == points else traces.mean(axis=1, keepdims=True)


class CopperMountain(Ena):
    _MAKER = "Copper Mountain"
    _SPLIT_REPLIES = True  # whether it joins them with semicolons is unconfirmed
