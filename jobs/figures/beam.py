"""One beam as a figure: its elements' states, and the intensity that the model predicts at every position."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from dmacal.core.base.arrays import Complex, Real
from dmacal.core.base.errors import InputError
from dmacal.core.base.frequencies import describe_grid, find_frequency
from dmacal.core.beamform.beam import Beam, power_db
from dmacal.core.beamform.drives import intensity_of, known_entries
from dmacal.core.model.model import Model
from dmacal.core.plans.plan import random_configs
from dmacal.jobs.figures.drawing import MODEL, MUTED, finished, house_style, new_figure
from dmacal.jobs.figures.maps import COLOURS, draw_levels, draw_states

_RANGE_DB = 30.0  # shows the side lobes, and the nulls against them
_RANDOM = 1000  # configurations, which stand in for the map of a model of one position


def beam_figure(fitted: Model, beam: Beam, *, frequency_hz: float | None = None) -> Figure:
    """A matplotlib figure of a beam's configuration, and of the intensity that the model predicts at every position."""
    if not (len(beam.x) or beam.precoder is not None) or not fitted.positions:
        raise InputError("Only a beam with a feed signal and a radiated field has a map. Name a user for it.")
    streams = beam.x[None]
    if beam.precoder is not None:
        frequency_hz, streams = _streams(beam.precoder, beam.frequency_hz, frequency_hz)
    if streams.shape[1] != fitted.feeds:
        raise InputError(
            f"The beam has {streams.shape[1]} feeds, and the model {fitted.feeds}. Give the beam's own model."
        )
    index = fitted.frequency_index(frequency_hz)
    t = fitted.at(frequency_hz).respond(fitted.valid_configs(beam.config))[1][0]
    t = np.where(known_entries(fitted)[fitted.feeds :], t, np.nan)
    intensity = np.sum([intensity_of(t, x) for x in streams], axis=0)
    if np.isnan(intensity).all():
        raise InputError("The model knows the field of this feed signal at no position. Give the beam's own model.")
    with house_style(for_print=True):
        if fitted.positions == 1:
            figure = _among_random(fitted, replace(beam, x=streams[0]), float(intensity[0]), index)
        else:
            figure = _draw(fitted, beam, _levels_db(intensity), float(fitted.frequency_hz[index]))
        return finished(figure, simulated=bool(fitted.info.get("simulated")))


def _streams(precoder: Complex, band_hz: Real | None, frequency_hz: float | None) -> tuple[float | None, Complex]:
    """The frequency, by default the band's middle, and each user's feed signal there."""
    if band_hz is None or np.isnan(band_hz).all():
        return frequency_hz, precoder[0].T
    index = len(band_hz) // 2 if frequency_hz is None else find_frequency(band_hz, frequency_hz)
    if index is None:
        raise InputError(f"The beam has no precoder at {frequency_hz:.10g} Hz, only at {describe_grid(band_hz)}.")
    return float(band_hz[index]), precoder[index].T


def _levels_db(intensity: Real) -> Real:
    return np.asarray(10 * np.log10(np.maximum(intensity, 1e-30)))


def _label(beam: Beam) -> str:
    return "Intensity (dB, as the powers were measured)" if beam.relative else "Intensity / fed power (dB)"


def _among_random(model: Model, beam: Beam, intensity: float, frequency: int) -> Figure:
    """One position makes no map, so the beam is set against random configurations with the same feed signal."""
    configs = random_configs(np.random.default_rng(0), _RANDOM, model.elements, model.states)
    configs = model.ties.expand(configs[:, model.ties.free]) if model.ties else configs
    levels_db = _levels_db(intensity_of(model.networks[frequency].respond(configs)[1][:, 0], beam.x))
    figure = new_figure(4.2)
    states, panel = figure.subplots(1, 2, width_ratios=[1, 1.5])
    draw_states(states, beam.config, model.states, model.elements_m)
    states.set_title("Configuration")
    levels_db = np.maximum(levels_db, np.percentile(levels_db, 0.5))
    panel.hist(levels_db, 40, color="#c5ccd6", label=f"{_RANDOM:,} random configurations")
    panel.axvline(power_db(intensity), color=MODEL, label=f"the beam, {power_db(intensity):.2f} dB")
    if beam.bound is not None:
        panel.axvline(power_db(beam.bound), color=MUTED, linestyle="--", label=f"bound, {power_db(beam.bound):.2f} dB")
    panel.set(title="Predicted intensity", xlabel=_label(beam), ylabel="Configurations (count)")
    figure.legend(loc="outside lower center", ncols=3)
    return figure


def _draw(model: Model, beam: Beam, levels_db: Real, frequency_hz: float) -> Figure:
    groups = {"": np.arange(model.positions)}
    if model.polarisation is not None:
        groups = {
            f", polarisation {name}": np.flatnonzero(model.polarisation == name)
            for name in np.unique(model.polarisation)
        }
    figure = new_figure(4.2 if len(groups) == 1 else 3.6)
    states, *panels = figure.subplots(1, 1 + len(groups), width_ratios=[1] + [1.3] * len(groups))
    draw_states(states, beam.config, model.states, model.elements_m)
    states.set_title("Configuration")
    top = float(np.nanmax(levels_db))
    scale = Normalize(top - _RANGE_DB, top)
    users, nulls = ([number - 1 for number in numbers] for numbers in (beam.users, beam.nulls))
    for panel, (name, among) in zip(panels, groups.items(), strict=True):
        draw_levels(panel, model.positions_m, levels_db, scale, users, nulls, among=among)
        panel.set_title(f"Predicted intensity{name}")
    figure.colorbar(ScalarMappable(scale, COLOURS), ax=panels, label=_label(beam))
    frequency = f" at {frequency_hz / 1e9:.6g} GHz" if math.isfinite(frequency_hz) else ""
    key = " The map adds up the users' streams." * (beam.precoder is not None and len(beam.users) > 1)
    key += " Rings mark the users." * any(beam.users) + " Crosses mark the nulls." * any(beam.nulls)
    key += " `dmacal pattern` shows what lies off the scan." * bool(beam.targets)
    key += " The model has no field at the small dots." * bool(np.isnan(levels_db).any())
    figure.suptitle(f"A beam{frequency}.{key}", fontsize=10)
    return figure
