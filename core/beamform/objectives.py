"""What a search maximises. Every objective scores a configuration by the best that any feed signal can do with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.beamform.drives import Drive
from dmacal.core.beamform.maxmin import FINE_SWEEPS, QUICK_SWEEPS, TINY, best_signal, unit, weakest_intensity
from dmacal.core.model.network import Multiport

# A user's own objective: (R, T) gives a score, or a score and the feed signal.
OwnFunction = Callable[[Complex, Complex], Any]


class Objective(Protocol):
    def outputs(self, network: Multiport) -> Ints:
        """The rows of `network.s` whose response to the feeds it reads."""

    def scores(self, response: Complex) -> Real:
        """The scores (N,) of N responses (outputs, feeds, N), which it may overwrite."""

    def settle(self, response: Complex) -> tuple[float, Complex]:
        """The final score and the feed signal for one response (outputs, feeds)."""

    def finer(self) -> "Objective | None":
        """A slower and closer version, if `scores` only estimates."""


@dataclass(frozen=True)
class Focus:
    """The weakest user's intensity over (1 + reflection_weight × reflected power), with nothing sent to the nulls."""

    users: tuple[int, ...]
    nulls: tuple[int, ...] = ()
    reflection_weight: float = 0.0
    sweeps: int = QUICK_SWEEPS

    def outputs(self, network: Multiport) -> Ints:
        feeds = np.arange(network.feeds if self.reflection_weight else 0)
        ports = network.ports
        return np.concatenate([feeds, ports + np.array(self.nulls + self.users)])

    def scores(self, response: Complex) -> Real:
        return weakest_intensity(self._steered(response, len(response) - len(self.users)), self.sweeps)

    def finer(self) -> "Focus | None":
        return replace(self, sweeps=FINE_SWEEPS) if len(self.users) > 2 else None

    def settle(self, response: Complex) -> tuple[float, Complex]:
        # Rows of the identity, steered with the users' rows, become the map back to the feeds' own signals.
        stacked = np.vstack([response, np.eye(response.shape[1])])[:, :, None]
        rows, back = np.split(self._steered(stacked, len(response) - len(self.users))[:, :, 0], [len(self.users)])
        signal = best_signal(rows)
        return float(power(rows @ signal).min()), unit(back @ signal)

    def _steered(self, response: Complex, avoided: int) -> Complex:
        """The rows after the first `avoided`, in a basis of signals in which those have been paid for.

        A row r of R scales its own direction by (1 + weight |r|²)^(−1/2), and a null removes its direction. What is
        left is plain focusing, whatever the number of users.
        """
        if not avoided:
            return response
        reflected = avoided - len(self.nulls)
        rounding = 1e-24 * power(response[reflected:avoided]).sum(axis=1)
        for index in range(avoided):
            row, rest = response[index], response[index + 1 :]
            size = power(row).sum(axis=0)
            if index < reflected:
                root = np.sqrt(1 + self.reflection_weight * size)
                shrink = self.reflection_weight / (root * (1 + root))
            else:  # a null that the earlier ones imply costs nothing more
                shrink = (size > rounding[index - reflected]) / np.maximum(size, TINY)
            rest -= ((rest * row.conj()).sum(axis=1) * shrink)[:, None] * row
        return response[avoided:]


@dataclass(frozen=True)
class Driven:
    """Focusing with some of the feeds. The others get no signal."""

    focus: Focus
    drive: Drive

    def outputs(self, network: Multiport) -> Ints:
        return self.focus.outputs(network)

    def scores(self, response: Complex) -> Real:
        return self.focus.scores(response if len(self.drive) == response.shape[1] else response[:, self.drive])

    def finer(self) -> "Driven | None":
        return Driven(finer, self.drive) if (finer := self.focus.finer()) else None

    def settle(self, response: Complex) -> tuple[float, Complex]:
        x = np.zeros(response.shape[1], dtype=complex)
        score, x[list(self.drive)] = self.focus.settle(response[:, self.drive])
        return score, x


@dataclass(frozen=True, eq=False)
class Own:
    """A user's function of R and T. T has the rows of `users`, or of every position if there are none.

    It is shown only what the model knows: NaN for the `unknown` entries, and T without phase if `magnitudes`.
    """

    function: OwnFunction
    users: tuple[int, ...] = ()
    drives: tuple[Drive, ...] = ()  # as `drives` gives them; none if any signal will do
    unknown: Bools | None = None  # (outputs, feeds)
    magnitudes: bool = False

    def outputs(self, network: Multiport) -> Ints:
        positions = np.array(self.users) if self.users else np.arange(network.positions)
        return np.concatenate([np.arange(network.feeds), network.ports + positions])

    def scores(self, response: Complex) -> Real:
        return np.array([self._call(one)[0] for one in np.ascontiguousarray(response.transpose(2, 0, 1))])

    def settle(self, response: Complex) -> tuple[float, Complex]:
        feeds = response.shape[1]
        score, signal = self._call(response.copy())
        if signal is None and not self.users:
            return score, np.zeros(0, dtype=complex)
        if signal is None:
            focus = Focus(self.users)
            settled = (Driven(focus, drive).settle(response[feeds:]) for drive in self.drives or [tuple(range(feeds))])
            return score, max(settled, key=lambda pair: pair[0])[1]
        x = np.asarray(signal)
        if x.size != feeds or x.dtype.kind not in "iufc" or not np.isfinite(x).all() or not x.any():
            raise InputError(f"{self._name} must give a feed signal of {feeds} finite numbers, not all zero.")
        if self.drives and not any(set(np.flatnonzero(x)) <= set(drive) for drive in self.drives):
            allowed = "; or ".join(map(numbered, self.drives))
            raise InputError(f"{self._name} gave a feed signal whose field the model lacks. Drive only feed {allowed}.")
        return score, unit(x.astype(complex).ravel())

    def finer(self) -> None:
        return None

    @property
    def _name(self) -> str:
        return f"The objective {getattr(self.function, '__name__', self.function)}"

    def _call(self, response: Complex) -> tuple[float, Any]:
        if self.unknown is not None:
            response = np.where(self.unknown, np.nan, response)
        r, t = response[: response.shape[1]], response[response.shape[1] :]
        try:
            answer = self.function(r, abs(t).astype(complex) if self.magnitudes else t)
        except Exception as error:
            raise InputError(
                f"{self._name} raised {type(error).__name__}: {error}. It is called with R {r.shape} and T {t.shape}."
            ) from error
        score, signal = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
        if not isinstance(score, float):
            value = np.asarray(score)
            if value.size != 1 or value.dtype.kind not in "biuf":
                raise InputError(
                    f"{self._name} returned {score!r:.60}. Return one real number to maximise, or that and the feed "
                    "signal as a pair."
                )
            score = float(value.item())
        return score, signal
