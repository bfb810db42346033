"""Measures of connectivity that ignore zero-lag coupling, accumulated segment by segment."""

from collections.abc import Iterator

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, require_choice
from quietfield.methods.fourier import Band, cross_spectrum
from quietfield.oscillations.bands import in_hz
from quietfield.oscillations.signals import Signals
from quietfield.prepare.recordings.bandpass import convolve, design

KINDS = {
    "envelope": "orthogonalised envelope correlation",
    "wpli": "weighted phase lag index",
    "imcoh": "imaginary coherence",
}


def connectivity(signals: Signals, kind: str, band: Band, debiased: bool = False) -> Array:
    """(areas, areas). It is symmetric, except that imaginary coherence changes its sign.

    If `debiased`, the value does not depend on the amount of data. Envelopes are then correlated
    within each segment, since a longer recording has more slow changes of state.
    """
    require_choice("kind of connectivity", kind, KINDS)
    if kind == "envelope" and debiased:
        each = (signals.take(np.array([index])) for index in range(len(signals.values)))
        return np.asarray(
            sum(envelope_correlation(own, band) for own in each) / len(signals.values)
        )
    if kind == "envelope":
        return envelope_correlation(signals, band)
    if kind == "wpli" and len(signals.values) < 2:
        raise InputError(
            "wPLI compares trials, and there is only one. Give several, or the continuous "
            "recording, or choose another kind of connectivity."
        )
    return lagged(signals, band, kind, debiased)


def standardised(signals: Signals) -> Iterator[Array]:
    """The segments, scaled so that fourth powers stay within single precision."""
    scale = np.abs(signals.values[:: len(signals.values) // 8 + 1]).max()
    return (segment / scale for segment in signals.values)


def lagged(signals: Signals, band: Band, kind: str, debiased: bool = False) -> Array:
    """Lagged connectivity from multitaper cross-spectra S, averaged over the band's frequencies.

    `imcoh` is Im ΣSxy / √(ΣSxx·ΣSyy) (Nolte 2004), which is positive if the row's area leads.
    `wpli` is |Σ Im Sxy| / Σ|Im Sxy| (Vinck 2011). The sums run over segments. If `debiased`, each
    is squared without the products of a segment with itself, so that few segments do not raise it.
    """
    from scipy import fft

    _, count, n_times = signals.values.shape
    hertz = np.fft.rfftfreq(n_times, 1 / signals.sfreq)
    inside = (band[0] <= hertz) & (hertz <= band[1])
    if not inside.any():
        raise InputError(
            f"Segments of {signals.seconds:.3g} s are too short for a band as narrow as "
            f"{in_hz(band)}. Choose a wider band, or give longer epochs."
        )
    # The tapers are the default of mne-connectivity.
    tapers, kept = mne.time_frequency.dpss_windows(n_times, 4.0, 8, sym=False)
    tapers = (tapers * np.sqrt(kept)[:, None]).astype(np.float32)
    total = np.zeros((int(inside.sum()), count, count), complex)
    sizes, squares = np.zeros((2, *total.shape))
    for segment in standardised(signals):
        centred = segment - segment.mean(axis=1, keepdims=True)
        factor = fft.rfft(centred[:, None] * tapers)[..., inside].transpose(2, 0, 1)
        own = cross_spectrum(np.ascontiguousarray(factor))
        total += own
        sizes += np.abs(own.imag)
        if debiased:
            squares += own.imag.astype(float) ** 2
    if kind == "imcoh":
        roots = np.sqrt(np.einsum("fii->fi", total).real)
        sizes = roots[:, None] * roots[..., None]
    if debiased:
        with_itself = squares if kind == "wpli" else sizes**2 / len(signals.values)
        found = _ratio(total.imag**2 - squares, sizes**2 - with_itself)
    else:
        found = _ratio(total.imag if kind == "imcoh" else np.abs(total.imag), sizes)
    return np.asarray(found.mean(axis=0) * (1 - np.eye(count)))


def envelope_correlation(signals: Signals, band: Band) -> Array:
    """The correlation of |x| with |Im(y·x̄ / |x|)|, averaged over both directions (Hipp 2012).

    x and y are analytic signals of the band. The correlation runs over all segments together,
    and keeps its sign.
    """
    from scipy import fft
    from scipy.signal import hilbert

    n_segments, count, n_times = signals.values.shape
    top = band[1] if band[1] < signals.sfreq / 2 else None
    taps = design((band[0], top), signals.sfreq)
    padding = (0, 0), (len(taps) // 2, len(taps) // 2)
    scale = np.abs(signals.values[:: n_segments // 8 + 1]).max()

    def sums(batch: slice) -> Array:
        """Sums of e = |x|, e², the orthogonalised envelope o, o² and e·o. Rows are for x."""
        found = np.zeros((5, count, count))
        for segment in signals.values[batch]:
            passed = convolve(np.pad(segment.astype(float) / scale, padding, "edge"), taps)
            analytic = hilbert(passed, fft.next_fast_len(n_times))[:, :n_times]
            envelopes = np.abs(analytic)
            found[:2] += np.sum([envelopes, envelopes**2], axis=2)[..., None]
            real, imaginary = (part.astype(np.float32) for part in (analytic.real, analytic.imag))
            envelopes = np.maximum(envelopes, 1e-30).astype(np.float32)
            for row, own in enumerate(envelopes):
                apart = imaginary * (real[row] / own)
                apart -= real * (imaginary[row] / own)
                np.abs(apart, out=apart)
                found[2:, row] += apart.sum(axis=1), np.vecdot(apart, apart), apart @ own
        return found

    total = np.zeros((5, count, count))
    for group in blocks(n_segments, 64):
        batches = [slice(n, min(n + 8, group.stop)) for n in range(group.start, group.stop, 8)]
        total += sum(parallel_map(sums, batches))
    own, own_square, other, other_square, product = total / (n_segments * n_times)
    variances = np.maximum((own_square - own**2) * (other_square - other**2), 0)
    found = _ratio(product - own * other, np.sqrt(variances)) * (1 - np.eye(count))
    return np.asarray((found + found.T) / 2)


def _ratio(above: Array, below: Array) -> Array:
    return np.asarray(above / np.where(below > 0, below, np.inf))
