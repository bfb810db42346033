"""What a study writes over all its jobs: their sources, the group's areas, and the page."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.base.atomic import whole_file
from quietfield.base.errors import log
from quietfield.base.storage import read_json
from quietfield.core.doubts import warn
from quietfield.read.bids_names import entities
from quietfield.read.tables import as_number, write_table
from quietfield.results import folder
from quietfield.results.events import EVENT_COLUMNS
from quietfield.results.rows import COLUMNS
from quietfield.study.group import AREA_COLUMNS, Group, Key
from quietfield.study.task import Task

PAGE, AREAS = "index.html", "areas.tsv"


def write(
    tasks: Sequence[Task], errors: Mapping[str, str], out: Path, findings: Mapping[str, str]
) -> None:
    """Jobs are read one at a time, and only a line for each and their positions are kept.

    `findings` has the sentence of each group's test, by its link.
    """
    jobs: list[dict[str, Any]] = []
    groups: dict[Key, Group] = {}

    def rows() -> Iterator[dict[str, Any]]:
        for task in tasks:
            key = _key(task)
            about = key._asdict() | {"job": task.name, "recording": task.job.file}
            about["person"] = task.person
            if task.name in errors:
                jobs.append(about | {"error": errors[task.name]})
                continue
            with (task.place(out) / folder.TABLE).open(encoding="utf-8", newline="") as file:
                own = list(csv.DictReader(file, delimiter="\t"))
            jobs.append(about | _facts(task, out, own))
            group = groups.setdefault(key, Group(key))
            if jobs[-1]["is_grand"]:
                warn("grand_average_not_counted", job=task.name)
                group = Group(key)
            group.people.add(task.person)
            for row in own:
                group.add(task.person, row)
                yield about | {column: _value(text) for column, text in row.items()}

    columns = EVENT_COLUMNS if any(task.job.steps.each_event for task in tasks) else COLUMNS
    with whole_file(out / folder.TABLE, overwrite=True) as draft:
        write_table(draft, ("job", "recording", "condition", "window", *columns, "person"), rows())
    with whole_file(out / AREAS, overwrite=True) as draft:
        write_table(draft, AREA_COLUMNS, (row for each in groups.values() for row in each.areas()))
    untested = {name: errors[name] for name in errors if name.startswith("group ")}
    with whole_file(out / PAGE, overwrite=True) as draft:
        draft.write_text(_page(jobs, list(groups.values()), findings, untested), encoding="utf-8")


def _key(task: Task) -> Key:
    job = task.job
    bids_task = entities(Path(job.file)).get("task", "")
    return Key(bids_task, task.condition, " to ".join(job.typed["window"]), job.steps.method[0])


def _value(text: str) -> str | float:
    """A job's table has marked its text already, so what starts with a minus is a number."""
    return float(text) if text.startswith("-") and as_number(text) is not None else text


def _facts(task: Task, out: Path, rows: Sequence[Mapping[str, str]]) -> dict[str, Any]:
    path = task.place(out) / folder.SUMMARY
    summary = read_json(path) if path.exists() else {}
    return {
        "is_grand": summary.get("settings", {}).get("grand_average")
        or task.person == "sub-average",
        "error": None,
        "link": f"jobs/{task.name}/{folder.PAGE if task.job.steps.report else folder.TABLE}",
        "sources": sum(row["source"] != "n/a" for row in rows),
        "warnings": len(summary["warnings"]) if summary else "",
    }


def _page(
    jobs: list[dict[str, Any]],
    groups: list[Group],
    findings: Mapping[str, str],
    untested: Mapping[str, str],
) -> str:
    from quietfield.report.page import fill
    from quietfield.report.paper import REFERENCES

    log.info("Drawing the group")
    several_tasks = len({group.key.task for group in groups}) > 1
    sections = [
        {
            "title": _title(group.key, several_tasks),
            "people": len(group.people),
            "with_source": len({point.person for point in group.points}),
            "provisional": group.provisional,
            "areas": group.areas(),
            "picture": _picture(group) if group.points else None,
        }
        for group in groups
    ]
    credits = [REFERENCES[name] for name in ("Fonov 2011", "Tzourio-Mazoyer 2002")]
    return fill(
        "study.html",
        jobs=jobs,
        groups=sections,
        credits=credits,
        findings=findings,
        untested=untested,
    )


def _title(key: Key, with_task: bool) -> str:
    return ", ".join(filter(None, key if with_task else key[1:]))


def _picture(group: Group) -> str:
    from quietfield.report.brain import plot_group
    from quietfield.report.style import png

    places = np.array([point.mni152_mm for point in group.points]) / 1e3
    return png(plot_group(places, [point.area for point in group.points]))
