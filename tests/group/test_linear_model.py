"""The permutation test over people, against SciPy, MNE and literal formulas."""

import mne
import numpy as np
import pytest
from scipy import stats

import quietfield as qf
from quietfield.group.clusters import cluster_masses, corrected, with_steps, within
from quietfield.group.design import Design
from quietfield.group.permutation import PermutationTest


def design_of(count, effect=None, **columns):
    labels = [f"p{n}" for n in range(count)]
    by_label = {name: dict(zip(labels, own, strict=True)) for name, own in columns.items()}
    return Design.of(labels, by_label, effect)


def two_groups(first, second):
    return design_of(first + second, "group", group=["a"] * first + ["b"] * second)


def test_every_flip_gives_scipys_exact_p_value():
    values = np.random.default_rng(0).normal(0.7, 1, 8)
    test = PermutationTest.of(design_of(8), 999)

    def size(own, axis=-1):
        return np.abs(stats.ttest_1samp(own, 0, axis=axis).statistic)

    exact = stats.permutation_test(
        [values], size, permutation_type="samples", alternative="greater"
    )
    assert test.is_exhaustive and test.p_values(values[:, None]) == pytest.approx([exact.pvalue])
    assert test.run(values[:, None])[0] == pytest.approx(size(values), rel=1e-4)


@pytest.mark.parametrize("sizes", [(4, 5), (4, 4), (3, 9)])
@pytest.mark.parametrize("best_direction", [False, True])
def test_two_groups_have_welchs_t_and_no_less_than_the_exact_p_value(sizes, best_direction):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(["a", "b"], sizes))
    values = rng.normal(0.7 * (groups == "a"))
    test = PermutationTest.of(design_of(len(values), "group", group=groups.tolist()), 999)
    samples = values[groups == "a"], values[groups == "b"]

    def size(first, second, axis=-1):
        return np.abs(stats.ttest_ind(first, second, axis=axis, equal_var=False).statistic)

    exact = stats.permutation_test(samples, size, alternative="greater").pvalue
    (t_value,), _, maxima = test.run(values[:, None], best_direction=best_direction)
    assert test.is_exhaustive and t_value == pytest.approx(size(*samples), rel=1e-4)
    assert np.mean(np.append(maxima[: test.first_bootstrap - 1], np.inf) >= t_value) == exact
    assert exact - 1e-9 <= test.null(maxima).p_value(t_value) < exact + 0.1


@pytest.mark.parametrize("effect", [None, "score"])
def test_each_draw_is_a_literal_freedman_lane_refit(effect):
    rng = np.random.default_rng(0)
    age, score, values = rng.standard_normal((3, 15))
    site = ["a", "b", "c"] * 5
    test = PermutationTest.of(design_of(15, effect, age=age, score=score, site=site), 99)
    others = np.column_stack([age, np.equal(site, "a"), np.equal(site, "b"), score])
    model = np.column_stack([np.ones(15), others - others.mean(axis=0)])
    column = -1 if effect else 0
    nuisance = np.delete(model, column, axis=1)
    fitted = nuisance @ np.linalg.lstsq(nuisance, values)[0]
    inverse = np.linalg.pinv(model)
    expected = []
    for rows, signs in zip(test.rows, test.signs, strict=True):
        drawn = fitted.copy()
        drawn[rows] += signs * (values - fitted)
        squares = (drawn - model @ inverse @ drawn) ** 2 / (1 - np.diag(model @ inverse))
        expected.append(abs(inverse[column] @ drawn) / np.sqrt(inverse[column] ** 2 @ squares))
    t_values, _, maxima = test.run(values[:, None])
    np.testing.assert_allclose([*t_values, *maxima], expected, rtol=1e-3, atol=1e-4)


def test_three_equal_groups_have_the_f_of_an_anova():
    values = np.random.default_rng(0).normal(np.repeat([0, 1, 0.5], 5))
    design = design_of(15, "group", group=np.repeat(["a", "b", "c"], 5).tolist())
    t_values = PermutationTest.of(design, 99).run(values[:, None])[0]
    assert t_values**2 == pytest.approx([stats.f_oneway(*values.reshape(3, 5)).statistic], 1e-4)
    np.testing.assert_allclose(design.level_weights @ values, values.reshape(3, 5).mean(axis=1))
    estimate, margin = design.interval(design.level_weights[1], values)
    high = stats.ttest_1samp(values[5:10], 0).confidence_interval().high
    assert estimate + margin == pytest.approx(high)


def test_the_best_direction_gives_hotellings_t():
    values = np.random.default_rng(0).standard_normal((12, 1, 3)) @ np.triu(np.ones((3, 3)))
    mean = values[:, 0].mean(axis=0)
    t_values = PermutationTest.of(design_of(12), 99).run(values, best_direction=True)[0]
    expected = 12 * mean @ np.linalg.solve(np.cov(values[:, 0].T), mean)
    assert t_values**2 == pytest.approx([expected], rel=1e-3)
    values[6:] = np.add(values[:6], [1, 0, -1])
    expected = 3 * np.array([1, 0, -1]) @ np.linalg.solve(np.cov(values[:6, 0].T), [1, 0, -1])
    t_values = PermutationTest.of(two_groups(6, 6), 99).run(values, best_direction=True)[0]
    assert t_values**2 == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("spreads", [(1, 1), (2, 1), (1, 2)])
def test_ten_against_thirty_hold_their_rate_and_find_an_effect(spreads):
    """A quarter of the features do not differ in spread, so no one factor describes the groups."""
    rng, alarms, found = np.random.default_rng(0), [], []
    scales = np.ones((40, 120))
    scales[:, :90] = np.repeat(spreads, (10, 30))[:, None]
    for study in range(300):
        test = PermutationTest.of(two_groups(10, 30), 99, study)
        values = scales * rng.standard_normal((40, 120))
        alarms.append(test.p_values(values).min() <= 0.05)
        if study < 30:
            values[:10, -1] += 2.6
            found.append(test.p_values(values).min() <= 0.05)
    assert np.mean(alarms) <= 0.08 and np.mean(found) >= 0.85


def test_a_covariate_does_not_borrow_the_effect_of_a_correlated_nuisance():
    rng, alarms = np.random.default_rng(0), []
    for study in range(200):
        age = rng.standard_normal(20)
        design = design_of(20, "score", age=age, score=age + 0.7 * rng.standard_normal(20))
        values = 10 * age[:, None] + np.exp(age / 2)[:, None] * rng.standard_normal((20, 30))
        alarms.append(PermutationTest.of(design, 99, study).p_values(values).min() <= 0.05)
    assert np.mean(alarms) <= 0.08


def test_clusters_and_their_p_values_are_mnes():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((9, 6, 20))
    values[:, :2, 3:9] += 1.2
    values[:, 2:4, 5:12] -= 1
    spatial = within(np.outer(np.arange(6), [1, 0, 0]), 1.1)
    test = PermutationTest.of(design_of(9), 999)
    found = cluster_masses(test, values.reshape(9, -1), with_steps(spatial, 20))
    (p_values,), _, _ = corrected(test, [found])
    t_values, clusters, expected, _ = mne.stats.spatio_temporal_cluster_1samp_test(
        values.swapaxes(1, 2), n_permutations="all", adjacency=spatial + spatial.T
    )
    signed = found.t_values * np.sign(found.effects[0])
    np.testing.assert_allclose(signed.reshape(6, 20), t_values.T, atol=1e-4)
    assert len(clusters) == len(found.masses) and p_values.min() < 0.05 < p_values.max()
    for (times, places), p_value in zip(clusters, expected, strict=True):
        (label,) = set(found.labels.reshape(6, 20)[places, times])
        assert np.sum(found.labels == label) == len(times)
        assert p_values[label] == pytest.approx(p_value, abs=1.01 / 256)


def test_several_families_share_the_rate_and_a_strong_one_costs_no_power():
    rng, alarms = np.random.default_rng(0), []
    line = within(np.outer(np.arange(40), [1, 0, 0]), 1.1)
    for study in range(200):
        test = PermutationTest.of(design_of(12), 99, study)
        families = [cluster_masses(test, own, line) for own in rng.standard_normal((3, 12, 40))]
        alarms.append(min(corrected(test, families)[1]) <= 0.05)
    assert np.mean(alarms) <= 0.08
    strong = cluster_masses(test, rng.normal(5, 1, (12, 40)), line)
    assert corrected(test, [strong, families[0]])[1] == [0.01, *corrected(test, families[:1])[1]]


@pytest.mark.parametrize(
    ("count", "effect", "columns", "cause"),
    [
        (5, None, {}, "at least 6"),
        (6, "g", {"g": "aaabbb"}, "too few"),
        (32, "g", {"g": "aa" + "b" * 30}, r"2 \(a\), 30 \(b\)"),
        (8, None, {"hand": "RRRRRRRR"}, "'hand' is constant"),
        (8, "x", {"x": [1.0] * 8}, "'x' is constant"),
        (9, "age", {"age": range(9), "z": "aabbaabba", "born": range(9, 0, -1)}, "'age', 'born' a"),
        (8, None, {"initials": "abcdefgh"}, "'initials' alone has 8"),
        (1001, None, {}, "limit is 1,000"),
    ],
)
def test_an_unusable_design_is_refused_by_name(count, effect, columns, cause):
    with pytest.raises(qf.InputError, match=cause):
        design_of(count, effect, **columns)


def test_a_code_for_a_missing_value_is_named():
    with pytest.warns(qf.GroupWarning, match="'age' for p7"):
        design_of(8, "age", age=[20, 25, 31, 22, 40, 35, 28, 999])
