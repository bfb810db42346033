"""`bayes` and `dipole-fit` on known sources."""

from dataclasses import replace

import numba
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
    noise_raw,
    off,
    pulse,
    small_problem,
    warned,
)

import quietfield as qf
from quietfield.inference import calibration
from quietfield.report import words
from quietfield.report.page import render


def test_on_gaussian_noise_in_an_exact_head_regions_hold_nine_in_ten(monkeypatch):
    monkeypatch.setattr("quietfield.inference.summary.COURSE_SAMPLES", 2)  # slow, and not needed
    monkeypatch.setattr("quietfield.methods.dipoles.bayes.BEST_SAMPLES", 2)
    problem, rng = small_problem(8, n_sources=1)[0], np.random.default_rng(0)
    root, hits = np.linalg.inv(problem.noise.whitener), []
    method = qf.Bayes(calibrate=False, model_error=0, chains=2, max_steps=7000, ess=60)
    while len(hits) < 150:
        truth = CENTER + rng.uniform(-0.075, 0.075, 3)
        if not 0.02 < np.linalg.norm(truth - CENTER) < 0.075:
            continue
        field = problem.field.patterns(truth, rng.standard_normal(3))[0]
        signal = np.outer(field / np.linalg.norm(field), rng.normal(0, 12, 8))
        data = root @ (signal + rng.standard_normal((34, 8)))
        (source,) = method.solve(replace(problem, data=data, seed=len(hits))).sources
        apart = truth - source.position
        hits.append(apart @ np.linalg.solve(source.covariance, apart) <= 7.815)
    assert 0.85 <= np.mean(hits) <= 0.99  # about 0.91, with a standard error of 0.023


@pytest.fixture(scope="module")
def fitted():
    return qf.fit_noise(noise_raw(make_info(), 5000, level=1), "auto", 50)


@pytest.mark.parametrize("method", ["bayes", "dipole-fit"])
def test_fully_correlated_sources_are_both_found(fitted, method):
    data = evoked(points=(LEFT, RIGHT), level=1, courses=(pulse(), pulse()))
    result = locate(data, method, n_sources=None, noise=fitted)
    assert len(result.sources) == 2 and off(result, [LEFT, RIGHT]) < 2
    assert all(
        s.p_value <= 0.05 and s.active[0] < 0.06 and s.active[1] > 0.1 for s in result.sources
    )
    assert off(locate(data, "music", n_sources=None, noise=fitted), [LEFT, RIGHT]) > 20


def test_the_summary_agrees_with_its_samples(fitted):
    result = locate(evoked(points=(LEFT, RIGHT), level=1), "bayes", n_sources=None, noise=fitted)
    posterior = result.posterior
    assert posterior.converged and posterior.r_hat < 1.05 and posterior.count_probabilities[2] > 0.9
    assert result.map.values.sum() == pytest.approx(2, abs=0.1)
    for index, source in enumerate(result.sources):
        assert (
            np.linalg.norm(
                posterior.positions[posterior.labels == index].mean(axis=0) - source.position
            )
            < 1e-4
        )
        assert np.linalg.norm(posterior.best_positions[index] - source.position) < 1e-3
        truth = 50e-9 * (pulse() if source.position[0] < 0 else pulse(0.12, 17))[100:]
        assert (
            np.mean(
                (source.moment_band[0] - 1e-9 <= truth) & (truth <= source.moment_band[1] + 1e-9)
            )
            > 0.85
        )
        assert np.ptp(source.moment_band, axis=0).max() < 10e-9


def test_noise_alone_rarely_gives_a_source_and_calibration_is_paid_once(fitted, monkeypatch):
    assert not locate(evoked(points=(), level=1), "bayes", n_sources=None, noise=fitted).sources
    monkeypatch.setattr(calibration, "_largest_in_noise", None)
    alarms = [
        bool(
            locate(
                evoked(points=(), level=1, seed=s), "dipole-fit", n_sources=None, noise=fitted
            ).sources
        )
        for s in range(40)
    ]
    assert np.mean(alarms) <= 0.15
    assert warned(
        locate(evoked(points=(), level=1), "dipole-fit", noise=fitted), "sources_not_significant"
    )


def test_one_seed_gives_one_result_on_any_number_of_threads(monkeypatch):
    data, found = evoked(level=1), []
    for threads, seed in ((1, 5), (3, 5), (3, 6)):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        found.append(locate(data, "bayes", seed=seed).positions())
    assert np.array_equal(found[0], found[1]) and not np.array_equal(found[1], found[2])


def test_a_short_budget_and_too_little_noise_are_said_plainly():
    result = locate(evoked(level=1), qf.Bayes(max_steps=50, max_sources=1), n_sources=None)
    assert (
        warned(result, "not_converged")
        and warned(result, "not_calibrated")
        and warned(result, "count_at_bound", most=1)
    )
    assert result.sources[0].p_value is None and result.sources[0].probability is None


@pytest.mark.parametrize(
    ("most", "steps", "draws"), [(15_999, 12_000, 750), (23_999, 16_000, 1000)]
)
def test_chains_grow_by_half_doublings_and_stay_within_their_budget(fitted, most, steps, draws):
    result = locate(evoked(level=1), qf.Bayes(max_steps=most, ess=1e9), noise=fitted)
    assert result.details["steps"] == steps and result.posterior.positions.shape[1] == draws


def test_the_papers_courses_find_the_active_range(fitted):
    course = np.where(np.abs(TIMES - 0.1) < 0.03, np.cos((TIMES - 0.1) * np.pi / 0.06), 0)
    method = qf.Bayes(courses="paper", noise_scale="paper", chains=2, max_steps=7000)
    result = locate(evoked(courses=[course], level=1), method, noise=fitted, exact_head=True)
    first, last = np.nanmedian(result.posterior.active, axis=(0, 1, 2))
    assert off(result) < 2 and 0.04 < first < 0.085 and 0.115 < last < 0.16
    np.testing.assert_allclose(result.sources[0].moment, 50e-9 * course[100:], atol=5e-9)


def test_each_source_has_an_onset_and_the_answer_says_which_came_first(fitted, tmp_path):
    bumps = [
        size * np.exp(-0.5 * ((TIMES - at) / 0.015) ** 2) for at, size in ((0.06, 0.5), (0.11, 1))
    ]
    data = evoked(points=(LEFT, RIGHT), courses=bumps, level=0.5)
    result = locate(data, "bayes", n_sources=None, noise=fitted)
    lead = 0.015 * np.sqrt(2 * np.log(5))  # from a fifth of the peak to the peak
    for source, peak in zip(result.sources, (0.11, 0.06), strict=True):
        assert source.onset_interval[0] <= peak - lead <= source.onset_interval[1]
        assert source.onset == pytest.approx(peak - lead, abs=0.006)
    assert "Source 2 began first" in words.answer(result) and "onset (ms)" in render([result], None)
    result.save(tmp_path / "one", report=False)
    back = qf.read_result(tmp_path / "one")
    assert back.sources[1].onset_interval == result.sources[1].onset_interval
    assert np.array_equal(back.sources[1].region.points, result.sources[1].region.points)
    cut = locate(data, "dipole-fit", n_sources=None, noise=fitted, window=(0.06, 0.196))
    assert [source.onset is None for source in cut.sources] == [False, True]


def test_the_map_agrees_with_the_regions(fitted):
    result = locate(evoked(level=1), "bayes", noise=fitted, spacing=0.004)
    (source,), shown = result.sources, result.map
    region = source.region
    for points, weights in ((shown.positions, shown.values), (region.points, region.weights)):
        spread = np.cov(points.T, aweights=weights, ddof=0)
        assert np.linalg.norm(weights @ points - source.position) < 0.0015
        assert np.trace(spread) == pytest.approx(np.trace(source.covariance), rel=0.4)
