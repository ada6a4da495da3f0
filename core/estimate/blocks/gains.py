"""The gains block: readings whose phase is unknown. Each such phase is eliminated by variable projection.

The gains of paths and of drifting cables are not here. The monitor and linking sweeps give them without any model
(`core/data`), as `check`, `score` and the published method need them.
"""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Bools, Complex


@dataclass(frozen=True, eq=False)
class FreePhases:
    """A power reading is a group of one, with a phase of its own."""

    receivers: Bools  # (receivers, 1): those that read power

    def phases(self, predicted: Complex) -> Complex:
        """The unit factors that bring each reading nearest to its prediction; 0 where the phase was measured."""
        return np.where(self.receivers, np.where(predicted == 0, 1, np.sign(predicted)), 0)

    def aligned(self, readings: Complex, phases: Complex) -> Complex:
        return np.where(self.receivers, readings * phases, readings)

    def projected(self, change: Complex, phases: Complex) -> Complex:
        """A change of the predictions, less what the free phases absorb."""
        return np.where(self.receivers, (change * phases.conj()).real * phases, change)
