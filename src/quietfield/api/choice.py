"""Selects the average, epochs or events that a job asks for in a file, and those to subtract."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import mne
import numpy as np

from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import collect_diagnostics
from quietfield.prepare import epoching
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options, Steps
from quietfield.prepare.recordings import between
from quietfield.prepare.recordings.bandpass import Band
from quietfield.prepare.recordings.loading import loaded_around
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.sensors.channels import likely_types
from quietfield.read import events as marks
from quietfield.read.extras import extras
from quietfield.read.files import quiet_mne
from quietfield.read.formats import choose_condition, shortened
from quietfield.read.labels import match
from quietfield.read.marks import TIME_ZERO, Event, annotated, places_in_file
from quietfield.read.types import Found
from quietfield.results.amplitudes import TrialSet, described


@dataclass(frozen=True)
class Request:
    """Which part of a file to use. `band` is the band-pass filter to apply.

    `content` is the file's hash. Where it is known, requests may share what they read.
    """

    file: str
    steps: Steps
    minus: tuple[str, ...]
    band: Band | None
    content: str | None = None

    @property
    def wanted(self) -> list[str]:
        return [*self.steps.event, *filter(None, [self.steps.condition])]


def mark_bad(found: Found, names: Sequence[str]) -> None:
    for data in found if isinstance(found, list) else [found]:
        known = match(names, data.ch_names)
        unread = match(names, extras(data.info).unread)
        if unknown := [name for name in names if name not in known and name not in unread]:
            raise InputError(
                f"{option('bad')} names no channel of the file: {listing(unknown)}. It has: "
                f"{listing(data.ch_names)}."
            )
        data.info["bads"] = sorted(
            {*data.info["bads"], *(data.ch_names[i] for i in known.values())}
        )


def chosen(
    found: Found, request: Request, options: Options
) -> tuple[Recording, Options, list[TrialSet]]:
    """The recording to localize, the options with `minus` filled in, and the trials of both."""
    if isinstance(found, mne.io.BaseRaw):
        whole, options, sets = _from_continuous(found, request, options)
        if not sets:
            return whole, options, []
    elif isinstance(found, mne.BaseEpochs):
        sets = _from_epochs(found, request)
    else:
        averages = found if isinstance(found, list) else [found]
        recording, minus = _from_averages(averages, request)
        if options.noise is None and len(averages) > 1:
            options = replace(options, noise=_for_noise(averages, request))
        return recording, replace(options, minus=minus), []
    minus = sets[1].recording if len(sets) > 1 else None
    return sets[0].recording, replace(options, minus=minus), sets


def single_events(found: Found, request: Request) -> tuple[Recording, list[Event], list[Event]]:
    """The recording, the events that were asked for, and all of its events."""
    if not isinstance(found, mne.io.BaseRaw):
        raise InputError(f"{option('each_event')} needs a continuous recording. Give one.")
    every = marks.find_marks(found, request.steps.events)
    known = marks.events_among(every)
    return wrap(found, request.band, every), _sides(known, request)[0], known


def _from_averages(found: list[mne.Evoked], request: Request) -> tuple[Recording, Recording | None]:
    if request.steps.event or request.steps.events:
        raise InputError(
            f"{request.file} holds averages, which have no events. Give {option('condition')} one "
            f"of: {listing(shortened(str(evoked.comment)) for evoked in found)}."
        )
    if len(request.minus) > 1:
        raise InputError(f"Several averages are not pooled. Give {option('minus')} one condition.")
    average = choose_condition(found, request.steps.condition, request.file)
    other = choose_condition(found, request.minus[0], request.file) if request.minus else None
    if other is average:
        raise InputError(f"{option('minus')} names the average itself. Name another one.")
    return wrap(average, request.band), None if other is None else wrap(other, request.band)


def _for_noise(averages: list[mne.Evoked], request: Request) -> list[Recording]:
    """The averages whose baselines can serve as noise. Unusable ones are skipped silently."""
    usable = []
    for average in averages:
        with suppress(InputError), collect_diagnostics(), warnings.catch_warnings(action="ignore"):
            usable += [wrap(average, request.band)] * (average.kind == "average")
    return usable


def _from_epochs(epochs: mne.BaseEpochs, request: Request) -> list[TrialSet]:
    numbered = zip(described(epochs), places_in_file(epochs)[0], strict=True)
    cells = [own | {"trial": number} for own, number in numbered]
    in_place = not request.steps.waveforms  # --waveforms reads the epochs again
    if not (request.wanted or request.minus or request.steps.events):
        return [TrialSet(wrap(epochs, request.band, own=in_place), cells)]
    sides = _sides(marks.epoch_events(epochs, request.steps.events), request)
    needed = np.arange(len(cells))
    if not epochs.preload:  # only those that are needed are read
        needed = np.unique(epoching.onsets_of([*sides[0], *sides[1]]))
        with quiet_mne():
            epochs = epochs[needed]
    whole = wrap(epochs, request.band, own=in_place)
    return [
        TrialSet(
            whole.take(np.searchsorted(needed, epoching.onsets_of(events))),
            [cells[event.sample] | {"event": event.name} for event in events],
        )
        for events in filter(None, sides)
    ]


def _from_continuous(
    raw: mne.io.BaseRaw, request: Request, options: Options
) -> tuple[Recording, Options, list[TrialSet]]:
    """Cut the chosen events into epochs. Trials that are stored end to end need no named event."""
    table, asked = request.steps.events, bool(request.wanted or request.minus)
    every = marks.find_marks(raw, table) if asked or table else annotated(raw)
    recording, known = wrap(raw, request.band, every), marks.events_among(every)
    if asked or (table and (known or not every)):
        sides = _sides(known, request)
    elif zeros := [event for event in known if event.name == TIME_ZERO]:
        sides = zeros, []
    else:
        return recording, options, []

    if is_window(options.noise) and between.is_stretch(options.noise):
        own = between.stretch(recording, options.noise, [*sides[0], *sides[1]], options.window)
        options = replace(options, noise=own)
    onsets = np.sort(epoching.onsets_of([*sides[0], *sides[1]]))
    length = epoching.baseline_length(recording, onsets, known, options)
    crowded = epoching.crowding(onsets, known, options, length, recording.sfreq)
    options, limits = epoching.with_baseline(options, length)
    eeg_first = likely_types(raw.info, options.channels) == {"eeg"}
    scales = [channel["cal"] * channel["range"] for channel in raw.info["chs"]]
    source = request.content and (request.content, request.band, recording.sfreq, scales)

    def epochs(events: list[Event]) -> TrialSet:
        own = epoching.onsets_of(events)
        kept = epoching.with_room(recording, own, *limits)
        cells = [
            {"trial": int(np.searchsorted(onsets, event.sample)), "event": event.name}
            | {"onset_s": event.sample / recording.sfreq}
            for event in compress(events, kept)
        ]
        return TrialSet(loaded_around(recording, own[kept], *limits, eeg_first, source), cells)

    sets = [epochs(events) for events in filter(None, sides)]
    epoching.check_baseline(crowded)
    return recording, options, sets


def _sides(events: list[Event], request: Request) -> tuple[list[Event], list[Event]]:
    """The events that were asked for, and those to subtract."""
    if request.wanted:
        ours = marks.select(events, request.wanted)
    elif events and not request.minus and (request.steps.events or len(marks.counts(events)) == 1):
        ours = marks.select_all(events)
    elif not events:
        raise InputError(
            f"{request.steps.events or request.file} holds no events. Give a table that lists them "
            f"with {option('events')}."
        )
    else:
        raise InputError(
            f"Name the events with {option('event')}. They are: {marks.described(events)}."
        )
    others = marks.select(events, request.minus)
    if both := {event.sample for event in ours} & {event.sample for event in others}:
        names = listing({event.name: None for event in others if event.sample in both})
        raise InputError(
            f"{len(both)} events ({names}) are on both sides of the contrast. Give "
            f"{option('minus')} other events than {option('event')}."
        )
    return ours, others
