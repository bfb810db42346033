"""Issuing and collecting warnings by their codes. Their text comes from `report/diagnostics/`."""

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

Diagnostics = dict[str, Diagnostic]  # keyed by message, in the order in which they arose
Wording = Callable[[str, Mapping[str, Any]], str]
Category = Callable[[str], type[QuietfieldWarning]]

_collected: ContextVar[Diagnostics | None] = ContextVar("diagnostics", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)
_word: Wording  # the package sets both as it is imported
_category: Category


def word_with(wording: Wording, category: Category) -> None:
    """Register the functions that give a code its message and its class of warning."""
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
    """A stored warning's message for the current front end, or its stored `text` as a fallback."""
    try:
        return _word(diagnostic.code, diagnostic.values)
    except (LookupError, TypeError, ValueError, ArithmeticError):  # stored by another release
        return text


def warn_again(diagnostic: Diagnostic, text: str) -> None:
    _raise(diagnostic, reworded(diagnostic, text))


def warn_about(prefix: str, diagnostic: Diagnostic, text: str) -> None:
    """Issue a warning that was collected silently, with a prefix that says what it concerns."""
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
    """Collect this block's warnings, after those that the enclosing block has collected so far."""
    diagnostics = dict(_collected.get() or {})
    token = _collected.set(diagnostics)
    try:
        yield diagnostics
    finally:
        _collected.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Do not show this block's warnings, and keep them out of the enclosing block's collection."""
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
