"""A doubt about an answer, as a program reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Diagnostic:
    """A warning's stable `code`, and its `values`, which are plain JSON.

    A value that is not in SI units has its unit in its name. One that is not finite is None.
    A warning that a release without codes stored has the code `uncoded`, and its `text`.
    """

    code: str
    values: dict[str, Any] = field(default_factory=dict, hash=False)


def paired(warnings: Sequence[str], diagnostics: Sequence[Diagnostic]) -> list[Diagnostic]:
    """One diagnostic for each warning: the given ones if they match in number, else `uncoded`."""
    if len(diagnostics) == len(warnings):
        return list(diagnostics)
    return [Diagnostic("uncoded", {"text": text}) for text in warnings]
