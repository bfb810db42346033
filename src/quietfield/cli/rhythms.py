"""`quietfield rhythms`."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

import typer

from quietfield.cli.group import (
    Contrast,
    Covariates,
    Effect,
    Nuisance,
    Permutations,
    Request,
    Versus,
    Workers,
    run_plan,
)
from quietfield.cli.localize import Out, Overwrite, with_flags, written
from quietfield.cli.study import Scheduler
from quietfield.cli.terminal import say, show_table, switch, tell, working


def _option(metavar: str, text: str, panel: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


Files = Annotated[
    list[str],
    typer.Argument(
        metavar="FILES...",
        help="A continuous or epoched recording. Several, or a pattern, are tested as a group.",
    ),
]
Relative = Annotated[
    bool,
    switch(
        "--relative", "In a group, test relative power (each band's share of the total).", "Design"
    ),
]
Window = Annotated[
    tuple[str, str] | None,
    _option(
        "FROM_s TO_s",
        "The times to use, counted from the recording's start, or with --event from each event, "
        "such as -1s 3s. Default: all.",
        "Data",
    ),
]
Band = Annotated[
    tuple[float, float] | None,
    _option(
        "LOW_HZ HIGH_HZ",
        "The frequency band for the report and the connectivity. It is added to the five standard "
        "bands; a group tests only this band. Default: alpha, 8 13.",
        "Method",
    ),
]
Kinds = Annotated[
    list[str] | None,
    _option(
        "KIND",
        (
            "The connectivity measure: wpli, envelope, imcoh or none. May be repeated. Default: "
            "wpli and envelope."
        ),
        "Method",
    ),
]
Space = Annotated[
    str | None,
    _option(
        "NAME", "cortex (default), or volume to include the cerebellum and deep nuclei.", "Head"
    ),
]
KEYS = (
    "channels reject artifacts event events bad seed head origin_mm trans spacing_mm atlas montage "
    "subject subjects_dir report figure"
)
OF_GROUP = ("condition", "minus", "false_alarm_rate")
MOST_SHOWN = 5  # bundles of connections that are printed


@with_flags([*KEYS.split(), *OF_GROUP])
def rhythms(
    files: Files,
    *,
    out: Out,
    window: Window = None,
    band: Band = None,
    connectivity: Kinds = None,
    source_space: Space = None,
    relative: Relative = False,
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
    """Measure spectra, time-frequency and connectivity by atlas area, or test them in a group."""
    design = versus, contrast, covariates, effect, nuisance
    request = Request(files, *design, permutations)
    typed |= {"window": window, "source_space": source_space}
    is_pattern = re.search(r"[*?[]", files[0]) and not os.path.lexists(files[0])
    if len(files) == 1 and not (is_pattern or any(design) or typed["minus"]):
        if relative or typed["false_alarm_rate"] is not None:
            raise typer.BadParameter(
                "--relative and --false-alarm-rate apply only to a group. Give several people's "
                "files, or leave them out."
            )
        _one_person(files[0], out, band, connectivity, overwrite, typed)
        return
    with working():
        from quietfield.api.rhythm_result import kinds_of
        from quietfield.group.power_person import Wanted

        wanted = Wanted.for_areas(None, band, kinds_of(connectivity), relative)
        start = ["rhythms", *["--relative"] * relative]
        start += ["--band", *(f"{hertz:g}" for hertz in band)] if band else []
        start += [word for kind in connectivity or () for word in ("--connectivity", kind)]
        start += ["--source-space", "volume"] * (source_space == "volume")
        plan = request.plan(start, typed | {"source_space": source_space or "cortex"}, wanted)
        summary = run_plan(plan, out, scheduler, workers, overwrite)
    say(summary)


def _one_person(
    file: str,
    out: Path,
    band: tuple[float, float] | None,
    connectivity: list[str] | None,
    overwrite: bool,
    typed: dict[str, Any],
) -> None:
    with working():
        from quietfield.api.rhythm_job import RhythmJob
        from quietfield.api.rhythm_result import kinds_of
        from quietfield.base.atomic import claimed
        from quietfield.report import rhythm_words
        from quietfield.results.folder import require_room

        given = {key: tuple(v) if isinstance(v, list) else v for key, v in typed.items()}
        kinds = kinds_of(connectivity)
        job = RhythmJob(file, given, band, kinds)
        with claimed(out):
            require_room(out, overwrite)
            found = job.run()
            shown = band or found._usual_band
            tell(f"\n{rhythm_words.finding(found, kinds, shown)}\n")
            show_table(rhythm_words.band_table(found))
            for kind in kinds:
                if (table := rhythm_words.bundle_table(found, kind, shown))["bundle"]:
                    say(f"\nThe strongest bundles of {kind}:")
                    show_table({title: cells[:MOST_SHOWN] for title, cells in table.items()})
            tell(f"\n{rhythm_words.resolution(found)}")
            found.save(
                out,
                overwrite=overwrite,
                report=typed["report"],
                figure=typed["figure"],
                connectivity=kinds,
                band=shown,
            )
    say(f"\n{written(out)}")
