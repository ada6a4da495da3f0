"""Whether a model and a measurement set are of the same antenna."""

from dataclasses import replace

import numpy as np

from dmacal.core.assess.metrics import predict_like
from dmacal.core.base.arrays import power
from dmacal.core.base.errors import InputError, in_file
from dmacal.core.base.frequencies import find_frequency
from dmacal.core.data.measurements import Measurements
from dmacal.core.model.model import Model
from dmacal.core.model.probes import geometry_difference

_SAMPLE = 100  # sweeps that are enough to tell two antennas apart
_FEWEST = 8  # with fewer, unrelated entries often agree by chance


def matched(model: Model, data: Measurements, name: str, *, positions: bool = True) -> Model:
    """The model at the data's frequencies, or an error if it is of another antenna. `name` is the model's."""

    def refuse(cause: str) -> InputError:
        return InputError(f"{name} is a model of another antenna than {data.source}: {cause}. Use the matching pair.")

    if (model.feeds, model.elements) != (data.feeds, data.elements):
        raise refuse(
            f"it has {model.feeds} feeds and {model.elements} elements, and the data has {data.feeds} and "
            f"{data.elements}"
        )
    if data.states > model.states:
        raise refuse(f"its elements have {model.states} states, and those of the data have {data.states}")
    if positions and model.positions and data.has_t and (cause := _other_positions(model, data)):
        raise refuse(cause)
    _require_overlap(model, data, name, positions=positions)
    if np.isfinite(model.frequency_hz).all() and np.isfinite(data.frequency_hz).all():
        for frequency in data.frequency_hz:
            if find_frequency(model.frequency_hz, frequency) is None:
                raise refuse(f"the data is at {frequency / 1e9:.9g} GHz, a frequency that the model lacks")
        model = replace(model, networks=tuple(map(model.at, data.frequency_hz)), frequency_hz=data.frequency_hz)
    elif len(model.networks) != len(data.frequency_hz):
        raise refuse(f"it has {len(model.networks)} frequencies, and the data has {len(data.frequency_hz)}")
    if model.ties:
        with in_file(data.source):
            model.ties.require_kept(data.configs)
    if model.info.get("verdict") != "failed" and _unrelated(model, data):
        raise refuse("their sizes agree, but the R that it predicts is unrelated to the measured one")
    return model


def _other_positions(model: Model, data: Measurements) -> str | None:
    if model.positions != data.positions:
        return f"it has {model.positions} probe positions, and the data has {data.positions}"
    return geometry_difference(model, data)


def _require_overlap(model: Model, data: Measurements, name: str, *, positions: bool) -> None:
    """Refuse a pair with no entry in common. If the `positions` are to be replaced, any T will do."""
    feeds, measured = model.feeds, data.measured_entries()
    known = np.ones((feeds + model.positions, feeds), dtype=bool) if model.known is None else model.known
    rows = min(len(known), len(measured))
    if (known[:rows] & measured[:rows]).any() or (data.has_t and not positions):
        return
    ours, theirs = (
        " and ".join(block for block, part in (("R", entries[:feeds]), ("T", entries[feeds:])) if part.any())
        for entries in (known, measured)
    )
    if set(ours.split()) & set(theirs.split()):
        ours, theirs = f"some entries of {ours}", f"other entries of {theirs}"
    raise InputError(
        f"{name} knows only {ours}, and {data.source} holds {f'only {theirs}' if theirs else 'no measurement'}, so "
        "there is nothing to compare. Use measurements like those it was fitted to."
    )


def _unrelated(model: Model, data: Measurements) -> bool:
    """Whether neither the mean of R nor its variation is predicted, even allowing for each entry's own phase.

    So a model whose cables have moved is still scored, and shown to be poor. T tells nothing: a moved probe changes it
    as much as another antenna would.
    """
    with_r = np.flatnonzero(~np.isnan(data.r).all(axis=(1, 2, 3)))
    if not model.has_r or len(with_r) < _FEWEST:
        return False
    sample = data.select(np.isin(np.arange(len(data.r)), with_r[:: max(1, len(with_r) // _SAMPLE)])).without_t()
    predicted, measured = (values.reshape(len(values), -1) for values in (predict_like(model, sample)[0], sample.r))
    both = ~np.isnan(predicted + measured)
    counts = both.sum(axis=0)
    if not (enough := counts >= _FEWEST).any():
        return False
    predicted, measured = (np.where(both, values, np.nan)[:, enough] for values in (predicted, measured))
    ours, theirs = (values - np.nanmean(values, axis=0) for values in (predicted, measured))
    products = np.nansum(power(ours), axis=0) * np.nansum(power(theirs), axis=0)
    shared = power(np.nansum(ours.conj() * theirs, axis=0)).sum() / max(products.sum(), 1e-300)
    offset = power(np.nanmean(predicted - measured, axis=0)).mean()
    return bool(shared < 0.15 + 1.5 / counts[enough].mean() and offset > 0.5 * np.nanmean(power(theirs)))


def fitted_to(model: Model, data: Measurements) -> bool:
    """Whether the model records exactly these measurements as its own."""
    recorded = model.info.get("data")
    return isinstance(recorded, dict) and recorded.get("sha256") == data.digest()
