"""Removes subjects' names, absolute paths and faces from what is written for others to read."""

import os
import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any, TypeVar

import numpy as np

from quietfield.anatomy.cortex import TEMPLATE
from quietfield.anatomy.frames import subject_folder, subject_mri
from quietfield.anatomy.freesurfer import Subject
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError
from quietfield.core.diagnostic import Diagnostic
from quietfield.prepare.heads.coregistration import Coregistration
from quietfield.results.findings import Findings

SUBJECT = "SUBJECT"  # stands for the subject's name
SHORTEST_NAME = 3  # a shorter one is only a number, and would match in other words
FACE_FRONT, FACE_TOP = 0.03, 0.03  # the face has y above and z below these, in metres
_PATH_START = re.compile(r"""(?<![^\s'"(=])(?:/|[A-Za-z]:[\\/]|\\\\)""")
_SEPARATOR = re.compile(r"[\\/]")
Record = TypeVar("Record")


@dataclass(frozen=True)
class Redactor:
    """Rewrites text for the result folder `folder`, without the names of `subjects`."""

    folder: Path
    subjects: tuple[str, ...] = ()

    def path(self, path: Path) -> str:
        """The path relative to the working directory, or to a parent shared with the result.

        Of any other path only the file's name is kept, because the rest may show a user's home
        folder.
        """
        shared = [each for each in self.folder.resolve().parents if len(each.parts) > 2]
        bases = [*[Path.cwd()] * (len(Path.cwd().parts) > 1), *shared]
        # The file itself may be a link to elsewhere, so only its folder is resolved.
        spellings = path, path.parent.resolve() / path.name
        inside = (p.relative_to(b) for b in bases for p in spellings if p.is_relative_to(b))
        return next(inside, Path(path.name)).as_posix()

    def text(self, text: str) -> str:
        for start in reversed([found.start() for found in _PATH_START.finditer(text)]):
            if end := _end_of_folder(text, start):
                folder = self.path(Path(text[start:end], "file")).removesuffix("file")
                text = text[:start] + folder + text[end:]
        for name in (name for name in self.subjects if len(name) >= SHORTEST_NAME):
            word = rf"(?<![A-Za-z0-9]){re.escape(name)}(?![A-Za-z0-9])"
            in_a_path = rf"(?<=[\\/]){word}|{word}(?=\S*(?:[\\/]|\.[A-Za-z]))"
            text = re.sub(in_a_path, SUBJECT, text, flags=re.I)
        return text

    def argument(self, text: str) -> str:
        """Redact a value that may be a path as a whole, even one stored on another machine."""
        is_path = os.path.exists(text) or re.search(r"\.\w+$", text)  # noqa: PTH110
        if is_path and Path(text).is_absolute():
            text = self.path(Path(text))
        elif is_path and (PureWindowsPath(text).is_absolute() or text.startswith("/")):
            text = PureWindowsPath(text).name
        return self.text(text)

    def values(self, value: Any, key: str = "") -> Any:
        """Redact plain data. The keys `command` and `subject` are treated specially."""
        if isinstance(value, dict):
            return {name: self.values(each, name) for name, each in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self.values(each) for each in value)
        if isinstance(value, Diagnostic):
            return replace(value, values=self.values(value.values))
        if not isinstance(value, str):
            return value
        if key == "command":
            words = shlex.split(value)
            keys = ["subject" * (word == "--subject") for word in ["", *words[:-1]]]
            return shlex.join(map(self.values, words, keys))
        if key == "subject" and value in self.subjects:
            return SUBJECT
        return self.argument(value) if re.search(r"[\\/.]", value) else value


def _end_of_folder(text: str, start: int) -> int:
    """The end of the longest existing folder's path that begins at `start`, or 0."""
    end = 0
    for separator in _SEPARATOR.finditer(text, start + 3):
        if os.path.isdir(text[start : separator.end()]):  # noqa: PTH112
            end = separator.end()
        elif end:
            break
    return end


def _private(names: Iterable[object]) -> tuple[str, ...]:
    """The names that identify a person. fsaverage does not, and nor does a pattern with braces."""
    texts = [name for name in names if isinstance(name, str) and name]
    return tuple({name for name in texts if not name.startswith(TEMPLATE) and "{" not in name})


def redacted(record: Record, folder: Path) -> Record:
    """A copy of any kind of result, with its run, warnings and inner results redacted."""
    fields = vars(record)
    run = fields.get("run", {})
    words = shlex.split(run.get("command") or "")
    names: list[object] = [name for flag, name in pairwise(words) if flag == "--subject"]
    inner = list(fields.get("results", ()))
    for result in [record] if isinstance(record, Findings) else inner[:1]:
        names += [result._subject and result._subject.name]
        names += [result._cortex and result._cortex.subject]
        names += [result._run.options.get("subject")]
    if areas := fields.get("_areas"):  # of rhythms
        names += [run["options"].get("subject")]
    redactor = Redactor(folder, _private(names))
    keys = {"run", "warnings", "diagnostics"} & set(fields)
    changes = {key: redactor.values(fields[key]) for key in keys}
    if inner:
        changes["results"] = [redacted(result, folder) for result in inner]
    if areas:
        changes["_areas"] = replace(areas, atlas=redactor.text(areas.atlas))
    if named := fields.get("_named"):
        changes["_named"] = replace(named, title=redactor.text(named.title))
    return replace(record, **changes)  # type: ignore[type-var]


def for_storage(result: Findings, folder: Path) -> Findings:
    """The redacted result, also without the paths to the subject's files."""
    result = redacted(result, folder)
    subject, cortex, scanner = result._subject, result._cortex, result._scanner
    if result._mri is not None and Path(result._mri).is_file() and result.frames.to_mri is not None:
        scanner = result._to_scanner(result._mri)
    if subject is not None:
        name = None if _private([subject.name]) else subject.name
        subject = replace(subject, name=name, folder=None)
    if cortex is not None:
        cortex = replace(cortex, subject=None if cortex.own else cortex.subject, folder=None)
    coregistration = result._coregistration and without_face(result._coregistration)
    return replace(
        result, _mri=None, _scanner=scanner, _subject=subject, _cortex=cortex,
        _coregistration=coregistration,
    )  # fmt: skip


def with_subject(result: Findings, name: str, subjects_dir: PathLike | None) -> Findings:
    """Attach a subject to a stored result, after checking that it is the right one."""
    subject, cortex, to_mni = result._subject, result._cortex, result.frames.to_mni
    if subject is None:
        raise InputError("This result was localized with no subject. Leave out subject.")
    folder, mri = None, None
    if to_mni is not None:  # otherwise only a forward solution named the subject
        folder = subject_folder(name, subjects_dir).absolute()
        if not np.allclose(Subject(folder).to_mni @ result.frames.to_mri, to_mni, atol=1e-5):
            raise InputError(
                f"{folder} has another Talairach transform than this result's subject had. Give "
                "the subject that it was localized with."
            )
        mri = str(image) if (image := subject_mri(name, folder.parent)) else None
    subject = replace(subject, name=name, folder=None if folder is None else str(folder))
    if cortex is not None and cortex.own:
        cortex = replace(cortex, subject=name, folder=subject.folder)
    return replace(result, _subject=subject, _cortex=cortex, _mri=mri)


def without_face(found: Coregistration) -> Coregistration:
    """Head points on the face are left out, and a person's own profile is cut off at the brow."""

    def is_face(y: Array, z: Array) -> Array:
        return np.asarray((y > FACE_FRONT) & (z < FACE_TOP))

    kept, outlines = ~is_face(*found.points.T[1:]), found.outlines.copy()
    side, _, above = outlines
    if found.scalp != "template" and (face := is_face(*side.T)).any() and not face.all():
        brow, lowest = side[~face, 0].max(), side[~face, 1].min()
        side[face] = brow, lowest
        above[:, 1] = np.minimum(above[:, 1], brow)  # the nose stands out from above too
    return replace(
        found, outlines=outlines, points=found.points[kept], point_heights=found.point_heights[kept]
    )
