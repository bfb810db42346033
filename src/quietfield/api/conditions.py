"""Every condition that a file holds, for the waveforms of a result's sources."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import mne
import numpy as np

from quietfield.api.choice import Request
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import silenced, warn
from quietfield.prepare import epoching
from quietfield.prepare.recordings.loading import loaded_around
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.read import events as marks
from quietfield.read.types import Found
from quietfield.results.amplitudes import TrialSet

EPOCH_END = 0.5  # seconds after an event, as in MNE's default epochs
MOST_KINDS = 50  # kinds of event; a file with more probably names each trial, or has free comments


def conditions(
    found: Found, request: Request, localized: Recording, sets: Sequence[TrialSet]
) -> Iterator[tuple[str, Recording]]:
    """Yield the name and data of each condition.

    These are the file's averages, or else the trials that were localized or subtracted, followed by
    the trials of every other kind of event.
    """
    if isinstance(found, list | mne.Evoked):
        yield from _averages(found if isinstance(found, list) else [found], request)
        return
    if not sets:
        yield "recording", localized
        return
    with silenced():  # the file's warnings have already been issued
        if isinstance(found, mne.BaseEpochs):
            events = marks.epoch_events(found, request.steps.events)
            whole = wrap(found, request.band)
        else:
            every = marks.find_marks(found, request.steps.events)
            events, whole = marks.events_among(every), wrap(found, request.band, every)
        span = _epoch(whole, localized, sets[0])
    named = set()
    for each, asked in zip(sets, (request.wanted, request.minus), strict=False):
        kinds = {cells["event"] for cells in each.cells}
        name = " + ".join(asked) or (kinds.pop() if len(kinds) == 1 else "all")
        named.add(name)
        with silenced():  # the table says how many trials had room
            trials = each.recording if span is None else _cut(whole, _onsets(whole, each), span)
        yield name, trials
    counts = marks.counts(events)
    if len(counts) > MOST_KINDS:
        warn("waveforms_too_many_events", count=len(counts), most=MOST_KINDS)
        return
    for name in (name for name in counts if name not in named):
        try:
            with silenced():
                onsets = epoching.onsets_of(marks.select(events, [name]))
                trials = whole.take(onsets) if span is None else _cut(whole, onsets, span)
        except InputError as error:
            warn("waveforms_left_out", condition=name, cause=str(error))
        else:
            yield name, trials


def _averages(averages: Sequence[mne.Evoked], request: Request) -> list[tuple[str, Recording]]:
    """The averages by name, without standard errors or empty ones. Repeated names are numbered."""
    names, usable = [str(average.comment) for average in averages], []
    for number, (name, average) in enumerate(zip(names, averages, strict=True)):
        with suppress(InputError), silenced():
            label = name if names.count(name) == 1 else f"{name} ({number})"
            usable.append((label, wrap(average, request.band)))
    return usable


def _onsets(whole: Recording, trials: TrialSet) -> Array:
    return np.rint([cells["onset_s"] * whole.sfreq for cells in trials.cells]).astype(int)


def _epoch(whole: Recording, localized: Recording, trials: TrialSet) -> tuple[float, float] | None:
    """The times to cut around the events of a continuous recording; None if it is in epochs.

    The localized trials end with the window. These go on to `EPOCH_END`, or for as long as nine in
    ten of them have good data.
    """
    if whole.kind == "epochs":
        return None
    first, last = localized.times(0, localized.n_times)[[0, -1]]
    starts, stops = np.transpose(whole.good)
    onsets = _onsets(whole, trials)
    own = np.searchsorted(starts, onsets + round(last * whole.sfreq), "right") - 1
    room = np.quantile(stops[own] - 1 - onsets, 0.1, method="lower") / whole.sfreq
    return first, max(last, min(EPOCH_END, room))


def _cut(whole: Recording, onsets: Array, span: tuple[float, float]) -> Recording:
    return loaded_around(whole, onsets[epoching.with_room(whole, onsets, *span)], *span)
