"""Vendors' files keep their time 0, their samples and their axes."""

import re
import struct
import sys
from datetime import UTC, datetime

import edfio
import mffpy
import mne
import numpy as np
import pytest
from scipy.io import savemat
from support import CENTER, LEFT, pattern, real, warns

import quietfield as qf
from quietfield.prepare.recordings.recording import wrap
from quietfield.read.events import find_events
from quietfield.read.formats import read_recording
from quietfield.read.sidecars import inherited

NAMES = ["Fz", "Cz", "Pz", "C3", "C4", "Oz"]
VALUES = np.random.default_rng(0).uniform(-90, 90, (6, 1000)).round(1)  # µV, at 100 Hz
PLACES = np.array([[0, 6, 9], [0, 1, 12], [0, -5, 10], [-6, 1, 9], [6, 1, 9], [0, -8, 4]]) / 100
NOSE_ALONG_X = PLACES[:, [1, 0, 2]] * [1, -1, 1]


def cells(items):
    found = np.empty(len(items), object)
    for index, item in enumerate(items):
        found[index] = item
    return found


def places(data):
    return np.array([channel["loc"][:3] for channel in data.info["chs"]])


def write_edf(path, *more, unit="uV"):
    signals = [
        edfio.EdfSignal(row, 100, label=name, physical_dimension=unit)
        for name, row in zip(NAMES, VALUES, strict=True)
    ]
    notes = [(0, "a long first note"), (1.5, "tone"), (8.5, "tone")]
    notes = [edfio.EdfAnnotation(onset, None, text) for onset, text in notes]
    edfio.Edf([*signals, *more], annotations=notes).write(path)
    return path


def test_edf_with_channels_at_other_rates(tmp_path):
    pulses = np.zeros(4000)
    pulses[1200:1220] = 7
    more = [
        edfio.EdfSignal(np.sin(np.arange(2000)), 200, label="ECG"),
        edfio.EdfSignal(pulses, 400, label="Trigger"),
    ]
    raw = read_recording(write_edf(tmp_path / "a.edf", *more))
    np.testing.assert_allclose(
        raw.get_data(start=333, stop=555) * 1e6, VALUES[:, 333:555], atol=0.01
    )
    assert [event.sample for event in find_events(raw) if event.name == "7"] == [300]
    lazy, whole = (mne.io.read_raw_edf(tmp_path / "a.edf", exclude=["Trigger"]) for _ in range(2))
    piece = wrap(lazy).read(np.arange(6), 666, 1110)[0]
    np.testing.assert_array_equal(piece, whole.load_data().get_data(NAMES, 666, 1110))


def test_edf_with_a_pause(tmp_path):
    content = bytearray(write_edf(tmp_path / "a.edf").read_bytes())
    content[192:197] = b"EDF+D"
    size = (len(content) - 256 * 8) // 10
    for record in range(4, 10):
        own = slice(256 * 8 + record * size + 1200, 256 * 8 + (record + 1) * size)
        later = re.sub(rb"\+([\d.]+)", lambda m: b"+%g" % (float(m[1]) + 30), content[own])
        content[own] = later.rstrip(b"\0").ljust(size - 1200, b"\0")
    (tmp_path / "a.edf").write_bytes(content)
    with warns("edf_paused"):
        raw = read_recording(tmp_path / "a.edf")
    assert [event.sample for event in find_events(raw) if event.name == "tone"] == [150, 850]
    assert wrap(raw).good == [(0, 400), (400, 1000)]
    with warns("edf_pauses_misread"):
        wrap(mne.io.read_raw_edf(tmp_path / "a.edf"))


def test_a_laplacian_is_told_by_its_unit(tmp_path):
    with pytest.raises(qf.InputError, match="Laplacian"):
        wrap(read_recording(write_edf(tmp_path / "a.edf", unit="uV/cm2")))


def test_brainvision_in_capitals_with_markers_past_the_end(tmp_path):
    mne.io.RawArray(VALUES * 1e-6, mne.create_info(NAMES, 100, "eeg")).export(tmp_path / "a.vhdr")
    with (tmp_path / "a.vmrk").open("a") as markers:
        markers.write(
            "Mk2=Stimulus,S  1,5,1,0\nMk3=New Segment,,301,1,0\nMk4=Stimulus,S  1,2000,1\n"
        )
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    with warns("marks_outside", count=1):
        raw = read_recording(tmp_path / "A.EEG")
    assert wrap(raw).good == [(0, 300), (300, 1000)]


@pytest.mark.parametrize("kind", ["average", "kept trials", "ragged trials"])
def test_fieldtrip_keeps_its_times_and_axes(tmp_path, kind):
    times, values = np.arange(-20, 30) / 100, VALUES[:, :50] * 1e-6
    content = {
        "average": {"avg": values, "time": times},
        "kept trials": {"trial": np.array([values, values]), "time": times},
        "ragged trials": {
            "trial": cells([values, np.hstack([values[:, :1], values])]),
            "time": cells([times, np.r_[-0.21, times]]),
        },
    }[kind]
    elec = {"label": cells(NAMES), "chanpos": NOSE_ALONG_X * 1e3, "unit": "mm", "coordsys": "ctf"}
    savemat(tmp_path / "a.mat", {"data": content | {"label": cells(NAMES), "elec": elec}})
    found = read_recording(tmp_path / "a.mat")
    data = found[0] if kind == "average" else found.average()
    np.testing.assert_allclose(data.times, times, atol=1e-9)
    np.testing.assert_allclose(data.data, values)
    np.testing.assert_allclose(places(data), PLACES, atol=1e-9)


def test_eeglab_epochs_in_capitals_with_fiducials(tmp_path):
    def structs(labels, points):
        return np.rec.fromarrays([cells(labels), *map(cells, 100 * points.T)], names="labels,X,Y,Z")

    lower = np.array([0, 0, -0.04])
    marks = np.array([[0, 0.08, 0], [0.09, 0, 0], [0, -0.08, 0]]) + lower
    held = [(["a", "b"], [0.0, 200.0]), (["a", "b"], [-100.0, 0.0])]
    content = {
        "nbchan": 6.0, "trials": 2.0, "pnts": 50.0, "srate": 100.0, "xmin": -0.2, "xmax": 0.29,
        "data": "A.FDT", "chanlocs": structs(NAMES, NOSE_ALONG_X + lower),
        "chaninfo": {"nodatchans": structs(["LPA", "Nz", "RPA"], marks)},
        "epoch": np.array(
            [tuple(map(cells, each)) for each in held], [("eventtype", "O"), ("eventlatency", "O")]
        ),
    }  # fmt: skip
    savemat(tmp_path / "A.SET", {"EEG": content}, appendmat=False)
    VALUES[:, :100].T.astype("<f4").tofile(tmp_path / "A.FDT")
    epochs = read_recording(tmp_path / "A.SET")
    np.testing.assert_allclose(epochs["b"].get_data()[0] * 1e6, VALUES[:, 50:100], atol=1e-4)
    np.testing.assert_allclose(places(epochs), PLACES, atol=1e-6)


@pytest.mark.parametrize("name", ["Average", "unaveraged"])
def test_egi_counts_from_its_event(tmp_path, name):
    signal = mffpy.bin_writer.BinWriter(sampling_rate=250)
    signal.add_block(np.ones((65, 100), np.float32))
    segment = {"name": name, "status": "good", "beginTime": 0, "endTime": 400_000}
    writer = mffpy.Writer(str(tmp_path / "a.mff"))
    writer.addxml("fileInfo", recordTime=datetime(2020, 1, 1, 0, 0, 0, 1000, UTC))
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 64 1.0")
    writer.addbin(signal)
    writer.addxml(
        "categories", categories={"tone": [segment | {"evtBegin": 80_000, "evtEnd": 80_000}]}
    )
    writer.write()
    found = read_recording(tmp_path / "a.mff")
    if name == "Average":
        assert found[0].times[0] == pytest.approx(-0.08)
    else:
        assert {(e.name, e.sample) for e in find_events(found)} == {("tone", 20), ("Time 0", 20)}


@pytest.mark.parametrize("width", ["<i2", "<i4"])
def test_neuroscan_without_a_count(tmp_path, width):
    samples = np.round(VALUES.T * 10).astype(width).tobytes()
    header = bytearray(b"Version 3.0".ljust(900 + 75 * 6, b"\0"))
    struct.pack_into("<H4xH", header, 370, 6, 100)
    struct.pack_into("<i", header, 886, len(header) + len(samples))
    for index, name in enumerate(NAMES):
        struct.pack_into(
            "<10s9x2f32xf8xf", header, 900 + 75 * index, name.encode(), index, index % 2, 20.48, 1
        )
    (tmp_path / "a.cnt").write_bytes(header + samples + struct.pack("<Bii", 2, 0, 0))
    raw = read_recording(tmp_path / "a.cnt")
    np.testing.assert_allclose(raw.get_data() * 1e6, VALUES, atol=1e-3)
    assert raw.get_montage() is None


def test_besa_average(tmp_path):
    header = f"Npts= 1000 TSB= -400 DI= 10 SB= 1 SC= 200 Nchan= 6\n{' '.join(NAMES)}"
    np.savetxt(tmp_path / "a.txt", VALUES, header=header, comments="")
    (average,) = read_recording(tmp_path / "a.txt")
    assert average.times[0] == pytest.approx(-0.4)


def test_refusals_name_the_true_cause(tmp_path, monkeypatch):
    (tmp_path / "a.cnt").write_bytes(b"no recording\n")
    with pytest.raises(qf.InputError, match=r"^(?!.*mne\.).*a\.cnt"):
        read_recording(tmp_path / "a.cnt")
    monkeypatch.setitem(sys.modules, "antio", None)
    (tmp_path / "a.cnt").write_bytes(b"RIFF\0\0\0\0CNT " + bytes(99))
    with pytest.raises(qf.InputError, match="pip install antio"):
        read_recording(tmp_path / "a.cnt")
    epochs = mne.EpochsArray(VALUES.reshape(10, 6, 100), mne.create_info(NAMES, 100, "eeg"))
    epochs.standard_error().save(tmp_path / "a-ave.fif")
    with pytest.raises(qf.InputError, match="standard error"):
        read_recording(tmp_path / "a-ave.fif")


def test_edf_has_the_filter_of_its_eeg(tmp_path):
    filters = dict.fromkeys(NAMES, "HP:0.1Hz LP:45Hz") | {"EOG": "LP:15Hz", "EMG": "HP:10Hz"}
    signals = [edfio.EdfSignal(VALUES[0], 100, label=n, prefiltering=f) for n, f in filters.items()]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    recording = wrap(read_recording(tmp_path / "a.edf"))
    assert (recording.highpass, recording.lowpass) == (0.1, 45)


def test_edf_that_is_longer_than_its_header_says(tmp_path):
    content = bytearray(write_edf(tmp_path / "a.edf").read_bytes())
    content[236:244] = b"8".ljust(8)
    (tmp_path / "a.edf").write_bytes(content)
    with warns("longer_than_header", excess=0.25, is_read=True):
        assert read_recording(tmp_path / "a.edf").n_times == 1000


def test_other_names_need_no_symbolic_link(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(22, "A required privilege is not held by the client")

    monkeypatch.setattr("os.symlink", refuse)
    mne.io.RawArray(VALUES * 1e-6, mne.create_info(NAMES, 100, "eeg")).export(tmp_path / "a.vhdr")
    for file in list(tmp_path.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    for path in (tmp_path / "A.VHDR", write_edf(tmp_path / "b.rec"), write_edf(tmp_path / "C.EDF")):
        np.testing.assert_allclose(read_recording(path).get_data() * 1e6, VALUES, atol=0.01)


def test_files_of_macos_are_no_sidecars(tmp_path):
    for name in ("events.tsv", "._events.tsv", "._sub-1_events.tsv"):
        (tmp_path / name).touch()
    assert inherited(tmp_path / "sub-1_eeg.edf", "events.tsv") == [tmp_path / "events.tsv"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.xdf", b"XDF:", "Lab Streaming Layer.*Import it"),
        ("a.avg", b"Version 3.0", "Neuroscan average.*Import it"),
        ("a.xyz", b"1 2 3", "no format that can be read.*Export"),
        ("._a.edf", b"\0\5\x16\7", "macOS notes about a.edf"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(qf.InputError, match=words):
        read_recording(tmp_path / name)


def test_ica_of_compensated_ctf_data():
    info = mne.io.read_info(real("ctf/somatosensory-ave.fif"))
    head, rng = mne.make_sphere_model(CENTER, None), np.random.default_rng(0)
    sources = np.array([LEFT, [0.02, 0.0, 0.05]])  # compensation changes a deep one's field most
    maps = np.array([pattern(info, place, head) for place in sources]).T
    values = 1e-8 * maps @ rng.laplace(size=(2, 5000))
    ica = mne.preprocessing.ICA(2, random_state=0, method="infomax")
    ica.fit(mne.io.RawArray(values, info))
    found = qf.localize_components(ica, n_sources=1, head=head, spacing=0.015)
    positions = np.array([each.positions()[0] for each in found])
    assert np.linalg.norm(positions[:, None] - sources, axis=2).min(axis=0).max() < 0.002
    assert ica.info.compensation_grade == 3 and not ica.info["projs"]


def test_a_file_too_short_for_a_header_is_refused_in_plain_words(tmp_path):
    (path := tmp_path / "short_raw.fif").write_bytes(b"1234567")
    with pytest.raises(qf.InputError, match="not of that format"):
        read_recording(path)
