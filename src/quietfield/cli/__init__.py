"""The `quietfield` command. Each subcommand imports its heavy libraries only when it runs."""

import gc
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from quietfield.base.version import __version__
from quietfield.cli.components import components
from quietfield.cli.demo import demo
from quietfield.cli.group import group, spread_versus
from quietfield.cli.inspect import inspect
from quietfield.cli.localize import localize
from quietfield.cli.reproduce import reproduce
from quietfield.cli.study import study


class _Units:
    """Help shows the words that were declared for a flag's values, and no Python type."""

    def get_params(self, context: Any) -> Any:
        parameters = super().get_params(context)  # type: ignore[misc]
        for each in parameters:
            words = each.metavar if each.param_type_name == "option" else None
            each.display_type_rich = lambda ctx, words=words: words
        return parameters


class _Command(_Units, TyperCommand):
    pass


class _WithVersus(_Command):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, spread_versus(args))


class _Group(_Units, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for _command in (demo, localize, components, inspect, reproduce, study):
    app.command(cls=_Command)(_command)
app.command(cls=_WithVersus)(group)


def _version(asked: bool) -> None:
    if asked:
        typer.echo(f"quietfield {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find where in the brain a MEG or EEG signal comes from, and how sure that is."""


def main() -> None:
    # Imports make many objects that stay, and looking through them for cycles is wasted time.
    gc.set_threshold(200_000, 20, 20)
    try:
        app(prog_name="quietfield")
    finally:
        gc.freeze()
