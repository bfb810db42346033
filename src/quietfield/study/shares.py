"""A group from files. Each person's summary is a cached job, which the analysis then reads."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import mne

from quietfield.api import choice
from quietfield.api.gathering import Summary, pooled
from quietfield.api.group import GroupResult, conclude
from quietfield.api.group_options import GroupOptions
from quietfield.api.group_rhythms import GroupRhythms
from quietfield.api.job import Job, opened
from quietfield.base.atomic import files_in, whole_folder
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, listing, option
from quietfield.base.storage import read_json
from quietfield.core.warning import Diagnostics, collect_diagnostics, silenced, warn, warn_again
from quietfield.group import participants
from quietfield.group.contrasts import Contrasts
from quietfield.group.hypothesis import Hypothesis
from quietfield.group.permutation import PERMUTATIONS
from quietfield.group.person import Person, summarize
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.prepare.options import FOR_GROUP, OF_GROUP, Options
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.recordings.vetting import is_grand
from quietfield.read.formats import choose_condition, matching, shortened
from quietfield.read.types import Data, Found
from quietfield.results import folder, group_files
from quietfield.results.privacy import redacted
from quietfield.study.cluster import perform_all
from quietfield.study.recordings import identities, stem
from quietfield.study.task import Task, named_apart

SUMMARY = "person.npz"
Kept = TypeVar("Kept")
Tested = GroupResult | GroupRhythms


@dataclass(frozen=True, kw_only=True)
class Model:
    """The options of the command or of [group] that one recording's job does not have."""

    contrasts: Contrasts | None = None
    covariates: str | None = None
    effect: str | None = None
    nuisance: Sequence[str] | None = None
    permutations: int = PERMUTATIONS


@dataclass(frozen=True)
class SummaryTask(Task, Generic[Kept]):
    """Without `contrasts`, the job's own flags choose one condition or the difference of two."""

    contrasts: Contrasts | None = None
    home = "people"

    @contextmanager
    def _draft(self, place: Path, stamp: dict[str, Any]) -> Iterator[Path]:
        with whole_folder(place, folder.STAMP, True) as draft:
            yield draft
            sizes = {name: (draft / name).stat().st_size for name in files_in(draft)}
            folder.write_json(draft / folder.STAMP, stamp | {"outputs": sizes})

    def _read(self, path: Path) -> Kept:
        raise NotImplementedError

    def summary(self, out: Path) -> Kept | str:
        """The person's stored summary. A damaged one is computed again."""
        try:
            return self._read(self.place(out) / SUMMARY)
        except InputError:
            (self.place(out) / folder.STAMP).unlink(missing_ok=True)
        return self.perform(out).error or self._read(self.place(out) / SUMMARY)


@dataclass(frozen=True)
class PersonTask(SummaryTask[Person]):
    @cached_property
    def _settings(self) -> str:
        own = self.contrasts and [self.contrasts.conditions, self.contrasts.weights]
        return json.dumps(json.loads(super()._settings) | {"contrasts": own}, sort_keys=True)

    def _write(self, job: Job, data: Data | None, place: Path, stamp: dict[str, Any]) -> None:
        with collect_diagnostics(), computing():
            found, request, options = opened(job, data, None)
            if self.contrasts is None:
                first, options = _chosen(found, request, options)
                recordings = [first] if options.minus is None else [first, wrap(options.minus)]
                weights = Contrasts.simple("ab"[: len(recordings)]).matrix
            else:
                recordings, options = _conditions(found, request, options, self.contrasts)
                weights = self.contrasts.matrix
            person = summarize(recordings, weights, options)
        with self._draft(place, stamp) as draft:
            group_files.write_person(redacted(person, draft), draft / SUMMARY)

    def _read(self, path: Path) -> Person:
        return group_files.read_person(path)


def _chosen(found: Found, request: choice.Request, options: Options) -> tuple[Recording, Options]:
    is_average = isinstance(found, list | mne.Evoked)
    if is_average and is_grand(choose_condition(found, request.steps.condition, request.file)):
        raise InputError(participants.IS_GRAND)
    return choice.chosen(found, request, options)[:2]


def _conditions(
    found: Found, request: choice.Request, options: Options, contrasts: Contrasts
) -> tuple[list[Recording], Options]:
    """Each condition's recording, and the options of the one whose baseline is shortest."""
    chosen = []
    for name in contrasts.conditions:
        if isinstance(found, list) and not matching([str(e.comment) for e in found], name):
            known = listing([shortened(str(each.comment)) for each in found], 20)
            raise InputError(
                f"There is no condition {name!r}, only {known}. Check the names in "
                f"{option('contrast')}, and put spaces around its signs."
            )
        own = replace(request, steps=replace(request.steps, condition=name))
        is_filtered_in_place = isinstance(found, mne.BaseEpochs) and request.band is not None
        data = found.copy() if is_filtered_in_place else found
        chosen.append(_chosen(data, own, options))
        if isinstance(found, list):
            options = chosen[0][1]  # it holds the baselines of all averages
    return [each for each, _ in chosen], max(chosen, key=lambda pair: pair[0].first_time)[1]


@dataclass(frozen=True)
class Plan:
    """A task's `person` is its label. `diagnostics` are the warnings that planning gave.

    `unused` are a study's keys that set the method of its jobs, which a group does not have.
    """

    tasks: Sequence[SummaryTask[Any]]
    settings: GroupOptions
    hypothesis: Hypothesis
    report: bool
    command: str | None
    unused: tuple[str, ...] = ()
    diagnostics: Diagnostics = field(default_factory=dict)
    figure: bool = field(default=False, kw_only=True)

    @classmethod
    def of(
        cls,
        tasks: Sequence[Task],
        sides: Sequence[int],
        model: Model,
        command: str | None,
        paths: Sequence[Path] = (),
        for_power: bool = False,
    ) -> "Plan":
        """From plain jobs of one condition and window, a job for each recording.

        `paths` tell whose each job is, if its file does not.
        """
        paths, first = paths or [Path(task.job.file) for task in tasks], tasks[0].job
        labels, options = identities(paths, sides), first.options
        own = [
            PersonTask(
                stem(Path(path.name)),
                _persons_part(task.job),
                task.condition,
                task.bids_root,
                label,
                "study" if command is None else "command",
                model.contrasts,
            )
            for task, path, label in zip(tasks, paths, labels, strict=True)
        ]
        order = sorted(range(len(own)), key=lambda index: sides[index])
        if len({task.job.typed.get("atlas") for task in tasks}) > 1:
            raise InputError(
                f"A group has one atlas, and {option('atlas')} names another for each person. Give "
                "one in MNI152 or on fsaverage."
            )
        steps = first.steps
        rate = FALSE_ALARM_RATE if steps.false_alarm_rate is None else steps.false_alarm_rate
        settings = GroupOptions(
            window=options.window, n_sources=options.n_sources, seed=options.seed,
            sites=options.sites,
            source_space=options.source_space, atlas=options.atlas,
            permutations=model.permutations, false_alarm_rate=rate,
        )  # fmt: skip
        settings.check(for_power)
        contrasts = model.contrasts or Contrasts.simple(condition_names(tasks[0]))
        people = {labels[index]: int(sides[index]) for index in order}
        with silenced(), collect_diagnostics() as diagnostics:
            hypothesis = Hypothesis.of(
                contrasts, _group_names(paths, sides), people, rate, model.covariates,
                model.effect, model.nuisance,
            )  # fmt: skip
        named = named_apart([own[index] for index in order])
        return cls(
            named,
            settings,
            hypothesis,
            steps.report,
            command,
            diagnostics=diagnostics,
            figure=steps.figure,
        )

    def run(self, out: Path, scheduler: str | None, workers: int | None) -> tuple[Tested, int]:
        """The result, and how many of the jobs were done before."""
        with collect_diagnostics():
            for text, diagnostic in self.diagnostics.items():
                warn_again(diagnostic, text)
            if self.unused:
                warn("group_has_own_method", keys=self.unused)
            errors, skipped = perform_all(self.tasks, out, scheduler, workers)
            inputs = [key for key, task in self._by_digest().items() if task.name not in errors]
            return self._conclude(out, errors, inputs), skipped

    def _conclude(self, out: Path, errors: dict[str, str], inputs: list[str]) -> Tested:
        summaries = self._summaries(out, errors)
        return conclude(summaries, self.settings, self.hypothesis, self.command, inputs)

    def _summaries(self, out: Path, errors: dict[str, str]) -> Iterator[Summary]:
        people: dict[str, list[SummaryTask[Any]]] = {}
        for task in self.tasks:
            people.setdefault(task.person, []).append(task)
        for label, runs in people.items():
            found = {task.name: errors.get(task.name) or task.summary(out) for task in runs}
            yield from pooled(label, found)

    def _by_digest(self) -> dict[str, SummaryTask[Any]]:
        """Each task, by a digest of its name, its person's covariates and the group's options."""
        hypothesis = self.hypothesis

        def key(task: Task) -> str:
            values = {name: own.get(task.person) for name, own in hypothesis.columns.items()}
            parts = task.name, values, hypothesis.effect, hypothesis.contrasts, self.settings
            return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

        return {key(task): task for task in self.tasks}

    def only_adds_to(self, out: Path) -> bool:
        """Whether the folder has a result all of whose recordings and options are in this plan."""
        try:
            earlier = read_json(out / folder.SUMMARY)["run"]["inputs"]
            tasks = self._by_digest()
            return all(key in tasks and tasks[key].is_done(out) for key in earlier)
        except (InputError, LookupError, TypeError):
            return False


def condition_names(task: Task) -> list[str]:
    """Those of a job with one condition, or with `minus`."""
    steps, minus = task.job.steps, "+".join(task.job.typed.get("minus", ()))
    first = (
        task.condition.partition(" − ")[0]
        or "condition " * (steps.condition or "").isdecimal() + (steps.condition or "")
        or "+".join(steps.event)
        or "response"
    )
    return [first, *filter(None, [minus])]


def _persons_part(job: Job) -> Job:
    return Job(
        job.file, {k: v for k, v in job.typed.items() if k in FOR_GROUP and k not in OF_GROUP}
    )


def _group_names(paths: Sequence[Path], sides: Sequence[int]) -> list[str]:
    """The groups' folders, if each has one of its own."""
    if not any(sides):
        return ["people"]
    folders = [
        {p.parent.name for p, own in zip(paths, sides, strict=True) if own == side}
        for side in (0, 1)
    ]
    apart = all(len(each) == 1 for each in folders) and folders[0] != folders[1]
    return [each.pop() for each in folders] if apart else ["people", "versus"]
