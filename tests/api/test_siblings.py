"""`localize`, events, components and groups share their options, their steps and their verbs."""

import inspect
import warnings
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from groups import OPTIONS, person
from support import (
    LEFT,
    TIMES,
    command,
    evoked,
    eye_field,
    locate,
    make_info,
    noise,
    off,
    pattern,
    pulse,
    raw_with_events,
    sphere,
    warned,
)

import quietfield as qf
from quietfield.group.person import summarize
from quietfield.methods.registry import METHODS
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap
from quietfield.report.diagnostics import category
from quietfield.report.diagnostics.catalogue import WORDINGS

RATE, WINDOW = 2000.0, (0.04, 0.16)
QUICK = {"head": sphere(), "n_sources": 1, "spacing": 0.012, "noise_model": "spatial"}


@pytest.mark.parametrize("sibling", ["localize_events", "localize_components", "localize_group"])
def test_siblings_spell_out_the_options_of_localize_with_its_defaults(sibling):
    usual = inspect.signature(qf.localize).parameters
    own = inspect.signature(getattr(qf, sibling)).parameters
    assert not any(each.kind is each.VAR_KEYWORD for each in own.values())
    assert {"head", "channels", "trans", "montage", "subject", "atlas", "n_sources"} <= set(own)
    shared = own.keys() & usual.keys()
    if sibling == "localize_group":  # it has a model of its own, and takes whole recordings
        shared -= {"method", "window"}
    assert all(own[name].default == usual[name].default for name in shared)


@pytest.mark.parametrize(
    "name", ["Result", "EventResults", "Kinds", "Components", "GroupResult", "GroupRhythms"]
)
def test_every_kind_of_result_has_the_same_verbs(name):
    kind = getattr(qf, name)
    assert name in qf.__all__ and callable(kind.table) and callable(kind.places)
    assert list(inspect.signature(kind.save).parameters)[1:4] == ["folder", "overwrite", "report"]


@pytest.fixture(scope="module")
def blinking():
    """Oversampled data, in which a blink follows each of four responses."""
    info, onsets = make_info(every=2, sfreq=RATE), 3000 * np.arange(1, 5)
    times = np.arange(600) / RATE
    response = 50e-9 * np.outer(pattern(info, LEFT), pulse(times=times))
    blink = np.outer(eye_field(info, (0, 0.3, 1)), pulse(0.13, 0, times))
    data = 0.5 * noise(info, (15000,))
    for onset in onsets:
        size = 5 * np.linalg.norm(response) / np.linalg.norm(blink)
        data[:, onset : onset + 600] += response + size * blink
    return mne.io.RawArray(data, info).filter(None, 40), np.c_[onsets, 0 * onsets, 1 + 0 * onsets]


def test_events_and_their_kinds_are_thinned_and_freed_of_the_eyes(blinking, tmp_path):
    raw, marks = blinking
    events = qf.localize_events(raw, marks, WINDOW, "rap-music", **QUICK)
    kinds = events.averages("rap-music")
    alone = qf.localize(mne.Epochs(raw, marks, tmax=0.2), WINDOW, "rap-music", **QUICK)
    for result in (alone, *events.results, *kinds):
        assert result.run["settings"]["fitted_at_hz"] == 500 and warned(result, "eyes")
        assert off(result) < 3
        np.testing.assert_allclose(result.times, np.arange(80, 321) / RATE, atol=1e-9)
        assert result.table()[0]["peak_ms"] == pytest.approx(80, abs=4)
    kinds.save(tmp_path / "kinds")
    table = pd.read_csv(tmp_path / "kinds" / "sources.tsv", sep="\t")
    assert table[["kind", "events", "place"]].values.tolist() == [[1, 4, kinds.places()[0][0].name]]
    assert off(qf.read_result(tmp_path / "kinds" / "kind-1"), kinds[0]) < 1e-3
    assert (tmp_path / "kinds" / "kind-1" / "report.html").is_file()


@pytest.mark.parametrize("contrast", [False, True])
def test_a_groups_person_is_thinned_and_freed_of_the_eyes(blinking, contrast):
    raw, marks = blinking
    epochs = mne.Epochs(raw, marks, tmin=-0.2, tmax=0.2)
    quiet = mne.Epochs(raw, marks - [1200, 0, 0], tmin=-0.2, tmax=0.2) if contrast else None
    options = Options(window=WINDOW, head=sphere(), noise_model="spatial")
    recordings = [wrap(each) for each in (epochs, quiet) if each is not None]
    found = summarize(recordings, np.array([[1, -1][: len(recordings)]]), options)
    np.testing.assert_allclose(np.diff(found.times), 1 / 500)
    assert warned(found, "eyes")
    # The blink is the larger, and peaks at 130 ms.
    peak = found.times[np.linalg.norm(found.conditions[0], axis=0).argmax()]
    assert peak == pytest.approx(0.08, abs=0.004)


def test_none_is_an_end_of_the_default_epoch_or_of_everyones_data():
    raw = raw_with_events(make_info(every=3), count=2, gap=600)
    events = qf.localize_events(raw, "spike", (0, None), "music", **QUICK)
    assert events.results[0].times[[0, -1]] == pytest.approx([0, 0.5])
    people = [person(seed, every=4) for seed in range(6)]
    people[2].crop(None, 0.12)
    group = qf.localize_group(people, (0.05, None), n_sources=0, **OPTIONS)
    assert group.run["window_ms"] == pytest.approx([50, 120]) and len(group.people) == 6


@pytest.mark.parametrize("name", sorted(set(METHODS) - {"bayes"}))
def test_every_method_tests_at_the_rate_that_it_is_given(name):
    """This noise's p-value lies between the two rates, so the rate decides about a source."""
    info = make_info(every=4)
    epochs = mne.EpochsArray(noise(info, (30, len(TIMES)), 2), info, tmin=TIMES[0])
    method = qf.Dics(band=(10, 40)) if name == "dics" else METHODS[name]()
    for rate in (0.01, 0.5):
        result = locate(
            epochs, replace(method, false_alarm_rate=rate), n_sources=None, spacing=0.02
        )
        assert result.details["response"]["false_alarm_rate"] == rate
        if name != "ufo-music":  # it also asks for components that are not Gaussian
            assert bool(result.sources) == (result.p_value <= rate)
        if test := result.details.get("test"):
            above = np.sum(np.array(test["null"]) >= test["threshold"])
            assert above == int(rate * (test["draws"] + 1))
    with pytest.raises(qf.InputError, match="false_alarm_rate"):
        replace(method, false_alarm_rate=5)


def test_the_command_takes_the_rate(tmp_path):
    evoked(make_info(every=4)).save(tmp_path / "a-ave.fif")
    words = ["--window", "0ms", "190ms", "--method", "music", "--spacing-mm", 20, "--no-report"]
    command(
        "localize",
        tmp_path / "a-ave.fif",
        *words,
        "--false-alarm-rate",
        0.01,
        "--out",
        tmp_path / "out",
    )
    assert qf.read_result(tmp_path / "out").details["response"]["false_alarm_rate"] == 0.01


def test_warnings_are_filtered_by_kind():
    data = evoked(make_info(every=4))
    data.data[3] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qf.QuietfieldWarning)
        warnings.simplefilter("error", qf.DataWarning)
        with pytest.raises(qf.DataWarning) as raised:
            locate(data, spacing=0.02)
    assert raised.value.code == "channels_flat"
    assert category("noise_from_empty_room") is qf.NoiseWarning
    assert qf.QuietfieldWarning not in map(category, WORDINGS)
