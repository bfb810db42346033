"""A job takes from its file what it was asked for."""

import mne
import numpy as np
import pytest
from support import LEFT, make_info, noise_raw, pattern, warns

import quietfield as qf
from quietfield.api import choice
from quietfield.api.inspection import inspect
from quietfield.api.job import Job
from quietfield.read.formats import read_recording

INFO = make_info(every=9)
ONSETS = np.arange(1, 13)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """After event number n, the channels hold n pT for a moment. Odd events are `a`."""
    place, values = tmp_path_factory.mktemp("files"), noise_raw(INFO, 3500).get_data()
    values[:, 250 * ONSETS + 25] = ONSETS * 1e-12
    raw = mne.io.RawArray(values, INFO).set_annotations(mne.Annotations(ONSETS, 0, ["a", "b"] * 6))
    raw.save(place / "a_raw.fif")
    epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.2, baseline=None)
    epochs.save(place / "a-epo.fif")
    mne.write_evokeds(place / "a-ave.fif", epochs.average(by_event_type=True))
    return place


def chosen(file, minus=(), **typed):
    job = Job(str(file), {"window": ("0ms", "196ms"), **typed})
    request = choice.Request(job.file, job.steps, minus, None)
    return choice.chosen(read_recording(file), request, job.options)[:2]


def numbers(recording):
    values = recording.read(np.array([0]), *recording.span((0.1, 0.1), "window"))
    return np.round(values.ravel() * 1e12).tolist()


@pytest.mark.parametrize("name", ["a_raw.fif", "a-epo.fif", "a-ave.fif"])
def test_both_sides_of_a_contrast(folder, name):
    ours, options = chosen(folder / name, ("b",), condition="a")
    expected = ([6], [7]) if "ave" in name else (list(ONSETS[::2]), list(ONSETS[1::2]))
    assert (numbers(ours), numbers(options.minus)) == expected
    with pytest.raises(qf.InputError, match=r"both sides|itself"):
        chosen(folder / name, ("a",), condition="a")


def test_single_events_have_no_contrast():
    with pytest.raises(qf.InputError, match="exclude each other"):
        Job("a", {"window": ("0ms", "9ms"), "minus": ("b",), "each_event": True})


def test_bad_rows_of_a_table_mark_spans(folder, tmp_path):
    rows = "".join(f"{onset}\t0\ttone\n" for onset in ONSETS)
    (tmp_path / "e.tsv").write_text(f"onset\tduration\ttrial_type\n0.5\t3\tBAD_x\n{rows}")
    with warns("events_in_bad_stretch", count=3, total=12):
        ours, _ = chosen(folder / "a_raw.fif", events=str(tmp_path / "e.tsv"))
    assert numbers(ours) == list(ONSETS[3:])


def test_trials_stored_end_to_end_count_from_their_time_zero(folder, tmp_path):
    raw = mne.io.read_raw(folder / "a_raw.fif")
    names = ["Time 0/"] * 12 + ["New Segment/"] * 12
    raw.set_annotations(mne.Annotations([*ONSETS, *ONSETS - 0.1], 0, names))
    raw.save(tmp_path / "a_raw.fif")
    ours, _ = chosen(tmp_path / "a_raw.fif")
    assert numbers(ours) == list(ONSETS) and ours.first_time == pytest.approx(-0.1)


def test_spikes_in_a_burst_are_not_their_own_noise():
    info, marks = make_info(every=3), np.add.outer([500, 1000, 1500, 2000], [0, 20, 40]).ravel()
    values = noise_raw(info, 2500, level=1).get_data()
    for at in marks:
        values[:, at : at + 9] += 1e-7 * np.outer(pattern(info, LEFT), np.hanning(9))
    events = np.c_[marks, 0 * marks, 0 * marks + 1]
    found = qf.localize_events(
        mne.io.RawArray(values, info), events, (0, 0.036), "rap-music", spacing=0.015
    )
    assert "apart from its events" in found.results[0].run["noise_model"]["source"]
    assert all(result.sources for result in found.results)


def test_inspect_suggests_no_flat_noise_and_no_endless_window(tmp_path):
    values = noise_raw(INFO).get_data()
    values[:, :250] = 0
    raw = mne.io.RawArray(values, INFO).set_annotations(mne.Annotations([1.0], 0, "start"))
    raw.save(tmp_path / "a_raw.fif")
    assert "--noise-window" in dict(inspect(str(tmp_path / "a_raw.fif")))["To localize"]
    mne.EvokedArray(values[:, 250:], make_info(every=9, sfreq=25e3), -0.02).save(
        tmp_path / "a-ave.fif"
    )
    assert "--window 8ms 23.96ms" in dict(inspect(str(tmp_path / "a-ave.fif")))["To localize"]


def test_the_band_of_dics_is_its_rhythm_and_no_filter():
    job = Job("a", {"window": ("0s", "1s"), "method": ("dics",), "band": (8.0, 12.0)})
    assert job.methods() == [qf.Dics(band=(8.0, 12.0))] and job.filter is None
    assert job.but(method=("lcmv",)).filter == (8.0, 12.0)
