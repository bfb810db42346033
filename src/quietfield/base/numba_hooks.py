"""Every use of Numba's internals, with the reason for each.

`pyproject.toml` caps Numba and llvmlite for the sake of this file. Run the tests before raising the
caps. Times are CPU times of the default command on the MEG of MNE's sample recording.
"""

import hashlib
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields
from functools import cache, cached_property
from pathlib import Path
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from quietfield.base.version import __version__

# Kernels allocate nothing, so `_nrt` turns reference counts off. `_KernelCache` relies on that: it
# loads code without starting Numba's runtime, and code that counts references would crash there.
# The fast-math flags are all but those that assume no infinity and no NaN.
OPTIONS = {
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "reassoc"},
}

_WORD = ir.IntType(64)
Layout = tuple[tuple[str, Any], ...]  # each member's name, with its kind or its own layout


@cache
def _source_stamp() -> str:
    """A hash of the version and of every file that holds compiled code."""
    state = hashlib.sha256(__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if re.search(rb"\n@(kernel|jitable|unbox)", text := path.read_bytes()):
            state.update(text)
    return state.hexdigest()


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """A cache that is needed for right results.

    Numba's `cache=True` checks only a kernel's own file, so after an upgrade it would run the old
    code of functions in other files. It also raises an error at a damaged file or a full disk.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = self._cache_file._source_stamp, _source_stamp()
        self.waits: dict[Any, Callable[[], None]] = {}  # for other processes, by signature

    def holds(self, signature: Any) -> bool:
        with suppress(Exception):
            return any(key[0] == signature for key in self._cache_file._load_index())
        return False

    def load_overload(self, *key: Any) -> Any:
        if wait := self.waits.get(tuple(key[0])):
            wait()
        try:
            # The inherited method first imports the whole compiler, which adds 0.3 s to every run.
            return self._load_overload(*key)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            # Numba writes the index first. Were it stopped then, the index would name old code.
            if not self._cache_file._load_index():
                pattern = self._cache_file._data_name_pattern.replace("{number:d}", "*")
                for path in Path(self.cache_path).glob(pattern):
                    path.unlink()
            super().save_overload(*entry)


def enable_cache(compiled: Any) -> None:
    """Keep a compiled function's code on disk, if any cache folder can be written."""
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(compiled.py_func)


def is_missing(compiled: Any, signature: Any) -> bool:
    """Whether the kernel has a cache on disk that lacks this signature and does not expect it."""
    stored = compiled._cache
    if not isinstance(stored, _KernelCache) or signature in (*compiled.overloads, *stored.waits):
        return False
    return not stored.holds(signature)


def expect(compiled: Any, signature: Any, wait: Callable[[], None]) -> None:
    """Call `wait` before the cache is searched for this signature."""
    compiled._cache.waits[signature] = wait


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is only ever linked into a kernel, so it is neither optimized nor assembled.

    Numba does both for every function, and again for each function that calls it. The sampler's
    helpers are nested six deep, and that doubled the time to compile them.
    """

    def finalize(self) -> None:
        for library in dict.fromkeys(self._linking_libraries):
            self._final_module.link_in(library._get_module_for_linking(), preserve=True)
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)


class HelperCompiler(Compiler):  # type: ignore[misc]
    """Numba's own compiler, writing into a `_HelperLibrary`."""

    def define_pipelines(self) -> Any:
        self.state.library = _HelperLibrary(self.state.targetctx.codegen(), "helper")
        return super().define_pipelines()


class Bundle:
    """The base of a frozen dataclass of numbers, contiguous arrays and named tuples of those.

    Kernels take it by one address, that of a block of 64-bit words: each number, and each array's
    address and shape. A member may be None. A function that is given that member, and asks
    `is not None`, compiles without that branch.

    Numba passes a named tuple member by member, which is hundreds of arguments for a model. With
    named tuples the sampler takes 1.3 times as long. `forceinline=True` cures that, but then the
    first run takes 40 s, against 31 s with bundles.
    """

    @cached_property
    def _packed(self) -> tuple[Any, Any]:
        words: list[int] = []
        members = ((each.name, getattr(self, each.name)) for each in fields(self))  # type: ignore[arg-type]
        return _type_of(_pack(members, words)), np.array(words, dtype=np.int64)

    @property
    def _numba_type_(self) -> Any:
        return self._packed[0]

    @cached_property
    def _address(self) -> int:
        return int(self._packed[1].ctypes.data)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has arrays of its own, at other addresses."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}


@cache
def _array_type(dtype: np.dtype[Any], ndim: int) -> Any:
    return types.Array(from_dtype(dtype), ndim, "C")


def _pack(members: Iterator[tuple[str, Any]], words: list[int]) -> Layout:
    layout: list[tuple[str, Any]] = []
    for name, value in members:
        if isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise ValueError(f"A kernel needs {name} to be contiguous.")
            words += [value.ctypes.data, *value.shape]
            layout.append((name, _array_type(value.dtype, value.ndim)))
        elif value is None:
            layout.append((name, None))
        elif isinstance(value, tuple):
            layout.append((name, _pack(zip(value._fields, value, strict=True), words)))  # type: ignore[attr-defined]
        elif isinstance(value, float | np.floating):
            words += struct.unpack("q", struct.pack("d", value))
            layout.append((name, "real"))
        else:
            words.append(int(value))
            layout.append((name, "whole"))
    return tuple(layout)


class _BundleType(types.Type):  # type: ignore[misc]
    """`members` has each one's first word and its type, by name."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.members, self.size = layout, {}, 0
        for name, kind in layout:
            if kind is None:
                own, size = types.none, 0
            elif isinstance(kind, tuple):
                own = _type_of(kind)
                size = own.size
            elif kind in ("real", "whole"):
                own, size = types.float64 if kind == "real" else types.int64, 1
            else:
                own, size = kind, 1 + kind.ndim
            self.members[name] = self.size, own
            self.size += size
        super().__init__(f"Bundle{zlib.crc32(repr(layout).encode()):x}")

    @property
    def key(self) -> Layout:
        return self.layout


_type_of = cache(_BundleType)


def as_literal(kind: Any) -> Any:
    """A kernel's signature, or a type in it, as a Python literal."""
    if isinstance(kind, tuple):
        return tuple(map(as_literal, kind))
    if isinstance(kind, _BundleType):
        return {"bundle": as_literal(kind.layout)}
    if isinstance(kind, types.Array):
        return {"array": dtype_to_descr(as_dtype(kind.dtype)), "ndim": kind.ndim}
    if isinstance(kind, types.BaseNamedTuple):
        name = f"{kind.instance_class.__module__}:{kind.instance_class.__name__}"
        return {"class": name, "members": as_literal(tuple(kind.types))}
    if isinstance(kind, types.Number):
        return {"number": kind.name}
    return kind


def from_literal(literal: Any) -> Any:
    """The inverse of `as_literal`."""
    match literal:
        case tuple():
            return tuple(map(from_literal, literal))
        case {"bundle": layout}:
            return _type_of(from_literal(layout))
        case {"array": description, "ndim": ndim}:
            return _array_type(descr_to_dtype(description), ndim)
        case {"class": name, "members": members}:
            return types.BaseTuple.from_types(from_literal(members), resolve_name(name))
        case {"number": name}:
            return from_dtype(np.dtype(name))
    return literal


@register_model(_BundleType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _BundleType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Members(AttributeTemplate):  # type: ignore[misc]
    key = _BundleType

    def generic_resolve(self, kind: _BundleType, name: str) -> Any:
        return kind.members[name][1] if name in kind.members else None


@unbox(_BundleType)  # type: ignore[untyped-decorator]
def _unbox(kind: _BundleType, bundle: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(bundle, "_address")
    address = c.builder.bitcast(c.pyapi.long_as_voidptr(number), _WORD.as_pointer())
    c.pyapi.decref(number)
    return NativeValue(address, is_error=c.pyapi.c_api_error())


@lower_getattr_generic(_BundleType)  # type: ignore[untyped-decorator]
def _member(context: Any, builder: Any, kind: _BundleType, address: Any, name: str) -> Any:
    first, own = kind.members[name]

    def word(index: int, holds: Any = _WORD) -> Any:
        place = builder.bitcast(builder.gep(address, [_WORD(first + index)]), holds.as_pointer())
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if own is types.none:
        return context.get_dummy_value()
    if isinstance(own, _BundleType):
        return builder.gep(address, [_WORD(first)])
    if not isinstance(own, types.Array):
        return word(0, context.get_value_type(own))
    item = context.get_data_type(own.dtype)
    shape, strides = [word(1 + n) for n in range(own.ndim)], [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(own)(context, builder)
    populate_array(array, word(0, item.as_pointer()), shape, strides, strides[-1], None)
    return array._getvalue()
