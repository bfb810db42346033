"""Any text gives a value or an InputError."""

import os
from contextlib import suppress

import mne
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import quietfield as qf
from quietfield.prepare.epoching import with_baseline, with_room
from quietfield.prepare.options import FLAGS, Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.read import events as marks
from quietfield.read.montages import read_montage

fuzz = settings(
    max_examples=int(os.environ.get("QUIETFIELD_FUZZ", 80)),
    derandomize=True,
    deadline=10_000,
    database=None,
)
RAW = mne.io.RawArray(np.zeros((1, 5000)), mne.create_info(1, 250.0, "eeg"), verbose=False)
ODD = (
    '"', '""', "#", "n/a", "", "-", "1e99", "-1e999", "9" * 400, "1,000", "1.234,5", "٣", "²",
    "nan", "BAD", "boundary", "Cz", "LPA", "Nasion", "RPA", "2020-01-01", "2020-13-01 00:00:00",
    "\r", "\0",
)  # fmt: skip
numbers = st.integers(-20, 120).map(str) | st.floats(-0.1, 0.1).map(str)
cells = numbers | st.sampled_from(ODD) | st.text(max_size=4)


@st.composite
def tables(draw, headers):
    header, delimiter = draw(st.sampled_from(headers)).split(), draw(st.sampled_from("\t,; |"))
    row = st.lists(numbers, min_size=len(header) or 4, max_size=len(header) or 4)
    rows = [header, *draw(st.lists(row, max_size=9))]
    for place, column, cell in draw(
        st.lists(st.tuples(*[st.integers(0, 9)] * 2, cells), max_size=3)
    ):
        rows[place % len(rows)][column % 5 : column % 5 + 1] = [cell]
    text = "\n".join(map(delimiter.join, rows))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


def parsed(read, content, folder):
    """A refusal must be the parser's own, and not an accident that was caught."""
    (path := folder.getbasetemp() / "fuzzed.tsv").write_bytes(content)
    try:
        return read(path)
    except qf.InputError as error:
        assert error.__cause__ is None or content.startswith(b"\x1f\x8b")
        return None


@fuzz
@given(
    tables(["onset duration trial_type value", "sample value", "# onset_ms type", "latency", ""])
    | st.binary()
)
def test_event_tables(tmp_path_factory, content):
    events = parsed(lambda path: marks.find_events(RAW, path), content, tmp_path_factory) or []
    assert all(isinstance(event.sample, int) and event.name for event in events)
    assert sum(marks.counts(events).values()) <= len(events)


@fuzz
@given(tables(["name x y z", "label x_mm y_mm z_mm type", ""]) | st.binary())
def test_electrode_tables(tmp_path_factory, content):
    montage = parsed(read_montage, content, tmp_path_factory)
    assert montage is None or np.isfinite(list(montage.places.values())).all()


@fuzz
@given(st.lists(st.tuples(cells, st.sampled_from(["ms", "s", " S", ""])).map("".join), max_size=3))
def test_times(words):
    with suppress(qf.InputError):
        _, limits = with_baseline(Options(window=FLAGS["window"].convert(words)), 0.2)
        assert with_room(wrap(RAW), np.array([2500]), *limits).all()
        assert -10.01 < limits[0] <= limits[1] < 10
