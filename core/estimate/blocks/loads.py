"""The loads block: each element's reflection λ, from its control.

The kernel sees a load as the offset 1 − 1/λ, which adds to the diagonal of C. State 0 reflects nothing, so that its
elements drop out of every solve, and state 1 has λ = 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real


@dataclass(frozen=True, eq=False)
class LoadTable:
    """Its unknowns are (rows, elements): the offset of each state above 1 and, last, what a sagging supply adds to it
    for a unit share of elements on."""

    states: int = 2
    sag_about: float | None = None  # the share of elements on at which sag adds nothing; None for a firm supply
    frozen: bool = False

    @property
    def rows(self) -> int:
        return self.states - 2 + (self.sag_about is not None)

    def offsets(self, unknowns: Complex, configs: Ints) -> Complex:
        """(Q, elements)."""
        offsets: Complex = np.pad(unknowns, ((2, 0), (0, 0)))[configs, np.arange(configs.shape[1])]
        return offsets if self.sag_about is None else offsets + unknowns[-1] * self._share(configs)

    def apply(self, step: Complex, configs: Ints) -> Complex:
        """How the offsets change with a step. They are linear in the unknowns."""
        return self.offsets(step, configs)

    def adjoint(self, values: Any, configs: Ints, exponent: int = 1) -> Any:
        """The transpose of `apply`, for values (Q, elements); with `exponent` 2, that of its entries' squares."""
        slopes = [configs == state for state in range(2, self.states)]
        slopes += [] if self.sag_about is None else [(configs > 0) * self._share(configs) ** exponent]
        return np.stack([(values * slope).sum(axis=0) for slope in slopes])

    def advanced(self, unknowns: Complex, step: Complex) -> Complex:
        """After a step. For the states it is taken along λ, which unlike 1/λ can pass through zero."""
        moved, states = unknowns + step, slice(self.states - 2)
        inverse = 1 - unknowns[states]
        moved[states] += step[states] * (inverse / (inverse + step[states]) - 1)
        return moved

    def _share(self, configs: Ints) -> Real:
        share: Real = ((configs > 0).mean(axis=1, keepdims=True) - self.sag_about).astype(np.float32)
        return share
