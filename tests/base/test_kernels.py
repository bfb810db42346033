"""The cache of compiled code."""

import ast
import importlib
import runpy
import subprocess
import sys
from unittest import mock

import numba
import numpy as np
from support import ROOT

from quietfield.base import compute, numba_hooks
from quietfield.base.precompile import precompile
from quietfield.inference import signatures

SUMMING = """
from typing import NamedTuple
from quietfield.base.compute import jitable, kernel

class Pair(NamedTuple):
    values: object
    factor: int

@jitable
def scaled(pair, index):
    return pair.factor * pair.values[index]

@kernel
def total(pair):
    found = 0.0
    for index in range(len(pair.values)):
        found += scaled(pair, index)
    return found
"""


def test_kernels_of_another_release_or_damaged_ones_are_compiled_again(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text("def scaled(x):\n    return FACTOR * x\n")

    def run(factor):
        function = runpy.run_path(tmp_path / "own.py", {"FACTOR": factor}, __name__)["scaled"]
        return compute.kernel(function)(1.0)

    assert (run(2), run(3)) == (2, 2)  # the constant is frozen in the cached code
    monkeypatch.setattr(numba_hooks, "_source_stamp", lambda: "the next")
    assert run(3) == 3
    for path in tmp_path.rglob("*.nb[ic]"):
        path.write_bytes(b"")
    assert (run(4), run(5)) == (4, 4)


def test_a_kernel_that_a_second_process_compiled_is_loaded(tmp_path, monkeypatch):
    (tmp_path / "summing.py").write_text(SUMMING)
    monkeypatch.syspath_prepend(tmp_path)
    total = importlib.import_module("summing").total
    pair = sys.modules["summing"].Pair(np.arange(4.0), 2)
    signature = numba_hooks.as_literal((numba.typeof(pair),))
    started = mock.Mock(wraps=subprocess.Popen)
    monkeypatch.setattr(subprocess, "Popen", started)
    precompile(total, signature)
    assert total(pair) == 12
    assert total.stats.cache_hits and not total.stats.cache_misses
    precompile(compute.kernel(total.py_func), signature)
    assert started.call_count == 1


def test_the_stored_signatures_are_those_of_the_sampler():
    written = runpy.run_path(ROOT / "tools" / "signatures.py")["text"]()
    assert written == signatures.PATH.read_text(), "Run python tools/signatures.py."
    for literal in ast.literal_eval(written).values():
        assert numba_hooks.as_literal(numba_hooks.from_literal(literal)) == literal
