"""Every condition that a file holds, for the waveforms of a result's sources."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import mne

from quietfield.api.choice import Request
from quietfield.base.errors import InputError
from quietfield.core.warning import silenced, warn
from quietfield.prepare import epoching
from quietfield.prepare.recordings.loading import loaded_around
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.read import events as marks
from quietfield.read.marks import Event
from quietfield.read.types import Found
from quietfield.results.amplitudes import TrialSet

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
    named = set()
    for each, asked in zip(sets, (request.wanted, request.minus), strict=False):
        kinds = {cells["event"] for cells in each.cells}
        name = " + ".join(asked) or (kinds.pop() if len(kinds) == 1 else "all")
        named.add(name)
        yield name, each.recording
    with silenced():  # the file's warnings have already been issued
        if isinstance(found, mne.BaseEpochs):
            events = marks.epoch_events(found, request.steps.events)
            whole = wrap(found, request.band)
        else:
            every = marks.find_marks(found, request.steps.events)
            events, whole = marks.events_among(every), wrap(found, request.band, every)
    counts = marks.counts(events)
    if len(counts) > MOST_KINDS:
        warn("waveforms_too_many_events", count=len(counts), most=MOST_KINDS)
        return
    for name in (name for name in counts if name not in named):
        try:
            with silenced():
                trials = _trials(whole, marks.select(events, [name]), localized)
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


def _trials(whole: Recording, events: Sequence[Event], like: Recording) -> Recording:
    onsets = epoching.onsets_of(events)
    if whole.kind == "epochs":
        return whole.take(onsets)
    first, last = like.times(0, like.n_times)[[0, -1]]
    return loaded_around(whole, onsets[epoching.with_room(whole, onsets, first, last)], first, last)
