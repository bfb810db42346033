"""Each diagnostic in words, for the front end in use. It loads with the package: keep it light."""

from collections.abc import Mapping
from typing import Any

from quietfield.base import errors
from quietfield.report.diagnostics import (
    dipoles,
    files,
    groups,
    heads,
    methods,
    noise,
    recordings,
    requests,
    rhythms,
    runs,
    sensors,
    use,
)
from quietfield.report.diagnostics.catalogue import WORDINGS

SUBJECTS = {
    dipoles: errors.FitWarning,
    files: errors.DataWarning,
    groups: errors.GroupWarning,
    heads: errors.HeadModelWarning,
    methods: errors.FitWarning,
    noise: errors.NoiseWarning,
    recordings: errors.DataWarning,
    requests: errors.UsageWarning,
    runs: errors.DataWarning,
    rhythms: errors.DataWarning,
    sensors: errors.DataWarning,
    use: errors.UsageWarning,
}


def word(code: str, values: Mapping[str, Any]) -> str:
    return WORDINGS[code](**values)


def category(code: str) -> type[errors.QuietfieldWarning]:
    """The class of a code's warning. A stored code that is no longer known has the base class."""
    found = (
        kind for module, kind in SUBJECTS.items() if code in WORDINGS and hasattr(module, code)
    )
    return next(found, errors.QuietfieldWarning)
