"""The prior on the coupling where the elements' places are known: couplings at one offset are expected to be alike.

How large and how alike is learnt from the data while it is fitted, so an antenna whose coupling is neither local nor
periodic gets a nearly even prior.
"""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power

_OFFSET_STEP = 0.125  # of the elements' spacing: offsets nearer than this are one
_BINS_PER_OCTAVE = 2  # of distance; the coupling's power falls by about 4 dB from one bin to the next
_STANDS_OUT = 2.0  # standard errors, from which an offset has a size of its own in place of its distance's
_LEAST = 0.3  # of a distance's standard error: a size that cannot be seen is not therefore 0


@dataclass(frozen=True, eq=False)
class Offsets:
    """The pairs of elements, grouped by the way from one to the other."""

    group: Ints  # (elements, elements); the diagonal is a group of its own
    sizes: Ints  # (groups,)
    distance: Ints  # (groups,): a bin

    def means(self, values: Complex | Real) -> Complex:
        sums = [np.bincount(self.group.ravel(), part.ravel(), len(self.sizes)) for part in (values.real, values.imag)]
        return np.asarray((sums[0] + 1j * sums[1]) / self.sizes, dtype=complex)


def offsets_of(places: Real, *, symmetric: bool) -> Offsets:
    ways = places[None] - places[:, None]
    distance = np.linalg.norm(ways, axis=2)
    np.fill_diagonal(distance, np.inf)
    spacing = float(np.median(distance.min(axis=1))) or 1.0
    steps = np.rint(ways / spacing / _OFFSET_STEP).astype(np.int64).clip(-(1 << 19), 1 << 19)
    keys = steps @ (1 << np.array([42, 21, 0]))
    keys = abs(keys) if symmetric else keys
    np.fill_diagonal(keys, np.iinfo(np.int64).min)
    _, first, group, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    octaves = np.log2(np.clip(distance.ravel()[first] / spacing, 1, 1e6))
    return Offsets(group.reshape(keys.shape), sizes, np.rint(_BINS_PER_OCTAVE * octaves).astype(int))


def offset_variances(offsets: Offsets, seen: Complex, noise: Real) -> tuple[Real, Real]:
    """For each offset, the variance of its couplings about their mean, and that of the mean. `seen` is an unbiased
    estimate of C, whose entries have the variances `noise`."""
    means, noises, sizes = offsets.means(seen), offsets.means(noise).real, offsets.sizes
    scatter = offsets.means(power(seen - means[offsets.group])).real * sizes / np.maximum(sizes - 1, 1)
    own = _smoothed(scatter - noises, noises / np.sqrt(np.maximum(sizes - 1, 1e-6)), offsets.distance)
    return own, _smoothed(power(means) - (noises + own) / sizes, (noises + own) / sizes, offsets.distance)


def _smoothed(estimates: Real, errors: Real, distance: Ints) -> Real:
    """Each group's power: its own where that stands out, else that of the other groups at its distance."""
    weight, limit = errors**-2, _STANDS_OUT * errors
    total = np.maximum(np.bincount(distance, weight), 1e-300)
    usual = np.maximum(np.bincount(distance, weight * np.minimum(estimates, limit)) / total, _LEAST * total**-0.5)
    smoothed: Real = np.maximum(estimates - limit / 2, usual[distance])
    return np.where(estimates > limit, smoothed, usual[distance])
