"""One person's conditions on one set of channels and times, with one model of their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.group.lattice import lattice
from quietfield.methods.dipoles.dipole_fit import DipoleFit
from quietfield.noise.model import NoiseModel
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.eyes import without_eyes
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings import contrast
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.signal import Signal, plan, read_signal
from quietfield.prepare.recordings.trials import screen
from quietfield.prepare.sensors import channels as chs
from quietfield.prepare.sensors.places import check_comparison
from quietfield.prepare.setup import Setup, pose

OTHER = "another condition"


@dataclass(frozen=True, eq=False)
class Conditions:
    """One person's conditions, ready to be summarised.

    `averages` (conditions, channels, times) are the whole epochs, at `signal.context_times`.
    `signal` is the first condition, minus the second if there is one. `noise` is its noise model,
    with the eyes' fields projected out if any contrast contains them; `noise_with_eyes` keeps them.
    `trials` counts each condition's trials, and `baseline` has the times whose mean was subtracted.
    """

    setup: Setup
    signal: Signal
    averages: Array
    trials: Array
    noise: NoiseModel
    noise_with_eyes: NoiseModel
    baseline: tuple[float, float] | None

    @classmethod
    def of(cls, recordings: Sequence[Recording], weights: Array, options: Options) -> "Conditions":
        """`weights` (contrasts, conditions) tell in which signals the eyes are looked for."""
        if any(each.kind == "raw" for each in recordings):
            raise InputError("A group takes averages or epochs. Cut the recording into trials.")
        options = _with_noise(recordings[0], options)
        if len(recordings) > 2:
            recordings = screened_alike(recordings, options)
        options = replace(options, minus=recordings[1] if len(recordings) > 1 else None)
        prepared = Prepared.of(recordings[0], options, [DipoleFit()], lattice().points)
        setup, signal = prepared.setup, prepared.signal
        averages = [signal.context]
        trials = [setup.selection.used * recordings[0].nave]
        if len(recordings) > 1:
            first = prepared.with_data(setup.recording).signal.context
            averages = [first, first - signal.context]
            trials.append(1 / max(1 / signal.nave - 1 / trials[0], 1e-12))
        for recording in recordings[2:]:
            further = prepared.with_data(recording).signal
            averages.append(further.context)
            trials.append(further.nave)
        whole, counts = np.array(averages), np.array(trials)
        effects = np.tensordot(weights / noise_scales(weights, counts)[:, None], whole, 1)
        inside = np.isin(signal.context_times, signal.times)
        judged = replace(
            signal, context=np.hstack(list(effects)), average=np.hstack(list(effects[..., inside]))
        )
        blind = without_eyes(setup, judged)
        noise = pose(blind, signal).noise
        with_eyes = noise if blind.eyes is None else pose(setup, signal).noise
        return cls(blind, signal, whole, counts, noise, with_eyes, _baseline(setup))


def noise_scales(weights: Array, trials: Array) -> Array:
    """The noise's standard deviation in each contrast, relative to that in `signal`."""
    return np.asarray(np.sqrt(weights**2 @ (1 / trials) / np.sum(1 / trials[:2])))


def _baseline(setup: Setup) -> tuple[float, float] | None:
    recording, options = setup.recording, setup.options
    noise = options.noise if is_window(options.noise) else None
    span = plan(recording, options.window, options.baseline, noise).baseline
    if span is None:
        return recording.baseline
    times = recording.times(*span)
    return float(times[0]), float(times[-1])


def screened_alike(recordings: Sequence[Recording], options: Options) -> list[Recording]:
    """Crop the conditions to their shared times, and mark bad any channel that one cannot use.

    `prepare` checks the first two conditions, so the trials and channels of the rest are checked
    here in the same way.
    """
    first = recordings[0]
    for other in recordings[1:]:
        first = contrast.aligned(first, other)[0]
    noise = options.noise if is_window(options.noise) else None
    timing = plan(first, options.window, options.baseline, noise)
    names = chosen = chs.pick(first.info, options.channels)
    further = []
    for other in recordings[2:]:
        names = chs.shared(names, other.info["ch_names"], other.info["bads"], OTHER)
        check_comparison(first.info, other.info, names)
        aligned = contrast.aligned(first, other)[1]
        spans = timing.window, timing.baseline
        screened = screen(aligned, names, spans, options.reject, f"trials of {OTHER}")
        pieces = read_signal(
            screened.recording, chs.rows_of(first.info, screened.names), timing
        ).pieces
        is_good = chs.healthy(first.info, screened.names, chs.deviations(pieces), OTHER, pieces)
        names = [name for name, good in zip(screened.names, is_good, strict=True) if good]
        further.append(screened.recording)
    if dropped := [name for name in chosen if name not in names]:
        first = replace(first, info=first.info.copy())
        first.info["bads"] = [*first.info["bads"], *dropped]
    return [first, recordings[1], *further]


def _with_noise(recording: Recording, options: Options) -> Options:
    """The options, with a fallback noise for data that have no baseline and were given no noise.

    The test uses the variation between people, so the noise only weights each person's sensors. For
    epochs it is the trials' deviations from their mean. For an average it is assumed to be white.
    """
    from_baselines = options.noise is None or (
        isinstance(options.noise, list | tuple) and not is_window(options.noise)
    )
    if not from_baselines or recording.before_zero[1] >= FEWEST_SAMPLES:
        return options
    count = recording.n_trials
    if count == 1 or options.noise_model == "white":
        return replace(options, noise_model="white") if options.noise_model == "auto" else options
    every_row = np.arange(len(recording.info["chs"]))
    trials = (recording.fetch(every_row, 0, recording.n_times, n)[0] for n in range(count))
    mean = np.asarray(sum(trials)) / count

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        apart = recording.fetch(rows, start, stop, trial) - mean[rows, start:stop]
        return np.asarray(apart * np.sqrt(count / (count - 1)))

    return replace(options, noise=replace(recording, fetch=fetch))
