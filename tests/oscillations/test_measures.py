"""The measures equal MNE's and mne-connectivity's, and the test of edges holds its rate."""

import mne
import numpy as np
import pytest
from mne_connectivity import envelope_correlation, spectral_connectivity_epochs

from quietfield.oscillations import wavelets
from quietfield.oscillations.areas import Areas, Probes
from quietfield.oscillations.connectivity import connectivity
from quietfield.oscillations.edges import edge_test
from quietfield.oscillations.power import Spectra, shapes, welch
from quietfield.oscillations.signals import Signals

RATE, ALPHA = 100.0, (8.0, 13.0)


def alpha(rng, count, n_times):
    peak = np.exp(-0.5 * (np.fft.rfftfreq(n_times, 1 / RATE) - 10) ** 2)
    found = np.fft.irfft(np.fft.rfft(rng.standard_normal((count, n_times))) * peak, n_times)
    return found / found.std()


def envelopes(rng, count, n_times, hertz=0.3):
    slow = np.exp(-0.5 * (np.fft.rfftfreq(n_times, 1 / RATE) / hertz) ** 2)
    found = np.fft.irfft(np.fft.rfft(rng.standard_normal((count, n_times))) * slow, n_times)
    return np.exp(0.6 * found / found.std())


def segmented(courses, length=400, first_time=0.0):
    values = 1e-9 * courses.reshape(len(courses), -1, length).swapaxes(0, 1)
    return Signals(values.astype(np.float32), RATE, first_time, np.arange(len(values)), None, [])


@pytest.fixture(scope="module")
def signals():
    rng = np.random.default_rng(0)
    courses = alpha(rng, 4, 4800) * envelopes(rng, 1, 4800) + rng.standard_normal((4, 4800))
    courses[1] += np.roll(courses[0], 2)
    return segmented(courses, first_time=-1.0)


def as_epochs(signals):
    info = mne.create_info(signals.values.shape[1], RATE, "ecog")
    return mne.EpochsArray(signals.values.astype(float), info, tmin=signals.first_time)


def test_spectra_are_mnes(signals):
    ours = welch(signals, (1, 45))
    options = {"n_fft": 200, "n_overlap": 100, "window": "hann", "fmin": 1, "fmax": 45}
    theirs = as_epochs(signals).compute_psd("welch", **options).average()
    np.testing.assert_allclose(ours.frequencies, theirs.freqs)
    np.testing.assert_allclose(ours.density, theirs.get_data(), rtol=1e-5)


def test_a_sine_has_half_its_squared_amplitude_in_its_band():
    found = welch(segmented(3 * np.sin(2 * np.pi * 10.3 * np.arange(4000) / RATE)[None]), (1, 45))
    assert found.power(ALPHA) * 1e18 == pytest.approx(4.5, rel=1e-3)
    assert found.power((1, 10)) + found.power((10, 45)) == pytest.approx(
        found.power((1, 45)), abs=0
    )


def test_the_peak_and_the_aperiodic_part_are_recovered():
    hertz = np.arange(2, 91) / 2
    logs = -17 - 1.5 * np.log10(hertz) + [[0.8], [0]] * np.exp(-0.5 * (hertz - 10.2) ** 2)
    found = shapes(Spectra(hertz, 10**logs, 200, 200))
    np.testing.assert_allclose([found.offset, found.exponent], [[-17] * 2, [1.5] * 2], atol=0.02)
    np.testing.assert_allclose([found.peak, found.height], [[10.2, np.nan], [8, np.nan]], atol=0.3)


@pytest.mark.parametrize("kind", ["wpli", "imcoh"])
def test_lagged_measures_are_mne_connectivitys(signals, kind):
    theirs = spectral_connectivity_epochs(
        as_epochs(signals), method=kind, fmin=8, fmax=13, faverage=True
    )
    ours = connectivity(signals, kind, ALPHA)
    np.testing.assert_allclose(np.tril(ours), theirs.get_data("dense")[..., 0], atol=1e-5)
    assert ours[0, 1] > 0.3  # the first signal leads


def test_the_envelope_correlation_is_mne_connectivitys(signals):
    analytic = as_epochs(signals).filter(*ALPHA).apply_hilbert().get_data()
    theirs = envelope_correlation([np.hstack(analytic)], absolute=False).get_data("dense")
    np.testing.assert_allclose(
        connectivity(signals, "envelope", ALPHA), theirs[0, ..., 0], atol=1e-5
    )


@pytest.mark.parametrize("kind", wavelets.KINDS)
def test_time_frequency_is_mnes(signals, kind):
    freqs, epochs = np.array([6.0, 10, 25]), as_epochs(signals)
    ours = wavelets.time_frequency(signals, (1, 45), kind, freqs, 5, (None, 0))
    if kind == "phase-locking":
        theirs = epochs.compute_tfr("morlet", freqs, n_cycles=5, average=True, return_itc=True)[1]
        expected = theirs.crop(*ours.times[[0, -1]]).data
    else:
        data = {"evoked": epochs.average(), "induced": epochs.copy().subtract_evoked()}
        theirs = data.get(kind, epochs).compute_tfr("morlet", freqs, n_cycles=5, zero_mean=True)
        theirs = theirs if kind == "evoked" else theirs.average()
        expected = 10 * theirs.crop(*ours.times[[0, -1]]).apply_baseline((None, 0), "logratio").data
    np.testing.assert_allclose(ours.values, expected, atol=1e-3 if kind == "evoked" else 1e-4)


def on_a_line(count, width):
    """Areas in a row, 20 mm apart, each of which leaks into its neighbours."""
    places = np.arange(count)
    mixing = np.exp(-0.5 * ((places - places[:, None]) / width) ** 2)
    points = np.outer(places, [0.02, 0, 0])
    probes = Probes(points, places, mixing.T[:, None])
    return mixing, Areas("", list(map(str, places)), points, np.eye(count), places, places, probes)


@pytest.mark.parametrize("kind", ["wpli", "envelope"])
def test_leaking_sources_with_slow_envelopes_give_no_edges(kind):
    """Two strong sources leak into all areas, where the usual measure takes them for a network."""
    (mixing, areas), alarms, largest = on_a_line(8, 2.0), 0, []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        sources = alpha(rng, 8, 12000) * envelopes(rng, 8, 12000)
        sources[[2, 5]] *= 3
        signals = segmented(mixing @ sources + 0.5 * rng.standard_normal(sources.shape))
        alarms += bool(edge_test(signals, areas, kind, ALPHA, 0).bundles)
        if seed < 3:
            largest.append(connectivity(signals, "envelope", ALPHA).max())
    assert alarms <= 8  # a rate of 5 % gives more in 0.3 % of such runs
    assert min(largest) > 0.1


@pytest.mark.parametrize("kind", ["wpli", "envelope"])
def test_two_couplings_and_their_images_make_two_bundles(kind):
    (mixing, areas), rng = on_a_line(16, 1.0), np.random.default_rng(0)
    sources = 0.4 * alpha(rng, 16, 48000)
    for pair, size in (([1, 9], 2.0), ([5, 14], 1.2)):
        if kind == "wpli":
            own = alpha(rng, 1, 48000)[0]
            sources[pair] += size * np.array([own, np.roll(own, 2)])
        else:
            sources[pair] += size * alpha(rng, 2, 48000) * envelopes(rng, 1, 48000)
    signals = segmented(mixing @ sources + 0.5 * rng.standard_normal(sources.shape))
    found = edge_test(signals, areas, kind, ALPHA, 0)
    assert sorted(sorted(bundle.areas) for bundle in found.bundles) == [[1, 9], [5, 14]]
    assert found.p_values[2, 10] <= 0.05  # a ghost, between two neighbours
    assert found.members[2, 10] == found.members[1, 9] != found.members[5, 14]
