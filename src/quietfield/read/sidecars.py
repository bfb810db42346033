"""The BIDS sidecars that a file inherits from its own and higher folders."""

import json
import re
from collections.abc import Iterator, Set
from pathlib import Path
from typing import Any

from quietfield.base.folders import listed
from quietfield.read.bids_names import entities
from quietfield.read.files import reading
from quietfield.read.tables import read_text

_INNER = re.compile(r"eeg|meg|(sub|ses)-.+")


def inherited(path: Path, ending: str, free: Set[str] = frozenset()) -> list[Path]:
    """The sidecars such as `events.tsv` that apply to a file, the one that counts most first.

    The file must share each of a sidecar's entities, except those that are `free`.
    """
    own, found = entities(path).items(), []
    pattern = "*" + "".join(f"[{letter}{letter.upper()}]" for letter in ending)
    for folder in _folders(path.absolute()):
        named = (p for p in listed(folder, pattern) if p.name.split("_")[-1].lower() == ending)
        fitting = [p for p in named if all(e in own or e[0] in free for e in entities(p).items())]
        found += sorted(fitting, key=lambda p: (-len(entities(p).keys() - free), p.name))
    return found


def merged(paths: list[Path]) -> dict[str, Any]:
    """The keys of JSON sidecars, each from the first that has it."""
    keys: dict[str, Any] = {}
    for path in reversed(paths):
        with reading(path, "a BIDS sidecar"):
            keys |= json.loads(read_text(path))
    return keys


def _folders(path: Path) -> Iterator[Path]:
    """From the file's folder up to the root of its data set."""
    for folder in path.parents:
        yield folder
        if not _INNER.fullmatch(folder.name) or (folder / "dataset_description.json").exists():
            return
