"""One run from files to a result folder. The command and studies both go through here."""

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.base.errors import InputError, collect_doubts, listing, log, require_choice, warn
from quietfield.io import events as marks
from quietfield.io.anatomy import nibabel
from quietfield.io.files import content_hash
from quietfield.io.formats import choose_condition, read_recording
from quietfield.io.heads import Centered, read_head
from quietfield.io.labels import match
from quietfield.io.noise import read_noise_file
from quietfield.io.recording import Recording, wrap
from quietfield.io.setup import Options
from quietfield.methods.problem import Method
from quietfield.methods.registry import DEFAULT, resolve
from quietfield.noise.select import NAMES
from quietfield.per_event import EventResults, before_window, each_event, epoch_limits
from quietfield.pipeline import localize_with
from quietfield.results import folder
from quietfield.results.result import Result

FILE_OPTIONS = ("events", "noise", "head", "trans", "montage", "mri")


@dataclass(frozen=True)
class Job:
    """Each field is the option of `quietfield localize` with that name, as it was typed."""

    file: str
    window: tuple[str, str]
    event: tuple[str, ...] = ()
    events: str | None = None
    each_event: bool = False
    condition: str | None = None
    bad: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    band: tuple[float, float] | None = None
    baseline: tuple[str, str] | None = None
    method: tuple[str, ...] = (DEFAULT,)
    sources: int | None = None
    seed: int = 0
    noise: str | None = None
    noise_window: tuple[str, str] | None = None
    noise_model: str = "auto"
    head: str | None = None
    trans: str | None = None
    origin_mm: tuple[float, float, float] | None = None
    spacing_mm: float = 5.0
    montage: str | None = None
    mri: str | None = None
    subject: str | None = None
    subjects_dir: str | None = None
    nifti: bool = False
    report: bool = True

    def __post_init__(self) -> None:
        """Refuse all that is wrong whatever the files hold."""
        for one, other in (("noise", "noise_window"), ("head", "origin_mm")):
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"{_flag(one)} and {_flag(other)} exclude each other. Give one.")
        require_choice("noise model", self.noise_model, NAMES)
        if len(self.methods()) > 1 and self.each_event:
            raise InputError("--each-event takes one method. Run it once for each.")
        if self.mri and not (self.trans or self.head):
            raise InputError("--mri needs the head-to-MRI transform. Pass --trans.")
        self.options()

    def methods(self) -> list[Method]:
        return [resolve(name) for name in dict.fromkeys(self.method or (DEFAULT,))]

    def options(self) -> Options:
        """All that needs no file to be opened."""
        return Options(
            window=_times(self.window, "window"),
            noise=self.noise_window and _times(self.noise_window, "noise_window"),
            noise_model=self.noise_model,
            head=self.origin_mm and Centered(np.array(self.origin_mm) / 1e3),
            n_sources=self.sources,
            seed=self.seed,
            channels=self.channels or None,
            spacing=self.spacing_mm / 1e3,
            trans=self.trans,
            baseline=_times(self.baseline, "baseline") if self.baseline else "auto",
            montage=self.montage,
            subject=self.subject,
            subjects_dir=self.subjects_dir,
        )

    def inputs(self) -> dict[str, Path]:
        """The files that the job reads, by option."""
        named = {name: getattr(self, name) for name in ("file", *FILE_OPTIONS)}
        return {name: Path(path) for name, path in named.items() if path and Path(path).exists()}

    def command(self) -> str:
        return shlex.join(["quietfield", "localize", self.file, *self._arguments(), "--out", "DIR"])

    def _arguments(self) -> Iterator[str]:
        for field in fields(self)[1:]:
            name, value = field.name, getattr(self, field.name)
            if value == field.default and name != "method":
                continue
            if isinstance(value, bool):
                yield _flag(name if value else f"no_{name}")
            elif isinstance(field.default, tuple):
                yield from (word for each in value for word in (_flag(name), each))
            else:
                yield from (_flag(name), *map(str, value if isinstance(value, tuple) else (value,)))


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _times(pair: tuple[str, str], option: str) -> tuple[float, float]:
    found = [
        re.fullmatch(
            r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e-?\d+)?) ?(ms|s)?",
            text.strip().lower().replace("−", "-"),
        )
        for text in pair
    ]
    values = [
        float(m[1]) / (1e3 if m[2] == "ms" else 1)
        for m in found
        if m and (m[2] or float(m[1]) == 0)
    ]
    if len(values) != 2:
        raise InputError(
            f"{_flag(option)} takes two times with their unit, such as 70ms 110ms or 0.07s "
            f"0.11s, not {' '.join(pair)}."
        )
    return values[0], values[1]


def run(
    job: Job,
    out: Path,
    overwrite: bool,
    data: Any = None,
    noise: Any = None,
    stamp: dict[str, Any] | None = None,
) -> list[Result] | EventResults:
    """Localize and write the folder. `data` and `noise` are the job's, if they are open already.

    A study's `stamp` goes into the folder, with the size of each file there.
    """
    folder.require_room(out, overwrite)
    if job.mri or job.nifti:
        nibabel()
    with collect_doubts():
        outcome = compute(job, data, noise)
        with folder.replacing(out, overwrite) as draft:
            if isinstance(outcome, EventResults):
                outcome.write(draft, job.report, job.mri)
            else:
                folder.write(outcome, draft, job.report, job.mri)
                for result in outcome if job.nifti else ():
                    _write_nifti(
                        result, draft / result.method if len(outcome) > 1 else draft, job.mri
                    )
            if stamp is not None:
                files = [path for path in draft.rglob("*") if path.is_file()]
                sizes = {path.relative_to(draft).as_posix(): path.stat().st_size for path in files}
                folder.write_json(draft / folder.STAMP, stamp | {"outputs": sizes})
    return outcome


def _write_nifti(result: Result, place: Path, mri: str | None) -> None:
    try:
        result.to_nifti(mri).to_filename(place / "map.nii.gz")
    except InputError as error:
        warn(f"No NIfTI file was written: {error}")


def compute(job: Job, data: Any = None, noise: Any = None) -> list[Result] | EventResults:
    log.info("Reading %s", job.file)
    for name in ("events", "noise", "head", "trans", "mri"):
        if (path := getattr(job, name)) and not Path(path).exists():
            raise InputError(f"{path} does not exist. Check the path after {_flag(name)}.")
    data = _chosen(job, read_recording(job.file) if data is None else data)
    options = job.options()
    if job.noise is not None:
        options = replace(options, noise=read_noise_file(job.noise) if noise is None else noise)
        if job.band and isinstance(options.noise, mne.Covariance):
            warn("A covariance cannot be filtered. It should come from data with the same band.")
    if job.head is not None:
        options = replace(options, head=read_head(job.head))
    provenance = {
        "command": job.command(),
        "files": {name: content_hash(path) for name, path in job.inputs().items()},
    }

    recording = wrap(data, job.band)
    if job.each_event:
        found = each_event(recording, _events(job, data), job.methods()[0], options)
        return replace(found, run=found.run | provenance)
    if recording.kind == "raw" and (job.event or job.events or job.condition):
        options = before_window(options)
        recording = _epochs(recording, _events(job, data), options)
    results = localize_with(recording, job.methods(), options)
    return [replace(result, run=result.run | provenance) for result in results]


def _chosen(job: Job, found: Any) -> Any:
    """The condition or the epochs that were asked for, with the bad channels marked."""
    wanted = [*job.event, *filter(None, [job.condition])]
    if isinstance(found, list) and job.event:
        raise InputError(
            f"{job.file} holds averages, which have no events. Pass --condition with one of: "
            f"{listing(evoked.comment for evoked in found)}."
        )
    data = choose_condition(found, job.condition, job.file)
    if not isinstance(data, mne.io.BaseRaw) and (job.each_event or job.events):
        raise InputError("--each-event and --events need a continuous recording. Give one.")
    if isinstance(data, mne.BaseEpochs) and wanted:
        data = marks.select_epochs(data, wanted)
    known = match(job.bad, data.ch_names)
    if unknown := [name for name in job.bad if name not in known]:
        raise InputError(
            f"--bad names no channel of the file: {listing(unknown)}. It has: "
            f"{listing(data.ch_names)}."
        )
    data.info["bads"] = sorted({*data.info["bads"], *(data.ch_names[i] for i in known.values())})
    return data


def _events(job: Job, raw: Any) -> list[marks.Event]:
    events = marks.find_events(raw, job.events)
    wanted = [*job.event, *filter(None, [job.condition])]
    if not wanted and ((len(marks.counts(events)) != 1 and job.events is None) or not events):
        raise InputError(
            f"Name the events with --event. They are: {listing(marks.counts(events), 30)}."
        )
    return marks.select(events, wanted or list(marks.counts(events)))


def _epochs(recording: Recording, events: list[marks.Event], options: Options) -> Recording:
    onsets, limits = np.array([event.sample for event in events]), epoch_limits(options)
    return recording.around(onsets[recording.usable(onsets, *limits)], *limits).loaded()
