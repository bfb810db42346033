"""`quietfield inspect`."""

from typing import Annotated

import typer

from quietfield.cli.localize import File
from quietfield.cli.terminal import say, working


def inspect(
    file: File,
    montage: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FILE", help="Electrode positions.")
    ] = None,
) -> None:
    """Show what a file contains, and suggest a localize command that works on it."""
    with working():
        from quietfield.api import inspection

        findings = list(inspection.inspect(file, montage))
    for title, text in findings:
        say(f"{title + ':':14}{text}")
