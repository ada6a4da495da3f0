"""The sections that a model's sheet or series gives: its beams' patterns, and its elements' places."""

from collections.abc import Iterable

import numpy as np

from dmacal.core.base.arrays import Complex, Ints
from dmacal.core.base.errors import InputError
from dmacal.core.beamform.beam import find_beam
from dmacal.core.beamform.files.focusing_file import Case
from dmacal.core.beamform.options import BeamOptions
from dmacal.core.beamform.request import make_request
from dmacal.core.field.cone import valid_cone
from dmacal.core.field.pattern import Pattern
from dmacal.core.field.places import element_places
from dmacal.core.field.polar import PolarPattern, describe_beam, measured_points
from dmacal.core.field.targets import chosen_polarisation, forward_direction, only_config, outside_warning, sheet_of
from dmacal.core.model.model import Model
from dmacal.core.model.probes import angles_of
from dmacal.core.model.sheet import Sheet
from dmacal.jobs.figures.pattern import patterns_figure, places_figure
from dmacal.jobs.figures.polar import polar_figure
from dmacal.jobs.reporting.content import Content, Section
from dmacal.jobs.reporting.sources import Sources


def patterns(sources: Sources) -> Section:
    model = sources.model
    if model is None or not model.info.get("sources"):
        return None
    index, beams = _beams(sources, model)
    network = model.networks[index]
    try:
        sheet, polarisation = sheet_of(model, network), chosen_polarisation(model, network, None)
        if not beams:
            ahead = forward_direction(sheet)
            options = BeamOptions(toward=ahead, frequency_hz=sheet.frequency_hz if sheet.frequency_hz > 0 else None)
            beam = find_beam(network, make_request(model, options))
            beams = {"towards the front" if any(ahead) else "towards z": (beam.config, beam.x)}
    except InputError as error:
        return str(error)
    found = {name: describe_beam(network, *beam, polarisation) for name, beam in beams.items()}
    between = model.info["sources"].get("zeta_between_db") if model.info["sources"] else None
    notes = [f"At positions that were left out of its fit, the field has ζ = {between:.1f} dB."] if between else []
    if not all(pattern.peak.valid for pattern in found.values()):
        notes.append(outside_warning(sheet, "A peak lies"))
    if polar := {name: pattern for name, pattern in found.items() if isinstance(pattern, PolarPattern)}:
        return _polar(sources, model, polar, notes)
    assert isinstance(sheet, Sheet)
    if sources.focusing:
        notes.append("A beam that is focused close to the antenna spreads out again, so its far field may be broad.")
    heading = ("Beam", "Peak θ", "Peak φ", "Half-power beamwidth along x", "along y", "Highest sidelobe")
    cone_deg = round(valid_cone(sheet).half_angle_deg)
    caption = (
        "The far field that the model's sources give for each beam. Levels are relative, and include the probe's own "
        f"pattern. The valid cone {f'reaches {cone_deg}° from the z axis' if cone_deg else 'has no width'}."
    )
    table = [heading, *((name, *_merits(pattern, pattern.peak.angles_deg)) for name, pattern in found.items())]
    planar = {name: pattern for name, pattern in found.items() if isinstance(pattern, Pattern)}
    return Content(patterns_figure(planar), caption, notes=notes, table=table)


def _polar(sources: Sources, model: Model, found: dict[str, PolarPattern], notes: list[str]) -> Content:
    cases = {_name(case): case for case in (sources.focusing.cases if sources.focusing else ())}
    measured = {
        name: measured_points(pattern.field, model, cases[name].intensity("measured"))
        for name, pattern in found.items()
        if name in cases and len(cases[name].t["measured"]) == model.positions
    }
    heading = ("Beam", "Peak azimuth", "elevation", "Half-power beamwidth in azimuth", "in elevation", "Next lobe")
    table = [heading, *((name, *_merits(one, angles_of(one.peak.direction))) for name, one in found.items())]
    caption = (
        "The field that the model's series gives all round for each beam, with any points that were measured. Levels "
        "are relative to each beam's peak."
    )
    return Content(polar_figure(found, measured), caption, notes=notes, table=table)


def _name(case: Case) -> str:
    return f"{'one user' if len(case.users) == 1 else 'two users'}, {case.optimised_with}"


def _beams(sources: Sources, model: Model) -> tuple[int, dict[str, tuple[Ints, Complex]]]:
    """The index of a frequency, and the focusing experiment's beams if they are for this model."""
    experiment = sources.focusing
    if experiment is None:
        return sources.shown, {}
    try:
        index = model.frequency_index(experiment.frequency_hz)
        configs = model.valid_configs([case.config for case in experiment.cases])
    except InputError:
        return sources.shown, {}
    return index, {
        _name(case): (config, case.x)
        for config, case in zip(configs, experiment.cases, strict=True)
        if len(case.x) == model.feeds
    }


def _merits(pattern: Pattern | PolarPattern, peak_deg: Iterable[float]) -> list[str]:
    angles = (*peak_deg, *pattern.beamwidth_deg)
    sidelobe = "none" if pattern.sidelobe_db is None else f"{pattern.sidelobe_db:.1f} dB"
    return [*("none" if angle is None else f"{angle:z.1f}°" for angle in angles), sidelobe]


def places(sources: Sources) -> Section:
    model = sources.model
    if model is None or (places_m := element_places(model)) is None or only_config(model) is not None:
        return None
    if np.isnan(places_m).all():
        return "No element radiates from a single spot."
    sheet = next(network.sheet for network in model.networks if isinstance(network.sheet, Sheet))
    stated = None if model.ties else model.elements_m
    check = (
        "Compare it with your layout" if stated is None else "An arrow leads from the stated place of any that does not"
    )
    caption = (
        f"Where each element radiates from, as the scan reveals it. A well-wired one stands at its place. {check}."
    )
    return Content(places_figure(places_m, sheet.aperture_m, stated), caption)
