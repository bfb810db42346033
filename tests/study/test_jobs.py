"""From a study file to its jobs. QUIETFIELD_FUZZ multiplies the examples, for a long run."""

import csv
import json
import os
import shlex

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import LEFT, command, evoked, make_info, off, raw_with_events, warns

import quietfield as qf
from quietfield.api.job import Job
from quietfield.study import bids
from quietfield.study.averages import labelled
from quietfield.study.config import read_config
from quietfield.study.keys import KEYS
from quietfield.study.recordings import people

WINDOW = 'window = ["0ms", "196ms"]\n'


def jobs(folder, text, start='recordings = ["*.fif"]\n'):
    (folder / "study.toml").write_text(WINDOW + start + text, encoding="utf-8")
    return {task.name: task for task in read_config(folder / "study.toml")}


def save_averages(path, *names):
    info = mne.create_info(4, 100.0, "eeg")
    mne.write_evokeds(path, [mne.EvokedArray(np.ones((4, 3)), info, comment=n) for n in names])


def test_each_average_is_a_job_under_a_name_that_people_share(tmp_path):
    for name, weight in (("a", 0.25), ("b", 0.4)):
        rare = f"{weight:.2f} × tone/rare/1 + {1 - weight:.2f} × tone/rare/2"
        save_averages(tmp_path / f"{name}-ave.fif", rare, "standard", f"({rare}) - standard")
    (tmp_path / "c-ave.fif").write_bytes((tmp_path / "a-ave.fif").read_bytes()[:900])
    found = jobs(tmp_path, "")
    titles = ["tone/rare", "standard", "tone/rare − standard"]
    assert [task.condition for task in found.values()] == [*titles, *titles, ""]
    assert found["b-ave_tone-rare-minus-standard"].job.steps.condition == "2"
    assert jobs(tmp_path, 'condition = "tone/rare"')["a-ave_tone-rare"].job.steps.condition == "0"


def test_averages_that_differ_never_share_a_label():
    low, high = "0.5 × a/1 + 0.5 × a/2", "0.5 × a/3 + 0.5 × a/4"
    assert labelled([[low], [high]]) == [{"a/1 + a/2": "0"}, {"a/3 + a/4": "0"}]
    assert labelled([["x", "x", "y"]]) == [{"x no. 0": "0", "x no. 1": "1", "y": "y"}]


def test_contrasts_and_rejection_show_in_the_names(tmp_path):
    (tmp_path / "a.fif").touch()
    table = '[conditions]\nbaseline = [1, 2]\nchange = { event = 3, minus = "baseline" }'
    plain, contrast = jobs(tmp_path, 'reject = "150uV"\n' + table).values()
    assert (plain.name, plain.condition) == ("a_baseline_reject-150uV", "baseline (reject 150uV)")
    assert contrast.name == "a_change_minus-baseline_reject-150uV"
    assert contrast.condition == "change: 3 − baseline (reject 150uV)"
    assert "--minus 1 --minus 2" in contrast.command()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[conditions]\na = [1]\nband = [1, 40]", "band stands below"),
        ('[conditions]\na = [1]\nbaseline = ["-0.1s", "0s"]', "baseline stands below"),
        ('bids_root = "."\n[bids]\nseed = 1', "Move it above"),
        ('event = 1\nconditions = ["a"]', "at odds"),
        ("spacing_mm = 5\nspacing-mm = 6", "twice"),
        ('noise = "C:\\Users\\a.fif"', "single quotes"),
        ('noise = "data\\room.fif"', "single quotes"),
        ("method = “lcmv”", "straight"),
        ('noise = "a.fif"\nnoise_window = ["0s", "1s"]', "key noise and the key noise_window"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, text, message):
    (tmp_path / "a.fif").touch()
    with pytest.raises(qf.InputError, match=message):
        jobs(tmp_path, text)


VALUES = st.recursive(
    st.sampled_from(["a-ave.fif", "1ms", "left", "lcmv", "none", "~?", "{stem}", "x" * 300, ""])
    | st.text("a*?[\\\0\n−é ", max_size=4)
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.just(10**400),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["event", "minus", "condition", "run", "a"]), inner)
    ),
    max_leaves=4,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    save_averages(folder / "a-ave.fif", "left", "right")
    return folder


@settings(
    max_examples=100 * int(os.environ.get("QUIETFIELD_FUZZ", 1)),
    derandomize=True,
    deadline=None,
    database=None,
)
@given(
    st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2), st.just(b"") | st.binary(max_size=6)
)
def test_any_study_file_gives_jobs_or_an_input_error(folder, keys, tail):
    keys = {"recordings": "*.fif", "window": ["0ms", "9ms"]} | keys
    text = "".join(f"{key} = {toml(value)}\n" for key, value in keys.items())
    (folder / "study.toml").write_bytes(text.encode() + tail)
    try:
        tasks = read_config(folder / "study.toml")
    except qf.InputError:
        return
    assert tasks and all(t.command() and not t.is_done(folder) for t in tasks)


def test_a_recording_in_several_files_is_one_job(tmp_path):
    raw = mne.io.RawArray(np.zeros((30, 12_000)), mne.create_info(30, 1000.0, "eeg"))
    assert len(raw.save(tmp_path / "a_raw.fif", split_size="2MB")) > 1
    for name in ("b_raw.fif", "b_raw-1.fif"):
        raw.copy().crop(0, 1).save(tmp_path / name)
    raw.export(tmp_path / "c.vhdr")
    assert set(jobs(tmp_path, "", "recordings = ['[abc]*']\n")) == {
        "a_raw",
        "b_raw",
        "b_raw-1",
        "c",
    }


@pytest.mark.parametrize(
    ("paths", "expected"),
    [
        ("sub-1/ses-1/x.fif sub-1/ses-2/x.fif sub-2_run-1.fif", "sub-1 sub-1 sub-2"),
        ("ann/run1.fif ann/run2.fif bob/run1.fif", "ann ann bob"),
        ("ann_run1_raw.fif ann_run2_raw.fif bob_run1_raw.fif", "ann_raw ann_raw bob_raw"),
        ("tones/s01.fif words/s01.fif words/s02.fif", "tones/s01 words/s01 s02"),
    ],
)
def test_runs_and_sessions_make_no_other_person(tmp_path, paths, expected):
    assert people([tmp_path / "data" / path for path in paths.split()]) == expected.split()


def write_rows(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def test_a_bids_job_is_a_plain_job_of_its_inherited_sidecars(tmp_path):
    root, raw = tmp_path / "bids", raw_with_events(make_info(("eeg",)), count=6, level=0.1)
    inner = root / "sub-01" / "eeg"
    inner.mkdir(parents=True)
    places, onsets = raw.get_montage().get_positions()["ch_pos"], raw.annotations.onset
    raw.set_annotations(None).export(inner / "sub-01_task-a_run-01_eeg.edf")
    write_rows(root / "task-a_events.tsv", ("onset", "trial_type"), *((t, "a") for t in onsets))
    write_rows(root / "task-b_events.tsv", ("onset", "trial_type"), (1, "b"))
    channels = ("name", "type", "status"), ("Fp1", "VEOG", "good"), ("Oz", "EEG", "bad")
    write_rows(inner.parent / "sub-01_channels.tsv", *channels)
    write_rows(inner / "sub-01_electrodes.tsv", ("name", *"xyz"), ("Cz", *["n/a"] * 3))
    rows = ((name, y, -x, z) for name, (x, y, z) in places.items())
    write_rows(inner / "sub-01_space-CTF_electrodes.tsv", ("name", *"xyz"), *rows)
    keys = 'event = "a"\nmethod = "rap-music"\nsources = 1\nspacing_mm = 10\nhead = "sphere"\n'
    (task,) = jobs(
        tmp_path, keys + "report = false\n[bids]\nrun = 1", 'bids_root = "bids"\n'
    ).values()
    outcome = task.perform(tmp_path)
    assert outcome.error is None and task.is_done(tmp_path) and not outcome.was_done
    assert task.problem_with(tmp_path, outcome.seal) is None and task.perform(tmp_path).was_done
    assert "share this file system" in task.problem_with(tmp_path, "the stamp in another folder")
    result = qf.read_result(task.place(tmp_path))
    assert off(result, LEFT) < 2 and not {"Fp1", "Oz"} & set(result.run["channels"])
    assert result.run["command"] == task.command().replace(f"{tmp_path}/", "")
    assert command(*shlex.split(task.command())[1:-1], tmp_path / "again").exit_code == 0
    assert off(qf.read_result(tmp_path / "again"), result) == 0
    write_rows(inner.parent / "sub-01_channels.tsv", *channels[:2])
    assert not task.is_done(tmp_path)


def test_what_no_option_can_say_still_reaches_the_data(tmp_path):
    raw = mne.io.RawArray(np.zeros((2, 300)), mne.create_info(["Cz", "Pz"], 100.0, "misc"))
    write_rows(tmp_path / "sub-1_channels.tsv", ("name", "type"), ("Cz", "EEG"), ("Pz", "MISC"))
    titles = "onset", "duration", "trial_type"
    write_rows(tmp_path / "sub-1_events.tsv", titles, (0.5, 0, "a"), (1, 0.25, "BAD_jump"))
    with warns("bids_types_not_in_command", channels=["Cz"]):
        bids.amend(Job(str(tmp_path / "sub-1_eeg.edf"), {"window": ("0s", "1s")}), raw)
    assert raw.get_channel_types() == ["eeg", "misc"]
    assert (list(raw.annotations.onset), list(raw.annotations.duration)) == ([1], [0.25])


def test_a_stamp_covers_the_subject_and_both_halves_of_an_atlas(tmp_path):
    names = (
        "s/a/mri/transforms/talairach.xfm",
        "s/a/bem/inner_skull.surf",
        "lh.x.annot",
        "rh.x.annot",
    )
    for name in (*names, "s/a/mri/wm.mgz"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    save_averages(tmp_path / "a-ave.fif", "tone")
    (task,) = jobs(tmp_path, 'subject = "a"\nsubjects_dir = "s"\natlas = "lh.x.annot"').values()
    assert set(task._inputs().values()) == {tmp_path / name for name in (*names, "a-ave.fif")}


def test_labels_with_a_plus_are_people_and_a_grand_average_is_none(tmp_path):
    for seed, (name, comment) in enumerate(
        (("a+1", "tone"), ("a+2", "tone"), ("x", "Grand average"))
    ):
        average = evoked(seed=seed)
        average.comment = comment
        average.save(tmp_path / f"sub-{name}_ave.fif")
    jobs(
        tmp_path,
        'method = "music"\nsources = 1\nspacing_mm = 15\nreport = false\n'
        "[conditions]\nt = { condition = 0 }",
    )
    command("study", tmp_path / "study.toml", "--out", tmp_path / "out", "--workers", 0)
    with (tmp_path / "out" / "areas.tsv").open(encoding="utf-8") as table:
        assert {row["of_people"] for row in csv.DictReader(table, delimiter="\t")} == {"2"}
