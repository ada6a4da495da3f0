"""What the sheet expects of each port's field across the positions, and how it learns that from the scan.

A port's sources are independent Gaussians. Their variance is a background, whose profile all ports share, plus a few
spots of its own. What no source can give (echoes, errors of the stage) is white. In the background's eigenvectors a
port's covariance is then a diagonal matrix plus a narrow product, and nothing of the size of the sheet is inverted.
"""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, complex_noise, power

_TOLERANCE = 1e-8  # the share of the sources' power at the probe that the basis may miss
_BLOCK = 64  # vectors that the basis gains at a time
_SPOTS = 16  # sites with a variance of their own, for each port: enough for a source a wavelength across
_SPOT_GAIN = 4.0  # an estimate is shrunk towards 0, so its bare square would starve a spot before it is found
_BLUR = 0.35  # the share of a site's power that its neighbours get, so that a spot can still move
_PROFILE_BLURS, _PROFILE_FLOOR = 5, 0.1  # a sharp profile would lock in the first rounds' mistakes
_LEAST_BACKGROUND = 0.1  # of the ports' median: one port alone has too few positions to prove that its background is 0
_TINY = 1e-10  # fields are scaled to about 1; below this, rounding errors would take over


@dataclass(frozen=True, eq=False)
class Basis:
    """The propagation from the sources to the positions, as `fields @ mixing`, with orthonormal `fields`."""

    fields: Complex  # (positions, rank)
    mixing: Complex  # (rank, sources)

    @classmethod
    def of(cls, propagation: Complex) -> "Basis":
        """By random probing, since a scan often has far more positions than the aperture has fields."""
        positions, sources = propagation.shape
        if positions <= 2 * _BLOCK:
            return cls(np.eye(positions, dtype=complex), propagation)
        rng, total = np.random.default_rng(0), power(propagation).sum()
        fields, mixing = np.zeros((positions, 0), dtype=complex), np.zeros((0, sources), dtype=complex)
        while (room := min(positions, sources) - len(mixing)) and power(mixing).sum() < (1 - _TOLERANCE) * total:
            block = propagation @ complex_noise(rng, (sources, min(_BLOCK, room)))
            for _ in range(2):  # once leaves rounding errors that matter
                block = np.linalg.qr(block - fields @ (fields.conj().T @ block))[0]
            fields, mixing = np.hstack([fields, block]), np.vstack([mixing, block.conj().T @ propagation])
        return cls(fields, mixing)

    def diagonal(self, profile: Real) -> tuple["Basis", Real]:
        """The basis in which sources of these variances give uncorrelated fields, and the variances of those."""
        levels, turn = np.linalg.eigh((self.mixing * profile) @ self.mixing.conj().T)
        return Basis(self.fields @ turn, turn.conj().T @ self.mixing), levels.clip(0)


@dataclass(frozen=True, eq=False)
class Prior:
    profile: Real  # (sources,)
    background_variance: Real  # (ports,)
    white_variance: Real  # (ports,)
    spots: Ints  # (ports, count), of sources
    spot_variance: Real

    @classmethod
    def even(cls, basis: Basis, ports: int) -> "Prior":
        """Every source alike, and a field of unit variance."""
        background = np.full(ports, len(basis.fields) / power(basis.mixing).sum())
        none = np.zeros((ports, 0), dtype=int)
        return cls(np.ones(basis.mixing.shape[1]), background, np.full(ports, 0.01), none, none.astype(float))

    def focused(self, strengths: Complex, around: Ints, *, profile: bool) -> "Prior":
        """With the spots, and if asked the profile, where these strengths (sources, ports) are."""
        sites = around.shape[1]
        kinds = len(strengths) // sites
        density = _blurred(power(strengths).reshape(kinds, sites, -1).mean(axis=0), around)
        best = np.argpartition(-density, min(_SPOTS, sites) - 1, axis=0)[:_SPOTS]
        spots = np.vstack([best + kind * sites for kind in range(kinds)]).T
        variance = _SPOT_GAIN * np.tile(np.take_along_axis(density, best, axis=0).T, kinds)
        prior = replace(self, spots=spots, spot_variance=variance)
        if not profile:
            return prior
        shared = density.sum(axis=1) + _TINY**2
        for _ in range(_PROFILE_BLURS):
            shared = _blurred(shared, around)
        return replace(prior, profile=np.tile(shared / shared.mean() + _PROFILE_FLOOR, kinds) / (1 + _PROFILE_FLOOR))


def _blurred(density: Real, around: Ints) -> Real:
    blurred: Real = (1 - _BLUR) * density + _BLUR * density[around].mean(axis=0)
    return blurred


class Smoother:
    """Σ⁻¹ for each port, where Σ is the covariance of its field as seen through white noise of variance `noise`.

    `basis` and `levels` are `Basis.diagonal` of the prior's profile.
    """

    def __init__(self, basis: Basis, levels: Real, prior: Prior, noise: Real) -> None:
        self.basis, self._levels, self._prior = basis, levels, prior
        positions, rank = basis.fields.shape
        self._white = noise + prior.white_variance
        self.background_precision = 1 / (self._white[:, None] + prior.background_variance[:, None] * levels)
        spots = basis.mixing.T[prior.spots] * np.sqrt(prior.spot_variance)[..., None]
        self._left = spots * self.background_precision[:, None]
        adjoint = self._left.conj()
        self._right = np.linalg.inv(np.eye(spots.shape[1]) + adjoint @ spots.mT) @ adjoint
        self._diagonal = (self.background_precision - (self._left * self._right).real.sum(axis=1)).clip(_TINY)
        self._precision = (self._diagonal.sum(axis=1) + (positions - rank) / self._white) / positions
        self.variance: Real = (1 / self._precision - noise).clip(_TINY)  # of a field, given the other positions

    def solve(self, fields: Complex) -> Complex:
        """Σ⁻¹ times fields (positions, ports)."""
        inside = fields.T @ self.basis.fields.conj()
        solved = inside * self.background_precision - ((self._right @ inside[..., None]).mT @ self._left)[:, 0]
        whole: Complex = fields / self._white + self.basis.fields @ (solved.T - inside.T / self._white)
        return whole

    def strengths(self, fields: Complex, solved: Complex) -> Complex:
        """The likeliest sources (sources, ports), from the fields and `solve` of them."""
        prior, basis = self._prior, self.basis
        strengths = (
            np.outer(prior.profile, prior.background_variance)
            * ((solved.conj().T @ basis.fields) @ basis.mixing).conj().T
        )
        # Not the same formula with the spots' variance, which is so large that it would magnify the rounding errors.
        spots = (self._right @ (fields.T @ basis.fields.conj())[..., None])[..., 0] * np.sqrt(prior.spot_variance)
        strengths[prior.spots, np.arange(len(spots))[:, None]] += spots
        return strengths

    def evidence_update(self, solved: Complex, *, shared_white: bool) -> Prior:
        """The prior after one of MacKay's steps towards the likeliest background and white variances."""
        prior, inside = self._prior, power(solved.T @ self.basis.fields.conj())
        background = prior.background_variance * (inside @ self._levels) / (self._diagonal @ self._levels)
        found, expected = prior.white_variance * power(solved).mean(axis=0), prior.white_variance * self._precision
        white = prior.white_variance * (found.sum() / expected.sum() if shared_white else found / expected)
        least = max(_LEAST_BACKGROUND * float(np.median(background)), _TINY / self._levels.mean())
        return replace(prior, background_variance=background.clip(least), white_variance=white.clip(_TINY))
