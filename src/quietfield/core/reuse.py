"""Results that are kept in memory, so that many windows, conditions or methods share them.

A result is found by a SHA-256 hash of everything that it was computed from, never by an object's
identity. So an input that is changed in place gets a new result, and no answer depends on what ran
before it.

A single run should not hold more memory for this. So a result is normally kept only when it is
asked for a second time. One that is small, or that the run holds anyway, is kept at once, until
the next of its kind is computed. Of each kind the latest result is kept, and earlier ones as far as
they fit into `EARLIER_BYTES`.
"""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from quietfield.core.warning import Diagnostics, collect_diagnostics, silenced, warn_again

LARGEST_BYTES = 200_000_000  # of one result
SMALL_BYTES = 1_000_000
EARLIER_BYTES = 30_000_000  # of each kind, beside its latest result
MOST_KEYS = 64  # of each kind

Parameters = ParamSpec("Parameters")
Value = TypeVar("Value")


@dataclass(eq=False)
class _Entry:
    """A request. `kept` has its result and warnings, if those are held."""

    requests: int = 0
    kept: tuple[Any, Diagnostics] | None = None
    size: int = 0


_lock = threading.Lock()
_kinds: defaultdict[str, dict[str, _Entry]] = defaultdict(dict)  # by key, the latest last


def reused(
    kind: str,
    inputs: object,
    compute: Callable[[], Value],
    at_once: bool = False,
    is_valid: Callable[[Value], bool] = lambda _: True,
) -> Value:
    """What `compute` gives, with its warnings. `inputs` must hold all that it depends on.

    The result may be shared with other runs, so its arrays are made read-only. `is_valid` checks a
    kept result against inputs that are too costly to hash when there is none.
    """
    entry = _requested(kind, inputs)
    kept = entry.kept
    if kept is None or not is_valid(kept[0]):
        kept = _computed(compute)
        size = _freeze(kept[0])
        if size <= (LARGEST_BYTES if at_once or entry.requests > 1 else SMALL_BYTES):
            entry.size = size
            entry.kept = kept
    _warn_of(kept[1])
    return cast(Value, kept[0])


def is_repeated(kind: str, inputs: object) -> bool:
    """Whether this was asked before, for work that is done in another way if it will be kept."""
    return _requested(f"{kind}?", inputs).requests > 1


def reusable(function: Callable[Parameters, Value]) -> Callable[Parameters, Value]:
    """`reused`, for a function whose result depends only on its arguments."""

    @wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Value:
        kind = f"{function.__module__}.{function.__qualname__}"
        return reused(kind, (args, kwargs), lambda: function(*args, **kwargs))

    return wrapper


def forget() -> None:
    """Drop all that is kept."""
    with _lock:
        _kinds.clear()


def content_key(inputs: object) -> str:
    """A hash of arrays, numbers and text, in any nesting of lists, dicts and dataclasses.

    An object that has a `fingerprint`, as head models do, lets that stand for its arrays.
    """
    state = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            state.update(f"{value.dtype}{value.shape}".encode())
            state.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        elif _is_scalar(value):
            state.update(f"{value!a},".encode())
        elif (members := _members(value)) is not None:
            if hasattr(value, "fingerprint"):
                members = [value.fingerprint, *filter(_is_scalar, members)]
            state.update(f"{type(value).__name__}{len(members)}(".encode())
            for member in members:
                add(member)
        else:
            raise TypeError(f"A {type(value).__name__} cannot be compared by its content.")

    add(inputs)
    return state.hexdigest()


def _is_scalar(value: object) -> bool:
    return value is None or isinstance(value, str | bytes | int | float | np.generic)


def _members(value: Any) -> list[Any] | None:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if is_dataclass(value):
        return [getattr(value, each.name) for each in fields(value)]
    return None


def _arrays(value: Any) -> Iterator[np.ndarray[Any, Any]]:
    if isinstance(value, np.ndarray):
        yield value
    for member in _members(value) or ():
        yield from _arrays(member)


def _requested(kind: str, inputs: object) -> _Entry:
    """Count the request, and first let go of the earlier results that are not worth keeping."""
    key = content_key(inputs)
    with _lock:
        entries = _kinds[kind]
        entry = entries.pop(key, None) or _Entry()
        entry.requests += 1
        room = EARLIER_BYTES
        for earlier in reversed(entries.values()):
            if earlier.kept and earlier.requests > 1 and earlier.size <= room:
                room -= earlier.size
            else:
                earlier.kept = None
        if len(entries) >= MOST_KEYS:
            del entries[next(iter(entries))]
        entries[key] = entry
    return entry


def _computed(compute: Callable[[], Any]) -> tuple[Any, Diagnostics]:
    diagnostics: Diagnostics = {}
    try:
        with silenced(), collect_diagnostics() as diagnostics:
            return compute(), diagnostics
    except Exception:
        _warn_of(diagnostics)  # they may explain the error
        raise


def _freeze(value: object) -> int:
    """Make its arrays read-only, and return the bytes that they keep alive."""
    sizes = {}
    for array in _arrays(value):
        array.flags.writeable = False
        owner = array.base if isinstance(array.base, np.ndarray) else array
        sizes[id(owner)] = owner.nbytes
    return sum(sizes.values())


def _warn_of(diagnostics: Diagnostics) -> None:
    for text, diagnostic in diagnostics.items():
        warn_again(diagnostic, text)
