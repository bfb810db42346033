"""The wording of each code."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

Words = TypeVar("Words", bound=Callable[..., str])
WORDINGS: dict[str, Callable[..., str]] = {}


def wording(words: Words) -> Words:
    """The function's name is a code, and its arguments are that code's values. Both are public."""
    if WORDINGS.setdefault(words.__name__, words).__module__ != words.__module__:
        raise ValueError(f"The code {words.__name__} has two wordings.")
    return words


def bands(limits_hz: Iterable[Sequence[float]]) -> str:
    return " and ".join(f"{low:g}–{high:g} Hz" for low, high in limits_hz)
