"""One job of a study: whether it is done, and doing it."""

import gc
import hashlib
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

from quietfield.anatomy.frames import subject_folder
from quietfield.anatomy.freesurfer import subject_files
from quietfield.anatomy.parcellations import atlas_files
from quietfield.api.job import Job, run
from quietfield.base.errors import InputError, QuietfieldWarning, log, speaking
from quietfield.base.version import __version__
from quietfield.core.warning import collect_diagnostics, warn
from quietfield.prepare.options import FLAGS
from quietfield.read.files import with_companions
from quietfield.read.formats import read_recording
from quietfield.read.sidecars import inherited
from quietfield.read.types import Data
from quietfield.report import html
from quietfield.results import folder
from quietfield.results.privacy import Redactor
from quietfield.study import bids


def study_parent(label: str | None) -> html.Parent:
    """For a page in a study's folder of jobs or groups. A subject's name must not be the label."""
    return html.Parent("The study", "../../index.html", label)


class Outcome(NamedTuple):
    """What became of a task. `seal` is a hash of its stamp, as the worker left it."""

    error: str | None = None
    seal: str = ""
    was_done: bool = False


@dataclass(frozen=True)
class Task:
    name: str
    job: Job
    condition: str
    bids_root: str | None = None
    person: str = ""
    front_end: Literal["command", "study"] = "study"  # decides how messages name options
    home: ClassVar[str] = "jobs"

    def place(self, out: Path) -> Path:
        return out / self.home / self.name

    def is_done(self, out: Path, hashing: bool = True) -> bool:
        """Whether its folder is whole, and was made with these settings from these inputs.

        A file with its old size and time is taken as unchanged. Any other is read and compared,
        or without `hashing` taken as changed.
        """
        try:
            stamp = json.loads((self.place(out) / folder.STAMP).read_text(encoding="utf-8"))
            sizes = {name: (self.place(out) / name).stat().st_size for name in stamp["outputs"]}
            inputs = self._inputs()
            if (stamp["format"], stamp["settings"], stamp["outputs"], set(stamp["inputs"])) != (
                folder.FORMAT,
                self._settings,
                sizes,
                set(inputs),
            ):
                return False
            return all(
                known[:2] == _state(inputs[key])
                or (hashing and known[2] == _hash(inputs[key], *_state(inputs[key])))
                for key, known in stamp["inputs"].items()
            )
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return False

    def perform(self, out: Path) -> Outcome:
        """Do the job unless it is done. It never raises."""
        try:
            with warnings.catch_warnings(), collect_diagnostics(), speaking(self.front_end):
                warnings.simplefilter("ignore", QuietfieldWarning)  # each result keeps its own
                if self.is_done(out):
                    return Outcome(None, self._seal(out), True)
                self._run(out)
                # Too few objects are made to trigger it, but their cycles hold large arrays.
                gc.collect(1)
                return Outcome(None, self._seal(out) if self.is_done(out) else "")
        except InputError as error:
            return Outcome(str(error))
        except Exception as error:  # one job's fault must not end the study
            log.debug("%s failed", self.name, exc_info=True)
            return Outcome(f"{type(error).__name__}: {error}")

    def problem_with(self, out: Path, seal: str) -> str | None:
        """Why a job that a worker reports as done is not done here. No input is opened for this."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            stamp = json.loads((self.place(out) / folder.STAMP).read_text(encoding="utf-8"))
            if (version := json.loads(stamp["settings"])["version"]) != __version__:
                return (
                    f"Its folder was written by quietfield {version}, and this is version "
                    f"{__version__}. Install the same on every worker, and have them share this "
                    "file system."
                )
            if (stamp["settings"], seal) == (self._settings, self._seal(out)):
                return None
        return (
            "Its result is not here. Workers must share this file system, and inputs must not "
            "change meanwhile."
        )

    def _seal(self, out: Path) -> str:
        return hashlib.sha256((self.place(out) / folder.STAMP).read_bytes()).hexdigest()

    def _run(self, out: Path) -> None:
        inputs = {
            key: [*_state(path), _hash(path, *_state(path))] for key, path in self._inputs().items()
        }
        job, data = self._opened()
        stamp = {"format": folder.FORMAT, "settings": self._settings, "inputs": inputs}
        self._write(job, data, self.place(out), stamp)

    def _write(self, job: Job, data: Data | None, place: Path, stamp: dict[str, Any]) -> None:
        label = self.name if self.person in self.name else f"{self.person}: {self.name}"
        subject = job.typed.get("subject", "")
        is_private = bool(subject) and subject.casefold() in label.casefold()
        with html.listed_in(study_parent(None if is_private else label)):
            run(job, place, True, data=data, stamp=stamp)

    def command(self) -> str:
        """The command that does this job, as far as its files can be read."""
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._opened()[0].command()
        except (InputError, OSError):
            return self.job.command()

    def _opened(self) -> tuple[Job, Data | None]:
        """The plain job, and the recording if it had to be opened to make that."""
        if self.bids_root is None:
            return self.job, None
        found = read_recording(self.job.file)
        if room := self._empty_room():
            warn("noise_from_empty_room")
        if isinstance(found, list):
            return bids.completed(self.job, found[0], room), None
        bids.amend(self.job, found)
        return bids.completed(self.job, found, room), found

    def _empty_room(self) -> Path | None:
        """The empty room, if it is asked for, or if there is no baseline and no other noise."""
        job = self.job
        asked = job.typed.get("noise") == bids.EMPTY_ROOM
        other = bids.names_events(job) or {"noise", "noise_window"} & set(job.typed)
        if self.bids_root is None or (not asked and (other or job.options.noise_model == "white")):
            return None
        room = bids.empty_room(job.file, self.bids_root)
        if room is None and asked:
            raise InputError(
                "The BIDS data set has no empty room for this recording. Name a file in the key "
                "noise, or leave that key out."
            )
        return room

    @cached_property
    def _settings(self) -> str:
        """The settings as JSON, without paths and the subject: files count by their contents.

        So a study can be moved, and a job's folder does not reveal whose it is.
        """
        typed = {key: flag.default for key, flag in FLAGS.items()} | self.job.typed
        files = {*self.job.inputs(), "subject", "subjects_dir"}
        options = {key: value for key, value in typed.items() if key not in files}
        options |= {key: typed[key] and True for key in ("subject", "subjects_dir")}
        return json.dumps({"version": __version__, **options}, sort_keys=True)

    def _inputs(self) -> dict[str, Path]:
        redactor = Redactor(Path(), (self.job.typed.get("subject", ""),))
        return {f"{role}/{redactor.text(path.name)}": path for role, path in self._files()}

    def _files(self) -> Iterator[tuple[str, Path]]:
        files = self.job.inputs()
        if room := self._empty_room():
            files["room"] = room
        for role, path in files.items():
            yield from ((role, part) for part in with_companions(path))
            sidecars = inherited(path, "coordsystem.json") if role == "montage" else []
            if self.bids_root is not None and role in ("file", "room"):
                sidecars = bids.sidecars(path)
            yield from ((f"{role}/{number}", part) for number, part in enumerate(sidecars))
        if not {"subject", "atlas"} & set(self.job.typed):
            return
        options, home = self.job.options, None
        with suppress(InputError):  # the job will say so
            home = (
                subject_folder(options.subject, options.subjects_dir) if options.subject else None
            )
        if home is not None:
            yield from ((f"subject/{p.parent.name}", p) for p in subject_files(home))
        yield from (("atlas", path) for path in atlas_files(options.atlas, home))


Kind = TypeVar("Kind", bound=Task)


def named_apart(tasks: list[Kind]) -> list[Kind]:
    """Names that are safe as folders on any system, and that differ."""
    safe = [re.sub(r"[^\w+-]+", "-", task.name).strip("-")[:120] or "job" for task in tasks]
    safe = [name.encode()[:240].decode(errors="ignore") for name in safe]
    counts, named = Counter(name.casefold() for name in safe), {}
    for task, name in zip(tasks, safe, strict=True):
        if counts[name.casefold()] > 1:
            name += "_" + hashlib.sha256(task.job.command().encode()).hexdigest()[:8]
        named[name] = replace(task, name=name)
    return list(named.values())


def _state(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_ctime_ns ^ status.st_mtime_ns << 1]


@lru_cache(maxsize=4096)
def _hash(path: Path, size: int, time: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
