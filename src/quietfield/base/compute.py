"""Compiled kernels and the threads that run them.

Kernels release the GIL, and plain threads share out the blocks of work. That is safe
inside forked or threaded workers, and no result depends on the number of threads.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from threadpoolctl import threadpool_limits

from quietfield.base.errors import InputError, option
from quietfield.base.numba_hooks import OPTIONS, HelperCompiler, enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the code on disk."""
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    enable_cache(compiled)
    return cast(Function, compiled)


def jitable(function: Function) -> Function:
    """Compile when a kernel calls it. From Python it runs as Python."""
    return cast(Function, register_jitable(pipeline_class=HelperCompiler, **OPTIONS)(function))


class _BlasGuard:
    """Counts the callers that want BLAS on one thread; the last to leave restores it."""

    lock = threading.Lock()
    users = 0
    limit: Any = None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's own threads from competing with ours for the cores."""
    with _BlasGuard.lock:
        if _BlasGuard.users == 0:
            _BlasGuard.limit = threadpool_limits(1, user_api="blas")
        _BlasGuard.users += 1
    try:
        yield
    finally:
        with _BlasGuard.lock:
            _BlasGuard.users -= 1
            if _BlasGuard.users == 0:
                _BlasGuard.limit.restore_original_limits()


@contextmanager
def computing() -> Iterator[None]:
    """What a whole run is done in: BLAS is on one thread, and a singular matrix is named."""
    try:
        with single_threaded_blas():
            yield
    except np.linalg.LinAlgError as error:
        raise InputError(
            f"The data or their noise are singular to working precision ({error}). Channels may "
            "be copies of each other, or the noise too short for its model. Leave such channels "
            f"out, or choose {option('noise_model', 'diagonal')}."
        ) from error


_own = threading.local()


def limit_threads(count: int) -> None:
    """Cap the threads that work started from this thread may use."""
    _own.limit = count


def threads() -> int:
    """NUMBA_NUM_THREADS, which is every core by default; 1 inside work that is already shared."""
    return int(getattr(_own, "limit", numba.config.NUMBA_NUM_THREADS))


def parallel_map(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """`function` of each item, in order."""
    work = list(items)
    count = min(len(work), threads())
    if count <= 1:
        return [function(item) for item in work]
    with (
        single_threaded_blas(),
        ThreadPoolExecutor(count, "quietfield", limit_threads, (1,)) as pool,
    ):
        return list(pool.map(function, work))


def blocks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
