"""The count and the regions where the head model is wrong, or the source is no dipole."""

import mne
import numpy as np
import pytest
from support import (
    CENTER,
    LEFT,
    RIGHT,
    TIMES,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    noise_raw,
    off,
    pattern,
    pulse,
    tangent,
    warned,
)

import quietfield as qf
from quietfield.base.arrays import unit
from quietfield.report.page import render
from quietfield.report.paper import finding

SKIRT = np.array([0.0, -0.035, 0.0])
BOTH = ["bayes", "dipole-fit"]


@pytest.fixture(scope="module")
def fitted():
    return qf.fit_noise(noise_raw(make_info(), 5000), "spatial", 50)


def misfitting(points=(LEFT,), courses=None):
    """Strong sources with a weak skirt, in a conductor 9 mm from the one that is assumed."""
    info, head = make_info(), mne.make_sphere_model(np.add(CENTER, [0.003, 0.006, -0.006]), None)
    signal = sum(
        np.outer(pattern(info, point, head) + 0.15 * pattern(info, point + SKIRT, head), course)
        for point, course in zip(points, courses or [pulse()], strict=True)
    )
    return mne.EvokedArray(100e-9 * signal + 0.2 * noise(info, TIMES.shape), info, TIMES[0], nave=1)


def holds(source, truth):
    apart = source.position - truth
    return apart @ np.linalg.solve(source.covariance, apart) <= 7.815


@pytest.mark.parametrize("method", BOTH)
def test_misfit_is_no_source_and_the_region_allows_for_it(fitted, method):
    result = locate(misfitting(), method, n_sources=None, noise=fitted)
    (source,) = result.sources
    assert holds(source, LEFT) and 7.815 * np.linalg.eigvalsh(source.covariance)[-1] < 0.014**2
    assert np.trace(source.noise_covariance) < 0.2 * np.trace(source.covariance)
    assert result.details["dipolar"] and not warned(result, "not_dipolar")


def test_a_head_that_is_wrongly_called_exact_gives_more_sources_and_regions_that_miss(fitted):
    result = locate(misfitting(), "dipole-fit", n_sources=None, noise=fitted, exact_head=True)
    assert len(result.sources) > 1 and not any(holds(each, LEFT) for each in result.sources)
    np.testing.assert_allclose(result.sources[0].covariance, result.sources[0].noise_covariance)


@pytest.mark.parametrize("told", [None, 2])
@pytest.mark.parametrize("second", [pulse(), 0.1 * pulse(0.12, 17)], ids=["lockstep", "weak"])
def test_a_true_second_source_survives(fitted, second, told):
    data = misfitting((LEFT, RIGHT), [pulse(), second])
    result = locate(data, "dipole-fit", n_sources=told, noise=fitted)
    centroids = np.add([LEFT, RIGHT], SKIRT * 0.15 / 1.15)
    assert len(result.sources) == 2 and off(result, centroids) < 12
    assert all(any(holds(source, each) for source in result.sources) for each in centroids)


def test_a_right_head_loses_no_accuracy_to_the_allowance(fitted):
    data = evoked(points=(LEFT, RIGHT))
    exact, allowed = (
        locate(data, "dipole-fit", n_sources=None, noise=fitted, exact_head=said)
        for said in (True, False)
    )
    assert len(allowed.sources) == 2 and off(allowed, exact) < 0.1


SIDES = np.array([[-0.035, 0, 0.06], [0.035, 0, 0.06]])


def upward(points, size, method="dipole-fit", told=None):
    """The result for EEG of parallel dipoles with one time course."""
    info = make_info(("eeg",))
    field = mne_forward(info, points)["sol"]["data"][:, 2::3].sum(axis=1)
    data = np.outer(field, size * pulse()) + noise(info, TIMES.shape)
    model = qf.fit_noise(noise_raw(info, 5000, 1), "spatial", 50)
    return locate(mne.EvokedArray(data, info, TIMES[0]), method, n_sources=told, noise=model)


@pytest.mark.parametrize(("method", "told"), [("bayes", None), ("dipole-fit", 2)])
def test_a_source_on_each_side_is_not_taken_for_one_between_them(method, told):
    result = upward(SIDES, 40e-9, method, told)
    left, right = sorted(result.sources, key=lambda source: source.position[0])
    assert holds(left, SIDES[0]) and holds(right, SIDES[1]) and off(result, SIDES) < 10


def test_a_weak_pair_competes_with_one_source_between_and_both_are_given():
    results = [upward(SIDES, size, "bayes") for size in np.geomspace(2e-9, 10e-9, 6)]
    torn = [r for r in results if {len(e.positions) for e in r.posterior.explanations} >= {1, 2}]
    assert torn and len(results[-1].sources) == 2
    for each in torn[0].posterior.explanations:
        assert each.probability == torn[0].posterior.count_probabilities[len(each.positions)]
        if len(each.positions) == 2:
            assert np.prod(each.positions[:, 0]) < 0
    assert "Other numbers of sources are possible too" in render([torn[0]], None)


@pytest.mark.parametrize(
    "point", [SIDES[0], CENTER + np.array([0.005, 0, 0])], ids=["side", "deep"]
)
def test_the_prior_invents_no_twin_and_hides_no_deep_source(point):
    result = upward([point], 30e-9, "bayes")
    assert len(result.sources) == 1 and holds(result.sources[0], point) and off(result, point) < 6
    assert result.posterior.count_probabilities[1] > 0.8


def test_an_area_whose_parts_face_other_ways_and_fire_in_turn_is_one_source(fitted):
    data, outward = evoked(), unit(LEFT - CENTER)
    other = mne_forward(data.info, LEFT)["sol"]["data"] @ np.cross(outward, tangent(LEFT))
    data.data += 20e-9 * np.outer(other, pulse(0.105))
    result = locate(data, "bayes", n_sources=None, noise=fitted)
    assert len(result.sources) == 1 and off(result) < 2 and result.gof > 0.95
    assert (
        len(locate(data, "dipole-fit", n_sources=None, noise=fitted, exact_head=True).sources) == 2
    )


@pytest.mark.parametrize("method", BOTH)
def test_a_clip_with_no_baseline_has_its_source(method):
    clip = misfitting().crop(0)
    clip.data += 30 * (evoked(level=0).crop(0).data)
    result = locate(clip, method, n_sources=None, noise_model="white")
    assert off(result) < 2 and len(result.sources) == 1
    assert warned(result, "noise_guessed") and not warned(result, "not_calibrated")


@pytest.mark.parametrize("method", BOTH)
def test_a_response_that_is_not_dipolar_gets_its_best_sources_and_a_distributed_map(fitted, method):
    data, rough = evoked(), unit(np.random.default_rng(0).standard_normal(102))
    data.data += np.linalg.norm(data.data[:, 120]) * np.outer(rough, pulse())
    result = locate(data, method, n_sources=None, noise=fitted)
    assert off(result) < 20 and warned(result, "not_dipolar")
    assert result.other_maps["distributed"].name == "sLORETA"
    assert result.details["error_sizes"][0] > 1.3 and "do not describe" in finding(result)


@pytest.mark.parametrize("method", BOTH)
def test_no_source_is_only_for_a_window_that_is_like_its_noise(fitted, method):
    data = evoked(courses=[0 * pulse()])
    assert not locate(data, method, n_sources=None, noise=fitted).sources
    data.data[:, TIMES >= 0] *= 2
    result = locate(data, method, n_sources=None, noise=fitted)
    assert result.sources and result.p_value <= 0.05
