"""Antennas of small loaded dipoles, from physics: a surface lit from afar, and arrays with feeds in their midst."""

from collections.abc import Sequence

import numpy as np
from scipy.constants import speed_of_light

from dmacal.core.base.arrays import Complex, Ints, Real, Text
from dmacal.core.model.model import Model
from dmacal.core.model.network import Multiport
from dmacal.core.model.probes import directions_at, turntable_axes

_OFF, _ON = 0.1 - 2.0j, 0.15 + 0.6j  # load impedances, over an element's radiation resistance
_RANGE = 4.0  # of the antennas, in widths of the surface


def surface_antenna(
    *,
    rows: int,
    columns: int,
    sources: int = 1,
    receivers: int = 1,
    spacing: float = 0.4,
    frequency_hz: Sequence[float] = (5.3e9,),
    horns: bool = False,
    seed: int = 0,
) -> Model:
    """The true network. The sources are its feeds, and the receivers its positions; the seed draws their places.

    `spacing` is in wavelengths: the closer the elements, the more strongly they are coupled. `horns` are
    aimed at the surface, so they do not see each other, and stand level with its middle, as for steering by columns.
    """
    step_m = spacing * speed_of_light / float(np.mean(frequency_hz))
    row, column = np.indices((rows, columns)).reshape(2, -1)
    elements_m = step_m * np.stack([column - (columns - 1) / 2, (rows - 1) / 2 - row, 0 * row], axis=1)
    across = np.random.default_rng([seed, 23]).uniform(-0.6, 0.6, (sources + receivers, 2)) * [1, not horns]
    antennas_m = _RANGE * step_m * max(rows, columns) * np.pad(across, ((0, 0), (0, 1)), constant_values=1)
    places = np.vstack([antennas_m[:sources], elements_m, antennas_m[sources:]])
    impedances = np.array([_OFF, _ON])
    loads = np.tile((impedances - 1) / (impedances + 1), (len(elements_m), 1))
    apart = np.r_[:sources, len(places) - receivers : len(places)][: len(places) * horns]
    networks = tuple(
        Multiport(_scattering(places, value, apart)[:, : len(places) - receivers], loads) for value in frequency_hz
    )
    return Model(networks, np.array(frequency_hz, dtype=float), antennas_m[sources:], elements_m=elements_m)


def dipole_array(*, feeds: int, elements: int, positions: int = 4, spacing: float = 0.25, seed: int = 0) -> Model:
    """Driven and parasitic dipoles on a jittered grid, `spacing` wavelengths apart, and probes in front of them.

    The elements are near resonance when on, so they are coupled more strongly than those of the cavity.
    """
    rng, ports, side = np.random.default_rng([seed, 25]), feeds + elements, int(np.ceil((feeds + elements) ** 0.5))
    sites = np.stack(np.divmod(rng.permutation(side**2)[:ports], side), axis=1) - (side - 1) / 2
    ports_m = np.pad(spacing * (sites + rng.uniform(-0.2, 0.2, sites.shape)), ((0, 0), (0, 1)))
    probes_m = _RANGE * np.pad(rng.uniform(-0.6, 0.6, (positions, 2)), ((0, 0), (0, 1)), constant_values=1)
    impedances = np.array([_OFF, _ON]) + 0.2j * rng.standard_normal((elements, 2))
    s = _scattering(np.vstack([ports_m, probes_m]), speed_of_light, np.arange(0))[:, :ports]
    return Model((Multiport(s, (impedances - 1) / (impedances + 1)),), np.array([speed_of_light]), probes_m)


def turntable_antenna(
    *,
    feeds: int,
    elements: int,
    angles_deg: Real,
    polarisation: Text | None = None,
    range_m: float | None = 2.0,
    spacing: float = 0.3,
    frequency_hz: Sequence[float] = (2.45e9,),
    seed: int = 0,
) -> Model:
    """Driven and parasitic dipoles along y, on a jittered grid across the turntable, which radiate all round.

    The seed draws the antenna, which is the same whatever its probe does. Without a `polarisation` the probe receives
    "y", and without a range it is far away, with T scaled to 1 m.
    """
    rng, ports, side = np.random.default_rng([seed, 27]), feeds + elements, int(np.ceil((feeds + elements) ** 0.5))
    across = np.stack(np.divmod(rng.permutation(side**2)[:ports], side), axis=1) - (side - 1) / 2
    sites = np.insert(across, 1, 0, axis=1) + rng.uniform(-0.2, 0.2, (ports, 3)) * [1, 3, 1]
    ports_m = spacing * speed_of_light / float(np.mean(frequency_hz)) * sites
    impedances = np.array([_OFF, _ON]) + 0.2j * rng.standard_normal((elements, 2))
    towards, axes = directions_at(angles_deg), turntable_axes(angles_deg, "y" if polarisation is None else polarisation)

    def network(hertz: float) -> Multiport:
        k, s = 2 * np.pi * hertz / speed_of_light, _scattering(ports_m, hertz, np.arange(0))
        if range_m is None:
            z = 1.5j / k * np.exp(1j * k * towards @ ports_m.T) * axes[:, 1:2]
        else:
            z = _mutual_impedance(k * (range_m * towards[:, None] - ports_m), axes[:, None])
        return Multiport(np.vstack([s, z @ (np.eye(ports) - s) / 2]), (impedances - 1) / (impedances + 1))

    return Model(
        tuple(map(network, frequency_hz)),
        np.array(frequency_hz, dtype=float),
        polarisation=polarisation,
        elements_m=ports_m[feeds:],
        angles_deg=angles_deg,
        range_m=range_m,
    )


def _mutual_impedance(offsets: Real, axes: Real) -> Complex:
    """Between a short dipole along y and one along `axes`, at `offsets` (..., 3) in radians of phase."""
    phase = np.linalg.norm(offsets, axis=-1)
    parallel, radial = axes[..., 1], offsets[..., 1] * (offsets * axes).sum(axis=-1) / phase**2
    near = (parallel - 3 * radial) * (1 / phase**2 - 1j / phase**3)
    return np.asarray(1.5 * np.exp(-1j * phase) * (1j * (parallel - radial) / phase + near), dtype=complex)


def _scattering(places: Real, frequency_hz: float, apart: Ints) -> Complex:
    """Of short dipoles along y, each tuned and matched to its own radiation resistance. Those `apart` do not couple."""
    offsets = places[:, None] - places + np.eye(len(places))[:, :, None]  # the diagonal is replaced below
    z = _mutual_impedance(2 * np.pi * frequency_hz / speed_of_light * offsets, np.eye(3)[1])
    z[np.ix_(apart, apart)] = 0
    np.fill_diagonal(z, 1)
    identity = np.eye(len(z))
    return np.asarray(identity - 2 * np.linalg.inv(z + identity), dtype=complex)
