"""Finds a continuous recording's breaks: bad spans, marked cuts and unmarked jumps."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.warning import warn
from quietfield.noise.samples import runs
from quietfield.read.marks import Event

JUMP = 20.0  # times a channel's mean step from one sample to the next
_SHARE = 2 / 3  # of the channels of one kind
_LASTS = 0.05  # seconds for which the level stays on each side; a stimulus artefact is shorter
_BLOCK = 4096
_WATCHED = 12  # channels of each kind


def good_spans(marks: Sequence[Event], n_times: int) -> list[tuple[int, int]]:
    """The spans that are not marked bad, split at cuts. A cut's length is the removed time."""
    good = np.ones(n_times, dtype=bool)
    for mark in marks:
        if mark.is_bad:
            good[max(mark.sample, 0) : max(mark.sample + max(mark.length, 1), 0)] = False
    cuts = sorted({mark.sample for mark in marks if mark.is_cut})
    return [part for span in runs(good) for part in parted(span, cuts)]


def parted(span: tuple[int, int], cuts: Sequence[int]) -> list[tuple[int, int]]:
    return list(pairwise([span[0], *(cut for cut in cuts if span[0] < cut < span[1]), span[1]]))


def within(spans: Sequence[tuple[int, int]], span: tuple[int, int]) -> list[tuple[int, int]]:
    shared = [(max(start, span[0]), min(stop, span[1])) for start, stop in spans]
    return [(start, stop) for start, stop in shared if start < stop]


def no_jumps(span: tuple[int, int]) -> list[int]:
    return []


class Jumps:
    """Finds where most channels step to a new level at once. It reads only what it is asked for."""

    def __init__(self, info: mne.Info, fetch: Callable[..., Array], n_times: int) -> None:
        kinds = [mne.pick_types(info, meg=True, ref_meg=False), mne.pick_types(info, eeg=True)]
        kinds = [rows[:: -(-len(rows) // _WATCHED)] for rows in kinds if len(rows) >= 4]
        self._rows = np.concatenate([np.zeros(0, int), *kinds])
        self._edges = np.cumsum([len(rows) for rows in kinds[:-1]], dtype=int)
        self._fetch, self._n_times, self._sfreq = fetch, n_times, float(info["sfreq"])
        self._blocks: dict[int, list[int]] = {}
        self._told = False

    def __call__(self, span: tuple[int, int]) -> list[int]:
        """The first sample after each jump within the span."""
        numbers = range(span[0] // _BLOCK, (span[1] - 1) // _BLOCK + 1) if len(self._rows) else ()
        for number in numbers:
            if number not in self._blocks:
                self._blocks[number] = self._scan(number * _BLOCK)
        found = [at for number in numbers for at in self._blocks[number] if span[0] < at < span[1]]
        if found and not self._told:
            self._told = True
            warn("channels_jump", time_s=found[0] / self._sfreq)
        return found

    def _scan(self, first: int) -> list[int]:
        side = max(4, round(_LASTS * self._sfreq))
        start, stop = max(0, first - side), min(self._n_times, first + _BLOCK + side)
        if stop - start < 2 * side:
            return []
        values = np.nan_to_num(self._fetch(self._rows, start, stop)[0], posinf=0, neginf=0)
        found = {start + at for own in np.split(values, self._edges) for at in _steps(own, side)}
        return sorted(at for at in found if first <= at < first + _BLOCK)


def _steps(values: Array, side: int) -> list[int]:
    steps = np.abs(np.diff(values))
    large = steps > JUMP * steps.mean(axis=1, keepdims=True)
    found = []
    for at in (np.flatnonzero(large.mean(axis=0) >= _SHARE) + 1).tolist():
        swing = np.maximum(
            np.ptp(values[:, max(0, at - side) : at], axis=1),
            np.ptp(values[:, at : at + side], axis=1),
        )
        if np.mean(swing < steps[:, at - 1] / 2) > 0.5:
            found.append(at)
    return found
