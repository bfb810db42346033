"""`quietfield group`."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from quietfield.cli.localize import Out, Overwrite, with_flags, written
from quietfield.cli.study import Scheduler
from quietfield.cli.terminal import say, show_table, tell, working
from quietfield.prepare.options import FOR_GROUP

if TYPE_CHECKING:
    from quietfield.results.group import GroupFindings

Files = Annotated[
    list[str], typer.Argument(metavar="FILES...", help="A recording for each person, or patterns.")
]
Versus = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILES...", help="Other people's files, to test the difference of the two groups.",
        rich_help_panel="Data",
    ),
]  # fmt: skip
Permutations = Annotated[
    int, typer.Option(metavar="N", help="How many to draw.", rich_help_panel="Method")
]
Workers = Annotated[
    int,
    typer.Option(
        min=0, metavar="N", help="Local Dask workers for the people. 0 runs here, without."
    ),
]


def spread_versus(words: list[str]) -> list[str]:
    """A shell makes many words of a pattern, and all that follow `--versus` belong to it."""
    spread: list[str] = []
    for word in words:
        follows = spread[-2:-1] == ["--versus"] or (spread and spread[-1].startswith("--versus="))
        spread += ["--versus", word] if follows and not word.startswith("-") else [word]
    return spread


@with_flags(FOR_GROUP)
def group(
    files: Files,
    *,
    out: Out,
    versus: Versus = None,
    permutations: Permutations = 1999,
    workers: Workers = 0,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    **typed: Any,
) -> None:
    """Test a group for an effect, and find its shared sources. A rerun reuses what it can."""
    with working():
        from quietfield.api.job import Job
        from quietfield.base.atomic import claimed
        from quietfield.results.folder import require_room
        from quietfield.study.config import group_tasks
        from quietfield.study.shares import Plan

        given = {key: tuple(v) if isinstance(v, list) else v for key, v in typed.items()}
        job, others = Job("", given), versus or []
        tasks, sides = group_tasks(files, others, job.typed)
        words = [
            "quietfield",
            "group",
            *files,
            *job.arguments(),
            "--permutations",
            str(permutations),
        ]
        command = shlex.join([*words, *["--versus"] * bool(others), *others, "--out", "DIR"])
        plan, place = Plan.of(tasks, sides, permutations, command), Path(out).absolute()
        require_room(place, overwrite or plan.only_adds_to(place))
        with claimed(place):
            found, skipped = plan.run(place, scheduler, workers)
            show_group(found)
            found.save(place, overwrite=True, report=plan.report)
    say(f"\n{len(tasks)} recordings, {skipped} of them done before. {written(Path(out))}")


def show_group(found: "GroupFindings") -> None:
    from quietfield.report import group_words

    tell(f"\n{group_words.finding(found)}")
    if found.sources:
        say()
        table = group_words.shown(found)
        show_table({key: own for key, own in table.items() if key[:3] not in ("MNI", "95 ")})
