"""A second process on this machine, which computes what a job will need while the job does something else."""

import gc
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

from dmacal.core.base.threads import usable_cores
from dmacal.jobs.cluster.session import is_connected, require_ray

Result = TypeVar("Result")


class _Actor:
    def __init__(self, module: str) -> None:
        gc.set_threshold(50_000)  # loading libraries and drawing make many objects, and little garbage
        import_module(module)

    def call(self, work: Callable[[], Result]) -> Result:
        return work()


class Assistant:
    """It loads `module` at once, and ends with this object. It needs a second core, and a Ray that is connected."""

    def __init__(self, module: str) -> None:
        self._actor = None
        if usable_cores() > 1 and is_connected():
            ray = require_ray()
            from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

            here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
            self._actor = ray.remote(num_cpus=0, scheduling_strategy=here)(_Actor).remote(module)

    def start(self, function: Callable[..., Result], *arguments: Any) -> Callable[[], Result]:
        """Begin a call that has no side effects. The result waits for its value, or else makes the call itself."""
        work = partial(function, *arguments)
        if self._actor is None:
            return work
        ray, reference = require_ray(), self._actor.call.remote(work)

        def value() -> Result:
            with suppress(ray.exceptions.RayError):  # the call's own error is then raised here, with its traceback
                result: Result = ray.get(reference)
                return result
            return work()

        return value
