"""Typed records as the plain dicts that users and JSON files get, and back."""

import math
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

Kind = TypeVar("Kind")
SPARSE = {"sparse": True}  # metadata for a field that is left out of the dict while it is None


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
    return msgspec.convert(_restore_nan(inspect.type_info(kind), tree), kind)


def _restore_nan(kind: inspect.Type, value: Any) -> Any:
    """JSON stores a number that is not finite as null, which msgspec refuses for a float."""
    match kind, value:
        case inspect.FloatType(), None:
            return math.nan
        case inspect.UnionType(types=options), dict() | list():
            for option in options:
                value = _restore_nan(option, value)
        case inspect.DataclassType(fields=known), dict():
            return {f.name: _restore_nan(f.type, value[f.name]) for f in known if f.name in value}
        case inspect.DictType(value_type=inner), dict():
            return {key: _restore_nan(inner, each) for key, each in value.items()}
        case inspect.CollectionType(item_type=inner), list():
            return [_restore_nan(inner, each) for each in value]
        case inspect.TupleType(item_types=inners), list() if len(inners) == len(value):
            return list(map(_restore_nan, inners, value))
    return value
