"""The `quietfield` command. Each subcommand imports its heavy libraries only when it runs."""

from typing import Annotated

import typer

from quietfield import __version__
from quietfield.cli.demo import demo
from quietfield.cli.inspect import inspect
from quietfield.cli.localize import localize
from quietfield.cli.reproduce import reproduce
from quietfield.cli.study import study

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _command in (demo, localize, inspect, reproduce, study):
    app.command()(_command)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"quietfield {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find where in the brain a MEG or EEG signal comes from, and how sure that is."""


def main() -> None:
    app(prog_name="quietfield")
