"""A fitted network's error bars. The measured waves give their shape, and the noise and the count of unknowns their
size, unless the errors on the validation rows rule that out."""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import as_measured
from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise
from dmacal.core.estimate.responses import entries_of
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.solver.preconditioner import regular
from dmacal.core.estimate.validation import typical
from dmacal.core.model.error_bars import Leverages, leverages, outgoing
from dmacal.core.model.error_model import ErrorModel
from dmacal.core.model.network import Multiport

_MOST_ROWS = 200  # of the validation configurations; more would not change the size by a tenth
_AMPLE = 0.3  # the error over the noise, below which the fit is linear enough for that share to be known
_RULED_OUT = 3.0  # standard errors above the expected size, from which the model has a flaw that no theory covers
_THEORY_ERRS = 0.3  # the share by which the expected size is wrong otherwise
_MOST_OVERFIT = 3.0  # the error over the noise where equations are barely enough; the validation rows then decide


@dataclass(frozen=True, eq=False)
class Residuals:
    """Squared errors (rows, sources) of a fit that had not seen these rows, and their leverages."""

    squares: Real
    receivers: Ints  # (rows,): feeds for R, positions for T
    leverages: Leverages  # with a row for each, and its own receiver as the one position

    @classmethod
    def of(cls, network: Multiport, errors: Complex, configs: Ints, receivers: Ints, *, probes: bool) -> "Residuals":
        first = np.sort(np.unique(distinct(configs)[1], return_index=True)[1])
        count = len(configs) if len(first) <= _MOST_ROWS else first[_MOST_ROWS]
        (configs, row), (names, column) = distinct(configs[:count]), np.unique(receivers[:count], return_inverse=True)
        found = leverages(network, configs, names if probes else [])
        heard = (found.positions[row, column] if probes else found.feeds[row, names[column]])[:, None]
        incoherent = found.incoherent_power[row, column] if probes else heard
        own = Leverages(found.sources[row], found.scan[row], heard, heard, incoherent)
        return cls(power(errors[:count]), receivers[:count], own)

    @property
    def shape(self) -> Real:
        return self.leverages.positions * self.leverages.sources


def shaped(data: Measurements, fit: CouplingFit) -> Multiport:
    """The network with the shape of its coupling's error, of no size yet."""
    network, probes = fit.network.referenced, np.array(fit.probes, dtype=int)
    receivers = network.s[np.r_[: data.feeds * data.has_r, network.ports + probes]]
    configs = _sample(data.configs[entries_of(data, probes) > 0], network, min(data.feeds, len(receivers)))
    u = np.zeros((len(configs), network.ports, len(receivers)), dtype=complex)
    u[:, data.feeds :] = outgoing(network, configs, receivers)
    if data.has_r:
        u[:, : data.feeds, : data.feeds] = np.eye(data.feeds)
        if len(probes):  # the fit gave R and T about the same weight
            u[..., data.feeds :] *= np.sqrt(power(u[..., : data.feeds]).mean() / power(u[..., data.feeds :]).mean())
    into, out = (_whitener(waves, data.feeds) for waves in (network.incident(configs), u))
    return replace(network, error_model=ErrorModel(into, out, 0.0, 0.0, np.zeros(0), 0.0))


def _sample(configs: Ints, network: Multiport, waves_each: int) -> Ints:
    """Six waves for each port give the leverages to about a fifth. A small antenna can afford more."""
    count = max(100, 6 * network.ports // waves_each, 10**6 // network.ports**2)
    return np.random.default_rng(15).permutation(distinct(configs)[0])[:count]


def _whitener(waves: Complex, feeds: int) -> Complex:
    """The matrix that gives these waves (Q, ports, sources) no preferred direction, and a mean square of about 1."""
    tall = waves.mT.reshape(-1, waves.shape[1])
    gram = tall.T @ tall.conj() / len(tall)
    scale = float(gram.diagonal().real[feeds:].mean()) or 1.0
    whitener = np.linalg.inv(np.linalg.cholesky(regular(gram / scale, feeds) * scale))
    return np.asarray(whitener / np.sqrt(len(gram)), dtype=np.complex64)


def overfit(data: Measurements, fit: CouplingFit, unknowns: float) -> float:
    """The error that noise leaves in the coupling's fit, over that noise."""
    entries = entries_of(data, np.array(fit.probes, dtype=int))[data.roles != "monitor"].sum()
    unknowns *= 1 if data.phase or data.has_r else 2
    return float(min(unknowns / max(entries - unknowns, 1), _MOST_OVERFIT))


def sized_for_r(
    network: Multiport,
    data: Measurements,
    validation: Bools,
    validated: Multiport,
    noise: Noise,
    overfitted: float | None,
) -> Multiport:
    """A network that was fitted to other data is not `overfitted` here, and its own size is the one expected."""
    assert network.error_model is not None
    factor = 1.0
    if overfitted is not None and overfitted < _AMPLE:
        # A row that was fitted then errs by a known share less than an unseen one, and there are far more of those.
        chosen = np.random.default_rng(15).permutation(np.flatnonzero(typical(data)))[: 2000 // data.feeds**2 + 1]
        validation, validated, factor = np.isin(np.arange(len(validation)), chosen), network, 1 + overfitted
    configs, feeds = data.configs[validation], np.arange(data.feeds)
    errors = factor * (data.r[validation, 0] - validated.reflect(configs)).reshape(-1, data.feeds)
    found = Residuals.of(
        network, errors, configs.repeat(data.feeds, axis=0), np.tile(feeds, len(configs)), probes=False
    )
    noise, expected = _noise(noise, found, overfitted or 0.0), network.error_model.of_r
    if overfitted is not None:
        expected = overfitted * (noise.variance or 0.0) / float(found.shape.mean())
    return replace(
        network, error_model=replace(network.error_model, of_r=_size(found.squares, found.shape, noise, expected))
    )


def sized_for_t(
    network: Multiport,
    training: Measurements,
    rows: Measurements,
    predicted: Complex,
    noise: Noise,
    *,
    probes: tuple[int, ...],
    overfitted: float,
    between: float,
) -> Multiport:
    """From what was `predicted` for the validation `rows`. The coupling's fit had the `probes` among its receivers.
    `between` is the squared error at positions that a sheet of sources had not seen."""
    errors, ports = network.error_model, network.ports
    assert errors is not None
    scanned = _sample(training.configs[training.t_row], network, network.feeds)
    # A short scan of varied configurations leans on a prior, and its own waves would overstate its error.
    varied = (scanned[:, None] != scanned[:20]).mean() > 1 / 3 and len(scanned) * network.feeds < 2 * ports
    errors = replace(errors, scan_whitener=None if varied else _whitener(network.incident(scanned), network.feeds))
    order = np.random.default_rng(15).permutation(len(rows.configs))[rows.t_row].argsort()
    found = Residuals.of(
        replace(network, error_model=errors),
        (rows.t[:, 0] - as_measured(rows, predicted))[order],
        rows.configs[rows.t_row[order]],
        rows.t_position[order],
        probes=True,
    )
    counts = (~np.isnan(training.t[:, 0])).sum(axis=1) / (2 - training.phase)
    equations, linear = (
        np.bincount(training.t_position, counts, training.positions),
        ~np.isin(range(training.positions), probes),
    )
    # Past `_MOST_OVERFIT`, a position with fewer rows than the others is still worse than they are.
    overfits = np.minimum(
        ports / np.maximum(equations - ports * linear, 1), _MOST_OVERFIT * ports / np.maximum(equations, 1)
    )
    # Beside R, the noise of T is unknown only if the coupling falls short, and then the errors are mostly the model's.
    noise = (
        Noise(0.0) if noise.variance is None and errors.of_r else _noise(noise, found, overfitted * (not errors.of_r))
    )
    floor, scan = noise.variance or 0.0, found.leverages.scan
    of_t = errors.of_r or errors.of_t or overfitted * floor / float(found.shape.mean())
    # A position's row is disturbed by the noise, and as much by what the coupling has wrong.
    weights = overfits * (floor + of_t * float(found.shape.mean()) * linear) / float(scan.mean())
    size = _size(found.squares, of_t * found.shape + weights[found.receivers, None] * scan + 1e-300, noise, 1.0)
    elsewhere = between / float(found.leverages.incoherent_power.mean())
    return replace(network, error_model=replace(errors, of_t=size * of_t, weights=size * weights, elsewhere=elsewhere))


def unjudged_t(network: Multiport, data: Measurements) -> Multiport:
    """Nothing vouches for T, so its error is taken to be as large as T itself. R keeps its own."""
    assert network.error_model is not None
    level = float(np.nanmean(power(data.t)))
    errors = replace(network.error_model, weights=np.full(network.positions, level), elsewhere=1.0, scan_whitener=None)
    return replace(network, error_model=errors)


def _noise(noise: Noise, found: Residuals, overfitted: float) -> Noise:
    """If unknown, it is guessed from the third of the entries where the model's own error is least."""
    if noise.variance is not None:
        return noise
    seen: Bools = ~np.isnan(found.squares)
    quiet = seen & (found.shape <= np.quantile(found.shape[seen], 1 / 3))
    share = overfitted * float(found.shape[quiet].mean() / found.shape[seen].mean())
    return Noise(float(found.squares[quiet].mean()) / (1 + share), float(quiet.sum()))


def _size(squares: Real, shape: Real, noise: Noise, expected: float) -> float:
    """The factor for which squares ≈ noise + factor × shape: the one `expected`, unless the squares rule that out."""
    seen = ~np.isnan(squares)
    unit = max(float(squares[seen].mean()), 1e-300)  # so that no weight overflows
    squares, shape, floor = squares[seen] / unit, shape[seen] / unit, (noise.variance or 0.0) / unit
    size = float((squares.mean() - floor) / shape.mean())
    for _ in range(3):  # towards the likelihood's maximum
        weight = shape / (floor + max(size, 0) * shape + 1e-12) ** 2
        size = float(weight @ (squares - floor) / (weight @ shape))
    doubt = float(np.hypot((weight @ shape) ** -0.5, floor / noise.samples**0.5 * weight.sum() / (weight @ shape)))
    if size - _RULED_OUT * doubt > expected:
        return size
    trust = 1 / (1 + (_THEORY_ERRS * expected / max(doubt, 1e-300)) ** 2)
    return max(trust * expected + (1 - trust) * size, min(expected, doubt) / 2)
