"""What may give a model's field away from its positions: a sheet of equivalent sources, or a turntable's series.

Either is a linear map on the model's outputs. `core/field` fits them, and computes fields from them.
"""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Bools, Complex, Ints, Real

Aperture = tuple[float, ...]  # a diameter, or a width and a height, in metres
# The kinds of source that a scan can tell, by the polarisations in it.
KINDS = {"": ("monopole", "dipole"), "x": ("Jx", "My"), "y": ("Jy", "Mx"), "xy": ("Jx", "Jy", "Mx", "My")}
BASES = ("azimuth", "elevation", "scalar", "vector")  # a Fourier series in that angle, or spherical waves of that kind


@dataclass(frozen=True, eq=False)
class Sheet:
    """Sources across the aperture, in the plane z = 0, at one frequency.

    `strengths` is to the sources what [S_GF, S_GM] is to the positions, so it changes with the ports as those rows do.
    """

    frequency_hz: float
    aperture_m: Aperture
    sites_m: Real  # (sites, 3)
    kinds: tuple[str, ...]
    strengths: Complex  # (kinds × sites, feeds + elements)
    scanned_m: Real  # (places, 3): where the probe was, which sets the valid cone
    places_m: Real  # (elements, 3): where each element radiates from; NaN if from no one spot

    @property
    def polarisations(self) -> str:
        """Those that were scanned: "x", "y", "xy", or "" for a scan that does not state its own."""
        return next(name for name, kinds in KINDS.items() if kinds == self.kinds)


@dataclass(frozen=True)
class Basis:
    """The kind of a series' terms."""

    kind: str  # of BASES
    polarisations: str  # as a sheet's
    cut_deg: float = 0.0  # of a cut: the angle that stays fixed

    @property
    def cut(self) -> bool:
        return self.kind in BASES[:2]

    def terms_of_degree(self, degree: Ints) -> Ints:
        if self.cut:
            return np.where(degree, 2, 1) * (2 if self.polarisations == "xy" else 1)
        return (2 * degree + 1) * (1 if self.kind == "scalar" else np.where(degree, 2, 0))


@dataclass(frozen=True, eq=False)
class Series:
    """The field over a turntable's angles, at one frequency and at the scan's range. `strengths` is as a sheet's."""

    frequency_hz: float  # NaN if unknown
    basis: Basis
    order: int
    strengths: Complex  # (terms, feeds + elements)
    range_m: float | None
    scanned_deg: Real  # (positions, 2): those that it was fitted to. With the next two, they tell where it is valid
    scanned_y: Bools  # whether the polarisation there was "y"
    ridge: float
    coverage: float  # the share of its circle, or of the sphere, where it is valid
    error_factor: float = 1.0  # times its relative variance: an angle's squared error over a scanned position's

    @property
    def polarisations(self) -> str:
        return self.basis.polarisations


Expansion = Sheet | Series
