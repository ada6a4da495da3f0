"""The sum rate of several users, each with a stream of its own under a linear precoder."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Complex, Real, power
from dmacal.core.beamform.drives import Drive
from dmacal.core.beamform.maxmin import TINY
from dmacal.core.beamform.objectives import Driven, Focus, Objective
from dmacal.core.model.network import Multiport

_LEAST_RIDGE = 1e-7  # of the channel's power; with less, and more users than feeds, rounding spoils the scores
_MOST_REFINEMENTS, _SETTLED = 300, 1e-6  # bit/s/Hz in one step


def sinr(powers: Real, noise: float) -> Real:
    """(..., users), from the power (..., users, streams) of each stream at each user."""
    interference = (powers * (1 - np.eye(powers.shape[-1]))).sum(axis=-1)
    ratio: Real = powers.diagonal(axis1=-2, axis2=-1) / (interference + noise)
    return ratio


def sum_rate(powers: Real, noise: float) -> Real:
    """(...,), in bit/s/Hz."""
    rate: Real = np.log1p(sinr(powers, noise)).sum(axis=-1) / np.log(2)
    return rate


@dataclass(frozen=True)
class SumRate:
    """The sum of the users' log2(1 + SINR), averaged over the band, with nothing sent to the nulls.

    Configurations are scored under regularised zero forcing, and only the best have their precoder refined.
    """

    users: tuple[int, ...]
    nulls: tuple[int, ...]
    noise: float

    def rows(self, network: Multiport) -> Complex:
        return Focus(self.users, self.nulls).rows(network)

    def settings(self) -> dict[str, Any]:
        return {"objective": "rate", "reflection_weight": 0.0}

    def is_rugged(self, feeds: int) -> bool:
        return len(self.users) > 1 or bool(self.nulls)

    def searches(self, drives: Sequence[Drive]) -> Sequence[Objective]:
        return [Driven(self, drive) for drive in drives]

    def finer(self) -> None:
        return None

    def utility(self, scores: Real) -> Real:
        return scores

    def shortfall(self, score: float, received: Complex, errors: Real) -> Real:
        wanted = np.eye(len(self.users), dtype=bool)
        powers = np.where(wanted, np.maximum(abs(received) - errors, 0) ** 2, power(received) + errors**2)
        lost: Real = score - sum_rate(powers, self.noise).mean(axis=1)
        return lost

    def scores(self, response: Complex) -> Real:
        channel = self._channel(response)
        best = np.zeros(channel.shape[2])
        for served, rate, _ in _zero_forcing(channel, self.noise):
            if served < channel.shape[1] - len(self.nulls) and not (rate > best).any():
                break
            best = np.fmax(best, rate)
        mean: Real = best.reshape(-1, response.shape[2]).mean(axis=0)
        return mean

    def settle(self, response: Complex) -> tuple[float, Complex]:
        channel = self._channel(response[:, :, None].copy())
        mixes = np.stack([mix.transpose(2, 0, 1) for _, _, mix in _zero_forcing(channel, self.noise)])
        rows = channel.transpose(2, 0, 1)  # (frequencies, users, feeds)
        starts = rows.conj().mT @ mixes
        rates, precoders = _refined(rows, starts / np.maximum(_norms(starts, -2), TINY), self.noise)
        return float(rates.max(axis=0).mean()), precoders[rates.argmax(axis=0), np.arange(len(rows))]

    def _channel(self, response: Complex) -> Complex:
        """The users' rows (users, feeds, frequencies × N), less what would reach the nulls."""
        outputs, feeds = len(self.users + self.nulls), response.shape[1]
        rows = response.reshape(-1, outputs, *response.shape[1:]).transpose(1, 2, 0, 3).reshape(outputs, feeds, -1)
        return Focus(self.users, self.nulls).steered(rows, len(self.nulls))


def _zero_forcing(channel: Complex, noise: float) -> Iterator[tuple[int, Real, Complex]]:
    """For all the users, then each time without the one that costs most power: how many are served, their rate (N,)
    with equal shares of the power, and M (users, users, N), whose columns in Hᴴ M are their beams.

    M is (H Hᴴ + ridge)⁻¹, so the users receive H Hᴴ M = I − ridge M.
    """
    users, _, count = channel.shape
    identity, each = np.eye(users)[:, :, None], np.arange(count)
    mix = np.stack([(channel * row.conj()).sum(axis=1) for row in channel], axis=1)
    ridge = np.maximum(users * noise, _LEAST_RIDGE * mix.trace().real)
    mix += identity * ridge
    for pivot in range(users):  # Gauss-Jordan, since a LAPACK call for each small matrix takes far longer
        column, scale = mix[:, pivot].copy(), 1 / mix[pivot, pivot].real
        mix[:, pivot], column[pivot] = identity[:, pivot], 0
        mix[pivot] *= scale
        mix -= column[:, None] * mix[pivot]
    is_served = np.ones((users, count), dtype=bool)
    for served in range(users, 0, -1):
        diagonal, squares = mix.diagonal().real.T, power(mix)
        share = is_served / (served * np.maximum(diagonal - ridge * squares.sum(axis=0), 1e-100))
        interference = ridge**2 * (squares * (1 - identity) * share).sum(axis=1)
        wanted = share * (1 - ridge * diagonal) ** 2
        yield served, np.log1p(wanted / (interference + noise)).sum(axis=0) / np.log(2), mix
        if served > 1:
            out = diagonal.argmax(axis=0)
            is_served[out, each] = False
            mix = mix - (mix[:, out, each] / diagonal[out, each])[:, None] * mix[out, :, each].T
            mix *= is_served & is_served[:, None]


def _refined(rows: Complex, precoders: Complex, noise: float) -> tuple[Real, Complex]:
    """The rates and the precoders (starts, frequencies, feeds, users) after weighted minimum mean square error steps.

    Each step finds the users' best receive gains, and then the precoder with the least weighted error under those.
    """
    gram, identity = rows @ rows.conj().mT, np.eye(rows.shape[1])
    silent = ~precoders.any(axis=(-2, -1), keepdims=True)  # nothing reaches any user, so any precoder will do
    precoders = _unit(np.where(silent, 1, precoders))
    rates = sum_rate(power(rows @ precoders), noise)
    for _ in range(_MOST_REFINEMENTS):
        received = rows @ precoders
        gains = received.diagonal(axis1=-2, axis2=-1) / (power(received).sum(axis=-1) + noise)
        weights = 1 + sinr(power(received), noise)
        costs = weights * power(gains)
        system = costs[..., None] * gram
        ridge = noise * costs.sum(axis=-1) + 1e-13 * system.trace(axis1=-2, axis2=-1).real + 1e-100
        mixes = np.linalg.solve(system + ridge[..., None, None] * identity, (weights * gains)[..., None] * identity)
        trial = _unit(rows.conj().mT @ mixes)
        gained = sum_rate(power(rows @ trial), noise) - rates
        precoders, rates = np.where(gained[..., None, None] > 0, trial, precoders), rates + gained.clip(0)
        if gained.max() < _SETTLED:
            break
    return rates, precoders


def _norms(values: Complex, axes: int | tuple[int, int]) -> Real:
    return np.asarray(np.sqrt(power(values).sum(axis=axes, keepdims=True)))


def _unit(precoders: Complex) -> Complex:
    return np.asarray(precoders / np.maximum(_norms(precoders, (-2, -1)), TINY))
