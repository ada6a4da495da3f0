"""The default method: the coupling by nonlinear least squares on all of Θ, for whatever was measured."""

from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Progress, no_progress
from dmacal.core.base.errors import InputError
from dmacal.core.base.threads import own_threads
from dmacal.core.data.asymmetry import asymmetry_of
from dmacal.core.data.measurements import Measurements, distinct
from dmacal.core.data.noise import Noise, reflection_noise, transmission_noise
from dmacal.core.data.repeats import outlying_repeats
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.gains import FreePhases
from dmacal.core.estimate.blocks.loads import LoadTable
from dmacal.core.estimate.blocks.ports import Ports
from dmacal.core.estimate.responses import Responses, probes_of, responses_of
from dmacal.core.estimate.result import FORMS, CouplingFit
from dmacal.core.estimate.search.candidates import BAR_DB, Candidate, Search
from dmacal.core.estimate.search.fresh import first_candidate, uncoupled_candidate
from dmacal.core.estimate.search.proposals import best_candidate
from dmacal.core.estimate.solver.descent import polish
from dmacal.core.estimate.validation import validation_sweeps
from dmacal.core.model.network import Multiport

_NO_COUPLING = "Coupling between the elements did not improve the prediction, so the model has none."
_SAG = "The elements' loads change with how many are on, as when their supply sags. The model includes that."


@own_threads()
def fit_phase1(
    data: Measurements,
    *,
    seed: int = 0,
    restart: int = 0,
    form: str = "auto",
    sag: bool = True,
    coupled: bool = True,
    symmetric: bool = False,
    progress: Progress = no_progress,
    neighbour: Multiport | None = None,
) -> CouplingFit:
    """Fit R, or T where there is too little of R. `neighbour`, the model at a nearby frequency, is started from if it
    is the better start. R is known to be `symmetric` if the rest of its band says so."""
    probes = probes_of(data)
    outlying = _outvoted(data, probes)
    validation, rejected, data = validation_sweeps(data, seed)[~outlying], data.sweeps[outlying], data.select(~outlying)
    responses, asymmetry = responses_of(data, probes), asymmetry_of(data.r[:, 0], data.configs)
    noise = reflection_noise(data, asymmetry) if data.has_r else transmission_noise(data, Noise(None), Noise(None))
    tracking = None if asymmetry is None or symmetric or form == "reciprocal" else asymmetry.gains
    if form == "ports" and tracking is None:
        tracking = np.ones(data.feeds, dtype=complex)
    blocks = blocks_for(responses, form, tracking)
    blocks = blocks if has_reflections(data) else blocks.in_form("general" if form == "general" else "ports")
    is_validation = np.isin(np.arange(len(responses)), responses.index[validation])
    forms, rng = FORMS if form == "auto" else (form,), np.random.default_rng([seed, 12, restart])
    search = Search(responses, is_validation, blocks, forms, rng, noise.variance, sag, progress)
    search.tried.update(FORMS if restart else ())
    tied = blocks.ports.reciprocal and (noise.reciprocal or symmetric or form == "reciprocal")
    if coupled:
        found = best_candidate(search, first_candidate(search, neighbour, symmetric=tied))
    else:
        found = uncoupled_candidate(search, blocks if tied else blocks.in_form("ports"))
    progress(BAR_DB, BAR_DB)
    fit = polished(search, found, data, validation)
    return replace(
        fit,
        rejected=tuple(np.union1d(rejected, fit.rejected).astype(int).tolist()),
        tracking=asymmetry.gains if asymmetry and fit.form == "ports" else None,
        notes=tuple(note for note in fit.notes if coupled),
    )


def blocks_for(responses: Responses, form: str, tracking: Complex | None = None) -> Blocks:
    ports = Ports(responses.sources, len(responses.means), reciprocal=bool(responses.reflected), tracking=tracking)
    gains = FreePhases(responses.magnitude) if responses.magnitude.any() else None
    blocks = Blocks(responses.elements, ports, loads=LoadTable(responses.states), gains=gains)
    return blocks.in_form(form) if form == "general" or (form == "ports" and tracking is None) else blocks


def polished(search: Search, found: Candidate, data: Measurements, validation: Bools) -> CouplingFit:
    """The result, once it has learnt from the `validation` sweeps too."""
    unknowns, outlying = polish(found.descent, found.rows)
    remarks = {_NO_COUPLING: found.blocks.coupling.kind == "none", _SAG: found.network.sag is not None}
    return CouplingFit(
        found.frame.network(unknowns),
        found.loss,
        search.history[: found.steps],  # what came later was discarded
        validated=found.network,
        validation=tuple(data.sweeps[validation].tolist()),
        rejected=tuple(data.sweeps[np.append(outlying, False)[search.responses.index]].tolist()),
        form=found.blocks.form,
        probes=tuple(search.responses.probes.tolist()),
        notes=tuple(note for note, applies in remarks.items() if applies),
        blocks=found.blocks,
    )


def has_reflections(data: Measurements) -> bool:
    """Whether each feed's own reflection was measured."""
    return bool((~np.isnan(data.r.diagonal(axis1=2, axis2=3))).any(axis=0).all())


def require_form(data: Measurements, form: str) -> None:
    if form == "reciprocal" and not has_reflections(data):
        raise InputError(
            f"--form reciprocal ties what each feed sends to what it receives, but {data.source} lacks the feeds' own "
            "reflections. Use --form ports, which is the reciprocal model of such a bench, or leave --form out."
        )


def _outvoted(data: Measurements, probes: Ints) -> Bools:
    """The sweeps whose R, or T at a probe, contradicts the other sweeps of the same configuration."""
    config, scans = distinct(data.configs)[1], np.flatnonzero(np.isin(data.t_position, probes))
    groups = np.unique(config[data.t_row[scans]] * data.positions + data.t_position[scans], return_inverse=True)[1]
    outlying = outlying_repeats(data.r[:, 0], config)
    outlying[data.t_row[scans[outlying_repeats(data.t[scans, 0], groups)]]] = True
    return outlying
