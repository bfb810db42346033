"""EEGLAB's, ERPLAB's and Curry's files keep their time 0, marks, bins and axes."""

import logging

import numpy as np
import pytest
from scipy.io import savemat
from support import warns

import quietfield as qf
from quietfield.api import choice
from quietfield.api.job import Job
from quietfield.read.formats import choose_condition, read_recording
from quietfield.study.averages import read_names

NAMES = ["E1", "E2", "E3", "E4"]
PLACES = np.array([[0, 6, 7], [0, -5, 8], [-6, 1, 7], [6, 2, 7]]) / 100
TRIALS = np.random.default_rng(0).uniform(-90, 90, (4, 4, 50))  # µV, at 100 Hz from -0.2 s


def structs(**columns):
    rows = np.zeros(len(next(iter(columns.values()))), [(key, object) for key in columns])
    for key, column in columns.items():
        for row, value in zip(rows, column, strict=True):
            row[key] = value
    return rows


def chanlocs(nose="+X"):
    right, front, up = 1e3 * PLACES.T
    axes = {"+X": (front, -right), "+Y": (right, front), "-X": (-front, right)}
    x, y = axes.get(nose, (-right, -front))
    return structs(labels=NAMES, X=x, Y=y, Z=up)


def places(data):
    return np.array([channel["loc"][:3] for channel in data.info["chs"]])


def write_set(path, types, nose="+X", reject=(), **fields):
    count = len(types)
    content = {
        "nbchan": 4, "trials": count, "pnts": 50, "srate": 100.0, "xmin": -0.2, "xmax": 0.29,
        "data": np.moveaxis(TRIALS[:count], 0, 2).squeeze(), "chanlocs": chanlocs(nose),
        "chaninfo": {"nosedir": nose}, "reject": {"rejmanual": np.zeros(0), **dict(reject)},
        "event": structs(latency=np.arange(count) * 50 + 21.0, type=types, **fields),
        "epoch": structs(eventtype=types, eventlatency=[0.0] * count) if count > 1 else [],
    }  # fmt: skip
    savemat(path, {"EEG": content}, appendmat=False)
    return path


def trials(path, **typed):
    """The numbers in the file of the trials that a job takes, checked against their samples."""
    job = Job(str(path), {"window": ("0ms", "200ms"), **typed})
    request = choice.Request(job.file, job.steps, (), None)
    recording, _, (own,) = choice.chosen(read_recording(path), request, job.options)
    numbers = [cells["trial"] for cells in own.cells]
    np.testing.assert_allclose(recording.read(np.arange(4), 0, 50) * 1e6, TRIALS[numbers], 1e-6)
    assert recording.first_time == pytest.approx(-0.2)
    return numbers


@pytest.mark.parametrize("nose", ["+X", "+Y", "-X", "-Y"])
def test_a_set_of_one_epoch_keeps_its_time_zero_and_nose(tmp_path, nose):
    path = write_set(tmp_path / "a.set", ["tone"], nose)
    assert trials(path) == trials(path, event=("tone",)) == [0]
    np.testing.assert_allclose(places(read_recording(path)), PLACES, atol=1e-9)


def test_epochs_marked_for_rejection_are_left_out(tmp_path):
    marks = {"rejthresh": [0.0, 1, 0, 0]}
    path = write_set(
        tmp_path / "a.set", ["a"] * 4, reject=marks, bini=[1.0] * 4, flag=[256, 0, 0, 2]
    )
    with warns("epochs_marked_rejected", count=2, total=4):
        assert trials(path) == [0, 2]
    (table := tmp_path / "e.tsv").write_text("onset\ttrial_type\n0.2\tx\n0.7\ty\n1.2\ty\n1.7\tx\n")
    assert trials(path, events=str(table), event=("y",)) == [2]
    with pytest.raises(qf.InputError, match="All 2 epochs"):
        read_recording(write_set(path, ["a"] * 2, reject={"rejmanual": [1.0, 1.0]}))


def test_an_epoch_counts_in_each_of_its_bins(tmp_path):
    types, bins = ["B1(5)", "B1,2(5)", "B2(6)", "B12(7)"], [1.0, np.array([1.0, 2.0]), 2.0, 12.0]
    path = write_set(tmp_path / "a.set", types, bini=bins)
    for label in ("bini=1", "B1", "B1(5)", "bini not in [12] and B1"):
        assert trials(path, event=(label,)) == [0, 1]
    assert trials(path, event=("bini != 2",)) == [0, 3]


def test_erplab_averages(tmp_path):
    content = {
        "srate": 100.0, "xmin": -0.2, "bindata": np.moveaxis(TRIALS[:2], 0, 2), "datatype": "ERP",
        "bindescr": np.array(["frequent", "rare"], object), "ntrials": {"accepted": [80.0, 20.0]},
        "chanlocs": chanlocs(),
    }  # fmt: skip
    savemat(path := tmp_path / "a.erp", {"ERP": content}, appendmat=False)
    found = read_recording(path)
    rare = choose_condition(found, "rare", path)
    assert rare is choose_condition(found, "B2", path) and (rare.nave, rare.tmin) == (20, -0.2)
    np.testing.assert_allclose(rare.data * 1e6, TRIALS[1])
    np.testing.assert_allclose(places(rare), PLACES, atol=1e-9)
    assert read_names(path) == ["frequent", "rare"]
    with pytest.raises(qf.InputError, match="B1"):
        choose_condition(found, "1", path)
    savemat(path, {"ERP": content | {"datatype": "CSD"}}, appendmat=False)
    with pytest.raises(qf.InputError, match="Laplacian"):
        read_recording(path)


def test_curry_epochs_count_from_their_trigger(tmp_path, monkeypatch):
    def block(name, lines=(), **values):
        text = "".join(f"   {key} = {value}\n" for key, value in values.items())
        listed = "\n".join([f"{name} START_LIST", *lines, f"{name} END_LIST\n\n"])
        return f"{name} START\n{text}{name} END\n\n" + listed * bool(lines)

    start = {f"Start{unit}": 1 for unit in ("Month", "Day", "Hour", "Min", "Sec", "Millisec")}
    header = block(
        "DATA_PARAMETERS", DataFormat="FLOAT", DataByteOrder="INTEL", DataSampOrder="SAMP",
        NumSamples=50, NumTrials=4, NumChannels=4, SampleTimeUsec=10_000, SampleFreqHz=100,
        TriggerOffsetUsec=-200_000, AmplifierInfo="none", StartYear=2020, **start,
    )  # fmt: skip
    header += block("DEVICE_PARAMETERS", DataUnit="uV", NumChanThisGroup=4) + block("LABELS", NAMES)
    header += block("SENSORS", ["\t".join(map(str, 1e3 * place)) for place in PLACES])
    header += block("IMPEDANCE_VALUES", ["5\t5\t5\t5"]) + block("EPOCH_LABELS", ["tone"] * 4)
    header += block("EPOCH_INFORMATION", [f"1\t1\t1\t{accept}\t1\t0\t0" for accept in (1, 0, 1, 1)])
    (tmp_path / "a.cdt.dpa").write_text(header)
    TRIALS.swapaxes(1, 2).astype("<f4").tofile(tmp_path / "a.cdt")
    monkeypatch.setattr(logging.root, "handlers", [])
    assert trials(tmp_path / "a.cdt") == trials(tmp_path / "a.cdt.dpa") == [0, 2, 3]
    assert not logging.root.handlers
