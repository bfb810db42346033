"""`quietfield localize`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from quietfield.cli.terminal import say, show_table, working

Times = tuple[str, str]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output there.")]
Report = Annotated[bool, typer.Option(help="Write report.html.")]


def _option(panel: str, metavar: str | None, text: str, *flags: str) -> Any:
    return typer.Option(
        *flags, metavar=metavar, help=text, rich_help_panel=panel, show_default=False
    )


def localize(
    file: Annotated[str, typer.Argument(help="A raw, epoched or averaged recording.")],
    window: Annotated[Times, typer.Option(metavar="A B", help="The times to explain: 70ms 110ms.")],
    out: Out,
    event: Annotated[
        list[str] | None, _option("Data", "ID", "An event's code or name. Repeat to pool several.")
    ] = None,
    events: Annotated[
        str | None, _option("Data", "FILE", "A table of events, in place of the recording's.")
    ] = None,
    each_event: Annotated[
        bool, _option("Data", None, "Localize each event, not their average.", "--each-event")
    ] = False,
    condition: Annotated[str | None, _option("Data", "NAME", "Which average of the file.")] = None,
    bad: Annotated[
        list[str] | None, _option("Data", "NAME", "A channel to leave out. May be repeated.")
    ] = None,
    channels: Annotated[
        list[str] | None,
        _option(
            "Data", "TYPE", "meg, grad, mag or eeg; repeat to combine. Default: MEG, else EEG."
        ),
    ] = None,
    band: Annotated[
        tuple[float, float] | None,
        _option("Data", "LOW_HZ HIGH_HZ", "Filter data and noise. 0 leaves that end open."),
    ] = None,
    baseline: Annotated[
        Times | None,
        _option("Data", "A B", "The times whose mean is taken off. Default: before 0."),
    ] = None,
    method: Annotated[
        list[str] | None,
        _option(
            "Method",
            "NAME",
            "bayes (default), dipole-fit, music, rap-music, trap-music, ufo-music, lcmv, "
            "minimum-norm or moving-dipole. Repeat to compare.",
        ),
    ] = None,
    sources: Annotated[
        int | None, _option("Method", "N", "The number of sources. Default: estimated.")
    ] = None,
    seed: Annotated[int, _option("Method", "N", "One seed gives one result. Default: 0.")] = 0,
    noise: Annotated[
        str | None,
        _option(
            "Noise", "FILE", "A recording, covariance or saved model. Default: the data before 0."
        ),
    ] = None,
    noise_window: Annotated[
        Times | None, _option("Noise", "A B", "The times that hold only noise.")
    ] = None,
    noise_model: Annotated[
        str,
        _option(
            "Noise",
            "NAME",
            "auto (default), white, diagonal, spatial, toeplitz, kronecker, multi-pair or "
            "multi-toeplitz.",
        ),
    ] = "auto",
    head: Annotated[
        str | None,
        _option("Head", "FILE", "An MNE BEM or forward solution. Default: a fitted sphere."),
    ] = None,
    trans: Annotated[
        str | None, _option("Head", "FILE", "The transform between head and MRI.")
    ] = None,
    origin_mm: Annotated[
        tuple[float, float, float] | None,
        _option("Head", "X Y Z", "The sphere's centre, in the head frame."),
    ] = None,
    spacing_mm: Annotated[float, _option("Head", "MM", "The grid's spacing. Default: 5.")] = 5.0,
    montage: Annotated[str | None, _option("Head", "NAME_OR_FILE", "Electrode positions.")] = None,
    mri: Annotated[
        str | None, _option("Head", "FILE", "The subject's MRI to draw on. Needs --trans.")
    ] = None,
    subject: Annotated[
        str | None,
        _option("Head", "NAME", "A FreeSurfer subject, for its MRI and MNI coordinates."),
    ] = None,
    subjects_dir: Annotated[
        str | None, _option("Head", "DIR", "Where that subject lies. Default: SUBJECTS_DIR.")
    ] = None,
    nifti: Annotated[
        bool, typer.Option("--nifti", help="Also write the map as map.nii.gz.")
    ] = False,
    report: Report = True,
    overwrite: Overwrite = False,
) -> None:
    """Find the sources in a window of a recording."""
    given = {
        name: value
        for name, value in locals().items()
        if value is not None and name not in ("out", "overwrite")
    }
    with working():
        from quietfield.job import Job, run

        options: dict[str, Any] = {
            n: tuple(v) if isinstance(v, list) else v for n, v in given.items()
        }
        outcome = run(Job(**options), out, overwrite)
    if isinstance(outcome, list):
        for result in outcome:
            show_result(result)
    else:
        from quietfield.report.words import cluster_table

        say(f"{len(outcome.results)} events")
        show_table(cluster_table(outcome))
    say(f"\nWrote {out}")


def show_result(result: Any) -> None:
    from quietfield.report.words import answer, models
    from quietfield.results.rows import shown, source_rows

    say(f"\n{answer(result)}\n")
    if result.sources:
        show_table(shown(source_rows(result)))
    say(f"\n{models(result)}")
