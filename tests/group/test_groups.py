"""`localize_group` on people with a known source."""

from types import SimpleNamespace

import mne
import nibabel
import numpy as np
import pandas as pd
import pytest
from groups import OPTIONS, WINDOW, in_mni, person
from support import RIGHT, warned

import quietfield as qf
from quietfield.group.lattice import log_density
from quietfield.group.measures import in_anatomy
from quietfield.group.person import binning
from quietfield.group.places import Extents, Found
from quietfield.group.waveforms import peak
from quietfield.model.source import new_sources

SIZES = np.linspace(20e-9, 50e-9, 8)


def analyse(people, **options):
    return qf.localize_group(people, WINDOW, **OPTIONS | options)


@pytest.fixture(scope="module")
def people():
    return {f"p{seed}": person(seed, size) for seed, size in enumerate(SIZES)}


@pytest.fixture(scope="module")
def group(people):
    return analyse(people)


def holds(source, place):
    apart = source.position - place
    return (
        apart @ np.linalg.solve(source.covariance, apart) < 7.815 and np.linalg.norm(apart) < 0.006
    )


def test_a_shared_source_is_found_with_its_time_and_everyones_size(group):
    (source,) = group.sources
    assert group.p_value == 1 / 128 and holds(source, in_mni()) and source.share == 1
    assert any(first < 0.08 < last for first, last in group.intervals)
    assert group.areas()[0][0][0].startswith("left")
    table = pd.DataFrame(group.table())
    assert list(table.person) == group.people and set(table.condition) == {"tone"}
    np.testing.assert_allclose(table.amplitude_nAm, 0.76e9 * SIZES, rtol=0.35)
    assert np.abs(table.latency_ms - 80).max() <= 16


def test_maps_peak_at_the_source_in_every_form(group):
    image = group.to_nifti("mean")
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert np.linalg.norm(nibabel.affines.apply_affine(image.affine, peak) - 1e3 * in_mni()) < 12
    assert image.header["sform_code"] == 4
    corrected = group.to_nifti("corrected").get_fdata()
    assert corrected[corrected > 0].min() >= np.float32(group.map.threshold)
    estimate = group.to_stc("mean")
    assert estimate.subject == "fsaverage" and estimate.lh_data.max() > 2 * estimate.rh_data.max()


def test_signs_change_no_place_so_the_table_is_not_circular(people):
    group = analyse(people, n_sources=1)
    signs = np.resize([1, -1], 8)
    flipped = analyse(
        [
            mne.combine_evoked([each], [sign])
            for each, sign in zip(people.values(), signs, strict=True)
        ],
        n_sources=1,
    )
    np.testing.assert_allclose(flipped.positions(), group.positions(), atol=1e-4)
    ours, theirs = ([row["amplitude_nAm"] for row in each.table()] for each in (flipped, group))
    np.testing.assert_allclose(np.abs(np.divide(ours, theirs) @ signs), 8, rtol=0.01)
    assert not any(cluster.common_polarity for cluster in flipped.clusters)


def test_noise_has_no_source(tmp_path):
    found = analyse([person(seed, 0) for seed in range(8)], source_space="cortex")
    assert found.p_value > 0.05 and not found.sources and not found.table() and not found.intervals
    assert len(found.map.values) == 20484 and not found.to_stc("corrected").data.any()
    found.save(tmp_path / "out")
    assert "no significant response" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_people_may_differ_in_sensors_rate_and_kind():
    kinds = [("mag", 2, 250.0), ("grad", 2, 500.0), ("eeg", 1, 200.0), ("mag", 1, 250.0)] * 2
    mixed = [person(seed, 60e-9, *kind) for seed, kind in enumerate(kinds)]
    mixed[0].info["bads"] = mixed[0].ch_names[:3]
    trials = np.array([person(seed, 60e-9).data for seed in range(20, 30)])
    mixed.append(mne.EpochsArray(trials, mixed[4].info, tmin=-0.2))
    found = analyse(mixed)
    assert len(found.people) == 9 and len(found.sources) == 1 and holds(found.sources[0], in_mni())


def test_a_contrast_finds_what_differs_and_names_who_lacks_a_condition(people):
    extra = {label: person(20 + n, 40e-9, point=RIGHT) for n, label in enumerate(people)}
    more = {
        label: mne.combine_evoked([each, extra[label]], [1, 1]) for label, each in people.items()
    }
    less = {f"p{seed}": person(seed, size) for seed, size in enumerate(SIZES)}
    for seed, each in enumerate(less.values()):
        each.data += person(40 + seed, 0).data
    del less["p3"]
    found = analyse(more, minus=less)
    assert len(found.sources) == 1 and holds(found.sources[0], in_mni(RIGHT))
    assert list(found.left_out) == ["p3"] and warned(found, "people_left_out", people=["p3"])
    means = pd.DataFrame(found.table()).groupby("condition", sort=False).amplitude_nAm.mean()
    assert means.iloc[0] - means.iloc[1] == pytest.approx(30, rel=0.2)


def test_two_groups_differ_at_one_of_two_shared_sources():
    def both(seed, size):
        """Both groups have the same five responses on the left, each in noise of its own."""
        parts = [person(seed % 5), person(seed % 5, 0), person(50 + seed, size, point=RIGHT)]
        return mne.combine_evoked([*parts, person(70 + seed, 0)], [1, -1, 1, 1])

    found = analyse(
        [both(n, 60e-9) for n in range(5)], versus=[both(n, 20e-9) for n in range(5, 10)]
    )
    assert found.p_value < 0.05 and len(found.sources) == 1
    assert holds(found.sources[0], in_mni(RIGHT))
    assert [row["group"] for row in found.table()] == ["people"] * 5 + ["versus"] * 5


def test_other_sensors_and_noise_make_no_difference_between_groups():
    """Half of the magnetometers each, and a response that stands far out of the noise."""
    people = [person(seed, 200e-9, every=1) for seed in range(12)]
    first = [each.pick(each.ch_names[:50]) for each in people[:6]]
    second = [each.pick(each.ch_names[25:]) for each in people[6:]]
    for seed, each in enumerate(first):
        each.data += 2 * person(30 + seed, 0, every=1).data[:50]
    found = analyse(first, versus=second, n_sources=0)
    assert found.p_value > 0.2 and warned(found, "groups_other_sensors")
    for each in first:
        each.data *= 2
    assert analyse(first, versus=second, n_sources=0).p_value < 0.05
    with pytest.raises(qf.InputError, match="One group has MEG and the other EEG"):
        analyse(first[:4], versus=[person(seed, 60e-9, "eeg", 1) for seed in range(20, 24)])


def test_copies_runs_and_other_units_are_no_further_people(people, group):
    copy = people["p0"].copy().crop(-0.15, 0.15).filter(None, 40, method="iir").resample(200)
    copy.data *= 3
    in_other_unit = person(30)
    in_other_unit.data *= 1000
    more = {"copy": copy, "big": in_other_unit, "q_run-1": person(31), "q_run-2": person(32)}
    found = analyse(people | more)
    assert found.people == [*people, "q"] and found.run["members"][-1]["trials"] == [80]
    assert "same recording as p0" in found.left_out["copy"] and "unit" in found.left_out["big"]
    assert found.sources[0].amplitude == pytest.approx(group.sources[0].amplitude, rel=0.1)


def test_headers_that_name_one_person_twice_are_refused(people):
    named = [each.copy() for each in people.values()]
    for number, each in enumerate(named):
        each.info["subject_info"] = {"his_id": f"id{number // 2}"}
    with pytest.raises(qf.InputError, match="1, 2 name the same person"):
        analyse(named)


def test_people_need_no_baseline(group):
    def trials(seed):
        own = [person(10 * seed + n, 35e-9).crop(0, None) for n in range(3)]
        return mne.EpochsArray([each.data for each in own], own[0].info)

    averages = [person(100 + seed, 35e-9).crop(0, None) for seed in range(4)]
    found = analyse([*averages, *map(trials, range(4))])
    assert np.linalg.norm(found.positions() - group.positions(), axis=1) < 0.006
    assert warned(found, "group_noise_unmeasured", people=["1", "2", "3", "4"])
    assert found.sources[0].share == 1 and not warned(found, "people_doubted")


def test_each_condition_has_its_own_polarity_and_an_edge_is_no_peak(people):
    opposite = {label: person(20 + n, -40e-9) for n, label in enumerate(people)}
    late = mne.EvokedArray(np.roll(person(40, 60e-9).data, 10, axis=1), people["p0"].info, -0.2)
    found = analyse(people | {"p7": late}, minus=opposite, n_sources=1)
    table = pd.DataFrame(found.table())
    assert np.abs(table[table.person != "p7"].latency_ms - 80).max() <= 16
    assert (np.sign(table.peak_nAm[:14]) == np.resize([1, -1], 14)).all()
    assert not set(table.latency_ms.round()) & {48, 52, 108, 112}
    times = np.arange(5.0)
    assert np.isnan(peak(times, np.array([0, 2, 1.9, 3, 4]))).all()
    assert peak(times, np.array([0, 3, 0, 3, 4])) == (1, 3)


def test_a_region_stays_where_sources_are_likely():
    """The fitted place is in the white matter between the insula and the ventricle."""
    fitted, error = np.array([0.027, -0.02, 0.025]), 0.008**2 * np.eye(3)
    position, covariance, region = in_anatomy(fitted[None], np.ones(1), error)
    assert log_density(fitted[None]) < -2 and log_density(position[None]) > -0.5
    unweighted = np.random.default_rng(0).multivariate_normal(fitted, error, 2000)
    unlikely = region.weights[log_density(region.points) < -2].sum()
    assert unlikely < np.mean(log_density(unweighted) < -2) / 3
    apart = region.points - position
    inside = np.vecdot(apart, np.linalg.solve(covariance, apart.T).T) < 7.815
    assert 0.9 < region.weights[inside].sum() < 0.99


def test_a_region_holds_the_pair_that_fits_as_well_as_its_midline_source():
    fitted = np.array([[0, 0.01, 0.035], [0.04, -0.07, 0]])
    pair = np.array([[0.045, 0, 0], [-0.045, 0, 0]])
    fit = SimpleNamespace(places=fitted, sources=new_sources(2))
    extents, rival = Extents(np.ones((2, 1)), fitted[:, None]), np.vstack([pair, fitted[1] + 0.002])
    found = Found(fit, 2, extents, np.zeros(0), rival, 0.4)
    assert len(found.alternatives(1)[0]) == 1
    _, _, region = in_anatomy(*found.alternatives(0), 0.004**2 * np.eye(3))
    assert region.weights[region.points[:, 0] < -0.025].sum() == pytest.approx(0.2)


@pytest.mark.parametrize("sfreq", [100, 1000])
def test_bins_of_a_line_are_its_values_at_their_middles(sfreq):
    times, edges = np.arange(0, 0.1001, 1 / sfreq), np.linspace(0, 0.1, 17)
    np.testing.assert_allclose(binning(times, edges) @ times, (edges[1:] + edges[:-1]) / 2)


@pytest.mark.parametrize("comment", ["Grand average (n = 8)", "tone"])
def test_a_grand_average_is_no_person(people, comment):
    grand = mne.grand_average(list(people.values()))
    grand.comment = comment
    found = analyse(people | {"all": grand}, n_sources=0)
    assert found.people == list(people) and "grand average" in found.left_out["all"]


def test_a_person_who_fails_is_left_out_and_an_odd_one_is_named(people, tmp_path):
    broken, odd = person(30).crop(tmax=0.02), person(31, 400e-9)
    found = analyse(people | {"short": broken, "<b>odd": odd})
    assert "outside the data" in found.left_out["short"]
    found.save(tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "&lt;b&gt;odd (the amplitude of source 1" in page and "<b>odd" not in page


def test_wrong_lists_are_refused(people):
    listed = list(people.values())
    for given, options, cause in (
        (listed[:5], {}, "at least 6"),
        (listed, {"minus": listed[1:]}, "do not pair up"),
        (people, {"minus": {"x": listed[0]}}, "do not pair up"),
        ([*listed, listed[0].copy()], {}, "1 and 9 have the same data"),
        (people, {"channels": {"P1": "mag"}}, "label 'P1', which nobody has"),
        ({"a_ses-1": listed[0]}, {"versus": {"a_ses-2": listed[1]}}, "a would be in both groups"),
        (listed[0], {}, "a list, or a dict"),
        (listed, {"channels": "eeg"}, "Left out: 1, 2"),
    ):
        with pytest.raises(qf.InputError, match=cause):
            analyse(given, **options)


def test_a_stored_group_opens_whole(group, tmp_path):
    group.save(tmp_path / "out", report=False)
    back = qf.read_result(tmp_path / "out")
    assert isinstance(back, qf.GroupResult) and back.table() == group.table()
    assert (back.p_value, back.areas(), back.run) == (group.p_value, group.areas(), group.run)
    np.testing.assert_array_equal(back.map.values, group.map.values)
    np.testing.assert_array_equal(back.sources[0].covariance, group.sources[0].covariance)
    np.testing.assert_array_equal(back.sources[0].region.weights, group.sources[0].region.weights)
    np.testing.assert_array_equal(back.waveforms(), group.waveforms())
    np.testing.assert_array_equal(back.mean_map.series, group.mean_map.series)
    assert back.clusters[0].interval == group.clusters[0].interval
    assert "shared source" in back._repr_html_() and back.plot_time_courses().axes[0].lines
