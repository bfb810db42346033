"""Files and folders that are written whole or not at all."""

import ctypes
import json
import os
import re
import shutil
import signal
import sys
import threading
import time
import uuid
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from quietfield.base.errors import InputError, listing, option
from quietfield.base.folders import listed
from quietfield.base.lock import writing

PathLike = str | os.PathLike[str]
_DRAFT = re.compile(r"\.draft-[0-9a-f]{8}($|-)")
_IDLE = 60  # seconds, after which the draft of a single file counts as abandoned
_JOURNAL = ".moving"  # a file in the draft that lists the files being moved into place


@contextmanager
def stoppable() -> Iterator[None]:
    """Let this block clean up before SIGTERM or SIGHUP ends the process."""
    caught: list[int] = []

    def unwind(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) == 1:
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    taken = [each for each in known if is_main and signal.getsignal(each) == signal.SIG_DFL]
    try:
        for each in taken:
            signal.signal(each, unwind)
        yield
    finally:
        for each in taken:
            signal.signal(each, signal.SIG_DFL)
        if caught:
            signal.raise_signal(caught[0])


def require_free(folder: PathLike, marker: str, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or whose `marker` file shows earlier output."""
    target = Path(folder).absolute()
    existing = next(path for path in (target, *target.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Name a folder for the output.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} cannot be written. Name another folder for the output.")
    _require_absent(target / marker, overwrite)


def require_ours(draft: Path, folder: PathLike, ours: Collection[str]) -> None:
    """Refuse a draft that would replace anything but `ours`, the files of earlier output."""

    def in_the_way(name: str) -> bool:
        there = Path(folder) / name
        if (draft / name).is_dir():
            return there.is_symlink() or there.is_file()
        return os.path.lexists(there) and (name not in ours or there.is_dir())

    names = (path.relative_to(draft).as_posix() for path in listed(draft, "**/*"))
    if taken := list(filter(in_the_way, names)):
        raise foreign(folder, taken)


def foreign(folder: PathLike, names: Collection[str]) -> InputError:
    return InputError(
        f"{folder} holds {listing(names)}, which this run would replace, but which no earlier run "
        "there has recorded as its own output. Move that away, or name another folder for the "
        "output."
    )


def files_in(folder: Path) -> list[str]:
    found = (path for path in listed(folder, "**/*") if path.is_file())
    return sorted(path.relative_to(folder).as_posix() for path in found)


@contextmanager
def whole_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    target = Path(path)
    _require_absent(target, overwrite)
    draft = target.with_name(f".draft-{uuid.uuid4().hex[:8]}-{target.name}")
    with stoppable(), _explained(target):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            _flush(draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def whole_folder(
    folder: PathLike, marker: str, overwrite: bool, stale: Collection[str] = ()
) -> Iterator[Path]:
    """Yield a draft folder, which takes the place of `folder` if the block succeeds.

    The folder's other files are kept, at any depth. `stale` names files of earlier output, which
    are removed even if the draft has no file of that name.
    """
    with claimed(folder):
        require_free(folder, marker, overwrite)
        yield from _drafted(Path(folder).resolve(), marker, overwrite, stale)


@contextmanager
def claimed(folder: PathLike) -> Iterator[None]:
    """Lock the folder for writing, and first clean up after any writer that was killed."""
    target = Path(folder).resolve()
    with stoppable(), writing(Path(folder)) as abandoned:
        places = ((target, ".draft-*"), (target.parent, f"{_prefix(target)}-*")) * abandoned
        for draft in [path for place, pattern in places for path in place.glob(pattern)]:
            with suppress(OSError, ValueError):
                if _DRAFT.match(draft.name):
                    _clear(draft, target)
        yield


def _prefix(target: Path) -> str:
    return f".draft-{zlib.crc32(os.fsencode(target.name)):08x}"


def _clear(draft: Path, target: Path) -> None:
    """Remove an abandoned draft. If only some of its files were moved, undo those moves."""
    if not draft.is_dir():
        if time.time() - draft.stat().st_mtime > _IDLE:
            draft.unlink()
        return
    if not draft.name.startswith(_prefix(target)):  # the draft belongs to a subfolder
        return
    aside, moved = draft.with_name(f"previous{draft.name}"), []
    if (draft / _JOURNAL).is_file():
        new = json.loads((draft / _JOURNAL).read_text(encoding="utf-8"))
        moved = [name for name in new if not (draft / name).exists()]
        if len(moved) < len(new):
            for name in (name for name in moved if _holds(target, name)):
                (target / name).unlink()
            for name in (name for name in files_in(aside) if not (target / name).exists()):
                (aside / name).rename(target / name)
            _prune(target, moved)
        shutil.rmtree(aside, ignore_errors=True)
    shutil.rmtree(draft)


def _drafted(target: Path, marker: str, overwrite: bool, stale: Collection[str]) -> Iterator[Path]:
    # A folder with no earlier output is filled in place, the marker last. So is the working
    # directory, since a swap would leave the user's shell in a deleted folder.
    in_place = target.is_dir() and (
        not (target / marker).exists()
        or Path.cwd().is_relative_to(target)
        or os.path.ismount(target)
        or not os.access(target.parent, os.W_OK)
    )
    draft = (target if in_place else target.parent) / f"{_prefix(target)}-{uuid.uuid4().hex[:8]}"
    with stoppable(), _explained(target):
        try:
            draft.mkdir(parents=True)
            yield draft
            new = sorted(files_in(draft), key=lambda name: name == marker)
            for name in new:
                _flush(draft / name)
                _require_absent(target / name, overwrite)
            old = [name for name in (*reversed(new), *stale) if _holds(target, name)] * overwrite
            if in_place:
                _fill(draft, target, new, old)
            elif target.exists():
                _carry_over(target, draft, old)
                _exchange(draft, target)
            else:
                draft.rename(target)
            _prune(target, old)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _require_absent(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Name another place, or pass {option('overwrite', True)}."
        )


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Could not write {target}: {error.strerror or error}. What was there is unchanged. "
            "Free some space, or name another place."
        ) from error


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _holds(folder: Path, name: str) -> bool:
    """Whether the file lies inside the folder, and is not reached through a link or `..`."""
    path = folder / name
    return path.is_file() and path.is_relative_to(folder) and path.parent.resolve() == path.parent


def _prune(folder: Path, names: Collection[str]) -> None:
    """Remove the inner folders that held nothing but these files."""
    for inner in {(folder / name).parent for name in names} - {folder}:
        with suppress(OSError):
            inner.rmdir()


def _fill(draft: Path, target: Path, new: list[str], old: list[str]) -> None:
    """Move the old files out and the new ones in. If one move fails, all are undone."""
    aside = target / f"previous{draft.name}"
    moves = [(target / name, aside / name) for name in dict.fromkeys(old)]
    moves += [(draft / name, target / name) for name in new]
    begun = []
    (journal := draft / f"{_JOURNAL}.part").write_text(json.dumps(new), encoding="utf-8")
    _flush(journal)
    journal.replace(draft / _JOURNAL)
    try:
        for source, place in moves:
            place.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, place))
            source.rename(place)
    except BaseException:
        for source, place in reversed(begun):
            if not os.path.lexists(source):
                place.rename(source)
        _prune(target, new)
        shutil.rmtree(aside, ignore_errors=True)  # not reached if an old file is still there
        raise
    shutil.rmtree(aside, ignore_errors=True)


def _carry_over(target: Path, draft: Path, old: list[str]) -> None:
    def link(source: str, copy: str) -> None:
        try:
            os.link(source, copy, follow_symlinks=False)
        except OSError:
            shutil.copy2(source, copy)

    ours = {target / name for name in old}
    shutil.copytree(
        target,
        draft,
        symlinks=True,
        ignore=lambda place, names: [name for name in names if Path(place, name) in ours],
        copy_function=link,
        dirs_exist_ok=True,
    )


def _exchange(draft: Path, target: Path) -> None:
    """Swap two folders: in one step where the system can, else by two renames."""
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap and swap(here, bytes(draft), here, bytes(target), exchange) == 0:
        return
    aside = target.with_name(f"{target.name}.previous{draft.name}")
    try:
        target.rename(aside)
        draft.rename(target)
    finally:
        if not target.exists():
            aside.rename(target)
        shutil.rmtree(aside, ignore_errors=True)
