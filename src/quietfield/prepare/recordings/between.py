"""Noise from a continuous recording: a given stretch, or everything between the events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.errors import InputError
from quietfield.prepare.recordings.recording import Recording, Span, seconds
from quietfield.read.marks import Event

BEFORE, AFTER = 0.1, 0.5  # seconds around an event's window that may hold a slow wave
SHORTEST, ENOUGH = 2.0, 60.0  # seconds


def is_stretch(noise: object) -> bool:
    """Whether a noise window is in the recording's own time, and does not count from each event."""
    try:
        first, last = seconds(noise, "noise window", np.nan, np.nan)
    except InputError:
        return False
    return first >= 0 and last - first >= SHORTEST


def stretch(
    recording: Recording, times: object, events: Sequence[Event], window: object
) -> Recording:
    found = _without_events(recording, recording.span(times, "noise window"), events, window)
    if not found:
        raise InputError(
            "The noise window is a stretch in the recording's own time, but events or bad spans "
            "fill it. Choose a quiet stretch."
        )
    return replace(recording, good=found)


def between(recording: Recording, events: Sequence[Event], window: object) -> Recording | None:
    """Up to a minute of noise from between the events, or None if there is too little."""
    spans = _without_events(recording, (0, recording.n_times), events, window)
    if sum(stop - start for start, stop in spans) < SHORTEST * recording.sfreq:
        return None
    longest = max(round(SHORTEST * recording.sfreq), 4 * _length(recording, window))
    pieces = [
        (int(edges[n]), int(edges[n + 1]))
        for start, stop in spans
        for edges in [np.linspace(start, stop, max((stop - start) // longest, 1) + 1)]
        for n in range(len(edges) - 1)
    ]
    every = int(np.ceil(sum(b - a for a, b in pieces) / (ENOUGH * recording.sfreq)))
    return replace(recording, good=spans if every == 1 else pieces[::every])


def _length(recording: Recording, window: object) -> int:
    first, last = seconds(window, "window", np.nan, np.nan)
    return round((last - first) * recording.sfreq) + 2


def _without_events(
    recording: Recording, part: Span, events: Sequence[Event], window: object
) -> list[Span]:
    """The good spans of that part which are clear of events, and long enough for a window."""
    first, last = seconds(window, "window", np.nan, np.nan)
    before, after = (
        round(t * recording.sfreq) for t in (BEFORE - min(first, 0), AFTER + max(last, 0))
    )
    taken = np.array(
        sorted((e.sample - before, e.sample + e.length + after) for e in events)
    ).reshape(-1, 2)
    starts, stops = np.r_[part[0], np.maximum.accumulate(taken[:, 1])], np.r_[taken[:, 0], part[1]]
    free = np.column_stack([np.maximum(starts, part[0]), np.minimum(stops, part[1])])
    least = max(_length(recording, window), round(0.2 * recording.sfreq))
    return [
        (max(start, low), min(stop, high))
        for low, high in free[free[:, 1] - free[:, 0] >= least].tolist()
        for start, stop in recording.good
        if min(stop, high) - max(start, low) >= least
    ]
