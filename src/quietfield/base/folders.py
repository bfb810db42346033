"""Listing folders."""

from pathlib import Path


def listed(folder: Path, pattern: str = "*") -> list[Path]:
    """The sorted matches of a glob pattern, without the files that macOS adds to a folder.

    On other file systems than its own, macOS keeps the attributes of NAME in `._NAME` beside it.
    """
    found = folder.glob(pattern)
    return sorted(p for p in found if not p.name.startswith("._") and p.name != ".DS_Store")
