"""Our own dataclasses in NumPy's zip format, with no pickle.

The entry `structure` is JSON: dataclasses by their class and field names, and arrays by the
name of their entry. Those names are therefore part of the stored format.
"""

import json
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError


def write_arrays(path: Path, content: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any, key: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key] = value
            return {"array": key}
        if is_dataclass(value):
            own = {f.name: encode(getattr(value, f.name), f"{key}.{f.name}") for f in fields(value)}
            return {"class": type(value).__name__, "fields": own}
        if isinstance(value, dict):
            return {"dict": {k: encode(v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}}
        if isinstance(value, list | tuple):
            return {type(value).__name__: [encode(v, f"{key}.{i}") for i, v in enumerate(value)]}
        return value.item() if isinstance(value, np.generic) else value

    structure = np.frombuffer(json.dumps(encode(content, "")).encode(), dtype=np.uint8)
    with path.open("wb") as file:
        np.savez(file, structure=structure, **arrays)


def read_arrays(path: Path, classes: Sequence[type], newest: int) -> dict[str, Any]:
    known = {each.__name__: each for each in classes}

    def decode(node: Any, arrays: dict[str, Array]) -> Any:
        if not isinstance(node, dict):
            return node
        if "class" in node:
            return known[node["class"]](**{k: decode(v, arrays) for k, v in node["fields"].items()})
        ((kind, value),) = node.items()
        if kind == "array":
            return arrays[value]
        if kind == "dict":
            return {k: decode(v, arrays) for k, v in value.items()}
        return {"list": list, "tuple": tuple}[kind](decode(v, arrays) for v in value)

    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            structure = json.loads(stored["structure"].tobytes())
            require_known_format(path, structure["dict"]["format"], newest)
            return dict(decode(structure, stored))
    except InputError:
        raise
    except Exception as error:  # zip, JSON and NumPy each have errors of their own
        raise damaged(path, error) from error


def require_known_format(path: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int) or found < 1:
        raise damaged(path, f"its format is {found!r}")
    if found > newest:
        raise InputError(
            f"{path} has format {found}, which is newer than this quietfield reads ({newest}). "
            "Upgrade quietfield."
        )


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged, missing or not quietfield's ({cause}). Restore it from a copy, or "
        "compute it again."
    )
