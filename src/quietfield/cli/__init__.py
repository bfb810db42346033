"""The `quietfield` command. Each subcommand imports its heavy libraries only when it runs."""

import copy
import gc
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from quietfield.base.version import __version__
from quietfield.cli.components import components
from quietfield.cli.demo import demo
from quietfield.cli.group import group, spread_versus
from quietfield.cli.inspect import inspect
from quietfield.cli.localize import localize, with_whole_sites
from quietfield.cli.reproduce import reproduce
from quietfield.cli.rhythms import rhythms
from quietfield.cli.study import study
from quietfield.cli.terminal import say


class _Units:
    """Makes the help show an option's declared placeholder, such as FILE, and no Python type."""

    def get_params(self, context: Any) -> Any:
        parameters = super().get_params(context)  # type: ignore[misc]
        for each in parameters:
            words = each.metavar if each.param_type_name == "option" else None
            each.display_type_rich = lambda ctx, words=words: words
        return parameters


class _Command(_Units, TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments, and report any single-valued option that was given more than once.

        The last value is used, with a warning. A second condition or table of events is refused,
        because the user means it to add data and not to replace the first.
        """
        args = with_whole_sites(args)
        given = list(args)
        rest = super().parse_args(ctx, args)
        for word, values in self._repeated(ctx, given).items():
            if word in ("--condition", "--events"):
                say(
                    f"Error: {word} takes one value, and was given {' and '.join(values)}. Run the "
                    "command once for each. To pool events, repeat --event; for a difference, "
                    "give --minus.",
                    error=True,
                )
                raise typer.Exit(2)
            say(
                f"Warning: {word} takes one value, and was given several. The last, {values[-1]}, "
                f"is used, and not {' or '.join(values[:-1])}.",
                error=True,
            )
        return rest

    def _repeated(self, ctx: Any, args: list[str]) -> dict[str, list[str]]:
        """The distinct values of each repeated single-valued option, found by parsing again."""
        collecting = copy.copy(self)
        collecting.params = [copy.copy(each) for each in self.params]
        options: list[Any] = [p for p in collecting.params if p.param_type_name == "option"]
        single = [option for option in options if not option.multiple]
        for option in single:
            option.multiple = True
        parsed, repeated = collecting.make_parser(ctx).parse_args(args)[0], {}
        for option in single:
            words = [_as_typed(option, value) for value in parsed.get(option.name, ())]
            if len(set(words)) > 1:
                repeated[option.opts[0]] = list(dict.fromkeys(words[::-1]))[::-1]
        return repeated


def _as_typed(option: Any, value: Any) -> str:
    if option.is_flag:
        return str((option.opts if value else option.secondary_opts)[0])
    return " ".join(value) if isinstance(value, tuple) else str(value)


class _WithVersus(_Command):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, spread_versus(args))


class _Group(_Units, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for _command in (demo, localize, rhythms, components, inspect, reproduce, study, group):
    app.command(cls=_WithVersus if _command in (rhythms, group) else _Command)(_command)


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


def _skip_first_collection(*_: object) -> None:
    """It would scan the objects of all imports for 0.1 s, and free next to nothing."""
    gc.freeze()
    gc.callbacks.remove(_skip_first_collection)


def main() -> None:
    # Imports create many long-lived objects, and scanning them for reference cycles wastes time.
    gc.set_threshold(200_000, 20, 20)
    gc.callbacks.append(_skip_first_collection)
    try:
        app(prog_name="quietfield")
    finally:
        gc.freeze()
