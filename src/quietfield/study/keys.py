"""A study's TOML file, as keys with values of the right type."""

import re
import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from quietfield.base.errors import InputError, listing
from quietfield.prepare.options import FLAGS
from quietfield.read.files import reading
from quietfield.read.tables import read_text

KEYS = ("recordings", "bids_root", "bids", "conditions", "windows", "methods", "group", *FLAGS)
MAX_BYTES = 10**6
_MAY_BE_NUMBERS = ("event", "condition", "minus", "subject", "bad")


def read_keys(path: Path) -> dict[str, Any]:
    with reading(path, "a study's TOML file"):
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over 1 MB, too large for a study. Name its TOML file.")
        text = re.sub(r"(?m)^```.*", "", read_text(path))  # a fence, as copied from a page
        try:
            content = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{path} is not valid TOML: {error}. {_remedy(text, error)}") from None
    keys = plain_keys(content, str(path))
    require_keys(keys, KEYS, str(path))
    return keys


def plain_keys(table: dict[str, Any], where: str) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for typed, value in table.items():
        if (key := plain(typed)) in keys:
            raise InputError(f"{where} has the key {key} twice, in two spellings. Keep one.")
        keys[key] = value
    return keys


def plain(key: str) -> str:
    return key.replace("-", "_").lower()


def _remedy(text: str, error: Exception) -> str:
    at = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(at[1]) - 1] if at else text.rstrip().rpartition("\n")[2]
    if "\\" in line:
        return "Write a path with forward slashes, or in single quotes, as a backslash escapes."
    if set(line) & set("“”„‘’«»"):
        return "Use straight quotation marks, not a word processor's."
    if "overwrite" in str(error):
        return "Give each key once."
    return 'Write each line as key = value, with text in quotes: "70ms", [1, 40], true.'


def require_keys(table: Collection[str], known: Collection[str], where: str) -> None:
    for key in table:
        if key not in known:
            close = get_close_matches(key[:100], known, 1)
            remedy = (
                f"Did you mean {close[0]!r}?" if close else f"The keys are: {listing(known, 50)}."
            )
            if plain(key) in KEYS:
                remedy = f"Move it above the first [table]. Here the keys are: {listing(known)}."
            raise InputError(f"Unknown key {key!r} in {where}. {remedy}")


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def typed_value(key: str, value: Any, name: str = "") -> Any:
    """The value as the command would get it for that flag. Other keys take one text."""
    flag = FLAGS.get(key)
    if key == "site":  # one point or a list of points
        points = value if isinstance(value, list) and isinstance([*value, 0][0], list) else [value]
        return tuple(" ".join(map(str, as_list(point))) for point in points)
    kind, count = (flag.kind, 0 if flag.repeats else flag.count or 1) if flag else (str, 1)
    values = [value] if count == 1 else as_list(value)
    texts = (str, int) if key in _MAY_BE_NUMBERS else (str,)
    accepted = {float: (int, float), str: texts}.get(kind, (kind,))
    if count not in (0, len(values)) or not all(_is(each, accepted) for each in values):
        word = {str: "text", float: "number", int: "whole number", bool: "of true and false"}[kind]
        wanted = {0: f"a list of {word}s", 1: f"one {word}"}.get(
            count, f"a list of {count} {word}s"
        )
        example = ', such as ["70ms", "110ms"]' if (kind, count) == (str, 2) else ""
        raise InputError(f"{name or key} must be {wanted}{example}, not {value!r:.200}.")
    return kind(values[0]) if count == 1 else tuple(map(kind, values))


def _is(value: Any, kinds: tuple[type, ...]) -> bool:
    return type(value) in kinds and (isinstance(value, str) or abs(value) < 2**63)
