"""Filters on other data, after saving, and for named areas."""

import warnings
from dataclasses import replace

import mne
import numpy as np
import pytest
from support import (
    LEFT,
    RIGHT,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    off,
    pulse,
    warned,
    warns,
)

import quietfield as qf


def epochs(info, count=30, size=1.0):
    trials = size * evoked(info, level=0).data + noise(info, (count, 150))
    return mne.EpochsArray(trials, info, tmin=-0.4)


@pytest.fixture(scope="module")
def data():
    return evoked(make_info(("mag", "eeg"), every=2))


@pytest.fixture(scope="module")
def filters(data):
    return locate(data, "minimum-norm", channels=["meg", "eeg"], spacing=0.02).filters([LEFT])


@pytest.mark.parametrize(
    ("method", "tabulated"),
    [
        (qf.Lcmv(weights="unit-noise-gain"), False),
        (qf.Lcmv(orientation=(0, 1, 0)), True),
        (qf.MinimumNorm(kind="eloreta"), False),
        (qf.MinimumNorm(depth=0.8), True),
    ],
)
def test_filters_are_the_same_after_reading(method, tabulated, tmp_path):
    info = make_info(every=3)
    head = {"head": mne_forward(info, spacing=18.0)} if tabulated else {}
    result = locate(epochs(info), method, spacing=0.02, **head)
    result.save(tmp_path, report=False)
    before, after = (each.filters([LEFT, RIGHT]) for each in (result, qf.read_result(tmp_path)))
    np.testing.assert_allclose(
        after.weights, before.weights, atol=1e-5 * np.abs(before.weights).max()
    )


def moved_head(data):
    data.info["dev_head_t"]["trans"][2, 3] += 0.01


def turned_sensor(data):
    data.info["chs"][3]["loc"][3:] *= -1


def moved_electrode(data):
    data.info["chs"][-1]["loc"][0] += 0.02


def projected(data):
    data.add_proj(mne.compute_proj_evoked(data, n_mag=1, n_eeg=0)).apply_proj()


@pytest.mark.parametrize(
    ("change", "code", "values"),
    [
        (moved_head, "filters_other_placement", {"eeg": False}),
        (turned_sensor, "filters_other_placement", {"eeg": False}),
        (moved_electrode, "filters_other_placement", {"eeg": True}),
        (projected, "filters_other_projector", {}),
    ],
)
def test_other_sensors_or_projectors_are_named(data, filters, change, code, values):
    change(other := data.copy())
    with warns(code, **values):
        filters.apply(other)


def test_other_kinds_of_channel_are_refused(data, filters):
    paired = mne.set_bipolar_reference(data, "Cz", "Pz", "pair", drop_refs=False)
    for other, cause in (
        (paired.drop_channels("Cz").rename_channels({"pair": "Cz"}), "made for eeg channels"),
        (mne.preprocessing.compute_current_source_density(data), "Laplacian"),
    ):
        with pytest.raises(qf.InputError, match=cause):
            filters.apply(other)


def test_what_cannot_matter_is_not_warned_of(data, filters):
    room, waiting = data.copy(), mne.compute_proj_evoked(data, n_mag=1, n_eeg=0)
    room.info["dev_head_t"] = None
    projected(own := data.copy())
    with_own = locate(own, "minimum-norm", spacing=0.02).filters([LEFT])
    with warnings.catch_warnings():
        warnings.simplefilter("error", qf.QuietfieldWarning)
        with_own.apply(own)
        for other in (
            room,
            data.copy().add_proj(waiting),
            data.copy().set_eeg_reference(["Cz"]),
            data.copy().set_eeg_reference(projection=True).apply_proj(),
        ):
            np.testing.assert_allclose(filters.apply(other), filters.apply(data), atol=1e-6)


def test_lcmv_finds_what_shows_only_in_the_average():
    weak = epochs(make_info(every=2), count=300, size=0.02)
    result = locate(weak, "lcmv", window=(0.06, 0.1))
    assert off(result) < 8 and warned(result, "filters_from_average")
    assert warned(
        locate(weak, qf.Lcmv(covariance="trials"), window=(0.06, 0.1)), "response_hidden_in_trials"
    )


@pytest.mark.parametrize("method", ["lcmv", "minimum-norm"])
def test_the_planted_area_has_the_planted_course(method):
    trials = epochs(make_info())
    result = locate(trials, method, baseline=None)
    to_template = mne.transforms.translation(*([-0.04, -0.066, 0.038] - LEFT))
    result = replace(result, frames=replace(result.frames, to_template=to_template))
    courses = result.area_time_courses(trials, "peak")
    average = result.area_time_courses(trials.average(), "peak")
    strongest = np.abs(average.data).max(axis=1).argmax()
    assert average.ch_names[strongest] == result.areas()[0][0][0] == "left angular gyrus"
    assert np.linalg.norm(average.info["chs"][strongest]["loc"][:3] - LEFT) < 0.005
    assert np.corrcoef(average.data[strongest], pulse())[0, 1] > 0.99
    if method == "lcmv":
        assert average.data[strongest].max() == pytest.approx(50e-9, rel=0.2)
    np.testing.assert_allclose(courses.get_data().mean(axis=0), average.data, rtol=1e-6)
    assert average.nave == 30 and np.array_equal(courses.times, trials.times)


@pytest.mark.parametrize("date", [None, 1e9])
def test_area_courses_of_a_file_keep_its_times_and_marks(date, tmp_path):
    trials = epochs(make_info(every=3), count=6)
    raw = mne.io.RawArray(np.hstack(trials.get_data()), trials.info, 500).set_meas_date(date)
    raw.set_annotations(mne.Annotations([3.0], [0.2], ["BAD"])).save(tmp_path / "a_raw.fif")
    result = locate(trials, "minimum-norm", spacing=0.02)
    courses = result.area_time_courses(mne.io.read_raw(tmp_path / "a_raw.fif"))
    expected = np.hstack(result.area_time_courses(trials).get_data())
    np.testing.assert_allclose(courses.get_data()[:, :740], expected[:, :740], atol=1e-3)
    assert courses.first_samp == 500 and not courses.get_data()[:, 755:795].any()
    np.testing.assert_allclose(courses.annotations.onset, raw.annotations.onset)
    with pytest.raises(qf.InputError, match="lcmv"):
        replace(result, _filters=None).area_time_courses(trials)
