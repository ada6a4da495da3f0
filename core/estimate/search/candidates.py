"""Candidate networks for one set of responses, from any start and with any blocks, and the rule that compares them."""

import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dmacal.core.base.arrays import Bools, Progress, Real, no_progress, power
from dmacal.core.data.outliers import capped
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.responses import Responses
from dmacal.core.estimate.search.coordinates import Coordinates, unit_emphasis
from dmacal.core.estimate.search.starts import periodic
from dmacal.core.estimate.solver.descent import Descent, descend
from dmacal.core.estimate.solver.problem import Linearised, Observations, linearise
from dmacal.core.model.network import Multiport

AS_GOOD = 1.1  # losses within this factor, which is 0.4 dB, are not worth telling apart
BAR_DB = 55  # where the progress bar ends; the error falls steadily in decibels


@dataclass(frozen=True, eq=False)
class Candidate:
    frame: Coordinates
    rows: Observations  # the validation rows too
    descent: Descent
    network: Multiport
    steps: int  # the length of the search's history at its end
    errors: Real  # of each validation configuration, over the responses' variance; those of any two candidates compare

    @property
    def blocks(self) -> Blocks:
        return self.frame.blocks

    @property
    def loss(self) -> float:
        return float(self.errors.mean())


def preferred(*candidates: Candidate) -> Candidate:
    """The one with the fewest unknowns among those that a paired test cannot tell from the best."""
    least = min(candidates, key=lambda candidate: candidate.loss)

    def as_good(candidate: Candidate) -> bool:
        chance = 2 * float(np.std(candidate.errors - least.errors)) / len(least.errors) ** 0.5
        return candidate.loss <= max(AS_GOOD * least.loss, least.loss + min(chance, least.loss / 2))

    return min(
        filter(as_good, candidates), key=lambda one: (one.blocks.unknowns, one.blocks.form != "reciprocal", one.loss)
    )


@dataclass(eq=False)
class Search:
    responses: Responses
    is_validation: Bools
    blocks: Blocks  # the simplest that the data allow
    forms: tuple[str, ...]  # that the result may have
    rng: np.random.Generator
    noise: float | None = None  # the variance of one entry
    may_sag: bool = False
    progress: Progress = no_progress
    history: list[dict[str, float]] = field(default_factory=list)
    began: float = field(default_factory=time.perf_counter)
    tried: set[str] = field(default_factory=set)  # the forms that have had their plain start, and one-off proposals

    @cached_property
    def training(self) -> Responses:
        return self.responses[~self.is_validation]

    @cached_property
    def _validation(self) -> Responses:
        return self.responses[self.is_validation]

    @cached_property
    def _emphasis(self) -> Real:
        return unit_emphasis(self.responses)

    @cached_property
    def plenty(self) -> float:
        """Equations for each unknown."""
        return len(self.responses) * self.responses.equations(self.blocks.symmetric) / self.blocks.unknowns

    @property
    def noise_loss(self) -> float:
        """The loss of a perfect model; 0 if the noise is unknown."""
        return (self.noise or 0.0) * float(self._emphasis[0] ** 2)

    @property
    def equation_noise(self) -> float:
        """The same for one complex equation, which takes two magnitudes."""
        return self.noise_loss * (1 + self.responses.power_only)

    def errors(self, network: Multiport) -> Real:
        with np.errstate(all="ignore"):
            errors = power(self._validation.errors(network) * self._emphasis[:, None])
        seen = ~np.isnan(self._validation.values)
        return capped(np.where(seen, errors, 0).sum(axis=(1, 2))) / float(seen.sum(axis=(1, 2)).mean())

    def loss(self, network: Multiport) -> float:
        return float(self.errors(network).mean())

    def candidate(self, start: Multiport, blocks: Blocks, rival: float = np.inf) -> Candidate:
        """The descent gives up if it is too slow to reach the loss of a `rival`."""
        if blocks.coupling.offsets is not None:
            start = periodic(start, blocks.coupling.offsets, symmetric=blocks.symmetric)
        frame = Coordinates.around(start, self.responses, blocks)
        rows = frame.observations()

        def observe(train: float, validation: float) -> None:
            losses = {"train_loss": train / rows.entries, "validation_loss": validation / rows.entries}
            self.history.append({"step": len(self.history) + 1, "seconds": time.perf_counter() - self.began} | losses)
            self.progress(
                int(np.clip(-10 * np.log10(np.nan_to_num(losses["train_loss"]) + 1e-30), 0, BAR_DB - 1)), BAR_DB
            )

        train, validation, noise = rows[~self.is_validation], rows[self.is_validation], self.equation_noise
        descent = descend(frame.unknowns(start), train, validation, noise, self.rng, observe, rival * rows.entries)
        network = frame.network(descent.unknowns)
        return Candidate(frame, rows, descent, network, len(self.history), self.errors(network))

    def residuals(self, candidate: Candidate) -> Linearised:
        """The problem at a candidate's minimum, on the training configurations."""
        return linearise(candidate.descent.unknowns, candidate.rows[~self.is_validation])
