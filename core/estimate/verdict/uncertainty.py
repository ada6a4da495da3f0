"""A fitted network's error bars. The measured waves give their shape, and the held rows their size.

With ample data the model's error is a small part of a held row's, too small for those to show. Its size then follows
from the noise and the count of unknowns, and the held rows only bound it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.assess.metrics import as_measured
from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise
from dmacal.core.estimate.responses import entries_of
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.validation import typical
from dmacal.core.model.error_bars import leverages, outgoing
from dmacal.core.model.error_model import ErrorModel
from dmacal.core.model.network import Multiport

_WAVES_EACH = 6  # for each port, in the sample of configurations: the leverages are then right to about a fifth
_FEWEST_SAMPLED = 100  # so that every element is met in every state
_FLOOR = 1e-4  # of the mean element's power: an element that no wave reaches has a large error, but not an infinite one
_MOST_HELD = 200  # configurations; more would not change the size by a tenth
_ENOUGH_ENTRIES = 2000  # they give the error to 2% of the noise
_AMPLE = 0.3  # the error over the noise, below which the fit is linear enough for that share to be known
_RULED_OUT = 3.0  # standard errors above the expected size, from which the model has a flaw that no theory covers
_THEORY_ERRS = 0.3  # the share by which the expected size is wrong otherwise
_QUIETEST = 1 / 3  # the share of the entries, with the least leverage, that stands for the noise if that is unknown
_MOST_OVERFIT = 3.0  # the error over the noise where equations are barely enough; the held rows then decide


@dataclass(frozen=True, eq=False)
class Held:
    """Errors (rows, sources) of a fit that had not seen these rows, and where they were measured."""

    errors: Complex
    configs: Ints  # (rows, elements)
    receivers: Ints  # (rows,): feeds for R, positions for T
    noise: Noise

    @classmethod
    def of_r(cls, data: Measurements, errors: Complex, noise: Noise) -> "Held":
        sweeps, feeds = errors.shape[:2]
        configs, receivers = np.repeat(data.configs, feeds, axis=0), np.tile(np.arange(feeds), sweeps)
        return cls(errors.reshape(-1, feeds), configs, receivers, noise)

    @classmethod
    def of_t(cls, data: Measurements, predicted: Complex, noise: Noise) -> "Held":
        order = np.random.default_rng(15).permutation(len(data.configs))[data.t_row].argsort()
        errors = data.t[:, 0] - as_measured(data, predicted)
        return cls(errors[order], data.configs[data.t_row[order]], data.t_position[order], noise)


def shaped(data: Measurements, first: CouplingFit) -> ErrorModel:
    """The spread of Phase 1, of no size yet."""
    network, probes = first.network.referenced, np.array(first.probes, dtype=int)
    configs, ports = distinct(data.configs[entries_of(data, probes) > 0])[0], network.ports
    receivers = network.s[np.r_[: data.feeds * data.has_r, ports + probes]]
    count = max(_FEWEST_SAMPLED, _WAVES_EACH * ports // min(data.feeds, len(receivers)))
    configs = configs[np.random.default_rng(15).permutation(len(configs))[:count]]
    u = np.zeros((len(configs), ports, len(receivers)), dtype=complex)
    u[:, data.feeds :] = outgoing(network, configs, receivers)
    if data.has_r:
        u[:, : data.feeds, : data.feeds] = np.eye(data.feeds)
        if len(probes):  # Phase 1 gave R and T about the same weight
            u[..., data.feeds :] *= np.sqrt(power(u[..., : data.feeds]).mean() / power(u[..., data.feeds :]).mean())
    into, out = (_whitener(waves, data.feeds) for waves in (network.incident(configs), u))
    return ErrorModel(into, out, 0.0, 0.0, np.zeros(0), 0.0)


def _whitener(waves: Complex, feeds: int) -> Complex:
    """The matrix that gives these waves (Q, ports, sources) no preferred direction, and a mean square of about 1."""
    tall = waves.mT.reshape(-1, waves.shape[1])
    gram = tall.T @ tall.conj() / len(tall)
    diagonal = gram.diagonal().real
    floor = np.where(np.arange(len(gram)) < feeds, diagonal == 0, _FLOOR * diagonal[feeds:].mean())
    whitener = np.linalg.inv(np.linalg.cholesky(gram + np.diag(floor + _FLOOR * diagonal + 1e-300)))
    return np.asarray(whitener / np.sqrt(len(gram)), dtype=np.complex64)


def overfit(data: Measurements, first: CouplingFit) -> float:
    """The error that noise leaves in Phase 1, over that noise."""
    outer = data.feeds * (1 + (data.has_r and first.form != "reciprocal")) + len(first.probes)
    couplings = (data.elements - 1) / (1 if first.form == "general" else 2) * bool(first.network.block("MM").any())
    unknowns = data.elements * (couplings + outer + data.states - 2) * (1 if data.phase or data.has_r else 2)
    entries = int(entries_of(data, np.array(first.probes, dtype=int))[data.roles != "monitor"].sum())
    return min(unknowns / max(entries - unknowns, 1), _MOST_OVERFIT)


def sized_for_r(network: Multiport, data: Measurements, held: Bools, first: CouplingFit, noise: Noise) -> ErrorModel:
    """A network that was fitted to other data has a size already, which is then the one expected."""
    assert network.error_model is not None
    assert first.validated is not None
    overfitted = None if network.error_model.of_r else overfit(data, first)
    if overfitted is not None and overfitted < _AMPLE:
        # A row that was fitted then errs by a known share less than a held one, and there are far more of those.
        chosen = np.random.default_rng(15).permutation(np.flatnonzero(typical(data)))[
            : _ENOUGH_ENTRIES // data.feeds**2 + 1
        ]
        rows, judged, factor = data.select(np.isin(np.arange(len(held)), chosen)), network, 1 + overfitted
    else:
        rows, judged, factor = data.select(held), first.validated, 1.0
    return _sized_for_r(
        network, Held.of_r(rows, factor * (rows.r[:, 0] - judged.reflect(rows.configs)), noise), overfitted
    )


def _sized_for_r(network: Multiport, held: Held, overfitted: float | None) -> ErrorModel:
    assert network.error_model is not None
    errors, sent, heard, _ = _leverages(network, held, probes=False)
    shape, noise = heard[:, None] * sent, _noise(held.noise, errors, heard[:, None] * sent, overfitted or 0.0)
    expected = (
        network.error_model.of_r if overfitted is None else overfitted * (noise.variance or 0.0) / float(shape.mean())
    )
    return replace(network.error_model, of_r=_size(errors, shape, noise, expected))


def sized_for_t(network: Multiport, held: Held, data: Measurements, first: CouplingFit, between: float) -> ErrorModel:
    """`between` is the squared error at positions that a sheet of sources had not seen."""
    spread, ports = network.error_model, network.ports
    assert spread is not None
    errors, sent, heard, apart = _leverages(network, held, probes=True)
    equations = np.bincount(data.t_position, (~np.isnan(data.t[:, 0])).sum(axis=1), data.positions) / (2 - data.phase)
    fitted_alone = ~np.isin(np.arange(data.positions), first.probes)
    # Past `_MOST_OVERFIT`, a position with fewer rows than the others is still worse than they are.
    overfits = np.minimum(ports / np.maximum(equations - ports, 1), _MOST_OVERFIT * ports / np.maximum(equations, 1))
    overfits = np.where(fitted_alone, overfits, ports / np.maximum(equations, 1))
    own = 0.0 if spread.of_r else overfit(data, first)
    # Beside R, the noise of T is unknown only if Phase 1 falls short, and then the errors are mostly the model's.
    unknown = held.noise.variance is None and spread.of_r
    noise = Noise(0.0) if unknown else _noise(held.noise, errors, heard[:, None] * sent, own)
    of_t = spread.of_r or spread.of_t or own * (noise.variance or 0.0) / float((heard[:, None] * sent).mean())
    # A position's row is disturbed by the noise, and as much by what Phase 1 has wrong.
    weights = overfits * ((noise.variance or 0.0) / float(sent.mean()) + of_t * float(heard.mean()) * fitted_alone)
    shape = (of_t * heard + weights[held.receivers[: len(heard)]])[:, None] * sent + 1e-300
    size = _size(errors, shape, noise, 1.0)
    return replace(spread, of_t=size * of_t, weights=size * weights, elsewhere=between / float(apart.mean()))


def _leverages(network: Multiport, held: Held, *, probes: bool) -> tuple[Real, Real, Real, Real]:
    """For the first held rows: their squared errors, the leverages of their sources and of their receiver, and the
    power that the ports send there one by one."""
    first = np.sort(np.unique(distinct(held.configs)[1], return_index=True)[1])
    count = len(held.configs) if len(first) <= _MOST_HELD else first[_MOST_HELD]
    configs, row = distinct(held.configs[:count])
    receivers, column = np.unique(held.receivers[:count], return_inverse=True)
    sent, at_feeds, at_positions, apart = leverages(network, configs, receivers if probes else [])
    if probes:
        return power(held.errors[:count]), sent[row], at_positions[row, column], apart[row, column]
    return power(held.errors[:count]), sent[row], at_feeds[row, receivers[column]], apart


def _noise(noise: Noise, errors: Real, shape: Real, overfitted: float) -> Noise:
    """If unknown, it is guessed from where the model's own error is least."""
    if noise.variance is not None:
        return noise
    seen: Bools = ~np.isnan(errors)
    quiet = seen & (shape <= np.quantile(shape[seen], _QUIETEST))
    share = overfitted * float(shape[quiet].mean() / shape[seen].mean())
    return Noise(float(errors[quiet].mean()) / (1 + share), float(quiet.sum()))


def _size(errors: Real, shape: Real, noise: Noise, expected: float) -> float:
    """The factor for which errors ≈ noise + factor × shape: the one `expected`, unless the errors rule that out."""
    seen, floor = ~np.isnan(errors), noise.variance or 0.0
    errors, shape = errors[seen], shape[seen]
    size = float((errors.mean() - floor) / shape.mean())
    for _ in range(3):  # towards the likelihood's maximum
        weight = shape / (floor + max(size, 0) * shape + 1e-150) ** 2
        size = float(weight @ (errors - floor) / (weight @ shape))
    doubt = float(np.hypot((weight @ shape) ** -0.5, floor / noise.samples**0.5 * weight.sum() / (weight @ shape)))
    if size - _RULED_OUT * doubt > expected:
        return size
    trust = 1 / (1 + (_THEORY_ERRS * expected / max(doubt, 1e-300)) ** 2)
    return max(trust * expected + (1 - trust) * size, min(expected, doubt) / 2)
