"""R and T together. Where the feeds barely see an element, only T can fix its coupling; so where T falls far short of
R, the same search runs again with some probes among the receivers."""

from dataclasses import replace

import numpy as np

from dmacal.core.assess.metrics import predict_network
from dmacal.core.base.arrays import power
from dmacal.core.base.threads import own_threads
from dmacal.core.data.measurements import Measurements, entry_means
from dmacal.core.data.outliers import capped, usual
from dmacal.core.estimate.radiation.linear import fit_receivers
from dmacal.core.estimate.radiation.scans import outlying_scans, waves_of
from dmacal.core.estimate.responses import Responses, responses_of, richest_probes
from dmacal.core.estimate.result import CouplingFit
from dmacal.core.estimate.search.candidates import AS_GOOD, Search, preferred
from dmacal.core.estimate.search.fit import blocks_for, polished
from dmacal.core.estimate.search.fresh import first_candidate
from dmacal.core.estimate.search.proposals import best_candidate
from dmacal.core.estimate.validation import validation_scans
from dmacal.core.model.network import Multiport

_WORTHWHILE = 10.0  # T's relative error over R's, in power, from which this is tried
_FIRST_WEIGHT = 0.15  # of T beside R. It is far from fitted at first, and would pull R out of its minimum
_UNFIT = 0.01  # R's relative error above which the fault is not that the feeds see too little


@own_threads()
def with_probes(data: Measurements, fit: CouplingFit, seed: int) -> CouplingFit:
    """A fit that predicts R and T together better, if there is one; else `fit`."""
    if fit.probes or not data.phase or fit.validation_loss > _UNFIT or not len(probes := richest_probes(data)):
        return fit
    rows = data.select_t(np.isin(data.t_position, probes))
    if not _t_falls_short(rows.scanned_only(), fit):
        return fit
    responses, unseen = responses_of(rows, probes), np.isin(data.sweeps, fit.validation)
    unseen[rows.t_row[validation_scans(rows, seed)]] = True
    is_validation = np.isin(np.arange(len(responses)), responses.index[unseen])
    validation = np.append(is_validation, False)[responses.index]
    plain = fit_receivers(rows.select(~validation), fit.validated or fit.network)
    blocks = fit.blocks or blocks_for(responses_of(data), fit.form)
    blocks = replace(blocks, ports=replace(blocks.ports, receiver_count=len(responses.means)))
    search = Search(responses, is_validation, blocks, (fit.form,), np.random.default_rng([seed, 13]))
    start = _start(search, plain)
    of_r, of_t = _relative_errors(responses, start)  # each block is weighted by its noise
    search = replace(search, responses=replace(responses, probe_weight=float(np.clip(of_r / of_t, 0.01, 1)) ** 0.5))
    found = search.candidate(start, blocks)
    before, after = (_relative_errors(responses[is_validation], one) for one in (plain, found.network))
    # A fit to R alone has bent towards R's noise, which a joint one cannot. So R may lose a little.
    if AS_GOOD * after[1] > before[1] or after[0] > 2 * before[0]:
        return fit
    joint = polished(search, found, data, validation)
    return replace(joint, history=fit.history, rejected=fit.rejected + joint.rejected, tracking=fit.tracking)


def _start(search: Search, plain: Multiport) -> Multiport:
    """Found on the scanned configurations and the toggles, and as few others as will do. A fresh start usually
    does better than `plain`, the network that R alone gave."""
    responses = replace(search.responses, probe_weight=_FIRST_WEIGHT)
    scanned = responses.repeats[:, responses.reflected :].any(axis=(1, 2)) | (
        np.count_nonzero(responses.configs, axis=1) < 2
    )
    equations = (responses.repeats > 0).sum(axis=(1, 2))
    some = scanned | (equations[scanned].sum() + np.cumsum(equations * ~scanned) < 4 * search.blocks.size**2)
    part = replace(search, responses=responses[some], is_validation=(search.is_validation & scanned)[some])
    found = best_candidate(part, first_candidate(part, None, symmetric=False))
    return (preferred(found, part.candidate(plain, part.blocks)) if found.loss > _UNFIT**2 else found).network


def _relative_errors(responses: Responses, network: Multiport) -> list[float]:
    """Of R and of T, each over its variance."""
    both = (
        np.split(values, [responses.reflected], axis=-2)
        for values in (power(responses.errors(network)), responses.variances)
    )
    return [
        float(
            capped(np.nanmean(errors[~np.isnan(errors).all(axis=(1, 2))], axis=(1, 2))).mean() / np.nanmean(variances)
        )
        for errors, variances in zip(*both, strict=True)
    ]


def _t_falls_short(data: Measurements, fit: CouplingFit) -> bool:
    """Whether a linear fit leaves much more of T than the coupling's fit did of R, and it is not noise."""
    data = data.select_t(~outlying_scans(data, waves_of(data, fit.network))[0])
    t = data.t[:, 0]
    errors = power(t - predict_network(fit_receivers(data, fit.network), data)[1])
    variance = np.nanmean(power(t - entry_means(t, data.t_position, data.positions)[0][data.t_position]))
    entries = np.bincount(data.t_row, (~np.isnan(errors)).sum(axis=1))
    squares = np.bincount(data.t_row, np.nansum(errors, axis=1))[entries > 0] / entries[entries > 0]
    if usual(squares) <= _WORTHWHILE * fit.validation_loss * variance:
        return False
    # One analyser measures both, so noise would be as large as R's, and the same in every configuration.
    if squares.mean() > _WORTHWHILE * fit.validation_loss * np.nanmean(responses_of(data).variances):
        return True
    of_noise = float((1 / entries[entries > 0]).mean())
    return bool(squares.var() / squares.mean() ** 2 > of_noise * (1 + 10 / len(squares) ** 0.5) + 0.04)
