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
        rich_help_panel="Design",
    ),
]  # fmt: skip
Contrast = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FORMULA", rich_help_panel="Design",
        help="Conditions with their weights, such as 'faces - cars', or with a name, such as "
        "'interaction = (a - b) - (c - d)'. Repeat for several, which then share their sources.",
    ),
]  # fmt: skip
Covariates = Annotated[
    str | None,
    typer.Option(
        metavar="FILE", rich_help_panel="Design",
        help="A table with a row for each person, such as participants.tsv.",
    ),
]  # fmt: skip
Effect = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN", rich_help_panel="Design",
        help="The covariate to test, such as age or group. Default: the mean, or --versus.",
    ),
]  # fmt: skip
Nuisance = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN", rich_help_panel="Design",
        help="A covariate to allow for; repeat for several, or give none. Default: all others.",
    ),
]  # fmt: skip
Permutations = Annotated[
    int, typer.Option(metavar="N", help="How many to draw, up to 50000.", rich_help_panel="Method")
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
    contrast: Contrast = None,
    covariates: Covariates = None,
    effect: Effect = None,
    nuisance: Nuisance = None,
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
        from quietfield.group.contrasts import Contrasts
        from quietfield.results.folder import require_room
        from quietfield.study.config import group_tasks, require_one_choice
        from quietfield.study.shares import Model, Plan

        given = {key: tuple(v) if isinstance(v, list) else v for key, v in typed.items()}
        job, others = Job("", given), versus or []
        if contrast:
            require_one_choice(job.typed)
        model = Model(
            contrasts=Contrasts.of(contrast) if contrast else None,
            covariates=covariates,
            effect=effect,
            nuisance=[name for name in nuisance if name != "none"] if nuisance else None,
            permutations=permutations,
        )
        tasks, sides = group_tasks(files, others, job.typed)
        own = {"--contrast": contrast or [], "--nuisance": nuisance or []}
        own |= {"--covariates": [covariates or ""], "--effect": [effect or ""]}
        words = ["quietfield", "group", *files, *job.arguments()]
        words += [word for flag in own for each in own[flag] if each for word in (flag, each)]
        words += ["--permutations", str(permutations), *["--versus"] * bool(others), *others]
        plan = Plan.of(tasks, sides, model, shlex.join([*words, "--out", "DIR"]))
        place = Path(out).absolute()
        require_room(place, overwrite or plan.only_adds_to(place))
        with claimed(place):
            found, skipped = plan.run(place, scheduler, workers)
            show_group(found)
            found.save(place, overwrite=True, report=plan.report)
    say(f"\n{len(tasks)} recordings, {skipped} of them done before. {written(Path(out))}")


def show_group(found: "GroupFindings") -> None:
    from quietfield.report import group_words

    for sentences in group_words.findings(found):
        tell(f"\n{sentences}")
    if len(found.clusters) > 1:
        say()
        table = group_words.cluster_table(found)
        show_table({key: own for key, own in table.items() if key not in ("place", "effect (nAm)")})
    if found.sources:
        say()
        table = group_words.source_table(found)
        show_table({key: own for key, own in table.items() if key[:3] not in ("MNI", "95 ")})
