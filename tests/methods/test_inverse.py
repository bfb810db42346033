"""The one minimum norm: on plain arrays, as a map computed when asked for, and once stored."""

from dataclasses import replace

import numpy as np
import pytest
from support import TIMES, evoked, locate, make_info, small_problem

import quietfield as qf
from quietfield.base.storage import Stored
from quietfield.methods.linear.inverse import minimum_norm_filters
from quietfield.results import migration, schema


def assert_close(found, expected, share=1e-6):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


@pytest.mark.parametrize(
    ("kind", "depth"), [("current", 0.8), ("dspm", 0), ("sloreta", 0), ("eloreta", 0)]
)
def test_filters_of_an_array_give_the_methods_map(kind, depth):
    problem = small_problem(3, n_sources=0)[0]
    series = qf.MinimumNorm(kind=kind, snr=3, depth=depth).solve(problem).map.series
    for precision, share in ((float, 1e-6), (np.float32, 1e-2)):
        gain = problem.field.at(problem.grid)[1].astype(precision)
        filters = minimum_norm_filters(gain, kind, 3, depth)
        assert filters.dtype == precision
        assert_close(np.linalg.norm(filters @ problem.whitened, axis=1), series, share)


def test_a_stored_map_is_computed_again_and_takes_no_room(tmp_path):
    result = locate(evoked(make_info(every=3)), "minimum-norm", window=(0, None))
    result.save(tmp_path, report=False)
    back = qf.read_result(tmp_path)
    assert result.map.series.shape[1] == np.sum(TIMES >= 0)
    assert (tmp_path / "arrays.npz").stat().st_size < result.map.series.nbytes / 2
    assert_close(back.map.currents, result.map.currents)
    assert_close(back.to_stc().data, result.map.series)
    assert_close(back.map.values, np.sqrt(np.mean(back.map.series**2, axis=1)))


@pytest.mark.parametrize("kind", ["dspm", "sloreta"])
def test_the_earlier_operator_of_a_cortex_gives_its_filters(kind):
    """It was stored as each node's covariance and scale, and one precision matrix."""
    rng = np.random.default_rng(0)
    gain, factors = rng.standard_normal((20, 3, 8)), rng.standard_normal((20, 3, 3))
    covariances = factors @ factors.mT
    total = np.einsum("pxr,pxy,pys->rs", gain, covariances, gain)
    gamma = 0.01 * np.linalg.eigvalsh(total)[-1]
    precision = np.linalg.inv(total + gamma * np.eye(8))
    rows = covariances @ gain @ precision
    variances = rows * (rows if kind == "dspm" else covariances @ gain / gamma)
    old = {"kind": kind, "covariances": covariances, "precision": precision, "signal": np.eye(8)}
    tree = {"filters": Stored("Filters", {"rule": Stored("Cortical", old)})}
    migration._update_minimum_norm(tree, {"details": {"gamma": 0.01}})
    reader = replace(schema.RESULT, root=replace(schema.RESULT.root, keys={"rule": "rule"}))
    inverse = reader.build(tree["filters"].fields)["rule"].inverse
    found = inverse.filters(kind, covariances @ gain @ inverse.vectors) @ inverse.vectors.T
    assert_close(found, rows / np.sqrt(variances.sum(axis=(1, 2)))[:, None, None])
