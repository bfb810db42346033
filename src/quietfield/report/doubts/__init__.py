"""Each diagnostic in words, for the front end in use. It loads with the package: keep it light."""

from collections.abc import Mapping
from typing import Any

from quietfield.report.doubts import (
    dipoles,
    files,
    groups,
    heads,
    methods,
    noise,
    recordings,
    requests,
    sensors,
    use,
)
from quietfield.report.doubts.catalogue import WORDINGS

SUBJECTS = (dipoles, files, groups, heads, methods, noise, recordings, requests, sensors, use)


def word(code: str, values: Mapping[str, Any]) -> str:
    return WORDINGS[code](**values)
