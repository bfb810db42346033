"""The eyes' patterns in unaveraged data, where blinks and eye movements come at any time."""

from collections.abc import Sequence

import numpy as np

from quietfield.base.arrays import Array, gram, unit
from quietfield.methods.ocular import Judge
from quietfield.methods.spectra import Stretches

BIN = 0.1  # seconds: a mean over this time keeps a blink, and takes out alpha and muscles
MOST_SECONDS = 120.0  # of each set of stretches
LARGEST, QUIET = 0.03, 0.7  # shares of the time bins
SIDEWAYS, UPWARD = 0, 2  # among the eyes' model patterns


def find_ongoing(judge: Judge, sets: Sequence[Stretches]) -> tuple[Array, Array]:
    """The eyes' patterns (patterns, components), and the samples (channels, n) that were tested.

    The test is the one used for a window of an average. Its window is the times at which the slow
    part of the data is largest along the eyes' typical fields, and its noise is the quiet times.
    """
    slow, samples = zip(*(each for own in sets for each in _binned(own)), strict=True)
    slow_all = np.hstack(slow)
    seen = judge.rows @ slow_all
    usual = unit(judge.eyes[1, [SIDEWAYS, UPWARD]] @ judge.rows.T)
    sizes = np.abs(usual @ seen)
    largest = (sizes >= np.quantile(sizes, 1 - LARGEST, axis=1, keepdims=True)).any(axis=0)
    quiet = sizes.max(axis=0) <= np.quantile(sizes.max(axis=0), QUIET)
    noise = gram(seen[:, quiet]) / quiet.sum()
    return judge.find(slow_all[:, largest], slow_all[:, largest], noise), np.hstack(samples)


def _binned(stretches: Stretches) -> list[tuple[Array, Array]]:
    """Each time bin's mean and first sample, minus the median, for a subset of the stretches."""
    width = min(max(1, round(BIN * stretches.sfreq)), stretches.n_times)
    total = len(stretches.trials)
    count = int(np.clip(MOST_SECONDS * stretches.sfreq / stretches.n_times, 1, total))
    found = []
    for index in np.linspace(0, total - 1, count).astype(int).tolist():
        trial = stretches.trials[index]
        bins = trial[:, : trial.shape[1] // width * width].reshape(len(trial), -1, width)
        means = bins.mean(axis=2)
        level = np.median(means, axis=1, keepdims=True)
        found.append((means - level, bins[..., 0] - level))
    return found
