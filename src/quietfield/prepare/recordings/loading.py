"""Epochs that are cut from a continuous recording and held in memory, since they are read often."""

import math
from dataclasses import replace
from functools import cache

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.limits import require_memory
from quietfield.core.reuse import LARGEST_BYTES, is_repeated, reused
from quietfield.prepare.recordings.recording import Recording, from_array

MOST_IN_DOUBLE = 8_000_000  # values; larger epochs are held in single precision
BATCH = 1_000_000  # values that are read at once
END_STEP = 0.5  # seconds


def loaded_around(
    whole: Recording,
    onsets: Array,
    tmin: float,
    tmax: float,
    eeg_first: bool = False,
    source: object = None,
) -> Recording:
    """As `Recording.around`, with the MEG and the EEG in memory.

    The MEG is read now, or the EEG if `eeg_first`. The other is read if it is ever asked for.

    A `source` identifies the samples of `whole`, as the hash of their file and their filter do.
    The epochs are then read up to the next multiple of `END_STEP`. So windows that end within one
    step see the same samples to the last bit, and can share the epochs and their noise model.
    """
    epochs = whole.around(onsets, tmin, tmax)
    picked = mne.pick_types(whole.info, meg=True, eeg=True, ref_meg=False, exclude=())
    is_eeg = np.isin(picked, mne.pick_types(whole.info, eeg=True, exclude=()))
    kinds = [rows for rows in (picked[~is_eeg], picked[is_eeg]) if len(rows)]
    require_memory(len(onsets) * len(picked) * epochs.n_times, "The epochs", "Take fewer events.")
    in_last = np.isin(np.arange(len(whole.info["chs"])), kinds[-1:])
    end = tmax if source is None else END_STEP * math.ceil(tmax / END_STEP)
    length = whole.around(onsets, tmin, end).n_times
    is_large = len(onsets) * len(picked) * length > MOST_IN_DOUBLE

    def read(rows: Array, n_times: int) -> tuple[Array, Array | None]:
        """The epochs' values. In single precision each channel's level is kept apart from them."""
        values = np.empty((len(onsets), len(rows), n_times), np.float32 if is_large else float)
        levels = np.zeros((len(onsets), len(rows), 1))
        count = np.clip(len(onsets) * len(rows) * length // BATCH, 1, len(onsets))
        for batch in np.array_split(np.arange(len(onsets)), count):
            trials = whole.around(onsets[batch], tmin, end).fetch(rows, 0, length)[..., :n_times]
            if is_large:
                levels[batch] = np.nan_to_num(trials[..., :1], posinf=0, neginf=0)
                trials -= levels[batch]
            values[batch] = trials
        return values, levels if is_large else None

    @cache
    def held(kind: int) -> tuple[Array, Array | None]:
        rows = kinds[kind]
        inputs = source, whole.good, onsets, rows, epochs.first_time, length, is_large
        fits = len(onsets) * len(rows) * (length + 2) * (4 if is_large else 8) <= LARGEST_BYTES
        if source is not None and fits and is_repeated("epochs", inputs):
            return reused("epochs", inputs, lambda: read(rows, length), at_once=True)
        return read(rows, epochs.n_times)

    def of_kind(kind: int, rows: Array, start: int, stop: int, trial: int | None) -> Array:
        (values, levels), places = held(kind), np.searchsorted(kinds[kind], rows)
        found = from_array(values[..., : epochs.n_times])(places, start, stop, trial)
        if levels is not None:
            found += from_array(levels)(places, 0, 1, trial)
        return found

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        rows = np.asarray(rows)
        is_last = in_last[rows]
        if is_last.all() or not is_last.any():
            return of_kind(len(kinds) - 1 if is_last.any() else 0, rows, start, stop, trial)
        first = of_kind(0, rows[~is_last], start, stop, trial)
        found = np.empty((len(first), len(rows), first.shape[2]))
        found[:, ~is_last] = first
        found[:, is_last] = of_kind(1, rows[is_last], start, stop, trial)
        return found

    if kinds:
        held(len(kinds) - 1 if eeg_first else 0)
    return replace(epochs, fetch=fetch)
