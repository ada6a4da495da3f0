"""The noise and the coupling's prior that make the data likeliest, by MacKay's evidence updates."""

from dataclasses import dataclass

import numpy as np

from dmacal.core.base.arrays import Complex, power
from dmacal.core.estimate.blocks.coupling import Ridge
from dmacal.core.estimate.blocks.layout import offset_variances
from dmacal.core.estimate.solver.preconditioner import centred_basis
from dmacal.core.estimate.solver.problem import Linearised
from dmacal.core.model.counts import count_unknowns

LEAST_COUPLING = 0.1  # the squared norm of a row of C that the prior allows while C is still smaller


@dataclass(frozen=True, eq=False)
class Evidence:
    noise: float  # the variance of one complex equation: the bench's noise, and whatever the model has not explained
    spare: float  # the share of the equations that the unknowns have not absorbed
    ridge: Ridge


def evidence(unknowns: Complex, problem: Linearised, error: float, validation_error: float) -> Evidence:
    """`error` and `validation_error` are the typical squared residuals of a configuration."""
    rows, blocks = problem.rows, problem.rows.blocks
    equations, inner = len(rows) * rows.equations, np.s_[blocks.ports.outer :, blocks.ports.outer :]
    if not blocks.coupling.fitted:
        spare = max(1 - blocks.unknowns / equations, 1 / equations)
        return Evidence(error / rows.equations / spare, spare, Ridge(0.0))
    left, right, curvatures = centred_basis(problem.grams.astype(complex), blocks)
    coupling, curvature = blocks.coupling_of(unknowns), curvatures[inner]
    couplings, twice = count_unknowns(blocks.elements, 0, coupling=blocks.coupling.kind), 1 + blocks.symmetric
    spare, determined, mean_square, some = 1.0, 1.0, float(power(coupling).mean()), curvature[::4]
    # Each coupling is determined by the share of its precision that the data give. Equations that other unknowns have
    # absorbed give it none.
    for _ in range(8):
        noise = error / rows.equations / spare
        variance = max(mean_square / determined, LEAST_COUPLING / blocks.elements)
        stiffness = noise / variance / twice
        determined = float((1 / (1 + stiffness / spare / some)).mean())
        spare = 1 / (1 + (blocks.unknowns - couplings * (1 - determined)) / equations / spare)
    if (offsets := blocks.coupling.offsets) is None:
        return Evidence(noise, spare, Ridge(stiffness))
    # C itself is shrunken, and a prior learnt from it would collapse. So it is taken one free step further, along the
    # residuals, scaled up to what unseen rows show (as in approximate message passing).
    slope = (left @ blocks.split(problem.gradient())[0] @ right.T)[inner] * (validation_error / error) ** 0.5
    twice = 2 if blocks.symmetric or rows.target[0].size == 1 else 1  # one entry sees C_ij and C_ji only as their sum
    curvature, unseen = curvature * (1 if blocks.symmetric else twice), validation_error / rows.entries
    own, shared = offset_variances(offsets, coupling + slope / curvature, unseen / curvature / twice)
    pooled = offsets.sizes * shared / (own + offsets.sizes * shared)
    return Evidence(noise, spare, Ridge((unseen / own).astype(np.float32)[offsets.group], offsets, pooled))
