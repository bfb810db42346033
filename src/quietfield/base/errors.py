"""Errors, warnings and progress messages."""

import json
import logging
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

log = logging.getLogger("quietfield")
_front_end: ContextVar[str] = ContextVar("front_end", default="python")


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class QuietfieldWarning(UserWarning):
    """The base class of all warnings. Its `code` and `values` are also stored in the result."""

    def __init__(
        self, *args: object, code: str = "uncoded", values: dict[str, Any] | None = None
    ) -> None:
        super().__init__(*args)
        self.code, self.values = code, values or {}


class DataWarning(QuietfieldWarning):
    """A warning about a file, or its channels, electrodes, events or trials."""


class NoiseWarning(QuietfieldWarning):
    """A warning about the noise that was measured, or its model."""


class HeadModelWarning(QuietfieldWarning):
    """A warning about the head model, or its coregistration with the sensors."""


class FitWarning(QuietfieldWarning):
    """A warning about what a method found: the number of sources, their positions or tests."""


class GroupWarning(QuietfieldWarning):
    """A warning about a group's participants, or its statistical test."""


class UsageWarning(QuietfieldWarning):
    """A warning about an option, the use of a result, or how a study runs."""


@contextmanager
def speaking(front_end: Literal["python", "command", "study"]) -> Iterator[None]:
    """Messages raised in this block name options as that front end does."""
    token = _front_end.set(front_end)
    try:
        yield
    finally:
        _front_end.reset(token)


def option(key: str, value: str | bool | None = None, python: str | None = None) -> str:
    """An option in the user's words: `--noise-model white`, a study's key, or a keyword.

    `python` is what to say in Python, where that is not the keyword of the same name.
    """
    front_end = _front_end.get()
    if front_end == "command":
        return "--" + key.replace("_", "-") + (f" {value}" if isinstance(value, str) else "")
    if front_end == "study":
        return f"the key {key}" if value is None else f"{key} = {json.dumps(value)}"
    return python or f"{key}={'' if value is None else repr(value)}"


def in_python(text: str, otherwise: str = "") -> str:
    """`text` if the user is calling from Python, and `otherwise` in the command or a study."""
    return text if _front_end.get() == "python" else otherwise


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest if words else "none"


def coordinates(millimetres: Iterable[float]) -> str:
    """A position for a message or a table, in whole millimetres."""
    return ", ".join(f"{value:z.0f}" for value in millimetres)


def require_choice(what: str, value: object, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"Unknown {what} {value!r}. Choose from: {listing(allowed, 20)}.")


def require_range(what: str, value: object, low: float, high: float = float("inf")) -> None:
    """Refuse a number outside [low, high]. Where `low` is an int, it must be whole."""
    whole = isinstance(low, int)
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        span = f"of at least {low:g}" if high == float("inf") else f"from {low:g} to {high:g}"
        raise InputError(f"{what} must be a {'whole ' * whole}number {span}, not {value!r}.")
