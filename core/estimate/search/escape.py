"""Leaving a local minimum, by changing the elements that the residuals point to.

With one feed, the response of two elements is a quadratic in their coupling, and a fit can settle on the wrong root.
Between two antennas, it can exchange an element's way to the source with its way to the receiver.
"""

from dataclasses import replace

import numpy as np

from dmacal.core.base.arrays import Complex, Real, power
from dmacal.core.estimate.solver.likelihood import robust_weights
from dmacal.core.estimate.solver.problem import Linearised
from dmacal.core.model.network import Multiport


def other_root(unknowns: Complex, problem: Linearised, rank: int) -> Complex:
    """The unknowns with the coupling of one pair moved to its other root: the pair whose configurations, with both
    on, have the `rank`th largest residuals."""
    blocks, flipped = problem.rows.blocks, unknowns.copy()
    theta, feeds, on = blocks.split(flipped)[0], blocks.ports.outer, (problem.rows.configs > 0).astype(float)
    errors = problem.errors * robust_weights(problem) / (on.sum(axis=1) + 1)
    together = on.T @ on
    excess = np.triu((on.T * (errors - errors.mean())) @ on / np.sqrt(together + 1), 1)
    i, j = feeds + np.array(np.unravel_index(np.argsort(excess, axis=None)[-1 - rank], excess.shape))
    a, b, c = theta[i, :feeds], theta[j, :feeds], theta[i, j]
    mixed = np.outer(a, b) + np.outer(b, a)
    change = (np.outer(a, a) + np.outer(b, b) + c * mixed) / (1 - c**2)
    theta[i, j] = theta[j, i] = -np.vdot(change, mixed) / np.vdot(change, change) - c
    return flipped


def third_order_residual(problem: Linearised) -> Real:
    """For each element, over the median: how strongly the residuals follow its state times those of two others.

    A fit at any minimum has used up what single elements and pairs explain, so triples are where a fault shows first.
    """
    on = (problem.rows.configs > 0).astype(np.float32)
    signs = (on - on.mean(axis=0)) / np.maximum(on.std(axis=0), 1e-3)
    residual = problem.residual if problem.phases is None else problem.residual * problem.phases.conj()
    errors = residual.reshape(len(on), -1) * (robust_weights(problem) / np.maximum(1, problem.strength))[:, None]
    excess = np.zeros(on.shape[1])
    for element in range(len(excess)):
        for column in (errors * signs[:, element, None]).astype(np.complex64).T:
            triples = power((signs.T * column) @ signs)
            triples[element] = triples[:, element] = 0
            excess[element] += triples.sum() - triples.trace()
    relative: Real = excess / max(float(np.median(excess)), 1e-300)
    return relative


def exchanged(network: Multiport, element: int) -> Multiport:
    """A network of one source and one receiver, with this element's two ways exchanged and its coupling forgotten."""
    s, port, ports = network.s.copy(), 1 + element, network.ports
    receiver = int(np.argmax(np.r_[abs(s[0]).sum(), np.zeros(ports - 1), abs(s[ports:]).sum(axis=1)]))
    ratio = np.linalg.norm(s[receiver, 1:]) / np.linalg.norm(s[1:ports, 0])
    s[receiver, port], s[port, 0] = s[port, 0] * ratio, s[receiver, port] / ratio
    s[port, 1:] = s[1:ports, port] = 0
    return replace(network, s=s)
