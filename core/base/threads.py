"""Using several cores on many small matrices.

BLAS's own threads spin while they wait for each other: on matrices of this size they gain little, and when another
program wants a core they make a fit ten times slower. So BLAS gets one thread, and ours share out the rows.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy  # noqa: F401 - its BLAS must be loaded to be found
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_limiting = threading.Lock()
_inside: ContextVar[bool] = ContextVar("inside", default=False)
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def own_threads() -> Iterator[None]:
    """Within this, `thread_map` has as many threads as BLAS had. Also a decorator."""
    if _inside.get():
        yield
        return
    with ExitStack() as stack:
        # The limit may be the whole process's. A thread that finds it set must leave it to the one that set it.
        with _limiting:
            counts = [library["num_threads"] for library in _blas().info()] or [1]
            if max(counts) > 1:
                stack.enter_context(_blas().limit(limits=1))
        pool = stack.enter_context(ThreadPoolExecutor(min(*counts, 16))) if min(counts) > 1 else None
        tokens = _inside.set(True), _pool.set(pool)
        try:
            yield
        finally:
            _inside.reset(tokens[0])
            _pool.reset(tokens[1])


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, in order, so that results do not depend on the number of threads."""
    pool = _pool.get()
    return map(function, items) if pool is None or len(items) < 2 else pool.map(function, items)
