"""How well a model predicts measurements: the accuracy ζ, and the RMS error. `compare` is ζ's one definition."""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real, power
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements, distinct, entry_means
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport

CAP_DB = 300.0  # stands for "no error at all", which JSON could not hold
_CHUNK_ENTRIES = 1 << 21  # of W at one time, so that memory does not grow with the sweeps
_UNPOOLED_ROWS = 10  # with fewer, one entry's ratio of deviations is biased high


@dataclass(frozen=True)
class Accuracy:
    """A figure is None where the data cannot give it. ζ ignores a constant offset; the RMS error does not."""

    zeta_r_db: float | None
    zeta_t_db: float | None
    rms_error_r: float | None
    rms_error_t: float | None
    zeta_t_pooled: bool  # positions had too few configurations each, so their variances were added up
    configurations: int


@dataclass(frozen=True, eq=False)
class Comparison:
    """Variances across configurations, for each measured entry or, if `pooled`, for each source."""

    signal: Real
    error: Real
    pooled: bool
    mean_square: float  # of the errors, with their offset
    samples: int  # how many errors these come from

    @property
    def zeta_db(self) -> float:
        """The paper's ζ: each entry's deviation over that of its error, averaged."""
        return self.ratio_db(self.error)

    def ratio_db(self, variance: Real | float) -> float:
        """What ζ would be if the errors had this variance."""
        return decibels(float((np.sqrt(self.signal) / np.maximum(np.sqrt(variance), 1e-150)).mean()))


def decibels(amplitude_ratio: float) -> float:
    """20 log10, kept finite."""
    return float(np.clip(20 * np.log10(max(amplitude_ratio, 1e-300)), -CAP_DB, CAP_DB))


def compare(
    measured: Complex, predicted: Complex, receiver: Ints | None = None, unseen: Bools | None = None
) -> Comparison | None:
    """Rows (N, ..., sources), each from one `receiver`. NaN on either side is left out; None if too little remains.

    The errors are those of the `unseen` rows, by default all. The others still help to tell each entry's mean and
    variation.
    """
    errors = measured - predicted
    measured = np.where(np.isnan(errors), np.nan, measured)
    names, group = np.unique(np.zeros(len(errors)) if receiver is None else receiver, return_inverse=True)
    unseen = np.ones(len(errors), dtype=bool) if unseen is None else unseen

    def variance(values: Complex, rows: Bools | slice) -> tuple[Real, Ints]:
        means, sizes = entry_means(values, group, len(names))
        squares, counts = entry_means(power(values[rows] - means[group[rows]]), group[rows], len(names))
        return np.nan_to_num(squares) * sizes / np.maximum(sizes - 1, 1), counts * (sizes > 1)

    (signal, _), (error, counts) = variance(measured, slice(None)), variance(errors, unseen)
    if not counts.any():
        return None
    pooled = bool(len(names) > 1 and counts[counts > 0].min() < _UNPOOLED_ROWS)
    if pooled:
        total = np.maximum(counts.sum(axis=0), 1)
        signal, error = (signal * counts).sum(axis=0) / total, (error * counts).sum(axis=0) / total
        counts = counts.sum(axis=0)
    mean_square = float(np.nanmean(power(errors[unseen])))
    return Comparison(signal[counts > 0], error[counts > 0], pooled, mean_square, int(counts.sum()))


def compare_r(measured: Complex, predicted: Complex, unseen: Bools | None = None) -> Comparison | None:
    """`compare` for sweeps of R (Q, ..., feeds, feeds), in which each feed is a receiver."""
    sweeps, feeds = len(measured), measured.shape[-1]

    def rows(r: Complex) -> Complex:
        return np.moveaxis(r, -2, 1).reshape(sweeps * feeds, *r.shape[1:-2], feeds)

    held = None if unseen is None else np.repeat(unseen, feeds)
    return compare(rows(measured), rows(predicted), np.tile(np.arange(feeds), sweeps), held)


def compare_t(data: Measurements, predicted: Complex, unseen: Bools | None = None) -> Comparison | None:
    """`compare` for the rows of `data.t`; without phase, for their magnitudes."""
    return compare(data.t, as_measured(data, predicted).reshape(data.t.shape), data.t_position, unseen)


def as_measured(data: Measurements, t: Complex) -> Complex:
    """Predicted T as this bench would record it."""
    return t if data.phase else abs(t).astype(complex)


def zeta_db(measured: Complex, predicted: Complex) -> float:
    """ζ for entries that were all measured in the same configurations, which run along axis 0."""
    found = compare(measured, predicted)
    return -CAP_DB if found is None else found.zeta_db


@own_threads()
def predict_network(network: Multiport, data: Measurements) -> tuple[Complex, Complex]:
    """What a network expects for `data.r` and `data.t`, without their frequency axis. One without positions gives
    no rows of T."""
    configs, index = distinct(data.configs)
    s, feeds = network.referenced.s, network.feeds
    scanned = index[data.t_row] if network.positions else index[:0]
    r, t = np.empty((len(configs), feeds, feeds), dtype=complex), np.empty((len(scanned), feeds), dtype=complex)
    size = max(1, _CHUNK_ENTRIES // (s.shape[1] * feeds))
    for start in range(0, len(configs), size):
        w = network.incident(configs[start : start + size])
        r[start : start + size] = s[:feeds] @ w
        inside = np.flatnonzero((scanned >= start) & (scanned < start + size))
        for position in np.unique(data.t_position[inside]):
            here = inside[data.t_position[inside] == position]
            t[here] = s[s.shape[1] + position] @ w[scanned[here] - start]
    return r[index], t


def predict_like(model: Model, data: Measurements) -> tuple[Complex, Complex]:
    """`predict_network` at each of the model's frequencies, with NaN for the entries that the model does not know."""
    reflected, radiated = zip(*(predict_network(network, data) for network in model.networks), strict=True)
    r, t = np.stack(reflected, axis=1), np.stack(radiated, axis=1)
    if model.known is None:
        return r, t
    known_t = model.known[model.feeds + data.t_position[: len(t)], None]
    return np.where(model.known[: model.feeds], r, np.nan), np.where(known_t, t, np.nan)


def accuracy(model: Model, data: Measurements) -> Accuracy:
    """The model's accuracy on every row of `data`, which must be of the same antenna and frequencies.

    If either lacks the phase of T, its magnitudes are compared.
    """
    r, t = predict_like(model, data)
    data = data if model.phase else data.without_phase()
    configurations = len(distinct(data.configs)[0])
    of_r = compare_r(data.r, r) if configurations > 1 else None
    of_t = compare_t(data, t) if configurations > 1 and len(t) else None
    return Accuracy(
        zeta_r_db=of_r.zeta_db if of_r else None,
        zeta_t_db=of_t.zeta_db if of_t else None,
        rms_error_r=_rms(data.r - r),
        rms_error_t=_rms(data.t - as_measured(data, t)) if len(t) else None,
        zeta_t_pooled=bool(of_t and of_t.pooled),
        configurations=configurations,
    )


def band_accuracy(model: Model, data: Measurements) -> list[Accuracy]:
    """`accuracy` at each frequency; none if there is only one."""
    count = len(model.networks)
    return [accuracy(model.select_frequency(k), data.select_frequency(k)) for k in range(count if count > 1 else 0)]


def _rms(errors: Complex) -> float | None:
    squares = power(errors[~np.isnan(errors)])
    return float(np.sqrt(squares.mean())) if len(squares) else None
