"""What a search maximises. Every objective scores a configuration by the best that any feed signal can do with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Real, power
from dmacal.core.base.errors import InputError, numbered
from dmacal.core.beamform.drives import Drive
from dmacal.core.beamform.maxmin import FINE_SWEEPS, QUICK_SWEEPS, TINY, best_signal, unit, weakest_intensity
from dmacal.core.model.network import Multiport

# A user's own objective: (R, T) gives a score, or a score and the feed signal or a precoder.
OwnFunction = Callable[[Complex, Complex], Any]


class Objective(Protocol):
    """Over a band, the outputs of a response are those of the first frequency, then of the second, and so on."""

    def rows(self, network: Multiport) -> Complex:
        """Its outputs: rows of `network.s`, or combinations of them, whose response to the feeds it reads."""

    def scores(self, response: Complex) -> Real:
        """The scores (N,) of N responses (outputs, feeds, N), which it may overwrite."""

    def settle(self, response: Complex) -> tuple[float, Complex]:
        """The final score of one response (outputs, feeds), with the feed signal (feeds,) or the precoder
        (frequencies, feeds, users) that gives it."""

    def finer(self) -> "Objective | None":
        """A slower and closer version, if `scores` only estimates."""


class Goal(Objective, Protocol):
    """The objective of a beam."""

    @property
    def users(self) -> tuple[int, ...]: ...

    @property
    def nulls(self) -> tuple[int, ...]: ...

    def settings(self) -> dict[str, Any]:
        """Its name and its options, as they are recorded."""

    def is_rugged(self, feeds: int) -> bool:
        """Whether it has so many local optima that a tabu search pays."""

    def searches(self, drives: Sequence[Drive]) -> Sequence[Objective]:
        """What to search under, if a beam may use the feeds of any one of these drives."""

    def utility(self, scores: Real) -> Real:
        """Scores on the scale of `shortfall`."""

    def shortfall(self, score: float, received: Complex, errors: Real) -> Real:
        """How much of its utility a beam loses (N,), if the waves `received` (frequencies, users, streams) are worse
        than predicted by each of N sets of `errors`."""


@dataclass(frozen=True)
class Focus:
    """The weakest user's intensity over (1 + reflection_weight × reflected power), with nothing sent to the nulls."""

    users: tuple[int, ...]
    nulls: tuple[int, ...] = ()
    reflection_weight: float = 0.0
    sweeps: int = QUICK_SWEEPS

    def rows(self, network: Multiport) -> Complex:
        feeds = np.arange(network.feeds if self.reflection_weight else 0)
        return network.s.take(np.concatenate([feeds, network.ports + np.array(self.nulls + self.users)]), axis=0)

    def settings(self) -> dict[str, Any]:
        return {"objective": "focus", "reflection_weight": self.reflection_weight}

    def is_rugged(self, feeds: int) -> bool:
        return bool(self.nulls or self.reflection_weight) or len(self.users) > max(1, feeds // 2)

    def searches(self, drives: Sequence[Drive]) -> Sequence[Objective]:
        return [Driven(self, drive) for drive in drives]

    def utility(self, scores: Real) -> Real:
        """An amplitude, from which an error bar can be subtracted however large it is."""
        return np.sqrt(scores)

    def shortfall(self, score: float, received: Complex, errors: Real) -> Real:
        weakest = abs(received).min()
        lost: Real = weakest - (abs(received) - errors).min(axis=(1, 2, 3))
        return lost * float(np.sqrt(score) / max(weakest, TINY**0.5))

    def scores(self, response: Complex) -> Real:
        return weakest_intensity(self.steered(response, len(response) - len(self.users)), self.sweeps)

    def finer(self) -> "Focus | None":
        return replace(self, sweeps=FINE_SWEEPS) if len(self.users) > 2 else None

    def settle(self, response: Complex) -> tuple[float, Complex]:
        # Rows of the identity, steered with the users' rows, become the map back to the feeds' own signals.
        stacked = np.vstack([response, np.eye(response.shape[1])])[:, :, None]
        rows, back = np.split(self.steered(stacked, len(response) - len(self.users))[:, :, 0], [len(self.users)])
        signal = best_signal(rows)
        return float(power(rows @ signal).min()), unit(back @ signal)

    def steered(self, response: Complex, avoided: int) -> Complex:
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
    """An objective with some of the feeds. The others get no signal."""

    objective: Objective
    drive: Drive

    def rows(self, network: Multiport) -> Complex:
        return self.objective.rows(network)

    def scores(self, response: Complex) -> Real:
        return self.objective.scores(response if len(self.drive) == response.shape[1] else response[:, self.drive])

    def finer(self) -> "Driven | None":
        return Driven(finer, self.drive) if (finer := self.objective.finer()) else None

    def settle(self, response: Complex) -> tuple[float, Complex]:
        score, x = self.objective.settle(response[:, self.drive])
        return score, np.eye(response.shape[1])[:, self.drive] @ x if len(x) else x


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
    nulls: tuple[int, ...] = ()

    def rows(self, network: Multiport) -> Complex:
        positions = np.array(self.users) if self.users else np.arange(network.positions)
        return network.s.take(np.concatenate([np.arange(network.feeds), network.ports + positions]), axis=0)

    def settings(self) -> dict[str, Any]:
        return {"objective": getattr(self.function, "__name__", "own"), "reflection_weight": 0.0}

    def is_rugged(self, feeds: int) -> bool:
        return True

    def searches(self, drives: Sequence[Drive]) -> Sequence[Objective]:
        return [self]

    def utility(self, scores: Real) -> Real:
        return scores

    def shortfall(self, score: float, received: Complex, errors: Real) -> Real:
        """None, since there is no telling what an error does to the function."""
        return np.zeros(len(errors))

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
        is_precoder = len(self.users) > 1 and x.shape in ((feeds, len(self.users)), (1, feeds, len(self.users)))
        if not (x.size == feeds or is_precoder) or x.dtype.kind not in "iufc" or not 0 < np.linalg.norm(x) < np.inf:
            raise InputError(
                f"{self._name} must give a feed signal of {feeds} finite numbers, not all zero, or a precoder with "
                "one such column for each user."
            )
        x = x.astype(complex).reshape(feeds, -1)
        if self.drives and not any(set(np.flatnonzero(x.any(axis=1))) <= set(drive) for drive in self.drives):
            allowed = "; or ".join(map(numbered, self.drives))
            raise InputError(f"{self._name} gave a feed signal whose field the model lacks. Drive only feed {allowed}.")
        return score, unit(x[None] if is_precoder else x.ravel())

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
