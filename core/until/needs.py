"""The size of an antenna and its bench, and how many sweeps determine its unknowns."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

from dmacal.core.field.fit import FEWEST_PLACES
from dmacal.core.model.counts import MAGNITUDES_EACH, count_unknowns
from dmacal.core.plans.paths import Paths
from dmacal.core.plans.plan import default_random, scans_needed

_SHEET_EQUATIONS = 24  # for each port, in a whole scan, from which equivalent sources are determined
_SHEET_SHARE = 0.15  # of the configurations that a position needs alone; a finer grid takes it no lower


@dataclass(frozen=True, eq=False)
class BenchSize:
    """Fixed antennas count as one position."""

    elements: int
    states: int
    positions: int
    paths: Paths
    has_aperture: bool = False  # and the positions have coordinates

    @property
    def by_hand(self) -> bool:
        """Whether each round has a person move cables or turn the probe."""
        return len({int(self.paths.setup[path]) for path in self.coupling_paths + self.scan_paths}) > 1

    @property
    def moves(self) -> bool:
        return self.positions > 1

    @property
    def allows_sources(self) -> bool:
        """Whether the positions may be fitted together, through equivalent sources."""
        return self.has_aperture and self.paths.phase and self.positions >= FEWEST_PLACES

    @property
    def coupling_paths(self) -> list[int]:
        return self.paths.of_r or self.paths.of_t

    @property
    def scan_paths(self) -> list[int]:
        return self.paths.of_t if self.positions else []

    @property
    def blocks(self) -> list[str]:
        """Those that must reach the target. The coupling is fitted to the first."""
        return ["R"] * bool(self.paths.of_r) + ["T"] * bool(self.scan_paths)

    @cached_property
    def equations(self) -> float:
        """Of one configuration through all the `coupling_paths`. A power is half a complex equation."""
        return sum(map(self.paths.equations, self.coupling_paths)) / (1 if self.paths.of_r or self.paths.phase else 2)

    @property
    def least_configs(self) -> float:
        """As many equations as the coupling has unknowns."""
        ports = self.paths.feeds + (0 if self.paths.of_r else self.paths.probes)
        return count_unknowns(self.elements, ports, loads=self.states - 2) / self.equations

    @property
    def ample_configs(self) -> int:
        """Those of the fast plan, which come near the noise."""
        return default_random("fast", self.paths, self.elements, 0)

    def least_per_position(self, *, with_sources: bool) -> int:
        """As many equations as the scan has unknowns."""
        feeds = self.paths.feeds
        alone = (feeds + count_unknowns(self.elements, 1, coupling="none")) / feeds * self._sweeps_per_equation
        share = min(max(_SHEET_EQUATIONS / self.positions, _SHEET_SHARE), 1) if with_sources else 1
        return max(ceil(alone * share), 3)

    @property
    def ample_per_position(self) -> int:
        return scans_needed(self.paths.feeds, self.elements) * self._sweeps_per_equation

    @property
    def _sweeps_per_equation(self) -> int:
        return 1 if self.paths.phase else MAGNITUDES_EACH
