"""The coupling block: the network C between the elements, and its Gaussian prior."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dmacal.core.base.arrays import Complex, Real, complex_noise
from dmacal.core.estimate.blocks.layout import Offsets


@dataclass(frozen=True, eq=False)
class Coupling:
    kind: Literal["none", "symmetric", "free"] = "symmetric"
    frozen: bool = False
    offsets: Offsets | None = None  # with these, the prior is learnt for each offset between two elements

    @property
    def fitted(self) -> bool:
        return self.kind != "none" and not self.frozen


@dataclass(frozen=True, eq=False)
class Ridge:
    """The prior, as the penalty Re Σ conj(C) force(C) beside the squared residuals."""

    stiffness: float | Real  # one for all, or (elements, elements)
    offsets: Offsets | None = None
    pooled: Real | None = None  # (groups,): the share of each offset's mean that goes free

    def force(self, coupling: Complex) -> Complex:
        if self.offsets is not None and self.pooled is not None:
            free = (self.pooled * self.offsets.means(coupling)).astype(coupling.dtype)
            coupling = coupling - free[self.offsets.group]
        force: Complex = coupling * self.stiffness
        return force

    def sample(self, rng: np.random.Generator, elements: int) -> Complex:
        """A coupling from the prior, for unit noise and before any tie."""
        coupling = complex_noise(rng, (elements, elements))
        if self.offsets is not None and self.pooled is not None:
            shared = np.sqrt(self.pooled / (1 - self.pooled) / self.offsets.sizes)
            coupling += (shared * complex_noise(rng, shared.shape))[self.offsets.group]
        np.fill_diagonal(coupling, 0)
        return coupling / np.sqrt(self.stiffness)
