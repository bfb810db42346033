"""The runs' averages and trials on their common channels."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.methods.spectra import Stretches
from quietfield.noise import trials as permuting
from quietfield.noise.trials import Trials, chained, paired_differences
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.setup import MappedRun


def on_shared_times(signals: Sequence[Signal], sfreq: float) -> list[Signal]:
    """Each run's signal at the samples that all have, with baselines of one length."""
    window = shared_samples([signal.times for signal in signals], sfreq)
    if not len(window[0]):
        raise InputError("The runs have no times of the window in common. Cut all of them alike.")
    context = shared_samples([signal.context_times for signal in signals], sfreq)
    length = min(signal.baseline.shape[1] for signal in signals)

    def cut(signal: Signal, inside: Array, around: Array) -> Signal:
        def cropped(trials: Trials) -> Trials:
            return trials.map(lambda trial: trial[:, inside])

        conditions = signal.conditions
        return replace(
            signal,
            average=signal.average[:, inside],
            trials=cropped(signal.trials),
            times=signal.times[inside],
            context=signal.context[:, around],
            context_times=signal.context_times[around],
            baseline=signal.baseline[:, signal.baseline.shape[1] - length :],
            conditions=conditions and (cropped(conditions[0]), cropped(conditions[1])),
        )

    return list(map(cut, signals, window, context))


def shared_samples(times: Sequence[Array], sfreq: float) -> list[Array]:
    """For each run, the indices of the samples that all have, to within half a sample."""
    samples = [np.floor((own - times[0][0]) * sfreq + 0.499).astype(int) for own in times]
    shared = reduce(np.intersect1d, samples)
    return [np.searchsorted(own, shared) for own in samples]


def joined_signal(runs: Sequence[MappedRun], signals: Sequence[Signal], seed: int) -> Signal:
    """The `signals` have the same times. There are single trials if every run has them."""

    def summed(parts: Sequence[Array]) -> Array:
        return np.asarray(sum(run.weighted @ part for run, part in zip(runs, parts, strict=True)))

    average = summed([signal.average for signal in signals])
    joined = replace(
        signals[0],
        average=average,
        nave=sum(signal.nave for signal in signals),
        trials=Trials(1, lambda _: average),
        context=summed([signal.context for signal in signals]),
        baseline=summed([signal.baseline for signal in signals]),
        pieces=[run.mapping @ s.pieces[0] for run, s in zip(runs, signals, strict=True)],
        conditions=None,
        stretches=_stretches(runs, signals),
    )
    contrasts = [signal.conditions for signal in signals if signal.conditions]
    if len(contrasts) == len(signals):
        first, second = (_trials(runs, side) for side in zip(*contrasts, strict=True))
        return replace(
            joined,
            trials=paired_differences(first, second),
            conditions=(first, second),
            permutations=partial(_permuted_labels, runs, contrasts, seed),
        )
    trials = [signal.trials for signal in signals]
    if contrasts or min(map(len, trials)) == 1:
        return joined
    flips = partial(_flipped_signs, runs, trials, seed)
    return replace(joined, trials=_trials(runs, trials), permutations=flips)


def _mapped(trials: Trials, matrix: Array, less: Array | float = 0.0) -> Trials:
    return trials.map(lambda trial: matrix @ (trial - less))


def _trials(runs: Sequence[MappedRun], trials: Sequence[Trials]) -> Trials:
    """The joint average plus each trial's deviation from its run's average, with the run's weight.

    Weighting whole trials would make the response differ between runs, and that difference would be
    mistaken for noise. The deviations are scaled for the degree of freedom that each run has lost.
    """
    total, means = sum(map(len, trials)), [own.mean() for own in trials]
    average = sum(run.weighted @ mean for run, mean in zip(runs, means, strict=True))
    departures = [
        _mapped(own, run.weighted * np.sqrt(total * (total - 1) / len(own) / (len(own) - 1)), mean)
        for run, own, mean in zip(runs, trials, means, strict=True)
    ]
    return reduce(chained, departures).map(lambda departure: average + departure)


def _flipped_signs(
    runs: Sequence[MappedRun], trials: Sequence[Trials], seed: int, draws: int
) -> tuple[Trials, Array, str]:
    """Whole trials, whose signs are exchangeable whatever their runs' weights."""
    total = sum(map(len, trials))
    pairs = zip(runs, trials, strict=True)
    whole = reduce(chained, [_mapped(own, run.weighted * total / len(own)) for run, own in pairs])
    return whole, permuting.flipped_signs(total, draws, seed), "sign-flipped trials"


def _permuted_labels(
    runs: Sequence[MappedRun], contrasts: Sequence[tuple[Trials, Trials]], seed: int, draws: int
) -> tuple[Trials, Array, str]:
    """Labels are exchangeable only within a run."""
    rng, parts, weights = np.random.default_rng([seed, 8]), [], []
    for run, (first, second) in zip(runs, contrasts, strict=True):
        both, counts = chained(first, second), np.array([len(first), len(second)])
        labels = np.tile(np.repeat([1, -1] / counts, counts), (1 + draws, 1))
        labels[1:] = rng.permuted(labels[1:], axis=1)
        size = np.sqrt(np.mean(labels[0] ** 2))  # moved from the weights to the trials
        parts.append(_mapped(both, run.weighted * size, both.mean()))
        weights.append(labels / size)
    total = sum(map(len, parts))
    whole = reduce(chained, parts).map(lambda trial: total * trial)
    return whole, np.hstack(weights) / np.sqrt(total), "trials with labels permuted within runs"


def _stretches(
    runs: Sequence[MappedRun], signals: Sequence[Signal]
) -> tuple[Stretches, Stretches | None] | None:
    """For a rhythm: those of the data and of what they are compared with, if every run has them."""
    pairs = [signal.stretches for signal in signals if signal.stretches]
    if len(pairs) < len(signals):
        return None
    others = [other for _, other in pairs if other]
    data = _pooled(runs, [own for own, _ in pairs])
    if len({(other is None, other is None or other.passband is None) for _, other in pairs}) > 1:
        raise InputError("Only some of the runs have noise to compare with. Give it for each.")
    return data, _pooled(runs, others) if others else None


def _pooled(runs: Sequence[MappedRun], stretches: Sequence[Stretches]) -> Stretches:
    """Each run has its weight in the mean power, so runs that differ cancel in a comparison."""
    total = sum(len(each.trials) for each in stretches)
    length = min(each.n_times for each in stretches)
    parts = [
        _mapped(each.trials, run.mapping * np.sqrt(run.weight * total / len(each.trials)))
        for run, each in zip(runs, stretches, strict=True)
    ]
    trials = reduce(chained, parts).map(lambda trial: trial[:, :length])
    return replace(stretches[0], trials=trials, n_times=length)
