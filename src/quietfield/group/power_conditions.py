"""One person's conditions for a test of rhythms: segments of one length, on common channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.group.conditions import screened_alike
from quietfield.methods.linear.dics import Dics
from quietfield.methods.spectra import GOLDEN
from quietfield.oscillations.analysis import stretches_of
from quietfield.oscillations.segments import Segments
from quietfield.oscillations.signals import Signals
from quietfield.prepare.eyes import without_eyes
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings import contrast
from quietfield.prepare.recordings.recording import Recording, seconds, wrap
from quietfield.prepare.setup import Setup
from quietfield.read.types import Window

Times = tuple[float, float]
SHORTEST_BASELINE = 0.05  # seconds; anything shorter is only a margin before the event


@dataclass(frozen=True, eq=False)
class Segmented:
    """The screened segments of each condition, and then of a recording of noise, if `has_noise`.

    Power is measured at the times `active` of each segment, and compared with that in the
    `baseline`, if there is one. Both are None for whole segments of continuous recordings.
    """

    setup: Setup
    conditions: list[Segments]
    active: Times | None
    baseline: Times | None
    has_noise: bool

    @classmethod
    def of(
        cls,
        recordings: Sequence[Recording],
        options: Options,
        needs_reference: bool,
        in_mni: Array | None,
    ) -> "Segmented":
        """The head model has its fields at the places `in_mni`, or else in the atlas's areas."""
        if any(each.kind == "evoked" for each in recordings):
            raise InputError(
                "A rhythm cancels in an average. Give epochs or a continuous recording."
            )
        # If epochs and a continuous recording are mixed, the window applies only to the epochs.
        is_mixed = len({each.kind for each in recordings}) > 1
        windows: list[Window] = [
            (None, None) if is_mixed and each.kind == "raw" else options.window
            for each in recordings
        ]
        recordings[0].span(windows[0], "window")
        noise = _noise(recordings[0], options) if needs_reference else None
        active = baseline = None
        if noise is None and all(each.kind == "epochs" for each in recordings):
            active, baseline = _times(recordings, options, needs_reference, in_mni is None)
            start = active[0] if in_mni is not None else options.window[0]
            span = (start, active[1])
            if baseline is not None:
                span = min(baseline[0], active[0]), max(baseline[1], active[1])
            windows = [span] * len(recordings)
        elif noise is not None:
            recordings, windows = [*recordings, noise[0]], [*windows, noise[1]]
        cut = [
            Segments.of(each, each.span(window, "window"))
            for each, window in zip(recordings, windows, strict=True)
        ]
        parts = [each.recording for each in cut]
        if active is None:
            parts = [replace(each, first_time=0.0) for each in parts]
        setup, parts = _prepared(parts, options, in_mni)
        conditions = [
            replace(each, recording=part).screened(setup.names, options.reject)
            for each, part in zip(cut, parts, strict=True)
        ]
        return cls(setup, conditions, active, baseline, noise is not None)

    @property
    def pooled(self) -> Recording:
        return reduce(contrast.pooled, [each.recording for each in self.conditions])


def _noise(first: Recording, options: Options) -> tuple[Recording, Window] | None:
    """The recording that stands for the baseline, and its window."""
    noise = options.noise
    if noise is None or is_window(noise):
        return (first, noise) if noise is not None and first.kind == "raw" else None
    if not isinstance(noise, Recording | mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(
            f"Power is compared with samples of a baseline. Give {option('noise')} a continuous "
            "recording or epochs, or leave it out."
        )
    return wrap(noise), (None, None)


def _times(
    recordings: Sequence[Recording], options: Options, needs_baseline: bool, by_area: bool
) -> tuple[Times, Times | None]:
    """The times of the epochs at which power is measured, and those of the baseline."""
    first = max(each.first_time for each in recordings)
    last = min(each.first_time + (each.n_times - 1) / each.sfreq for each in recordings)
    start, end = seconds(options.window, "window", first, last)
    given = [each for each in (options.noise, options.baseline) if is_window(each)]
    baseline = seconds(given[0], "baseline", first, last) if given else None
    holds_event = start <= -SHORTEST_BASELINE and end > 0
    if baseline is None and holds_event:
        baseline = start, 0.0
    elif baseline is None and first <= min(start, 0) - SHORTEST_BASELINE:
        baseline = first, min(start, 0)
    if not needs_baseline or (options.baseline is None and not given):
        baseline = None
    overlaps = baseline is not None and baseline[1] > start
    if holds_event and (by_area or overlaps or options.window[0] is None):
        start = 0.0
    if baseline is not None and baseline[0] < end and start < baseline[1]:
        raise InputError(
            f"The baseline ({baseline[0]:g} to {baseline[1]:g} s) overlaps the window "
            f"({start:g} to {end:g} s), whose power is compared with it. Choose other times."
        )
    return (start, end), baseline


def _prepared(
    parts: list[Recording], options: Options, in_mni: Array | None
) -> tuple[Setup, list[Recording]]:
    """The channels that all conditions can use, the head and the eyes; and the aligned segments."""
    own = replace(options, window=(None, None), baseline=(None, None), reject=None, noise=None)
    first = screened_alike(parts, own)[0] if len(parts) > 2 else parts[0]
    for other in parts[1:]:
        first = contrast.aligned(first, other)[0]
    # With no time before 0, no part of the epochs is taken for noise.
    shift = first.first_time
    shifted = [
        replace(p, first_time=p.first_time - shift, baseline=None) for p in (first, *parts[1:2])
    ]
    own = replace(own, minus=shifted[1] if len(parts) > 1 else None)
    found = Prepared.of(shifted[0], own, [Dics()], in_mni)
    aligned = [first, *(contrast.aligned(first, other)[1] for other in parts[1:])]
    everything = stretches_of(reduce(contrast.pooled, aligned), found.setup.names)
    signal = replace(found.signal, stretches=(everything, None))
    return without_eyes(replace(found.setup, options=options), signal), aligned


def cropped(signals: Signals, times: Times | None) -> Signals:
    """The samples from the first of those times to just before the last."""
    if times is None:
        return signals
    start, stop = (max(round((time - signals.first_time) * signals.sfreq), 0) for time in times)
    return replace(signals, values=signals.values[..., start:stop], first_time=times[0])


def tiled(signals: Signals, length: int) -> Array:
    """Cut the signals into pieces (pieces, signals, length) that do not overlap.

    If the pieces do not fill a trial, they start at a different time in each trial.
    """
    count, spare = divmod(signals.values.shape[2], length)
    starts = (spare * ((0.5 + GOLDEN * np.arange(len(signals.values))) % 1)).astype(int)
    return np.array(
        [
            trial[:, at : at + length]
            for trial, start in zip(signals.values, starts, strict=True)
            for at in start + length * np.arange(count)
        ]
    )
