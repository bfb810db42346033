"""Compiled kernels and the threads that run them.

Kernels release the GIL, and plain threads share out the blocks of work. That is safe
inside forked or threaded workers, and no result depends on the number of threads.
"""

import copy
import hashlib
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable
from threadpoolctl import threadpool_limits

from quietfield.base.errors import InputError, option
from quietfield.base.version import __version__

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Output = TypeVar("Output")

# Kernels allocate nothing, so they need no reference counts, which are slow to compile and to run.
# They have every fast-math licence but those that assume no infinity and no NaN.
_OPTIONS = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "reassoc"},
}


@cache
def _release() -> str:
    """The version and all compiled source. Numba's own stamp covers only a kernel's own file."""
    state = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if re.search(rb"\n@(kernel|part|unbox)", text := path.read_bytes()):
            state.update(text)
    return state.hexdigest()


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Code of another release is not loaded, and a damaged file or a full disk costs only time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, _release()

    def load_overload(self, *key: Any) -> Any:
        """Numba's own would first import all that it can compile, for a quarter of a second."""
        try:
            return self._load_overload(*key)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            super().save_overload(*entry)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the code on disk if any folder can be written."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Numba would optimise each part and make machine code of it, and again in every caller."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """The kernel does it, once."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        codegen = copy.copy(self.state.targetctx.codegen())
        codegen.set_env = lambda *_: None  # there is no machine code to hold one
        self.state.library = _PartLibrary(codegen, "part")


def part(function: Function) -> Function:
    """Compile only as a part of the kernels that call it. From Python it runs as Python."""
    return cast(Function, register_jitable(pipeline_class=_PartCompiler, **_OPTIONS)(function))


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
