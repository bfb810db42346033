"""What the commands print: progress, warnings, errors and tables."""

import codecs
import logging
import os
import shutil
import sys
import textwrap
import unicodedata
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from quietfield.base.errors import InputError, QuietfieldWarning, log, speaking

WIDTH = 100
# Replacements for a stream that cannot encode these characters, such as a redirected one on
# Windows.
_IN_ASCII = {
    "−": "-", "–": "-", "—": "-", "─": "-", "×": "x", "·": "*", "±": "+/-", "≥": ">=", "≤": "<=",
    "≈": "~", "µ": "u", "μ": "u", "χ": "chi", "°": " deg", "’": "'", "→": "->",
}  # fmt: skip


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    """Replace a character by its ASCII spelling, its unaccented letter, or else its escape code."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    plain = unicodedata.normalize("NFKD", sign).encode("ascii", "ignore").decode()
    return _IN_ASCII.get(sign) or plain or ascii(sign)[1:-1], error.start + 1


codecs.register_error("quietfield", _spelt_out)


def switch(words: str, text: str, group: str | None = None) -> Any:
    """A flag with no value."""
    return typer.Option(words, help=text, rich_help_panel=group, show_default=False)


def say(text: str = "", error: bool = False) -> None:
    """Print text, with spaces in place of any control characters from a file's names."""
    stream = sys.stderr if error else sys.stdout
    safe = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    encoding = stream.encoding or "utf-8"
    try:
        print(safe.encode(encoding, "quietfield").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # a closed pipe must not stop the result from being written
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def tell(text: str, error: bool = False) -> None:
    """Print prose wrapped to the terminal's width. A warning sent to a pipe stays on one line."""
    if error and not sys.stderr.isatty():
        return say(text, error)
    lines = (textwrap.fill(line, _width(), break_on_hyphens=False) for line in text.split("\n"))
    return say("\n".join(lines), error)


def _width() -> int:
    return min(WIDTH, shutil.get_terminal_size((WIDTH, 0))[0])


def show_table(columns: Mapping[str, Sequence[str]]) -> None:
    """Print a table. Numbers are right-aligned; text is left-aligned and wrapped to fit."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title, own in columns.items():
        is_words = any(cell[:1].isalpha() for cell in own)
        table.add_column(Text(title), justify="left" if is_words else "right", overflow="fold")
    for cells in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, cells))
    console = Console(width=_width(), color_system=None)
    with console.capture() as captured:
        console.print(table)
    say("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def working() -> Iterator[None]:
    """Print warnings, show progress if on a terminal, and exit with status 2 on bad input."""
    seen: set[str] = set()

    def show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, QuietfieldWarning) and str(message) not in seen:
            seen.add(str(message))
            tell(f"Warning: {message}", error=True)

    try:
        with warnings.catch_warnings(), _progress(), speaking("command"):
            warnings.simplefilter("always", QuietfieldWarning)
            warnings.showwarning = show_warning
            yield
    except (InputError, OSError) as error:
        say(f"Error: {error}", error=True)
        raise typer.Exit(2) from None
    except MemoryError:
        say(
            "Error: Out of memory. Take a shorter window, fewer events or a wider spacing.",
            error=True,
        )
        raise typer.Exit(2) from None


@contextmanager
def _progress() -> Iterator[None]:
    from numba.core import event

    told = False

    class Compiling(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            nonlocal told
            if not told:
                told = True
                say(
                    "Compiling numerical kernels for this machine. Later runs skip this.",
                    error=True,
                )

        def on_end(self, _: Any) -> None:
            """Nothing needs saying."""

    with event.install_listener("numba:compile", Compiling()):
        if not sys.stderr.isatty():
            yield
            return
        console = Console(stderr=True)
        spinner = Spinner("dots" if console.encoding.startswith("utf") else "line", "Starting")
        with Live(spinner, console=console, transient=True, redirect_stdout=sys.stdout.isatty()):

            class Progress(logging.Handler):
                def emit(self, record: logging.LogRecord) -> None:
                    spinner.update(text=Text(record.getMessage()))

            handler, level = Progress(), log.level
            log.addHandler(handler)
            log.setLevel(logging.INFO)
            try:
                yield
            finally:
                log.removeHandler(handler)
                log.setLevel(level)
