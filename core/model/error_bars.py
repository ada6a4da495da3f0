"""The expected error of a model's predictions, without the noise of any measurement that they are compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.errors import InputError
from dmacal.core.base.threads import own_threads
from dmacal.core.model.error_model import SAMPLE_STEP, ErrorModel
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport

_RECEIVERS = 128  # solved for at once; each also costs a row of every other's waves
_ENTRIES = 1 << 21  # of waves at once


def outgoing(network: Multiport, configs: Ints, rows: Complex) -> Complex:
    """(Q, elements, receivers): the waves that receivers with these `rows` of S would set up, were they to send."""
    count, coupling = len(rows), network.block("MM").T
    s = np.block([[np.zeros((count, count + network.elements))], [rows[:, network.feeds :].T, coupling]])
    return Multiport(s, network.loads, network.sag).incident(configs)[:, count:]


@dataclass(frozen=True, eq=False)
class Leverages:
    """Of configurations; see `ErrorModel`."""

    sources: Real  # (Q, sources)
    scan: Real  # the same, among the scanned configurations
    feeds: Real  # (Q, feeds): as receivers
    positions: Real  # (Q, positions)
    incoherent_power: Real  # (Q, positions, sources): what the ports send there one by one


def leverages(
    network: Multiport, configs: Ints, positions: Sequence[int] | Ints, signal: Complex | None = None
) -> Leverages:
    """A feed `signal` is one source."""
    network, feeds, ports = network.referenced, network.feeds, network.ports
    assert network.error_model is not None
    errors, out = network.error_model, network.error_model.receiver_whitener
    w = network.incident(configs) if signal is None else network.incident(configs) @ signal[:, None]
    rows = network.s[np.r_[:feeds, ports + np.asarray(positions, dtype=int)]]
    direct = np.zeros((len(out), len(rows)), dtype=complex)
    direct[:, :feeds] = out[:, :feeds]
    heard = np.hstack(
        [
            power(direct[:, some] + out[:, feeds:] @ outgoing(network, configs, rows[some])).sum(axis=1)
            for some in (slice(start, start + _RECEIVERS) for start in range(0, len(rows), _RECEIVERS))
        ]
    )
    sent = power(errors.source_whitener @ w).sum(axis=1)
    scan = sent if errors.scan_whitener is None else power(errors.scan_whitener @ w).sum(axis=1)
    return Leverages(sent, scan, heard[:, :feeds], heard[:, feeds:], power(rows[feeds:]) @ power(w))


def _sampled_factor(errors: ErrorModel, configs: Ints, signal: Complex | None) -> Real:
    """For each configuration, the factor on its leverages that the posterior's samples call for."""
    if not errors.samples:
        return np.zeros(len(configs))
    fit = errors.samples[0]
    responses: Complex = np.stack([sample.respond(configs)[bool(fit.positions)] for sample in errors.samples])
    responses = responses if signal is None else responses @ signal[:, None]
    responses = responses if errors.phase else np.abs(responses)
    variance = power((responses[1:] - responses[0]) / SAMPLE_STEP).mean(axis=0).sum(axis=(1, 2))
    found = leverages(replace(fit, error_model=errors), configs, range(fit.positions), signal)
    factor: Real = variance / (
        found.sources.sum(axis=1) * (found.positions if fit.positions else found.feeds).sum(axis=1) + 1e-300
    )
    return factor


def variances(
    network: Multiport, configs: Ints, positions: Sequence[int] | Ints, signal: Complex | None = None
) -> tuple[Real, Real]:
    """Of R (Q, feeds, sources) and of T (Q, positions, sources); without phase, of T's magnitude."""
    errors, positions = network.referenced.error_model, np.asarray(positions, dtype=int)
    assert errors is not None
    found, scanned = leverages(network, configs, positions, signal), positions < len(errors.weights)
    of_r, of_t = np.maximum([[errors.of_r], [errors.of_t]], _sampled_factor(errors, configs, signal))[..., None, None]
    weights = np.append(errors.weights, 0)[np.where(scanned, positions, -1), None]
    own = weights * found.scan[:, None] + (errors.elsewhere * ~scanned)[:, None] * found.incoherent_power
    sent = found.sources[:, None]
    return of_r * found.feeds[..., None] * sent, of_t * found.positions[..., None] * sent + own


def require_error_bars(model: Model) -> None:
    if any(network.error_model is None for network in model.networks):
        raise InputError(
            "The model has no error bars: it is of a fixed antenna, or was not fitted, or an earlier dmacal fitted it. "
            "In the last case, fit it again to get them."
        )


@own_threads()
def predicted_errors(model: Model, configs: Ints) -> tuple[Real, Real]:
    """The RMS errors of `Model.predict`, in its shapes and with its NaN."""
    require_error_bars(model)
    shape, size = (len(configs), len(model.networks)), max(1, _ENTRIES // _RECEIVERS // (model.elements + _RECEIVERS))
    r, t = np.empty((*shape, model.feeds, model.feeds)), np.empty((*shape, model.positions, model.feeds))
    for k, network in enumerate(model.networks):
        for rows in (slice(start, start + size) for start in range(0, len(configs), size)):
            r[rows, k], t[rows, k] = map(np.sqrt, variances(network, configs[rows], range(model.positions)))
    if model.known is not None:
        r[:, :, ~model.known[: model.feeds]] = t[:, :, ~model.known[model.feeds :]] = np.nan
    return r, t
