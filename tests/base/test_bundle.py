import copy
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import pytest

from quietfield.base.compute import jitable
from quietfield.base.numba_hooks import Bundle


class Inner(NamedTuple):
    scale: float
    table: np.ndarray
    absent: None = None


@dataclass(frozen=True)
class Outer(Bundle):
    row: int
    inner: Inner
    out: np.ndarray


@jitable
def _fill(bundle, absent):
    if absent is not None:
        absent.has_no_such_member()
    for n in range(len(bundle.out)):
        bundle.out[n] = bundle.inner.scale * bundle.inner.table[bundle.row, 1:][n, 2]


def test_compiled_code_reads_and_writes_a_bundles_own_arrays():
    fill = numba.njit(lambda bundle: _fill(bundle, bundle.inner.absent))
    table = np.arange(24, dtype=np.float32).reshape(2, 4, 3)
    fill(bundle := Outer(1, Inner(-0.5, table), np.zeros(3)))
    np.testing.assert_array_equal(bundle.out, -0.5 * table[1, 1:, 2])
    other = copy.deepcopy(bundle)
    other.inner.table[:] = 2
    fill(other)
    assert other.out.tolist() == [-1] * 3 and bundle.out[0] == -0.5 * table[1, 1, 2]
    with pytest.raises(ValueError, match="contiguous"):
        _ = Outer(0, Inner(1.0, table.T), np.zeros(1))._address
