"""Short cuts that are taken for speed give the exact answer."""

import numpy as np
import pytest
from support import evoked, locate

import quietfield as qf
from quietfield.base.arrays import gram, matrix_power
from quietfield.base.small import powers
from quietfield.head import model

KINDS = ("current", "dspm", "sloreta", "eloreta")


@pytest.mark.parametrize(
    "method",
    [
        *(qf.MinimumNorm(kind=kind) for kind in KINDS),
        qf.MinimumNorm(kind="dspm", depth=0.8, snr=1e-6),
        qf.MovingDipole(),
    ],
)
def test_a_scan_in_single_precision_is_the_exact_one(method, monkeypatch):
    data, results = evoked(level=0.2), []
    for size in (np.inf, 0):
        monkeypatch.setattr(model, "LARGE_SCAN", size)
        results.append(locate(data, method, n_sources=1))
    exact, quick = results
    assert np.linalg.norm(quick.sources[0].position - exact.sources[0].position) < 1e-4
    if exact.map is not None:
        assert not np.array_equal(quick.map.values, exact.map.values)
        np.testing.assert_allclose(quick.map.values, exact.map.values, rtol=0.01)


@pytest.mark.parametrize("exponent", [-1, -0.5, 0.5])
@pytest.mark.parametrize(("power", "size"), [(matrix_power, 2), (powers, 3)])
def test_the_powers_of_small_matrices_are_lapacks(power, size, exponent):
    rows = np.random.default_rng(0).standard_normal((20, size, 5))
    rows[0], rows[1, 1], rows[2], rows[3, 0] = 0, 3 * rows[1, 0], np.eye(size, 5), 0
    each = [matrix_power(matrix, exponent) for matrix in gram(rows)]
    np.testing.assert_allclose(power(gram(rows), exponent, 1e-12), each, atol=1e-12)
