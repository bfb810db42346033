"""Typed records as the plain dicts that users and JSON files get, and back."""

import math
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

Kind = TypeVar("Kind")
SPARSE = {"sparse": True}  # the metadata of a field that has no key while it is None


def as_dict(record: Any) -> dict[str, Any]:
    """A dataclass by its fields' names. Arrays and tuples become lists."""
    return {
        each.name: _plain(getattr(record, each.name))
        for each in fields(record)
        if getattr(record, each.name) is not None or each.metadata != SPARSE
    }


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if is_dataclass(value):
        return as_dict(value)
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def from_dict(kind: type[Kind], tree: Any) -> Kind:
    """The dataclass that `as_dict` took apart, or a ValueError that names the wrong key.

    A missing key takes its field's default, and an unknown one is ignored, so that records of
    earlier and later releases open.
    """
    record: Kind = _typed(kind, tree, "record")
    return record


def _typed(hint: Any, value: Any, name: str) -> Any:
    kind, inner = get_origin(hint) or hint, get_args(hint)
    is_union = kind in (Union, UnionType)
    if kind is Any or (value is None and is_union and NoneType in inner):
        return value
    if is_union:
        for each in inner[:-1]:
            try:
                return _typed(each, value, name)
            except ValueError:
                if inner[1:] == (NoneType,):
                    raise
        return _typed(inner[-1], value, name)
    if is_dataclass(kind) and isinstance(value, dict):
        return _record(kind, value)
    if kind is dict and isinstance(value, dict):
        return {key: _typed(inner[1], each, name) for key, each in value.items()}
    if kind is Literal:
        if value in inner:
            return value
    elif kind in (list, tuple) and isinstance(value, list | tuple):
        hints = inner[:1] * len(value) if kind is list or inner[-1] is ... else inner
        if len(hints) == len(value):
            return kind(_typed(h, each, name) for h, each in zip(hints, value, strict=True))
    elif kind is float and value is None:  # JSON has no NaN
        return math.nan
    elif isinstance(value, int | float if kind is float else kind):
        return value
    raise ValueError(f"it has a wrong {name}")


def _record(kind: Any, tree: dict[str, Any]) -> Any:
    values = {}
    for each in fields(kind):
        if each.name in tree:
            values[each.name] = _typed(each.type, tree[each.name], each.name)
        elif each.default is MISSING and each.default_factory is MISSING:
            raise ValueError(f"it lacks {each.name}")
    return kind(**values)
