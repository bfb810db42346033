"""Epochs around events: their limits, which events fit, and whether their baselines are clean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, seconds
from quietfield.read.marks import TIME_ZERO, Event

BEFORE_EVENT = 0.2  # seconds of baseline
ENOUGH_NOISE = 2.0  # seconds
RESPONSE = 0.3  # seconds for which the response to another event is taken to last
_SAME_MOMENT = 0.05  # seconds within which two marks count as one event


def onsets_of(events: Sequence[Event]) -> Array:
    return np.array([event.sample for event in events], dtype=int)


def _window(options: Options) -> tuple[float, float]:
    return seconds(options.window, "window", np.nan, np.nan)


def baseline_length(
    recording: Recording,
    onsets: Array,
    events: Sequence[Event],
    options: Options,
    spare: float = 0.2,
) -> float:
    """The baseline's length: 200 ms, or less if most events follow a discontinuity sooner.

    It is extended as far as earlier events allow, until it is as long as the window and all
    baselines together last `ENOUGH_NOISE`. The share `spare` of the events may lack room for it.
    """
    start, end = _window(options)
    needed = max(end - start + 2 / recording.sfreq, min(ENOUGH_NOISE / max(len(onsets), 1), 1.0))
    start = min(start, 0)
    firsts = np.array([first for first, _ in recording.good] or [0])
    room = (onsets - firsts[np.maximum(np.searchsorted(firsts, onsets, "right") - 1, 0)]) / (
        recording.sfreq
    ) + start
    quiet = _since_response(onsets, events, max(end, 0), recording.sfreq)[0] + start
    free = np.quantile(np.minimum(room, quiet), spare, method="higher") if len(onsets) else 0.0
    length = max(BEFORE_EVENT, min(needed, float(free)))
    usual = float(np.median(room))
    return usual if FEWEST_SAMPLES / recording.sfreq + 0.01 <= usual < length else length


def with_baseline(options: Options, length: float) -> tuple[Options, tuple[float, float]]:
    """The options, and the times around an event that hold the window, baseline and noise.

    A window that starts before its event moves the default baseline and noise back with it.
    """
    if (start := min(_window(options))) < 0:
        earlier = (start - length, start - 0.01)
        noise = earlier if options.noise is None else options.noise
        automatic = noise if is_window(noise) else earlier
        baseline = automatic if isinstance(options.baseline, str) else options.baseline
        options = replace(options, noise=noise, baseline=baseline)
    spans = [_window(options)]
    spans += [
        seconds(each, "noise window or baseline", -length, 0)
        for each in (options.noise, options.baseline)
        if is_window(each)
    ]
    if len(spans) == 1 or options.noise is None:
        spans.append((-length, 0))
    return options, (float(np.min(spans)), float(np.max(spans)))


def with_room(recording: Recording, onsets: Array, tmin: float, tmax: float) -> Array:
    """Which events have all of tmin to tmax in one good stretch. Warn about the others."""
    first, last = onsets + np.rint(np.clip([[tmin], [tmax]], -1e9, 1e9) * recording.sfreq).astype(
        int
    )
    spans = np.array(recording.good or [(0, 0)])
    start, stop = spans[np.maximum(np.searchsorted(spans[:, 0], first, "right") - 1, 0)].T
    kept = (start <= first) & (last < stop)
    jumps = np.zeros(len(kept), bool)
    jumps[kept] = [bool(recording.jumps((a, b + 1))) for a, b in np.c_[first, last][kept].tolist()]
    # If more events have jumps, those are a stimulus artefact.
    if jumps.sum() <= max(2, kept.sum() / 2):
        kept &= ~jumps
    outside = (onsets < 0) | (onsets >= recording.n_times)
    near = ~outside & ((first < 0) | (last >= recording.n_times))
    length = f"{recording.n_times / recording.sfreq:.6g} s long"
    if outside.any() and outside.all():
        raise InputError(
            f"{outside.sum()} of {len(onsets)} events lie outside the recording, which is "
            f"{length}. Check that they belong to it, and the unit of their times."
        )
    if outside.any():
        warn(
            "events_outside",
            count=outside.sum(),
            total=len(onsets),
            length_s=recording.n_times / recording.sfreq,
        )
    if not kept.any():
        raise InputError(
            f"No event has {tmin:g} to {tmax:g} s around it inside the data ({length}), clear of "
            "cuts and of stretches marked bad. Check the window and its unit."
        )
    if near.any():
        warn("events_near_end", count=near.sum(), total=len(onsets))
    if (broken := ~kept & ~outside & ~near).any():
        warn("events_in_bad_stretch", count=broken.sum(), total=len(onsets))
    return np.asarray(kept)


def crowding(
    onsets: Array, events: Sequence[Event], options: Options, length: float, sfreq: float
) -> list[str]:
    """For each onset, the name of an event whose response lies in its default baseline, or ""."""
    automatic = isinstance(options.baseline, str) and not is_window(options.noise)
    if options.noise is not None and not automatic:
        return [""] * len(onsets)
    start, end = _window(options)
    quiet, names = _since_response(onsets, events, max(end, 0), sfreq)
    crowded = quiet < length - min(start, 0) - 0.01
    return [name * bool(flag) for name, flag in zip(names, crowded, strict=True)]


def _since_response(
    onsets: Array, events: Sequence[Event], end: float, sfreq: float
) -> tuple[Array, list[str]]:
    """For each onset, the seconds since an earlier event's response ended, and that event's name.

    The response to one of `onsets` lasts until `end`, and that to any other event `RESPONSE`.
    """
    quiet, names = np.full(len(onsets), np.inf), [""] * len(onsets)
    events = [event for event in events if event.name != TIME_ZERO]
    samples = onsets_of(events)
    own = np.isin(samples, np.add.outer(onsets, [-1, 0, 1]))
    for chosen, lasts in ((~own, RESPONSE), (own, end)):
        order = np.flatnonzero(chosen)[np.argsort(samples[chosen])]
        latest = np.searchsorted(samples[order], onsets - _SAME_MOMENT * sfreq) - 1
        for index in np.flatnonzero(latest >= 0):
            earlier = events[order[latest[index]]]
            if (since := (onsets[index] - earlier.sample) / sfreq - lasts) < quiet[index]:
                quiet[index], names[index] = since, earlier.name
    return quiet, names


def check_baseline(crowded: Sequence[str]) -> None:
    if 2 * (count := sum(map(bool, crowded))) >= len(crowded):
        warn(
            "baseline_holds_response",
            count=count,
            total=len(crowded),
            events=sorted(set(crowded) - {""}),
        )
