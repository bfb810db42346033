"""The tests of a group, against SciPy's and against Hotelling's formula."""

import numpy as np
import pytest
from scipy import stats

import quietfield as qf
from quietfield.group import maps
from quietfield.group.lattice import lattice
from quietfield.group.permutation import Design
from quietfield.group.person import binning


def p_value(design, values):
    t_values, largest = design.test(values)
    return design.null(largest).p_value(t_values.max())


def test_every_flip_gives_scipys_exact_p_value():
    values = np.random.default_rng(0).normal(0.7, 1, 8)
    design = Design.of(8, 0, 999, 0)

    def size(own, axis=-1):
        return np.abs(stats.ttest_1samp(own, 0, axis=axis).statistic)

    exact = stats.permutation_test(
        [values], size, permutation_type="samples", alternative="greater"
    )
    assert design.every and p_value(design, values[:, None, None]) == pytest.approx(exact.pvalue)
    assert design.test(values[:, None, None])[0] == pytest.approx(size(values), rel=1e-4)


@pytest.mark.parametrize("sizes", [(4, 5), (4, 4), (3, 9)])
@pytest.mark.parametrize("best_direction", [False, True])
def test_two_groups_have_welchs_t_and_no_less_than_the_exact_p_value(sizes, best_direction):
    values = np.random.default_rng(0).normal(0.7 * (np.arange(sum(sizes)) < sizes[0]))
    design, samples = Design.of(*sizes, 999, 0), np.split(values, [sizes[0]])

    def size(first, second, axis=-1):
        welch, freedom = stats.ttest_ind(first, second, axis=axis, equal_var=False), len(values) - 2
        return np.sqrt(freedom * ((1 + welch.statistic**2 / welch.df) ** (welch.df / freedom) - 1))

    exact = stats.permutation_test(samples, size, alternative="greater").pvalue
    (t_value,), largest = design.test(values[:, None, None], best_direction)
    assert design.every and t_value == pytest.approx(size(*samples), rel=1e-4)
    assert exact - 1e-9 <= design.null(largest).p_value(t_value) < exact + 0.1


@pytest.mark.parametrize("spreads", [(1, 1), (2, 1), (1, 2)])
def test_ten_against_thirty_hold_their_rate_and_find_an_effect(spreads):
    """A quarter of the tests do not differ in spread, so no common factor describes the groups."""
    rng, alarms, found = np.random.default_rng(0), [], []
    scales = np.ones((40, 120, 1))
    scales[:, :90] = np.repeat(spreads, (10, 30))[:, None, None]
    for study in range(300):
        design, values = Design.of(10, 30, 99, study), scales * rng.standard_normal((40, 120, 1))
        alarms.append(p_value(design, values) <= 0.05)
        if study < 30:
            values[:10, -1] += 2.6
            found.append(p_value(design, values) <= 0.05)
    assert np.mean(alarms) <= 0.08 and np.mean(found) >= 0.85


@pytest.mark.parametrize("sizes", [(5, 0), (3, 3), (2, 30)])
def test_too_few_people_are_refused(sizes):
    with pytest.raises(qf.InputError, match="few"):
        Design.of(*sizes, 999, 0)


def test_the_map_is_hotellings_t():
    currents = np.random.default_rng(0).normal(3e-10, 1e-9, (12, len(lattice().points), 3))
    found = maps.maps(
        maps.Currents(currents.astype("f4"), None), Design.of(12, 0, 99, 0), lattice().points[:5]
    )
    for index, own in enumerate(currents.swapaxes(0, 1)[:5]):
        mean = own.mean(axis=0)
        assert found[0].values[index] == pytest.approx(np.linalg.norm(mean), rel=1e-4)
        expected = 12 * mean @ np.linalg.solve(np.cov(own.T), mean)
        assert found[1].values[index] ** 2 == pytest.approx(expected, rel=1e-3)


def test_the_map_of_two_equal_groups_is_hotellings_t():
    values = np.random.default_rng(0).standard_normal((12, 1, 3)) @ np.triu(np.ones((3, 3)))
    values[6:] = np.add(values[:6], [1, 0, -1])
    expected = 3 * np.array([1, 0, -1]) @ np.linalg.solve(np.cov(values[:6, 0].T), [1, 0, -1])
    t_values = Design.of(6, 6, 99, 0).test(values, best_direction=True)[0]
    assert t_values**2 == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("sfreq", [100, 1000])
def test_bins_of_a_line_are_its_values_at_their_middles(sfreq):
    times, edges = np.arange(0, 0.1001, 1 / sfreq), np.linspace(0, 0.1, 17)
    np.testing.assert_allclose(binning(times, edges) @ times, (edges[1:] + edges[:-1]) / 2)
