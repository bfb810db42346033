"""Detects induced activity, which is present in single trials but cancels in their average."""

import numpy as np

from quietfield.base.arrays import Array, gram, strongest
from quietfield.core.warning import warn
from quietfield.methods.problem import Problem

STRONG = 4.0  # times the noise's power
FEWEST_TRIALS, FEWEST_SAMPLES = 6, 16
MOST_VALUES = 2_000_000


def check_phase_locking(problem: Problem, found: bool) -> None:
    """Warn about strong activity that cancels; if sources were `found`, only if it is a rhythm."""
    trials, measured = problem.trials, len(problem.held_out) > 0
    if trials is None or len(trials) < FEWEST_TRIALS or len(problem.times) < FEWEST_SAMPLES:
        return
    if not measured and problem.noise.name in ("white", "diagonal"):
        return  # any background would stand out from such a model
    count = int(np.clip(MOST_VALUES // problem.data.size, 2, len(trials)))
    chosen = np.linspace(0, len(trials) - 1, count).astype(int).tolist()
    whitener = problem.noise.whitener / np.sqrt(len(trials))
    departures = [_centred(trials[index] - problem.data) for index in chosen]
    # Half of the trials choose the spatial direction and the other half measure its power, so noise
    # alone gives 1.
    scatter = whitener @ sum(map(gram, departures[::2])) @ whitener.T
    weights = strongest(scatter, 1)[1][:, 0] @ whitener
    courses = np.array([weights @ each for each in departures[1::2]])
    power, level = float(np.mean(courses**2)), 1.0
    if measured:
        noise = np.concatenate([weights @ part.windows for part in problem.held_out.parts])
        level = max(level, len(trials) * float(noise.var(axis=1).mean()))
    cancels = np.var(weights @ problem.data) < 4 * power / len(trials)
    if power < STRONG * level or not cancels:
        return
    peak = _rhythm(courses, float(problem.times[1] - problem.times[0]))
    if peak is not None or not found:
        warn("activity_cancels", ratio=power / level, frequency_hz=peak)


def _centred(values: Array) -> Array:
    return np.asarray(values - values.mean(axis=-1, keepdims=True))


def _rhythm(courses: Array, step: float) -> float | None:
    """The frequency that most power lies near, if the window holds three cycles of it."""
    power = np.mean(np.abs(np.fft.rfft(courses)) ** 2, axis=0)
    peak = int(power.argmax())
    near = np.abs(np.arange(len(power)) - peak) <= max(1, peak / 4)
    narrow = peak >= 3 and power[near].sum() > 0.6 * power.sum()
    return peak / (courses.shape[1] * step) if narrow else None
