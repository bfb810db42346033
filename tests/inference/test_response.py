"""The test for a response holds its rate, and finds what is there."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import mne
import numpy as np
import pytest
from scipy.fft import dct
from scipy.signal import lfilter
from support import LEFT, SFREQ, TIMES, evoked, real, small_problem, sphere

import quietfield as qf
from quietfield.head.model import Field
from quietfield.inference.response import Detector
from quietfield.methods.problem import Problem
from quietfield.noise import trials as permuting
from quietfield.noise.model import NoiseModel
from quietfield.noise.temporal import cosine_variances, dense
from quietfield.noise.trials import Trials

QUICK = {"head": sphere(), "spacing": 0.015}


@cache
def base_problem():
    return small_problem()[0]


def background(rng, gain, count, n_times=12):
    """Slow dipoles all over the brain, with Student's t(3) sizes in trials and in time."""
    moments = lfilter([1], [1, -0.9], rng.standard_t(3, (count, len(gain), n_times)))
    return rng.standard_t(3, (count, 1, 1)) * (gain.T @ moments)


def problem_of(first, second=None, seed=0):
    """Its noise model is white, and so quite wrong."""
    base = base_problem()
    sides = [Trials(len(each), each.__getitem__) for each in (first, second) if each is not None]
    data = first.mean(axis=0) - (0 if second is None else second.mean(axis=0))
    noise = NoiseModel("white", np.eye(len(data)) / first.std())
    given = {"trials": sides[0]} if second is None else {"conditions": tuple(sides)}
    times = np.arange(data.shape[1]) / SFREQ
    return Problem(data, times, base.head, noise, base.grid[::8], seed=seed, **given)


def gains():
    base = base_problem()
    gain = Field.of(base.head).at(base.grid[:: len(base.grid) // 20])[1]
    return gain.reshape(-1, gain.shape[2])


@pytest.mark.parametrize("sizes", [(8,), (30,), (6, 18)])
def test_coloured_heavy_tailed_noise_has_a_response_in_5_percent(sizes):
    """At a true rate of 15 %, 18 or fewer of 200 would have a chance of under 1 %."""
    rng, gain = np.random.default_rng(0), gains()
    sets = ([background(rng, gain, size) for size in sizes] for _ in range(200))
    p_values = np.array([problem_of(*s, seed=n).response().p_value for n, s in enumerate(sets)])
    assert 2 <= np.sum(p_values <= 0.05) <= 18
    assert 0.4 < np.mean(p_values <= 0.5) < 0.6


@pytest.mark.parametrize("cycles", [0, 5], ids=["slow", "fast"])
def test_a_response_of_any_waveform_is_found(cycles):
    rng, gain = np.random.default_rng(1), gains()
    noise = background(rng, gain, 30, 60)
    field = Field.of(base_problem().head).at(LEFT)[1][0, 0]
    signal = np.outer(field, np.cos(4 * np.pi * cycles * np.arange(60) / 60))
    test = problem_of(noise + 0.6 * noise.std() / signal.std() * signal).response()
    assert test.exact and test.p_value <= 0.01


def test_few_trials_are_permuted_in_every_way():
    signs = np.sign(permuting.flipped_signs(6, 199, 0))
    assert len(np.unique(signs, axis=0)) == 32
    assert (signs[0] == 1).all() and (signs[:, 0] == 1).all()
    labels = permuting.dealt_labels(2, 4, 199, 0)
    assert [tuple(np.flatnonzero(row > 0)) for row in labels] == list(combinations(range(6), 2))
    np.testing.assert_allclose(labels.sum(axis=1), 0, atol=1e-12)


def test_variances_of_cosines_are_those_of_the_literal_transform():
    lags = np.array([0.9 ** np.arange(17) * np.cos(0.7 * np.arange(17))])
    basis = dct(np.eye(17), norm="ortho", axis=0)
    literal = np.diag(basis @ dense(lags)[0] @ basis.T)
    for temporal in (lags, dense(lags)):
        np.testing.assert_allclose(cosine_variances(temporal, 17)[0], literal, atol=1e-12)


@pytest.mark.parametrize("method", ["bayes", "rap-music", "minimum-norm", "champagne"])
def test_the_p_value_decides_and_is_stored(method, tmp_path):
    found = qf.localize(evoked(), (0.04, 0.12), method, **QUICK)
    assert found.sources and found.p_value <= 0.01
    silent = qf.localize(evoked(points=()), (0.04, 0.12), method, **QUICK)
    assert not silent.sources and silent.p_value > 0.05
    silent.save(tmp_path / "out", report=False)
    again = qf.read_result(tmp_path / "out")
    assert again.p_value == silent.p_value and not again.details.get("count_probabilities")


def test_with_no_noise_there_is_no_p_value():
    data = evoked().crop(TIMES[100])
    result = qf.localize(data, (0.04, 0.12), "rap-music", noise_model="white", **QUICK)
    assert result.sources and result.p_value is None


def test_five_spikes_are_in_the_left_temporal_lobe():
    spikes = mne.read_epochs(real("spikes/five-spikes-epo.fif"))
    result = qf.localize(spikes, (-0.024, 0), "dipole-fit", noise=(-2, -0.2))
    assert result.p_value <= 0.05
    assert np.linalg.norm(1e3 * result.positions("mni152")[0] - [-38, 5, -30]) < 25


@pytest.mark.parametrize(("n_unseen", "mixed"), [(3, False), (3, True), (200, False)])
def test_the_scan_is_the_power_that_the_best_dipole_explains(n_unseen, mixed):
    base, rng = base_problem(), np.random.default_rng(0)
    points, rank = base.grid[::40], len(base.data)
    noise = NoiseModel("white", np.eye(rank))
    deviations = rng.uniform(1, 2, (rank, 3))
    windows, unseen = rng.standard_normal((4, rank, 3)), rng.standard_normal((3, n_unseen, rank))
    mixing = rng.standard_normal((9, 4)) if mixed else None
    detector = Detector(base.head, points, noise, 0.05)
    found = detector._scans(noise, deviations, windows, unseen, mixing=mixing)

    windows = np.tensordot(mixing, windows, 1) if mixed else windows
    explained = np.zeros((3, len(points), len(windows)))
    for cosine in range(3):
        root = np.linalg.cholesky(np.eye(rank) + unseen[cosine].T @ unseen[cosine])
        data = np.linalg.solve(root, windows[..., cosine].T)
        for point, gain in enumerate(Field.of(base.head).at(points)[1]):
            basis = np.linalg.qr(np.linalg.solve(root, (gain / deviations[:, cosine]).T))[0]
            explained[cosine, point] = np.sum((basis.T @ data) ** 2, axis=0)
    np.testing.assert_allclose(found[:, 0], explained[0].max(axis=0), rtol=1e-3)
    np.testing.assert_allclose(found[:, 1], explained.sum(axis=0).max(axis=0), rtol=1e-3)


def test_windows_that_serve_at_several_levels_give_the_p_values_of_fresh_ones(monkeypatch):
    problem = small_problem(8, n_sources=1)[0]
    detector = Detector(problem.head, problem.grid[::20], problem.noise, 0.05)
    white = np.random.default_rng(0).standard_normal((30, *problem.data.shape))
    windows = np.linalg.inv(problem.noise.whitener) @ white * np.linspace(1, 2.0, 30)[:, None, None]
    shared = np.array([detector.against_model(each, 0).p_value for each in windows])
    monkeypatch.setattr("quietfield.inference.response.LEVELS_PER_SCAN", 1)
    thorough = replace(detector, false_alarm_rate=0.005)  # 1,999 draws
    fresh = np.array([thorough.against_model(each, 1).p_value for each in windows])
    assert fresh.min() < 0.03 and fresh.max() > 0.3
    np.testing.assert_allclose(shared, fresh, rtol=0.3, atol=0.01)
