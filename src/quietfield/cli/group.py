"""`quietfield group`."""

import glob
import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from quietfield.cli.localize import Out, Overwrite, with_flags, written
from quietfield.cli.study import Scheduler
from quietfield.cli.terminal import say, show_table, tell, working
from quietfield.prepare.options import FOR_GROUP

if TYPE_CHECKING:
    from quietfield.group.power_person import Wanted
    from quietfield.results.group import GroupFindings
    from quietfield.results.group_rhythms import GroupRhythmFindings
    from quietfield.study.shares import Plan

Files = Annotated[
    list[str],
    typer.Argument(metavar="FILES...", help="One recording for each person, or glob patterns."),
]
Versus = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FILES...", help="A second group's files, to compare the two groups.",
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
        help="A nuisance covariate to control for; repeat for several, or write none. Default: all "
        "columns but the tested one.",
    ),
]  # fmt: skip
Permutations = Annotated[
    int,
    typer.Option(
        metavar="N", help="The number of permutations, up to 50000.", rich_help_panel="Method"
    ),
]
Workers = Annotated[
    int,
    typer.Option(
        min=0,
        metavar="N",
        help="The number of local Dask workers that prepare people's data. 0 runs without Dask.",
    ),
]
Window = Annotated[
    tuple[str, str] | None,
    typer.Option(
        metavar="FROM_ms TO_ms", rich_help_panel="Data", show_default=False,
        help="The times to test, such as 70ms 110ms. With dics, the default is all of each "
        "recording.",
    ),
]  # fmt: skip
Method = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", rich_help_panel="Method", show_default=False,
        help="dics tests the power in --band. Its conditions may be in separate files: give "
        "--minus FILES..., or name each condition by a word in its files' names. Default: evoked "
        "responses.",
    ),
]  # fmt: skip
Map = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", rich_help_panel="Method", show_default=False,
        help="For dics: change (default) tests log power, and relative-power tests the band's "
        "share of the total power.",
    ),
]  # fmt: skip


def spread_versus(words: list[str]) -> list[str]:
    """Repeat `--versus` before each file that follows it, as when the shell expands a pattern.

    The same is done for `--minus` if its value is a file.
    """
    spread: list[str] = []
    for word in words:
        flag, value = ["", "", *spread][-2:]
        if value.startswith("--"):
            flag, _, value = value.partition("=")
        follows = bool(value) and (flag == "--versus" or (flag == "--minus" and _is_file(value)))
        spread += [flag, word] if follows and not word.startswith("-") else [word]
    return spread


def _is_file(word: str) -> bool:
    """Whether the word names files, as opposed to an event or a condition."""
    found = glob.glob(os.path.expanduser(word), recursive=True)  # noqa: PTH111
    return any(Path(each).suffix for each in [*found, *[word] * os.path.exists(word)])  # noqa: PTH110


@dataclass(frozen=True)
class Request:
    """The options that `group` and `rhythms` have for a group, as they were typed."""

    files: list[str]
    versus: list[str] | None
    contrast: list[str] | None
    covariates: str | None
    effect: str | None
    nuisance: list[str] | None
    permutations: int

    def words(self) -> list[str]:
        own = {"--contrast": self.contrast or [], "--nuisance": self.nuisance or []}
        own |= {"--covariates": [self.covariates or ""], "--effect": [self.effect or ""]}
        words = [word for flag in own for each in own[flag] if each for word in (flag, each)]
        words += ["--permutations", str(self.permutations)]
        return [*words, *(["--versus", *self.versus] if self.versus else []), "--out", "DIR"]

    def plan(
        self, start: list[str], typed: dict[str, Any], wanted: "Wanted | None" = None
    ) -> "Plan":
        """Plan the group analysis. `start` holds the subcommand's name and its own options."""
        from quietfield.api.job import Job
        from quietfield.api.rhythm_job import ANY_WINDOW
        from quietfield.group.contrasts import Contrasts
        from quietfield.study.config import group_tasks, require_one_choice, with_minus_files
        from quietfield.study.power_shares import power_plan
        from quietfield.study.shares import Model, Plan

        given = {key: tuple(v) if isinstance(v, list) else v for key, v in typed.items()}
        has_window = given["window"] is not None
        job = Job("", given | {"window": given["window"] or ANY_WINDOW})
        flags = list(job.arguments())[0 if has_window else 1 + len(ANY_WINDOW) :]
        command = shlex.join(
            ["quietfield", start[0], *self.files, *flags, *start[1:], *self.words()]
        )
        if self.contrast:
            require_one_choice(job.typed)
        model = Model(
            contrasts=Contrasts.of(self.contrast) if self.contrast else None,
            covariates=self.covariates,
            effect=self.effect,
            nuisance=[n for n in self.nuisance if n != "none"] if self.nuisance else None,
            permutations=self.permutations,
        )
        others, minus = self.versus or [], job.typed.get("minus", ())
        if wanted is None:
            return Plan.of(*group_tasks(self.files, others, job.typed), model, command)
        if minus and all(map(_is_file, minus)):
            tasks, sides, contrasts = with_minus_files(self.files, others, job.typed)
            model = replace(model, contrasts=contrasts)
        else:
            tasks, sides = group_tasks(self.files, others, job.typed)
        return power_plan(tasks, sides, model, command, wanted, has_window)


@with_flags([key for key in FOR_GROUP if key != "window"])
def group(
    files: Files,
    *,
    out: Out,
    window: Window = None,
    method: Method = None,
    map: Map = None,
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
        from quietfield.base.errors import InputError
        from quietfield.group.power_person import Wanted
        from quietfield.methods.linear.dics import Dics

        start, wanted = ["group"], None
        if method is not None and method.lower() == Dics.name:
            wanted = Wanted.for_dics(Dics(band=typed["band"], map=map or "change"))
            start += ["--method", Dics.name, *(["--map", map] if map else [])]
        elif method is not None or map is not None:
            raise InputError(
                "A group's evoked responses are fitted by a model of their own. Leave out --method "
                "and --map, or give --method dics to test a rhythm's power."
            )
        elif window is None:
            raise InputError("Give the times to test with --window, such as 70ms 110ms.")
        request = Request(files, versus, contrast, covariates, effect, nuisance, permutations)
        plan = request.plan(start, typed | {"window": window}, wanted)
        summary = run_plan(plan, out, scheduler, workers, overwrite)
    say(summary)


def run_plan(plan: "Plan", out: Path, scheduler: str | None, workers: int, overwrite: bool) -> str:
    """Test the group, show it and write its folder. Returns the last line to print."""
    from quietfield.api.group import GroupResult
    from quietfield.base.atomic import claimed
    from quietfield.results.folder import require_room

    place = Path(out).absolute()
    require_room(place, overwrite or plan.only_adds_to(place))
    with claimed(place):
        found, skipped = plan.run(place, scheduler, workers)
        if isinstance(found, GroupResult):
            show_group(found)
        else:
            show_rhythms(found)
        found.save(place, overwrite=True, report=plan.report, figure=plan.figure)
    return f"\n{len(plan.tasks)} recordings, {skipped} of them done before. {written(Path(out))}"


def show_rhythms(found: "GroupRhythmFindings") -> None:
    from quietfield.report import group_rhythm_words

    for sentences in group_rhythm_words.findings(found):
        tell(f"\n{sentences}")
    if len(found.measures) * len(found.p_values) > 1:
        say()
        show_table(group_rhythm_words.test_table(found))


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
