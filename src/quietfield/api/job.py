"""One analysis from files to a result folder. The command and studies both use this."""

import shlex
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import mne

from quietfield.api import choice, output
from quietfield.api.conditions import conditions
from quietfield.api.events import EventResults, each_event
from quietfield.api.localize import solve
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
from quietfield.prepare.pipeline import Prepared, precompile
from quietfield.prepare.recordings.bandpass import Band
from quietfield.prepare.runs.checks import check_files, check_objects
from quietfield.prepare.runs.joining import for_each_run
from quietfield.prepare.setup import check
from quietfield.read.files import content_hash
from quietfield.read.formats import choose_condition, read_recording
from quietfield.read.models import read_covariance, read_head
from quietfield.read.tables import write_table
from quietfield.read.types import Data, Found
from quietfield.results import folder, navigation
from quietfield.results.amplitudes import RUN, Rows, TrialSet, trial_table
from quietfield.results.run import Provenance
from quietfield.results.waveforms import Condition, waveform_table

TRIALS, WAVEFORMS = "trials.tsv", "waveforms.tsv"
_FIRST_COLUMN = {TRIALS: "trial", WAVEFORMS: "condition"}  # an empty table has only this column

# The flags that set a method's option: the methods they apply to, and the option's name in each.
_METHOD_FLAGS: dict[str, tuple[str, dict[Any, str]]] = {
    "false_alarm_rate": ("every method", {Method: "false_alarm_rate"}),
    "prior": ("bayes and dipole-fit", {DipoleMethod: "prior"}),
    "map": ("minimum-norm and dics", {MinimumNorm: "kind", Dics: "map"}),
    **{key: ("minimum-norm", {MinimumNorm: key}) for key in ("loose", "depth", "snr")},
}


@dataclass(frozen=True)
class Job:
    """A file, and the flags of `quietfield localize` by key, as they were typed.

    `more_runs` are the files of the same person's further runs.
    """

    file: str
    typed: dict[str, Any]
    more_runs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Drop the flags that are at their defaults, and refuse invalid combinations."""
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
        if self.more_runs:
            self._check_runs()

    def _check_runs(self) -> None:
        if self.steps.each_event:
            raise InputError(f"{option('each_event')} takes one file. Run it once for each.")
        if self.steps.events:
            raise InputError(
                f"The table of {option('events')} holds one recording's events, and there are "
                f"{len(self.files)} files. Store each run's events in its own file, or give epochs."
            )
        check_files(self.files)

    @property
    def files(self) -> tuple[str, ...]:
        return self.file, *self.more_runs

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
                f"A mask and a point set need the person's MRI. Give {option('subject')}, or "
                f"{option('mri')} and {option('trans')}."
            )
        if steps.trial_table and self.is_rhythm:
            raise InputError(f"A rhythm has no mean amplitude. Leave out {option('trial_table')}.")

    def but(self, **typed: Any) -> "Job":
        return Job(self.file, self.typed | typed, self.more_runs)

    @property
    def options(self) -> Options:
        """The job's options, with paths in place of the files' contents."""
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
        return shlex.join(
            ["quietfield", "localize", *self.files, *self.arguments(), "--out", "DIR"]
        )

    def arguments(self) -> Iterator[str]:
        for flag in FLAGS.values():
            if (value := self.typed.get(flag.key)) is None:
                continue
            if flag.kind is bool:
                yield flag.word if value else f"--no{flag.word[1:]}"
            elif flag.repeats:
                for each in value:
                    yield from (flag.word, *(each.split() if flag.count > 1 else (each,)))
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
    """Localize and write the folder.

    Pass `data` and `noise` if the job's files are already open. A study's `stamp` is written into
    the folder, with the size of each file. `found` is called with the outcome before anything is
    written.
    """
    steps = job.steps
    with claimed(out), collect_diagnostics(), computing():
        folder.require_room(out, overwrite)
        outcome, tables = compute(job, data, noise)
        if found is not None:
            found(outcome)
        with folder.replacing(out, overwrite, stamp) as draft:
            if isinstance(outcome, EventResults):
                outcome.write(draft, steps.report, steps.figure, steps.mri)
            else:
                output.write(outcome, draft, steps.report, steps.figure, steps.mri, steps.export)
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
    """The job's results, and for each result its additional tables, keyed by file name."""
    jobs = [Job(file, job.typed) for file in job.files]
    with collect_diagnostics():
        runs = for_each_run(len(jobs), lambda index: opened(jobs[index], data, noise))
        first, _, first_options = runs[0]
        info = (first[0] if isinstance(first, list) else first).info
        precompile(info, first_options, job.methods())
        paths = job.inputs() | {f"file {n}": Path(f) for n, f in enumerate(job.more_runs, 2)}
        files = {name: content_hash(path) for name, path in paths.items() if path.exists()}
        provenance = as_dict(Provenance(command=job.command(), files=files))
        if job.steps.each_event:
            return _each_event(job, *runs[0], provenance), []
        if not runs[0][1].wanted:  # otherwise the same condition is chosen in every file
            check_objects([found[0] if isinstance(found, list) else found for found, _, _ in runs])
        # All runs get the first run's head model object, so that later steps see that they share
        # it.
        runs = [(*run[:2], replace(run[2], head=runs[0][2].head)) for run in runs]
        hashes = [files.get(f"file {n + 1}" if n else "file") for n in range(len(runs))]
        runs = [
            (found, replace(request, content=content), options)
            for (found, request, options), content in zip(runs, hashes, strict=True)
        ]
        chosen = for_each_run(len(runs), lambda index: choice.chosen(*runs[index]))
        recordings, options, trials = zip(*chosen, strict=True)
        if job.steps.trial_table and not all(trials):
            raise InputError(
                f"{option('trial_table')} needs single trials. Give epochs, or a continuous "
                f"recording with {option('event')}."
            )
        with computing():
            results = solve(Prepared.of_runs(recordings, options, job.methods()))

    def every_condition() -> Iterator[Condition]:
        for index, (found, request, _) in enumerate(runs):
            for name, own in conditions(found, request, recordings[index], trials[index]):
                yield name, own, index, options[index]

    tables: list[dict[str, Rows]] = [{} for _ in results]
    for index, own in enumerate(tables):
        result = replace(results[index], run=results[index].run | provenance)
        if job.steps.trial_table:
            result, own[TRIALS] = trial_table(result, _numbered(trials), job.options.window)
        if job.steps.waveforms:
            result, own[WAVEFORMS] = waveform_table(result, every_condition())
        results[index] = result
    return results, tables


def _each_event(
    job: Job, found: Found, request: choice.Request, options: Options, provenance: dict[str, Any]
) -> EventResults:
    if job.steps.nifti:
        warn("option_unused", name="nifti")
    radius, events = job.steps.max_radius_mm, choice.single_events(found, request)
    limits = job.steps.min_gof, None if radius is None else radius / 1e3
    method = job.methods()[0]
    outcome = replace(each_event(*events, method, options, *limits), run=provenance)
    if job.steps.average_kinds:
        if not isinstance(method, DipoleMethod):
            method = Bayes(false_alarm_rate=method.false_alarm_rate)
        outcome.averages(method)
    return outcome


def _numbered(trials: Sequence[list[TrialSet]]) -> list[TrialSet]:
    """All runs' trials. If there are several runs, each trial is labelled with its run's number."""
    if len(trials) == 1:
        return trials[0]
    return [
        replace(each, cells=[{RUN: number} | cells for cells in each.cells])
        for number, sets in enumerate(trials, 1)
        for each in sets
    ]


def opened(
    job: Job, data: Data | None, noise: Data | None
) -> tuple[Found, choice.Request, Options]:
    """Read the job's files. The returned options hold their contents in place of paths."""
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
