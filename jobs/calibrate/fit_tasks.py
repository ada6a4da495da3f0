"""Spreading a fit's restarts and frequencies over tasks, which run on Ray where that pays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dmacal.core.base.errors import DmacalError
from dmacal.core.data.measurements import Measurements
from dmacal.core.data.noise import symmetric_band
from dmacal.core.estimate.pipeline import FrequencyFit, Settings, finish, fit_coupling
from dmacal.core.estimate.result import CouplingFit, best_restart
from dmacal.jobs.base.console import progress_bar
from dmacal.jobs.cluster.tasks import map_tasks, task_session

_CHAIN = 4  # neighbouring frequencies in one task, each started from the last; fixed, so any cluster gives one result
Item = TypeVar("Item")
Result = TypeVar("Result")
Shared = tuple[Measurements, Settings]


def fit_frequencies(
    data: Measurements, settings: Settings, restarts: int | None, address: str | None
) -> tuple[list[FrequencyFit], int]:
    """The best restart at each frequency, finished and judged; and how many restarts there were."""
    method, frequencies = settings.method, range(len(data.frequency_hz))
    shared = data, replace(settings, symmetric=symmetric_band(data))
    count = min(restarts or method.restarts, method.most_restarts or np.iinfo(int).max)
    if len(frequencies) == count == 1:  # the fit's own threads then use the cores
        with progress_bar("Fitting", steady=False) as progress:  # a fit cannot know how many steps it needs
            fit = fit_coupling(data, settings, progress=progress)
        return [_finish(shared, (0, fit))], count
    with task_session(method.seconds_for(data) * count * len(frequencies), address):
        length = 1 if method.published else _CHAIN
        chains = [(frequencies[k : k + length], restart) for k in frequencies[::length] for restart in range(count)]
        tried: dict[int, list[CouplingFit]] = {k: [] for k in frequencies}
        for (chain, _), fits in zip(chains, _gather("Fitting", _chain, shared, chains), strict=True):
            for k, fit in zip(chain, fits, strict=True):
                tried[k].append(fit)
        best = [(k, best_restart(fits)) for k, fits in tried.items()]
        return [_finish(shared, best[0])] if len(best) == 1 else _gather("Fitting T", _finish, shared, best), count


def _gather(
    label: str,
    function: Callable[[Shared, Item], Result],
    shared: Shared,
    items: Sequence[Item],
) -> list[Result]:
    results: dict[int, Result] = {}
    with progress_bar(label) as progress:
        progress(0, len(items))
        for index, result in map_tasks(function, shared, items, work_s=0):
            if isinstance(result, DmacalError):
                raise result
            if isinstance(result, Exception):
                raise DmacalError(f"A task of the fit failed: {result}") from result
            results[index] = result
            progress(len(results), len(items))
    return [results[index] for index in range(len(items))]


def _chain(shared: Shared, item: tuple[range, int]) -> list[CouplingFit]:
    (data, settings), (frequencies, restart) = shared, item
    fits: list[CouplingFit] = []
    for k in frequencies:
        neighbour = fits[-1].validated if fits else None
        fits.append(fit_coupling(data.select_frequency(k), settings, restart=restart, neighbour=neighbour))
    return fits


def _finish(shared: Shared, item: tuple[int, CouplingFit]) -> FrequencyFit:
    (data, settings), (k, first) = shared, item
    return finish(data.select_frequency(k), first, settings)
