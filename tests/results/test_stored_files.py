"""Saving and reading back changes nothing, and any other file gives a value or an InputError.

QUIETFIELD_FUZZ multiplies the number of examples, for a long run.
"""

import hashlib
import io
import json
import os
import tempfile
import tracemalloc
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import quietfield as qf
from quietfield.core.diagnostic import Diagnostic
from quietfield.results.rows import source_rows

STORED = Path(__file__).parent / "format-1"
SCALE = int(os.environ.get("QUIETFIELD_FUZZ", 1))
SEEDED = settings(max_examples=40 * SCALE, derandomize=True, deadline=None, database=None)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["array", "dict", "list", "tuple", "class"]), inner)
    ),
    max_leaves=3,
)
ARRAYS = hnp.arrays(hnp.scalar_dtypes(), hnp.array_shapes(min_dims=0, min_side=0, max_side=4))


def plain(value):
    if is_dataclass(value):
        return {each.name: plain(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


@settings(SEEDED, max_examples=10)
@given(st.data(), st.lists(st.text()), NUMBERS | st.just(np.nan), st.integers(0, 1))
def test_saving_and_reading_back_changes_nothing(data, diagnostics, gof, count):
    result, model = qf.read_result(STORED / "result"), qf.read_noise(STORED / "noise.npz")
    moment = data.draw(hnp.arrays(float, result.times.shape, elements=st.floats(-1e-6, 1e-6)))
    sources = [replace(result.sources[0], moment=moment, p_value=data.draw(st.none() | NUMBERS))]
    details = data.draw(st.dictionaries(st.text(), NUMBERS | st.text(), max_size=3))
    details |= result.details
    result = replace(
        result, sources=sources * count, warnings=diagnostics, gof=gof, details=details
    )
    result = replace(
        result, diagnostics=[Diagnostic("code", {"text": text}) for text in diagnostics]
    )
    model = replace(model, reason="".join(diagnostics), scores=dict.fromkeys(diagnostics, gof))
    with tempfile.TemporaryDirectory() as place:
        result.save(Path(place) / "result", report=False)
        model.save(Path(place) / "noise.npz")
        np.testing.assert_equal(plain(qf.read_result(Path(place) / "result")), plain(result))
        np.testing.assert_equal(plain(qf.read_noise(Path(place) / "noise.npz")), plain(model))


def changed_tree(data, node):
    """One node of a JSON tree is replaced or removed."""
    keys = list(node) if isinstance(node, dict) else range(len(node) * isinstance(node, list))
    key = data.draw(st.sampled_from(keys))
    if isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 5)):
        changed_tree(data, node[key])
    elif data.draw(st.integers(0, 3)):
        node[key] = data.draw(JSON)
    else:
        del node[key]
    return node


def changed_file(data, path):
    content, how = path.read_bytes(), data.draw(st.sampled_from(["tree", "array", "bytes"]))
    if how == "bytes":
        at = data.draw(st.integers(0, len(content)))
        return content[:at] + data.draw(st.binary(max_size=4)) + content[at + 2 :]
    with np.load(path) as stored:
        arrays = dict(stored)
    if how == "tree":
        tree = changed_tree(data, json.loads(arrays["structure"].tobytes()))
        arrays["structure"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
    else:
        name = data.draw(st.sampled_from(sorted(arrays)))
        old = arrays[name]
        near = st.sampled_from([old[1:], old[..., 1:], old.T, old[None], old * np.nan, old * 0])
        arrays[name] = data.draw(near | ARRAYS)
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


@SEEDED
@given(st.data())
def test_any_stored_result_gives_a_value_or_an_input_error(data):
    summary = json.loads((STORED / "result" / "result.json").read_text())
    arrays = (STORED / "result" / "arrays.npz").read_bytes()
    if data.draw(st.integers(0, 3)):
        arrays = changed_file(data, STORED / "result" / "arrays.npz")
        summary["arrays_sha256"] = hashlib.sha256(arrays).hexdigest()
    else:
        changed_tree(data, summary)
    with tempfile.TemporaryDirectory() as place:
        (Path(place) / "arrays.npz").write_bytes(arrays)
        (Path(place) / "result.json").write_text(json.dumps(summary))
        try:
            result = qf.read_result(place)
        except qf.InputError as error:
            assert place in str(error)
        else:
            assert repr(result) and len(source_rows(result)) == len(result.positions("mni"))


@SEEDED
@given(st.data())
def test_any_stored_noise_model_gives_a_value_or_an_input_error(data):
    with tempfile.TemporaryDirectory() as place:
        (Path(place) / "noise.npz").write_bytes(changed_file(data, STORED / "noise.npz"))
        try:
            model = qf.read_noise(Path(place) / "noise.npz")
        except qf.InputError as error:
            assert place in str(error)
        else:
            windows = np.ones((model.whitener.shape[1], 1))
            assert model.whiten(windows).shape == (model.rank, 1)


@pytest.mark.parametrize(
    ("shape", "size"), [((5 * 10**6,), 4 * 10**7), ((10**9,), 8), ((10**12, 0), 0)]
)
def test_a_file_that_promises_more_than_it_holds_is_refused_unread(tmp_path, shape, size):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    (tmp_path / "a.npz").write_bytes((STORED / "noise.npz").read_bytes())
    with (
        zipfile.ZipFile(tmp_path / "a.npz", "a", zipfile.ZIP_DEFLATED) as archive,
        archive.open("more.npy", "w") as file,
    ):
        np.lib.format.write_array_header_1_0(file, header)
        file.write(bytes(size))
    read = qf.read_noise
    tracemalloc.start()
    try:
        with pytest.raises(qf.InputError, match=r"unpack|promises"):
            read(tmp_path / "a.npz")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()
