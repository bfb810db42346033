"""Refusals, doubts and progress messages."""

import logging
import numbers
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("quietfield")
_collected: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class QuietfieldWarning(UserWarning):
    """A doubt about an answer. It is also stored in the result."""


def warn(message: str) -> None:
    """Issue a doubt, and add it once to the list that is being collected."""
    doubts = _collected.get()
    if doubts is not None:
        if message in doubts:
            return
        doubts.append(message)
    warnings.warn(message, QuietfieldWarning, stacklevel=2)


@contextmanager
def collect_doubts(earlier: Iterable[str] = ()) -> Iterator[list[str]]:
    """The doubts raised in this block, after those raised earlier and around it."""
    doubts = list(dict.fromkeys([*(_collected.get() or ()), *earlier]))
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest if words else "none"


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise InputError(f"Unknown {option} {value!r}. Choose from: {listing(allowed, 20)}.")


def require_range(option: str, value: object, low: float, high: float = float("inf")) -> None:
    """Refuse a number outside [low, high]. Where `low` is an int, it must be whole."""
    whole = isinstance(low, int)
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not low <= float(value) <= high:
        span = f"of at least {low:g}" if high == float("inf") else f"from {low:g} to {high:g}"
        raise InputError(f"{option} must be a {'whole ' * whole}number {span}, not {value!r}.")
