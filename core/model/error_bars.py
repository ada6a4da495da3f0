"""The expected error of a model's predictions, without the noise of any measurement that they are compared with."""

from collections.abc import Sequence

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.errors import InputError
from dmacal.core.base.threads import own_threads
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport

_RECEIVERS = 128  # solved for at once; each also costs a row of every other's waves
_ENTRIES = 1 << 21  # of waves at once


def outgoing(network: Multiport, configs: Ints, rows: Complex) -> Complex:
    """(Q, elements, receivers): the waves that receivers with these `rows` of S would set up, were they to send."""
    count, coupling = len(rows), network.block("MM").T
    s = np.block([[np.zeros((count, count + network.elements))], [rows[:, network.feeds :].T, coupling]])
    return Multiport(s, network.loads, network.sag).incident(configs)[:, count:]


def leverages(
    network: Multiport, configs: Ints, positions: Sequence[int] | Ints, signal: Complex | None = None
) -> tuple[Real, Real, Real, Real]:
    """‖into w‖² (Q, sources); ‖out u‖² of the feeds (Q, feeds) and of the positions (Q, positions); and the power
    that the ports send to those one by one (Q, positions, sources). A feed `signal` is one source."""
    network, feeds, ports = network.referenced, network.feeds, network.ports
    assert network.error_model is not None
    into, out = network.error_model.into, network.error_model.out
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
    return power(into @ w).sum(axis=1), heard[:, :feeds], heard[:, feeds:], power(rows[feeds:]) @ power(w)


def variances(
    network: Multiport, configs: Ints, positions: Sequence[int] | Ints, signal: Complex | None = None
) -> tuple[Real, Real]:
    """Of R (Q, feeds, sources) and of T (Q, positions, sources); without phase, of T's magnitude."""
    spread, positions = network.error_model, np.asarray(positions, dtype=int)
    assert spread is not None
    sent, at_feeds, at_positions, apart = leverages(network, configs, positions, signal)
    scanned = positions < len(spread.weights)
    weights = np.append(spread.weights, 0)[np.where(scanned, positions, -1)]
    of_t = (spread.of_t * at_positions + weights)[..., None] * sent[:, None]
    return spread.of_r * at_feeds[..., None] * sent[:, None], of_t + (spread.elsewhere * ~scanned)[:, None] * apart


def require_error_bars(model: Model) -> None:
    if any(network.error_model is None for network in model.networks):
        raise InputError(
            "The model has no error bars: an earlier dmacal fitted it, or it was not fitted at all. Fit it again to "
            "get them."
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
