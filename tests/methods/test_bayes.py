"""The sampler against closed forms, enumeration and data from its own model."""

import itertools
from dataclasses import replace

import numba
import numpy as np
import pytest
from quietfield.methods.bayes.chain import Prior
from quietfield.methods.bayes.sampler import Sampler
from quietfield.methods.dipoles.model import STOP_BAND, Geometry, Weighing
from quietfield.methods.dipoles.scan import Scanner
from quietfield.methods.dipoles.time_basis import correlations, splines
from scipy.linalg import block_diag
from scipy.special import logsumexp
from support import (
    CENTER,
    LEFT,
    RIGHT,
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
from quietfield.head.table import Table
from quietfield.methods.bayes import chance, diagnostics, labels
from quietfield.methods.dipoles import calibration
from quietfield.methods.dipoles import likelihood as lik
from quietfield.noise import temporal


def row(position, orientation=(0, 1, 0), start=0, stop=2, smooth=1, level=1, node=0):
    return np.array(
        [
            *position,
            *np.divide(orientation, np.linalg.norm(orientation)),
            start,
            stop,
            smooth,
            level,
            node,
        ],
        float,
    )


def model_of(problem, size, **options):
    return Weighing(
        Geometry.of(problem), splines(len(problem.times), size), problem.noise, **options
    ).observe(problem.data)


def prior_covariance(dipole, size):
    start, stop, smooth, level = dipole[6:10].astype(int)
    shape = np.array(
        [lik.envelope(start, stop, size, k) * (start <= k < stop) for k in range(size)]
    )
    return lik.LEVEL_STEP ** (2 * level) * np.outer(shape, shape) * correlations(size)[smooth]


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("lags", [1, 34])
def test_marginal_likelihood_equals_the_dense_one(lags, paper):
    problem = small_problem(16)[0]
    poles = np.linspace(0.2, 0.8, lags)[:, None] ** np.arange(16)
    problem = replace(problem, noise=replace(problem.noise, temporal=poles))
    model = model_of(problem, 7, paper_scale=paper)
    rows = np.array([row(LEFT, (0, 1, 1), 1, 6, 2, 3), row(RIGHT, (1, 1, 0), 0, 7, 0, 2)])

    project = np.linalg.pinv(splines(16, 7))
    blocks = [project @ (t + STOP_BAND * np.eye(16)) @ project.T for t in temporal.dense(poles)] * (
        34 // lags
    )
    patterns = problem.field.patterns(rows[:, :3], rows[:, 3:6])
    patterns /= np.sqrt(patterns**2 @ model.terms.weights)[:, None]
    signal = sum(
        np.kron(np.outer(g, g), prior_covariance(d, 7)) for g, d in zip(patterns, rows, strict=True)
    )
    y = (problem.whitened @ project.T).ravel()

    def dense(covariance):
        chi2, d = y @ np.linalg.solve(covariance, y), len(y)
        fit = -(d + 1) / 2 * np.log(1 + chi2 / d) if paper else -(4 + d) / 2 * np.log(1 + chi2 / 4)
        return fit - np.linalg.slogdet(covariance)[1] / 2

    ours = model.log_likelihood(rows) - model.log_likelihood(rows[:0])
    assert ours == pytest.approx(
        dense(block_diag(*blocks) + signal) - dense(block_diag(*blocks)), rel=1e-9
    )


@pytest.mark.parametrize("tabulated", [False, True])
def test_with_no_likelihood_the_sampler_returns_its_prior(tabulated):
    problem = small_problem(4)[0]
    if tabulated:
        axes, gain = problem.head.gain(problem.grid)
        problem = replace(
            problem,
            head=Table.build(problem.grid, axes.swapaxes(1, 2) @ gain, problem.head.mixing, 2),
        )
    model = model_of(problem, 4)
    blind = replace(
        model,
        terms=model.terms._replace(
            precisions=0 * model.terms.precisions, weighted=0 * model.terms.weighted, n_levels=4
        ),
    )
    seeds = np.array([row(LEFT), row(RIGHT, level=2)])
    sampler = Sampler(blind, Prior(0, 3, 0.5), seeds[:0], 4, seed=0)
    sampler._guide(seeds, seeds)  # proposals that are far from the prior must not show
    draws = sampler.run(np.ones(12_000), 40)
    expected = np.exp(-0.5 * np.arange(4))
    np.testing.assert_allclose(
        np.bincount(draws.counts.ravel()) / draws.counts.size, expected / expected.sum(), atol=0.02
    )
    rows = draws.rows[np.arange(3) < draws.counts[..., None]]
    radii = np.linalg.norm(rows[:, :3] - CENTER, axis=1)
    if tabulated:
        assert np.mean(radii) == pytest.approx(
            np.linalg.norm(problem.grid - CENTER, axis=1).mean(), rel=0.03
        )
    else:
        np.testing.assert_allclose(
            np.quantile((radii / 0.081) ** 3, [0.25, 0.5, 0.75]), [0.25, 0.5, 0.75], atol=0.025
        )
    np.testing.assert_allclose(rows[:, :3].mean(axis=0), CENTER, atol=0.002)
    assert np.mean(np.linalg.norm(rows[:, :3] - LEFT, axis=1) < 0.012) < 0.008
    np.testing.assert_allclose(np.mean(rows[:, 3:6] ** 2, axis=0), 1 / 3, atol=0.015)
    ranges = np.unique(rows[:, 6:8], axis=0, return_counts=True)[1]
    np.testing.assert_allclose(ranges / len(rows), np.full(10, 0.1), atol=0.012)


def test_on_a_tiny_problem_the_sampler_matches_enumeration():
    points = np.array([LEFT, LEFT + np.array([0.0, 0.02, 0]), RIGHT])
    problem = small_problem(2, size=0.4e-9, courses=np.ones((2, 2)))[0]
    axes, gain = problem.head.gain(points)
    head = Table.build(points, axes[:, 1:].swapaxes(1, 2) @ gain[:, 1:], problem.head.mixing, 1)
    model = model_of(replace(problem, head=head, grid=points), 2)
    model = replace(model, terms=model.terms._replace(n_levels=2))
    choices = itertools.product(range(3), ((0, 1), (1, 2), (0, 2)), range(5), range(2))
    dipoles = [
        row(points[n], axes[n, 1], *span, smooth, level, n) for n, span, smooth, level in choices
    ]
    exact = {}
    for count in range(3):
        for rows in itertools.product(dipoles, repeat=count):
            weight = model.log_likelihood(np.reshape(rows, (count, lik.WIDTH))) - count * (
                0.3 + np.log(len(dipoles))
            )
            exact.setdefault(tuple(sorted(int(r[lik.NODE]) for r in rows)), []).append(weight)
    total = logsumexp(np.concatenate(list(exact.values())))

    sampler = Sampler(model, Prior(0, 2, 0.3), np.array(dipoles[:1]), 4, seed=0)
    sampler.warm_up(Scanner(model.weighing), np.array(dipoles[:1]), 10)
    draws = sampler.run(np.ones(10_000), 20)
    seen = [
        tuple(sorted(r[:n, lik.NODE].astype(int)))
        for r, n in zip(draws.rows.reshape(-1, 2, lik.WIDTH), draws.counts.ravel(), strict=True)
    ]
    chances = {state: np.exp(logsumexp(weights) - total) for state, weights in exact.items()}
    assert sorted(chances.values())[-3] > 0.05  # several states matter
    for state, share in chances.items():
        assert seen.count(state) / len(seen) == pytest.approx(share, abs=0.015)


def test_on_data_from_its_own_model_regions_cover_95_percent(monkeypatch):
    for name in ("COURSE_SAMPLES", "BEST_SAMPLES"):  # time courses are slow, and not needed here
        monkeypatch.setattr(f"quietfield.methods.bayes.summary.{name}", 2)
    problem, rng = small_problem(8, n_sources=1)[0], np.random.default_rng(0)
    model, root = model_of(problem, 8), np.linalg.inv(problem.noise.whitener)
    method, hits = qf.Bayes(calibrate=False, model_error=0, chains=2, max_steps=14_000, ess=60), []
    while len(hits) < 200:
        start, stop = sorted(rng.choice(9, 2, replace=False))
        truth = row(
            CENTER + rng.uniform(-0.081, 0.081, 3),
            rng.standard_normal(3),
            start,
            stop,
            rng.integers(5),
            rng.integers(7, 11),
        )
        gains, norms = lik.patterns(model.space, model.terms, truth[None])
        if not norms[0]:
            continue
        course = rng.multivariate_normal(np.zeros(8), prior_covariance(truth, 8))
        data = root @ (np.outer(gains[0], course) + rng.standard_normal((34, 8)))
        (source,) = method.solve(replace(problem, data=data, seed=len(hits))).sources
        apart = truth[:3] - source.position
        hits.append(apart @ np.linalg.solve(source.covariance, apart) <= 7.815)
    assert 0.92 <= np.mean(hits) <= 0.98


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
            > 0.9
        )
        assert np.ptp(source.moment_band, axis=0).max() < 10e-9


def test_noise_alone_rarely_gives_a_source_and_calibration_is_paid_once(fitted, monkeypatch):
    assert not locate(evoked(points=(), level=1), "bayes", n_sources=None, noise=fitted).sources
    monkeypatch.setattr(calibration.Calibration, "_measure", None)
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


@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (0.6, 1.0)])
def test_r_hat_and_the_effective_size_are_those_of_arviz(memory, apart):
    from arviz_stats.base import array_stats
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal((4, 750)))
    chains[0] += apart
    for series in (chains, np.round(chains)):
        assert diagnostics.r_hat(series) == pytest.approx(array_stats.rhat(series), rel=1e-9)
        assert diagnostics.effective_size(series) == pytest.approx(
            array_stats.ess(series), rel=0.03
        )


@pytest.mark.parametrize("most", [4, 7])
def test_the_quick_matching_is_the_cheapest(most):
    from scipy.optimize import linear_sum_assignment

    rng = np.random.default_rng(0)
    costs, counts = rng.random((300, most, most - 1)), rng.integers(most + 1, size=300)
    for own, count, chosen in zip(costs, counts, labels._matched(costs, counts), strict=True):
        dipoles, sources = linear_sum_assignment(own[:count])
        assert dict(zip(sources, dipoles, strict=True)) == {
            source: dipole for source, dipole in enumerate(chosen) if dipole >= 0
        }


@pytest.mark.filterwarnings("ignore:overflow")
def test_the_generator_is_splitmix64_and_its_normals_are_normal():
    from scipy.stats import kstest

    assert chance.uniform(np.zeros(1, np.uint64)) == (0xE220A8397B1DCDAF >> 11) / 2**53
    rng = chance.generator(0, 1)
    assert kstest([chance.normal(rng) for _ in range(4000)], "norm").pvalue > 0.01
