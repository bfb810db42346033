"""The tests of a group, against SciPy's and against Hotelling's formula."""

import numpy as np
import pytest
from scipy import stats

import quietfield as qf
from quietfield.group import maps
from quietfield.group.lattice import lattice
from quietfield.group.permutation import Design
from quietfield.group.person import binning


@pytest.mark.parametrize("sizes", [(8, 0), (4, 5), (4, 4)])
def test_every_permutation_gives_scipys_exact_p_value(sizes):
    values = np.random.default_rng(0).normal(0.7 * (np.arange(sum(sizes)) < sizes[0]))
    design = Design.of(*sizes, 999, 0)
    (share,), maxima = design.test(values[:, None, None])
    if sizes[1]:
        samples, kind, test = np.split(values, [sizes[0]]), "independent", stats.ttest_ind
    else:
        samples, kind, test = (
            [values],
            "samples",
            lambda x, axis: stats.ttest_1samp(x, 0, axis=axis),
        )

    def size(*own, axis=-1):
        return np.abs(test(*own, axis=axis).statistic)

    exact = stats.permutation_test(samples, size, permutation_type=kind, alternative="greater")
    assert design.every and maxima.p_value(share) == pytest.approx(exact.pvalue)
    assert design.t_values(share) == pytest.approx(size(*samples), rel=1e-4)


@pytest.mark.parametrize("sizes", [(5, 0), (3, 3), (1, 30)])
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


@pytest.mark.parametrize("sfreq", [100, 1000])
def test_bins_of_a_line_are_its_values_at_their_middles(sfreq):
    times, edges = np.arange(0, 0.1001, 1 / sfreq), np.linspace(0, 0.1, 17)
    np.testing.assert_allclose(binning(times, edges) @ times, (edges[1:] + edges[:-1]) / 2)
