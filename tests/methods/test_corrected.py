"""Thresholds of maps, against a plain scan of every window of noise."""

from dataclasses import replace

import numpy as np
import pytest
from support import LEFT, small_problem

import quietfield as qf
from quietfield.noise.model import HeldOut
from quietfield.noise.null import Null


def with_noise(size, count=39):
    problem = small_problem(20, size=size, points=(LEFT,))[0]
    windows = problem.noise.sample(count, 20, seed=1)
    return replace(problem, n_sources=1, held_out=Null((HeldOut(problem.noise, windows),), "noise"))


def maps_of_noise(method, problem):
    windows = problem.held_out.parts[0].windows
    return [method.solve(replace(problem, data=w, held_out=Null())).map for w in windows]


@pytest.mark.parametrize("kind", ["dspm", "sloreta", "current"])
def test_minimum_norms_threshold_is_a_quantile_of_the_largest_values(kind):
    problem, method = with_noise(20e-9), qf.MinimumNorm(kind=kind, snr=3)
    estimate, tops = method.solve(problem), [m.series.max() for m in maps_of_noise(method, problem)]
    np.testing.assert_allclose(estimate.details.test.null, tops, rtol=1e-3)
    assert estimate.map.threshold == pytest.approx(np.sort(tops)[-2], rel=1e-3)
    assert estimate.sources[0].p_value == 1 / 40
    assert method.solve(with_noise(0)).sources[0].p_value > 0.05


@pytest.mark.parametrize("orientation", ["vector", "best"])
def test_the_beamformers_threshold_bounds_the_index_of_noise(orientation):
    problem, method = with_noise(20e-9), qf.Lcmv(orientation=orientation)
    estimate = method.solve(problem)
    tops = np.array([each.values.max() for each in maps_of_noise(method, problem)])
    quiet = method.solve(with_noise(0))
    assert np.mean(tops > quiet.map.threshold) <= 0.05 and quiet.map.threshold < 1.5 * tops.max()
    assert estimate.sources[0].p_value == 1 / 40 < 0.05 < quiet.sources[0].p_value


def test_too_few_windows_give_no_threshold():
    estimate = qf.MinimumNorm().solve(with_noise(20e-9, count=10))
    assert estimate.map.threshold is None and estimate.sources[0].p_value is None
