"""The recordings that a study's patterns match, their names, and whose they are."""

import glob
import os
import re
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from quietfield.base.errors import InputError, listing, option
from quietfield.group.participants import without_run
from quietfield.read.files import with_companions

_NEXT_PART = struct.pack(">5i", 115, 3, 4, 0, 2)  # FIF's tag "the file that I refer to is the next"
_PEOPLE = (
    r"(?<![a-z0-9])sub-([a-z]+-(?=\d))?[a-z0-9]+(\+[a-z0-9]+)*",
    r"(?<![a-z0-9])(sub|subj|subject|participant|patient)[-_ ]?\d+",
    r"^([a-z]+[-_ ])*?(s|vp|p)[-_]?\d+",
)
_ENDING = re.compile(r"(.+?)(\d+|(?<=\d)[a-z]|(?<=[-_ /])[a-z]+)", re.I)
_KIND = re.compile(r"[-_](ave|epo|raw|meg|eeg)$")
_RENAME = (
    "Give one file for each person. To pool one person's runs, name them like sub-01_run-1 and "
    "sub-01_run-2; give other people other labels, like sub-02."
)
FEWEST_PEOPLE = 3  # labels that distinguish this many are people, not groups or sites
MOST_RUNS = 5  # more files than this with one prefix are different people


@dataclass(frozen=True)
class Entry:
    """A recording of a study. `name` starts the names of its jobs."""

    name: str
    path: Path
    bids_root: str | None = None


def resolve(folder: Path, text: str) -> Path:
    """A path of the study file. One that was written on Windows works here too."""
    if re.search(r"[\0-\x1f]", text):
        raise InputError(
            f"{text!r} holds a control character, as a backslash makes in double quotes. Write "
            "the path with forward slashes, or in single quotes."
        )
    path = folder / os.path.expanduser(text)  # noqa: PTH111
    if not os.path.lexists(path):
        path = folder / os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
    return Path(os.path.normpath(path))


def stem(path: Path) -> str:
    return "_".join([*path.parent.parts, Path(path.name.removesuffix(".gz")).stem])


def matching(patterns: Sequence[str], folder: Path) -> list[Entry]:
    """Each recording once, though its other files and its later parts match too."""
    found: dict[Path, Entry] = {}
    for pattern in patterns:
        for entry in _matches(pattern, folder):
            found.setdefault(entry.path, entry)
    parts = {part for path in found for part in _other_files(path)}
    return [entry for path, entry in found.items() if path not in parts]


def _matches(pattern: str, folder: Path) -> Iterator[Entry]:
    text = os.path.expanduser(pattern)  # noqa: PTH111
    if os.path.lexists(resolve(folder, pattern)):
        found = [text]
    else:
        text = text.replace("\\", "/")
        found = sorted(glob.glob(text, root_dir=folder, recursive=True))
    if not found:
        raise InputError(f"No file matches {pattern!r}. Patterns start from the folder {folder}.")
    fixed = Path(re.split(r"[*?[]", text)[0] + "_").parent.parts  # the folders before any wildcard
    for match in found:
        name = stem(Path(*Path(match).parts[len(fixed) :]))
        yield Entry(name, Path(os.path.normpath(folder / match)))


def _other_files(path: Path) -> list[Path]:
    """A name like that of a later part may be chance, so a FIF file must say that it has one."""
    try:
        if not path.is_file():
            return []
        others = [each for each in with_companions(path) if each != path]
        if others and path.suffix.lower() == ".fif":
            with path.open("rb") as file:
                file.seek(max(0, path.stat().st_size - 2**22))
                return others if _NEXT_PART in file.read() else []
    except (OSError, InputError):  # its job will say so
        return []
    return others


def people(paths: Sequence[Path]) -> list[str]:
    """The person of each recording: by a label such as sub-01, else by folder, else by name.

    Run and session numbers do not make another person. The same label in another folder does, since
    patients and controls are often both numbered from 1.
    """
    own = _below_common(paths)
    found = [_person(path) for path in own]
    folders: dict[str, set[str]] = {}
    for above, label in found:
        folders.setdefault(label, set()).add(above)
    return [
        label if len(folders[label]) == 1 else f"{above}/{label}".strip("/")
        for above, label in found
    ]


def identities(paths: Sequence[Path], sides: Sequence[int]) -> list[str]:
    """As `people`, for a test: two files are one person's only if they differ in run or session."""
    keys = [
        (side, "/".join(filter(None, map(without_run, (*path.parts[1:-1], stem(Path(path.name)))))))
        for path, side in zip(_below_common(paths), sides, strict=True)
    ]
    labels, sharing = people(paths), dict[str, dict[tuple[int, str], Path]]()
    for label, key, path in zip(labels, keys, paths, strict=True):
        sharing.setdefault(label, {})[key] = path
    for label, files in sharing.items():
        is_person = [re.search(pattern, label, re.I) for pattern in _PEOPLE]
        if len(files) > 1 and (is_person[0] or (any(is_person) and len(sharing) >= FEWEST_PEOPLE)):
            raise InputError(
                f"{listing(files.values(), 3)} all have the label {label}, and differ in more than "
                f"a run or a session. {_RENAME}"
            )
    _refuse_unnamed_runs(
        {
            key[1]: path
            for label, files in sharing.items()
            if len(files) > 1 or not any(re.search(each, label, re.I) for each in _PEOPLE)
            for key, path in files.items()
        }
    )
    named = [
        label if len(sharing[label]) == 1 else key[1]
        for label, key in zip(labels, keys, strict=True)
    ]
    both = set.intersection(
        *({n for n, s in zip(named, sides, strict=True) if s == side} for side in (0, 1))
    )
    if both:
        raise InputError(
            f"{listing(sorted(both), 4)} would be in both groups. For the same people's other "
            f"condition, give {option('minus')}."
        )
    return named


def _refuse_unnamed_runs(files: dict[str, Path]) -> None:
    """Refuse names such as anna_1, anna_2, bo_1 and bo_2, which may be runs of the same people."""
    endings: dict[str, dict[str, Path]] = {}
    for name, path in files.items():
        if found := _ENDING.fullmatch(_KIND.sub("", name)):
            endings.setdefault(found[1], {})[found[2]] = path
    alike = Counter(frozenset(own) for own in endings.values())
    for own in endings.values():
        if 1 < len(own) <= MOST_RUNS and alike[frozenset(own)] >= FEWEST_PEOPLE:
            raise InputError(
                f"{listing(own.values(), 3)} look like recordings of one person, who must not "
                f"count more than once. {_RENAME}"
            )


def _below_common(paths: Sequence[Path]) -> list[Path]:
    """Each path, from the folder that holds all."""
    common = len(Path(os.path.commonpath([path.parent for path in paths])).parts)
    return [Path(*path.parts[max(common - 1, 0) :]) for path in paths]


def _person(path: Path) -> tuple[str, str]:
    """The folders above the label, and the label. `path` starts with the folder that holds all."""
    for pattern in _PEOPLE:
        found = [re.search(pattern, part, re.I) for part in path.parts]
        places = [n for n, each in enumerate(found) if each and (n or pattern != _PEOPLE[-1])]
        if places and (label := found[places[-1]]):
            first = next(n for n in places if (each := found[n]) and each[0] == label[0])
            return "/".join(filter(None, map(without_run, path.parts[1:first]))), label[0]
    plain = map(without_run, (*path.parts[1:-1], stem(Path(path.name))))
    return "", next(filter(None, plain), path.parts[0])
