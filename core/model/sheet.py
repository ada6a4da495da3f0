"""The sheet of equivalent sources that a model may hold. `core/field` fits it, and computes fields from it."""

from dataclasses import dataclass

from dmacal.core.base.arrays import Complex, Real

Aperture = tuple[float, ...]  # a diameter, or a width and a height, in metres
# The kinds of source that a scan can tell, by the polarisations in it.
KINDS = {"": ("monopole", "dipole"), "x": ("Jx", "My"), "y": ("Jy", "Mx"), "xy": ("Jx", "Jy", "Mx", "My")}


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


Expansion = Sheet  # what gives a network's field away from its positions
