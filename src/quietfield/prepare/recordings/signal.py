"""The window that is to be localized, with its baseline subtracted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, in_python, option
from quietfield.base.limits import MAX_SAMPLES, require_count, require_memory
from quietfield.core.warning import warn
from quietfield.methods.spectra import Stretches
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.noise.trials import DRAWS, MOST_DRAWN_VALUES, Permutations, Trials
from quietfield.prepare.recordings.recording import Recording, Span

CONTINUOUS_BASELINE = 1.0  # seconds before the window
OUTLINE_SAMPLES = 64
WORKING_COPIES = 12  # copies of the window that are in memory at the peak of an analysis


@dataclass(frozen=True)
class Timing:
    """Spans of samples: the window, the baseline, and the context that is shown around them.

    If the window is `outlined`, only a few of its samples are held, and the method reads the rest
    in pieces.
    """

    window: Span
    baseline: Span | None
    context: Span
    outlined: bool = False

    @property
    def lag(self) -> float:
        """The time from the baseline's centre to the window's, divided by the baseline's length."""
        if self.baseline is None:
            return 1.0
        return (
            abs(sum(self.window) - sum(self.baseline)) / 2 / (self.baseline[1] - self.baseline[0])
        )

    @property
    def n_times(self) -> int:
        count = self.window[1] - self.window[0]
        return min(count, OUTLINE_SAMPLES) if self.outlined else count


@dataclass(frozen=True, eq=False)
class Signal:
    """The samples to localize.

    `average` (channels, times) is the mean of `trials` in the window, and `context` the mean around
    it. `baseline` is the average's baseline. `pieces` are unaveraged samples, used to find the
    rank. `conditions` are the two sets of trials behind a difference. `stretches` are for rhythms:
    those of the data and, if it has samples, of the noise.
    """

    average: Array
    nave: float
    trials: Trials
    times: Array
    context: Array
    context_times: Array
    baseline: Array
    pieces: list[Array]
    conditions: tuple[Trials, Trials] | None = None
    stretches: tuple[Stretches, Stretches | None] | None = None
    lag: float = 1.0  # as `Timing.lag`
    permutations: Permutations | None = None  # as in `Problem`

    def keep(self, mask: Array) -> "Signal":
        if mask.all():
            return self
        return replace(
            self,
            average=self.average[mask],
            trials=self.trials.map(lambda trial: trial[mask]),
            context=self.context[mask],
            baseline=self.baseline[mask],
            pieces=[piece[mask] for piece in self.pieces],
        )


def plan(
    recording: Recording, window: Any, baseline: Any, noise_window: Any, on_average: bool = True
) -> Timing:
    """Choose the spans. The default baseline is the file's own, times before 0, or the noise's.

    In continuous data with no noise window, it is the second before the window.
    """
    span = recording.span(window, "window")
    if recording.kind == "raw" and not on_average:
        return Timing(span, None, span, outlined=True)
    require_count(
        span[1] - span[0], MAX_SAMPLES, "samples in the window", "Shorten it, or resample."
    )
    require_memory(
        _peak_values(recording, span[1] - span[0]),
        "The run",
        "Shorten the window or the epochs, take fewer trials, or resample.",
    )
    context, offset = (0, recording.n_times), None
    if recording.kind == "raw":
        margin = max(round(0.2 * recording.sfreq), len(recording.info["chs"]))
        context = _unbroken(recording, span[0], margin)[0], min(recording.n_times, span[1] + margin)
    if isinstance(baseline, str) and baseline == "auto":
        choices = [recording.before_zero]
        if (own := recording.own_baseline) is not None:
            if not own[1]:  # it was subtracted, and then cropped away
                return Timing(span, None, context)
            choices.insert(0, (own[0], min(own[1], choices[0][1])))
        choices += [] if noise_window is None else [recording.span(noise_window, "noise window")]
        if recording.kind == "raw":
            choices.append(
                _unbroken(recording, span[0], round(CONTINUOUS_BASELINE * recording.sfreq))
            )
        offset = next((c for c in choices if _count(recording, c) >= FEWEST_SAMPLES), None)
    elif baseline is not None:
        offset = recording.span(baseline, "baseline")
        if (count := _count(recording, offset)) < 2:
            raise InputError(
                f"The baseline has {count} usable sample, too few to tell an offset from noise. "
                f"Give a longer one with {option('baseline')}{in_python(', or None')}."
            )
    return Timing(span, offset, context)


def _unbroken(recording: Recording, stop: int, most: int) -> Span:
    """Up to `most` samples before `stop`, with no cut between them and it."""
    start = max(0, stop - most)
    return max([start, *recording.cuts_within((start, stop + 1))]), stop


def _peak_values(recording: Recording, n_times: int) -> float:
    """The peak number of values in memory: the epochs, the draws of noise and working copies."""
    channels = len(recording.info["chs"])
    held = 0 if recording.kind == "raw" else recording.n_trials * channels * recording.n_times
    drawn = min(DRAWS * channels * n_times, MOST_DRAWN_VALUES) * (recording.n_trials > 1)
    return held + 2 * drawn + WORKING_COPIES * channels * n_times


def _count(recording: Recording, span: Span) -> int:
    return sum(stop - start for start, stop in recording.good_within(span))


def _read(recording: Recording, rows: Array, span: Span) -> tuple[Trials, Array]:
    """The good samples of that span in each trial, and their times."""
    spans = recording.good_within(span)

    def read(index: int) -> Array:
        parts = [recording.read(rows, *each, index)[0] for each in spans]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    times = np.concatenate([[], *(recording.times(*each) for each in spans)])
    if recording.n_trials == 1 and spans:  # keep it, as reading and filtering are slow
        return Trials(1, [read(0)].__getitem__), times
    return Trials(recording.n_trials, read), times


def read_signal(recording: Recording, rows: Array, timing: Timing) -> Signal:
    good = _count(recording, timing.window)
    if not good:
        raise InputError(
            "The whole window is annotated as bad. Choose another window, or remove the annotation."
        )
    if lost := timing.window[1] - timing.window[0] - good:
        warn("window_partly_bad", samples=lost)
    if timing.outlined:
        return _outline(recording, rows, timing)
    uncorrected, times = _read(recording, rows, timing.window)
    around, context_times = _read(recording, rows, timing.context)
    context = around.mean()
    enough = min(8 * len(rows) // len(context_times) + 1, len(around))
    cuts = np.cumsum([stop - start for start, stop in recording.good_within(timing.context)])[:-1]
    pieces = [part for index in range(enough) for part in np.split(around[index], cuts, axis=1)]

    baseline, offsets = np.zeros((len(rows), 0)), np.zeros((len(around), len(rows), 1))
    if timing.baseline is not None:
        near = _nearest(recording, timing.baseline, timing.window)
        if recording.cuts_within((min(*near, *timing.window), max(*near, *timing.window))):
            warn("baseline_across_cut")
        samples = _read(recording, rows, near)[0]
        baseline = samples.mean()
        clean = _without_artefacts(baseline)
        offsets = np.array([trial[:, clean].mean(axis=1, keepdims=True) for trial in samples])
    elif (
        len(context_times) >= 30
        and np.median(np.abs(context.mean(axis=1)) - 20 * context.std(axis=1)) > 0
    ):
        warn("offsets_without_baseline")
    context, baseline = context - offsets.mean(axis=0), baseline - offsets.mean(axis=0)
    first = np.searchsorted(context_times, times[0])
    average = context[:, first : first + len(times)].copy()
    trials = Trials(len(offsets), lambda index: uncorrected[index] - offsets[index])
    nave = recording.nave * len(trials)
    around_it = context, context_times, baseline, pieces
    return Signal(average, nave, trials, times, *around_it, lag=timing.lag)


def _nearest(recording: Recording, baseline: Span, window: Span) -> Span:
    """In a continuous recording, the ten seconds of the baseline that are nearest the window."""
    (start, stop), most = baseline, round(10 * recording.sfreq)
    near = (
        (max(start, stop - most), stop) if start < window[0] else (start, min(stop, start + most))
    )
    return near if recording.kind == "raw" and _count(recording, near) else baseline


def _outline(recording: Recording, rows: Array, timing: Timing) -> Signal:
    """A few samples from all over the window, and a few pieces of it."""
    spans = np.array(recording.good_within(timing.window))
    ends = np.cumsum(spans[:, 1] - spans[:, 0])
    ranks = np.unique(np.linspace(0, ends[-1] - 1, timing.n_times).astype(int))
    within = np.searchsorted(ends, ranks, side="right")
    starts, stops = spans[within, 1] - ends[within] + ranks, spans[within, 1]
    samples = np.hstack([recording.read(rows, at, at + 1)[0] for at in starts])
    samples -= samples.mean(axis=1, keepdims=True)
    pieces = [
        recording.read(rows, at, min(at + max(len(rows), 256), stop))[0]
        for at, stop in zip(starts[::8], stops[::8], strict=True)
    ]
    times, trials = recording.first_time + starts / recording.sfreq, Trials(1, lambda _: samples)
    return Signal(samples, 1.0, trials, times, samples, times, samples[:, :0], pieces)


def _without_artefacts(baseline: Array) -> Array:
    """A mask of the samples without artefacts, such as a stimulus leaves just before time 0."""
    apart = np.abs(baseline - np.median(baseline, axis=1, keepdims=True))
    usual = np.median(apart, axis=1, keepdims=True)
    size = np.mean(apart / np.where(usual > 0, usual, np.inf), axis=0)
    return np.asarray(size <= 5 * np.median(size))
