"""The real recordings. These tests skip where the data are absent."""

import re
import shlex

import mne
import numpy as np
import pytest
from support import CENTER, METHODS, command, off, pattern, real

import quietfield as qf
from quietfield.prepare.sensors.electrodes import locate as locate_electrodes
from quietfield.read.formats import read_recording

VENDOR, OTHER_SIDE, SOMATOSENSORY = np.array([[51.6, 15.7, 70.3], [-65, 5, 60], [-54, 5, 93]]) / 1e3
TONES = ("--event", 1, "--event", 2, "--bad", "MEG 2443", "--window", "70ms", "110ms")
# Each recording, and the true reason for which it is refused, if any.
RECORDINGS = {
    "vectorview/audvis_raw.fif": None,
    "vectorview/audvis-ave.fif.gz": None,
    "vectorview/audvis_raw_sss.fif": None,
    "vectorview/empty-room_raw.fif": "no head position",
    "ctf/somatosensory-ave.fif": None,
    "ctf/testdata_ctf_short_discontinuous.ds": None,
    "eeg/eeglab_data.set": None,
    "eeg/eeglab_data_epochs_ica.set": None,
    "eeg/level2_raw-ave.fif": None,
    "eeg/bv_dig_test.vhdr": None,
    "eeg/test.edf": "No electrode positions",
    "other-meg/neuromag122_test_file-raw.fif": "no head position",
    "other-meg/Example_PQA160C_1001-export_anonymyze.con": None,
    "other-meg/bti/c,rfDC": None,
    "fieldtrip/averaged_v7.mat": "no head position",
    "fieldtrip/epoched_v7.mat": "no head position",
}


def run(tmp_path, name, *arguments):
    outcome = command("localize", real(name), *arguments, "--no-report", "--out", tmp_path)
    assert outcome.exit_code == 0, outcome.output
    return tmp_path


@pytest.mark.parametrize("head", ["sphere", "bem", "eeg"])
def test_rap_music_finds_both_auditory_sources(tmp_path, head):
    bem = (
        "--head",
        real("vectorview/one-layer-bem-sol.fif"),
        "--trans",
        real("vectorview/audvis-trans.fif"),
        "--spacing-mm",
        8,
    )
    where = {"sphere": ("--origin-mm", 0, 0, 40), "bem": bem, "eeg": ("--channels", "eeg")}[head]
    options = (
        "--band",
        1,
        40,
        "--noise",
        real("vectorview/audvis-cov.fif"),
        "--method",
        "rap-music",
        "--sources",
        2,
    )
    result = qf.read_result(run(tmp_path, "vectorview/audvis_raw.fif", *TONES, *options, *where))
    assert len(result.sources) == 2
    assert result.run["rank"] == 58 if head == "eeg" else off(result, [VENDOR, OTHER_SIDE]) < 15


def test_the_defaults_find_both_auditory_sources(tmp_path):
    result = qf.read_result(run(tmp_path, "vectorview/audvis_raw.fif", *TONES))
    assert off(result, [VENDOR, OTHER_SIDE]) < 20 and all(
        source.p_value <= 0.05 for source in result.sources
    )


@pytest.mark.parametrize(("event", "side"), [(1, VENDOR), (2, OTHER_SIDE)])
def test_one_ear_gives_the_opposite_side_and_its_own_is_counted_or_offered(tmp_path, event, side):
    options = ("--event", event, "--window", "70ms", "110ms")
    result = qf.read_result(run(tmp_path, "vectorview/audvis_raw.fif", *options))
    assert np.linalg.norm(result.positions()[0] - side) < 0.015
    places = np.vstack([each.positions for each in result.posterior.explanations])
    assert set(np.sign(places[:, 0])) == {-1, 1}


@pytest.mark.parametrize("low_pass", [None, 20])
def test_a_large_widespread_response_is_not_taken_for_noise(low_pass):
    raw = mne.io.read_raw(real("eeg/eeglab_data.set"), preload=True).filter(None, low_pass)
    events, codes = mne.events_from_annotations(raw)
    epochs = mne.Epochs(raw, events, codes["square"], -0.2, 0.4)
    result = qf.localize(epochs, (0.25, 0.4), "dipole-fit")
    left = result.sensors.measured - result.sensors.modelled
    is_explained = np.sum(left**2) < 0.2 * np.sum(result.sensors.measured**2)
    assert result.sources and (is_explained or result.diffuse_share > 0.15)


@pytest.mark.parametrize("method", sorted({*METHODS, "champagne"} - {"ufo-music"}))
def test_the_somatosensory_source_is_found_from_a_short_baseline(tmp_path, method):
    result = qf.read_result(
        run(tmp_path, "ctf/somatosensory-ave.fif", "--window", "30ms", "50ms", "--method", method)
    )
    assert off(result, SOMATOSENSORY) < (20 if method == "dipole-fit" else 15)


@pytest.mark.parametrize("calibrate", [True, False])
def test_a_poor_noise_model_does_not_put_the_source_itself_down_to_misfit(calibrate):
    evoked = mne.read_evokeds(real("ctf/somatosensory-ave.fif"))[0]
    method = qf.DipoleFit(calibrate=calibrate)
    result = qf.localize(evoked, (0.03, 0.05), method, n_sources=1, noise_model="diagonal")
    assert off(result, SOMATOSENSORY) < 10


def test_moving_dipole_agrees_with_the_vendors_fits():
    raw = mne.io.read_raw(real("vectorview/audvis_raw.fif"), preload=True)
    events = mne.find_events(raw)
    seconds = (events[:, 0] - raw.first_samp) / raw.info["sfreq"]
    raw.pick("meg", exclude=["MEG 2443"]).filter(None, 80)
    average = mne.Epochs(raw, events[(seconds > 4.5) & (seconds < 19)], 1, -0.2, 0.2).average()
    result = qf.localize(
        average,
        (0.07, 0.1),
        "moving-dipole",
        noise=mne.make_ad_hoc_cov(raw.info),
        head=mne.make_sphere_model(CENTER),
    )
    vendor = mne.read_dipole(real("vectorview/xfit-6-trials.dip"))
    for time in (0.08, 0.087, 0.093):
        ours, theirs = (np.argmin(np.abs(times - time)) for times in (result.times, vendor.times))
        assert np.linalg.norm(result.track.positions[ours] - vendor.pos[theirs]) < 0.003


@pytest.mark.parametrize(("name", "refusal"), RECORDINGS.items())
def test_inspect_gives_a_command_that_works_or_a_true_reason(tmp_path, name, refusal):
    outcome = command("inspect", real(name))
    assert outcome.exit_code == 0 and re.search(refusal or "sphere about|template", outcome.output)
    advice = outcome.stdout.split("To localize:")[1].strip()
    if advice.startswith("quietfield"):
        outcome = command(
            *shlex.split(advice.replace("--method bayes", ""))[1:-2],
            "--method",
            "dipole-fit",
            "--spacing-mm",
            10,
            "--no-report",
            "--out",
            tmp_path,
        )
        assert outcome.exit_code == 0 and "NaN" not in (tmp_path / "result.json").read_text()
    else:
        assert refusal in advice


@pytest.mark.parametrize(("name", "refusal"), RECORDINGS.items())
def test_a_dipole_added_to_each_recording_is_found(name, refusal):
    data = read_recording(real(name))
    data = data[0] if isinstance(data, list) else data.load_data()
    data = data.crop(0, 10) if data.times[-1] > 10 else data
    times = data.times
    first = max(len(times) - 40, len(times) * 3 // 4)
    options = {
        "window": (times[first], times[-1]),
        "method": "dipole-fit",
        "n_sources": 1,
        "spacing": 0.008,
        "head": "sphere",
        "noise": (times[0], times[first - 1]),
    }
    if refusal:
        with pytest.raises(qf.InputError, match=refusal):
            qf.localize(data, **options | {"noise": None, "noise_model": "white"})
        return

    plain = qf.localize(data, **options | {"method": "music"})
    described, names, info = plain.run["head_model"], plain.run["channels"], data.info
    is_eeg = plain.sensors.types[0] == "eeg"
    head = mne.make_sphere_model(
        np.divide(described["center_mm"], 1e3), described["radius_mm"] / 1e3 if is_eeg else None
    )
    if is_eeg:
        places = {
            key: place[0] for key, place in locate_electrodes(info, names, None).places.items()
        }
        info = info.copy().set_montage(
            mne.channels.make_dig_montage(places, coord_frame="head"), on_missing="ignore"
        )
        info = mne.pick_info(info, [info["ch_names"].index(key) for key in names])
    truth = head["r0"] + [-0.035, 0.01, 0.04]
    values = dict(
        zip(
            info["ch_names"],
            pattern(info, truth, head, eeg=is_eeg, ignore_ref=not data.compensation_grade),
            strict=True,
        )
    )
    added = 2e-6 * np.outer(
        [values.get(key, 0) for key in data.ch_names],
        np.pad(np.hanning(len(times) - first), (first, 0)),
    )
    result = qf.localize(
        data.apply_function(lambda x: x + added, picks="all", channel_wise=False), **options
    )
    assert off(result, truth) < 5 and np.isfinite(result.sources[0].covariance).all()


@pytest.mark.parametrize(
    "name",
    ["GSN-HydroCel-257.sfp", "captrak_coords.bvct", "eeglab_chan32.locs", "sample_mri_montage.elc"],
)
def test_vendors_electrode_files_give_a_head(name):
    from quietfield.head.sphere import fit_sphere
    from quietfield.read.montages import read_montage

    places = np.array(list(read_montage(real(f"electrodes/{name}")).places.values()))
    assert len(places) >= 30 and 0.08 < fit_sphere(places)[1] < 0.11


def test_mri_coordinates_agree_with_mnes():
    trans = mne.read_trans(real("vectorview/audvis-trans.fif"))
    average = mne.read_evokeds(real("vectorview/audvis-ave.fif.gz"))[1]
    result = qf.localize(
        average,
        (0.07, 0.11),
        "music",
        n_sources=1,
        trans=real("vectorview/audvis-trans.fif"),
        spacing=0.01,
    )
    to_mri = trans if trans.from_str == "head" else mne.transforms.invert_transform(trans)
    np.testing.assert_allclose(
        result.positions("mri"),
        mne.transforms.apply_trans(to_mri, result.to_dipoles()[0].pos[:1]),
        atol=1e-7,
    )
