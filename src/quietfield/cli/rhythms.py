"""`quietfield rhythms`."""

from typing import Annotated, Any

import typer

from quietfield.cli.localize import Out, Overwrite, with_flags, written
from quietfield.cli.terminal import say, show_table, tell, working


def _option(metavar: str, text: str, panel: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


File = Annotated[str, typer.Argument(metavar="FILE", help="A continuous or epoched recording.")]
Window = Annotated[
    tuple[str, str] | None,
    _option(
        "FROM_s TO_s",
        "The times to use: of the recording, or with --event around each event, such as -1s 3s. "
        "Default: all.",
        "Data",
    ),
]
Band = Annotated[
    tuple[float, float] | None,
    _option(
        "LOW_HZ HIGH_HZ",
        "The band of the page and the networks. It joins the usual five. Default: alpha, 8 13.",
        "Method",
    ),
]
Kinds = Annotated[
    list[str] | None,
    _option(
        "KIND", "wpli, envelope, imcoh or none. May be repeated. Default: the first two.", "Method"
    ),
]
Space = Annotated[
    str | None,
    _option("NAME", "cortex (default), or volume to include the cerebellum and nuclei.", "Head"),
]
KEYS = (
    "channels reject artifacts event events bad seed head origin_mm trans spacing_mm atlas montage "
    "subject subjects_dir report"
)
MOST_SHOWN = 5  # bundles


@with_flags(KEYS.split())
def rhythms(
    file: File,
    *,
    out: Out,
    window: Window = None,
    band: Band = None,
    connectivity: Kinds = None,
    source_space: Space = None,
    overwrite: Overwrite = False,
    **typed: Any,
) -> None:
    """Measure spectra, time-frequency and connectivity in each area of an atlas."""
    with working():
        from quietfield.api.rhythm_job import RhythmJob
        from quietfield.api.rhythms import USUAL_KINDS
        from quietfield.base.atomic import claimed
        from quietfield.report import rhythm_words
        from quietfield.results.folder import require_room

        given = {key: tuple(v) if isinstance(v, list) else v for key, v in typed.items()}
        asked = dict.fromkeys(kind.lower() for kind in connectivity or USUAL_KINDS)
        kinds = tuple(kind for kind in asked if kind != "none")
        job = RhythmJob(file, given | {"window": window, "source_space": source_space}, band, kinds)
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
                out, overwrite=overwrite, report=typed["report"], connectivity=kinds, band=shown
            )
    say(f"\n{written(out)}")
