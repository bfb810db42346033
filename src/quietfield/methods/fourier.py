"""Fourier coefficients of short windows, and the complex cross-spectra and densities they give."""

import numpy as np

from quietfield.base.arrays import Array

Band = tuple[float, float]  # the lowest and the highest frequency, in Hz


def coefficients(samples: Array, length: int, sfreq: float, n_fft: int | None = None) -> Array:
    """The Fourier transforms of Hann windows of `length` samples that overlap by half.

    `samples` is (..., channels, times), and the result is (..., channels, windows, frequencies), at
    `np.fft.rfftfreq(n_fft or length, 1 / sfreq)`. Each window's mean is subtracted. The mean of the
    squared magnitudes over windows is the one-sided power spectral density (Welch 1967).
    """
    from scipy import fft

    taper = np.hanning(length + 1)[:-1]
    taper = (taper * np.sqrt(2 / (sfreq * np.sum(taper**2)))).astype(samples.dtype)
    windows = np.lib.stride_tricks.sliding_window_view(samples, length, axis=-1)
    windows = windows[..., :: length - length // 2, :]
    return np.asarray(fft.rfft((windows - windows.mean(axis=-1, keepdims=True)) * taper, n_fft))


def band_weights(frequencies: Array, band: Band) -> Array:
    """How many Hz of each evenly spaced frequency bin lie in the band.

    A density times these weights sums to the band's power, and adjacent bands share no power.
    """
    half = (frequencies[1] - frequencies[0]) / 2
    return np.asarray(np.clip(frequencies + half, *band) - np.clip(frequencies - half, *band))


def cross_spectrum(factor: Array) -> Array:
    """Z·Zᴴ, the complex cross-spectrum of the Fourier coefficients Z (..., channels, n)."""
    return np.asarray(factor @ factor.conj().mT)


def band_factor(samples: Array, length: int, sfreq: float, band: Band) -> Array:
    """(channels, windows, bins): coefficients whose squares sum to each window's band power."""
    weights = band_weights(np.fft.rfftfreq(length, 1 / sfreq), band)
    inside = weights > 0
    found = coefficients(samples, length, sfreq)[..., inside]
    return np.asarray(found * np.sqrt(weights[inside]).astype(samples.dtype))


def band_cross_spectrum(samples: Array, length: int, sfreq: float, band: Band) -> Array:
    """(channels, channels): Welch's cross-spectral density, integrated over the band."""
    factor = band_factor(samples, length, sfreq, band)
    return np.asarray(cross_spectrum(factor.reshape(len(factor), -1)) / factor.shape[1])
