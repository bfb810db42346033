"""The test of a maximum keeps its rate, and its threshold and p-value agree."""

import numpy as np
import pytest

from quietfield.noise.maxima import Maxima


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.3])
@pytest.mark.parametrize("draws", [0, 18, 19, 30, 99, 200])
def test_of_all_ranks_of_the_data_just_the_rates_share_passes(draws, rate):
    values = np.random.default_rng(0).permutation(draws + 1).astype(float)
    tests = [(Maxima(np.delete(values, i), "noise", rate), each) for i, each in enumerate(values)]
    passed = [own > maxima.threshold for maxima, own in tests]
    assert passed == [maxima.p_value(own) <= rate for maxima, own in tests]
    assert sum(passed) == round(100 * rate) * (draws + 1) // 100
    assert tests[0][0].can_test == any(passed)


def test_a_tie_counts_for_the_noise():
    maxima = Maxima(np.arange(19.0), "noise")
    assert (maxima.threshold, maxima.p_value(18), maxima.p_value(18.5)) == (18, 0.1, 0.05)
