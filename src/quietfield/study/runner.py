"""Run the tasks of a study that are not done yet."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from quietfield.api.group import GroupResult
from quietfield.base.atomic import claimed, foreign, require_free, whole_file
from quietfield.base.errors import InputError
from quietfield.base.storage import read_json, require_known_format
from quietfield.report import group_rhythm_words, group_words, html
from quietfield.results import folder, migration
from quietfield.study import overview
from quietfield.study.cluster import perform_all
from quietfield.study.shares import Plan
from quietfield.study.task import Task, study_parent

MARKER, GROUPS = "study.json", "groups"
_OURS = (folder.TABLE, overview.PAGE, "jobs", overview.AREAS)


def run_study(
    tasks: Sequence[Task],
    out: Path,
    scheduler: str | None,
    workers: int | None,
    groups: Mapping[str, Plan] | None = None,
) -> tuple[dict[str, str], int]:
    """Returns each failed task's or group's cause, and how many tasks were done before."""
    out = out.absolute()
    require_free(out, MARKER, overwrite=True)
    with claimed(out), tempfile.TemporaryFile() as aside:
        _claim(out, bool(groups))
        index = overview.Index(tasks, out, aside)
        errors, skipped = perform_all(tasks, out, scheduler, workers, index.add)
        findings = {}
        for name, plan in (groups or {}).items():
            place = out / GROUPS / name
            try:
                found = plan.run(place, scheduler, workers)[0]
                with html.listed_in(study_parent(f"The group's test: {name}")):
                    found.save(place, overwrite=True, report=plan.report, figure=plan.figure)
                link = f"{GROUPS}/{name}/{folder.PAGE if plan.report else folder.TABLE}"
                findings[link] = (
                    group_words.finding(found)
                    if isinstance(found, GroupResult)
                    else " ".join(group_rhythm_words.findings(found))
                )
            except InputError as error:
                errors[f"group {name}"] = str(error)
        index.write(errors, findings)
    return errors, skipped


def _claim(out: Path, with_groups: bool) -> None:
    """Record the names that a study writes, unless one of them is the user's."""
    ours: Sequence[str] = ()
    if (out / MARKER).exists():
        record = read_json(out / MARKER)
        if "format" not in record:
            raise foreign(out, [MARKER])
        require_known_format(out / MARKER, record["format"])
        listed = record.get(folder.WROTE)
        ours = listed if isinstance(listed, list) else migration.UNLISTED_STUDY_FILES
    names = (*_OURS, *[GROUPS] * (with_groups or GROUPS in ours))
    if taken := [name for name in names if name not in ours and (out / name).exists()]:
        raise foreign(out, taken)
    with whole_file(out / MARKER, overwrite=True) as draft:
        folder.write_json(draft, {"format": folder.FORMAT, folder.WROTE: names})
