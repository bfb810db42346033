"""Marked events: their noise, their limits, and their kinds."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import (
    LEFT,
    RIGHT,
    SFREQ,
    command,
    evoked,
    locate,
    make_info,
    noise,
    off,
    pattern,
    pulse,
    raw_with_events,
    real,
    sphere,
)  # fmt: skip

import quietfield as qf
from quietfield.methods.kinds import sort_events
from quietfield.report.events_page import kind_sentence
from quietfield.results.events import in_order_of_onset

QUICK = {"head": sphere(), "n_sources": 1, "spacing": 0.012, "noise_model": "spatial"}


def test_events_are_lined_up_and_sorted():
    rng = np.random.default_rng(0)
    kinds, late = rng.permutation([0] * 20 + [1] * 12), rng.integers(-4, 5, 32)
    courses = np.exp(-0.5 * ((np.arange(46) - 23 - late[:, None]) / 2) ** 2)
    pieces = 3 * rng.standard_normal((2, 6, 1))[kinds] * courses[:, None]
    found = sort_events(pieces + 0.4 * rng.standard_normal(pieces.shape), 6)
    assert found.kinds.tolist() == (kinds + 1).tolist()
    assert all(np.ptp((found.shifts - late)[kinds == kind]) <= 1 for kind in (0, 1))


def test_a_kind_names_its_onset_before_its_stronger_spread(tmp_path):
    info, rng = make_info(every=2), np.random.default_rng(0)
    data, peaks = noise(info, (4500,)), 300 * np.arange(1, 15)
    since = (np.arange(4500) - peaks[:, None]) / SFREQ
    for place, size, lag in ((LEFT, 15e-9, -0.028), (RIGHT, 45e-9, 0)):
        course = np.exp(-0.5 * ((since - lag) / 0.01) ** 2).sum(axis=0)
        data += size * np.outer(pattern(info, place), course)
    late = rng.integers(-3, 4, len(peaks))
    marks = np.c_[peaks + late, 0 * late, 1 + 0 * late]
    events = qf.localize_events(mne.io.RawArray(data, info), marks, (-0.07, 0.04), "music", **QUICK)
    kinds = events.averages()
    assert len(kinds) == 1 and np.ptp(np.array(kinds.shifts) * SFREQ + late) <= 1.01
    assert np.abs(kinds[0].positions() - [LEFT, RIGHT]).max() < 0.005
    onset, spread = kinds[0].sources
    assert spread.onset - onset.onset == pytest.approx(0.028, abs=0.012)
    events.save(tmp_path / "out")
    assert "it spreads" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert off(qf.read_result(tmp_path / "out" / "kind-1"), kinds[0]) < 1e-3


@pytest.mark.parametrize("min_gof", [None, 0.09])
def test_kinds_of_noise_have_no_source(min_gof):
    info, marks = make_info(every=3), 120 * np.arange(1, 31)
    raw = mne.io.RawArray(lfilter([0.6], [1, -0.8], noise(info, (3800,))), info)
    marks = np.c_[marks, 0 * marks, 1 + 0 * marks]
    options = QUICK | {"spacing": 0.025, "min_gof": min_gof}
    kinds = qf.localize_events(raw, marks, (-0.06, 0.09), "music", **options).averages("rap-music")
    assert len(kinds) > 1 and all(kind.p_value > 0.05 and not kind.sources for kind in kinds)


def test_sources_that_begin_together_do_not_spread():
    both = evoked(points=(LEFT, RIGHT), courses=(pulse(), pulse()))
    result = in_order_of_onset(locate(both, "dipole-fit", n_sources=2))
    said = kind_sentence(result, 1, 20)
    assert "spreads" not in said and "None clearly begins first" in said


def test_a_stretch_of_noise_drops_no_event_and_limits_choose_those_that_count():
    raw = raw_with_events(make_info(every=2), count=4, gap=1500, level=0.3)
    raw.annotations.append(9.0, 0, "spike")  # a mark with nothing under it
    events = qf.localize_events(
        raw, "spike", (0, 0.19), "music", noise=(0, 5), min_gof=0.5, **QUICK
    )
    assert [row["counted"] for row in events.table()] == [True, False, True, True, True]
    assert events.clusters() == [[1], [0], [1], [1], [1]]
    assert events.results[1].chi2 == pytest.approx(1, abs=0.2)


def test_events_are_chosen_by_metadata(tmp_path):
    raw = raw_with_events(make_info(every=2), points=(LEFT, RIGHT), level=0.3)
    metadata = pd.DataFrame({"side": ["left", "right"] * 6, "rt": np.arange(12) / 10})
    mne.Epochs(raw, tmax=0.2, metadata=metadata).save(tmp_path / "a-epo.fif")
    words = "--window 0ms 190ms --method music --sources 1 --spacing-mm 12 --no-report".split()  # noqa: SIM905
    words = ["localize", tmp_path / "a-epo.fif", *words, "--out", tmp_path / "out", "--event"]
    assert "colour" in command(*words, "colour=red").output
    assert command(*words, "side=right & rt<0.8").exit_code == 0
    result = qf.read_result(tmp_path / "out")
    assert off(result, RIGHT) < 3 and result.run["settings"]["nave"] == 4


def test_events_are_chosen_by_eeglabs_fields():
    from pymatreader import read_mat

    from quietfield.read.events import find_events, select
    from quietfield.read.formats import read_recording

    content = read_mat(path := real("eeg/eeglab_data.set"))
    table = content.get("EEG", content)["event"]
    rows = zip(table["type"], table["position"], strict=True)
    count = sum(name == "square" and place == 1 for name, place in rows)
    assert len(select(find_events(read_recording(path)), ["square & position=1"])) == count > 0
