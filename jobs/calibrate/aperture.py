"""The aperture, as `fit` and `refresh` take it and report on it."""

from collections.abc import Sequence
from dataclasses import replace

from dmacal.core.base.errors import InputError
from dmacal.core.data.measurements import Measurements
from dmacal.core.field.aperture import parse_aperture
from dmacal.core.field.fit import lack
from dmacal.core.field.judgement import no_field
from dmacal.core.field.places import element_places, wiring_remark
from dmacal.core.field.series import coverage_text
from dmacal.core.model.info import FieldInfo
from dmacal.core.model.model import Model
from dmacal.core.model.sheet import Aperture
from dmacal.jobs.base.console import say


def with_aperture(
    data: Measurements, asked: str | float | Sequence[float] | None, usual: Aperture | None
) -> tuple[Measurements, FieldInfo | None]:
    """The data with the aperture that it is to be fitted with; and why it has none, if the `usual` one is of no use."""
    if data.angles_deg is not None:
        if asked is not None:
            parse_aperture(asked)
            say("--aperture is not used: a scan at a turntable's angles gets a series in them, which needs none.")
        return replace(data, aperture_m=None), None
    if usual == ():  # the model that is refreshed was scanned on a turntable
        usual = data.aperture_m
    aperture_m = usual if asked is None else parse_aperture(asked)
    if aperture_m is None or (cause := lack(data)) is None:
        return replace(data, aperture_m=aperture_m), None
    if asked is not None:
        raise InputError(f"{cause} Or leave out --aperture.")
    return replace(data, aperture_m=None), no_field(aperture_m, cause) if data.has_t else None


def with_field_remarks(model: Model, unfitted: FieldInfo | None) -> Model:
    """The model with its sheet's faults among its notes. They leave the verdict, which is of the scanned positions."""
    model = replace(model, info=model.info | {"sources": unfitted}) if unfitted else model
    return replace(model, info=model.info | {"notes": [*model.info.get("notes", []), *field_notes(model)]})


def field_text(sources: FieldInfo) -> str:
    """The line that `fit` prints of it."""
    between, cone_deg = sources.get("zeta_between_db"), sources.get("cone_deg")
    if name := sources.get("series"):
        covered = coverage_text(sources["coverage"], cut=name == "Fourier series")
        return (
            f"Field at any angle: {sources['verdict']}, ζ {between:.1f} dB at angles left out, from {name} of order "
            f"{sources['order']}. The scan covers {covered}."
        ).replace("from Fourier", "from a Fourier")
    if between is None or cone_deg is None:
        return "Field anywhere: failed. The model knows only the scanned positions."
    cone = "has no width, since the scan does not reach beyond the aperture"
    cone = cone if cone_deg < 0.5 else f"reaches {cone_deg:.0f}° from the z axis"
    return f"Field anywhere: {sources['verdict']}, ζ {between:.1f} dB at positions left out. The valid cone {cone}."


def field_notes(model: Model) -> list[str]:
    places_m = element_places(model)
    # A group of tied elements has one place, which is none of its members'.
    wiring = None if places_m is None or model.ties else wiring_remark(places_m, model.elements_m)
    return [*(model.info.get("sources") or {}).get("reasons", []), *filter(None, [wiring])]
