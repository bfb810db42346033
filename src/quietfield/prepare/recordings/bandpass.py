"""MNE's default filter, for data that are read a piece at a time."""

import mne
import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.cache import cached
from quietfield.base.compute import threads
from quietfield.base.errors import InputError

Band = tuple[float | None, float | None]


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
    product = fft.rfft(padded, size, workers=threads()) * fft.rfft(taps, size)
    return np.array(fft.irfft(product, size, workers=threads())[:, len(taps) - 1 : padded.shape[1]])
