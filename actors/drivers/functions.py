"""A user's own function in place of an instrument's driver: one that returns a level, or one complex sweep."""

import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from dmacal.actors.drivers.base.sweeps import as_matrix, plausible
from dmacal.actors.drivers.meters import Levels, power_of
from dmacal.actors.drivers.protocols import InstrumentError, InstrumentRefusal, Stimulus
from dmacal.core.base.arrays import Complex

_SAME_FREQUENCY = 1e-6  # relative; instruments round their steps to whole hertz


class _Function:
    """It gets the rig's settings as keywords, and those of `SUPPLIED` that it has an argument for."""

    SUPPLIED: ClassVar[tuple[str, ...]]

    def __init__(self, function: Callable[..., Any], settings: Mapping[str, Any]) -> None:
        self._function, self._settings = function, dict(settings)
        self._name = f"{function.__module__}:{function.__qualname__}"
        self._takes = set(self.SUPPLIED) & set(inspect.signature(function).parameters)

    def connect(self) -> str:
        return f"the function {self._name}"

    def rf_off(self) -> None:
        """The source is the user's to turn off."""

    def _call(self, **supplied: Any) -> Any:
        try:
            return self._function(**self._settings | {name: supplied[name] for name in self._takes})
        except InstrumentError:
            raise
        except Exception as error:  # the user's code
            raise InstrumentError(f"{self._name} raised {type(error).__name__}: {error}") from error


class FunctionMeter(Levels, _Function):
    """The function returns a level in dB."""

    SUPPLIED = ("frequency_hz",)

    def close(self) -> None:
        self._stimulus = self._levels = None

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        if len(stimulus.frequency_hz) > 1 and not self._takes:
            raise InstrumentRefusal(f"{self._name} takes no `frequency_hz`. Add that argument, or measure at one")
        return self._first_sweep(stimulus, self.trigger, controls_source=False)

    def trigger(self) -> None:
        self._levels = self._sweep(lambda _: None, self._read)

    def _read(self, frequency_hz: float) -> float:
        level = self._call(frequency_hz=frequency_hz)
        if np.size(level) != 1 or np.asarray(level).dtype.kind not in "fiu":
            raise InstrumentRefusal(f"{self._name} returned {str(level)[:40]!r}. Have it return one real number, in dB")
        return power_of(float(np.asarray(level).item()))


class FunctionAnalyser(_Function):
    """The function returns a scikit-rf Network, an array (frequencies, ports, ports), or the one entry's trace."""

    SUPPLIED = ("frequency_hz", "ports", "power_dbm", "if_bandwidth_hz", "cal_set")
    needs_new_process = True  # after a fault, since the link that the function keeps may hold a late reply
    unconfirmed = "a function does not show that its sweep is fresh, corrected or in the right order of ports"

    _stimulus: Stimulus | None = None
    _sweep: Complex | None = None

    def close(self) -> None:
        self._stimulus = self._sweep = None

    def configure(self, stimulus: Stimulus) -> dict[str, Any]:
        self._stimulus, began = stimulus, time.monotonic()
        self.trigger()
        self._sweep = None
        passed = self._takes & {"power_dbm", "if_bandwidth_hz", "cal_set"}
        return {
            "ports": list(stimulus.ports),
            "frequency_hz": list(stimulus.frequency_hz),
            "averages": stimulus.averages,
            "correction": None,
            "controls_source": False,
            "sweep_time_s": max(time.monotonic() - began, 1e-6),
        } | {name: getattr(stimulus, name) for name in sorted(passed)}

    def trigger(self) -> None:
        if (stimulus := self._stimulus) is None:
            raise InstrumentError("not set up since it was connected; configure it first")
        self._sweep = None
        self._sweep = as_matrix(np.mean([self._traces(stimulus) for _ in range(stimulus.averages)], axis=0), stimulus)

    def fetch(self) -> Complex:
        if self._sweep is None:
            raise InstrumentError("no sweep has been taken since it was set up; trigger one first")
        return self._sweep

    def trace(self, receiver: int, source: int) -> Complex:
        sweep = self.fetch()
        assert self._stimulus is not None
        return sweep[:, self._stimulus.ports.index(receiver), self._stimulus.ports.index(source)]

    def _traces(self, stimulus: Stimulus) -> Complex:
        """The wanted entries, (entries, frequencies)."""
        frequency_hz, ports = np.array(stimulus.frequency_hz), len(stimulus.ports)
        given = self._call(
            **{name: getattr(stimulus, name) for name in self.SUPPLIED} | {"frequency_hz": frequency_hz.copy()}
        )
        self._require_frequencies(np.asarray(getattr(given, "f", frequency_hz)), stimulus)
        try:
            values = np.asarray(getattr(given, "s", given))
        except ValueError:  # a ragged list
            values = np.zeros(0)
        whole, single = (len(frequency_hz), ports, ports), len(stimulus.wanted) == 1
        if values.dtype.kind == "c" and values.shape == whole:
            rows, columns = np.searchsorted(stimulus.ports, stimulus.wanted).T
            traces = values[:, rows, columns].T
        elif values.dtype.kind == "c" and single and values.size == len(frequency_hz):
            traces = values.reshape(1, -1)
        else:
            raise InstrumentRefusal(
                f"{self._name} returned {values.dtype} of shape {values.shape}. Have it return a scikit-rf Network, or "
                f"complex numbers of shape {whole}{f' or {whole[:1]}' * single}"
            )
        for (receiver, source), trace in zip(stimulus.wanted, traces, strict=True):
            if source != stimulus.ports[0] and not np.nan_to_num(trace).any() and traces[0].any():
                raise InstrumentRefusal(
                    f"{self._name} left S{receiver}{source} empty. A one-path analyser needs the feed on its first "
                    "port, and reverse = false in [analyser]"
                )
        return plausible(traces)

    def _require_frequencies(self, swept_hz: Any, stimulus: Stimulus) -> None:
        due = stimulus.frequency_hz
        if swept_hz.shape != (len(due),) or not np.allclose(swept_hz, due, rtol=_SAME_FREQUENCY, atol=0):
            raise InstrumentRefusal(
                f"{self._name} swept {swept_hz.size} points from {swept_hz.min(initial=np.inf):.9g} Hz, where the rig "
                f"has {len(due)} from {due[0]:.9g} to {due[-1]:.9g} Hz. Have it take and set `frequency_hz`"
            )
