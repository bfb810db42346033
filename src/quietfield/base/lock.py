"""One writer at a time for a folder. The system lifts a lock when its process ends, however."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock, Timeout

from quietfield.base.errors import InputError

_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


@contextmanager
def writing(folder: Path) -> Iterator[bool]:
    """Refuse a folder that another run is writing. It gives whether the last writer was killed.

    The lock's file lies beside the folder, which may be swapped meanwhile, and so is seen by other
    machines that share it. Where that cannot be written, it lies among the temporary files.
    """
    if (place := folder.resolve()) in _held.get():
        yield False
        return
    home = next(each for each in place.parents or [place] if each.is_dir())
    home = home if os.access(home, os.W_OK) else Path(tempfile.gettempdir())
    path = home / f".quietfield-{hashlib.sha256(os.fsencode(place)).hexdigest()[:16]}.lock"
    abandoned = path.exists()
    lock = FileLock(path, blocking=False)
    with suppress(OSError):  # some network file systems have no locks
        try:
            lock.acquire()
        except (Timeout, PermissionError):
            raise InputError(
                f"Another run is writing {folder}. Wait for it to end, or name another folder."
            ) from None
    token = _held.set(_held.get() | {place})
    try:
        yield abandoned
    finally:
        _held.reset(token)
        with suppress(OSError):
            path.unlink()  # only a killed writer leaves the file behind
        lock.release()
