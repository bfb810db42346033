"""Issuing warnings by their codes, and collecting them. Their words come from above."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

from quietfield.base.errors import QuietfieldWarning
from quietfield.core.diagnostic import Diagnostic

Diagnostics = dict[str, Diagnostic]  # by their words, in the order in which they arose
Wording = Callable[[str, Mapping[str, Any]], str]
Category = Callable[[str], type[QuietfieldWarning]]

_collected: ContextVar[Diagnostics | None] = ContextVar("diagnostics", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)
_word: Wording  # the package sets both as it is imported
_category: Category


def word_with(wording: Wording, category: Category) -> None:
    """Name the functions that give a code its words and its class of warning."""
    global _word, _category
    _word = wording
    _category = category


def warn(code: str, /, **values: object) -> None:
    """Issue a warning, and add it once to those that are being collected.

    The values are the arguments of the function named `code` in `report/diagnostics/`. Arrays and
    tuples become lists.
    """
    text = _word(code, _plain(values, finite=False))
    _raise(Diagnostic(code, _plain(values, finite=True)), text)


def reworded(diagnostic: Diagnostic, text: str) -> str:
    """A stored warning in the words of this front end, or else in its stored `text`."""
    try:
        return _word(diagnostic.code, diagnostic.values)
    except (LookupError, TypeError, ValueError, ArithmeticError):  # of another release
        return text


def warn_again(diagnostic: Diagnostic, text: str) -> None:
    _raise(diagnostic, reworded(diagnostic, text))


def warn_about(prefix: str, diagnostic: Diagnostic, text: str) -> None:
    """Issue a warning that was collected in silence, after words that say what it concerns."""
    _raise(diagnostic, prefix + text)


def issue(warning: Warning | str) -> None:
    """Warn at the line that called into this package."""
    frame: FrameType | None = sys._getframe()
    depth = outermost = 1
    while frame is not None:
        if str(frame.f_globals.get("__name__")).startswith("quietfield."):
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=outermost + 1)


@contextmanager
def collect_diagnostics() -> Iterator[Diagnostics]:
    """The warnings issued in this block, after those that were issued around it."""
    diagnostics = dict(_collected.get() or {})
    token = _collected.set(diagnostics)
    try:
        yield diagnostics
    finally:
        _collected.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Warnings in this block are only collected, apart from those around it."""
    tokens = _collected.set({}), _silent.set(True)
    try:
        yield
    finally:
        _collected.reset(tokens[0])
        _silent.reset(tokens[1])


def _raise(diagnostic: Diagnostic, text: str) -> None:
    diagnostics = _collected.get()
    if diagnostics is not None:
        if text in diagnostics:
            return
        diagnostics[text] = diagnostic
    if not _silent.get():
        kind = _category(diagnostic.code)
        issue(kind(text, code=diagnostic.code, values=diagnostic.values))


def _plain(value: Any, finite: bool) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(each, finite) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each, finite) for each in value]
    if isinstance(value, float):
        return None if finite and not math.isfinite(value) else value
    if value is None or isinstance(value, str | int):
        return value
    raise TypeError(f"A diagnostic's values are plain JSON, and {value!r} is not.")
