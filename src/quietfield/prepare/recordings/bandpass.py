"""MNE's default filter, for data that are read a piece at a time."""

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import threads
from quietfield.base.errors import InputError

Band = tuple[float | None, float | None]


def design(band: Band, sfreq: float) -> Array:
    """MNE's default zero-phase filter: Hamming-windowed sincs, with its transition widths.

    MNE's own function imports scipy.signal, which takes longer than a whole localization.
    """
    low, high = band[0] or None, band[1] or None
    if not 0 <= (low or 0) < (high or sfreq / 2 - 1e-9) < sfreq / 2:
        raise InputError(
            f"The band {band[0]} to {band[1]} Hz must rise, and lie below half the sampling rate, "
            f"{sfreq / 2:g} Hz. Give 0 for an end that is not to be filtered."
        )
    edges = []  # the sign of each low-pass filter, its cut-off and its transition width
    if high:
        width = min(max(high / 4, 2), sfreq / 2 - high)
        edges.append((1, high + width / 2, width))
    if low:
        width = min(max(low / 4, 2), low)
        edges.append((-1, low - width / 2, width))
    taps = np.zeros(int(np.ceil(3.3 * sfreq / min(edge[2] for edge in edges))) | 1)
    middle = len(taps) // 2
    taps[middle] = not high
    for sign, cutoff, width in edges:
        half = round(3.3 * sfreq / width) // 2
        sinc = np.sinc(2 * cutoff / sfreq * np.arange(-half, half + 1)) * np.hamming(2 * half + 1)
        taps[middle - half : middle + half + 1] += sign * sinc / sinc.sum()
    return taps


def convolve(padded: Array, taps: Array) -> Array:
    from scipy import fft

    size = fft.next_fast_len(padded.shape[1], real=True)
    product = fft.rfft(padded, size, workers=threads()) * fft.rfft(taps, size)
    return np.array(fft.irfft(product, size, workers=threads())[:, len(taps) - 1 : padded.shape[1]])
