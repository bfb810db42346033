"""DICS: its equations, its count and its inputs."""

import tracemalloc

import mne
import numpy as np
import pytest
from scipy.signal.windows import dpss
from support import (
    CENTER,
    LEFT,
    RIGHT,
    SFREQ,
    evoked,
    eye_field,
    locate,
    make_info,
    mne_forward,
    noise,
    off,
    pattern,
    warned,
    with_code,
)

import quietfield as qf

BAND, HALF = (16.0, 26.0), 125
TIMES = np.arange(-HALF, HALF) / SFREQ
AFTER = TIMES >= 0
DICS = qf.Dics(band=BAND)
INFO = make_info(every=2)


def rhythm(point, when=AFTER, size=10e-9, count=24, seed=0, info=INFO):
    phases = np.random.default_rng(seed).random((count, 1, 1))
    return size * pattern(info, point)[:, None] * np.sin(2 * np.pi * (21 * TIMES + phases)) * when


def trials(signal=0.0, count=24, seed=0, info=INFO):
    return mne.EpochsArray(signal + noise(info, (count, len(TIMES)), seed), info, tmin=TIMES[0])


def find(data, method=DICS, **options):
    return locate(data, method, **{"window": (0, None), "n_sources": None} | options)


def literal_cross_spectrum(samples):
    """Four Slepian tapers at 21 Hz, after a line is taken off each trial."""
    steps = np.arange(HALF)
    lines = np.polynomial.polynomial.polyfit(steps, samples.reshape(-1, HALF).T, 1)
    level = samples - np.polynomial.polynomial.polyval(steps, lines).reshape(samples.shape)
    wave = np.exp(-2j * np.pi * 21 * steps / SFREQ)
    spectra = np.einsum("nct,kt,t->nkc", level, dpss(HALF, 2.5, 4), wave)
    return np.einsum("nkc,nkd->cd", spectra, spectra.conj()) * 2 / HALF / len(samples)


def test_the_map_is_the_literal_equations_and_peaks_with_mne():
    from scipy.linalg import eigh

    data, solution = trials(rhythm(LEFT, size=4e-9)), mne_forward(INFO, spacing=15.0)
    result = find(data, qf.Dics(band=BAND, regularization=0.05), head=solution)
    before, after = map(literal_cross_spectrum, np.split(data.get_data(), 2, axis=2))
    pool = (before + after).real / 2
    inverse = np.linalg.inv(pool + 0.05 * np.trace(pool) / len(pool) * np.eye(len(pool)))
    expected = []
    for gain in solution["sol"]["data"].T.reshape(-1, 3, len(pool)):
        lead = gain.T @ np.linalg.svd(gain)[0][:, :2]
        filters = np.linalg.solve(lead.T @ inverse @ lead, lead.T @ inverse)
        ratios = eigh(filters @ after.real @ filters.T, filters @ before.real @ filters.T)[0]
        expected.append(max(10 * np.log10(ratios), key=abs))
    np.testing.assert_allclose(np.abs(result.map.values), np.abs(expected), atol=0.01)
    assert np.mean(np.sign(result.map.values) == np.sign(expected)) > 0.99

    def csd(matrix):
        upper = matrix[np.triu_indices(len(matrix))]
        return mne.time_frequency.CrossSpectralDensity(upper, INFO.ch_names, 21.0, HALF)

    theirs = mne.beamformer.make_dics(
        data.info, solution, csd((before + after) / 2), pick_ori="max-power", reduce_rank=True
    )
    powers = [mne.beamformer.apply_dics_csd(csd(each), theirs)[0].data for each in (after, before)]
    assert result.map.values.argmax() == np.argmax(powers[0] / powers[1])


def test_a_rise_and_a_fall_are_found_with_their_sizes():
    result = find(trials(rhythm(LEFT, size=20e-9) + rhythm(RIGHT, ~AFTER, seed=1)))
    assert len(result.sources) == 2 and off(result, [LEFT, RIGHT]) < 3 and not result.warnings
    assert result.details["change_db"][0] > 6 and result.details["change_db"][1] < -6
    assert [s.amplitude for s in result.sources] == pytest.approx([20e-9, 10e-9], rel=0.15)
    assert all(source.p_value < 0.02 for source in result.sources)
    assert 0.5 < result.chi2 < 1.5
    peak = result.details["spectrum_hz"][np.argmax(result.details["spectrum_data"][0])]
    assert peak == pytest.approx(21, abs=1.1)


@pytest.mark.parametrize("size", [3e-9, 30e-9, 1e-6])
def test_one_source_counts_once_at_any_strength_and_in_a_wrong_head(size):
    wrong = mne.make_sphere_model(CENTER + 0.003, 0.09)
    result = find(trials(rhythm(LEFT, size=size)), head=wrong)
    assert len(result.sources) == 1 and off(result) < 8 and not result.warnings


def test_regions_hold_the_source_and_shrink_with_its_strength():
    held, radii = [], {}
    for size in (2.5e-9, 10e-9):
        for seed in range(6):
            data = trials(rhythm(LEFT, size=size, seed=seed), seed=seed)
            result = find(data, n_sources=1, exact_head=True, spacing=0.015)
            (source,) = result.sources
            apart = source.position - LEFT
            held.append(apart @ np.linalg.solve(source.covariance, apart) <= 7.815)
            radii.setdefault(size, []).append(result.table()[0]["region_radius_mm"])
    assert sum(held) >= 11 and np.median(radii[10e-9]) < min(4, np.median(radii[2.5e-9]) / 2)
    assert result.places()[0].probability >= 0.8


def test_a_widespread_rhythm_counts_once_and_a_distant_one_apart():
    offsets = 0.012 * np.vstack([np.eye(3), -np.eye(3)])
    patch = sum(rhythm(LEFT + offset, seed=seed) for seed, offset in enumerate(offsets))
    result = find(trials(patch + rhythm(RIGHT, size=6e-9, seed=9)))
    assert len(result.sources) == 2 and off(result, [LEFT, RIGHT]) < 18
    assert warned(result, "rhythm_widespread")


def test_blinks_in_one_condition_are_no_rhythm():
    centres = np.random.default_rng(0).uniform(0.1, 0.4, (24, 1, 1))
    eyes = eye_field(INFO, (0, 0.3, 1))
    blinks = 2e-12 * eyes[:, None] / np.abs(eyes).max() * np.exp(-(((TIMES - centres) / 0.05) ** 2))
    blinks[np.arange(24) % 3 == 0] = 0
    data, slow = trials(blinks), qf.Dics(band=(4, 12))
    result = find(data, slow, reject=None)
    assert warned(result, "eyes") and not result.sources
    assert find(data, slow, reject=None, artifacts=None).p_value <= 0.01


def test_narrow_noise_with_a_short_baseline_seldom_gives_a_source():
    alarms = 0
    for seed in range(20):
        data = trials(rhythm(LEFT, True, count=12, seed=seed), 12, seed)
        data = data.filter(14, 28, method="iir").crop(-0.3, 0.4)
        alarms += bool(find(data, spacing=0.025, seed=seed).sources)
    assert alarms <= 2


def test_a_source_outside_the_head_is_named_and_not_counted():
    heart = pattern(INFO, np.array([0.0, 0.0, -0.08]), mne.make_sphere_model(CENTER, None))
    waves = np.sin(2 * np.pi * (21 * TIMES + np.random.default_rng(1).random((24, 1, 1))))
    result = find(trials(rhythm(LEFT) + 5e-14 * heart[:, None] / heart.max() * waves * AFTER))
    assert len(result.sources) == 1 and off(result) < 3 and warned(result, "peak_outside_head")


def test_coherent_sources_are_warned_of():
    assert warned(find(trials(rhythm(LEFT) + rhythm(RIGHT))), "pattern_not_dipolar")


def test_another_condition_is_the_noise_and_what_they_share_cancels():
    shared = rhythm(RIGHT, size=30e-9, seed=1)
    result = find(trials(shared + rhythm(LEFT)), minus=trials(shared[:15], 15, seed=2))
    assert len(result.sources) == 1 and off(result) < 3


def resting(seconds, seed=0, size=10e-9):
    times = np.arange(round(seconds * SFREQ)) / SFREQ
    signal = size * np.outer(pattern(INFO, LEFT), np.sin(2 * np.pi * 21 * times))
    return mne.io.RawArray(signal + noise(INFO, (len(times),), seed), INFO)


def test_a_continuous_recording_is_streamed_past_bad_stretches():
    room, peaks = resting(30, seed=1, size=0), []
    for seconds in (30, 100, 1000):
        raw = resting(seconds)
        raw[:, 1000:1100] = np.nan
        raw[3, 5000:5050] = 1e-10
        raw.set_annotations(mne.Annotations(3.9, 0.6, "BAD"))
        tracemalloc.start()
        result = find(raw, window=(None, None), noise=room, spacing=0.02)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(result.sources) == 1 and off(result) < 3
        assert [len(each["trials"]) for each in with_code(result.diagnostics, "trials_wild")] == [1]
        assert result.times[[0, -1]] == pytest.approx(raw.times[[0, -1]])
    assert peaks[2] < 1.5 * peaks[1]


def test_with_no_noise_the_neighbouring_bands_serve():
    raw = resting(30)
    raw[:] = raw.get_data() + 5e-8 * np.outer(pattern(INFO, RIGHT), np.sin(200 * raw.times))
    result = find(raw, window=(None, None))
    assert len(result.sources) == 1 and off(result) < 3
    assert warned(result, "compared_with_other_bands", bands_hz=[[6, 16], [26, 36]])
    with pytest.raises(qf.InputError, match="no band beside"):
        find(raw.filter(14, 28), window=(None, None))


def test_a_covariance_serves_with_a_warning():
    result = find(trials(rhythm(LEFT)), noise=mne.compute_raw_covariance(resting(20, size=0)))
    assert len(result.sources) == 1 and off(result) < 3 and warned(result, "noise_spectrum_flat")


@pytest.mark.parametrize(
    ("data", "method", "options", "words"),
    [
        (evoked, DICS, {}, "single trials"),
        (trials, "dics", {}, "needs the band"),
        (trials, qf.Dics(band=(100, 140)), {}, "half the sampling rate"),
        (trials, DICS, {"window": (0, 0.02)}, "too short"),
        (lambda: trials(count=3), DICS, {}, "too few trials"),
    ],
)
def test_refusals_name_the_cause(data, method, options, words):
    with pytest.raises(qf.InputError, match=words):
        find(data(), method, **options)


@pytest.mark.parametrize("method", ["rap-music", "champagne"])
def test_a_rhythm_that_cancels_in_the_average_points_to_dics(method):
    result = find(trials(rhythm(LEFT, size=20e-9)), method)
    assert warned(result, "activity_cancels", frequency_hz=pytest.approx(21, abs=3))
    locked = trials(rhythm(LEFT, size=20e-9, count=1))
    assert not find(locked, method).warnings


def test_filters_pass_the_rhythm_at_its_size():
    signal = rhythm(LEFT, size=30e-9)
    result = locate(trials(signal), DICS, window=(0, None))
    courses = result.filters().apply(trials(signal, seed=1))[:, 0, AFTER]
    true = signal[:, 0, AFTER] / pattern(INFO, LEFT)[0]
    assert abs(np.vdot(courses, true) / np.vdot(true, true)) == pytest.approx(1, abs=0.1)


def test_relative_power_is_the_bands_share_at_the_source():
    """A source with as much power at 21 Hz as at 6 Hz, and another with 6 Hz alone."""
    times, rng = np.arange(10_000) / SFREQ, np.random.default_rng(0)
    slow, other, fast = (np.sin(2 * np.pi * (f * times + rng.random())) for f in (6, 7.3, 21))
    signal = np.outer(pattern(INFO, LEFT), slow + fast) + np.outer(pattern(INFO, RIGHT), other)
    raw = mne.io.RawArray(10e-9 * signal + noise(INFO, (len(times),)), INFO)
    method = qf.Dics(band=BAND, map="relative-power")
    found = locate(raw, method, window=(None, None), spacing=0.005).map
    left, right = (np.linalg.norm(found.positions - p, axis=1).argmin() for p in (LEFT, RIGHT))
    assert 0.38 < found.values[left] < 0.5 and found.values[right] < 0.25
    assert np.linalg.norm(found.positions[found.values.argmax()] - LEFT) < 0.015
