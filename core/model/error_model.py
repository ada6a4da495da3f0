"""The posterior of a fitted network. `core/estimate/verdict` finds it, and `error_bars.py` applies it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dmacal.core.base.arrays import Complex, Real

if TYPE_CHECKING:
    from dmacal.core.model.network import Multiport

SAMPLE_STEP = 1e-3  # a sample lies this share of its way from the fit, so that responses are linear in it


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """An error dΘ of the network changes a response by u dΘ w, where w is the waves that the source sets up at the
    ports, and u those that the receiver would. Its variance is about the product of their leverages, ‖whitener u‖² and
    ‖whitener w‖², each of which is large for waves unlike those that were measured.

    That product does not know which pairs of elements were on together. Where this matters, samples of the posterior
    raise its factor for each configuration.

    T has a second error, that of its position's own row, whose variance is that position's weight times w's leverage.
    """

    source_whitener: Complex  # (rank, feeds + elements); like rows of S, so it changes with the ports as those do
    receiver_whitener: Complex  # the same, for the transposed network
    of_r: float  # the factor on the first variance, for R
    of_t: float  # and for T
    weights: Real  # (positions,); none once the positions have been replaced
    elsewhere: float  # at any other point, the second variance over the power that the ports send there one by one
    scan_whitener: Complex | None = None  # for the second variance, where it is not `source_whitener`
    samples: tuple["Multiport", ...] = ()  # the fit itself, then the samples. They have positions only if R is unknown
    phase: bool = True  # false if those positions are known by their magnitude alone
