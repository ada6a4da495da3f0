"""The benchmark that ignores mutual coupling: S_MM = 0 (Tapie and del Hougne, arXiv 2512.22607, Appendix B)."""

import time

import numpy as np

from dmacal.core.base.arrays import Complex, Progress, no_progress
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.toggles import toggle_changes
from dmacal.core.estimate.paper.consensus import TrainingSet, consensus_vectors, relative_l1, split_random
from dmacal.core.estimate.paper.scanned_toggles import solve_normal
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.model.network import Multiport


def fit_phase1(data: Measurements, *, seed: int = 0, restart: int = 0, progress: Progress = no_progress) -> CouplingFit:
    """Steps B.R.1 to B.R.3. They are linear, so every restart gives the same network.

    A model has one S_MF, so in Phase 2 T takes these consensus vectors in place of the paper's own v_T.
    """
    started = time.perf_counter()
    r0, delta = toggle_changes(data)
    p = consensus_vectors(delta)
    training, validation = split_random(data, seed)
    omega = _weights(training, r0, p, data.states)
    # The largest weight goes into S_FM, so that two states have the loads 0 and 1.
    largest = np.take_along_axis(omega, abs(omega).argmax(axis=1, keepdims=True), axis=1)
    loads = np.divide(omega, largest, out=np.ones_like(omega), where=largest != 0)
    network = Multiport.reciprocal(
        s_ff=r0,
        s_fm=(np.sqrt(largest) * p).T,
        s_mm=np.zeros((data.elements, data.elements), dtype=complex),
        loads=np.hstack([np.zeros_like(largest), loads]),
    )
    train_loss, loss = (relative_l1(network.reflect(pairs.configs), pairs.r) for pairs in (training, validation))
    progress(1, 1)
    seconds = time.perf_counter() - started
    return CouplingFit(
        network, loss, [{"step": 0, "seconds": seconds, "train_loss": train_loss, "validation_loss": loss}]
    )


def _weights(pairs: TrainingSet, r0: Complex, p: Complex, states: int) -> Complex:
    """ω (elements, states - 1), by least squares on the upper triangle of R."""
    row, column = np.triu_indices(len(r0))
    c = np.repeat(p[:, row] * p[:, column], states - 1, axis=0)
    b = (pairs.configs[:, :, None] == np.arange(1, states)).reshape(len(pairs.configs), -1).astype(float)
    d = (pairs.r - r0)[:, row, column]
    return solve_normal((b.T @ b) * (c.conj() @ c.T), (c.conj() * (b.T @ d)).sum(axis=1)).reshape(len(p), -1)
