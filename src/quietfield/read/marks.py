"""A mark in a recording: an event, a stretch of bad data, or a cut (a discontinuity)."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.warning import warn

CUT = "EDGE boundary"  # MNE's own name for one
TIME_ZERO = "Time 0"  # of each trial, in a file that stores its trials end to end
_REJECTED = "MARKED_IN_FILE"  # the reason in an epoch's drop log
# As MNE, EEGLAB, BrainVision, GDF and Nihon Kohden mark a cut.
_CUT = re.compile(
    r"((bad|edge)[ _])?boundary|(-99(\.0)?|32766)$|new segment|dc correction|rec start", re.I
)


@dataclass(frozen=True)
class Event:
    """`sample` counts from the start of the data, and `length` is in samples too.

    An event is matched by each of its `labels`, of which the first is its name, and by its `code`.
    Its `origin` is a trigger channel's name, `annotation`, `table` or `name` (of epochs). `fields`
    are what else is known of it, by name.
    """

    sample: int
    labels: tuple[str, ...]
    origin: str
    code: str = ""
    length: int = 0
    fields: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @property
    def name(self) -> str:
        return self.labels[0] if self.labels else self.code or "event"

    @property
    def is_cut(self) -> bool:
        if self.name.lstrip("-").isdecimal() and self.origin != "annotation":
            return False
        return bool(_CUT.match(self.name)) or (self.name[:4].lower() == "edge" and not self.length)

    @property
    def is_bad(self) -> bool:
        return self.name.lower().startswith(("bad", "edge")) and not self.is_cut


def bins(name: str) -> tuple[str, ...]:
    """ERPLAB names an event in two bins `B1,2(11)`. `B1(11)` and `B1` match it too."""
    found = re.fullmatch(r"B(\d+(?:,\d+)*)(\(.*\))", name)
    numbers = found[1].split(",") if found else []
    return tuple(f"B{number}{code}" for number in numbers if found for code in (found[2], ""))


def mark(position: float, length: float, text: str, origin: str, code: str = "") -> Event:
    """From a position and a length in samples. EEGLAB puts a cut between two samples."""
    stimulus = re.fullmatch(r"(?:Stimulus/)?S\s*(\d+)", text)  # BrainVision's markers
    labels = (text, *(stimulus.groups() if stimulus else bins(text))) if text else ()
    if text == f"{TIME_ZERO}/":
        labels = (TIME_ZERO, text)
    sample = round(position + 0.1 * bool(_CUT.match(text)))
    return Event(sample, labels, origin, code, round(length) if length > 0 else 0)


def from_annotations(notes: mne.Annotations, start: float, sfreq: float) -> list[Event]:
    """`start` is the time of the first sample, as the annotations count."""
    columns = notes.onset.tolist(), notes.duration.tolist(), notes.description, notes.extras
    return [
        replace(
            mark((onset - start) * sfreq, length * sfreq, str(text), "annotation"),
            fields=dict(extra or {}),
        )
        for onset, length, text, extra in zip(*columns, strict=True)
    ]


def annotated(raw: mne.io.BaseRaw) -> list[Event]:
    return from_annotations(raw.annotations, raw.first_time, raw.info["sfreq"])


def from_array(events: Array, raw: mne.io.BaseRaw) -> list[Event]:
    """From MNE's array of events, whose samples count from the start of the acquisition."""
    return [
        Event(int(sample) - int(raw.first_samp), (str(int(code)),), "table")
        for sample, _, code in events
    ]


def annotate(raw: mne.io.BaseRaw, samples: Iterable[float], text: str, length: float = 0) -> None:
    """Add marks to a recording that has just been read."""
    onsets = raw.first_time + np.fromiter(samples, float) / raw.info["sfreq"]
    if count := len(onsets):
        raw.annotations.append(onsets, [length / raw.info["sfreq"]] * count, [text] * count)


def warn_of_outside(count: int, path: Path) -> None:
    if count:
        warn("marks_outside", file=path.name, count=count)


def drop_rejected(epochs: mne.BaseEpochs, rejected: Array, path: Path) -> None:
    """Leave out the epochs that their file marks for rejection."""
    if rejected.all():
        raise InputError(
            f"All {len(rejected)} epochs of {path} are marked for rejection. Clear the marks of "
            "those that are to be used."
        )
    if rejected.any():
        epochs.drop(rejected, reason=_REJECTED)
        warn("epochs_marked_rejected", file=path.name, count=rejected.sum(), total=len(rejected))


def places_in_file(epochs: mne.BaseEpochs) -> tuple[list[int], int]:
    """Each epoch's number in its file, and the file's number of epochs, including rejected ones."""
    if (_REJECTED,) in epochs.drop_log:
        return epochs.selection.tolist(), len(epochs.drop_log)
    return list(range(len(epochs.events))), len(epochs.events)
