"""What a study writes over all its jobs: their sources, the group's areas, and the page."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from textwrap import shorten
from typing import IO, Any, NamedTuple

import numpy as np

from quietfield.base.atomic import whole_file
from quietfield.base.errors import log
from quietfield.base.storage import read_json
from quietfield.core.warning import warn
from quietfield.read.bids_names import entities
from quietfield.read.tables import as_number, write_rows, write_table
from quietfield.report import numbers
from quietfield.results import folder
from quietfield.results.events import EVENT_COLUMNS
from quietfield.results.privacy import Redactor
from quietfield.results.rows import COLUMNS
from quietfield.study.group import AREA_COLUMNS, Group, Key, Point
from quietfield.study.task import Task

PAGE, AREAS = "index.html", "areas.tsv"


class _Piece(NamedTuple):
    """A job's line on the page, its sources for the group, and where its rows were put aside."""

    facts: dict[str, Any]
    points: list[Point]
    provisional: int
    start: int
    size: int


class Index:
    """It takes each job as that ends, so that little is left to do after the last.

    The rows wait in `aside`, a file, and only a line for each job and its positions are kept.
    """

    def __init__(self, tasks: Sequence[Task], out: Path, aside: IO[bytes]) -> None:
        self._tasks, self._out, self._aside = tasks, out, aside
        own = EVENT_COLUMNS if any(task.job.steps.each_event for task in tasks) else COLUMNS
        self._columns = ("job", "recording", "condition", "window", *own, "person")
        self._pieces: dict[str, _Piece] = {}

    def add(self, task: Task) -> None:
        with (task.place(self._out) / folder.TABLE).open(encoding="utf-8", newline="") as file:
            own = list(csv.DictReader(file, delimiter="\t"))
        about, sources, text = self._about(task), Group(_key(task)), io.StringIO()
        for row in own:
            sources.add(task.person, row)
        rows = (about | {column: _value(cell) for column, cell in row.items()} for row in own)
        write_rows(text, self._columns, rows)
        start = self._aside.seek(0, io.SEEK_END)
        size = self._aside.write(text.getvalue().encode())
        facts = _facts(task, self._out, own)
        self._pieces[task.name] = _Piece(facts, sources.points, sources.provisional, start, size)

    def write(self, errors: Mapping[str, str], findings: Mapping[str, str]) -> None:
        """In the tasks' order. `findings` has the sentence of each group's test, by its link."""
        done = [task for task in self._tasks if task.name not in errors]
        for task in (task for task in done if task.name not in self._pieces):
            self.add(task)
        with whole_file(self._out / folder.TABLE, overwrite=True) as draft:
            write_table(draft, self._columns, ())
            with draft.open("ab") as file:
                for piece in (self._pieces[task.name] for task in done):
                    self._aside.seek(piece.start)
                    file.write(self._aside.read(piece.size))
        groups = self._groups(done)
        with whole_file(self._out / AREAS, overwrite=True) as draft:
            write_table(draft, AREA_COLUMNS, (row for each in groups for row in each.areas()))
        jobs = [
            self._about(task, errors[name])
            if name in errors
            else self._about(task) | self._pieces[name].facts
            for task in self._tasks
            for name in [task.name]
        ]
        untested = {name: errors[name] for name in errors if name.startswith("group ")}
        untested = Redactor(self._out / PAGE).values(untested)
        with whole_file(self._out / PAGE, overwrite=True) as draft:
            draft.write_text(_page(jobs, groups, findings, untested), encoding="utf-8")

    def _groups(self, done: Sequence[Task]) -> list[Group]:
        groups: dict[Key, Group] = {}
        for task in done:
            key, piece = _key(task), self._pieces[task.name]
            group = groups.setdefault(key, Group(key))
            if piece.facts["is_grand"]:
                warn("grand_average_not_counted", job=task.name)
                continue
            group.people.add(task.person)
            group.points += piece.points
            group.provisional += piece.provisional
        return list(groups.values())

    def _about(self, task: Task, error: str | None = None) -> dict[str, Any]:
        """A job is labelled after its recording, so only paths are taken out."""
        shown = Redactor(self._out / PAGE).values({"recording": task.job.file, "error": error})
        return dict(_key(task)._asdict() | {"job": task.name, "person": task.person} | shown)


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
        "p_value": _p_value(summary),
        "warnings": len(summary["warnings"]) if summary else "",
    }


def _p_value(summary: Mapping[str, Any]) -> str | None:
    """As the job's own page states it."""
    if not (test := summary.get("details", {}).get("response")):
        return None
    return numbers.p_value(test["p_value"], test["draws"]).removeprefix("= ")


def _page(
    jobs: list[dict[str, Any]],
    groups: list[Group],
    findings: Mapping[str, str],
    untested: Mapping[str, str],
) -> str:
    from quietfield.report import html
    from quietfield.report.paper import REFERENCES

    log.info("Drawing the group")
    several_tasks = len({group.key.task for group in groups}) > 1
    return html.fill(
        "study.html",
        count=len(jobs),
        failures=[job for job in jobs if job["error"]],
        jobs=_job_table([job for job in jobs if not job["error"]]),
        groups=[_section(group, several_tasks) for group in groups],
        credits=[REFERENCES[name] for name in ("Fonov 2011", "Tzourio-Mazoyer 2002")],
        findings=findings,
        untested=untested,
    )


def _job_table(jobs: list[dict[str, Any]]) -> dict[str, list[str]]:
    from quietfield.report import html, tables

    table: dict[str, list[str]] = {"job": [html.link(job["link"], job["job"]) for job in jobs]}
    for key in ("person", "condition", "window", "method"):
        table[key] = tables.column(jobs, key)
    table["window's p-value"] = tables.column(jobs, "p_value")
    for key in ("sources", "warnings"):
        table[key] = tables.column(jobs, key)
    return tables.filled(table)


def _section(group: Group, with_task: bool) -> dict[str, Any]:
    from quietfield.report import tables

    title, rows = ", ".join(filter(None, group.key if with_task else group.key[1:])), group.areas()
    plates = []
    if group.points:
        from quietfield.report.brain import template_plate

        places = np.array([point.mni152_mm for point in group.points])
        plates.append(template_plate(f"Everyone's sources: {title}", places, group.labels()))
    table = {
        "place": tables.column(rows, "place"),
        "people": [f"{row['people']} of {row['of_people']}" for row in rows],
        "sources": tables.column(rows, "sources"),
        "mean MNI152 x, y, z (mm)": tables.points(rows, "mni152"),
        "median 95 % radius (mm)": tables.radii(rows, "region_radius_mm"),
        "who": [shorten(row["who"], 100, placeholder=" …") for row in rows],
    }
    return {
        "title": title,
        "people": len(group.people),
        "with_source": len({point.person for point in group.points}),
        "provisional": group.provisional,
        "table": tables.filled(table),
        "plates": plates,
    }
