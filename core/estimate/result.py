"""What all methods share: Phase 1 fits the coupling, then Phase 2 adds the radiated field, at one frequency."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from dmacal.core.base.arrays import Complex
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.model.network import Multiport

FORMS = ("auto", "reciprocal", "ports", "general")


@dataclass(frozen=True, eq=False)
class CouplingFit:
    """One restart's model. Restarts of one method and seed share their validation rows, so losses compare."""

    network: Multiport  # it has positions only if there are `probes`
    validation_loss: float  # the least wins
    # One entry for each logged step: "step", "seconds", "train_loss" and "validation_loss".
    history: list[dict[str, float]] = field(default_factory=list)
    validated: Multiport | None = None  # the network from before it learnt from the `validation` sweeps too
    validation: tuple[int, ...] = ()  # `Measurements.sweeps`
    rejected: tuple[int, ...] = ()  # `Measurements.sweeps` of the rows left out as outliers
    form: str = "reciprocal"
    tracking: Complex | None = None  # (feeds,): under "ports", of each as a receiver over its gain as a source
    probes: tuple[int, ...] = ()  # the positions whose T was fitted along with R, or in its place
    notes: tuple[str, ...] = ()
    blocks: Blocks | None = None  # that the default method fitted


def best_restart(fits: Iterable[CouplingFit]) -> CouplingFit:
    return min(fits, key=lambda fit: fit.validation_loss if fit.validation_loss >= 0 else float("inf"))  # NaN loses
