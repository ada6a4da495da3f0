"""The scene behind some recordings: its posterior mean and error, under a Gaussian prior that treats all points alike.

Neither the noise nor the scene's power need be known. Their ratio is averaged over, weighted by its evidence.
"""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.errors import InputError
from dmacal.core.base.memory import require_memory
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.field.targets import known_feeds
from dmacal.core.model.model import Model
from dmacal.core.plans.plan import random_configs
from dmacal.core.sense.recordings import recordings

_SNRS = 10 ** (np.arange(-20, 101) / 10)  # that are weighed, a decibel apart
_NOISE_STEP = 0.05  # in the logarithm of its variance
_COMMON_ODDS = 20.0  # before the evidence, that all the recordings have the same noise

# Recordings that share a sensing matrix: their numbers, the matrix (readings, points), and (recordings, readings).
Problem = tuple[Ints, Complex, Complex]


@dataclass(frozen=True, eq=False)
class Scene:
    """Each has one row for each recording, which is NaN if that has no readings."""

    amplitudes: Complex  # (recordings, points)
    errors: Real  # the RMS error of each
    snr: Real  # the mean power of a reading from the scene, over the noise
    relative_error: Real  # the errors' power over the scene's


def one_way(model: Model, data: Measurements) -> list[Problem]:
    """The scene is at the model's positions, and sends to the antenna or receives from it."""
    configs, groups = recordings(data, known_feeds(model))
    t = _fields(model, configs, sum(len(group.feed) for group in groups))
    problems = []
    for group in groups:
        matrix = t[group.config, group.frequency, :, group.feed]
        if (known := ~np.isnan(matrix).any(axis=1)).any():
            problems.append((group.positions, matrix[known], group.values[:, known]))
    return problems


def echoes(model: Model, data: Measurements) -> list[Problem]:
    """The scene scatters once, and adds T(r)ᵀ T(r) times its amplitude at each point r to the R of the model."""
    configs, config_of = distinct(data.configs)
    change = data.r - model.predict(configs, [])[0][config_of]
    row, frequency, out, into = np.nonzero(~np.isnan(change))
    t, config = _fields(model, configs, len(row)), config_of[row]
    matrix = t[config, frequency, :, out] * t[config, frequency, :, into] * _receive_gains(model)[frequency, out, None]
    known = ~np.isnan(matrix).any(axis=1)
    return [(np.zeros(1, dtype=int), matrix[known], change[row, frequency, out, into][None, known])] * bool(known.any())


def _fields(model: Model, configs: Ints, readings: int) -> Complex:
    size = 16 * model.positions * (2 * len(configs) * len(model.networks) * model.feeds + 4 * readings)
    require_memory(size, f"an image of {model.positions:,} points", "Give fewer points, or a narrower --band")
    return model.predict(configs)[1]


def _receive_gains(model: Model) -> Complex:
    """(frequencies, feeds): each feed's gain as a receiver over that as a source, against the first feed's. It is what
    makes R asymmetric, and 1 where R does not show it."""
    configs = random_configs(np.random.default_rng(0), 20, model.elements, model.states)
    r = model.predict(model.ties.expand(configs[:, model.ties.free]) if model.ties else configs, [])[0]
    r -= r.mean(axis=0)
    with np.errstate(invalid="ignore"):
        gains: Complex = (r[..., 0] * r[..., 0, :].conj()).sum(axis=0) / power(r[..., 0, :]).sum(axis=0)
    return np.where(np.isfinite(gains), gains, 1)


@dataclass(frozen=True, eq=False)
class _Spectrum:
    """One recording in the singular vectors of its matrix. The last three are for each ratio of scene to noise."""

    number: int
    vectors: Complex  # (rank, points)
    sizes: Real
    projected: Complex
    readings: int
    ratios: Real  # a point's variance over the noise's
    misfit: Real  # yᴴ (I + ratio A Aᴴ)⁻¹ y
    complexity: Real  # the logarithm of that matrix's determinant

    def log_likelihood(self, noises: Real) -> Real:
        """(noises, ratios)."""
        return np.asarray(-self.readings * np.log(noises)[:, None] - self.complexity - self.misfit / noises[:, None])


@own_threads()
def reconstruct(problems: list[Problem], count: int, snr: float | None = None) -> Scene:
    """The scenes of `count` recordings. A stated `snr` is taken as it is."""
    snrs = _SNRS if snr is None else np.array([snr])
    spectra = [spectrum for problem in problems for spectrum in _spectra(problem, snrs)]
    if not spectra:
        raise InputError("Nothing was recorded where the model knows the field: every such reading is NaN or 0.")
    shape = (count, problems[0][1].shape[1])
    scene = Scene(np.full(shape, np.nan, dtype=complex), np.full(shape, np.nan), *np.full((2, count), np.nan))
    for one, noises in zip(spectra, _noises(spectra), strict=True):
        weights = np.exp((logs := one.log_likelihood(noises)) - logs.max())
        of_ratio, noise = weights.sum(axis=0) / weights.sum(), noises @ weights / weights.sum()
        gains = one.ratios[:, None] * one.sizes / (1 + one.ratios[:, None] * one.sizes**2)
        estimates = gains * one.projected
        mean, prior = of_ratio @ estimates, float(noise @ one.ratios)
        # What the readings leave of the prior, and the doubt about the ratio.
        along = noise * one.ratios @ (1 - gains * one.sizes) + of_ratio @ power(estimates - mean)
        unseen = (1 - power(one.vectors).sum(axis=0)).clip(0)
        variances = along @ power(one.vectors) + prior * unseen
        scene.amplitudes[one.number], scene.errors[one.number] = mean @ one.vectors.conj(), np.sqrt(variances)
        scene.snr[one.number] = np.exp(of_ratio @ np.log(snrs))
        scene.relative_error[one.number] = variances.sum() / (variances.sum() + power(mean).sum())
    return scene


def _spectra(problem: Problem, snrs: Real) -> list[_Spectrum]:
    numbers, matrix, values = problem
    left, sizes, vectors = np.linalg.svd(matrix, full_matrices=False)
    if not sizes.any():
        return []
    ratios = snrs * len(matrix) / (sizes**2).sum()
    spread = 1 + ratios[:, None] * sizes**2
    projected = values @ left.conj()
    misfits = power(projected) @ (1 / spread.T) + power(values - projected @ left.T).sum(axis=1, keepdims=True)
    complexity = np.log(spread).sum(axis=1)
    return [
        _Spectrum(number, vectors, sizes, own, len(matrix), ratios, misfit, complexity)
        for number, own, misfit in zip(numbers.tolist(), projected, misfits, strict=True)
        if misfit.any()
    ]


def _noises(spectra: list[_Spectrum]) -> list[Real]:
    """The variances that each recording's noise may have. One receiver's noise is common to all, and is then known far
    better; the model's error is not, as it grows with the signal. The evidence decides."""
    best = np.log([one.misfit / one.readings for one in spectra])
    noises = np.exp(np.arange(best.min() - 1, best.max() + 3, _NOISE_STEP))
    evidence = np.array([_log_sum(one.log_likelihood(noises)) for one in spectra])
    common = evidence.sum(axis=0)
    separate = _log_sum(evidence).sum() - (len(spectra) - 1) * np.log(len(noises))
    if len(spectra) > 1 and _log_sum(common) + np.log(_COMMON_ODDS) > separate:
        noises = noises[common.argmax(), None]
    return [noises] * len(spectra)


def _log_sum(logs: Real) -> Real:
    top = logs.max(axis=-1, keepdims=True)
    return np.asarray(top[..., 0] + np.log(np.exp(logs - top).sum(axis=-1)))
