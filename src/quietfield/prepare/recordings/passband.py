"""The filter that a recording's header states, checked against its spectrum.

A header may give the filter of another channel, of the display, or of an earlier step. Trusting it
would decimate the data, filter the noise or refuse a band for no reason.
"""

from collections.abc import Callable

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.warning import warn
from quietfield.read.extras import extras

# The most that a filter leaves of the spectral density an octave beyond its edge, relative to the
# octave within. EEG falls with frequency anyway, so a low-pass must leave less than a high-pass.
LEFT_BY_LOWPASS, LEFT_BY_HIGHPASS = 0.02, 0.5
LOWEST_HIGHPASS = 2.0  # Hz; below it, drift hides a filter's effect
CYCLES = 8  # the fewest cycles of the edge frequency that resolve the two octaves
_PIECES, _CHANNELS = 5, 16


def passband(info: mne.Info, fetch: Callable[..., Array], n_times: int) -> tuple[float, float]:
    """The edges in Hz. One that the spectrum contradicts is dropped, with a warning."""
    nyquist = info["sfreq"] / 2
    low, high = extras(info).band or (info["highpass"] or 0.0, info["lowpass"] or nyquist)
    high = min(high, nyquist)
    if 2.5 * high < nyquist and _left(info, fetch, n_times, high, 2, 0.5) > LEFT_BY_LOWPASS:
        warn("stated_filter_absent", kind="low-pass", edge_hz=high)
        high = nyquist
    is_testable = LOWEST_HIGHPASS <= low < high / 2
    if is_testable and _left(info, fetch, n_times, low, 0.25, 1) > LEFT_BY_HIGHPASS:
        warn("stated_filter_absent", kind="high-pass", edge_hz=low)
        low = 0.0
    return float(low), float(high)


def _left(
    info: mne.Info, fetch: Callable[..., Array], n_times: int, edge: float, stop: float, kept: float
) -> float:
    """The ratio of spectral densities in the octaves above `stop` · edge and `kept` · edge.

    It is the median over channels and pieces of the recording, and 0 if that is too short to tell.
    """
    rows = mne.pick_types(info, meg=True, eeg=True, ref_meg=False)
    shortest = round(CYCLES * info["sfreq"] / (edge * min(2 * stop, 1)))
    if n_times < shortest or not len(rows):
        return 0.0
    length = min(n_times, 4 * shortest)
    rows = rows[:: max(len(rows) // _CHANNELS, 1)]
    starts = np.linspace(0, n_times - length, min(_PIECES, n_times // length)).astype(int)
    pieces = np.vstack([fetch(rows, start, start + length, 0)[0] for start in starts])
    pieces = pieces[np.isfinite(pieces).all(axis=1)]
    pieces = pieces[np.ptp(pieces, axis=1) > 0]
    if not len(pieces):
        return 0.0
    tapered = (pieces - pieces.mean(axis=1, keepdims=True)) * np.hanning(length)
    density = np.abs(np.fft.rfft(tapered)) ** 2
    relative = np.fft.rfftfreq(length, 1 / info["sfreq"]) / edge
    beyond, within = (
        np.median(density[:, (first <= relative) & (relative <= 2 * first)], axis=1)
        for first in (stop, kept)
    )
    return float(np.median(beyond / np.maximum(within, np.finfo(float).tiny)))
