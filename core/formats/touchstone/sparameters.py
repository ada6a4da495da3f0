"""One file's S-parameters: telling R and T from what was never measured."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real
from dmacal.core.base.errors import InputError, NeedsOptions
from dmacal.core.formats.tables.text import NO_VALUE

Z0_OHM = 50.0
GAPS_MARK = "A parameter that is zero was not measured."
SIMULATED_MARK = "dmacal: simulated or predicted, not measured"
POSITIONS_MARK = "The positions of T are the ports after port"
_NOTHING = 1.01e-10  # analysers write 0 or -200 dB for what they did not measure


@dataclass(frozen=True, eq=False)
class Sweep:
    """S-parameters as a file has them. NaN marks those that the file does not give."""

    frequency_hz: Real  # (K,)
    s: Complex  # (K, ports, ports), [out, in]
    ports: tuple[int, ...]  # their numbers, from 1
    z0: Complex | None = None  # (K, ports); None is 50 Ω
    waves: str = "power"  # scikit-rf's name for the definition of S, which matters where z0 is complex
    form: str = "ri"  # how the file wrote them: "ri", "ma" or "db"
    simulated: bool = False
    phase: bool = True  # false if the transmissions are magnitudes
    mirrored: bool = True  # false where gaps are deliberate, and not those of an analyser that drives one port
    notes: tuple[str, ...] = ()
    probes: tuple[int, ...] = ()  # the ports that the file itself calls positions

    @classmethod
    def of_traces(cls, frequency_hz: Real, traces: Mapping[tuple[int, int], Complex]) -> "Sweep":
        """From the parameters (out, in) that there are."""
        ports = sorted({port for pair in traces for port in pair})
        s = np.full((len(frequency_hz), len(ports), len(ports)), np.nan, dtype=complex)
        for (out, into), trace in traces.items():
            s[:, ports.index(out), ports.index(into)] = trace
        return cls(frequency_hz, s, tuple(ports))

    @property
    def missing(self) -> Bools:
        """(ports, ports): the parameters that it has at no frequency."""
        return np.asarray(np.isnan(self.s).all(axis=0))

    def as_transmission(self, out: int = 2, into: int = 1) -> "Sweep":
        """A one-port file's only parameter as a transmission."""
        moved = Sweep.of_traces(self.frequency_hz, {(out, into): self.s[:, 0, 0]})
        return replace(self, s=moved.s, ports=moved.ports, z0=None)

    def cabled(self, ports: Sequence[int], among: Sequence[int]) -> "Sweep":
        """As part of a larger matrix, of the antenna's ports `among`. The analyser's were connected to `ports`."""
        if len(ports) != len(self.ports):
            raise InputError(f"it has {len(self.ports)} ports, but its row of the table lists {len(ports)}.")
        s = np.full((len(self.s), len(among), len(among)), np.nan, dtype=complex)
        index = np.array([among.index(port) for port in ports])
        s[:, index[:, None], index] = self.at_50_ohm()
        return replace(self, s=s, ports=tuple(among), z0=None, mirrored=False)

    def select(self, index: Ints) -> "Sweep":
        """These frequencies only."""
        z0 = None if self.z0 is None else self.z0[index]
        return replace(self, frequency_hz=self.frequency_hz[index], s=self.s[index], z0=z0)

    def without_fillers(self) -> "Sweep":
        """With NaN for each parameter that is zero at every frequency, or 0 dB and 0°: it was not measured."""
        filler = (abs(self.s) < _NOTHING).all(axis=0) | ((self.form == "db") & (self.s == 1).all(axis=0))
        return replace(self, s=np.where(filler, np.nan, self.s)) if filler.any() else self

    def at_50_ohm(self) -> Complex:
        """S renormalised to 50 Ω."""
        if self.z0 is None:
            return self.s
        if np.isnan(self.s).any():
            _, out, into = np.argwhere(np.isnan(self.s))[0]
            raise InputError(
                f"{parameter(self.ports[out], self.ports[into])} was not measured (it is zero throughout), and "
                "renormalising to 50 Ω needs every parameter. Measure the whole matrix, or save it at 50 Ω."
            )
        if not np.isfinite(self.z0).all() or (self.z0.real <= 0).any():
            raise InputError(
                "a port's impedance has no positive real part, as in a mode below cut-off, so it carries no power and "
                "has no equivalent at 50 Ω. Choose other frequencies with --frequency-hz, or export it renormalised."
            )
        from skrf.network import renormalize_s

        s: Complex = renormalize_s(self.s, self.z0, Z0_OHM, s_def=self.waves)
        return s


def parameter(out: int, into: int) -> str:
    """S21, or S10_1 where the digits would run together."""
    return f"S{out}{'_' if max(out, into) > 9 else ''}{into}"


def require_sound(frequency_hz: Real, s: Complex) -> None:
    """Refuse frequencies that repeat or fall, and values (K, ...) that are not finite."""
    if not np.isfinite(frequency_hz).all() or (frequency_hz < 0).any():
        raise InputError("a frequency is negative, NaN or infinite. Save the file again.")
    wrong = ~(abs(s) < NO_VALUE).reshape(len(s), -1).all(axis=1)
    if wrong.any():
        raise InputError(f"it has NaN or an infinite value at {frequency_hz[wrong][0]:.10g} Hz. Measure it again.")
    values, counts = np.unique(frequency_hz, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"the frequency {values[counts > 1][0]:.10g} Hz is repeated. Keep one row for each frequency.")
    if (np.diff(frequency_hz) < 0).any():
        raise InputError("its frequencies are out of order. Sort the rows by rising frequency.")


def port_indices(
    ports: Sequence[int], feeds: Sequence[int], probes: Sequence[int], options: str = "--feeds and --probes"
) -> tuple[list[int], list[int]]:
    """Where the feeds and the probes are among a file's port numbers. `options` are those that named them."""
    named = [*feeds, *probes]
    for port in named:
        if named.count(port) > 1:
            raise InputError(f"port {port} is named twice. A port is one feed or one probe.")
        if port not in ports:
            listed = f"1 to {len(ports)}" if ports[-1] == len(ports) > 2 else ", ".join(map(str, ports))
            raise InputError(f"there is no port {port}; its ports are {listed}. Check {options}.")
    if not feeds:
        raise InputError("no port is left as a feed. Name the feeds with --feeds.")
    return [ports.index(port) for port in feeds], [ports.index(port) for port in probes]


def split_ports(
    sweep: Sweep,
    feeds: Sequence[int],
    probes: Sequence[int],
    notes: list[str],
    *,
    transmission_only: bool = False,
) -> tuple[Complex, Complex]:
    """R (K, feeds, feeds) and T (K, probes, feeds) at 50 Ω, with NaN for what was not measured.

    With `sweep.mirrored`, a parameter that is missing throughout takes its transpose's value.
    """
    driven, listening = port_indices(sweep.ports, feeds, probes)
    rows = driven + listening
    missing = sweep.missing
    no_r = transmission_only or missing[np.ix_(driven, driven)].all()
    if sweep.mirrored and missing.any():
        for port, index in zip(feeds, driven, strict=True):
            # Heard but never driven, it is more likely a probe than a feed.
            if not no_r and missing[:, index].all() and not missing[index].all():
                measured = [feed for feed, i in zip(feeds, driven, strict=True) if not missing[i, i]]
                raise _unmeasured(port, measured)
        for row, column in np.argwhere((missing & ~missing.T)[np.ix_(rows, driven)]):
            out, into = sweep.ports[rows[row]], sweep.ports[driven[column]]
            note = f"{parameter(out, into)} was not measured, so {parameter(into, out)} stands for it (reciprocity)."
            if note not in notes:
                notes.append(note)
        sweep = replace(sweep, s=np.where(missing, sweep.s.transpose(0, 2, 1), sweep.s))
    # Transmission alone cannot be renormalised, and need not be: a model takes the ports as they were.
    s = (sweep.s if no_r and missing.any() else sweep.at_50_ohm())[:, :, driven]
    return np.full_like(s[:, driven], np.nan) if no_r else s[:, driven], s[:, listening]


def _unmeasured(port: int, measured: list[int]) -> InputError:
    remedy = "Leave that port out with --feeds"
    if measured:
        remedy = f"If port {port} is the probe, pass --feeds {','.join(map(str, measured))} --probes {port}"
    cause = f"{parameter(port, port)} was not measured (it is absent, or zero throughout)"
    choices = {"That is": {"feeds": measured, "probes": [port]}} if measured else {}
    return NeedsOptions(f"{cause}, so port {port} is no feed. {remedy}.", choices)
