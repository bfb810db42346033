"""The count and the regions where the head model is wrong, or the source is no dipole."""

import mne
import numpy as np
import pytest
from support import (
    CENTER,
    LEFT,
    RIGHT,
    TIMES,
    doubted,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    noise_raw,
    off,
    pattern,
    pulse,
    warned,
)

import quietfield as qf
from quietfield.base.arrays import unit
from quietfield.methods.dipoles import options
from quietfield.report.page import render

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
    assert holds(source, LEFT) and 7.815 * np.linalg.eigvalsh(source.covariance)[-1] < 0.012**2
    assert np.trace(source.noise_covariance) < 0.1 * np.trace(source.covariance)
    assert result.details["set_aside"] and "tested and set aside" in render([result], None)


def test_a_head_that_is_wrongly_called_exact_gives_more_sources_and_regions_that_miss(fitted):
    result = locate(misfitting(), "dipole-fit", n_sources=None, noise=fitted, exact_head=True)
    assert len(result.sources) > 1 and not any(holds(each, LEFT) for each in result.sources)
    assert not result.details["set_aside"]
    np.testing.assert_allclose(result.sources[0].covariance, result.sources[0].noise_covariance)


@pytest.mark.parametrize("told", [None, 2])
@pytest.mark.parametrize("second", [pulse(), 0.1 * pulse(0.12, 17)], ids=["lockstep", "weak"])
def test_a_true_second_source_survives(fitted, second, told):
    data = misfitting((LEFT, RIGHT), [pulse(), second])
    result = locate(data, "dipole-fit", n_sources=told, noise=fitted)
    assert len(result.sources) == 2 and off(result, [LEFT, RIGHT]) < 8


def test_a_right_head_loses_no_accuracy_to_the_allowance(fitted):
    data = evoked(points=(LEFT, RIGHT))
    exact, allowed = (
        locate(data, "dipole-fit", n_sources=None, noise=fitted, exact_head=said)
        for said in (True, False)
    )
    assert len(allowed.sources) == 2 and off(allowed, exact) < 0.1


def test_an_area_whose_parts_fire_in_turn_is_one_source(fitted):
    points = LEFT + np.array([[0, 0.005, 0], [0, -0.005, 0]])
    data = evoked(points=points, courses=(pulse(), pulse(0.095)))
    result = locate(data, "bayes", n_sources=None, noise=fitted)
    assert len(result.sources) == 1 and all(holds(result.sources[0], point) for point in points)
    assert [each["cause"] for each in result.details["set_aside"]] == ["extent"]
    assert result.posterior.converged
    exact = locate(data, "dipole-fit", n_sources=None, noise=fitted, exact_head=True)
    assert len(exact.sources) == 2


def test_a_region_covers_the_pull_of_a_source_that_is_too_weak_to_count(fitted):
    beside = LEFT + np.array([0.012, 0.03, 0.005])
    data = evoked(points=(LEFT, beside), courses=(0.1 * pulse(), 0.06 * pulse()))
    free, told = (
        locate(data, "dipole-fit", n_sources=count, noise=fitted, exact_head=True)
        for count in (None, 1)
    )
    (source,) = free.sources
    values, vectors = np.linalg.eigh(source.covariance - told.sources[0].covariance)
    pull = source.position - LEFT
    assert values[-1] > 0.1 * np.trace(told.sources[0].covariance)
    assert abs(vectors[:, -1] @ pull) > 0.7 * np.linalg.norm(pull)


@pytest.mark.parametrize("method", BOTH)
def test_a_clip_with_no_baseline_takes_its_level_from_what_the_fit_leaves(method):
    clip = misfitting().crop(0)
    clip.data += 30 * (evoked(level=0).crop(0).data)
    result = locate(clip, method, n_sources=None, noise_model="white")
    assert off(result) < 2 and len(result.sources) == 1 and 0.2 < result.chi2 < 5
    assert warned(result, "noise_guessed") and not warned(result, "not_calibrated")
    assert not warned(result, "dipoles_fit_poorly")


def test_what_no_dipole_explains_does_not_hide_a_source_in_lockstep(fitted, monkeypatch):
    data = evoked(points=(LEFT, RIGHT), courses=(pulse(), 0.8 * pulse()))
    rough = np.random.default_rng(0).standard_normal(len(data.data))
    data.data += 1.5 * np.linalg.norm(data.data[:, 120]) * np.outer(unit(rough), pulse())
    monkeypatch.setattr(options, "NO_MISFIT", np.inf)
    assert len(locate(data, "dipole-fit", n_sources=None, noise=fitted).sources) < 2
    monkeypatch.undo()
    result = locate(data, "dipole-fit", n_sources=None, noise=fitted)
    best = locate(data, "dipole-fit", n_sources=2, noise=fitted, exact_head=True)
    assert len(result.sources) == 2 and off(result, best) < 5


SIDES = np.array([[-0.035, 0, 0.06], [0.035, 0, 0.06]])


def upward(points, size, method="dipole-fit", told=None):
    """The result for EEG of parallel dipoles with one time course."""
    info = make_info("eeg")
    field = mne_forward(info, points)["sol"]["data"][:, 2::3].sum(axis=1)
    data = np.outer(field, size * pulse()) + noise(info, TIMES.shape)
    model = qf.fit_noise(noise_raw(info, 5000, 1), "spatial", 50)
    return locate(mne.EvokedArray(data, info, TIMES[0]), method, n_sources=told, noise=model)


@pytest.mark.parametrize(("method", "told"), [("bayes", None), ("dipole-fit", 2)])
def test_a_source_on_each_side_is_not_taken_for_one_between_them(method, told):
    result = upward(SIDES, 40e-9, method, told)
    left, right = sorted(result.sources, key=lambda source: source.position[0])
    assert holds(left, SIDES[0]) and holds(right, SIDES[1]) and off(result, SIDES) < 10


def test_a_pair_that_is_too_weak_to_count_is_named_and_covered():
    result = upward(SIDES, 10e-9)
    (source,) = result.sources
    (doubt,) = doubted(result.diagnostics, "midline_may_be_pair")
    named = np.sort(np.array(doubt["positions_mm"])[:, 0])
    np.testing.assert_allclose(named, 1e3 * SIDES[:, 0], atol=15)
    assert np.sqrt(7.815 * source.covariance[0, 0]) > np.abs(SIDES - source.position)[:, 0].max()
    central = upward([SIDES.mean(axis=0)], 20e-9)
    assert len(central.sources) == 1 and not warned(central, "midline_may_be_pair")
