"""Marked events, aligned, sorted into kinds, averaged and localized."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import overload

import numpy as np

from quietfield.api.localize import localize_with
from quietfield.api.result import Result
from quietfield.base.arrays import Array, gram, spectrum
from quietfield.base.errors import InputError, log
from quietfield.base.storage import recast
from quietfield.core.doubts import silenced
from quietfield.methods.kinds import sort_events
from quietfield.methods.problem import Method
from quietfield.noise.model import NoiseModel
from quietfield.prepare import epoching
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, seconds
from quietfield.prepare.sensors.channels import rows_of
from quietfield.results.events import in_order_of_onset

REACH = 0.025  # seconds by which a mark may move
COMPONENTS = 10


@dataclass(frozen=True, eq=False)
class Marked:
    """What is needed to read the events again: their samples, and the times about each."""

    recording: Recording
    onsets: Array
    limits: tuple[float, float]
    options: Options
    noise: NoiseModel


@dataclass(frozen=True, eq=False, repr=False)
class Kinds(Sequence[Result]):
    """One result for each kind of event, the commonest first. Its sources are in order of onset.

    For each event, `kinds` has its kind from 1, or 0 if it is in none, and `shifts` the seconds by
    which its mark was moved.
    """

    results: list[Result]
    kinds: list[int]
    shifts: list[float]

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self.results[index]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __repr__(self) -> str:
        sizes = ", ".join(str(self.kinds.count(number + 1)) for number in range(len(self)))
        return f"<Kinds of {sizes} events>"


def average_kinds(marked: Marked, counted: Sequence[bool], method: Method) -> Kinds:
    """Events too near an end or a bad stretch for their marks to move are in no kind."""
    recording, (first, last) = marked.recording, marked.limits
    reach = round(REACH * recording.sfreq)
    with silenced():
        spare = (reach + 1) / recording.sfreq
        roomy = epoching.with_room(recording, marked.onsets, first - spare, last + spare)
    if not (used := np.flatnonzero(roomy & counted)).size:
        raise InputError("No event is within the limits on the fit. Loosen them.")
    log.info("Sorting %d events", len(used))
    found = sort_events(_pieces(marked, marked.onsets[used], reach), reach)
    kinds, shifts = np.zeros((2, len(counted)), int)
    kinds[used], shifts[used] = found.kinds, found.shifts * (found.kinds > 0)
    results = []
    for kind in range(1, kinds.max() + 1):
        epochs = recording.around(np.sort((marked.onsets + shifts)[kinds == kind]), first, last)
        options = replace(marked.options, noise=marked.noise, noise_model="auto", n_sources=None)
        results.append(
            recast(in_order_of_onset(localize_with(epochs, [method], options)[0]), Result)
        )
    return Kinds(results, kinds.tolist(), (shifts / recording.sfreq).tolist())


def _pieces(marked: Marked, onsets: Array, reach: int) -> Array:
    """(events, components, times): the window and its margins, in the events' main components."""
    recording, whitener = marked.recording, marked.noise.whitener
    first, last = (
        round(t * recording.sfreq) for t in seconds(marked.options.window, "window", 0, 0)
    )
    rows = rows_of(recording.info, marked.noise.ch_names)

    def read(onset: int) -> Array:
        piece = whitener @ recording.read(rows, onset + first - reach, onset + last + reach + 1)[0]
        return np.asarray(piece - piece.mean(axis=1, keepdims=True))

    total = sum(
        gram(piece) / np.sum(piece**2) for piece in map(read, onsets[:: len(onsets) // 200 + 1])
    )
    axes = spectrum(np.asarray(total))[1][:, :COMPONENTS]
    return np.array([(axes.T @ read(onset)).astype(np.float32) for onset in onsets])
