"""A new user's row of [S_GF, S_GM] from a few pilots, by Bayesian linear regression.

Whatever reaches the user, directly or by an echo, has left the antenna in some direction. So its row is nearly a
combination of the rows of the scanned positions, whose covariance is the prior, with more weight on those that the
pilots point to. A diagonal term stands for directions that the scan missed. Its share, the user's level and the noise
are unknown, and are averaged over by their evidence.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import decibels
from dmacal.core.base.arrays import Complex, Real, power
from dmacal.core.base.errors import numbered
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.pipeline import FrequencyFit, Settings, refit_radiation
from dmacal.core.estimate.radiation.scans import scans_of, waves_of
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.validation import scan_groups
from dmacal.core.estimate.verdict.grading import Judgement
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import balanced_configs

_DIAGONAL_SHARES = np.geomspace(1e-3, 10, 5)  # the diagonal term's power, over that of the scan's covariance
_NOISE_SHARES = np.geomspace(1e-6, 1e2, 33)  # the noise, over the mean power of a pilot
# A few paths carry most of the power. More steps would find them better, but understate the error that is left.
_REWEIGHTINGS, _EVEN_SHARE = 2, 0.1
_SAMPLED_WAVES = 200  # of random configurations, over which an error is averaged
_MOST_LOSS_DB = 3.0  # a beam that loses half its power has failed


@dataclass(frozen=True, eq=False)
class RowPosterior:
    """Of one user's row g, for which T = g w."""

    mean: Complex  # (ports,)
    covariance: Complex  # (ports, ports): the variance of T is w^H covariance w
    noise: float  # the variance of one measured value


def are_pilots(data: Measurements, ports: int) -> bool:
    """Whether the usual position has no more equations than unknowns."""
    equations = np.bincount(data.t_position, (~np.isnan(data.t[:, 0])).sum(axis=1))
    return bool(np.median(equations[equations > 0]) <= ports)


@own_threads()
def fit_pilots(data: Measurements, fit: CouplingFit, settings: Settings) -> tuple[FrequencyFit, float]:
    """The network with each position of `data` as a user, and the decibels that the worst one's beam is expected to
    lose. `data` has one frequency, and phases. Any R in it is judged as in any refresh."""
    found = refit_radiation(data.without_t(), fit, settings) if data.has_r else FrequencyFit(fit.network, fit, None)
    if (of_r := found.reflection) and of_r.ceiling_db is None and of_r.verdict != "failed":
        found = replace(found, reflection=replace(of_r, reasons=()))  # so few sweeps cannot tell a change from noise
    data = data.select(~np.isin(data.sweeps, found.coupling.rejected))
    data = data.select_t(np.asarray(~np.isnan(data.t).all(axis=(1, 2))))
    network = found.network.referenced
    count = max(_SAMPLED_WAVES // network.feeds, 2 * network.states, 24)
    waves = network.incident(
        balanced_configs(np.random.default_rng([settings.seed, 17]), count, network.elements, network.states)
    )
    gram, varying = _gram(waves), _gram(waves - waves.mean(axis=0))
    rows, covariances = np.zeros((data.positions, network.ports), dtype=complex), np.zeros_like(gram)
    errors, losses_db, zetas_db = np.zeros(data.positions), {}, []
    for user, row in _posteriors(data, network, gram):
        rows[user], errors[user] = row.mean, _mean_power(row.covariance, gram)
        covariances += row.covariance / errors[user]
        known = _mean_power(np.outer(row.mean.conj(), row.mean), varying)
        unknown = _mean_power(row.covariance, varying)
        # A beam is matched to the part of the row that is known, and the rest adds to it incoherently.
        losses_db[user] = decibels(np.sqrt(1 + unknown / max(known, 1e-300)))
        zetas_db.append(decibels(np.sqrt((known + unknown) / errors[user])))
    network = network.with_radiation(rows)
    if network.error_model:  # the users share the shape of their errors, and each has its own size
        values, vectors = np.linalg.eigh(covariances / len(losses_db))
        whitener = (vectors * np.sqrt(np.maximum(values, 0))).conj().T
        model = network.error_model
        model = replace(model, of_t=model.of_t or model.of_r, weights=errors, scan_whitener=whitener)
        network = replace(network, error_model=model)
    judgement = _judged(losses_db, min(zetas_db), data.positions)
    if not (data.has_r or are_pilots(data, network.ports)):
        judgement = judgement.doubted(
            "What the fit leaves unexplained was taken for noise. If the antenna has changed instead, calibrate again."
        )
    return replace(found, network=network, transmission=judgement), max(losses_db.values())


def _gram(waves: Complex) -> Complex:
    """The mean of w w^H, over waves (Q, ports, feeds)."""
    columns = waves.transpose(1, 0, 2).reshape(waves.shape[1], -1)
    gram: Complex = columns @ columns.conj().T / columns.shape[1]
    return gram


def _mean_power(covariance: Complex, gram: Complex) -> float:
    return max(float((covariance * gram.T).sum().real), 1e-300)


def _posteriors(data: Measurements, network: Multiport, gram: Complex) -> Iterator[tuple[int, RowPosterior]]:
    sizes = ((network.radiation @ gram) * network.radiation.conj()).sum(axis=1).real
    paths = network.radiation[sizes > 0] / np.sqrt(sizes[sizes > 0, None])  # each of unit power in T
    # The scan shows how strongly each port radiates, but a few positions may lie in a port's null.
    incident, radiated = gram.diagonal().real, power(paths).sum(axis=0)
    alike = np.divide(1 / network.ports, incident, out=np.zeros(network.ports), where=incident > 1e-12 * incident.max())
    diagonal = np.diag(radiated / max(radiated @ incident, 1e-300) + alike) / 2
    for scan in scans_of(data, scan_groups(data), waves_of(data, network)):
        design = scan.design[scan.measured.ravel()]
        for user, values in zip(data.t_position[scan.table[:, 0]], scan.values[scan.measured.ravel()].T, strict=True):
            scanned = (paths.conj().T * _path_shares(design, values, paths, diagonal)) @ paths
            yield int(user), row_posterior(design, values, [scanned + share * diagonal for share in _DIAGONAL_SHARES])


def _path_shares(design: Complex, values: Complex, paths: Complex, diagonal: Real) -> Real:
    """The share of the user's power that comes by each of the `paths`, by sparse Bayesian learning."""
    even = np.full(len(paths), 1 / max(len(paths), 1))
    if not (len(paths) and values.any()):
        return even
    diagonal = diagonal * np.median(_DIAGONAL_SHARES) / 10
    noise = row_posterior(design, values, [(paths.conj().T * even) @ paths + diagonal]).noise
    basis, design = np.linalg.qr(design)
    values, heard = basis.conj().T @ values, design @ paths.T
    level = power(values).sum() / (power(heard).sum(axis=0) @ even + 1e-300)
    rest, powers = level * design @ diagonal @ design.conj().T + noise * np.eye(len(design)), level * even
    for _ in range(_REWEIGHTINGS):
        whitened = np.linalg.solve((heard * powers) @ heard.conj().T + rest, heard).conj()
        powers = powers * abs(values @ whitened) / np.sqrt(abs((whitened * heard).sum(axis=0)) + 1e-300)
    shares: Real = (1 - _EVEN_SHARE) * powers / (powers.sum() + 1e-300) + _EVEN_SHARE * even
    return shares


def row_posterior(
    design: Complex, values: Complex, priors: list[Complex], noise_shares: Real = _NOISE_SHARES
) -> RowPosterior:
    """For `values` = `design` g + noise. The covariance of g is one of `priors`, times a level with Jeffreys' prior."""
    count = len(design)
    basis, design = np.linalg.qr(design)  # what lies outside its range is noise alone
    inside = basis.conj().T @ values
    outside, spare = power(values - basis @ inside).sum(), count - len(design)
    crossed = np.stack(priors).conj() @ design.conj().T
    spectra, vectors = np.linalg.eigh(design @ crossed)
    gains, signal, y = crossed @ vectors, np.maximum(spectra, 0)[:, None], (inside @ vectors.conj())[:, None]
    noise = noise_shares * signal.mean(axis=-1) * len(design) / count + 1e-200
    precision = 1 / (signal + noise[..., None])  # (priors, noises, equations)
    misfit = (power(y) * precision).sum(axis=-1) + outside / noise + 1e-200
    evidence = np.log(precision).sum(axis=-1) - spare * np.log(noise) - count * np.log(misfit)
    weights = np.exp(evidence - evidence.max())
    weights /= weights.sum()
    means, levels = (y * precision) @ gains.mT, weights * misfit / max(count - 1, 1)
    mean = np.einsum("pn,pni->i", weights, means)
    scatter = ((means - mean) * np.sqrt(weights)[..., None]).reshape(-1, len(mean))
    covariance = scatter.conj().T @ scatter
    for prior, gain, level, learnt in zip(priors, gains, levels, precision, strict=True):
        covariance += level.sum() * prior - (gain.conj() * (level @ learnt)) @ gain.T
    return RowPosterior(mean, covariance, float((levels * noise).sum()))


def _judged(losses_db: dict[int, float], zeta_db: float, users: int) -> Judgement:
    """No row is left over to validate on, so the verdict rests on the posterior, and is at best limited."""
    worst = max(losses_db, key=losses_db.__getitem__)
    loss_db = losses_db[worst]
    whom = "the user" if users == 1 else f"position {worst + 1}, the least known,"
    reason = f"T is from pilots. A beam to {whom} is expected to lose {loss_db:.2f} dB against the best one."
    if loss_db > _MOST_LOSS_DB:
        verdict, reason = "failed", f"{reason} Measure more pilots, or with less noise."
    else:
        verdict, reason = "limited", f"{reason} A null there can be about {zeta_db:.0f} dB deep."
    judgement = Judgement(verdict, None, None, None, True, (reason,), expected_db=zeta_db)
    if unheard := sorted(set(range(users)) - set(losses_db)):
        return judgement.doubted(f"Position {numbered(unheard)} has no pilot, so the model does not know it.")
    return judgement
