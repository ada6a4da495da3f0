"""The ports block: what each source sends to the elements (B), and what each receiver sees of them (A) and of the
sources (D)."""

from dataclasses import dataclass

from dmacal.core.base.arrays import Complex


@dataclass(frozen=True, eq=False)
class Ports:
    """Among Θ's outer ports, the sources come first and the receivers last."""

    source_count: int
    receiver_count: int
    reciprocal: bool = False  # the first receivers are the sources themselves, so that their rows of A are Bᵀ
    tracking: Complex | None = None  # (sources,): of each as a receiver over its gain as a source, if `reciprocal`
    frozen_sources: bool = False
    frozen_receivers: bool = False

    @property
    def outer(self) -> int:
        return self.receiver_count + (0 if self.reciprocal else self.source_count)

    @property
    def sources(self) -> slice:
        return slice(0, self.source_count)

    @property
    def receivers(self) -> slice:
        return slice(self.outer - self.receiver_count, self.outer)

    @property
    def frozen(self) -> list[slice]:
        """The outer ports whose ways to the elements stay as they are."""
        sides = ((self.sources, self.frozen_sources), (self.receivers, self.frozen_receivers))
        return [side for side, frozen in sides if frozen]
