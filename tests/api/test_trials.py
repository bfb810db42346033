"""Wild trials, memory, and what the choice of channels must notice."""

import tracemalloc

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    LEFT,
    TIMES,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    off,
    pattern,
    pulse,
    real,
    sphere,
    warned,
)

import quietfield as qf
from quietfield.base.errors import speaking
from quietfield.prepare.options import FLAGS
from quietfield.prepare.recordings.loading import loaded_around
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.recordings.trials import screen
from quietfield.prepare.sensors.channels import pick

INFO = make_info(("eeg",))
RESPONSE = 10e-9 * np.outer(pattern(INFO, LEFT), pulse())


def trials(count=20, seed=0):
    return RESPONSE + noise(INFO, (count, len(TIMES)), seed)


def epochs(data):
    return mne.EpochsArray(data, INFO, tmin=TIMES[0])


def left_out(data, spans=((100, 150), (0, 100)), reject="auto"):
    return screen(wrap(data), data.ch_names, spans, reject).selection.left_out


FAULTS = {
    "pop": (np.s_[7, 5, 110:130], 2e-4),
    "pop in the baseline": (np.s_[7, 5, 20:60], 2e-4),
    "movement": (np.s_[7], 5 * noise(INFO, (len(TIMES),), 9)),
    "blinks": (np.s_[1::3, :6, 105:145], 2e-5),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_wild_trials_are_left_out_and_named(fault):
    data, (where, size) = trials(), FAULTS[fault]
    data[where] += size
    wild = np.atleast_1d(np.arange(20)[np.index_exp[where][0]])
    result, clean = locate(epochs(data)), locate(epochs(np.delete(data, wild, 0)), reject=None)
    assert off(result, clean) < 1e-6 and not clean.warnings
    assert warned(result, "trials_wild", trials=list(wild), total=20)
    assert locate(epochs(data), reject=None).run["settings"]["nave"] == 20


@given(
    count=st.integers(3, 60),
    length=st.integers(1, 50),
    baseline=st.sampled_from([None, (0, 100), (90, 100)]),
    seed=st.integers(0, 1000),
)
@settings(max_examples=20)
def test_clean_trials_stay_even_with_offsets_and_a_bad_channel(count, length, baseline, seed):
    data = trials(count, seed) + 1e3 * noise(INFO, (1,), seed)
    data[:, 4] *= 300
    assert left_out(epochs(data), ((100, 100 + length), baseline)) == ()


@given(seed=st.integers(0, 1000), reference=st.sampled_from([["Cz"], ["P9", "P10"], "average"]))
def test_neither_reference_nor_order_decides_which_trials_go(seed, reference):
    rng, data = np.random.default_rng(seed), trials()
    data[:8, rng.integers(64, size=8), 100:] += np.diag(rng.uniform(2e-6, 5e-6, 8))[..., None]
    other = epochs(data.copy()).set_eeg_reference(reference)
    other.reorder_channels(list(rng.permutation(INFO.ch_names)))
    assert left_out(other) == left_out(epochs(data))


def test_a_channel_that_spoils_many_trials_goes_in_their_place():
    data = trials()
    data[::3, 5, 110:130] += 5e-5
    result = locate(epochs(data))
    assert warned(result, "channels_wild", channels=[INFO.ch_names[5]]) and off(result) < 3
    assert result.run["settings"]["nave"] == 20


@pytest.mark.parametrize("band", [None, (1, 40)])
def test_the_real_tones_lose_no_trial_but_a_blink_in_their_eeg(band):
    raw = mne.io.read_raw_fif(real("vectorview/audvis_raw.fif"))
    events = mne.find_events(raw)
    onsets = events[np.isin(events[:, 2], [1, 2]), 0] - raw.first_samp
    eyes = wrap(raw).around(onsets, -0.2, 0.2).read([raw.ch_names.index("EOG 061")], 0, 241)
    (blink,) = np.flatnonzero(np.ptp(eyes, axis=2) > 500e-6)
    recording = loaded_around(wrap(raw, band), onsets, -0.2, 0.2)
    for kind, expected in (("meg", ()), ("eeg", (blink,))):
        for window in ((162, 187), (120, 241), (170, 171)):
            found = screen(recording, pick(raw.info, kind), (window, (0, 120)), "auto")
            assert found.selection.left_out == expected and found.names == pick(raw.info, kind)


def test_limits_drop_what_mne_drops():
    data, limits = epochs(trials()), {"eeg": np.median(np.ptp(trials(), axis=2).max(axis=1))}
    kept = data.copy().drop_bad(limits).selection
    assert 0 < len(kept) < 20 and set(left_out(data, reject=limits)) == set(range(20)) - set(kept)
    assert warned(locate(data.average(), reject=limits), "reject_unused")
    for reject, words in (
        ({"eeg": 1e-9}, "All 20 trials"),
        ({"grad": 1e-10}, "no such channel"),
        ({"eeg": -1}, "above zero"),
        (150e-6, "by channel type"),
    ):
        with pytest.raises(qf.InputError, match=words):
            locate(data, reject=reject)


def test_typed_limits_carry_their_unit():
    convert = FLAGS["reject"].convert
    limits = {"eeg": 150e-6, "mag": 4e-12, "grad": 4e-10}
    assert convert(["150 µV", "4pT", "4000fT/cm"]) == pytest.approx(limits, abs=0)
    assert convert(["None"]) is None and convert(["auto"]) == "auto"
    for words in (["150"], ["1mV", "150uV"], ["none", "4pT"]):
        with pytest.raises(qf.InputError, match="with its unit"):
            convert(words)


def test_a_run_holds_no_second_copy_of_the_epochs(monkeypatch):
    monkeypatch.setattr("quietfield.noise.samples.SURVEY_VALUES", 200_000)
    data = epochs(trials(600))
    locate(data[:10])
    tracemalloc.start()
    locate(data, window=(-0.2, None), noise=(None, -0.21), n_sources=None, spacing=0.02)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    size = data.get_data(copy=False).nbytes
    assert peak < 0.8 * size
    monkeypatch.setattr("quietfield.base.limits.MAX_ARRAY_BYTES", 1.05 * size)
    with pytest.raises(qf.InputError, match="The run would need"):
        locate(data)


@pytest.mark.parametrize("order", [1, 2])
def test_a_field_correction_without_its_projector_is_noticed(order):
    data = evoked(level=1.0).filter(None, 30).crop(-0.1, None)
    data.add_proj(mne.preprocessing.compute_proj_hfc(data.info, order)).apply_proj()
    bare = mne.EvokedArray(data.data.astype(np.float32), make_info(), data.tmin)
    result = locate(bare)
    assert result.run["rank"] == 102 - order * (order + 2) and off(result, locate(data)) < 0.1


def test_the_forward_solution_chooses_the_kind_of_sensor():
    data = evoked(make_info(("mag", "eeg")))
    result = locate(data, head=mne_forward(data.info, meg=False))
    assert set(result.sensors.types) == {"eeg"} and off(result) < 2


@pytest.mark.parametrize(
    ("front_end", "words"),
    [
        ("python", "noise_model='white'"),
        ("command", "--noise-model white"),
        ("study", 'l = "white"'),
    ],
)
def test_advice_is_in_the_words_of_the_front_end(front_end, words):
    with speaking(front_end), pytest.raises(qf.InputError, match=words):
        qf.localize(evoked().crop(0, None), (0, 0.1), "music", head=sphere())
