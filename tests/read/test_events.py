"""The events that are chosen are those that were meant, however they are given."""

import warnings

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import warns

import quietfield as qf
from quietfield.read import events as marks
from quietfield.read.formats import choose_condition

RATE, LENGTH = 250, 5000


def recording(lines=None, notes=None, first=0):
    lines = lines or {}
    info = mne.create_info(["Cz", *lines], RATE, ["eeg", *["stim"] * len(lines)])
    raw = mne.io.RawArray([np.zeros(LENGTH), *lines.values()], info, first)
    raw.set_meas_date(1_600_000_000)
    pairs = [(at / RATE, name) for name, samples in (notes or {}).items() for at in samples]
    return raw.set_annotations(mne.Annotations([p[0] for p in pairs], 0, [p[1] for p in pairs]))


def line(*pulses, rest=0):
    values = np.full(LENGTH, rest)
    for start, levels in pulses:
        values[start : start + len(levels)] = levels
    return values


def samples(events, *wanted):
    return [event.sample for event in marks.select(events, wanted)]


def table(tmp_path, text, name="events.tsv"):
    (tmp_path / name).write_text(text)
    return marks.find_events(recording(), tmp_path / name)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.integers(1, 490), st.integers(1, 255), min_size=1), st.integers(0, 9999))
def test_how_events_are_given_does_not_matter(tmp_path_factory, codes, first):
    folder, truth = tmp_path_factory.mktemp("events"), {10 * k: v for k, v in sorted(codes.items())}
    notes = {str(c): [at for at in truth if truth[at] == c] for c in truth.values()}
    lines = {"STI 014": line(*((at, [code] * 4) for at, code in truth.items()))}
    bare, noted = recording(first=first), recording(notes=notes, first=first)
    array = np.array([[at + first, 0, code] for at, code in truth.items()])
    for name in ("a-eve.fif", "a.eve"):
        mne.write_events(folder / name, array)
    for name in ("a-annot.fif", "notes.txt", "notes.csv"):
        noted.annotations.save(folder / name)
    for title, scale in (("onset", 1 / RATE), ("onset_ms", 1000 // RATE), ("sample", 1)):
        rows = "".join(f"{at * scale}\t{code}\n" for at, code in truth.items())
        (folder / f"{title}.tsv").write_text(f"{title}\tvalue\n{rows}")
    ways = [marks.find_events(bare, file) for file in folder.iterdir()]
    ways += map(marks.find_events, (noted, recording(lines), recording(lines, notes, first)))
    for events in ways:
        assert {name: samples(events, name) for name in marks.counts(events)} == notes
        assert marks.counts(events) == {name: len(own) for name, own in notes.items()}


def test_origins_that_differ_are_not_pooled():
    lines = {"UPPT001": line((100, [1] * 4)), "UPPT002": line((200, [1] * 4))}
    events = marks.find_events(recording(lines, {"1": [300]}))
    with pytest.raises(qf.InputError, match=r"UPPT001:1.*UPPT002:1.*annotation:1"):
        samples(events, "1")
    assert [samples(events, name) for name in marks.counts(events)] == [[100], [200], [300]]


def test_a_name_of_epochs_comes_before_a_code():
    events = np.array([[0, 0, 1], [10, 0, 2], [20, 0, 3]])
    names = {"1": 1, "10": 2, "2": 3}
    epochs = mne.EpochsArray(np.ones((3, 1, 5)), recording().info, events, event_id=names)
    with warns("event_name_is_code", label="2"):
        assert samples(marks.epoch_events(epochs), "2") == [2]
    assert samples(marks.epoch_events(epochs), "code:2") == [1]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("STI 014", line((100, [1, 3, 3, 3, 2]), (200, [1, 1, 1])), {"1": [200], "3": [100]}),
        ("STI 014", line((100, [1]), (102, [3])), {"1": [100], "3": [102]}),
        ("STI 014", line((100, [4, 4, 2, 2])), {"2": [102], "4": [100]}),
        ("STI 014", line((100, [257] * 3), rest=256), {"1": [100]}),
        ("STI101", line((100, [1 - 2**15] * 3), rest=-(2**15)), {"1": [100]}),
        ("Status", line((50, [2**16] * 99), (100, [2**16 + 1] * 3), (200, [1])), {"1": [100, 200]}),
    ],
    ids=["steps", "brief", "back to back", "held bit", "sign", "status"],
)
def test_trigger_lines(name, values, expected):
    events = marks.find_events(recording({name: values}))
    assert {code: samples(events, code) for code in expected} == expected
    assert len(events) == sum(map(len, expected.values()))


def test_rows_answer_to_type_and_value_and_some_are_no_events(tmp_path):
    rows = "1\t0\tna\t7\n2\t0\tba\t7\n3\t1\tBAD_x\t9\n4\t0\tn/a\t5\n5\t9\tboundary\tn/a\n"
    events = table(tmp_path, "onset\tduration\ttrial_type\tvalue\n" + rows)
    assert [samples(events, label) for label in ("na", "7", "5")] == [[250], [250, 500], [1000]]
    with warns("rows_without_event"):
        assert 1000 not in [event.sample for event in marks.select_all(events)]
    every = marks.find_marks(recording(), tmp_path / "events.tsv")
    assert [(e.sample, e.length) for e in every if e.is_bad] == [(750, 250)]
    assert [e.sample for e in every if e.is_cut] == [1250]


@pytest.mark.parametrize(
    "text",
    [
        'onset\ttype\tword\n2\ta\t"come\n10.5\ta\tin"\n',
        'onset,type,word\n2,a,"two\nlines"\n10.5,a,"one, two"\n',
        "# onset duration value\n2 0.1 1\n10.5 0.1 1\n",
        "#,onset,type\n1,2,a\n2,10.5,a\n",
        "# the onset\nonset\n2\n10,500\n",
        "onset_ms\n2,000\n10,500\n",
        "onset (ms);type\n2.000,0;a\n10.500,0;a\n",
        "sample\n500\n2,625\n",
        "number\ttype\tlatency\n1\ta\t501\n2\ta\t2626\n",
        "type\tlatency\na\t2\na\t10.5\n",
    ],
)
def test_tables_mean_what_their_authors_meant(tmp_path, text):
    assert [event.sample for event in table(tmp_path, text)] == [500, 2625]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 0.1 1\n10.5 0.1 1\n", "whole numbers"),
        ("onset\n" + "1\n" * 200_001, "200,000 lines"),
        ("x" * 20_000_001, "20 MB"),
    ],
    ids=["fractions", "long", "large"],
)
def test_tables_that_are_refused(tmp_path, text, cause):
    with pytest.raises(qf.InputError, match=cause):
        table(tmp_path, text, "events.txt")


def test_another_spelling_is_not_dropped_in_silence(tmp_path):
    events = table(tmp_path, "onset\ttype\n1\ttone\n2\tTONE\n3\t7\n4\t7.0\n")
    with warns("events_spelt_alike", names=["TONE"]):
        assert samples(events, "tone", "7") == [250, 750, 1000]


def test_a_table_names_epochs_laid_end_to_end(tmp_path):
    epochs = mne.EpochsArray(np.ones((3, 1, 250)), recording().info, tmin=-0.2)
    (tmp_path / "e.tsv").write_text("onset\ttype\n0.2\ta\n0.6\tb\n1.2\tb\n2.2\ta\n")
    with warnings.catch_warnings(action="error"):
        events = marks.epoch_events(epochs, tmp_path / "e.tsv")
    assert (samples(events, "a"), samples(events, "b")) == ([0, 2], [1])


def test_a_condition_by_its_tag():
    names = ["0.5 × go/left + 0.5 × go/right", "1.0 × no-go/left"]
    names.append(f"({names[0]}) - ({names[1]})")
    found = [mne.EvokedArray([[0.0]], recording().info, comment=name) for name in names]
    assert [choose_condition(found, tag, "a").comment for tag in ("go", "no-go", "2")] == names
    with pytest.raises(qf.InputError, match="several averages that answer"):
        choose_condition(found, "right", "a")
