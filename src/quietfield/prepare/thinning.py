"""Decimates oversampled data before the fit. The time courses are interpolated afterwards.

The cost of a temporal noise model grows with the cube of the window's samples, and the extra
samples of an oversampled recording carry no information.
"""

from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.limits import MAX_SAMPLES
from quietfield.methods.problem import Method
from quietfield.noise.model import NoiseModel, Origin, at_lower_rate, require_length
from quietfield.prepare.noise.given import require_alike
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, wrap

# The lowest rate in Hz, the samples per cycle of the fastest wave, and the fewest samples.
LOWEST_RATE, PER_CYCLE, FEWEST = 500.0, 10, 30
MOST_LOST = 0.05  # of a channel's root mean square, in the window's average


def thinned(
    recording: Recording, methods: Sequence[Method], options: Options
) -> tuple[Recording, Options, Array | None]:
    """The recording and options to fit, and if they are decimated the window's original times."""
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
        other = thinned_to(other, step, times[0])
    if isinstance(noise := options.noise, NoiseModel):
        require_alike(noise.origin, Origin(sfreq=recording.sfreq))
        require_length(noise, stop - start)
        options = replace(options, noise=at_lower_rate(noise, step))
    return recording.thinned(step, start), replace(options, minus=other), times


def thinned_to(recording: Recording, step: int, time: float) -> Recording:
    """Every `step`-th sample, of which one lies at `time`."""
    return recording.thinned(step, round((time - recording.first_time) * recording.sfreq))


def _is_smooth(recording: Recording, start: int, stop: int, step: int) -> bool:
    """Whether the other samples can be interpolated from every `step`-th one."""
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
