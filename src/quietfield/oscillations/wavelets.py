"""Power and phase locking over time and frequency, by Morlet wavelets (Tallon-Baudry 1997)."""

from dataclasses import dataclass

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, option, require_choice
from quietfield.base.limits import require_memory
from quietfield.methods.fourier import Band, coefficients
from quietfield.oscillations.bands import in_hz
from quietfield.oscillations.signals import Signals
from quietfield.prepare.recordings.recording import seconds
from quietfield.read.types import Window

KINDS = ("induced", "evoked", "total", "phase-locking")
LOWEST = 4.0  # Hz, by default
CYCLES = (3.0, 7.0)  # by default half the frequency, or what fits, within these limits
EDGE = 1.5  # a wavelet's standard deviations; nearer to an end it loses over 2 % of its power
LEAST_BASELINE = 0.04  # seconds that the default frequencies leave of the baseline
BATCH_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class TimeFrequency:
    """`values` is (signals, frequencies, times). `unit` says in words what they are."""

    values: Array
    frequencies: Array
    times: Array
    unit: str


def time_frequency(
    signals: Signals,
    passband: Band,
    kind: str,
    freqs: object,
    n_cycles: object,
    baseline: Window | str | None,
) -> TimeFrequency:
    """Time-frequency measures from each trial's wavelet coefficient z and their mean m.

    `total` is the mean of |z|², `evoked` is |m|², `induced` is the mean of |z − m|², and
    `phase-locking` is |mean of z / |z||. Power is given as 10·log10 of its ratio to its own mean in
    the baseline. Times at which a wavelet reaches past an end of the epochs are left out.
    """
    require_choice("kind", kind, KINDS)
    if signals.onsets is not None:
        return _spectrogram(signals, passband, kind, freqs, baseline)
    if len(signals.values) < 2 and kind in ("induced", "phase-locking"):
        raise InputError(
            f"The {kind} measure needs more than one epoch. Give several, or ask for 'total'."
        )
    times = signals.times
    span = _baseline(baseline, times)
    frequencies, cycles = _wavelets(signals, passband, freqs, n_cycles, span)
    margin = EDGE * _deviations(frequencies, cycles).max()
    kept = (times >= times[0] + margin) & (times <= times[-1] - margin)
    values = _transformed(signals, frequencies, cycles, kind)[..., kept]
    times = times[kept]
    if kind == "phase-locking":
        return TimeFrequency(values, frequencies, times, "phase locking")
    if span is None:
        return TimeFrequency(values, frequencies, times, f"{kind} power")
    inside = (span[0] - 1e-9 <= times) & (times <= span[1] + 1e-9)
    if not inside.any():
        raise InputError(
            f"The baseline ({span[0]:.3g} to {span[1]:.3g} s) lies outside {times[0]:.3g} to "
            f"{times[-1]:.3g} s, where the longest wavelet is clear of the epochs' ends. Give "
            f"longer epochs, higher frequencies or another {option('baseline')}."
        )
    first, last = times[inside][[0, -1]]
    unit = f"{kind} power in dB against {first:z.2f} to {last:z.2f} s"
    ratios = values / values[..., inside].mean(axis=2, keepdims=True)
    return TimeFrequency(10 * np.log10(ratios), frequencies, times, unit)


def mean_log_power(signals: Signals, passband: Band, wanted: Array) -> TimeFrequency:
    """The mean over trials of each trial's power in dB, at those `wanted` frequencies that fit.

    Unlike the logarithm of the mean, it does not depend on the number of trials.
    """
    times = signals.times
    frequencies, cycles = _wavelets(signals, passband, None, None, _baseline("auto", times))
    chosen = np.isin(frequencies, wanted) | (not np.isin(frequencies, wanted).any())
    frequencies, cycles = frequencies[chosen], cycles[chosen]
    margin = EDGE * _deviations(frequencies, cycles).max()
    kept = (times >= times[0] + margin) & (times <= times[-1] - margin)
    values = _transformed(signals, frequencies, cycles, "log")[..., kept]
    return TimeFrequency(values, frequencies, times[kept], "power in dB")


def _baseline(baseline: Window | str | None, times: Array) -> tuple[float, float] | None:
    """By default the time before 0, or the whole epoch if that is too short for any wavelet."""
    if isinstance(baseline, str) and baseline == "auto":
        return float(times[0]), 0.0 if times[0] < -2 * LEAST_BASELINE else float(times[-1])
    return None if baseline is None else seconds(baseline, "baseline", times[0], times[-1])


def _deviations(frequencies: Array, cycles: Array) -> Array:
    """The standard deviations of the wavelets' Gaussian envelopes, in seconds."""
    return np.asarray(cycles / (2 * np.pi * frequencies))


def _frequencies(freqs: object, passband: Band) -> Array:
    if freqs is None:
        usual = np.arange(np.ceil(max(LOWEST, passband[0])), passband[1] + 1e-6)
        return usual if len(usual) else np.array([sum(passband) / 2])
    given = positive_numbers(freqs, "freqs")
    if given.min() < passband[0] or given.max() > passband[1]:
        raise InputError(
            f"The frequencies {in_hz((given.min(), given.max()))} reach outside "
            f"{in_hz(passband)}, which is what the data's filter and the analysed bands leave. "
            "Choose frequencies within that."
        )
    return given


def positive_numbers(value: object, name: str) -> Array:
    try:
        found = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not len(found) or not np.all((found > 0) & np.isfinite(found)):
        raise InputError(f"{name} must be one or more numbers above zero, not {value!r}.")
    return found


def _wavelets(
    signals: Signals,
    passband: Band,
    freqs: object,
    n_cycles: object,
    baseline: tuple[float, float] | None,
) -> tuple[Array, Array]:
    """Frequencies and cycles. By default, those whose wavelets fit the epochs and the baseline."""
    frequencies = _frequencies(freqs, passband)
    longest = 0.095 * signals.seconds  # the deviation of a wavelet that just fits
    cycles = np.clip(frequencies * min(0.5, 2 * np.pi * longest), *CYCLES)
    if n_cycles is not None:
        given = positive_numbers(n_cycles, "n_cycles")
        if len(given) not in (1, len(frequencies)):
            raise InputError("Give n_cycles as one number, or as one for each of freqs.")
        cycles = np.broadcast_to(given, frequencies.shape)
    deviations = _deviations(frequencies, cycles)
    lengths = 10 * deviations  # as MNE makes them
    fits = lengths < signals.seconds
    if not (fits.any() if freqs is None else fits.all()):
        worst = lengths.argmin() if freqs is None else lengths.argmax()
        raise InputError(
            f"The epochs last {signals.seconds:.3g} s, which is too short for a wavelet of "
            f"{cycles[worst]:.3g} cycles at {frequencies[worst]:.3g} Hz. Give epochs of more than "
            f"{lengths[worst]:.3g} s, higher frequencies or fewer cycles."
        )
    if freqs is None and baseline is not None:
        clear = fits & (signals.first_time + EDGE * deviations + LEAST_BASELINE <= baseline[1])
        fits = clear if clear.any() else fits & (deviations == deviations.min())
    return frequencies[fits], cycles[fits]


def _transformed(signals: Signals, frequencies: Array, cycles: Array, kind: str) -> Array:
    """(signals, frequencies, times), over the whole epoch."""
    from scipy import fft

    n_trials, count, n_times = signals.values.shape
    require_memory(count * len(frequencies) * n_times, "The result", "Take fewer frequencies.")
    wavelets = mne.time_frequency.morlet(signals.sfreq, frequencies, cycles, zero_mean=True)
    size = fft.next_fast_len(n_times + max(map(len, wavelets)) // 2)
    centred = (np.roll(np.pad(own, (0, size - len(own))), -(len(own) // 2)) for own in wavelets)
    kernels = fft.fft(np.array(list(centred), np.complex64))

    def one(index: int) -> Array:
        trials = signals.values[:, index]
        # Squared moments would underflow in single precision.
        scale = float(np.abs(trials).max()) or 1.0
        mean = trials.mean(axis=0, keepdims=True)
        trials = {"evoked": mean, "induced": trials - mean}.get(kind, trials) / scale
        total = np.zeros((len(kernels), n_times), complex if kind == "phase-locking" else float)
        for batch in blocks(len(trials), max(1, BATCH_VALUES // kernels.size)):
            z = fft.ifft(fft.fft(trials[batch], size)[:, None] * kernels)[..., :n_times]
            sizes = np.abs(z)
            each = z / np.maximum(sizes, 1e-30) if kind == "phase-locking" else sizes**2
            total += (np.log10(each + 1e-30) if kind == "log" else each).sum(axis=0)
        if kind == "log":
            return np.asarray(10 * total / n_trials + 20 * np.log10(scale))
        if kind == "phase-locking":
            return np.asarray(np.abs(total) / n_trials)
        return np.asarray(total * scale**2 / len(trials))

    return np.array(parallel_map(one, range(count)))


def _spectrogram(
    signals: Signals, passband: Band, kind: str, freqs: object, baseline: Window | str | None
) -> TimeFrequency:
    """A continuous recording has one Welch spectrum for each segment, and NaN where it has none."""
    assert signals.onsets is not None
    if kind in ("evoked", "phase-locking"):
        raise InputError(
            f"A continuous recording has no {kind} measure. Give epochs around events."
        )
    frequencies = _frequencies(freqs, passband)
    length = min(signals.values.shape[2], round(signals.sfreq))
    hertz = np.fft.rfftfreq(4 * length, 1 / signals.sfreq)
    nearest = np.abs(hertz - frequencies[:, None]).argmin(axis=1)
    slots = np.floor((signals.onsets - signals.onsets[0]) / signals.seconds + 0.5).astype(int)
    times = signals.onsets[0] + (np.arange(slots[-1] + 1) + 0.5) * signals.seconds
    values = np.full((signals.values.shape[1], len(frequencies), len(times)), np.nan)
    for slot, segment in zip(slots, signals.values, strict=True):
        found = coefficients(segment.astype(float), length, signals.sfreq, 4 * length)
        values[..., slot] = np.mean(np.abs(found[..., nearest]) ** 2, axis=1)
    if baseline is None:
        return TimeFrequency(values, frequencies, times, "power density")
    whole = isinstance(baseline, str) and baseline == "auto"
    low, high = seconds((None, None) if whole else baseline, "baseline", times[0], times[-1])
    inside = (low <= times) & (times <= high) & np.isfinite(values[0, 0])
    if not inside.any():
        raise InputError(f"No segment lies in the baseline, {low:g} to {high:g} s. Choose another.")
    ratios = values / values[..., inside].mean(axis=2, keepdims=True)
    against = "the recording's mean" if whole else f"{low:g} to {high:g} s"
    return TimeFrequency(
        10 * np.log10(ratios), frequencies, times, f"power in dB against {against}"
    )
