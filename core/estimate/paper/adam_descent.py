"""Step 1.3 of the published method, in torch: β, the scales a and S_MM, by Adam on the relative L1 loss."""

import math
import time
from collections.abc import Callable, Iterator
from itertools import islice
from statistics import fmean

import numpy as np
import torch

from dmacal.core.base.arrays import Complex, Ints, Progress, complex_noise, power
from dmacal.core.base.errors import DmacalError
from dmacal.core.estimate.paper.consensus import TrainingSet
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.model.network import Multiport

BATCH = 32
STEP = 0.004  # for S_MM
STEP_A, STEP_BETA = 5.0, 0.1  # relative to it
MOMENTA = (0.95, 0.99)
START_A, START_COUPLING = 0.3, 0.01  # deviations of the random start
VALIDATE_EVERY = 25  # steps
WINDOW, LONGEST_WINDOW = 4, 12  # validations, over which the training loss is averaged
GAIN = 0.005  # a loss that falls by less has not fallen
DECAY = 0.5
PLATEAU = 2  # decays in a row that bring the validation loss no gain
MOST_STEPS = 20_000
_USUAL_DECAYS = 10  # only for the progress bar


class Proxy:
    """The unknowns, and R as a function of them. R is in units of a typical toggle, so one step size suits all data."""

    def __init__(self, r0: Complex, p: Complex, delta: Complex, rng: np.random.Generator) -> None:
        self.device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self.r0, self.unit = r0, float(np.sqrt(power(delta).sum() / len(p))) or 1.0
        self.p = self.tensor(p)
        elements = len(p)
        self.beta = self.tensor(np.exp(2j * np.pi * rng.random(1))).requires_grad_()
        self.a = self.tensor(START_A * complex_noise(rng, (elements,))).requires_grad_()
        self.half = self.tensor(START_COUPLING * complex_noise(rng, (elements, elements))).requires_grad_()

    def tensor(self, values: Complex) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.complex64, device=self.device)

    def change(self, configs: Ints) -> torch.Tensor:
        """R - S_FF (batch, feeds, feeds).

        The waves X that return from the loads solve K X = S_MF, with K = I/β - S_MM, on the elements that are on.
        K is symmetric, so Xᵀ S_MF + S_FM X - Xᵀ K X is stationary in X: its gradient needs no second solve.
        """
        elements, feeds = self.p.shape
        drive = self.a[:, None] * self.p
        system = torch.eye(elements, device=self.device) / self.beta - (self.half + self.half.T) / 2
        with torch.no_grad():
            x = self._waves(system, drive, configs).reshape(-1, elements)
        rest = (2 * drive.T - (x @ system).reshape(-1, feeds, elements)) @ x.reshape(-1, feeds, elements).mT
        return (rest + rest.mT) / 2

    def _waves(self, system: torch.Tensor, drive: torch.Tensor, configs: Ints) -> torch.Tensor:
        """Xᵀ (batch, feeds, elements). Configurations are padded to one size with ports that couple to nothing."""
        elements, feeds = drive.shape
        counts = np.count_nonzero(configs, axis=1)
        size = int(counts.max())
        spare = size - int(counts.min())
        wanted = np.hstack([configs > 0, np.arange(spare) < (size - counts)[:, None]])
        on = torch.from_numpy(np.nonzero(wanted)[1].reshape(-1, size)).to(self.device)
        system = torch.nn.functional.pad(system, (0, spare, 0, spare))
        system.diagonal()[elements:] = 1
        drive = torch.cat([drive, drive.new_zeros(spare, feeds)])
        rows = system.index_select(0, on.ravel()).reshape(len(on), size, -1)
        blocks = rows.gather(2, on[:, None, :].expand(-1, size, -1))
        solved, _ = torch.linalg.solve_ex(blocks.mT, drive[on])  # symmetric, and LAPACK wants columns
        x = drive.new_zeros(len(on), feeds, elements + spare)
        return x.scatter_(2, on[:, None, :].expand(-1, feeds, -1), solved.mT)[..., :elements]

    def network(self) -> Multiport:
        beta, a, p, half = (part.numpy(force=True).astype(complex) for part in (self.beta, self.a, self.p, self.half))
        return Multiport.reciprocal(
            s_ff=self.r0,
            s_fm=np.sqrt(self.unit) * a * p.T,
            s_mm=(half + half.T) / 2,
            loads=np.tile([0, beta[0]], (len(a), 1)),
        )


def _batches(configs: Ints, rng: np.random.Generator) -> Iterator[Ints]:
    """Rows, epoch after epoch. A batch has about equally many elements on, so that little of it is padding."""
    counts = np.count_nonzero(configs, axis=1)
    while True:
        order = np.argsort(counts + rng.normal(0, 0.4 * counts.std() + 0.01, len(counts)))
        batches = np.array_split(order, math.ceil(len(order) / BATCH))
        yield from (batches[index] for index in rng.permutation(len(batches)))


class _Schedule:
    """The step decays whenever the training loss stops falling. A fixed timetable would freeze a slow fit early."""

    def __init__(self, optimiser: torch.optim.Optimizer) -> None:
        self._optimiser = optimiser
        self._window: list[float] = []
        self._length = WINDOW
        self._before = self._at_decay = math.inf
        self._least_at_decay: list[float] = []

    @property
    def decays(self) -> int:
        return len(self._least_at_decay)

    def plateaued(self, train_loss: float, least_validation_loss: float) -> bool:
        self._window.append(train_loss)
        if len(self._window) < self._length:
            return False
        before, self._before, self._window = self._before, fmean(self._window), []
        if self._before < before * (1 - GAIN):
            return False
        if self._before > 0.8 * self._at_decay:  # the step was not what held the loss up, so more time may help
            self._length = min(self._length + WINDOW, LONGEST_WINDOW)
        self._at_decay = self._before
        for group in self._optimiser.param_groups:
            group["lr"] *= DECAY
        marks = self._least_at_decay
        marks.append(least_validation_loss)
        return len(marks) > PLATEAU and marks[-1] >= marks[-1 - PLATEAU] * (1 - 4 * GAIN)


def descend(
    proxy: Proxy,
    training: TrainingSet,
    validation: TrainingSet,
    rng: np.random.Generator,
    progress: Progress,
    watch: Callable[[Multiport], bool] | None,
) -> CouplingFit:
    """Train until the validation loss plateaus, and return the parameters at which it was least."""
    started = time.perf_counter()
    train_loss, validation_loss = _loss(proxy, training), _loss(proxy, validation)
    rates = (proxy.half, 1.0), (proxy.a, STEP_A), (proxy.beta, STEP_BETA)
    optimiser = torch.optim.Adam([{"params": [part], "lr": STEP * rate} for part, rate in rates], betas=MOMENTA)
    schedule, batches = _Schedule(optimiser), _batches(training.configs, rng)
    best, least = proxy.network(), math.inf
    history: list[dict[str, float]] = []
    for step in range(VALIDATE_EVERY, MOST_STEPS + 1, VALIDATE_EVERY):
        losses = []
        for rows in islice(batches, VALIDATE_EVERY):
            optimiser.zero_grad()
            loss = train_loss(rows)
            torch.autograd.backward(loss)
            optimiser.step()
            losses.append(loss.detach())
        with torch.no_grad():
            trained, held = float(torch.stack(losses).mean()), float(validation_loss(np.arange(len(validation.r))))
        if not math.isfinite(trained + held):
            break
        seconds = time.perf_counter() - started
        history.append({"step": step, "seconds": seconds, "train_loss": trained, "validation_loss": held})
        if held < least:
            best, least = proxy.network(), held
        if (watch and watch(proxy.network())) or schedule.plateaued(trained, least):
            break
        progress(step, step + 2 * WINDOW * VALIDATE_EVERY * max(1, _USUAL_DECAYS - schedule.decays))
    if not history:
        raise DmacalError("Adam diverged in its first steps. Look at the data with `dmacal check`.")
    progress(step, step)
    return CouplingFit(best, least, history)


def _loss(proxy: Proxy, pairs: TrainingSet) -> Callable[[Ints], torch.Tensor]:
    """The paper's relative L1 loss, estimated from some rows."""
    measured = proxy.tensor((pairs.r - proxy.r0) / proxy.unit)
    size = float(abs(pairs.r).mean()) / proxy.unit or 1.0
    return lambda rows: (proxy.change(pairs.configs[rows]) - measured[rows]).abs().mean() / size
