"""One run from files to a result folder. The command and studies both go through here."""

import shlex
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne

from quietfield.api import choice, output
from quietfield.api.events import EventResults, each_event
from quietfield.api.localize import localize_with
from quietfield.api.noise import NoiseModel, read_noise
from quietfield.api.result import Result
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log, option
from quietfield.base.records import as_dict
from quietfield.core.doubts import collect_doubts, warn
from quietfield.methods.dics import Dics
from quietfield.methods.dipoles.posing import DipoleMethod
from quietfield.methods.problem import Method
from quietfield.methods.registry import DEFAULT, resolve
from quietfield.prepare.options import FLAGS, Options, Steps, converted
from quietfield.prepare.recordings.bandpass import Band
from quietfield.prepare.setup import check
from quietfield.read.files import content_hash
from quietfield.read.formats import choose_condition, read_recording
from quietfield.read.models import read_covariance, read_head
from quietfield.read.types import Data
from quietfield.results import folder
from quietfield.results.run import Provenance


@dataclass(frozen=True)
class Job:
    """A file, and the flags of `quietfield localize` by key, as they were typed."""

    file: str
    typed: dict[str, Any]

    def __post_init__(self) -> None:
        """Forget what is at its default, and refuse all that is wrong whatever the files hold."""
        given = {k: v for k, v in self.typed.items() if v not in (None, FLAGS[k].default)}
        object.__setattr__(self, "typed", given)
        check(
            replace(self.options, minus=None, head=None if "head" in given else self.options.head)
        )
        if len(self.methods()) > 1 and self.steps.each_event:
            raise InputError(f"{option('each_event')} takes one method. Run it once for each.")
        if "minus" in given and self.steps.each_event:
            raise InputError(
                f"{option('minus')} and {option('each_event')} exclude each other: single events "
                "have no contrast. Give one."
            )
        if len({isinstance(method, Dics) for method in self.methods()}) > 1:
            raise InputError(
                f"dics takes {option('band')} as its rhythm, and the other methods as a filter. "
                "Run it by itself."
            )
        if self.steps.mri and not {"trans", "head", "subject"} & set(given):
            raise InputError(
                f"{option('mri')} needs the head-to-MRI transform. Give {option('trans')}."
            )

    def but(self, **typed: Any) -> "Job":
        return Job(self.file, self.typed | typed)

    @property
    def options(self) -> Options:
        """Files are not opened yet: their options hold the paths."""
        return Options(**converted(Options, self.typed))

    @property
    def steps(self) -> Steps:
        return Steps(**converted(Steps, self.typed))

    def methods(self) -> list[Method]:
        methods = [resolve(name) for name in dict.fromkeys(self.steps.method or (DEFAULT,))]
        if (prior := self.steps.prior) is not None:
            if not any(isinstance(each, DipoleMethod) for each in methods):
                raise InputError(f"{option('prior')} is for bayes and dipole-fit. Leave it out.")
            methods = [
                replace(m, prior=prior) if isinstance(m, DipoleMethod) else m for m in methods
            ]
        return [Dics(band=self.steps.band) if isinstance(each, Dics) else each for each in methods]

    @property
    def is_rhythm(self) -> bool:
        return isinstance(self.methods()[0], Dics)

    @property
    def filter(self) -> Band | None:
        return None if self.is_rhythm else self.steps.band

    def paths(self) -> dict[str, str]:
        """What was given as a path, by key."""
        typed = self.typed.items()
        return {"file": self.file} | {
            k: v for k, v in typed if FLAGS[k].path and v not in FLAGS[k].names
        }

    def inputs(self) -> dict[str, Path]:
        """The files that the job reads, by key."""
        return {key: Path(path) for key, path in self.paths().items() if Path(path).exists()}

    def command(self) -> str:
        return shlex.join(["quietfield", "localize", self.file, *self._arguments(), "--out", "DIR"])

    def _arguments(self) -> Iterator[str]:
        for flag in FLAGS.values():
            if (value := self.typed.get(flag.key)) is None:
                continue
            if flag.kind is bool:
                yield flag.word if value else f"--no{flag.word[1:]}"
            elif flag.repeats:
                yield from (word for each in value for word in (flag.word, each))
            else:
                yield from (flag.word, *map(str, value if flag.count > 1 else (value,)))


def run(
    job: Job,
    out: Path,
    overwrite: bool,
    data: Data | None = None,
    noise: Data | None = None,
    stamp: dict[str, Any] | None = None,
    found: Callable[[list[Result] | EventResults], None] | None = None,
) -> list[Result] | EventResults:
    """Localize and write the folder. `data` and `noise` are the job's, if they are open already.

    A study's `stamp` goes into the folder, with the size of each file there. `found` is given
    the outcome before anything is written.
    """
    folder.require_room(out, overwrite)
    with collect_doubts(), computing():
        outcome = compute(job, data, noise)
        if found is not None:
            found(outcome)
        with folder.replacing(out, overwrite, stamp) as draft:
            if isinstance(outcome, EventResults):
                outcome.write(draft, job.steps.report, job.steps.mri)
            else:
                output.write(outcome, draft, job.steps.report, job.steps.mri)
                for result in outcome if job.steps.nifti else ():
                    _write_nifti(
                        result, draft / result.method if len(outcome) > 1 else draft, job.steps.mri
                    )
    return outcome


def _write_nifti(result: Result, place: Path, mri: str | None) -> None:
    try:
        result.to_nifti(mri).to_filename(place / "map.nii.gz")
    except InputError as error:
        warn("nifti_not_written", cause=str(error))


def compute(
    job: Job, data: Data | None = None, noise: Data | None = None
) -> list[Result] | EventResults:
    log.info("Reading %s", job.file)
    for key, path in job.paths().items():
        if key not in ("file", "montage") and not Path(path).exists():
            raise InputError(f"{path} does not exist. Check the path given to {option(key)}.")
    options, paths = replace(job.options, minus=None), job.paths()
    minus = tuple(job.typed.get("minus", ()))
    request = choice.Request(job.file, job.steps, minus, job.filter)
    with collect_doubts():
        found = read_recording(job.file) if data is None else data
        choice.mark_bad(found, job.steps.bad)
        if "noise" in paths:
            noise = _read_noise(paths["noise"]) if noise is None else noise
            options = replace(options, noise=noise)
            if job.filter and isinstance(noise, mne.Covariance):
                warn("covariance_not_filtered")
        if "head" in paths:
            options = replace(options, head=read_head(paths["head"]))
        files = {name: content_hash(path) for name, path in job.inputs().items()}
        provenance = as_dict(Provenance(command=job.command(), files=files))
        if job.steps.each_event:
            outcome = each_event(*choice.single_events(found, request), job.methods()[0], options)
            return replace(outcome, run=outcome.run | provenance)
        recording, options = choice.chosen(found, request, options)
        results = localize_with(recording, job.methods(), options)
    return [replace(result, run=result.run | provenance) for result in results]


def _read_noise(path: str) -> Data | mne.Covariance | NoiseModel:
    if Path(path).is_file() and zipfile.is_zipfile(path):
        return read_noise(path)
    return read_covariance(path) or choose_condition(read_recording(path), "0", path)
