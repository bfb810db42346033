"""A group from files: each person's share is a job that is kept, and the last step reads them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from quietfield.api import choice
from quietfield.api.group import GroupResult, LastStep, Share, conclude, counts
from quietfield.api.job import Job, opened
from quietfield.base.atomic import files_in, whole_folder
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, option
from quietfield.base.storage import read_json
from quietfield.core.doubts import collect_doubts
from quietfield.group import roll
from quietfield.group.permutation import require_enough
from quietfield.group.person import Person, joined, summarize
from quietfield.prepare.options import FOR_GROUP, OF_GROUP
from quietfield.prepare.recordings.vetting import is_grand
from quietfield.read.formats import choose_condition
from quietfield.read.types import Data
from quietfield.results import folder, group_files
from quietfield.results.privacy import redacted
from quietfield.study.cluster import perform_all
from quietfield.study.recordings import identities, stem
from quietfield.study.task import Task, named_apart

SHARE = "person.npz"


@dataclass(frozen=True)
class PersonTask(Task):
    home = "people"

    def _write(self, job: Job, data: Data | None, place: Path, stamp: dict[str, Any]) -> None:
        with collect_doubts(), computing():
            found, request, options = opened(job, data, None)
            if isinstance(found, list | mne.Evoked):
                average = choose_condition(found, job.steps.condition, job.file)
                if is_grand(average):
                    raise InputError(roll.IS_GRAND)
            person = summarize(*choice.chosen(found, request, options)[:2])
        with whole_folder(place, folder.STAMP, True) as draft:
            group_files.write_person(redacted(person, draft), draft / SHARE)
            sizes = {name: (draft / name).stat().st_size for name in files_in(draft)}
            folder.write_json(draft / folder.STAMP, stamp | {"outputs": sizes})

    def share(self, out: Path) -> Person | str:
        """One that is damaged is done again."""
        try:
            return group_files.read_person(self.place(out) / SHARE)
        except InputError:
            (self.place(out) / folder.STAMP).unlink(missing_ok=True)
        return self.perform(out).error or group_files.read_person(self.place(out) / SHARE)


@dataclass(frozen=True)
class Plan:
    """`sides` has each task's group, and a task's `person` is the label."""

    tasks: list[PersonTask]
    sides: list[int]
    last: LastStep
    conditions: list[str]
    groups: list[str]
    report: bool
    command: str | None

    @classmethod
    def of(
        cls, tasks: Sequence[Task], sides: Sequence[int], permutations: int, command: str | None
    ) -> "Plan":
        """From plain jobs of one condition and window, a job for each recording."""
        paths, first = [Path(task.job.file) for task in tasks], tasks[0].job
        labels, options = identities(paths, sides), first.options
        own = [
            PersonTask(
                stem(Path(Path(task.job.file).name)),
                _persons_part(task.job),
                task.condition,
                task.bids_root,
                label,
            )
            for task, label in zip(tasks, labels, strict=True)
        ]
        order = sorted(range(len(own)), key=lambda index: sides[index])
        last = LastStep(
            window=options.window, n_sources=options.n_sources, seed=options.seed,
            source_space=options.source_space, atlas=options.atlas, permutations=permutations,
        )  # fmt: skip
        last.check()
        two = any(sides)
        require_enough(*counts(dict(zip(labels, sides, strict=True)).values()), two_groups=two)
        steps, minus = first.steps, "+".join(first.typed.get("minus", ()))
        names = [
            tasks[0].condition.partition(" − ")[0]
            or "condition " * (steps.condition or "").isdecimal() + (steps.condition or "")
            or "+".join(steps.event)
            or "response",
            *filter(None, [minus]),
        ]
        named = named_apart([own[index] for index in order])
        return cls(
            named,
            sorted(map(int, sides)),
            last,
            names,
            _group_names(paths, sides),
            steps.report,
            command,
        )

    def run(self, out: Path, scheduler: str | None, workers: int | None) -> tuple[GroupResult, int]:
        """The result, and how many of the jobs were done before."""
        errors, skipped = perform_all(self.tasks, out, scheduler, workers)
        shares = self._shares(out, errors)
        return conclude(shares, self.last, self.conditions, self.groups, self.command), skipped

    def _shares(self, out: Path, errors: dict[str, str]) -> Iterator[Share]:
        people: dict[tuple[str, int], list[PersonTask]] = {}
        for task, side in zip(self.tasks, self.sides, strict=True):
            people.setdefault((task.person, side), []).append(task)
        for (label, side), runs in people.items():
            found = [errors.get(task.name) or task.share(out) for task in runs]
            good = [each for each in found if isinstance(each, Person)]
            for task, each in zip(runs, found, strict=True):
                if isinstance(each, str):
                    name = Path(task.job.file).name
                    yield label if len(runs) == 1 else f"{label} ({name})", side, each
            if good:
                yield label, side, joined(good)

    def is_same_question(self, out: Path) -> bool:
        """Whether the folder has a group's result that only other people would change."""
        try:
            run = read_json(out / folder.SUMMARY)["run"]
            window = [round(time / 1e3, 9) for time in run["window_ms"]]
            asked = [round(float(time or 0), 9) for time in self.last.window]
            return bool(
                (window, run["conditions"], len(run["groups"]))
                == (asked, self.conditions, len(self.groups))
            )
        except (InputError, LookupError, TypeError):
            return False


def _persons_part(job: Job) -> Job:
    if job.steps.each_event:
        raise InputError(
            f"A group averages each person's events. Leave out {option('each_event')}."
        )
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
