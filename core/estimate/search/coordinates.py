"""Between networks and responses, and the well-scaled single-precision arrays that the fit works on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dmacal.core.base.arrays import Complex, Ints, Real, power
from dmacal.core.data.reference import swapped_loads, swapped_states
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.responses import Responses, symmetric_mean
from dmacal.core.estimate.solver.problem import SINGLE, Observations
from dmacal.core.model.network import Multiport

_MOST_REPEATS = 2  # averaging lowers the noise but not the model's own error, so repeats earn only a little weight
_LEAST_LOAD = 1e-4  # stands for λ = 0, of a state that does what state 0 does, which 1/λ could not hold


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Responses lose an offset and get unit size; each element's strongest state is called 1, and has λ = 1."""

    responses: Responses
    blocks: Blocks
    offset: Complex  # (receivers, sources)
    scale: float
    emphasis: Complex  # (receivers,): a further factor on each
    anchor: Ints  # (elements,): the strongest state

    @classmethod
    def around(cls, network: Multiport, responses: Responses, blocks: Blocks) -> "Coordinates":
        feeds, unit, tracking = responses.reflected, unit_emphasis(responses), blocks.ports.tracking
        emphasis = unit / unit[0] + 0j
        offset = np.where(responses.magnitude, 0, np.nan_to_num(responses.means))
        if tracking is not None:
            emphasis[:feeds], offset[:feeds] = 1 / tracking, leakage(responses, tracking, offset[:feeds])
        elif blocks.ports.reciprocal:
            offset[:feeds] = np.nan_to_num(symmetric_mean(responses.means[:feeds]))
        return cls(
            responses, blocks, offset, 1 / float(unit[0]), emphasis, abs(network.referenced.loads).argmax(axis=1)
        )

    def states(self, configs: Ints) -> Ints:
        return swapped_states(configs, 1, self.anchor)

    def observations(self) -> Observations:
        responses, feeds, ports = self.responses, self.responses.reflected, self.blocks.ports
        target = np.nan_to_num((responses.values - self.offset) * self.emphasis[:, None] / self.scale)
        squared = np.minimum(responses.repeats, _MOST_REPEATS).astype(float)
        if ports.tracking is not None:  # dividing by a gain magnifies that receiver's noise
            squared[:, :feeds] *= power(ports.tracking)[:, None]
        if ports.reciprocal:
            summed, total = target[:, :feeds] * squared[:, :feeds], squared[:, :feeds] + squared[:, :feeds].mT
            target[:, :feeds], squared[:, :feeds] = (summed + summed.mT) / np.maximum(total, 1e-30), total / 2
        if (squared == squared[:, :1, :1]).all():
            squared = squared[:, :1, :1]
        configs = self.states(responses.configs)
        return Observations(self.blocks, configs, target.astype(SINGLE), np.sqrt(squared).astype(np.float32))

    @property
    def _entries(self) -> Any:
        """Those of Θ from the sources and the elements, to the receivers and the elements."""
        ports, size = self.blocks.ports, self.blocks.size
        return np.ix_(np.r_[ports.receivers.start : size], np.r_[ports.sources, ports.outer : size])

    def unknowns(self, network: Multiport) -> Complex:
        """A network that breaks the ties is replaced by the nearest that keeps them."""
        network, (receivers, sources) = swapped_loads(network.referenced, 1, self.anchor), self.offset.shape
        blocks, loads = self.blocks, network.loads
        s = np.vstack([self.responses.receiving(network), network.s[sources : network.ports]])
        s[:receivers, :sources] -= self.offset
        s *= np.r_[self.emphasis * self.scale**-0.5, np.sqrt(loads[:, 1])][:, None]
        s *= np.r_[np.full(sources, self.scale**-0.5), np.sqrt(loads[:, 1])]
        theta = np.full((blocks.size, blocks.size), np.nan, dtype=complex)
        theta[self._entries] = s
        theta = np.nan_to_num(symmetric_mean(theta) if blocks.symmetric else theta)
        ratios = loads[:, 2:] / loads[:, 1:2]
        offsets = 1 - 1 / np.where(abs(ratios) < _LEAST_LOAD, _LEAST_LOAD, ratios).astype(complex).T
        if (about := blocks.loads.sag_about) is not None:
            slope = np.zeros(network.elements) if network.sag is None else -network.sag * loads[:, 1]
            theta += np.diag(np.pad(slope * about, (blocks.ports.outer, 0)))
            offsets = np.vstack([offsets, slope])
        return blocks.regauged(blocks.joined(theta, offsets)).astype(SINGLE)

    def network(self, unknowns: Complex) -> Multiport:
        """It has rows for all positions if any is among the receivers; what was not fitted is zero."""
        (receivers, sources), responses, blocks = self.offset.shape, self.responses, self.blocks
        (theta, offsets), sag = blocks.split(unknowns.astype(complex)), None
        if blocks.symmetric:
            theta = symmetric_mean(theta)
        if (about := blocks.loads.sag_about) is not None:
            theta -= np.diag(np.pad(offsets[-1] * about, (blocks.ports.outer, 0)))
            theta, offsets = blocks.split(blocks.regauged(blocks.joined(theta, offsets)))
            offsets, sag = offsets[:-1], -offsets[-1]
        fitted = theta[self._entries]
        fitted[:receivers] *= self.scale**0.5 / self.emphasis[:, None]
        fitted[:, :sources] *= self.scale**0.5
        fitted[:receivers, :sources] += self.offset
        loads = np.hstack([np.tile([0, 1], (responses.elements, 1)), 1 / (1 - offsets.T)])
        return swapped_loads(replace(responses.network(fitted, loads), sag=sag), 1, self.anchor)


def unit_emphasis(responses: Responses) -> Real:
    """For each receiver, the factor that gives R, and T, a variation of 1; or T its `probe_weight` beside R."""
    emphasis, feeds = np.ones(len(responses.means)), responses.reflected
    for block, gain in ((slice(0, feeds), 1.0), (slice(feeds, None), responses.probe_weight if feeds else 1.0)):
        if responses.variances[block].size:
            emphasis[block] = gain / (float(np.sqrt(np.nanmean(responses.variances[block]))) or 1.0)
    return emphasis


def leakage(responses: Responses, gains: Complex, means: Complex) -> Complex:
    """An offset that leaves R symmetric but for the gains.

    Each entry's own mean would do only if R_ij and R_ji had been measured in the same configurations.
    """
    r = responses.values[:, : responses.reflected] / gains[:, None]
    lean = r - r.mT
    seen = np.count_nonzero(~np.isnan(lean), axis=0)
    lean = np.where(seen > 0, np.nansum(lean, axis=0) / np.maximum(seen, 1), 0)
    plain = means / gains[:, None]
    offset: Complex = (plain + plain.T + lean) / 2 * gains[:, None]
    return offset
