"""Contrasts between each person's conditions, from weights or from text such as `a - b`."""

import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.errors import InputError, in_python, listing, option
from quietfield.base.limits import require_count
from quietfield.read.tables import as_number

Weights: TypeAlias = Mapping[Any, float] | Sequence[float] | str
Contrast: TypeAlias = Weights | Mapping[str, Weights] | Sequence[str]
MAX_CONTRASTS, MAX_CONDITIONS, MAX_LETTERS = 16, 32, 2000
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:/[1-9]\d*)?"
_NAMED = re.compile(r"([^=:()\"']+?)\s*[=:](?!=)(.+)")
_PAIR = re.compile(rf"\s*([^=:,]+?)\s*[=:]\s*([-+]?{_NUMBER})\s*(?:[,;]\s*|\s+|$)")


@dataclass(frozen=True)
class Contrasts:
    """`weights` has a row for each of the `names`, and a column for each of the `conditions`."""

    names: tuple[str, ...]
    conditions: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]

    @classmethod
    def simple(cls, conditions: Sequence[str]) -> "Contrasts":
        """One condition as it is, or the first minus the second."""
        weights = (1.0, -1.0)[: len(conditions)]
        return cls((" minus ".join(conditions),), tuple(conditions), (weights,))

    @classmethod
    def of(cls, given: Contrast) -> "Contrasts":
        """From one contrast, a dict of several by name, or a list of texts like `name: a - b`."""
        listed: list[tuple[str | None, Any]] = [(None, given)]
        if isinstance(given, str):
            listed = [_named(given)]
        elif isinstance(given, Mapping) and not any(map(_is_number, given.values())):
            listed = [(str(name), own) for name, own in given.items()]
        elif isinstance(given, Sequence) and all(isinstance(each, str) for each in given):
            listed = [_named(str(each)) for each in given]
        if not listed:
            raise _unreadable(given, "it is empty")
        require_count(len(listed), MAX_CONTRASTS, "contrasts", "Test fewer at once.")
        rows = [_weights(own) for _, own in listed]
        names = [name or formula(row) for (name, _), row in zip(listed, rows, strict=True)]
        conditions = list(dict.fromkeys(condition for row in rows for condition in row))
        require_count(len(conditions), MAX_CONDITIONS, "conditions", "Pool some of them.")
        weights = tuple(tuple(row.get(each, 0.0) for each in conditions) for row in rows)
        directions = unit(np.array(weights))
        for a, b in combinations(range(len(rows)), 2):
            if names[a] == names[b] or abs(directions[a] @ directions[b]) > 1 - 1e-9:
                raise InputError(
                    f"The contrasts {names[a]!r} and {names[b]!r} have the same name or are the "
                    "same comparison. Keep one, or give them different names."
                )
        return cls(tuple(names), tuple(conditions), weights)

    @property
    def matrix(self) -> Array:
        return np.array(self.weights)


def is_difference(weights: Array) -> bool:
    """Whether the weights sum to zero, so that what the conditions share drops out."""
    return bool(abs(weights.sum()) < 0.02 * np.abs(weights).sum())


def formula(weights: Mapping[str, float]) -> str:
    """Such as `a minus b`, or `a + b − 2 × c`."""
    terms = sorted(((w, name) for name, w in weights.items() if w), key=lambda term: term[0] < 0)
    if [weight for weight, _ in terms] == [1, -1]:
        return " minus ".join(name for _, name in terms)
    words = (f"{'+−'[w < 0]} {f'{abs(w):.3g} × ' * (abs(w) != 1)}{name}" for w, name in terms)
    return " ".join(words).removeprefix("+ ")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real)


def _named(text: str) -> tuple[str | None, str]:
    found = _NAMED.fullmatch(text[:MAX_LETTERS].strip())
    return (found[1], found[2]) if found and _pairs(text) is None else (None, text)


def _weights(given: Any) -> dict[str, float]:
    """The weights by condition. A plain list of weights refers to averages by index, from 0."""
    if isinstance(given, str):
        require_count(len(given), MAX_LETTERS, "letters in a contrast", "Shorten it.")
        weights = _pairs(given) or _Parser(given).whole()
    elif isinstance(given, Mapping):
        weights = {str(name): weight for name, weight in given.items()}
    elif isinstance(given, Sequence | np.ndarray):
        weights = {str(number): weight for number, weight in enumerate(given)}
    else:
        raise _unreadable(given, f"it is a {type(given).__name__}")
    if wrong := [n for n, w in weights.items() if not (_is_number(w) and math.isfinite(w))]:
        raise _unreadable(given, f"the weight of {listing(map(repr, wrong), 3)} is not a number")
    if not any(weights.values()):
        raise _unreadable(given, "all its weights are zero")
    return {name: float(weight) for name, weight in weights.items()}


def _unreadable(given: object, cause: str) -> InputError:
    example = in_python('{"faces": 1, "cars": -1}', '"faces - cars"')
    return InputError(
        f"The contrast {given!r:.200} cannot be used: {cause}. Give {option('contrast')} the "
        f"conditions with their weights, such as {example}."
    )


def _fraction(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    return (as_number(numerator) or 0.0) / float(denominator or 1)


def _pairs(text: str) -> dict[str, float] | None:
    """The weights of `a=1, b=-1`, or None for any other form."""
    text = text[:MAX_LETTERS].replace("−", "-")
    found = list(_PAIR.finditer(text))
    if len(found) < 2 or "".join(each[0] for each in found) != text:
        return None
    return {each[1]: _fraction(each[2]) for each in found}


class _Parser:
    """Sums of conditions with brackets and factors: `(a + b) / 2 - c`, or `0.5 * a + 0.5 * b - c`.

    Where any sign has a space beside it, a hyphen within a word belongs to the name, as in
    `target - non-target`. Quotation marks keep any name whole.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        plain = re.sub("[−–—]", "-", text).replace("×", "*").strip()
        plain = re.sub("[“”]", '"', plain)
        is_spaced = re.search(r"\s[-+]|[-+]\s", plain)
        sign = r"(?<![^\s()\"'])[-+]|[-+](?![^\s(\"'])" if is_spaced else "[-+]"
        divisor = r"(?<=[)\s])/\s*(?=[\d.]+\s*(?:$|[-+)]))"
        parts = re.split(rf"""("[^"]*"|(?<!\w)'[^']*'|[()*]|{sign}|{divisor})""", plain)
        self.tokens = [part.strip() for part in parts if part.strip()][::-1]

    def whole(self) -> dict[str, float]:
        if self.tokens.count("(") > MAX_CONDITIONS:
            raise _unreadable(self.text, "it has too many brackets")
        weights = self._sum()
        if self.tokens:
            raise _unreadable(self.text, f"{self.tokens[-1]!r} is out of place")
        return weights

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in wanted else None

    def _factor(self) -> float:
        if not (self.tokens and re.fullmatch(_NUMBER, self.tokens[-1])):
            raise _unreadable(self.text, "a factor is not a number")
        if not (factor := _fraction(self.tokens.pop())):
            raise _unreadable(self.text, "a factor is zero")
        return factor

    def _sum(self) -> dict[str, float]:
        total: dict[str, float] = {}
        sign: str | None = self._take("+", "-") or "+"
        while sign is not None:
            for name, weight in self._term().items():
                total[name] = total.get(name, 0.0) + (weight if sign == "+" else -weight)
            sign = self._take("+", "-")
        return total

    def _term(self) -> dict[str, float]:
        factor = 1.0
        if self.tokens[-2:-1] in (["*"], ["("]) and re.fullmatch(_NUMBER, self.tokens[-1]):
            factor = self._factor()
            self._take("*")
        if self._take("("):
            weights = self._sum()
            if not self._take(")"):
                raise _unreadable(self.text, "a bracket is not closed")
        elif not self.tokens or self.tokens[-1] in ("+", "-", "*", "/", ")"):
            raise _unreadable(self.text, "a condition's name is missing")
        else:
            name = self.tokens.pop()
            weights = {name[1:-1] if name[0] == name[-1] in "\"'" else name: 1.0}
        while operator := self._take("*", "/"):
            factor *= self._factor() ** (1 if operator == "*" else -1)
        return {name: factor * weight for name, weight in weights.items()}
