"""`quietfield localize`."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from inspect import Parameter, Signature, signature
from itertools import takewhile
from pathlib import Path
from types import GenericAlias
from typing import TYPE_CHECKING, Annotated, Any

import typer

from quietfield.cli.terminal import say, show_table, switch, tell, working
from quietfield.prepare.options import FLAGS, Flag

if TYPE_CHECKING:
    from quietfield.api.events import EventResults
    from quietfield.results.findings import Findings

File = Annotated[str, typer.Argument(metavar="FILE", help="A raw, epoched or averaged recording.")]
Runs = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...",
        help=(
            "A raw, epoched or averaged recording. Several files are treated as one person's runs, "
            "and give one result."
        ),
    ),
]
Out = Annotated[
    Path, typer.Option(metavar="DIR", help="The folder to write.", rich_help_panel="Output")
]
Overwrite = Annotated[
    bool, switch("--overwrite", "Replace earlier output in that folder.", "Output")
]
Report = Annotated[bool, switch("--report/--no-report", FLAGS["report"].help, "Output")]
Figure = Annotated[bool, switch("--figure", FLAGS["figure"].help, "Output")]
Verbose = Annotated[
    bool, switch("--verbose", "Also print the fit, the tests and the models.", "Output")
]
Command = Callable[..., None]
GROUPS = ("Data", "Method", "Noise", "Head", "Output")


def _parameter(flag: Flag) -> Parameter:
    kind: Any = GenericAlias(tuple, (flag.kind,) * flag.count) if flag.count > 1 else flag.kind
    if flag.kind is bool:
        words = flag.word + f"/--no{flag.word[1:]}" * flag.default
        option, default = switch(words, flag.help, flag.group), flag.default
    else:
        option = typer.Option(
            flag.word,
            metavar=flag.values,
            help=flag.help,
            rich_help_panel=flag.group,
            show_default=False,
        )
        kind = GenericAlias(list, flag.kind) if flag.repeats else kind
        default = Parameter.empty if flag.key == "window" else None
    return Parameter(
        flag.key, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


def with_whole_sites(words: Sequence[str]) -> list[str]:
    """Join each site's coordinates into one word: Typer cannot repeat a multi-valued option."""
    found, rest = [], list(words)
    while rest:
        found.append(rest.pop(0))
        if found[-1] == FLAGS["site"].word:
            values = list(takewhile(re.compile(r"\(?[-+−]?[\d.]").match, rest[:3]))
            found.append(" ".join(values))
            del rest[: len(values)]
    return found


def with_flags(keys: Collection[str]) -> Callable[[Command], Command]:
    """Replace `**typed` in a command's signature by the declared flags, so that Typer sees them."""

    def decorate(command: Command) -> Command:
        file, *own, _ = signature(command).parameters.values()
        flags = [flag for flag in FLAGS.values() if flag.key in keys]
        flags.sort(key=lambda flag: GROUPS.index(flag.group))
        parameters = [file, *map(_parameter, flags), *own]
        vars(command)["__signature__"] = Signature(parameters)
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


@with_flags(FLAGS)
def localize(
    files: Runs, *, out: Out, overwrite: Overwrite = False, verbose: Verbose = False, **typed: Any
) -> None:
    """Find the sources in a time window of a recording, or of one person's several runs."""
    with working():
        from quietfield.api.job import Job, run

        given = {key: tuple(v) if isinstance(v, list) else v for key, v in typed.items()}
        run(Job(files[0], given, tuple(files[1:])), out, overwrite, found=partial(_show, verbose))
    say(f"\n{written(out)}")


def written(out: Path) -> str:
    return f"Wrote {out}" + f". Open {out / 'report.html'}" * (out / "report.html").is_file()


def _show(verbose: bool, outcome: "Sequence[Findings] | EventResults") -> None:
    from quietfield.core.reuse import forget

    forget()  # no other job follows, and the page needs the memory
    if isinstance(outcome, Sequence):
        for result in outcome:
            show_result(result, verbose, named=len(outcome) > 1)
    else:
        from quietfield.core.warning import warn
        from quietfield.report.events_page import kind_sentence
        from quietfield.report.tables import cluster_table

        if verbose:
            warn("option_unused", name="verbose")
        say(f"{len(outcome.results)} events")
        if (clusters := cluster_table(outcome))["cluster"]:
            show_table(clusters)
        for kinds in outcome._kinds:
            for number, result in enumerate(kinds, 1):
                tell(f"\n{kind_sentence(result, number, kinds.kinds.count(number))}")


def show_result(
    result: "Findings",
    verbose: bool,
    named: bool = False,
    more: Mapping[str, list[str]] | None = None,
) -> None:
    """Print the summary sentence and a table of the sources, with the extra columns `more`."""
    from quietfield.report import paper, tables, words

    tell(
        f"\n{result.method}: " * named
        + " ".join(filter(None, [paper.finding(result), words.caveat(result)]))
    )
    if result.sources:
        whole = tables.source_table(result)
        table = {"#": whole["source"], "place": [place.name for place in result.places()]}
        table |= {key: whole[key] for key in whole if re.match("peak|power|prob|p-|extent", key)}
        say()
        show_table(table | dict(more or {}))
    if verbose:
        _show_all(result)


def _show_all(result: "Findings") -> None:
    """Print the verbose output. The sources take two tables, so that each fits a terminal."""
    from quietfield.report import tables, words

    tell(f"\n{words.answer(result)}")
    if result.sources:
        rest = tables.source_table(result)
        titles = [title for title in rest if re.search("place|MNI|MRI|radius", title)]
        where = {"source": rest["source"]} | {t: rest.pop(t) for t in titles}
        for table in (where, rest):
            say()
            show_table(table)
    if result._run.runs:
        say()
        show_table(tables.run_table(result))
    if (rivals := tables.explanations(result))["sources"]:
        say("\nOther numbers of sources are possible too:")
        show_table(rivals)
    tell("\n" + "\n".join(filter(None, [words.certainty(result), words.models(result)])))
