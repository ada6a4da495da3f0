"""The bench's noise, measured from the data themselves. It sets the ceiling of any model's accuracy."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, power
from dmacal.core.data.asymmetry import Asymmetry, asymmetry_of
from dmacal.core.data.measurements import Measurements, distinct, entry_means
from dmacal.core.data.repeats import repeat_noise
from dmacal.core.data.rounding import rounding_noise

_CONTRADICTS = 2.5  # the ratio at which two estimates of a variance disagree by more than chance
_MEDIAN_EFFICIENCY = 0.4  # a median of squares is as sure as a mean of this share of them
_FEWEST_TOGGLES = 8
_VOTING_FREQUENCIES = 9


@dataclass(frozen=True)
class Noise:
    variance: float | None  # of one entry, complex or a magnitude; None if nothing in the data shows it
    samples: float = 1.0  # how many squares that is the mean of
    reciprocal: bool = True  # false if R is more asymmetric than its noise and its ports' errors explain
    symmetric: bool = True  # false if it is more asymmetric than its noise alone explains


def reflection_noise(data: Measurements, asymmetry: Asymmetry | None = None) -> Noise:
    """From repeats, from the asymmetry of R, and from the toggles. `data` has one frequency.

    Whatever else made R asymmetric would pass for noise and flatter the model. So the asymmetry counts only if
    nothing shows that the noise is lower.
    """
    r = data.r[:, 0]
    asymmetry = asymmetry or asymmetry_of(r, data.configs)
    repeated, toggled = _repeated(r, distinct(data.configs)[1], phase=True), _toggled(data.configs, r)
    if asymmetry is None:
        return toggled if repeated.variance is None else repeated
    others = [noise for noise in (repeated, toggled) if noise.variance is not None]
    lowest = min(others, key=lambda noise: noise.variance or 0.0, default=Noise(None))
    bound = min(np.inf if lowest.variance is None else lowest.variance, asymmetry.typical or np.inf)
    if asymmetry.switched or asymmetry.remaining > _CONTRADICTS * bound:
        return Noise(lowest.variance, lowest.samples, reciprocal=False, symmetric=False)
    own = Noise(asymmetry.remaining, _MEDIAN_EFFICIENCY * asymmetry.samples)
    lower = repeated.variance is not None and repeated.variance < asymmetry.remaining / _CONTRADICTS**0.5
    return replace(repeated if lower else own, symmetric=asymmetry.gains is None)


def symmetric_band(data: Measurements) -> bool:
    """Whether R is symmetric at most of several frequencies. Chance alone would make one of many look otherwise."""
    sample = np.unique(np.linspace(0, len(data.frequency_hz) - 1, _VOTING_FREQUENCIES).round().astype(int))
    votes = [reflection_noise(data.select_frequency(k)).symmetric for k in sample] if len(sample) > 2 else []
    return data.has_r and 2 * sum(votes) > len(sample)


def transmission_noise(data: Measurements, unexplained: Noise, reflection: Noise) -> Noise:
    """From repeats or toggles or, failing those, from what a linear fit leaves `unexplained`.

    That includes the model's own error, so it is held to the noise of R: the same receivers measure both.
    """
    groups = distinct(data.configs)[1][data.t_row] * data.positions + data.t_position
    repeated = _repeated(data.t[:, 0], groups, phase=data.phase)
    if repeated.variance is not None:
        return repeated
    if reflection.variance is None:
        return _toggled(*_sparse_scans(data)) if data.phase else repeated
    if unexplained.variance is None:
        return unexplained
    held = Noise(reflection.variance / (1 if data.phase else 2), reflection.samples)
    return min(unexplained, held, key=lambda noise: noise.variance or 0.0)


def _repeated(values: Complex, groups: Ints, *, phase: bool) -> Noise:
    counts = entry_means(values, np.unique(groups, return_inverse=True)[1], len(groups))[1]
    differences = int(np.maximum(counts - 1, 0).sum())
    variance = repeat_noise(values, groups, phase=phase)
    if variance is not None:  # repeats that agree exactly say nothing, except that the readings may be rounded
        variance = max(variance, rounding_noise(values, phase=phase)) or None
    return Noise(variance, max(_MEDIAN_EFFICIENCY * differences / (2 - phase), 1))


def _sparse_scans(data: Measurements) -> tuple[Ints, Complex]:
    """The reference and the toggles, and their T as matrices of the positions that saw the reference."""
    on = np.count_nonzero(data.configs, axis=1)[data.t_row]
    positions = np.unique(data.t_position[on == 0])
    wanted = (on <= 1) & np.isin(data.t_position, positions)
    configs, index = distinct(data.configs[data.t_row[wanted]])
    t = np.full((len(configs), len(positions), data.feeds), np.nan, dtype=complex)
    t[index, np.searchsorted(positions, data.t_position[wanted])] = data.t[wanted, 0]
    return configs, t


def _toggled(configs: Ints, values: Complex) -> Noise:
    """One element's change has rank one in any form of the model, so the rest of it is noise."""
    on, whole = np.count_nonzero(configs, axis=1), ~np.isnan(values).any(axis=(1, 2))
    references, toggles = values[whole & (on == 0)], values[whole & (on == 1)]
    spare = (values.shape[1] - 1) * (values.shape[2] - 1)
    if not len(references) or len(toggles) < _FEWEST_TOGGLES or spare < 1:
        return Noise(None)
    rest = (np.linalg.svd(toggles - references.mean(axis=0), compute_uv=False)[:, 1:] ** 2).sum(axis=1)
    # The median of a sum of `spare` squares lies a third of one below its mean.
    variance = float(np.median(rest)) / (spare - 1 / 3) / (1 + 1 / len(references))
    # All the toggles share the reference's noise, which therefore does not average out.
    samples = min(_MEDIAN_EFFICIENCY * spare * len(toggles), values[0].size * (1 + len(references)) ** 2)
    return Noise(variance, samples) if variance > 1e-20 * float(power(toggles).mean()) else Noise(None)
