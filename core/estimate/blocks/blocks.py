"""A model's structure as named blocks, and where each block's unknowns lie in one vector.

The vector begins with Θ = [[D, A], [B, C]], the S-matrix of the outer ports and then the elements. The loads' unknowns
follow. Every form of the model is one choice of blocks.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmacal.core.base.arrays import Bools, Complex
from dmacal.core.estimate.blocks.coupling import Coupling
from dmacal.core.estimate.blocks.gains import FreePhases
from dmacal.core.estimate.blocks.loads import LoadTable
from dmacal.core.estimate.blocks.ports import Ports
from dmacal.core.model.counts import count_unknowns


@dataclass(frozen=True, eq=False)
class Blocks:
    elements: int
    ports: Ports
    coupling: Coupling = Coupling()  # noqa: RUF009 - it is immutable
    loads: LoadTable = LoadTable()  # noqa: RUF009
    gains: FreePhases | None = None

    @property
    def form(self) -> str:
        if self.coupling.kind == "free":
            return "general"
        return "reciprocal" if self.ports.reciprocal and self.ports.tracking is None else "ports"

    def in_form(self, form: str) -> "Blocks":
        """As "ports" or "general", with the receivers apart from the sources."""
        coupling = Coupling("free" if form == "general" else "symmetric")
        return replace(self, ports=replace(self.ports, reciprocal=False, tracking=None), coupling=coupling)

    @property
    def size(self) -> int:
        """Of Θ."""
        return self.ports.outer + self.elements

    @property
    def symmetric(self) -> bool:
        """Whether Θ is. With receivers apart from the sources, that ties only C."""
        return self.coupling.kind != "free"

    @property
    def mirrored(self) -> bool:
        """Whether the receivers would set up the very waves that the sources do."""
        return self.symmetric and self.ports.receivers == self.ports.sources

    @cached_property
    def unknowns(self) -> float:
        """How many independent ones are fitted. Receivers apart from the sources leave one scale free."""
        fitted = np.ones(self.ports.outer, dtype=bool)
        for side in self.ports.frozen:
            fitted[side] = False
        return count_unknowns(
            self.elements,
            fitted.sum() - (self.coupling.kind != "symmetric" and not self.ports.reciprocal and fitted.all()),
            coupling=self.coupling.kind if self.coupling.fitted else "none",
            loads=0 if self.loads.frozen else self.loads.rows,
        )

    def split(self, unknowns: Complex) -> tuple[Complex, Complex]:
        """Views of Θ and of the loads' unknowns."""
        square = self.size**2
        return unknowns[:square].reshape(self.size, -1), unknowns[square:].reshape(-1, self.elements)

    def joined(self, theta: Complex, loads: Complex) -> Complex:
        return np.concatenate([theta.ravel(), loads.ravel()]) if loads.size else theta.ravel()

    def coupling_of(self, unknowns: Complex) -> Complex:
        """A view of C."""
        return self.split(unknowns)[0][self.ports.outer :, self.ports.outer :]

    @cached_property
    def free(self) -> Bools | None:
        """The unknowns that may move; None if all may."""
        if self.coupling.fitted and not (self.ports.frozen or self.loads.frozen):
            return None
        outer, theta = self.ports.outer, np.ones((self.size, self.size), dtype=bool)
        theta[outer:, outer:] = self.coupling.fitted
        for side in self.ports.frozen:
            theta[side, outer:] = theta[outer:, side] = False
        theta[np.arange(outer, self.size), np.arange(outer, self.size)] = False  # regauging would rescale every block
        return np.concatenate([theta.ravel(), np.full(self.loads.rows * self.elements, not self.loads.frozen)])

    def constrained(self, theta: Complex, loads: Complex) -> Complex:
        """The nearest step that keeps the ties, and moves nothing that is frozen."""
        step = self.joined(0.5 * (theta + theta.T) if self.symmetric else theta, loads)
        return step if self.free is None else step * self.free

    def advanced(self, unknowns: Complex, step: Complex) -> Complex:
        (theta, loads), (theta_step, loads_step) = self.split(unknowns), self.split(step)
        return self.joined(theta + theta_step, self.loads.advanced(loads, loads_step))

    def regauged(self, unknowns: Complex) -> Complex:
        """The same antenna with its element ports rescaled so that C has a zero diagonal.

        Steps are free to change that diagonal: pinning it would spoil the form on which the preconditioner rests.
        """
        theta, loads = self.split(unknowns)
        elements, scale = np.arange(self.ports.outer, self.size), np.ones(self.size, dtype=unknowns.dtype)
        scale[elements] = 1 / np.sqrt(1 - theta[elements, elements])
        theta = theta * scale * scale[:, None]
        theta[elements, elements] = 0
        return self.joined(theta, loads * scale[elements] ** 2)
