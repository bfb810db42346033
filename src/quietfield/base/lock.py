"""One writer at a time for a folder. The system lifts a lock when its process ends, however."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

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
    while True:
        with path.open("ab") as file:
            if not _taken(file.fileno()):
                raise InputError(
                    f"Another run is writing {folder}. Wait for it to end, or name another folder."
                )
            if path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                token = _held.set(_held.get() | {place})
                try:
                    yield abandoned
                finally:
                    _held.reset(token)
                    with suppress(OSError):
                        path.unlink()
                return


def _taken(descriptor: int) -> bool:
    """True also where the file system has no locks."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)
    return True
