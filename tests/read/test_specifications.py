"""Files as their formats' documents have them."""

import re
import struct

import edfio
import mne
import numpy as np
import pytest
from support import LEFT, locate, make_info, noise, off, pattern, pulse, real, warns

import quietfield as qf
from quietfield.api.job import Job
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.sensors.electrodes import head_points
from quietfield.read.events import find_events
from quietfield.read.files import kit_coregistration, with_companions
from quietfield.read.formats import read_recording
from quietfield.read.labels import bipolar_pairs
from quietfield.study import bids

NAMES = ["Fz", "Cz", "Pz", "C3", "C4", "Oz"]
VALUES = np.random.default_rng(0).integers(-900, 900, (6, 1000))  # at 100 Hz


def write_gdf(path, unit=4275, extra=(), third=b""):
    """The EEG in 16 bits, at a tenth of its unit; `extra` channels come first, as floats."""
    labels, rates = [name for name, _ in extra] + NAMES, [rate for _, rate in extra] + [100] * 6
    count, header = len(labels), bytearray(b"GDF 2.20".ljust(256, b"\0"))
    struct.pack_into("<H", header, 184, count + 1 + bool(third))
    struct.pack_into("<q2IH", header, 236, 10, 1, 1, count)
    columns = (
        np.array(labels, "S16"), np.zeros(86 * count, "u1"), np.full(count, unit, "<u2"),
        np.repeat([-100.0, 100, -1000, 1000], count), np.zeros(68 * count, "u1"),
        np.repeat([30, 0.5, 0], count).astype("<f4"), np.array(rates, "<u4"),
        np.array([16] * len(extra) + [3] * 6, "<u4"), np.zeros(32 * count, "u1"),
    )  # fmt: skip
    header += b"".join(each.tobytes() for each in columns) + third.ljust(256 * bool(third), b"\0")
    other = bytes(4 * sum(rates[:-6]))
    records = [other + own.astype("<i2").tobytes() for own in np.split(VALUES, 10, axis=1)]
    table = b"\1\4\0\0" + struct.pack("<f", max(rates))
    table += (np.array([1, 4, 4, 7], "<u4") * max(rates) + 1).tobytes()
    path.write_bytes(header + b"".join(records) + table + struct.pack("<4H", 1, 768, 1023, 768))
    return path


def test_gdf_is_read_as_mne_reads_a_plain_one(tmp_path):
    ours = read_recording(path := write_gdf(tmp_path / "a.gdf", third=b""))
    np.testing.assert_allclose(ours.get_data(), mne.io.read_raw_gdf(path).get_data(), atol=1e-15)


def test_gdf_with_other_rates_units_names_and_a_rejected_trial(tmp_path):
    extra, third = [("Resp", 20), ("ECG", 200)], b"\1\6\0\0\0tone\0"
    raw = read_recording(path := write_gdf(tmp_path / "a.gdf", 4276, extra, third))
    assert raw.ch_names == NAMES
    np.testing.assert_allclose(raw.get_data(), VALUES * 1e-10, atol=1e-18)
    assert (find_events(raw)[0].name, find_events(raw)[0].sample) == ("tone", 100)
    recording = wrap(raw)
    assert (recording.good, recording.lowpass) == ([(0, 400), (700, 1000)], 30)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(qf.InputError, match="truncated"):
        read_recording(path)


@pytest.mark.parametrize(("unit", "volts"), [("nV", 1e-9), ("uv", 1e-6), ("mV", 1e-3)])
def test_edf_units_and_notes_that_follow_a_records_time(tmp_path, unit, volts):
    rows = zip(NAMES, VALUES.astype(float), strict=True)
    signals = [edfio.EdfSignal(row, 100, label=n, physical_dimension=unit) for n, row in rows]
    notes = [edfio.EdfAnnotation(1.6, None, "tone")]
    edfio.Edf(signals, annotations=notes).write(path := tmp_path / "a.edf")
    path.write_bytes(
        path.read_bytes().replace(b"\x14\0+1.6\x14tone\x14", b"\x14+1.6\x14tone\x14\0")
    )
    raw = read_recording(path)
    np.testing.assert_allclose(raw.get_data() / volts, VALUES, atol=0.05)
    assert [(event.name, event.sample) for event in find_events(raw)] == [("tone", 160)]


def test_brainvision_names_its_own_files_and_its_kind(tmp_path):
    raw = mne.io.RawArray(VALUES * 1e-7, mne.create_info(NAMES, 100, "eeg"))
    raw.export(header := tmp_path / "a.vhdr")
    renamed = tmp_path / "b.vhdr"
    renamed.write_text(text := header.read_text(encoding="utf-8"), encoding="utf-8")
    assert {each.name for each in with_companions(renamed)} == {"b.vhdr", "a.eeg", "a.vmrk"}
    header.write_text(text.replace("File=a.", "File=$b."), encoding="utf-8")
    (tmp_path / "a.vmrk").unlink()
    with warns("marker_file_missing", file="a.vmrk"):
        np.testing.assert_allclose(read_recording(header).get_data(), raw.get_data(), atol=1e-10)
    header.write_text(text.replace("DataFormat", "DataType=FREQUENCYDOMAIN\nDataFormat"), "utf-8")
    with pytest.raises(qf.InputError, match="spectrum"):
        read_recording(header)


def test_channels_with_references_of_their_own(tmp_path):
    info = make_info(("eeg",))
    values = np.outer(pattern(info, LEFT), 50e-9 * pulse()) + 0.05 * noise(info, (150,))
    against = {c["ch_name"]: "P9" if c["loc"][0] < 0 else "P10" for c in info["chs"]}
    values -= values[[info.ch_names.index(name) for name in against.values()]]
    raw = mne.io.RawArray(values, info).drop_channels(["P9", "P10"])
    raw.set_montage(None).export(header := tmp_path / "a.vhdr")
    text = header.read_text(encoding="utf-8")
    text = re.sub(r"(?m)^(Ch\d+=(\w+)),,", lambda line: f"{line[1]},{against[line[2]]},", text)
    header.write_text(text, encoding="utf-8")
    options = {"window": (0.4, 0.59), "noise": (0, 0.39), "montage": info.get_montage()}
    assert off(locate(read_recording(header), **options)) < 1
    rows = "".join(f"{name}\tEEG\t{against[name]}\n" for name in raw.ch_names)
    (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\treference\n" + rows)
    with warns("bids_references_not_in_command", count=62):
        bids.amend(Job(str(tmp_path / "sub-1_eeg.edf"), {"window": ("0s", "1s")}), raw)
    assert bipolar_pairs(raw.info, raw.ch_names)["C3"] == ("c3", "p9")


def test_kit_events_begin_with_their_pulses():
    raw = read_recording(real("other-meg/Example_PQA160C_1001-export_anonymyze.con"))
    assert [(e.name, e.sample) for e in find_events(raw)] == [("1", n) for n in (411, 1126, 1841)]


def test_each_bids_run_has_its_own_markers(tmp_path):
    names = ["acq-ELP_headshape.pos", "acq-HSP_headshape.pos"]
    for name in names + [f"task-a_acq-run0{run}_markers.mrk" for run in (1, 2)]:
        (tmp_path / f"sub-1_{name}").touch()
    found = kit_coregistration(tmp_path / "sub-1_task-a_run-01_meg.con")
    assert found["mrk"].name == "sub-1_task-a_acq-run01_markers.mrk"


def test_a_ctf_head_shape_beside_its_folder(tmp_path):
    source, run = real("ctf/testdata_ctf_short_discontinuous.ds"), tmp_path / "sub-1_meg.ds"
    run.mkdir()
    for file in (each for each in source.iterdir() if each.suffix != ".pos"):
        (run / file.name.replace(source.stem, run.stem)).symlink_to(file)
    shape = np.abs(np.random.default_rng(0).normal(size=(80, 3))) * np.tile(
        [[1, 1, 1], [-1, -1, 1], [1, -1, 1], [-1, 1, 1]], (20, 1)
    )
    shape = 8.5 * shape / np.linalg.norm(shape, axis=1, keepdims=True) + [0, 0, 5]
    rows = "".join(f"{n}\t{x}\t{y}\t{z}\n" for n, (x, y, z) in enumerate(shape))
    (tmp_path / "sub-1_headshape.pos").write_text("80\n" + rows)
    center, radius = head_points(read_recording(run).info, None, True).sphere()
    assert (center[2], radius) == pytest.approx((0.05, 0.085), abs=1e-4)
