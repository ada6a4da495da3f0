"""How unsure a fitted network is. `core/estimate/uncertainty.py` finds that, and `error_bars.py` applies it."""

from dataclasses import dataclass

from dmacal.core.base.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """An error dΘ of the network changes a response by u dΘ w, where w is the waves that the source sets up at the
    ports, and u those that the receiver would. Its variance is about ‖out u‖² ‖into w‖²: each factor is large for
    waves unlike those that were measured.

    T has a second error, that of its position's own row, whose variance is that position's weight times ‖into w‖².
    """

    into: Complex  # (rank, feeds + elements); like rows of S, so it changes with the ports as those do
    out: Complex  # the same, for the transposed network
    of_r: float  # the factor on the first variance, for R
    of_t: float  # and for T
    weights: Real  # (positions,); none once the positions have been replaced
    elsewhere: float  # at any other point, the second variance over the power that the ports send there one by one
