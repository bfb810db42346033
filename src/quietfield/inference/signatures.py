"""The types that the sampler is called with, so that it can be compiled before a model exists.

`signatures.txt` has them for a sphere and for a tabulated lead field. `tools/signatures.py` writes
that file from real runs, and a test fails when it is out of date.
"""

from ast import literal_eval
from functools import cache
from pathlib import Path

from quietfield.base.precompile import precompile
from quietfield.inference import chain

PATH = Path(__file__).with_suffix(".txt")


@cache
def precompile_sampler(in_sphere: bool) -> None:
    signatures = literal_eval(PATH.read_text(encoding="utf-8"))
    precompile(chain.run, signatures["sphere" if in_sphere else "table"])
