"""The areas' signals: read from a recording in pieces, and held at a rate that suits the bands."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks
from quietfield.base.limits import require_memory
from quietfield.core.warning import warn
from quietfield.methods.fourier import Band, band_factor, coefficients, cross_spectrum
from quietfield.oscillations.segments import Segments
from quietfield.prepare.recordings.recording import Recording

# The least ratio of sampling rate to highest frequency that the low-pass leaves intact.
OVERSAMPLING = 2.75
BATCH_VALUES = 4_000_000
COVARIANCE_VALUES = 10_000_000  # the most values that the filters are fitted to
# Movements raise the power below the first frequency, and muscles that above the second.
SLOW, FAST = 4.0, 25.0
# A segment is an artefact if half of the areas have this many times the usual power.
ARTEFACT_POWER = 4.0
FLAT = 1e-5  # a segment is flat below this share of the large segments' size


@dataclass(frozen=True, eq=False)
class Signals:
    """`values` is (segments, areas, times), in A·m and single precision, with no linear trend.

    `numbers` and `onsets` are as in `Segments`. `conditions` has the event's name for each epoch.
    """

    values: Array = field(repr=False)
    sfreq: float
    first_time: float
    numbers: Array = field(repr=False)
    onsets: Array | None = field(repr=False)
    conditions: list[str] = field(repr=False)

    @property
    def times(self) -> Array:
        return self.first_time + np.arange(self.values.shape[2]) / self.sfreq

    @property
    def seconds(self) -> float:
        """The length of one segment."""
        return float(self.values.shape[2] / self.sfreq)

    @property
    def duration(self) -> float:
        return self.seconds * len(self.values)

    def take(self, indices: Array) -> "Signals":
        return replace(
            self,
            values=self.values[indices],
            numbers=self.numbers[indices],
            onsets=None if self.onsets is None else self.onsets[indices],
            conditions=[self.conditions[index] for index in indices] if self.conditions else [],
        )


def sensor_covariance(recording: Recording, rows: Array, band: Band) -> Array:
    """(channels, channels): the band's covariance, in segments from all over the recording.

    Every segment weighs the same, so that a few large ones do not decide the filters.
    """
    count = min(recording.n_trials, max(10, COVARIANCE_VALUES // (len(rows) * recording.n_times)))
    total = np.zeros((len(rows), len(rows)))
    length = min(recording.n_times, round(2 * recording.sfreq))
    for index in np.linspace(0, recording.n_trials - 1, count).astype(int).tolist():
        samples = recording.read(rows, 0, recording.n_times, index)[0]
        samples = (samples - samples[:, :1]).astype(np.float32)
        factor = band_factor(samples, length, recording.sfreq, band).astype(complex)
        own = cross_spectrum(factor.reshape(len(rows), -1)).real
        sizes = np.diag(own)
        if sizes.any():
            total += own / np.exp(np.mean(np.log(sizes[sizes > 0])))
    return total


def extract(
    segments: Segments,
    apply: Callable[[Recording], Array],
    highest: float,
    conditions: list[str],
) -> Signals:
    """The filtered segments, resampled to a rate that holds frequencies up to `highest` Hz.

    `apply` gives (trials, areas, times) for a few segments at a time. `conditions` has a name for
    each of all epochs, or is empty.
    """
    from scipy.signal import resample_poly

    recording = segments.recording
    step = max(1, int(recording.sfreq / (OVERSAMPLING * highest)))
    n_times = -(-recording.n_times // step)
    trend = np.linalg.qr(np.vander(np.linspace(-1, 1, recording.n_times), 2))[0]
    size = max(1, BATCH_VALUES // (len(recording.info["chs"]) * recording.n_times))
    values = np.empty((0, 0, 0), np.float32)
    for batch in blocks(recording.n_trials, size):
        courses = apply(recording.take(np.arange(batch.start, batch.stop)))
        if not batch.start:
            shape = recording.n_trials, courses.shape[1], n_times
            require_memory(np.prod(shape) / 2, "The areas' signals", "Take a shorter window.")
            values = np.empty(shape, np.float32)
        courses = (courses - courses @ trend @ trend.T).astype(np.float32)
        values[batch] = resample_poly(courses, 1, step, axis=2, padtype="antireflect")
    names = [conditions[number] for number in segments.numbers] if conditions else []
    rate = recording.sfreq / step
    return Signals(values, rate, recording.first_time, segments.numbers, segments.onsets, names)


def without_artefacts(signals: Signals, broadband: Band, noun: str) -> Signals:
    """Leave out flat segments, and those with far more slow or fast power than usual.

    The frequencies between are not judged, since alpha and beta vary that much by themselves.
    """
    count, _, n_times = signals.values.shape
    hertz = np.fft.rfftfreq(length := min(n_times, round(signals.sfreq)), 1 / signals.sfreq)
    inside = (broadband[0] <= hertz) & (hertz <= broadband[1])
    ranges = np.array([inside & (hertz <= SLOW), inside & (hertz >= FAST)])
    powers = np.array(
        [
            np.sum(np.abs(coefficients(each, length, signals.sfreq), dtype=float) ** 2, axis=1)
            @ ranges.T
            for each in signals.values
        ]
    )
    sizes = np.array([np.abs(each).max() for each in signals.values])
    flat = sizes < FLAT * np.quantile(sizes, 0.9)
    usual = np.median(powers[~flat], axis=0)
    # A short segment's power varies more by chance, and so does the median of few segments.
    limit = ARTEFACT_POWER * (1 + 3 / count) * max(1, 2 / signals.seconds)
    is_artefact = (np.mean(powers > limit * usual, axis=1) > 0.5).any(axis=1)
    if not (left_out := is_artefact | flat).any() or left_out.all():
        return signals
    warn("segments_spoilt", numbers=signals.numbers[left_out], total=count, what=noun)
    kept = np.flatnonzero(~left_out)
    for place, index in enumerate(kept):  # in place, since a copy would double the memory
        signals.values[place] = signals.values[index]
    described = replace(signals, values=signals.values[:, :0]).take(kept)
    return replace(described, values=signals.values[: len(kept)])
