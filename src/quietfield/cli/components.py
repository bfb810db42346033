"""`quietfield components`."""

from typing import Annotated, Any

import typer

from quietfield.cli.localize import Out, Overwrite, with_flags, written
from quietfield.cli.terminal import say, show_table, tell, working

File = Annotated[
    str,
    typer.Argument(
        metavar="FILE", help="An ICA file saved by MNE, or an EEGLAB data set that contains an ICA."
    ),
]
KEYS = (
    "channels sources head origin_mm exact_head trans spacing_mm source_space atlas montage "
    "subject subjects_dir report figure"
)


@with_flags(KEYS.split())
def components(file: File, *, out: Out, overwrite: Overwrite = False, **typed: Any) -> None:
    """Fit one dipole, or a left-right symmetric pair, to each component of an ICA."""
    with working():
        from quietfield.api.components import localize_components
        from quietfield.prepare.options import FLAGS, Options, converted
        from quietfield.read.models import read_head
        from quietfield.report import components_page
        from quietfield.results.folder import require_room

        require_room(out, overwrite)
        options = converted(
            Options, {k: v for k, v in typed.items() if v not in (None, [], FLAGS[k].default)}
        )
        if typed["head"] not in (None, *FLAGS["head"].names):
            options["head"] = read_head(typed["head"])
        found = localize_components(file, **options)
        tell(f"{components_page.finding(found)} {components_page.numbering(found)}\n")
        show_table(components_page.component_table(found))
        found.save(out, overwrite=overwrite, report=typed["report"], figure=typed["figure"])
    say(f"\n{written(out)}")
