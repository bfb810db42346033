"""Conditions that lie in separate files, such as sub-01_rest.fif and sub-01_task.fif."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from quietfield.base.errors import InputError, listing, option

_WORD = re.compile(r"[^\W\d_]+\d*|\d+")


def _pattern(name: str) -> re.Pattern[str]:
    """A pattern for the name where no other letter or digit continues it, like R01 in S002R01."""
    before, after = (r"\d" if end.isdecimal() else r"[^\W\d_]" for end in (name[0], name[-1]))
    return re.compile(rf"(?<!{before}){re.escape(name)}(?!{after})", re.I)


def _below_common(paths: Sequence[Path]) -> tuple[Path, list[str]]:
    common = Path(os.path.commonpath([path.parent for path in paths]))
    return common, [path.relative_to(common).as_posix() for path in paths]


def in_names(paths: Sequence[Path], conditions: Sequence[str]) -> list[tuple[int, Path]] | None:
    """Each file's condition, and its path without that word, which a person's files share.

    None unless each of several conditions is a word in the names or folders of some files.
    """
    common, texts = _below_common(paths)
    patterns = [_pattern(name) for name in conditions if name]
    found = [[n for n, pattern in enumerate(patterns) if pattern.search(text)] for text in texts]
    if len(patterns) < 2 or len({own[0] for own in found if len(own) == 1}) < len(conditions):
        return None
    if unclear := [text for text, own in zip(texts, found, strict=True) if len(own) != 1]:
        raise InputError(
            f"The conditions {listing(conditions)} are words in the files' names, but "
            f"{listing(unclear, 3)} has none or several of them. Leave out such files."
        )
    return [
        (own[0], common / _without(patterns[own[0]], text))
        for text, own in zip(texts, found, strict=True)
    ]


def _without(pattern: re.Pattern[str], text: str) -> str:
    text = re.sub(r"[-_ ]+(?=[-_ ./])|(?<![^/])[-_ ]+", "", pattern.sub("", text))
    return text.lstrip("/")


def names_of(first: Sequence[Path], second: Sequence[Path]) -> tuple[str, str]:
    """For two lists of files, the words that all of one list have, and none of the other."""
    words = [_WORD.findall(text) for text in _below_common([*first, *second])[1]]
    sides = words[: len(first)], words[len(first) :]
    names = [
        [w for w in own[0] if all(w in each for each in own) and not any(w in e for e in other)]
        for own, other in (sides, sides[::-1])
    ]
    if not all(names):
        raise InputError(
            f"The files of {option('minus')} cannot be paired with the others. Name each person's "
            "two files alike but for the condition, such as s1_task.fif and s1_rest.fif."
        )
    return names[0][0], names[1][0]
