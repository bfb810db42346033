"""A group from files: each person's share is a job that is kept, and the last step reads them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from quietfield.api import choice
from quietfield.api.group import GroupResult, LastStep, Share, conclude, counts, pooled
from quietfield.api.job import Job, opened
from quietfield.base.atomic import files_in, whole_folder
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, option
from quietfield.base.storage import read_json
from quietfield.core.warning import collect_diagnostics, warn
from quietfield.group import participants
from quietfield.group.permutation import require_enough
from quietfield.group.person import Person, summarize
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
        with collect_diagnostics(), computing():
            found, request, options = opened(job, data, None)
            if isinstance(found, list | mne.Evoked):
                average = choose_condition(found, job.steps.condition, job.file)
                if is_grand(average):
                    raise InputError(participants.IS_GRAND)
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
    """`sides` has each task's group, and a task's `person` is the label.

    `unused` are a study's keys that set the method of its jobs, which a group does not have.
    """

    tasks: list[PersonTask]
    sides: list[int]
    last: LastStep
    conditions: list[str]
    groups: list[str]
    report: bool
    command: str | None
    unused: tuple[str, ...] = ()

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
                "study" if command is None else "command",
            )
            for task, label in zip(tasks, labels, strict=True)
        ]
        order = sorted(range(len(own)), key=lambda index: sides[index])
        if len({task.job.typed.get("atlas") for task in tasks}) > 1:
            raise InputError(
                f"A group has one atlas, and {option('atlas')} names another for each person. Give "
                "one in MNI152 or on fsaverage."
            )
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
        inputs = [key for key, task in self._by_digest().items() if task.name not in errors]
        with collect_diagnostics():
            if self.unused:
                warn("group_has_own_method", keys=self.unused)
            shares = self._shares(out, errors)
            found = conclude(shares, self.last, self.conditions, self.groups, self.command, inputs)
        return found, skipped

    def _shares(self, out: Path, errors: dict[str, str]) -> Iterator[Share]:
        people: dict[tuple[str, int], list[PersonTask]] = {}
        for task, side in zip(self.tasks, self.sides, strict=True):
            people.setdefault((task.person, side), []).append(task)
        for (label, side), runs in people.items():
            found = {task.name: errors.get(task.name) or task.share(out) for task in runs}
            yield from pooled(label, side, found)

    def _by_digest(self) -> dict[str, PersonTask]:
        """Each task, by a digest of its name, its group and the options of the last step."""
        return {
            hashlib.sha256(repr((task.name, side, self.last)).encode()).hexdigest()[:16]: task
            for task, side in zip(self.tasks, self.sides, strict=True)
        }

    def only_adds_to(self, out: Path) -> bool:
        """Whether the folder has a result all of whose recordings and options are in this plan."""
        try:
            earlier = read_json(out / folder.SUMMARY)["run"]["inputs"]
            tasks = self._by_digest()
            return all(key in tasks and tasks[key].is_done(out) for key in earlier)
        except (InputError, LookupError, TypeError):
            return False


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
