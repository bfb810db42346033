"""One run from files to a result folder. The command and studies both go through here."""

import shlex
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import mne

from quietfield.api import choice, output
from quietfield.api.conditions import conditions
from quietfield.api.events import EventResults, each_event
from quietfield.api.localize import localize_with
from quietfield.api.noise import NoiseModel, read_noise
from quietfield.api.result import Result
from quietfield.base.atomic import claimed
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log, option
from quietfield.base.records import as_dict
from quietfield.core.warning import collect_diagnostics, warn
from quietfield.methods.dipoles.bayes import Bayes
from quietfield.methods.dipoles.posing import DipoleMethod
from quietfield.methods.linear.dics import Dics
from quietfield.methods.linear.minimum_norm import MinimumNorm
from quietfield.methods.problem import Method
from quietfield.methods.registry import DEFAULT, resolve
from quietfield.prepare.options import FLAGS, Options, Steps, converted
from quietfield.prepare.recordings.bandpass import Band
from quietfield.prepare.setup import check
from quietfield.read.files import content_hash
from quietfield.read.formats import choose_condition, read_recording
from quietfield.read.models import read_covariance, read_head
from quietfield.read.tables import write_table
from quietfield.read.types import Data, Found
from quietfield.results import folder, navigation
from quietfield.results.amplitudes import Rows, trial_table
from quietfield.results.run import Provenance
from quietfield.results.waveforms import waveform_table

TRIALS, WAVEFORMS = "trials.tsv", "waveforms.tsv"
_FIRST_COLUMN = {TRIALS: "trial", WAVEFORMS: "condition"}  # all that an empty table has

# The flags that set a method's option: whom they are for, and that option's name in each.
_METHOD_FLAGS: dict[str, tuple[str, dict[Any, str]]] = {
    "false_alarm_rate": ("every method", {Method: "false_alarm_rate"}),
    "prior": ("bayes and dipole-fit", {DipoleMethod: "prior"}),
    "map": ("minimum-norm and dics", {MinimumNorm: "kind", Dics: "map"}),
    **{key: ("minimum-norm", {MinimumNorm: key}) for key in ("loose", "depth", "snr")},
}


@dataclass(frozen=True)
class Job:
    """A file, and the flags of `quietfield localize` by key, as they were typed."""

    file: str
    typed: dict[str, Any]

    def __post_init__(self) -> None:
        """Forget what is at its default, and refuse all that is wrong whatever the files hold."""
        given = {k: v for k, v in self.typed.items() if v not in (None, FLAGS[k].default)}
        given |= {"each_event": True} if given.get("average_kinds") else {}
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
        self._check_outputs()

    def _check_outputs(self) -> None:
        steps = self.steps
        navigation.check(steps.export)
        for key in ("min_gof", "max_radius_mm"):
            if key in self.typed and not steps.each_event:
                raise InputError(
                    f"{option(key)} is for single events. Give {option('each_event')}."
                )
        for key in ("export", "trial_table", "waveforms"):
            if key in self.typed and steps.each_event:
                raise InputError(
                    f"{option(key)} and {option('each_event')} exclude each other. Give one."
                )
        if {"mask", "pointset"} & set(steps.export) and not {"mri", "subject"} & set(self.typed):
            raise InputError(
                f"A mask and a point set lie on the person's MRI. Give {option('subject')}, or "
                f"{option('mri')} and {option('trans')}."
            )
        if steps.trial_table and self.is_rhythm:
            raise InputError(f"A rhythm has no mean amplitude. Leave out {option('trial_table')}.")

    def but(self, **typed: Any) -> "Job":
        return Job(self.file, self.typed | typed)

    @property
    def options(self) -> Options:
        """Files are not opened yet: their options hold the paths."""
        return Options(**converted(Options, self.typed))

    @cached_property
    def steps(self) -> Steps:
        return Steps(**converted(Steps, self.typed))

    def methods(self) -> list[Method]:
        steps = self.steps
        methods = [resolve(name) for name in dict.fromkeys(steps.method or (DEFAULT,))]
        changes: list[dict[str, Any]] = [
            {"band": steps.band} if isinstance(method, Dics) else {} for method in methods
        ]
        for key, (whose, takers) in _METHOD_FLAGS.items():
            if (value := getattr(steps, key)) is None:
                continue
            if not any(isinstance(method, tuple(takers)) for method in methods):
                raise InputError(
                    f"{option(key)} is for {whose}. Choose that method, or leave it out."
                )
            for method, own in zip(methods, changes, strict=True):
                own |= {name: value for kind, name in takers.items() if isinstance(method, kind)}
        return [replace(m, **own) for m, own in zip(methods, changes, strict=True)]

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
        return shlex.join(["quietfield", "localize", self.file, *self.arguments(), "--out", "DIR"])

    def arguments(self) -> Iterator[str]:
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
    with claimed(out), collect_diagnostics(), computing():
        folder.require_room(out, overwrite)
        outcome, tables = compute(job, data, noise)
        if found is not None:
            found(outcome)
        with folder.replacing(out, overwrite, stamp) as draft:
            if isinstance(outcome, EventResults):
                outcome.write(draft, job.steps.report, job.steps.mri)
            else:
                output.write(outcome, draft, job.steps.report, job.steps.mri, job.steps.export)
                for index, result in enumerate(outcome):
                    place = draft / result.method if len(outcome) > 1 else draft
                    if job.steps.nifti:
                        _write_nifti(result, place, job.steps.mri)
                    for name, rows in tables[index].items():
                        columns = dict.fromkeys(key for row in rows for key in row)
                        write_table(place / name, list(columns) or [_FIRST_COLUMN[name]], rows)
    return outcome


def _write_nifti(result: Result, place: Path, mri: str | None) -> None:
    try:
        for name in result.other_maps:
            result.to_nifti(mri, map=name).to_filename(place / f"map-{name}.nii.gz")
        if result.map is not None or not result.other_maps:
            result.to_nifti(mri).to_filename(place / "map.nii.gz")
    except InputError as error:
        warn("nifti_not_written", cause=str(error))


def compute(
    job: Job, data: Data | None = None, noise: Data | None = None
) -> tuple[list[Result] | EventResults, list[dict[str, Rows]]]:
    """What the job finds, and for each result the further tables by their files' names."""
    with collect_diagnostics():
        found, request, options = opened(job, data, noise)
        files = {name: content_hash(path) for name, path in job.inputs().items()}
        provenance = as_dict(Provenance(command=job.command(), files=files))
        if job.steps.each_event:
            if job.steps.nifti:
                warn("option_unused", name="nifti")
            radius, events = job.steps.max_radius_mm, choice.single_events(found, request)
            limits = job.steps.min_gof, None if radius is None else radius / 1e3
            outcome = replace(
                each_event(*events, job.methods()[0], options, *limits), run=provenance
            )
            if job.steps.average_kinds:
                method = job.methods()[0]
                if not isinstance(method, DipoleMethod):
                    method = Bayes(false_alarm_rate=method.false_alarm_rate)
                outcome.averages(method)
            return outcome, []
        recording, options, trials = choice.chosen(found, request, options)
        if job.steps.trial_table and not trials:
            raise InputError(
                f"{option('trial_table')} needs single trials. Give epochs, or a continuous "
                f"recording with {option('event')}."
            )
        results = localize_with(recording, job.methods(), options)
    tables: list[dict[str, Rows]] = [{} for _ in results]
    for index, own in enumerate(tables):
        result = replace(results[index], run=results[index].run | provenance)
        if job.steps.trial_table:
            result, own[TRIALS] = trial_table(result, trials, job.options.window)
        if job.steps.waveforms:
            every = conditions(found, request, recording, trials)
            result, own[WAVEFORMS] = waveform_table(result, ((*each, options) for each in every))
        results[index] = result
    return results, tables


def opened(
    job: Job, data: Data | None, noise: Data | None
) -> tuple[Found, choice.Request, Options]:
    """What the job's files hold, and its options with their content in place of their paths."""
    log.info("Reading %s", job.file)
    for key, path in job.paths().items():
        if key != "file" and not FLAGS[key].may_be_name and not Path(path).exists():
            raise InputError(f"{path} does not exist. Check the path given to {option(key)}.")
    options, paths = replace(job.options, minus=None), job.paths()
    minus = tuple(job.typed.get("minus", ()))
    request = choice.Request(job.file, job.steps, minus, job.filter)
    found = read_recording(job.file) if data is None else data
    choice.mark_bad(found, job.steps.bad)
    if "noise" in paths:
        noise = _read_noise(paths["noise"]) if noise is None else noise
        options = replace(options, noise=noise)
        if job.filter and isinstance(noise, mne.Covariance):
            warn("covariance_not_filtered")
    if "head" in paths:
        options = replace(options, head=read_head(paths["head"]))
    return found, request, options


def _read_noise(path: str) -> Data | mne.Covariance | NoiseModel:
    if Path(path).is_file() and zipfile.is_zipfile(path):
        return read_noise(path)
    return read_covariance(path) or choose_condition(read_recording(path), "0", path)
