"""The events of a recording, and the one place that chooses among them and their origins."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np

from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, listing
from quietfield.core.warning import warn
from quietfield.read.event_files import read_marks
from quietfield.read.marks import Event, annotated, bins, places_in_file
from quietfield.read.queries import is_query, query
from quietfield.read.tables import MISSING, as_number, plain_form
from quietfield.read.triggers import from_triggers

_CODE = "code"  # the origin of a match with an event's code, and not with its name


def find_marks(raw: mne.io.BaseRaw, table: PathLike | None = None) -> list[Event]:
    """Those of the table if there is one, else those that the recording holds."""
    if table is not None:
        return read_marks(Path(table), raw.info, raw.first_samp, raw.n_times)
    return from_triggers(raw) + annotated(raw)


def find_events(raw: mne.io.BaseRaw, table: PathLike | None = None) -> list[Event]:
    return events_among(find_marks(raw, table))


def events_among(marks: Sequence[Event]) -> list[Event]:
    return [each for each in marks if not (each.is_bad or each.is_cut)]


def epoch_events(epochs: mne.BaseEpochs, table: PathLike | None = None) -> list[Event]:
    """An event for each epoch, whose `sample` is the epoch's number.

    An epoch is matched by its name, by the tags between its name's slashes, and by its code. A
    table counts time through the epochs laid end to end, and names each epoch at whose time 0 it
    has a row.
    """
    if table is None:
        names = {code: name for name, code in epochs.event_id.items()}
        metadata = epochs.metadata
        fields = [{}] * len(epochs.events) if metadata is None else metadata.to_dict("records")
        return [
            Event(index, _tags(names[code]), "name", str(code), 0, fields[index])
            for index, code in enumerate(epochs.events[:, 2])
        ]
    length, zero = len(epochs.times), round(-epochs.tmin * epochs.info["sfreq"])
    numbers, count = places_in_file(epochs)
    indices = {number: index for index, number in enumerate(numbers)}
    rows = events_among(read_marks(Path(table), epochs.info, 0, length * count))
    places = [divmod(row.sample - zero + 1, length) for row in rows]
    events = [
        replace(row, sample=indices[number])
        for row, (number, rest) in zip(rows, places, strict=True)
        if rest <= 2 and number in indices
    ]
    if len({event.sample for event in events}) < len(epochs.events) / 2:
        warn("table_unlike_epochs", file=Path(table).name)
        return epoch_events(epochs)
    return events


def _tags(name: str) -> tuple[str, ...]:
    parts = name.split("/")
    return (name, *parts, *(each for part in parts for each in bins(part)))


def counts(events: Sequence[Event]) -> dict[str, int]:
    """The number of events with each name, with their origin if the name alone is ambiguous."""
    found: dict[str, dict[str, list[Event]]] = {}
    for event in events:
        found.setdefault(event.name, {}).setdefault(event.origin, []).append(event)
    counted: Counter[str] = Counter()
    for name in sorted(found, key=lambda name: (as_number(name) or np.inf, name)):
        if whole := _holding_all(found[name]):
            counted[name] = len({event.sample for event in whole})
        else:
            counted.update(f"{e.origin}:{name}" for own in found[name].values() for e in own)
    return dict(counted)


def described(events: Sequence[Event]) -> str:
    return listing((f"{name} ({n}×)" for name, n in counts(events).items()), 30)


def select(events: Sequence[Event], wanted: Sequence[str]) -> list[Event]:
    """The events that match any of the labels, in order of time, each sample once."""
    return _in_order([event for label in wanted for event in _answering(events, label)])


def select_all(events: Sequence[Event]) -> list[Event]:
    """All rows of a table, except those that lack a name when others have one."""
    named = [e for e in events if e.labels and e.name.lower() not in MISSING] or list(events)
    if len(named) < len(events):
        warn("rows_without_event", count=len(events) - len(named))
    return _in_order(named)


def _in_order(events: Sequence[Event]) -> list[Event]:
    by_sample = {event.sample: event for event in events}
    return [by_sample[sample] for sample in sorted(by_sample)]


def _answering(events: Sequence[Event], label: str) -> list[Event]:
    """The events that match a label. `ORIGIN:LABEL` picks one origin; origins are never pooled."""
    found = _by_origin(events, label, _exact) or _by_origin(events, label, plain_form)
    taken = {event for own in found.values() for event in own}
    alike = _by_origin(events, label, plain_form).values()
    if missed := [event.name for own in alike for event in own if event not in taken]:
        warn(
            "events_spelt_alike", count=len(missed), label=label, names=list(dict.fromkeys(missed))
        )
    if not found and ":" in label:
        origin, _, rest = label.partition(":")
        found = _by_origin(events, rest, plain_form)
        found = {key: own for key, own in found.items() if plain_form(key) == plain_form(origin)}
    if not found and is_query(label, events):
        return query(label, events, partial(_answering, events))
    if not found:
        raise InputError(f"There is no event {label!r}. The events are: {described(events)}.")
    by_name = next(iter(found.values()))
    if _CODE in found and len(found) == 2 and plain_form(by_name[0].name) == plain_form(label):
        if not set(found[_CODE]) <= set(by_name):
            warn("event_name_is_code", label=label, prefix=_CODE)
        return by_name
    if whole := _holding_all(found):
        return whole
    choices = listing(f"'{origin}:{label}' ({len(own)}×)" for origin, own in found.items())
    raise InputError(
        f"The event {label} is ambiguous: it has several origins, which mark different times. "
        f"Write one of: {choices}."
    )


def _by_origin(
    events: Sequence[Event], label: str, form: Callable[[str], str]
) -> dict[str, list[Event]]:
    """The matches of each origin, and last those by code."""
    texts = {text for event in events for text in (event.name, *event.labels, event.code)}
    alike = {text for text in texts if text and form(text) == form(label)}
    found: dict[str, list[Event]] = {}
    for event in events:
        if not alike.isdisjoint(event.labels or [event.name]):
            found.setdefault(event.origin, []).append(event)
    coded = [event for event in events if event.code in alike]
    return found | ({_CODE: coded} if coded else {})


def _holding_all(found: dict[str, list[Event]]) -> list[Event]:
    """The events of the origin that includes all other origins' events, if there is one."""
    largest = max(found.values(), key=len)
    slack = (0,) if _CODE in found else (-1, 0, 1)
    samples = {event.sample + step for event in largest for step in slack}
    return largest if all(e.sample in samples for own in found.values() for e in own) else []


def _exact(label: str) -> str:
    """Spreadsheets write the code 1 as 1.0 too."""
    return label.removesuffix(".0") if as_number(label) is not None else label
