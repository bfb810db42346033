"""`quietfield reproduce`."""

from typing import Annotated

import typer

from quietfield.cli.localize import Out, Overwrite
from quietfield.cli.terminal import say, working


def reproduce(
    out: Out,
    paper: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAPER]",
            help=(
                "sekihara-1994, sekihara-1997, van-veen-1997, niijima-ueno or jun-2006. "
                "Default: all."
            ),
        ),
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="FILE", help="A continuous recording, for jun-2006.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Repeat the experiments of the published papers, and check whether their claims hold."""
    with working():
        from quietfield.papers import reproduce as experiments

        claims = experiments.reproduce(paper, out, noise, overwrite)
    for each in claims:
        say(
            f"{'holds' if each['holds'] else 'FAILS'}  {each['paper']}  {each['claim']}: "
            f"{each['value']}"
        )
    say(f"\n{sum(each['holds'] for each in claims)} of {len(claims)} claims hold. Wrote {out}")
