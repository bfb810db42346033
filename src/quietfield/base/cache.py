"""Arrays that are slow to compute, kept on disk. Losing them costs only time."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path

from quietfield.base.arrays import Array
from quietfield.base.atomic import whole_file
from quietfield.base.errors import InputError

_lock = threading.Lock()


def cached(name: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """The arrays that `compute` returns, cached under `name`, which must change whenever they do.

    Files are replaced atomically, so workers may write at the same time. A damaged file fails its
    checksum and is computed again.
    """
    path = Path(os.environ.get("QUIETFIELD_CACHE") or user_cache_path("quietfield")) / f"{name}.npz"
    with _lock:
        with suppress(Exception), path.open("rb") as file, np.load(file) as stored:
            if str(stored["name"]) == name:
                return {key: stored[key] for key in stored if key != "name"}
        arrays: dict[str, Any] = compute()
        with suppress(InputError, OSError), whole_file(path, overwrite=True) as draft:
            np.savez(draft, name=name, **arrays)
        return arrays
