"""Multitaper cross-spectra of one band, gathered a trial at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.core.warning import warn
from quietfield.methods.fourier import cross_spectrum
from quietfield.noise.model import NoiseModel, mixing
from quietfield.noise.samples import tile
from quietfield.noise.trials import Trials

MOST_GROUPS = 32  # for data and for noise; neighbouring trials are pooled to limit memory
FEWEST_GROUPS = 8  # with fewer trials, their segments are the groups
MOST_RESOLUTION = 16  # the length of a segment times the width of the band
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly


@dataclass(frozen=True, eq=False)
class Stretches:
    """Unbroken stretches of samples, all of one length. `origin` describes them in words.

    With a `passband`, the bands on either side of the rhythm's band serve as the noise.
    """

    trials: Trials
    n_times: int
    sfreq: float
    origin: str
    passband: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """The band's complex cross-spectrum in each group of trials, the data's first.

    A group's is Z·Zᴴ / weight, for its factor Z (channels, n); the weight is its number of
    segments. Its diagonal is each channel's variance in the band.
    """

    factors: list[Array]
    weights: Array
    is_data: Array
    n_tapers: int
    seconds: float  # of a segment
    sides: tuple[Stretches, Stretches]

    def mean(self, chosen: Array) -> Array:
        """(channels, channels), complex: the cross-spectrum of the chosen groups together."""
        total = sum(cross_spectrum(each) for each in compress(self.factors, chosen))
        return np.asarray(total / self.weights[chosen].sum())

    @cached_property
    def real_sides(self) -> tuple[Array, Array]:
        """The real parts for the data and the noise, which are all that a real filter passes."""
        return self.mean(self.is_data).real.copy(), self.mean(~self.is_data).real.copy()

    @cached_property
    def real_factors(self) -> list[Array]:
        """For each group, a real F whose F·Fᵀ is the real part of Z·Zᴴ."""
        return [_shortened(np.hstack([each.real, each.imag])) for each in self.factors]


def densities(stretches: Stretches, filters: Array, seconds: float, fine: int = 1) -> Array:
    """(filters, frequencies): some trials' power per Hz, in steps of 1 / (fine · seconds)."""
    taper, trials = np.hanning(round(seconds * stretches.sfreq)), stretches.trials
    chosen = range(0, len(trials), -(-len(trials) // MOST_GROUPS))
    segments = np.concatenate([tile(filters @ trials[index], len(taper)) for index in chosen])
    transformed = np.fft.rfft(
        (segments - segments.mean(axis=2, keepdims=True)) * taper, fine * len(taper)
    )
    power = np.mean(np.abs(transformed) ** 2, axis=0)
    return np.asarray(2 * power / (stretches.sfreq * np.sum(taper**2)))


def share_passed(spectra: CrossSpectra, band: tuple[float, float], own: Array) -> float:
    """The share of a source's change of power that the tapers pass.

    The tapers are weak near the band's edges. `own` is the source's filter. The fourth power
    compensates for the blur of its spectrum.
    """
    (data, noise), fine = spectra.sides, 8
    waves = tapered_waves(band, spectra.seconds, data.sfreq, spectra.n_tapers)
    parts = np.hstack([waves.real, waves.imag])
    passed = np.sum(np.abs(np.fft.rfft(parts, fine * len(waves), axis=0)) ** 2, axis=1)
    hertz = np.fft.rfftfreq(fine * len(waves), 1 / data.sfreq)
    inside = np.flatnonzero((band[0] <= hertz) & (hertz <= band[1]))
    change = densities(data, own[None], spectra.seconds, fine)[0, inside]
    if noise.passband is None:
        change -= densities(noise, own[None], spectra.seconds, fine)[0].take(inside, mode="clip")
    if not change.any():
        return 1.0
    weights = (change / np.abs(change).max()) ** 4
    return float(max(np.average(passed[inside], weights=weights), 0.1))


def tapered_waves(band: tuple[float, float], seconds: float, sfreq: float, count: int) -> Array:
    """(times, count): each Slepian taper times a complex wave at the band's middle."""
    from scipy.signal.windows import dpss

    n_times = round(seconds * sfreq)
    tapers = dpss(n_times, max((band[1] - band[0]) * seconds / 2, 1.0), count)
    phase = np.pi * sum(band) * np.arange(n_times) / sfreq
    waves = (tapers * np.exp(-1j * phase)).T * np.sqrt(2 / n_times)
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, n_times), 2))[0]
    return np.asarray(waves - trend @ (trend.T @ waves))  # insensitive to offsets and drifts


def cross_spectra(
    data: Stretches,
    noise: Stretches | None,
    band: tuple[float, float],
    model: NoiseModel,
    bandwidth: float,
    seed: int,
) -> CrossSpectra:
    """Cut data and noise into segments of one length, so that both have the same leakage."""
    noise = noise or _drawn(data, model, bandwidth, seed)
    width, nyquist = band[1] - band[0], min(data.sfreq, noise.sfreq) / 2
    if band[1] > nyquist:
        raise InputError(
            f"The band reaches {band[1]:g} Hz, which is over half the sampling rate, {nyquist:g} "
            "Hz. Choose a lower one."
        )
    shorter = min((data, noise), key=lambda each: each.n_times / each.sfreq)
    seconds = min(shorter.n_times / shorter.sfreq, MOST_RESOLUTION / width)
    if seconds * sum(band) / 2 < 1 or seconds * nyquist < 3:
        has = f"Each stretch of {shorter.origin} lasts {seconds * 1e3:.0f} ms"
        raise InputError(
            f"{has}, too short for a rhythm of {sum(band) / 2:g} Hz. Give longer ones: "
            f"{2000.0 / width:.0f} ms would resolve the band."
        )
    if seconds * width < 1:
        warn("band_blurred", what=shorter.origin, length_ms=seconds * 1e3, band_hz=band)
    count = max(1, round(seconds * width) - 1)
    others = [band] if noise.passband is None else _flanks(band, noise.passband)
    waves = np.hstack([tapered_waves(each, seconds, noise.sfreq, count) for each in others])
    sides = (
        list(_groups(data, tapered_waves(band, seconds, data.sfreq, count))),
        list(_groups(noise, waves / np.sqrt(len(others)))),
    )
    factors, weights = zip(*sides[0], *sides[1], strict=True)
    is_data = np.arange(len(factors)) < len(sides[0])
    return CrossSpectra(list(factors), np.array(weights), is_data, count, seconds, (data, noise))


def _flanks(band: tuple[float, float], passband: tuple[float, float]) -> list[tuple[float, float]]:
    """The bands of the same width below and above, where no filter has emptied them."""
    (low, high), width = band, band[1] - band[0]
    lowest = max(passband[0], width / 2)
    both = (low - width, low), (high, high + width)
    flanks = [each for each in both if lowest <= each[0] and each[1] <= passband[1]]
    if not flanks:
        noise = f"a baseline, {option('noise')} or {option('minus')}"
        raise InputError(
            "No noise was given, and the data have no band beside the rhythm's to compare it "
            f"with. Filter them more widely, or give {noise}."
        )
    warn("compared_with_other_bands", bands_hz=flanks)
    return flanks


def _groups(stretches: Stretches, waves: Array) -> Iterator[tuple[Array, float]]:
    """Yield the factor and the weight of each group.

    Segments do not overlap, or the filter would fit one side's segments better than the other's. If
    they do not fill a trial, they start at a different time in each trial.
    """
    length, count = len(waves), len(stretches.trials)
    each, spare = divmod(stretches.n_times, length)
    starts = (spare * ((0.5 + GOLDEN * np.arange(count)) % 1)).astype(int)
    parts = np.ascontiguousarray(waves).view(float)  # a real product takes half of the time
    segments = (
        (trial[:, at : at + length] @ parts).view(complex)
        for trial, start in zip(stretches.trials, starts, strict=True)
        for at in start + length * np.arange(each)
    )
    units, size = (count, each) if count >= FEWEST_GROUPS else (count * each, 1)
    for group in np.array_split(np.arange(units), min(units, MOST_GROUPS)):
        factor = next(segments)
        for _ in range(len(group) * size - 1):
            factor = np.hstack([factor, next(segments)])
            factor = _shortened(factor) if factor.shape[1] > 4 * len(factor) else factor
        yield _shortened(factor), float(len(group) * size)


def _shortened(factor: Array) -> Array:
    """A factor of the same product, with no more columns than rows."""
    if factor.shape[1] <= len(factor):
        return factor
    return np.asarray(np.linalg.qr(factor.T, mode="r")).T


def _drawn(like: Stretches, model: NoiseModel, bandwidth: float, seed: int) -> Stretches:
    """Simulate single-trial noise, with a flat spectrum, from a model that has no samples."""
    warn("noise_spectrum_flat")
    root = mixing(model) * np.sqrt(model.origin.nave / bandwidth)

    def read(index: int) -> Array:
        rng = np.random.default_rng([seed, 2, index])
        return np.asarray(root @ rng.standard_normal((model.rank, like.n_times)))

    return Stretches(Trials(len(like.trials), read), like.n_times, like.sfreq, "the noise model")
