"""R-hat, the matching of dipoles to sources and the generator, against independent ones."""

import numpy as np
import pytest

from quietfield.inference import chance, convergence, labels
from quietfield.inference.scan import Scanner
from quietfield.inference.summary import count_probabilities
from quietfield.model.error import SIZES, Variances


@pytest.mark.parametrize("directions", [1, 2, 3])
def test_the_highest_score_is_that_of_a_whole_scan(directions):
    rng = np.random.default_rng(directions)
    gain, residuals = rng.standard_normal((200, directions, 20)), rng.standard_normal((23, 5, 20))
    axes = np.tile(np.eye(3)[:directions], (200, 1, 1))
    scanner = Scanner(axes, 1e-7 * gain, rng.uniform(0.5, 2, (5, 20)), rng.uniform(1, 9, 5))
    whole = [scanner.scan(residual)[0].max() for residual in residuals]
    np.testing.assert_allclose(scanner.highest(residuals), whole, rtol=1e-4)


def test_a_diffuse_response_has_its_size_over_all_modes_and_no_more_than_a_mode_has():
    shares, levels = np.array([0.9, 0.08, 0.02, 0]), np.arange(len(SIZES))
    found = Variances(*[np.zeros(0)] * 5, shares).diffuse_shares(levels)
    np.testing.assert_allclose(found.sum(axis=1), SIZES[:, 1] ** 2, atol=1e-12)
    np.testing.assert_allclose(found[-1], [0.15, 0.08, 0.02, 0])


@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (0.6, 1.0)])
def test_r_hat_and_the_effective_size_are_those_of_arviz(memory, apart):
    from arviz_stats.base import array_stats
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal((4, 750)))
    chains[0] += apart
    for series in (chains, np.round(chains)):
        assert convergence.r_hat(series) == pytest.approx(array_stats.rhat(series), rel=1e-9)
        assert convergence.effective_size(series) == pytest.approx(
            array_stats.ess(series), rel=0.03
        )


@pytest.mark.parametrize("most", [4, 7])
def test_the_quick_matching_is_the_cheapest(most):
    from scipy.optimize import linear_sum_assignment

    rng = np.random.default_rng(0)
    costs, counts = rng.random((300, most, most - 1)), rng.integers(most + 1, size=300)
    for own, count, chosen in zip(costs, counts, labels.matched(costs, counts), strict=True):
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


def test_stated_counts_are_less_sure_than_the_samples_except_in_an_exact_head():
    counts = np.repeat([1, 2], [900, 100])
    assert count_probabilities(counts, 3, True).tolist() == [0, 0.9, 0.1, 0]
    stated = count_probabilities(counts, 3, False)
    assert stated.sum() == pytest.approx(1) and stated[0] == 0 < stated[3] < 0.01
    assert stated[1] == pytest.approx(0.97 / (1 + 9**-0.7))
    assert count_probabilities(np.full(50, 2), 2, False).tolist() == [0, 0, 1]
