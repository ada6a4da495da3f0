"""The sections on the model."""

import numpy as np

from dmacal.jobs.figures import model as figures
from dmacal.jobs.figures.predictions import comparison_figure
from dmacal.jobs.reporting import comparison
from dmacal.jobs.reporting.content import NO_DATA, Content, Section, Table, counted, gigahertz
from dmacal.jobs.reporting.sources import Sources
from dmacal.jobs.reporting.summary import ROWS, number, recorded


def _frequency(sources: Sources) -> str:
    assert sources.model
    band, index = sources.model.frequency_hz, sources.shown
    name = gigahertz(band[index]) if np.isfinite(band[index]) else f"frequency {index + 1}"
    return f" Shown at {name}, one of {len(band)} frequencies." if len(band) > 1 else ""


def ports(sources: Sources) -> Section:
    assert sources.model
    keys = ("feed", "gain_db", "phase_deg")
    listed = [[number(entry, key) for key in keys] for entry in recorded(sources.model.info, "port_errors", dict)]
    if not (errors := [entry for entry in listed if None not in entry]):
        return None
    values = np.array(errors, dtype=float)
    table: Table = [("Feed", "Gain error (dB)", "Phase error (degrees)")]
    table += [(f"{feed:.0f}", f"{gain_db:+z.3f}", f"{phase_deg:+z.2f}") for feed, gain_db, phase_deg in values]
    caption = (
        "What the analyser's calibration left at each feed: its gain as a receiver over its gain as a source, against "
        "the mean of all feeds. A perfect port has 0. The model allows for these errors, so its feed signals are those "
        "at the analyser's own plane."
    )
    return Content(figures.ports_figure(*values.T), caption, table=table)


def matrix(sources: Sources) -> Section:
    model = sources.model
    assert model
    network = model.networks[sources.shown]
    caption = (
        "The fitted scattering matrix: the wave out of each row's port for a unit wave into each column's. The "
        "element-to-element block is the mutual coupling; white entries are exactly 0, or were never measured. It is a "
        "proxy: it predicts what the antenna does, but other matrices would too, so its entries are not the physical "
        "ones."
    )
    if model.ties:
        caption += f" Elements that always switched together count as one, which leaves {len(model.ties.free)} groups."
        network = model.ties.reduced(network)
    if not model.phase:
        caption += " It was fitted to powers, so each position's row has an arbitrary phase."
    if network.sag is not None:
        caption += " The supply sags, so the loads change as more elements are on; they are drawn as with none on."
    figure = figures.matrix_figure(network, model.known, "Group" if model.ties else "Element")
    return Content(figure, caption + _frequency(sources))


def predictions(sources: Sources) -> Section:
    if not (trial := sources.trial):
        return NO_DATA
    found = comparison.compare(sources)
    if not found.quantities:
        return "At the frequency that is shown, these rows have no entry that the model knows."
    rows = {
        "test": "These are test rows, which the fit did not see.",
        "training": "These are training rows, which flatter a model: there are no test rows. Give some with --test.",
        "other": "No row is marked as a test row, and the fit may have seen these.",
    }[trial.kind]
    if trial.rejected:
        rows += f" The fit rejected {counted(trial.rejected, 'row')}, left out here too."
    caption = (
        f"{rows} The figure draws on {counted(found.configurations, 'configuration')}. Left: some entries, one by one. "
        "Middle: how they change with the configuration; a perfect model lies on the line. Right: every entry's error"
    )
    if all(one.phase for one in found.quantities):
        caption += ", in dB relative to a unit wave"
    else:
        caption += ". T has no phase here, so its levels are drawn, and its errors and ζ are those of its magnitude"
    names = [one.name for one in found.quantities]
    table: Table = [
        (
            f"On {ROWS[trial.kind]}",
            *(f"ζ of {name} (dB)" for name in names),
            *(f"RMS error of {name}" for name in names),
        )
    ]
    columns = [(f"zeta_{name.lower()}_db", ".1f") for name in names]
    columns += [(f"rms_error_{name.lower()}", ".1e") for name in names]
    for label, accuracy in found.accuracies.items():
        cells = ("–" if (value := getattr(accuracy, key)) is None else format(value, how) for key, how in columns)
        table.append((label.capitalize(), *cells))
    return Content(comparison_figure(found.quantities), f"{caption}.{_frequency(sources)}", found.notes, table)


def band(sources: Sources) -> Section:
    assert sources.model
    if len(sources.model.networks) == 1:
        return None
    if not (trial := sources.trial):
        return NO_DATA
    figure = figures.band_figure(trial.rows.frequency_hz, comparison.across_band(sources))
    return Content(figure, f"The accuracy at each frequency, on {ROWS[trial.kind]}.")


def history(sources: Sources) -> Section:
    assert sources.model
    steps = [
        {key: value for key in entry if (value := number(entry, key)) is not None}
        for entry in recorded(sources.model.info, "history", dict)
        if number(entry, "step") is not None
    ]
    if sum(max(entry.get("train_loss", 0), entry.get("validation_loss", 0)) > 0 for entry in steps) < 2:
        return "The fit took a single step." if len(steps) == 1 else "The model records no history of its fit."
    caption = (
        f"The loss on {'R' if sources.model.has_r else 'T'} as the fit went on. It jumps where the fit tried a fresh "
        "start or another form. A validation loss that stays far above the training loss means too few measurements."
    )
    return Content(figures.history_figure(steps), caption)
