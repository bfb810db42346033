"""Sources are found at a rate that suits the data's band, and their courses then filled in.

A model of the noise in time costs the cube of the window's samples, and those of an oversampled
recording hold no more.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.limits import MAX_SAMPLES
from quietfield.methods.problem import Method
from quietfield.noise.model import NoiseModel, Origin, at_lower_rate, require_length
from quietfield.prepare.noise.given import require_alike
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.results.findings import Findings

LOWEST_RATE, PER_CYCLE, FEWEST = 500.0, 10, 30  # Hz; samples for the fastest wave, and in all
MOST_LOST = 0.05  # of a channel's root mean square, in the window's average
Found = TypeVar("Found", bound=Findings)


def thinned(
    recording: Recording, methods: Sequence[Method], options: Options
) -> tuple[Recording, Options, Array | None]:
    """The recording and options to fit, and if they are thinned the times of the whole window."""
    step = int(recording.sfreq / max(LOWEST_RATE, PER_CYCLE * recording.lowpass) + 0.01)
    if step < 2 or not all(m.on_average and not m.by_sample for m in methods):
        return recording, options, None
    start, stop = recording.span(options.window, "window")
    step = min(step, (stop - start) // FEWEST)
    other = None if options.minus is None else wrap(options.minus)
    is_alike = not other or (other.sfreq, other.lowpass) == (recording.sfreq, recording.lowpass)
    is_unbroken = recording.good_within((start, stop)) == [(start, stop)]
    if step < 2 or not (is_alike and is_unbroken and _is_smooth(recording, start, stop, step)):
        return recording, replace(options, minus=other), None
    times = recording.times(start, stop)
    if other:
        other = other.thinned(step, round((times[0] - other.first_time) * other.sfreq))
    if isinstance(noise := options.noise, NoiseModel):
        require_alike(noise.origin, Origin(sfreq=recording.sfreq))
        require_length(noise, stop - start)
        options = replace(options, noise=at_lower_rate(noise, step))
    return recording.thinned(step, start), replace(options, minus=other), times


def _is_smooth(recording: Recording, start: int, stop: int, step: int) -> bool:
    """Whether every `step`-th sample gives the others, as the stated low-pass promises."""
    from scipy.interpolate import CubicSpline

    rows = mne.pick_types(recording.info, meg=True, eeg=True, ref_meg=False)
    rows = rows[:: max(len(rows) // 32, 1)]
    stop = min(stop, start + MAX_SAMPLES)
    trials = (recording.fetch(rows, start, stop, trial)[0] for trial in range(recording.n_trials))
    total = np.asarray(sum(trials))
    total = total[np.isfinite(total).all(axis=1)]
    if not len(total):
        return False
    kept = np.arange(0, stop - start, step)
    filled = CubicSpline(kept, total[:, kept], axis=1)(np.arange(kept[-1]))
    lost = np.std(filled - total[:, : kept[-1]], axis=1)
    return bool(np.mean(lost > MOST_LOST * np.std(total, axis=1)) < 0.25)


def filled_in(found: Found, times: Array) -> Found:
    from scipy.interpolate import CubicSpline

    def fill(values: Array) -> Array:
        if not values.size:
            return np.zeros((*values.shape[:-1], len(times)))
        return np.asarray(CubicSpline(found.times, values, axis=-1, bc_type="natural")(times))

    sources = [
        replace(
            s,
            moment=fill(s.moment),
            moment_band=None if s.moment_band is None else fill(s.moment_band),
        )
        for s in found.sources
    ]
    sensors, posterior, own = found.sensors, found.posterior, found.map
    if own is not None and own.series is not None:
        currents = None if own.currents is None else fill(own.currents)
        own = replace(own, series=fill(own.series), currents=currents)
    settings = found.run["settings"] | {"window_ms": (1e3 * times[[0, -1]]).tolist()}
    return replace(
        found,
        times=times,
        sources=sources,
        map=own,
        posterior=posterior and replace(posterior, best_moments=fill(posterior.best_moments)),
        sensors=replace(sensors, measured=fill(sensors.measured), modelled=fill(sensors.modelled)),
        run=found.run | {"settings": settings},
        _sample_gof=None if found._sample_gof is None else np.clip(fill(found._sample_gof), 0, 1),
    )
