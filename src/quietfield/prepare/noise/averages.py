"""The baselines of several averages as one recording of noise."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.recordings.recording import Recording


def pooled_baselines(own: Recording, others: Sequence[Recording]) -> Recording:
    """The baseline of `own`, with the baselines of matching `others` as further trials.

    Files often lack the number of trials, so each baseline is scaled to the first by its measured
    size. An average with other channels, times or filters is skipped, and so is a copy.
    """
    span, rows = own.before_zero, np.arange(len(own.info["chs"]))
    baselines = list(own.fetch(rows, *span))
    for other in others:
        if span[1] < FEWEST_SAMPLES or _processing(other) != _processing(own):
            continue
        for values in other.fetch(rows, *span):
            ours, theirs = baselines[0].std(axis=1), values.std(axis=1)
            both = np.isfinite(ours + theirs) & (ours > 0) & (theirs > 0)
            if both.any() and np.array_equal(both, ours > 0):
                values = values * np.median(ours[both] / theirs[both])
                if not any(np.allclose(values[both], each[both], 1e-5, 0) for each in baselines):
                    baselines.append(values)
    held = np.array(baselines)

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        return held[slice(None) if trial is None else slice(trial, trial + 1), rows, start:stop]

    return replace(own, n_trials=len(held), n_times=span[1], good=[span], fetch=fetch)


def _processing(recording: Recording) -> tuple[object, ...]:
    info = recording.info
    channels = info["ch_names"], sorted(info["bads"]), recording.compensation
    active = [each["desc"] for each in info["projs"] if each["active"]]
    band = recording.sfreq, recording.highpass, recording.lowpass
    return channels, active, band, recording.before_zero
