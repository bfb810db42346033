"""Compiling a kernel in a second process, while this one reads files and fits the noise.

Numba's compiler is written in Python, so a thread would gain nothing. The second process only fills
the cache on disk. If it fails, the kernel is compiled at its first call, as it otherwise would be.
"""

import atexit
import gc
import os
import subprocess
import sys
from ast import literal_eval
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

from quietfield.base.errors import log
from quietfield.base.numba_hooks import expect, from_literal, is_missing

LONGEST_WAIT = 120  # seconds


def precompile(kernel: Any, signature: Any) -> None:
    """Start to compile `kernel` unless it is cached. `signature` comes from `as_literal`."""
    types = from_literal(signature)
    if not is_missing(kernel, types):
        return
    name = f"{kernel.__module__}:{kernel.__name__}"
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, name, repr(signature)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

        def stop() -> None:
            process.kill()
            process.wait()

        def wait() -> None:
            log.info("Compiling numerical kernels")
            with suppress(subprocess.TimeoutExpired):
                process.wait(LONGEST_WAIT)

        atexit.register(stop)
        expect(kernel, types, wait)


if __name__ == "__main__":
    gc.set_threshold(200_000, 20, 20)  # the compiler makes many objects, and most of them stay
    resolve_name(sys.argv[1]).compile(from_literal(literal_eval(sys.argv[2])))
    os._exit(0)  # the cache is written, and the parent may be waiting
