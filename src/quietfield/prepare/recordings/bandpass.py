"""MNE's default filter, for data that are read a piece at a time."""

import mne
import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.cache import cached
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError

Band = tuple[float | None, float | None]
BLOCK_VALUES = 250_000  # that are transformed at once, so that they stay in the processor's cache


def design(band: Band, sfreq: float) -> Array:
    """The taps of MNE's default zero-phase FIR filter.

    They are kept on disk, since designing them imports `scipy.signal`, which takes half a second.
    """
    low, high = band[0] or None, band[1] or None
    if not 0 <= (low or 0) < (high or sfreq / 2 - 1e-9) < sfreq / 2:
        raise InputError(
            f"The band {band[0]} to {band[1]} Hz must rise, and lie below half the sampling rate, "
            f"{sfreq / 2:g} Hz. Give 0 for an end that is not to be filtered."
        )

    def taps() -> dict[str, Array]:
        return {"taps": mne.filter.create_filter(None, sfreq, low, high, verbose="error")}

    key = digest(np.array([sfreq, low or 0, high or 0], float))[:24]
    return cached(f"filter-{mne.__version__}-{key}", taps)["taps"]


def convolve(padded: Array, taps: Array) -> Array:
    from scipy import fft

    size = fft.next_fast_len(padded.shape[1], real=True)
    response = fft.rfft(taps, size)
    filtered = np.empty((len(padded), padded.shape[1] - len(taps) + 1))

    def fill(rows: slice) -> None:
        product = fft.rfft(padded[rows], size)
        product *= response
        filtered[rows] = fft.irfft(product, size)[:, len(taps) - 1 : padded.shape[1]]

    parallel_map(fill, blocks(len(padded), max(BLOCK_VALUES // size // 16, 1) * 16))
    return filtered
