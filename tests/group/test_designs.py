"""Factors, covariates, whole epochs and waveforms, on people with known sources."""

import mne
import numpy as np
import pandas as pd
import pytest
from groups import OPTIONS, WINDOW, in_mni, person
from support import LEFT, RIGHT, warned

import quietfield as qf
from quietfield.anatomy.atlas import template_atlas
from quietfield.group.magnitude import above_baseline
from quietfield.results.group import IN_MNI

CONTRASTS = {
    "a": {"a1b1": 0.5, "a1b2": 0.5, "a2b1": -0.5, "a2b2": -0.5},
    "b": {"a1b1": 0.5, "a1b2": -0.5, "a2b1": 0.5, "a2b2": -0.5},
    "a × b": "(a1b1 - a1b2) - (a2b1 - a2b2)",
}
SIZES = {"a1b1": (40, 0), "a1b2": (40, 40), "a2b1": (0, 0), "a2b2": (0, 40)}  # left and right, nAm


def cells(seed):
    """Factor a acts on the left at 50 ms, and factor b on the right at 150 ms."""
    left = person(seed, 1e-9, at=0.05).data - person(seed, 0).data
    right = person(seed, 1e-9, point=RIGHT, at=0.15).data - person(seed, 0).data
    averages = [person(100 * n + seed, 0, name=name) for n, name in enumerate(SIZES, 1)]
    for average, (first, second) in zip(averages, SIZES.values(), strict=True):
        average.data += first * left + second * right
    return averages


@pytest.fixture(scope="module")
def factorial():
    people = {f"p{seed}": cells(seed) for seed in range(8)}
    people["p0"][3].info["bads"] = people["p0"][3].ch_names[:1]
    people["p0"][3].data[0] *= 1e4
    people["p1"] = {each.comment: each for each in people["p1"]}
    trials = [each.data + person(900 + n, 0).data for n, each in enumerate(people["p2"] * 3)]
    events = np.c_[1000 * np.arange(12), np.zeros(12, int), np.tile([1, 2, 3, 4], 3)]
    codes = dict(zip(SIZES, [1, 2, 3, 4], strict=True))
    people["p2"] = mne.EpochsArray(trials, people["p2"][0].info, events, -0.2, codes)
    people["lacking"] = cells(9)[:3]
    return qf.localize_group(people, (0, 0.19), contrast=CONTRASTS, **OPTIONS)


def test_each_effect_has_its_own_times_source_and_direction(factorial):
    assert factorial.p_values["a × b"] > 0.05 and "'a2b2'" in factorial.left_out["lacking"]
    assert factorial.run["members"][0]["channels"] == factorial.run["members"][1]["channels"] - 1
    for name, point, time, larger in (("a", LEFT, 0.05, "a1b1"), ("b", RIGHT, 0.15, "a1b2")):
        cluster = next(
            each for each in factorial.clusters if each.contrast == name and each.sources
        )
        (source,) = cluster.sources
        assert np.linalg.norm(source.position - in_mni(point)) < 0.008
        assert cluster.times[np.abs(source.moment).argmax()] == pytest.approx(time, abs=0.012)
        assert cluster.p_value <= 0.05 and cluster.larger[0][0].startswith(larger)
        assert cluster.interval[0] < time < cluster.interval[1] < cluster.interval[0] + 0.15


def test_every_cell_has_the_same_sources_and_the_true_amplitudes(factorial):
    waveforms = factorial.waveforms()
    assert waveforms.shape == (8, 4, 2, len(factorial.times)) and factorial.conditions == [*SIZES]
    order = np.argsort(factorial.positions()[:, 0])
    peaks = np.abs(1e9 * waveforms.mean(axis=0)).max(axis=2)[:, order]
    np.testing.assert_allclose(peaks, list(SIZES.values()), atol=9)
    assert factorial.waveforms(factorial.epoch_times).shape[3] == 100
    table = pd.DataFrame(factorial.table(windows={"early": (0.04, 0.06), "late": (0.14, 0.16)}))
    means = table[table.condition == "a1b2"].groupby(["source", "window"]).amplitude_nAm.mean()
    np.testing.assert_allclose(np.abs(means.unstack().to_numpy()[order]), 38 * np.eye(2), atol=9)
    default, whole = (pd.DataFrame(factorial.table(own)) for own in (None, (0, 0.19)))
    np.testing.assert_allclose(default.amplitude_nAm, whole.amplitude_nAm, atol=0.1)
    with pytest.raises(qf.InputError, match="Give seconds"):
        factorial.table(windows=[(40, 60)])


def test_areas_are_read_whatever_the_sources(factorial):
    names = [factorial.areas()[index][0][0] for index in np.argsort(factorial.positions()[:, 0])]
    table = pd.DataFrame(factorial.table(windows=(0.04, 0.06), areas=names))
    means = table.groupby(["area", "condition"]).amplitude_nAm.mean().abs()
    assert means[names[0], "a1b1"] > 3 * max(means[names[0], "a2b1"], means[names[1], "a1b1"])
    assert factorial.waveforms(areas="all").shape[2] > 100
    with pytest.raises(qf.InputError, match="left Heschl"):
        factorial.table(areas=["heschl"])


def test_the_map_moves_with_the_effect_and_keeps_to_the_cortex(factorial, tmp_path):
    for name, point, time in (("a", LEFT, 0.05), ("b", RIGHT, 0.15)):
        found = factorial.maps(name)[1]
        place, index = np.unravel_index(found.series.argmax(), found.series.shape)
        assert np.linalg.norm(found.positions[place] - in_mni(point)) < 0.015
        assert factorial.times[index] == pytest.approx(time, abs=0.012)
    atlas = template_atlas(IN_MNI)
    areas = [
        atlas.names.get(code, "") for code in atlas.codes.at(found.positions[found.values > 0])
    ]
    assert np.mean(["cerebell" in area or "brainstem" in area for area in areas]) < 0.03
    assert "b, 145 ms" in factorial.plot_surface(0.149, "b").get_suptitle()
    with pytest.raises(qf.InputError, match="outside the window"):
        factorial.plot_surface(time=150)
    factorial.save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "The contrast a × b showed no significant effect" in page
    assert "baseline from −200 to −4 ms" in page
    assert qf.read_result(tmp_path / "out").table(areas="all") == factorial.table(areas="all")


def test_three_groups_differ_beside_a_nuisance_that_explains_another_difference():
    groups = ["low", "mid", "high"] * 4
    ages = np.array([20, 31, 45, 26, 42, 52, 33, 36, 61, 24, 47, 58])
    covariates = pd.DataFrame({"dose": groups, "age": ages})

    def analysed(sizes, **options):
        people = [person(seed, size * 1e-9) for seed, size in enumerate(sizes)]
        keywords = {"covariates": covariates, "effect": "dose"} | options
        return qf.localize_group(people, WINDOW, **OPTIONS | keywords)

    found = analysed(ages + np.tile([0, 60, 20], 4))
    assert found.clusters[0].larger == [("mid", "low")]
    assert [row["group"] for row in found.table()] == groups
    assert analysed(ages, n_sources=0).p_value > 0.05


@pytest.mark.parametrize("paired", [False, True])
def test_meg_finds_an_effect_whose_polarity_people_do_not_share(paired):
    signs = np.resize([1, -1], 12)
    first = [person(seed, sign * 40e-9) for seed, sign in enumerate(signs)]
    second = [person(20 + seed, sign * 10e-9) for seed, sign in enumerate(signs)]
    found = qf.localize_group(first, WINDOW, minus=second if paired else None, **OPTIONS)
    assert found.p_value <= 0.05 and not found.clusters[0].common_polarity
    assert np.linalg.norm(found.positions() - in_mni(), axis=1) < 0.006
    assert found.sources[0].amplitude == pytest.approx(30e-9 if paired else 40e-9, rel=0.25)
    polarities = [row["polarity"] for row in found.table()][:: 1 + paired]
    assert abs(polarities @ signs) == 12


def test_a_noisier_condition_is_not_larger():
    """Neither file knows its number of trials, and the first has three times the noise."""
    first, second = ([person(start + seed, 0) for seed in range(12)] for start in (0, 20))
    for each in first:
        each.data *= 3
    assert qf.localize_group(first, WINDOW, minus=second, **OPTIONS).p_value > 0.05


@pytest.mark.parametrize("frequency", [0.5, 2, 5, 7.5, 10, 40])
def test_no_rhythm_or_drift_rises_above_its_baseline(frequency):
    times = np.arange(-50, 150) / 250
    phases = np.linspace(0, np.pi, 3, endpoint=False)[:, None]
    data = np.sin(2 * np.pi * frequency * times + phases)
    sizes = above_baseline(np.eye(3)[None], data, times, np.eye(len(times))[50:170])
    assert np.abs(sizes).max() < 0.01


def test_a_rate_and_unbalanced_weights_are_heeded():
    people = [cells(seed) for seed in range(8)]
    options = OPTIONS | {"n_sources": 0}
    found = qf.localize_group(people, WINDOW, contrast="a1b1 + a1b2 - a2b1", **options)
    assert warned(found, "contrast_unbalanced") and found.clusters
    with pytest.raises(qf.InputError, match="at least 9"):
        qf.localize_group(people, WINDOW, contrast="a1b1", false_alarm_rate=0.005, **options)
