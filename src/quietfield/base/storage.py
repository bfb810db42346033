"""Records in NumPy's zip format, with no pickle, by a schema that names every stored key.

The entry `structure` is JSON: records by their tag and keys, and arrays by the name of their
entry.
"""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.base.limits import MAX_ARRAY_BYTES

Tree = dict[str, Any]
Kind = TypeVar("Kind")
FORMAT = 2  # of everything that is stored; results/migration.py updates earlier ones
MAX_JSON_BYTES = 20 * 10**6


@dataclass(frozen=True)
class Record:
    """How a class is stored. `keys` maps each stored key to its attribute."""

    tag: str
    kind: type
    keys: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Stored:
    """A record as it was read, by its keys, before its class is built."""

    tag: str
    fields: Tree


@dataclass(frozen=True)
class Schema:
    """The stored classes of one kind of file. `root` is the file's top-level record."""

    root: Record
    records: Sequence[Record]

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        """Store the root's `values`, given by attribute."""
        arrays: dict[str, Any] = {}

        def encode(value: Any, at: str) -> Any:
            if isinstance(value, np.ndarray):
                arrays[at] = value
                return {"array": at}
            if record := next((r for r in self.records if isinstance(value, r.kind)), None):
                own = {k: encode(getattr(value, n), f"{at}.{k}") for k, n in record.keys.items()}
                return {"class": record.tag, "fields": own}
            if isinstance(value, dict):
                return {"dict": {k: encode(v, f"{at}.{k}") for k, v in value.items()}}
            if isinstance(value, list | tuple):
                kind = "list" if isinstance(value, list) else "tuple"
                return {kind: [encode(v, f"{at}.{i}") for i, v in enumerate(value)]}
            return value.item() if isinstance(value, np.generic) else value

        top = {key: encode(values[name], key) for key, name in self.root.keys.items()}
        structure = json.dumps({"dict": {"format": FORMAT} | top})
        arrays["structure"] = np.frombuffer(structure.encode(), dtype=np.uint8)
        with path.open("wb") as file:
            np.savez(file, **arrays)

    def build(self, tree: Tree) -> dict[str, Any]:
        """The root's values by attribute. A key that is missing takes its attribute's default."""
        known = {record.tag: record for record in self.records}

        def attributes(record: Record, fields: Tree) -> dict[str, Any]:
            return {name: built(fields[key]) for key, name in record.keys.items() if key in fields}

        def built(node: Any) -> Any:
            if isinstance(node, Stored):
                return known[node.tag].kind(**attributes(known[node.tag], node.fields))
            if isinstance(node, dict):
                return {key: built(each) for key, each in node.items()}
            return type(node)(map(built, node)) if isinstance(node, list | tuple) else node

        return attributes(self.root, tree)


def read_tree(path: Path) -> tuple[Tree, dict[str, Array]]:
    """The content of an array file, with its records as `Stored`, and the unused arrays."""
    with intact(path):
        entries = _read_arrays(path)
        structure = json_entry(entries.pop("structure"))
        require_known_format(path, structure["dict"]["format"])
        return decode(structure, entries), entries


def decode(node: Any, entries: dict[str, Array]) -> Any:
    """The value of a node of JSON. Its arrays are taken out of `entries`."""
    if not isinstance(node, dict):
        return node
    if "class" in node:
        return Stored(node["class"], decode({"dict": node["fields"]}, entries))
    ((kind, value),) = node.items()
    if kind == "array":
        return entries.pop(value)
    if kind == "dict":
        return {key: decode(each, entries) for key, each in value.items()}
    return {"list": list, "tuple": tuple}[kind](decode(each, entries) for each in value)


def _read_arrays(path: Path) -> dict[str, Array]:
    """Read the arrays, but refuse any whose declared size is implausible for the file's size."""
    if not path.is_file():
        raise ValueError("there is no such file")
    size, arrays = path.stat().st_size, {}
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > max(size, min(20 * size, MAX_ARRAY_BYTES), MAX_JSON_BYTES):
            raise ValueError(f"it would unpack to {unpacked / 1e6:,.0f} MB")
        for entry in archive.infolist():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{entry.filename} is compressed in a way that NumPy does not use")
            with archive.open(entry) as file:
                np.lib.format.read_magic(file)
                shape, _, kind = np.lib.format.read_array_header_1_0(file)
                promised = max([math.prod(shape) * kind.itemsize, *(n // 10**4 for n in shape)])
                if kind.kind not in "biufc" or promised > entry.file_size:
                    raise ValueError(
                        f"{entry.filename} does not hold the numbers that its header promises"
                    )
                file.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = np.lib.format.read_array(file)
    return arrays


def json_entry(array: Array) -> Any:
    if array.nbytes > MAX_JSON_BYTES:
        raise ValueError("its structure is too large")
    return json.loads(array.tobytes())


def read_json(path: Path) -> Tree:
    """The object in a JSON file of a sane size."""
    with intact(path):
        if not path.is_file() or path.stat().st_size > MAX_JSON_BYTES:
            raise ValueError(f"it is not a file of at most {MAX_JSON_BYTES / 1000000.0:.0f} MB")
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if not isinstance(content, dict):
            raise ValueError("it holds no keys")
        return content


@contextmanager
def intact(path: Path) -> Iterator[None]:
    """Report any error in this block as damage to the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zip, JSON and NumPy each have errors of their own
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise damaged(path, cause[:200] or type(error).__name__) from error


def require_known_format(path: Path, found: Any) -> None:
    if not isinstance(found, int) or found < 1:
        raise damaged(path, f"its format is {found!r}")
    if found > FORMAT:
        raise InputError(
            f"{path} has format {found}, which is newer than this quietfield reads ({FORMAT}). "
            "Upgrade quietfield."
        )


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged, missing or not quietfield's ({cause}). Restore it from a copy, or "
        "compute it again."
    )


def recast(record: Any, kind: type[Kind], **changes: Any) -> Kind:
    """Convert a plain dataclass to its public subclass, which adds methods to save and plot."""
    return kind(**{name: getattr(record, name) for name in record.__dataclass_fields__} | changes)
