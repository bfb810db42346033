"""Windows, methods and jobs share work, and no answer depends on what ran before it."""

from unittest import mock

import mne
import numpy as np
import pytest
from support import LEFT, SFREQ, make_info, sphere

import quietfield as qf
from quietfield import simulate
from quietfield.api.job import Job, compute
from quietfield.core import reuse
from quietfield.core.warning import collect_diagnostics, warn
from quietfield.head.bem import Bem
from quietfield.noise import samples, select
from quietfield.prepare.recordings import recording

WINDOWS = [(0.02, 0.1), (0.06, 0.14), (0.1, 0.18)]


def continuous(kinds=("mag",)):
    """Twenty responses, a second apart."""
    info, times = make_info(kinds, every=2), np.arange(round(22 * SFREQ)) / SFREQ
    course = 6e-8 * np.exp(-(((times % 1 - 0.1) / 0.04) ** 2))
    data = simulate.field(info, [simulate.Dipole.fixed(LEFT, (0, 1, 0), course)], sphere())
    raw = mne.io.RawArray(data + simulate.sensor_noise(info, len(times)), info)
    return raw.set_annotations(mne.Annotations(np.arange(1, 21), 0, "go"))


def epochs_of(raw):
    return mne.Epochs(raw, tmin=-0.3, tmax=0.2, baseline=None, preload=True)


def counting(monkeypatch, owner, name):
    calls = mock.create_autospec(getattr(owner, name), side_effect=getattr(owner, name))
    monkeypatch.setattr(owner, name, calls)
    return calls


def assert_same(one, other):
    np.testing.assert_array_equal(one.map.values, other.map.values)
    assert (one.run, one.details, one.warnings) == (other.run, other.details, other.warnings)


def alone(function, *arguments, **options):
    reuse.forget()
    return function(*arguments, **options)


@pytest.mark.parametrize("kind", ["mag", "eeg"])
def test_windows_and_methods_share_the_noise_model_and_the_lead_field(kind, monkeypatch):
    epochs = epochs_of(continuous((kind,)))
    fits, fields = counting(monkeypatch, select, "_best"), counting(monkeypatch, Bem, "potentials")
    found = [qf.localize(epochs, window, "lcmv", spacing=0.015) for window in WINDOWS]
    qf.localize(epochs, WINDOWS[0], "minimum-norm", spacing=0.015)
    assert (fits.call_count, fields.call_count) == (1, kind == "eeg")
    assert found[-1].sources
    assert_same(found[-1], alone(qf.localize, epochs, WINDOWS[-1], "lcmv", spacing=0.015))


def louder_trial(epochs):
    epochs.get_data(copy=False)[8, :, :30] *= 1.5


def moved_head(epochs):
    epochs.info["dev_head_t"]["trans"][0, 3] += 0.003


def bad_channel(epochs):
    epochs.info["bads"].append(epochs.ch_names[3])


@pytest.mark.parametrize("change", [louder_trial, moved_head, bad_channel])
@pytest.mark.parametrize("surveyed", [10**7, 12_000], ids=["all", "some"])
def test_an_input_that_is_changed_in_place_gets_a_new_answer(change, surveyed, monkeypatch):
    monkeypatch.setattr(samples, "SURVEY_VALUES", surveyed)  # with few, trial 8 is not among them
    epochs = epochs_of(continuous())
    arguments = qf.localize, epochs, WINDOWS[0], "lcmv"
    before = alone(*arguments, head=sphere(), spacing=0.015)
    change(epochs)
    after = qf.localize(*arguments[1:], head=sphere(), spacing=0.015)
    assert not np.array_equal(before.map.values, after.map.values)
    assert_same(after, alone(*arguments, head=sphere(), spacing=0.015))


def test_a_fitted_model_is_the_callers_own():
    epochs = epochs_of(continuous())
    first = qf.fit_noise(epochs, "toeplitz", 20)
    expected = first.whitener.copy()
    first.whitener[:] = 0
    np.testing.assert_array_equal(qf.fit_noise(epochs, "toeplitz", 20).whitener, expected)


def test_jobs_share_the_epochs_until_the_file_changes(tmp_path, monkeypatch):
    raw, path = continuous(), tmp_path / "a_raw.fif"
    raw.save(path)
    typed = {"event": ("go",), "band": (2, 40), "method": ("lcmv",), "spacing_mm": 15}
    typed["origin_mm"] = (0, 0, 40)
    jobs = [Job(str(path), typed | {"window": (f"{a}s", f"{b}s")}) for a, b in WINDOWS]
    fits = counting(monkeypatch, select, "_best")
    filtered = counting(monkeypatch, recording, "convolve")
    for job in jobs[:2]:
        compute(job)
    filtered.reset_mock()
    (shared,), _ = compute(jobs[2])
    assert (fits.call_count, filtered.call_count) == (1, 0)
    raw.apply_function(lambda values: 2 * values).save(path, overwrite=True)
    (doubled,), _ = compute(jobs[2])
    np.testing.assert_allclose(doubled.sensors.measured, 2 * shared.sensors.measured, rtol=1e-5)
    raw.apply_function(lambda values: values / 2).save(path, overwrite=True)
    (single,), _ = alone(compute, jobs[2])
    np.testing.assert_array_equal(single.map.values, shared.map.values)


def test_a_kept_result_warns_again():
    reuse.forget()

    def noisy():
        warn("noise_guessed")
        return 1

    for _ in range(2):
        with collect_diagnostics() as found, pytest.warns(qf.NoiseWarning):
            reuse.reused("noisy", (), noisy, at_once=True)
        assert [each.code for each in found.values()] == ["noise_guessed"]


def test_only_the_latest_and_a_few_repeated_results_are_held(monkeypatch):
    monkeypatch.setattr(reuse, "EARLIER_BYTES", 2000)
    monkeypatch.setattr(reuse, "SMALL_BYTES", 0)
    computed = []

    def ask(numbers, **options):
        computed.clear()
        for n in numbers:
            reuse.reused("zeros", n, lambda n=n: computed.append(n) or np.zeros(100), **options)
        return computed

    assert ask([0, 0, 0]) == [0, 0]
    assert ask([1, 1, 2, 3, 2], at_once=True) == [1, 2, 3, 2]
    assert ask([4, 4, 2, 1, 0]) == [4, 4, 0]


def test_keys_tell_apart_what_has_the_same_bytes():
    zeros = np.zeros(4)
    values = [zeros, zeros.reshape(2, 2), zeros.view(int), [zeros[:2], zeros[2:]], 0, 0.0, "0"]
    values += [[[1], 2], [[1, 2]], {"a": 1}, {"b": 1}, None]
    assert len(set(map(reuse.content_key, values))) == len(values)
    with pytest.raises(TypeError):
        reuse.content_key(lambda: 0)
