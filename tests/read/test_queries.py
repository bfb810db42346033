"""A query chooses the epochs that MNE's own `epochs[query]` chooses, or is refused."""

import mne
import numpy as np
import pandas as pd
import pytest
from support import warns

import quietfield as qf
from quietfield.read.events import epoch_events, find_events, select

METADATA = pd.DataFrame(
    {
        "kind": ["target", "filler", "rock and roll", "target"] * 3,
        "correct": np.arange(12) < 8,
        "rt": np.r_[np.nan, np.arange(1, 12) / 10],
        "word length": np.arange(12) % 5,
        "hand": ["left", "right", None] * 4,
        "block": ["1", "2", "10", "n/a"] * 3,
    }
)
INFO = mne.create_info(2, 100.0, "eeg")
EVENTS = np.c_[np.arange(12), np.zeros(12, int), [1, 2] * 6]
EPOCHS = mne.EpochsArray(
    np.zeros((12, 2, 3)), INFO, EVENTS, event_id={"odd ball": 1, "B1,2(7)": 2}, metadata=METADATA
)


def chosen(query):
    return [event.sample for event in select(epoch_events(EPOCHS), [query])]


@pytest.mark.parametrize(
    "query",
    [
        "kind != 'filler' and correct == True",
        "kind != 'filler' & correct == True",
        "kind == 'filler' or rt > 0.9 and not correct",
        "(kind == 'filler' | rt > 0.9) & ~correct",
        "0.2 < rt <= 0.6",
        "kind in ['filler', 'rock and roll']",
        "kind not in ('filler', 'target') and hand != 'left'",
        "kind.str.startswith('t') and rt.notna()",
        "`word length` >= 3",
        "rt > rt.median()",
        "abs(rt - 0.5) < 0.15",
        "rt * 10 == `word length`",
        "correct",
    ],
)
def test_a_query_means_what_it_means_to_mne(query):
    assert chosen(query) == EPOCHS[query].selection.tolist()


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("Kind=Filler & rt<0,6", [1, 5]),
        ("kind != filler and correct = true", [0, 2, 3, 4, 6, 7]),
        ("odd ball & word length=0", [0, 10]),
        ("not B2(7) and (hand=left | rt>0.9)", [0, 6, 10]),
        ("block>1", [1, 2, 5, 6, 9, 10]),
        ("block != '1' and rt < 0.35", [1, 2, 3]),
    ],
)
def test_shorthand(query, expected):
    assert chosen(query) == expected


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("kind != 'filler' correct == True", "cannot be evaluated"),
        ("kind != filler AND correct == True", "cannot be evaluated"),
        ("kind != 'filler' and", "cannot be evaluated"),
        ("rt < 500ms", "no units"),
        ("rt", "true or false"),
        ("colour == 'red' or correct", "no field 'colour'"),
        ("kind == 'other'", "values of kind are: target"),
        ("rt.to_csv('a') == 1", "to_csv is not allowed"),
    ],
)
def test_what_is_not_understood_as_a_whole_is_refused(query, cause):
    with pytest.raises(qf.InputError, match=cause):
        chosen(query)


def test_a_negation_that_takes_more_than_meant_is_named():
    with warns("query_value_absent", field="kind", values=["filer"]):
        chosen("kind != 'filer'")
    with warns("query_takes_missing", field="hand", count=4):
        chosen("hand != 'left'")


def test_events_without_the_field_are_not_chosen():
    notes = mne.Annotations([1, 2, 3], 0, ["cue", "key", "cue"], extras=[{"at": 1}, {}, {"at": 2}])
    events = find_events(mne.io.RawArray(np.zeros((2, 400)), INFO).set_annotations(notes))
    assert [event.sample for event in select(events, ["at != 1"])] == [300]
    assert [event.sample for event in select(events, ["key or at == 1"])] == [100, 200]
