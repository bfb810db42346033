"""Files and folders that are written whole or not at all."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from quietfield.base.errors import InputError

PathLike = str | os.PathLike[str]


def require_free(folder: PathLike, marker: str, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or whose `marker` file shows earlier output."""
    target = Path(folder).absolute()
    existing = next(path for path in (target, *target.parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file. Name a folder for the output.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"{existing} cannot be written. Name another folder for the output.")
    _require_absent(target / marker, overwrite)


@contextmanager
def whole_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """A draft, with the same ending, that replaces `path` when the block ends well."""
    target = Path(path)
    _require_absent(target, overwrite)
    draft = target.with_name(f".draft-{uuid.uuid4().hex[:8]}-{target.name}")
    with _explained(target):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            _flush(draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def whole_folder(
    folder: PathLike, marker: str, overwrite: bool, stale: tuple[str, ...] = ()
) -> Iterator[Path]:
    """A draft folder that takes the place of `folder` when the block ends well.

    Files of the user's that lie in the folder stay. `stale` names what earlier output
    may have left and must go even if the draft has nothing of that name.
    """
    require_free(folder, marker, overwrite)
    target = Path(folder).resolve()
    # A folder with no earlier output is filled in place, the marker last. So is the working
    # directory, since a swap would leave the user's shell in a deleted folder.
    in_place = target.is_dir() and (
        not (target / marker).exists()
        or Path.cwd().is_relative_to(target)
        or not os.access(target.parent, os.W_OK)
    )
    draft = (target if in_place else target.parent) / f".draft-{uuid.uuid4().hex[:8]}"
    with _explained(target):
        try:
            draft.mkdir(parents=True)
            yield draft
            for path in draft.rglob("*"):
                _flush(path)
            for path in draft.iterdir():
                _require_absent(target / path.name, overwrite)
            if in_place:
                _fill(draft, target, marker, stale if (target / marker).exists() else ())
            elif target.exists():
                _carry_over(target, draft, stale)
                _exchange(draft, target)
            else:
                draft.rename(target)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _require_absent(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists. Name another place, or pass --overwrite "
            "(overwrite=True in Python)."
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
    if path.is_file():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _fill(draft: Path, target: Path, marker: str, stale: tuple[str, ...]) -> None:
    new = sorted(draft.iterdir(), key=lambda path: path.name == marker)
    for name in dict.fromkeys([marker, *stale, *(path.name for path in new)]):
        if (target / name).exists():
            (target / name).rename(draft / f".old-{name}")
    for path in new:
        path.rename(target / path.name)


def _carry_over(old: Path, draft: Path, stale: tuple[str, ...]) -> None:
    def link(source: str, copy: str) -> None:
        try:
            os.link(source, copy, follow_symlinks=False)
        except OSError:
            shutil.copy2(source, copy)

    ours = [*stale, *(path.name for path in draft.iterdir())]
    shutil.copytree(
        old,
        draft,
        symlinks=True,
        ignore=lambda place, _: ours if Path(place) == old else [],
        copy_function=link,
        dirs_exist_ok=True,
    )


def _exchange(draft: Path, target: Path) -> None:
    """Swap two folders: in one step where the system can, else by three renames."""
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if swap and swap(here, bytes(draft), here, bytes(target), exchange) == 0:
        return
    aside = target.with_name(f"{target.name}.previous{draft.name}")
    target.rename(aside)
    try:
        draft.rename(target)
    except BaseException:
        aside.rename(target)
        raise
    aside.rename(draft)
