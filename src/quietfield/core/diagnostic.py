"""A warning about an answer, as a program reads it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Diagnostic:
    """A warning's stable `code`, and its `values`, which are plain JSON.

    A value that is not in SI units has its unit in its name. One that is not finite is None.
    """

    code: str
    values: dict[str, Any] = field(default_factory=dict, hash=False)
