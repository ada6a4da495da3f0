"""A sequence of configurations that tells the points of a scene apart.

A recording is y = A s + noise, where s is the scene and A stacks the readings of each configuration for a unit
amplitude at each point. The sequence lowers the posterior variance of s, summed over the points (a Bayesian A-optimal
design). Each configuration in turn is improved by the search, given all the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Progress, Real, no_progress, power
from dmacal.core.base.errors import InputError
from dmacal.core.base.threads import own_threads
from dmacal.core.beamform.drives import Drive
from dmacal.core.beamform.objectives import Driven
from dmacal.core.beamform.search import optimise, untied
from dmacal.core.model.network import Multiport
from dmacal.core.model.ties import Ties
from dmacal.core.plans.plan import balanced_configs, random_configs

_MOST_FREQUENCIES = 8  # that the search sees of a band; each stands for its neighbours
_MOST_ECHO_POINTS = 1000  # an echo is not linear in the field, so its points cannot be compressed
_PASSES, _WORTH_A_PASS = 4, 0.03  # the share of the variance that the last pass must have removed
_TYPICAL = 200  # random configurations, whose mean power sets the noise
_RANDOM_SEQUENCES = 8


@dataclass(frozen=True, eq=False)
class Design:
    configs: Ints
    noise: float  # the variance of one reading, for a scene of unit variance
    error: float  # the scene's mean posterior variance
    random_error: float  # the same, for as many random configurations


def readings(t: Complex, *, echo: bool) -> Complex:
    """A (N, readings, points), from the T (frequencies, points, feeds, N) of N configurations.

    An echo comes back as it went, so R's two entries for a pair of feeds are one reading, with half the noise.
    """
    rows = t.transpose(3, 0, 2, 1)
    if echo:
        out, into = np.triu_indices(t.shape[2])
        rows = rows[:, :, out] * rows[:, :, into] * np.where(out == into, 1, np.sqrt(2))[:, None]
    return rows.reshape(len(rows), -1, t.shape[1])


@dataclass(frozen=True, eq=False)
class Information:
    """How much a configuration lowers the scene's variance, given the others.

    The scene's covariance is then L Lᴴ, and Lᴴ L = diag(variances). `factor` is L over the noise's deviation.
    """

    factor: Complex
    variances: Real
    echo: bool

    def rows(self, network: Multiport) -> Complex:
        return network.radiation if self.echo else self.factor.T @ network.radiation

    def scores(self, response: Complex) -> Real:
        seen = readings(response.reshape(-1, len(self.factor), *response.shape[1:]), echo=self.echo)
        seen = seen @ self.factor if self.echo else seen
        gains: Real
        if seen.shape[1] == 1:
            gains = power(seen[:, 0]) @ self.variances / (1 + power(seen[:, 0]).sum(axis=1))
        elif seen.shape[1] <= seen.shape[2]:
            seen = np.ascontiguousarray(seen)
            grams = seen @ seen.conj().mT, seen * self.variances @ seen.conj().mT
            gains = np.linalg.solve(np.eye(seen.shape[1]) + grams[0], grams[1]).trace(axis1=1, axis2=2).real
        else:
            left = np.linalg.inv(np.eye(seen.shape[2]) + seen.conj().mT @ seen).diagonal(axis1=1, axis2=2).real
            gains = (1 - left) @ self.variances
        return gains

    def settle(self, response: Complex) -> tuple[float, Complex]:
        """The feeds are read one at a time, so there is no signal to choose."""
        return float(self.scores(response[:, :, None])[0]), np.zeros(0, dtype=complex)

    def finer(self) -> None:
        return None


@own_threads()
def design_sequence(
    networks: list[Multiport],
    count: int,
    snr: float,
    *,
    drive: Drive,
    echo: bool = False,
    ties: Ties | None = None,
    fixed: Mapping[int, int],
    seed: int = 0,
    progress: Progress = no_progress,
) -> Design:
    """The scene is at the networks' positions. `snr` is the mean power of a reading under random configurations, from a
    scene of unit variance, over the noise."""
    if echo and networks[0].positions > _MOST_ECHO_POINTS:
        raise InputError(f"A sequence for an echo takes at most {_MOST_ECHO_POINTS:,} points. Give it a coarser grid.")
    band, fixed = untied([Multiport(one.s, one.loads, one.sag).referenced for one in networks], ties, fixed)
    rng, shape = np.random.default_rng([seed, 6]), (band[0].elements, band[0].states)
    points, band = band[0].positions, band if echo else _compressed(band)

    def held(configs: Ints) -> Ints:
        configs[:, list(fixed)] = list(fixed.values())
        return configs

    def matrix(band: list[Multiport], configs: Ints) -> Complex:
        t = np.stack([network.respond(configs)[1][:, :, drive] for network in band])
        return readings(t.transpose(0, 2, 3, 1), echo=echo)

    def error(configs: Ints) -> float:
        strengths = np.linalg.eigvalsh(sum(_gram(matrix([one], configs)) for one in band) / noise).clip(0)
        return float((1 / (1 + strengths)).sum() + points - len(strengths)) / points

    chosen = [band[index] for index in spread(len(band), _MOST_FREQUENCIES)]
    typical = held(random_configs(rng, _TYPICAL, *shape))
    each = len(drive) ** 2 if echo else len(drive)
    noise = float(np.mean([power(matrix([one], typical)).sum() for one in band])) / (_TYPICAL * each * snr)
    if not noise > 0:
        raise InputError("The model has no field at these points, so no configuration tells them apart.")
    deviation = np.sqrt(noise * len(chosen) / len(band))
    configs = held(balanced_configs(rng, count, *shape))
    rows, before = matrix(chosen, configs) / deviation, np.inf
    for turn in range(_PASSES):
        precision = _gram(rows)
        for slot in range(count):
            others = precision - _gram(rows[slot])
            strengths, vectors = np.linalg.eigh(others)
            variances = 1 / (1 + strengths.clip(0))
            goal = Driven(Information(vectors * np.sqrt(variances) / deviation, variances, echo), drive)
            configs[slot] = optimise(chosen, goal, fixed=fixed, starts=configs[slot, None]).config
            rows[slot] = matrix(chosen, configs[slot, None])[0] / deviation
            precision = others + _gram(rows[slot])
            progress(turn * count + slot + 1, _PASSES * count)
        left = float((1 / (1 + np.linalg.eigvalsh(precision).clip(0))).sum())
        if left > (1 - _WORTH_A_PASS) * before:
            break
        before = left
    random = [error(held(random_configs(rng, count, *shape))) for _ in range(_RANDOM_SEQUENCES)]
    return Design(ties.expand(configs) if ties else configs, noise, error(configs), float(np.mean(random)))


def spread(count: int, most: int) -> Ints:
    """The middles of at most so many equal parts of `range(count)`."""
    parts = min(count, most)
    return ((np.arange(parts) + 0.5) * count / parts).astype(int)


def _gram(rows: Complex) -> Complex:
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.conj().T @ flat


def _compressed(band: list[Multiport]) -> list[Multiport]:
    """With orthonormal mixtures of the points in their place: only as many as the antenna can see at all."""
    vectors, sizes, _ = np.linalg.svd(np.hstack([one.radiation for one in band]), full_matrices=False)
    basis = vectors[:, : max(1, int((sizes > 1e-6 * sizes[0]).sum()))].conj().T
    return [one.with_radiation(basis @ one.radiation) for one in band]
