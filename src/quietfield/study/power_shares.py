"""A test of a group's rhythms from files. Each recording's summary is a cached job."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from quietfield.api import choice, rhythm_job
from quietfield.api.group_rhythms import GroupRhythms, conclude_power, needs_reference
from quietfield.api.job import Job, opened
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import collect_diagnostics
from quietfield.group.contrasts import Contrasts
from quietfield.group.power_person import PowerPerson, Wanted, summarize_power
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording
from quietfield.read.types import Data
from quietfield.results import group_rhythm_files
from quietfield.results.privacy import redacted
from quietfield.study import bids, file_conditions
from quietfield.study.shares import SUMMARY, Model, Plan, SummaryTask, condition_names
from quietfield.study.task import Task

CHOOSING = ("condition", "event", "minus")  # the keys that a contrast replaces
_UNUSED = (
    "band",
    "method",
    "map",
    "seed",
    "report",
    "figure",
    "false_alarm_rate",
)  # by a person's job


@dataclass(frozen=True)
class PowerTask(SummaryTask[PowerPerson]):
    """The job that summarises one person's rhythms.

    With `files`, there is a file for each condition, or "" if this person lacks it. Otherwise the
    conditions are events in the job's file. Without `has_window`, the job's window is a placeholder
    for the whole recording.
    """

    wanted: Wanted = field(default_factory=Wanted)
    files: tuple[str, ...] = ()
    has_window: bool = True
    needs_reference: bool = False

    @cached_property
    def _settings(self) -> str:
        own = {
            "conditions": self.contrasts and self.contrasts.conditions,
            "rhythms": repr((self.wanted, len(self.files), self.has_window, self.needs_reference)),
        }
        return json.dumps(json.loads(super()._settings) | own, sort_keys=True)

    def _files(self) -> Iterator[tuple[str, Path]]:
        yield from super()._files()
        for number, file in enumerate(self.files):
            if file:
                own = PowerTask(self.name, Job(file, self.job.typed), "", self.bids_root)._files()
                yield from ((f"{number}/{role}", path) for role, path in own)

    def _empty_room(self) -> Path | None:
        """An empty room is not the default baseline, since any brain has more power than it."""
        return super()._empty_room() if self.job.typed.get("noise") == bids.EMPTY_ROOM else None

    def _write(self, job: Job, data: Data | None, place: Path, stamp: dict[str, Any]) -> None:
        names = self.contrasts.conditions if self.contrasts else ()
        if "" in self.files:
            raise InputError(f"there is no file for the condition {names[self.files.index('')]!r}")
        with collect_diagnostics(), computing():
            chosen = []
            for file in self.files:
                own = replace(self, job=Job(file, self.job.typed))._opened()
                chosen += self._conditions(*own, ())
            chosen = chosen or self._conditions(job, data, names)
            options = max(chosen, key=lambda pair: pair[0].first_time)[1]
            recordings = [recording for recording, _ in chosen]
            person = summarize_power(recordings, options, self.wanted, self.needs_reference)
        with self._draft(place, stamp) as draft:
            group_rhythm_files.write_person(redacted(person, draft), draft / SUMMARY)

    def _conditions(
        self, job: Job, data: Data | None, names: Sequence[str]
    ) -> list[tuple[Recording, Options]]:
        """The file's conditions of those names; or else what the job's own flags choose."""
        found, request, options = opened(job, data, None)
        options = options if self.has_window else replace(options, window=(None, None))
        requests = [replace(request, minus=())]
        sides: list[tuple[str, ...]] = [(name,) for name in names]
        sides += [request.minus] * bool(request.minus)
        if sides:
            steps = (replace(request.steps, event=own, condition=None) for own in sides)
            requests = requests[: not names] + [replace(requests[0], steps=own) for own in steps]
        if self.wanted.dics is None or not self.has_window:
            return [(rhythm_job.chosen(found, own, options)[0], options) for own in requests]
        return [choice.chosen(found, own, options)[:2] for own in requests]

    def _read(self, path: Path) -> PowerPerson:
        return group_rhythm_files.read_person(path)


@dataclass(frozen=True)
class PowerPlan(Plan):
    wanted: Wanted = field(default_factory=Wanted)

    def _conclude(self, out: Path, errors: dict[str, str], inputs: list[str]) -> GroupRhythms:
        runs = ((t.person, t.name, errors.get(t.name) or t.summary(out)) for t in self.tasks)
        return conclude_power(
            runs, self.settings, self.hypothesis, self.wanted, self.command, inputs
        )


def contrasts_in_names(tasks: Sequence[Task], model: Model) -> Contrasts | None:
    """The contrasts, if their conditions are words in the files' names."""
    contrasts = model.contrasts or Contrasts.simple(condition_names(tasks[0]))
    paths = [Path(task.job.file) for task in tasks]
    return contrasts if file_conditions.in_names(paths, contrasts.conditions) else None


def power_plan(
    tasks: Sequence[Task],
    sides: Sequence[int],
    model: Model,
    command: str | None,
    wanted: Wanted,
    has_window: bool,
) -> PowerPlan:
    """From a plain job for each file. A person's conditions in separate files become one job.

    A file whose side is −1 is in the group of that person's earlier file.
    """
    files: dict[Path, list[str]] = {}
    first: dict[Path, tuple[Task, int]] = {}
    paths = [Path(task.job.file) for task in tasks]
    if contrasts := contrasts_in_names(tasks, model):
        # With the files of minus, events still choose the trials within each file.
        choosing = ("minus",) if -1 in sides else CHOOSING
        model = replace(model, contrasts=contrasts)
        named = file_conditions.in_names(paths, contrasts.conditions) or []
        for task, side, (condition, path) in zip(tasks, sides, named, strict=True):
            own = files.setdefault(path, [""] * len(contrasts.conditions))
            if own[condition] or side not in (-1, first.get(path, (task, side))[1]):
                both = listing([next(filter(None, own)), task.job.file])
                raise InputError(f"{both} would be one person's. Give each their own label.")
            own[condition] = task.job.file
            typed = {key: value for key, value in task.job.typed.items() if key not in choosing}
            first.setdefault(path, (replace(task, job=Job(task.job.file, typed)), max(side, 0)))
        paths = list(first)
        tasks, sides = zip(*first.values(), strict=True)
    elif -1 in sides:
        raise InputError(f"The files of {option('minus')} cannot be told from the others by name.")
    plain = Plan.of(tasks, sides, model, command, paths, for_power=True)
    by_file = {
        task.job.file: (task, files.get(p, ())) for task, p in zip(tasks, paths, strict=True)
    }
    referred = needs_reference(plain.hypothesis.contrasts)
    jobs = []
    for each in plain.tasks:
        task, own_files = by_file[each.job.file]
        typed = {key: value for key, value in each.job.typed.items() if key not in _UNUSED}
        if wanted.dics is None:
            typed |= {
                key: task.job.typed.get(key) for key in ("atlas", "source_space", "spacing_mm")
            }
        jobs.append(
            PowerTask(
                each.name, Job(each.job.file, typed), each.condition, each.bids_root, each.person,
                each.front_end, each.contrasts, wanted, tuple(own_files), has_window, referred,
            )
        )  # fmt: skip
    settings = plain.settings if wanted.dics else replace(plain.settings, atlas=None)
    return PowerPlan(
        jobs,
        settings,
        plain.hypothesis,
        plain.report,
        command,
        (),
        plain.diagnostics,
        wanted,
        figure=plain.figure,
    )
