"""Where each element radiates from. That shows a miswired element, and a wrong distance."""

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.base.errors import numbered
from dmacal.core.field.geometry import Geometry, wrong_distance
from dmacal.core.field.sources import Sources
from dmacal.core.model.model import Model
from dmacal.core.model.sheet import Sheet

_POSITIONS = 400  # more would only cost time
_STEPS = 4
_ONE_SPOT = 0.5  # the share of an element's field that a point must explain
_OUT_OF_PLANE = (0.5, 0.03)  # wavelengths, and share of the distance: a phase centre may lie that far off the plane


def locate_elements(geometry: Geometry, sites_m: Real, sources: Sources) -> tuple[Real, str | None]:
    """(ports, 3) from each port's own sources and field, NaN where no point explains it; and a remark if they
    come into focus off the aperture's plane."""
    strengths, fields = sources.strengths, sources.fields
    some = np.random.default_rng(0).permutation(len(fields))[:_POSITIONS]
    scan, fields = geometry.select(some), fields[some]
    start = sites_m[power(strengths).reshape(len(geometry.kinds), len(sites_m), -1).sum(axis=0).argmax(axis=0)]
    free, share = _refined(scan, geometry.kinds, start, fields, axes=3)
    depths, depth = free[share > _ONE_SPOT, 2], 0.0
    if len(depths) > max(2, len(share) / 2):
        least = max(_OUT_OF_PLANE[0] * geometry.wavelength_m, _OUT_OF_PLANE[1] * geometry.distance_m)
        median = float(np.median(depths))
        depth = median if abs(median) > max(least, 2 * float(np.median(abs(depths - median)))) else 0.0
    places, share = _refined(scan, geometry.kinds, free * [1, 1, 0] + [0, 0, depth] if depth else start, fields, axes=2)
    places[share < _ONE_SPOT] = np.nan
    return places, wrong_distance(geometry, geometry.distance_m - depth) if depth else None


def _refined(scan: Geometry, kinds: tuple[str, ...], start: Real, fields: Complex, axes: int) -> tuple[Real, Real]:
    """Gauss-Newton steps on the places of point sources, and the share of each field that they explain."""
    places, wanted = start.copy(), fields.T[..., None]
    electric = kinds[: len(kinds) // 2]  # both kinds together could mimic a step along z
    for step in range(_STEPS + 1):
        points = scan.propagation(places, electric).reshape(len(fields), len(electric), -1).transpose(2, 0, 1)
        model = points @ _least_squares(points, wanted)
        if step < _STEPS:
            rays = scan.positions_m - places[:, None]
            slopes = 1j * model * (rays / np.linalg.norm(rays, axis=2, keepdims=True))[..., :axes]
            moves = _least_squares(np.concatenate([slopes, points], axis=2), wanted)[:, :axes, 0].real / scan.k
            places[:, :axes] += moves.clip(-0.2 * scan.distance_m, 0.15 * scan.positions_m[:, 2].min())
    return places, power(model).sum(axis=(1, 2)) / (power(fields).sum(axis=0) + 1e-300)


def _least_squares(design: Complex, wanted: Complex) -> Complex:
    gram = design.conj().mT @ design
    ridge = (1e-10 * gram.diagonal(axis1=1, axis2=2).real + 1e-100)[..., None] * np.eye(gram.shape[1])
    return np.linalg.solve(gram + ridge, design.conj().mT @ wanted)


def misplaced(places_m: Real, elements_m: Real) -> tuple[Ints, Ints]:
    """The elements that radiate from much nearer another's stated place than their own, and those others."""
    distances = np.nan_to_num(np.linalg.norm(places_m[:, None, :2] - elements_m[:, :2], axis=2), nan=0.0)
    wrong = np.flatnonzero(distances.diagonal() > 2 * distances.min(axis=1))
    return wrong, distances.argmin(axis=1)[wrong]


def wiring_remark(places_m: Real, elements_m: Real | None) -> str | None:
    if elements_m is None:
        return None
    wrong, others = misplaced(places_m, elements_m)
    if len(wrong) > max(2, len(places_m) / 2):
        return "Most elements do not radiate from where `elements_m` puts them. Check its order, axes and origin."
    if len(wrong):
        return f"Element {numbered(wrong)} radiates from the place of element {numbered(others)}. Check the wiring."
    return None


def element_places(model: Model) -> Real | None:
    """(elements, 3), at the highest frequency that has a sheet, which resolves them best."""
    sheets = [network.sheet for network in model.networks if isinstance(network.sheet, Sheet)]
    return max(sheets, key=lambda sheet: sheet.frequency_hz).places_m if sheets else None
