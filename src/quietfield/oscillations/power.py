"""Power spectra of the areas' signals, band power, and the spectra's peaks and aperiodic part."""

import warnings
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array
from quietfield.methods.fourier import Band, band_weights, coefficients
from quietfield.oscillations.bands import SEGMENT_CYCLES
from quietfield.oscillations.signals import Signals

WINDOW = 2.0  # seconds, which gives steps of 0.5 Hz
FITTED = (2.0, 40.0)  # Hz: the range of the aperiodic fit, above drift and below line noise
PEAK_WIDTHS = (1.0, 12.0)  # Hz
LEAST_PEAK = 0.2  # a peak's height above the aperiodic part, in log10 units: 2 dB
MOST_PEAKS = 4


@dataclass(frozen=True, eq=False)
class Spectra:
    """`density` (areas, frequencies) is in (A·m)²/Hz, from windows of `length` samples."""

    frequencies: Array
    density: Array
    length: int
    n_fft: int

    def power(self, band: Band) -> Array:
        """(areas,): the density's integral over the band, in (A·m)²."""
        return np.asarray(self.density @ band_weights(self.frequencies, band))


def welch(signals: Signals, broadband: Band) -> Spectra:
    """Welch's estimate, with Hann windows of 2 s that overlap by half, averaged over segments.

    A shorter segment is one window, padded with zeros, so the frequencies stay 0.5 Hz apart.
    """
    n_fft = round(max(WINDOW, SEGMENT_CYCLES / broadband[0]) * signals.sfreq)
    length = min(n_fft, signals.values.shape[2])
    frequencies = np.fft.rfftfreq(n_fft, 1 / signals.sfreq)
    inside = band_weights(frequencies, broadband) > 1e-9
    total = np.zeros((signals.values.shape[1], int(inside.sum())))
    for segment in signals.values:
        found = coefficients(segment.astype(float), length, signals.sfreq, n_fft)[..., inside]
        total += np.mean(np.abs(found) ** 2, axis=1)
    return Spectra(frequencies[inside], total / len(signals.values), length, n_fft)


@dataclass(frozen=True, eq=False)
class Shapes:
    """For each area: log10 density = `offset` − `exponent`·log10 f, plus Gaussian peaks.

    `peak` is the frequency of the highest peak in Hz, and `height` is its size above the aperiodic
    part in dB. Both are NaN if there is no peak. All is NaN where no fit was possible.
    """

    offset: Array
    exponent: Array
    peak: Array
    height: Array
    r_squared: Array


def fitted_range(frequencies: Array) -> Array:
    return np.asarray((FITTED[0] <= frequencies) & (frequencies <= FITTED[1]))


def shapes(spectra: Spectra) -> Shapes:
    """Separate the periodic from the aperiodic part, by FOOOF (Donoghue 2020)."""
    used = fitted_range(spectra.frequencies)
    found = np.full((len(spectra.density), 5), np.nan)
    # Importing fooof resets the warning filters, and announces its successor.
    with warnings.catch_warnings(record=True):
        from fooof import FOOOF

        model = FOOOF(PEAK_WIDTHS, MOST_PEAKS, LEAST_PEAK, verbose=False)
        for row, density in zip(found, spectra.density[:, used], strict=True):
            if len(density) < 3 * MOST_PEAKS + 2 or not density.min() > 0:
                continue
            model.fit(spectra.frequencies[used], density)
            if model.has_model:
                row[:2] = model.aperiodic_params_
                row[4] = model.r_squared_
            if model.has_model and model.peak_params_[:, 1].max(initial=0) >= LEAST_PEAK:
                peaks = model.peak_params_
                row[2:4] = peaks[peaks[:, 1].argmax(), :2] * [1, 10]
    return Shapes(*found.T)
