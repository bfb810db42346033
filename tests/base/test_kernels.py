"""The cache of compiled code."""

import runpy

from quietfield.base import compute, numba_hooks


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
