"""The machine-readable form of a warning."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Diagnostic:
    """A warning in machine-readable form: a stable `code`, and `values` that are plain JSON.

    Values are in SI units unless their name gives another unit. One that is not finite is None.
    """

    code: str
    values: dict[str, Any] = field(default_factory=dict, hash=False)
