"""Evidence of coupling that leakage cannot produce, in consecutive blocks of time.

The null hypothesis is that the sensors see any number of independent sources, with any spectra and
any envelopes, mixed in any way. Two areas' signals are then x = Σ aₖ·sₖ and y = Σ bₖ·sₖ with real
weights. Each of two quantities has a mean of zero for all such weights, so a test of it needs
neither the sources nor a correct head model.

Lagged coupling. The imaginary part of the cross-spectrum Cxy changes its sign if time is reversed,
and independent sources are as likely to run either way.

Envelopes. Take the cross-spectrum C of a short window, and q(C) = Cxx·Cyy − Re(Cxy²). Given the
sources' powers pₖ in that window, its mean is Σ (aₖ·bₗ − aₗ·bₖ)²·pₖ·pₗ over pairs k < l. No term
has one source twice, so a source that leaks into both areas adds nothing, however its power varies.
For the fluctuation δC about its mean, q(δC) therefore has the mean Σ (aₖ·bₗ − aₗ·bₖ)²·cov(pₖ, pₗ),
which is zero unless different sources wax and wane together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks
from quietfield.methods.fourier import Band, band_factor, cross_spectrum
from quietfield.oscillations.bands import SEGMENT_CYCLES
from quietfield.oscillations.connectivity import standardised
from quietfield.oscillations.signals import Signals

WINDOW = 1.0  # seconds, or more for a low or narrow band
MOST_BLOCKS = 48
SUB_BAND = 6.0  # Hz at most: over a wider band, one delay gives lags of either sign
NEARLY_COPIES = 1e-8  # 1 − squared coherence, under which signals differ by rounding errors


@dataclass(frozen=True, eq=False)
class Evidence:
    """`values` (parts of the band, blocks, edges) have mean zero under the null hypothesis.

    `effects` (edges,) ranks the edges, and `covariance` (areas, areas) is the band's.
    `images(edge)` is called for each bundle's strongest edge in turn. It gives the share of each
    edge's effect that this coupling explains, after the earlier ones. It also gives a matrix
    (areas, areas) that is about a·bᵀ − b·aᵀ, for the two coupled sources' patterns a and b.
    """

    values: Array
    effects: Array
    covariance: Array
    images: Callable[[int], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Windows:
    """The `count` windows of `length` samples in all segments, in the order of time."""

    signals: Signals
    length: int
    count: int
    n_blocks: int

    @classmethod
    def of(cls, signals: Signals, band: Band, least: int) -> "Windows":
        n_segments, _, n_times = signals.values.shape
        seconds = max(WINDOW, SEGMENT_CYCLES / min(band[0], band[1] - band[0]))
        length = min(2 * int(seconds * signals.sfreq / 2), n_times)
        count = n_segments * (1 + (n_times - length) // (length - length // 2))
        return cls(signals, length, count, int(np.clip(count // least, 1, MOST_BLOCKS)))

    def factors(self, band: Band) -> Iterator[Array]:
        """For each block, the band's Fourier coefficients (windows, areas, bins)."""
        windows = (
            window
            for segment in standardised(self.signals)
            for window in band_factor(segment, self.length, self.signals.sfreq, band).swapaxes(0, 1)
        )
        for start, stop in pairwise(np.arange(self.n_blocks + 1) * self.count // self.n_blocks):
            yield np.array(list(islice(windows, int(stop - start))), complex)


def _mean_cross_spectrum(factors: Array) -> Array:
    return cross_spectrum(np.hstack(list(factors))) / len(factors)


def _independent_power(cross: Array, rows: Array, columns: Array) -> Array:
    """Cxx·Cyy − |Cxy|² for each edge, which is infinite if the two signals are copies."""
    powers = np.diag(cross).real
    both = powers[rows] * powers[columns]
    left = both - np.abs(cross[rows, columns]) ** 2
    return np.asarray(np.where(left > NEARLY_COPIES * both, left, np.inf))


def lags(windows: Windows, band: Band, rows: Array, columns: Array) -> Evidence:
    """Each block's lagged coherence (Pascual-Marqui 2007), with its sign, in each part of the band.

    One coupling between the patterns a and b makes Im C a multiple of a·bᵀ − b·aᵀ. Two rows of that
    matrix determine all of it, so the rows of a bundle's strongest edge predict its leaked copies
    on all other edges.
    """
    parts = np.linspace(*band, 1 + int(np.ceil((band[1] - band[0]) / SUB_BAND)))
    count = windows.signals.values.shape[1]
    values = np.zeros((len(parts) - 1, windows.n_blocks, len(rows)))
    totals = np.zeros((len(values), count, count), complex)
    for part, sub_band in enumerate(pairwise(parts)):
        for block, factors in enumerate(windows.factors(sub_band)):
            cross = _mean_cross_spectrum(factors)
            scales = np.sqrt(_independent_power(cross.real, rows, columns))
            values[part, block] = cross.imag[rows, columns] / scales
            totals[part] += cross / (np.trace(cross).real or 1)
    scales = np.sqrt([_independent_power(total.real, rows, columns) for total in totals])
    observed, left = totals.imag[:, rows, columns] / scales, totals.imag.copy()
    sizes = np.sum(observed**2, axis=0)

    def images(edge: int) -> tuple[Array, Array]:
        i, j = rows[edge], columns[edge]
        pivots = left[:, i, j]
        # A part of the band in which this edge has almost no lag predicts nothing.
        strengths = np.abs(pivots / scales[:, edge])
        pivots = np.where(strengths > strengths.max() / 4, pivots, np.inf)
        outer = left[:, :, i, None] * left[:, None, :, j]
        predicted = (outer - outer.mT) / pivots[:, None, None]
        left[:] -= predicted
        along = np.sum(predicted[:, rows, columns] / scales * observed, axis=0)
        return along / np.maximum(sizes, 1e-300), predicted[strengths.argmax()]

    return Evidence(values, np.sqrt(sizes / len(values)), totals.real.sum(axis=0), images)


def envelopes(windows: Windows, band: Band, rows: Array, columns: Array) -> Evidence:
    """Each block's mean of q(δC) over its windows, divided by its independent power.

    δC is taken about the block's own mean, so slow changes do not make blocks depend on each other.
    One coupling gives the edge e the effect D(e)², and two edges the joint effect D(e)·D(f), by q's
    bilinear form. So a strong edge predicts its leaked copies as joint effect² / its own effect.
    """
    count = windows.signals.values.shape[1]
    values = np.zeros((windows.n_blocks, len(rows)))
    observed = np.zeros(len(rows))
    covariance = np.zeros((count, count))
    weights = []
    for block, factors in enumerate(windows.factors(band)):
        mean, total = _mean_cross_spectrum(factors), np.zeros((count, count))
        for batch in blocks(len(factors), 16):
            changes = cross_spectrum(factors[batch]) - mean
            powers = np.einsum("wii->wi", changes).real
            total += powers.T @ powers - np.sum(changes**2, axis=0).real
        effect, scale = total[rows, columns] / len(factors), _independent_power(mean, rows, columns)
        values[block] = effect / scale
        weights.append((np.trace(mean).real or 1) ** -2)
        observed += weights[-1] * effect
        covariance += np.sqrt(weights[-1]) * mean.real
    earlier: list[Array] = []

    def images(edge: int) -> tuple[Array, Array]:
        joint = np.zeros((count, count))
        for weight, factors in zip(weights, windows.factors(band), strict=True):
            changes = factors @ factors[:, [rows[edge], columns[edge]]].conj().mT
            changes -= changes.mean(axis=0)
            joint += weight * (changes[..., 0].T @ changes[..., 1].conj()).real / len(factors)
        lead = rows[edge], columns[edge]
        left = joint - joint.T - sum(each * each[lead] for each in earlier)
        earlier.append(left / np.sqrt(left[lead]) if left[lead] > 0 else 0 * left)
        return earlier[-1][rows, columns] ** 2 / np.where(observed > 0, observed, np.inf), left

    return Evidence(values[None], values.mean(axis=0), covariance, images)
