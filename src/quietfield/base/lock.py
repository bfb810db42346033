"""Allows one writer at a time for a folder. The system releases a lock when its process ends."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from filelock import FileLock, Timeout

from quietfield.base.errors import InputError

_held: ContextVar[frozenset[Path]] = ContextVar("held", default=frozenset())


@contextmanager
def writing(folder: Path) -> Iterator[bool]:
    """Lock a folder, or refuse it if another run is writing. Yields whether a writer was killed.

    The lock file lies in the nearest existing parent, because the folder itself may be replaced
    meanwhile. Other machines that share the file system see it there. If that parent cannot be
    written, the file lies in the temporary directory. Parents may be created or removed between
    runs, so an existing lock file in any other parent is locked as well.
    """
    if (place := folder.resolve()) in _held.get():
        yield False
        return
    home = next(each for each in place.parents or [place] if each.is_dir())
    home = home if os.access(home, os.W_OK) else Path(tempfile.gettempdir()).resolve()
    name = f".quietfield-{hashlib.sha256(os.fsencode(place)).hexdigest()[:16]}.lock"
    abandoned = (home / name).exists()
    with ExitStack() as stack:
        # Our own lock comes first, so that of two runs at least one sees the other's file.
        stack.enter_context(_locked(home / name, folder))
        for parent in place.parents:
            if parent != home and os.access(parent / name, os.F_OK):
                stack.enter_context(_locked(parent / name, folder))
                abandoned = True
        stack.callback(_held.reset, _held.set(_held.get() | {place}))
        yield abandoned


@contextmanager
def _locked(path: Path, folder: Path) -> Iterator[None]:
    lock = FileLock(path, blocking=False)
    with suppress(OSError):  # some network file systems have no locks
        try:
            lock.acquire()
        except (Timeout, PermissionError):
            raise InputError(
                f"Another run is writing {folder}. Wait for it to end, or name another folder."
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()  # only a killed writer leaves the file behind
        lock.release()
