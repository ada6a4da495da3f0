"""The feeds' gains and the elements' loads with which a network explains other responses, by Levenberg-Marquardt.

A fitted network differs from the real one by a Möbius map of each load. So whatever happens to a real load is some
change of the fitted one, and the coupling can stay as it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.model.error_bars import outgoing
from dmacal.core.model.network import Multiport

_MOST_STEPS = 60
_LIGHT_DAMPING = 1e-2
_CONVERGED = 0.97  # the share of the squared error that a lightly damped step leaves


@dataclass(frozen=True, eq=False)
class Responses:
    """`values[q, k, j]` is what receiver k heard of feed j, or NaN. Without `phase` they are magnitudes."""

    configs: Ints
    receivers: Ints  # rows of S: feeds or positions
    values: Complex
    phase: bool = True

    @cached_property
    def seen(self) -> Bools:
        return np.asarray(~np.isnan(self.values))

    def select(self, keep: Bools) -> "Responses":
        return replace(self, configs=self.configs[keep], values=self.values[keep])


@dataclass(frozen=True, eq=False)
class Altered:
    """A network with other loads, behind cables with these one-way gains."""

    original: Multiport  # `referenced`
    gains: Complex  # (feeds,)
    loads: Complex

    @cached_property
    def network(self) -> Multiport:
        s, feeds = self.original.s.copy(), len(self.gains)
        s[:feeds] *= self.gains[:, None]
        s[:, :feeds] *= self.gains
        return Multiport(s, self.loads, self.original.sag).referenced

    def predict(self, like: Responses) -> Complex:
        values = self.network.s[like.receivers] @ self.network.incident(like.configs)
        return np.where(like.seen, values if like.phase else abs(values), np.nan)

    def misfit(self, target: Responses) -> float:
        return mean_square(target.values - self.predict(target))

    def only(self, ports: Bools) -> "Altered":
        """With every other feed and element as it was."""
        cables, elements = np.split(ports, [len(self.gains)])
        loads = np.where(elements[:, None], self.loads, self.original.loads)
        return Altered(self.original, np.where(cables, self.gains, 1), loads)

    def load_sensitivities(self, like: Responses) -> Complex:
        """(entries, elements): the derivative of each measured entry in each element's present load."""
        network, feeds = self.network, self.network.feeds
        rows, (config, receiver, feed) = network.s[like.receivers], np.nonzero(like.seen)
        arriving = network.s[feeds : network.ports] @ network.incident(like.configs)
        leaving = rows[:, feeds:].T + network.block("MM").T @ outgoing(network, like.configs, rows)
        derivatives: Complex = leaving[config, :, receiver] * arriving[config, :, feed]
        return derivatives


def mean_square(values: Complex) -> float:
    return float(np.nanmean(power(values)))


def fit_alteration(network: Multiport, target: Responses) -> Altered:
    network = replace(network, sheet=None, error_model=None).referenced
    starts = [Altered(network, np.ones(network.feeds, dtype=complex), network.loads)]
    if target.phase:  # a cable may have turned by any angle, which is too far for a linear step
        starts.append(replace(starts[0], gains=_gains(starts[0].predict(target), target)))
    start = min(starts, key=lambda one: one.misfit(target))
    return refined(start, target, np.ones(network.feeds + network.elements, dtype=bool))


def refined(best: Altered, target: Responses, free: Bools) -> Altered:
    """With only the gains and loads of the `free` ports, feeds and then elements, fitted."""
    feeds, least, damping = len(best.gains), best.misfit(target), _LIGHT_DAMPING
    unknowns = np.repeat(free, np.where(np.arange(len(free)) < feeds, 1, best.loads.shape[1]))
    step = np.zeros(len(unknowns), dtype=complex)
    for _ in range(_MOST_STEPS if free.any() else 0):
        normal, gradient = _normal_equations(best, target, unknowns)
        scale = np.diag(normal.diagonal() + 1e-6 * normal.diagonal().mean() + 1e-300)
        while damping < 1e4:
            step[unknowns] = np.linalg.solve(normal + damping * scale, gradient).view(complex)
            loads = best.loads + step[feeds:].reshape(best.loads.shape)
            trial = Altered(best.original, best.gains * np.exp(step[:feeds]), loads)
            if (found := trial.misfit(target)) < least:
                break
            damping *= 8
        else:
            break
        converged = found > _CONVERGED * least and damping <= _LIGHT_DAMPING
        best, least, damping = trial, found, max(damping / 8, 1e-9)
        if converged or least < 1e-12 * mean_square(target.values):
            break
    return best


def _gains(predicted: Complex, target: Responses) -> Complex:
    """Phases alone, from how each entry's variation correlates with the predicted one."""
    means = np.nansum(predicted, axis=0) / np.maximum(target.seen.sum(axis=0), 1)
    products = np.nansum((predicted - means).conj() * target.values, axis=0)
    if target.receivers[0] >= predicted.shape[-1]:  # positions, which lie behind no feed's cable
        return np.asarray(np.exp(1j * np.angle(products.sum(axis=0))))
    gains = np.exp(1j * np.angle(np.linalg.svd(products + products.T)[0][:, 0]))
    gains *= np.exp(0.5j * np.angle(gains.conj() @ products @ gains.conj()))
    return np.asarray(gains if gains.real.sum() >= 0 else -gains)  # R cannot tell the two apart


def _normal_equations(at: Altered, target: Responses, unknowns: Bools) -> tuple[Real, Real]:
    """In the real and imaginary parts, in turn, of each gain's logarithm and each load."""
    (config, receiver, feed), feeds = np.nonzero(target.seen), np.arange(at.network.feeds)
    predicted = at.predict(replace(target, phase=True))[target.seen]
    passes = (feed[:, None] == feeds).astype(int) + (target.receivers[receiver, None] == feeds)
    in_state = target.configs[config, :, None] == np.arange(at.network.states)
    of_loads = (at.load_sensitivities(target)[..., None] * in_state).reshape(len(predicted), -1)
    jacobian = np.ascontiguousarray(np.hstack([passes * predicted[:, None], of_loads])[:, unknowns])
    if not target.phase:
        along = (jacobian.conj() * np.sign(predicted)[:, None]).view(float)
        return along.T @ along, along.T @ (target.values[target.seen].real - abs(predicted))
    adjoint = jacobian.conj().T
    normal = adjoint @ jacobian
    real = np.kron(normal.real, np.eye(2)) + np.kron(normal.imag, [[0, -1], [1, 0]])
    return real, (adjoint @ (target.values[target.seen] - predicted)).view(float)
