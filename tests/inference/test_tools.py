"""R-hat, the matching of dipoles to sources and the generator, against independent ones."""

import numpy as np
import pytest

from quietfield.inference import chance, convergence, labels
from quietfield.inference.summary import count_probabilities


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
