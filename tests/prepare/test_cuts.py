"""Nothing is filtered or cut into epochs across a cut, and what is no field is refused."""

import tracemalloc
import warnings

import mne
import numpy as np
import pytest
from support import make_info, noise_raw, warns, with_code

import quietfield as qf
from quietfield.prepare import epoching
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.loading import loaded_around
from quietfield.prepare.recordings.recording import wrap
from quietfield.read.marks import Event

INFO, ROWS = make_info(every=9), np.arange(12)


@pytest.mark.parametrize("mark", ["boundary", "New Segment/", "EDGE boundary", None])
def test_each_side_of_a_cut_is_filtered_by_itself(mark):
    values = noise_raw(INFO, 9000).get_data()
    values[:, 4096:] += 1e-11 * np.random.default_rng(0).standard_normal((12, 1))
    raw = mne.io.RawArray(values, INFO)
    if mark:
        raw.annotations.append(4096 / 250, 5 * (mark == "boundary"), mark)
    sides = [
        mne.filter.filter_data(side, 250, 1, 40, pad="reflect_limited")
        for side in np.split(values, [4096], axis=1)
    ]
    with warnings.catch_warnings(record=True, action="always") as said:
        recording = wrap(raw, (1, 40))
        found = recording.read(ROWS, 3000, 5000)[0]
    np.testing.assert_allclose(found, np.hstack(sides)[:, 3000:5000], atol=1e-18)
    assert [each.message.code for each in said] == ["channels_jump"] * (mark is None)
    assert recording.cuts_within((0, 9000)) == [4096]
    with warns("events_in_bad_stretch", count=1, total=3):
        kept = epoching.with_room(recording, np.array([4045, 4100, 4146]), -0.2, 0.2)
    assert kept.tolist() == [True, False, True]


def test_a_stimulus_artefact_is_no_cut():
    values = noise_raw(INFO).get_data()
    values[:, 500:503] += 1e-10
    assert wrap(mne.io.RawArray(values, INFO)).cuts_within((0, 2000)) == []


def test_events_outside_the_recording_are_named():
    recording = wrap(noise_raw(INFO))
    with warns("events_outside", count=1, total=2):
        epoching.with_room(recording, np.array([500, 2500]), -0.2, 0.2)
    with pytest.raises(qf.InputError, match="outside the recording"):
        epoching.with_room(recording, np.array([2500]), -0.2, 0.2)


@pytest.mark.parametrize(("lead", "crowded"), [(90, True), (200, False), (3, False)])
def test_a_baseline_that_holds_a_response(lead, crowded):
    onsets = np.arange(500, 5000, 500)
    events = [Event(at - lead, ("tone",), "table") for at in onsets]
    found = epoching.crowding(onsets, events, Options(window=(-0.05, -0.01)), 0.2, 250)
    assert found == ["tone" * crowded] * 9


@pytest.mark.parametrize(("gap", "length"), [(3.0, 1.008), (1.5, 0.5), (1.0, 0.2)])
def test_the_baseline_is_as_long_as_the_window_where_events_leave_room(gap, length):
    onsets, recording = np.arange(1, 9) * round(gap * 250), wrap(noise_raw(INFO, 8000))
    events = [Event(at, ("tone",), "table") for at in onsets]
    found = epoching.baseline_length(recording, onsets, events, Options(window=(0, 1)))
    assert found == pytest.approx(length)


def test_what_is_no_field_is_refused():
    raw = noise_raw(INFO)
    with pytest.raises(qf.InputError, match="standard error"):
        wrap(mne.make_fixed_length_epochs(raw).standard_error())
    with pytest.raises(qf.InputError, match="complex"):
        wrap(raw.apply_hilbert()).read(ROWS, 0, 10)
    epochs = mne.make_fixed_length_epochs(noise_raw(make_info(("eeg",)), level=7), preload=True)
    density = mne.preprocessing.compute_current_source_density(epochs)
    with pytest.raises(qf.InputError, match="Laplacian"):
        wrap(density)
    with warns("eeg_steps_too_large"):
        wrap(mne.EpochsArray(density.get_data(), epochs.info))


@pytest.mark.parametrize("sunk", [0.001, 0.02])
@pytest.mark.parametrize("vendor", ["ctf", "neuromag"])
def test_a_head_that_has_moved_is_warned_of(vendor, sunk):
    raw = noise_raw(INFO)
    if vendor == "ctf":  # nasion, left and right, in CTF's device frame
        names = [f"HLC00{coil}{axis}" for coil in "123" for axis in "123"]
        side = np.sqrt(0.5) * 0.08 * np.array([[1, 1, 0], [-1, 1, 0], [1, -1, 0]])
        values = (side - [0, 0, 0.19 + 0.045 + sunk]).ravel()
    else:
        names, values = [f"CHPI00{n}" for n in range(1, 7)], [*[1e-6] * 5, 0.045 + sunk]
    tracks = mne.io.RawArray(np.outer(values, np.ones(2000)), mne.create_info(names, 250))
    with warnings.catch_warnings(record=True, action="always") as said:
        wrap(raw.add_channels([tracks], force_update_info=True))
    moved = with_code(
        [each.message for each in said], "head_moved", distance_mm=pytest.approx(20, abs=0.5)
    )
    assert len(said) == len(moved) == (sunk > 0.01)


def test_a_grand_average_of_meg_is_warned_of():
    average = mne.make_fixed_length_epochs(noise_raw(INFO)).average()
    with warns("grand_average_meg"):
        wrap(mne.grand_average([average, average]))


def test_epochs_from_a_file_are_held_once(tmp_path):
    values = np.zeros((200, 12, 500))
    mne.EpochsArray(values, INFO).save(tmp_path / "a-epo.fif")
    epochs = mne.read_epochs(tmp_path / "a-epo.fif", preload=False)
    wrap(epochs[:1], (5, 40))  # whatever is imported late
    tracemalloc.start()
    wrap(epochs, (5, 40)).take(range(100)).read(ROWS, 0, 50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * values.nbytes


def test_many_epochs_take_half_the_memory_and_an_offset_costs_no_digits(monkeypatch):
    monkeypatch.setattr("quietfield.prepare.recordings.loading.MOST_IN_DOUBLE", 100_000)
    monkeypatch.setattr("quietfield.prepare.recordings.loading.BATCH", 10_000)
    values = noise_raw(INFO, 30_000).get_data()
    size = values.std()
    values += 1e5 * size
    recording, onsets = wrap(mne.io.RawArray(values, INFO)), np.arange(100, 29_000, 100)
    tracemalloc.start()
    epochs = loaded_around(recording, onsets, -0.2, 0.2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    expected = np.array([values[[7, 2], at - 40 : at + 51] for at in onsets])
    np.testing.assert_allclose(epochs.read([7, 2], 10, 101), expected, rtol=0, atol=1e-6 * size)
    np.testing.assert_allclose(epochs.read([7, 2], 10, 101, 5), expected[5:6], rtol=1e-11)
    assert peak < 0.75 * 8 * len(onsets) * 12 * 101
