"""What the posterior says of evenly random configurations. The validation rows show the error only where the
measurements went, and a model is used everywhere else."""

from dataclasses import replace

import numpy as np

from dmacal.core.assess.metrics import decibels
from dmacal.core.base.arrays import Complex, Ints, power
from dmacal.core.data.measurements import Measurements
from dmacal.core.estimate.blocks.blocks import Blocks
from dmacal.core.estimate.blocks.coupling import Ridge
from dmacal.core.estimate.responses import Responses
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.search.coordinates import Coordinates
from dmacal.core.estimate.solver.evidence import evidence
from dmacal.core.estimate.solver.likelihood import typical_error
from dmacal.core.estimate.solver.posterior import error_sample
from dmacal.core.estimate.solver.problem import Observations, linearise, row_power
from dmacal.core.estimate.validation import typical
from dmacal.core.model.error_bars import variances
from dmacal.core.model.error_model import SAMPLE_STEP
from dmacal.core.model.network import Multiport
from dmacal.core.plans.plan import random_configs

_CONFIGS = 48  # they give a mean square to within a decibel
_POSITIONS = 8
_AGREES = 2.0  # a sample's variance within this factor of the leverages' adds nothing to them
_NEGLIGIBLE = 1e-3  # of the variation: an error 30 dB down leaves a good model good
_SMALL_WORK = 5e6  # rows × sources × ports², below which a whole solve takes a fraction of a second
_SAMPLES, _SAMPLES_WORK = 8, 2e10  # at the most; and rows × sources × ports² over all their products: some seconds


def even_configs(network: Multiport, count: int = _CONFIGS) -> Ints:
    return random_configs(np.random.default_rng(17), count, network.elements, network.states)


def with_samples(network: Multiport, fit: CouplingFit, responses: Responses, blocks: Blocks) -> Multiport:
    """With samples of the posterior, if the first shows an error that the leverages miss. `network` has their sizes."""
    assert network.error_model is not None
    frame, rng, configs = (
        Coordinates.around(fit.network, responses, blocks),
        np.random.default_rng(18),
        even_configs(network),
    )
    unknowns, rows, feeds = frame.unknowns(fit.network), frame.observations(), responses.reflected
    work = len(rows) * responses.sources * blocks.size**2
    small = work < _SMALL_WORK
    unknowns = unknowns.astype(complex) if small else unknowns  # single precision overstates the weakest directions
    problem = linearise(unknowns, rows)
    error = max(typical_error(problem), 1e-12)
    learnt = evidence(unknowns, problem, error, max(fit.validation_loss * rows.entries, error))
    if blocks.coupling.fitted and blocks.coupling.offsets is None:
        # A few couplings are far stronger than the rest, so their mean square overstates one that is unknown.
        on = (rows.configs > 0).astype(np.float32)
        sizes = abs(blocks.coupling_of(unknowns))[np.triu(on.T @ on, 1) > 0]
        learnt = replace(
            learnt, ridge=Ridge(learnt.noise / (1 + blocks.symmetric) / (float(sizes.mean()) ** 2 + 1e-12))
        )
    # R where it was measured, and else T, in the measurements' own units.
    judged = ~np.isnan(responses.means) & ((np.arange(len(responses.means)) < feeds) == bool(feeds))[:, None]
    shape, weight = (len(configs), *judged.shape), (judged * frame.scale / abs(frame.emphasis[:, None])).astype("f4")
    anywhere = Observations(blocks, frame.states(configs), np.ones(shape, "c8"), np.broadcast_to(weight, shape))
    there, stated = linearise(unknowns, anywhere), variances(network, configs, [] if feeds else responses.probes)
    limit = _AGREES * float((stated[not feeds] * judged[: feeds or None]).sum())

    def variance(step: Complex) -> float:
        return float(row_power(np.ascontiguousarray(there.apply(step))).sum())

    signal = len(configs) * float(responses.variances[judged].sum())
    if not small:  # the last decibels would cost as much as the fit did
        limit = max(limit, _NEGLIGIBLE * signal)
    first, products = error_sample(unknowns, problem, learnt, rng, lambda step: variance(step) <= limit)
    if variance(first) <= limit:
        return network
    count = min(_SAMPLES - 1, int(_SAMPLES_WORK / (max(products, 1) * work)))
    steps = [first, *(error_sample(unknowns, problem, learnt, rng)[0] for _ in range(count))]
    samples = [frame.network(unknowns + SAMPLE_STEP * step.astype(complex)) for step in (0 * first, *steps)]
    samples = [one.with_radiation(one.radiation[[] if feeds else responses.probes]) for one in samples]
    errors = replace(network.error_model, samples=tuple(samples), phase=not responses.power_only)
    return replace(network, error_model=errors)


def expected_zetas(network: Multiport, data: Measurements) -> list[tuple[float, float] | None]:
    """For R and for T, as the error bars have it: ζ on evenly random configurations, without noise; and by how many
    decibels the error is larger there than on the measured ones."""
    known, rng = data.measured_entries(), np.random.default_rng(19)
    positions = rng.permutation(np.flatnonzero(known[data.feeds :].any(axis=1)))[:_POSITIONS]
    mixed = typical(data)
    scanned = mixed & np.isin(range(len(mixed)), data.t_row)
    measured = rng.permutation(data.configs[scanned if scanned.any() else mixed])[: _CONFIGS // 2]
    even = even_configs(network)
    r, t = network.respond(even, positions)
    errors = variances(network, np.vstack([even, measured]), positions)
    found: list[tuple[float, float] | None] = []
    for values, variance, seen in zip(
        (r, t if data.phase else abs(t)), errors, (known[: data.feeds], known[data.feeds + positions]), strict=True
    ):
        there, here = (part.sum(axis=0)[seen] / max(len(part), 1) + 1e-300 for part in np.split(variance, [_CONFIGS]))
        ratios = values.var(axis=0)[seen] / there, there / here
        zeta_db, gap_db = (decibels(float(np.sqrt(ratio).sum() / max(seen.sum(), 1))) for ratio in ratios)
        found.append((zeta_db, gap_db) if seen.any() else None)
    return found


def most_informative(network: Multiport, data: Measurements, count: int) -> Ints:
    """Of many random configurations, those whose responses are least certain for their size."""
    pool = np.unique(even_configs(network, 4 * count), axis=0)
    positions = np.unique(data.t_position)[:_POSITIONS]
    pairs = zip(
        variances(network, pool, positions), network.respond(pool, positions), (data.has_r, data.has_t), strict=True
    )
    doubt = sum(variance.sum(axis=(1, 2)) / power(values).sum(axis=(1, 2)) for variance, values, seen in pairs if seen)
    return pool[np.argsort(-doubt)[:count]]
