"""`quietfield study`."""

from pathlib import Path
from typing import Annotated

import typer

from quietfield.cli.localize import Out
from quietfield.cli.terminal import say, switch, working

Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A running Dask scheduler, to use its workers."),
]


def study(
    config: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A TOML file that names the recordings and the options."
        ),
    ],
    out: Out,
    scheduler: Scheduler = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="N",
            help="The number of local workers. Default: one for each core. 0 runs without Dask.",
        ),
    ] = None,
    dry_run: Annotated[bool, switch("--dry-run", "List the jobs, and run none.")] = False,
) -> None:
    """Localize many recordings. A second run does only what is missing or has changed."""
    with working():
        from quietfield.study import runner
        from quietfield.study.config import read_study

        tasks, groups = read_study(config)
        if dry_run:
            for task in tasks:
                say(f"{'done ' if task.is_done(out) else 'to do'}  {task.name}  {task.command()}")
            for name, plan in groups.items():
                say(f"group  {name}  {len(plan.tasks)} recordings")
            return
        errors, skipped = runner.run_study(tasks, out, scheduler, workers, groups)
    for name, error in errors.items():
        say(f"Failed: {name}: {error}", error=True)
    failed = sum(task.name in errors for task in tasks)
    counts = (
        f"{len(tasks)} jobs: {len(tasks) - skipped - failed} done now, {skipped} done before, "
        f"{failed} failed. "
    )
    say(f"{counts if tasks else ''}See {out / 'index.html'}")
    raise typer.Exit(1 if errors else 0)
