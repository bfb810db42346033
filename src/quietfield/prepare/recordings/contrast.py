"""Two conditions on one set of channels and times, and their difference."""

from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.core.warning import warn
from quietfield.noise.trials import Trials, paired_differences
from quietfield.prepare.recordings.compensation import regraded
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.signal import Signal
from quietfield.read.labels import match


def aligned(first: Recording, second: Recording) -> tuple[Recording, Recording]:
    """Both cropped to their shared times, the second with the first's channels and CTF grade."""
    _require_alike(first, second)
    if first.compensation is not None and second.compensation not in (None, first.compensation):
        second = regraded(second, first.compensation)
    shift = (second.first_time - first.first_time) * first.sfreq
    start, stop = max(0, round(shift)), min(first.n_times, round(shift) + second.n_times)
    if stop <= start:
        raise InputError("The two conditions have no times in common. Cut both alike.")
    found = match(first.info["ch_names"], second.info["ch_names"])
    rows = np.array([found.get(name, -1) for name in first.info["ch_names"]])

    def cut(recording: Recording, own_rows: Array, at: int) -> Recording:
        def fetch(wanted: Array, low: int, high: int, trial: int | None = None) -> Array:
            values = recording.fetch(np.maximum(own_rows[wanted], 0), low + at, high + at, trial)
            values[:, own_rows[wanted] < 0] = 0
            return values

        return replace(
            recording,
            info=first.info,
            first_time=first.first_time + start / first.sfreq,
            n_times=stop - start,
            good=[(0, stop - start)],
            fetch=fetch,
        )

    return cut(first, np.arange(len(rows)), start), cut(second, rows, start - round(shift))


def _require_alike(first: Recording, second: Recording) -> None:
    if "raw" in (first.kind, second.kind):
        raise InputError(
            f"{option('minus')} takes the difference of epochs or averages. Cut both conditions "
            f"into trials, or give a continuous recording of the other as {option('noise')}."
        )
    if not first.has_rate_of(second):
        raise InputError(
            f"The two conditions are sampled at {first.sfreq:g} and {second.sfreq:g} Hz. Resample "
            "one of them."
        )
    if not first.has_band_of(second):
        bands = [(each.highpass, each.lowpass) for each in (first, second)]
        warn("conditions_other_filters", bands_hz=bands)


def pooled(first: Recording, second: Recording) -> Recording:
    """The trials of both, for estimating noise. The second's are scaled to the first's noise."""
    scale = np.sqrt(second.nave / first.nave)

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        if trial is None:
            return np.concatenate([fetch(rows, start, stop, index) for index in range(count)])
        if trial < first.n_trials:
            return first.fetch(rows, start, stop, trial)
        return np.asarray(scale * second.fetch(rows, start, stop, trial - first.n_trials))

    count = first.n_trials + second.n_trials
    return replace(first, n_trials=count, fetch=fetch)


def difference(first: Signal, second: Signal) -> Signal:
    """The variances of the two averages add, so the difference counts as fewer trials."""
    average = first.average - second.average
    if not average.any():
        raise InputError(
            f"The two conditions are the same data. Give another one as {option('minus')}."
        )
    single = min(len(first.trials), len(second.trials)) > 1
    return replace(
        first,
        average=average,
        nave=1 / (1 / first.nave + 1 / second.nave),
        trials=paired_differences(first.trials, second.trials)
        if single
        else Trials(1, lambda _: average),
        context=first.context - second.context,
        baseline=first.baseline - second.baseline,
        pieces=[*first.pieces, *second.pieces],
        conditions=(first.trials, second.trials) if single else None,
    )
