"""The model and the uncoupled benchmark, tried on the same rows at one frequency."""

from dataclasses import dataclass

import numpy as np

from dmacal.core.assess.compatibility import fitted_to
from dmacal.core.assess.metrics import Accuracy, accuracy, as_measured, predict_like
from dmacal.core.base.errors import DmacalError
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.estimate.methods import UNCOUPLED, is_benchmark
from dmacal.core.estimate.paper.additive import ADDITIVE
from dmacal.core.model.model import Model
from dmacal.jobs.calibrate.fit import fit
from dmacal.jobs.figures.predictions import Compared
from dmacal.jobs.reporting.sources import Sources


@dataclass(frozen=True, eq=False)
class Comparison:
    quantities: list[Compared]
    accuracies: dict[str, Accuracy]
    configurations: int
    notes: list[str]


def _index(frequencies: Model | Measurements, of: Model | Measurements, index: int) -> int:
    """Where `frequencies` has the frequency that `of` has at `index`. Unknown ones go by their order."""
    distance = abs(frequencies.frequency_hz - of.frequency_hz[index])
    return int(distance.argmin()) if np.isfinite(distance).all() else min(index, len(distance) - 1)


def across_band(sources: Sources) -> list[Accuracy]:
    """The accuracy at each frequency of the trial's rows."""
    assert sources.model
    assert sources.trial
    model, rows = sources.model, sources.trial.rows
    return [
        accuracy(model.select_frequency(_index(model, rows, index)), rows.select_frequency(index))
        for index in range(len(rows.frequency_hz))
    ]


def compare(sources: Sources) -> Comparison:
    assert sources.model
    assert sources.trial
    rows = sources.trial.rows.select_frequency(_index(sources.trial.rows, sources.model, sources.shown))
    rows = rows if sources.model.phase else rows.without_phase()
    models = {"model": sources.model.select_frequency(_index(sources.model, rows, 0))}
    notes = []
    if isinstance(benchmark := _benchmark(sources, models["model"]), str):
        notes.append(f"The uncoupled benchmark is left out: {benchmark}")
    else:
        models["uncoupled benchmark"] = benchmark
        notes += [note for note in benchmark.info.get("notes", []) if note.startswith(ADDITIVE)]
    predicted = {label: predict_like(model, rows) for label, model in models.items()}

    count, config = len(rows.r), distinct(rows.configs)[1]
    r = {label: values.reshape(count, -1) for label, (values, _) in predicted.items()}
    both = [Compared("R", rows.r.reshape(count, -1), r, np.zeros(count, dtype=int), config)]
    if t := {label: as_measured(rows, values[:, 0]) for label, (_, values) in predicted.items() if len(values)}:
        both.append(Compared("T", rows.t[:, 0], t, rows.t_position, config[rows.t_row], rows.phase))
    quantities = [one for one in both if "model" in one.predicted and one.known.any()]
    for name, meaning, modelled in (
        ("R", "reflection", sources.model.has_r),
        ("T", "radiated field", sources.model.positions),
    ):
        if all(one.name != name for one in quantities):
            notes.append(f"{name} is left out: {'these rows have' if modelled else 'the model has'} no {meaning}.")
    accuracies = {label: accuracy(model, rows) for label, model in models.items()}
    return Comparison(quantities, accuracies, accuracies["model"].configurations, notes)


def _benchmark(sources: Sources, model: Model) -> Model | str:
    """The stored benchmark if it suits the model, else one fitted here to the training rows; or why there is none."""
    if is_benchmark(model):
        return "the model is that benchmark itself."
    if (stored := sources.benchmark) and (sources.data is None or fitted_to(stored, sources.data)):
        stored = stored.select_frequency(_index(stored, model, 0))
        same_size = (stored.at().s.shape, stored.at().loads.shape) == (model.at().s.shape, model.at().loads.shape)
        if same_size and np.allclose(stored.frequency_hz, model.frequency_hz, rtol=1e-6, equal_nan=True):
            return stored
    if sources.prepared is None or not len((training := sources.prepared.training).configs):
        return "there are no training rows to fit it to."
    if training.states < model.states:
        return "the training rows lack some of the states."
    training = training.select_frequency(_index(training, model, 0))
    try:
        return fit(training if model.positions else training.without_t(), method=UNCOUPLED.name, track=False).fitted
    except DmacalError as error:
        return str(error).removeprefix(f"{training.source}: ")
