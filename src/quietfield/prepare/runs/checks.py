"""Whether recordings are different runs of one person, and of one condition."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

import mne
import numpy as np

from quietfield.anatomy import template
from quietfield.base.arrays import Array, transform, unit
from quietfield.base.errors import InputError, in_python, option
from quietfield.core.warning import warn
from quietfield.noise.model import NoiseModel, averaged, mixing
from quietfield.prepare.heads.choice import is_tabulated
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.sensors.places import moves, places_of
from quietfield.prepare.setup import MappedRun, Setup
from quietfield.read.labels import match

OTHER_HEAD = 0.008  # metres by which two fits of the template may differ for one person
OTHER_UNIT = 100.0  # times another run's noise in one trial
SHARED_NOISE = 0.35  # the correlation of two runs' noise, beyond four deviations of a chance one
# Runs disagree if their difference has DISAGREEMENT times the power of its noise, and their
# correlation is under LEAST_CORRELATION. Both were set on real averages of the same and of
# different people.
DISAGREEMENT, LEAST_CORRELATION = 3.0, 0.75
LEAST_OVERLAP = 0.75  # the share of channels that runs must have in common to be compared
FEWEST_COMPONENTS = 8


def _other_people(first: int, second: int, sign: str) -> InputError:
    group = in_python("localize_group", "quietfield group")
    return InputError(
        f"Runs {first} and {second} seem to be of different people: {sign}. For several "
        f"people, use {group}. If the runs are one person's, correct that."
    )


def check_files(paths: Sequence[object]) -> None:
    """Refuse files whose BIDS names show different people. A run without a file has None."""
    labels = {
        number: found[1]
        for number, path in enumerate(paths, 1)
        if path and (found := re.search(r"(?:^|_)sub-0*([A-Za-z0-9]+)", Path(str(path)).name))
    }
    for (first, ours), (second, theirs) in combinations(labels.items(), 2):
        if ours != theirs:
            raise _other_people(first, second, "their files' names have different sub- labels")


def check_objects(runs: Sequence[object]) -> None:
    """Check what only the MNE objects can show: the runs' file names and their conditions."""
    paths = [
        next(iter(getattr(run, "filenames", ())), getattr(run, "filename", None)) for run in runs
    ]
    check_files(paths)
    named = {n: names for n, run in enumerate(runs, 1) if (names := _conditions(run))}
    for (first, ours), (second, theirs) in combinations(named.items(), 2):
        if not ours.isdisjoint(theirs):
            continue
        path = paths[first - 1]
        if path and path == paths[second - 1] and isinstance(runs[0], mne.Evoked):
            raise InputError(
                "A list is taken as one person's runs, but these are the conditions of one file. "
                "Pick one from the list, or pool them with mne.combine_evoked."
            )
        warn("runs_other_conditions", runs=[first, second], names=[min(ours), min(theirs)])
        return


def _conditions(run: object) -> set[str]:
    """A run's condition names, without run numbers and the weights that MNE adds to a comment."""
    names = list(getattr(run, "event_id", ()))
    if isinstance(run, mne.Evoked):
        names = re.sub(r"[\d.]+ [×*] ", "", run.comment or "").split(" + ")
    repeat = r"[\W_]*(?<![a-z])(run|ses|session|block|day)[-_ ]?\d+[\W_]*"
    return {re.sub(repeat, "", name, flags=re.I) for name in names} - {""}


def check_recordings(recordings: Sequence[Recording], on_average: bool) -> None:
    first = recordings[0]
    kinds = [recording.kind == "raw" for recording in recordings]
    if any(kinds) and (on_average or not all(kinds)):
        raise InputError(
            "Runs are averaged at the same times after an event, and a continuous recording has no "
            f"such times. Cut each into trials with {option('event', python='mne.Epochs')}. Only "
            "dics takes runs that are all continuous."
        )
    for number, other in enumerate(recordings[1:], 2):
        if not first.has_rate_of(other):
            raise InputError(
                f"Run 1 is sampled at {first.sfreq:g} Hz, and run {number} at {other.sfreq:g} Hz. "
                "Resample them to one rate."
            )
        if not first.has_band_of(other):
            bands = [(each.highpass, each.lowpass) for each in (first, other)]
            warn("runs_other_filters", run=number, bands_hz=bands)
    people = [recording.info["subject_info"] or {} for recording in recordings]
    for (a, ours), (b, theirs) in combinations(enumerate(people, 1), 2):
        for key in ("his_id", "last_name", "first_name"):
            values = {str(each.get(key) or "").casefold() for each in (ours, theirs)}
            if len(values - {"", "0", "x", "mne_anonymize"}) > 1:  # placeholders, not names
                raise _other_people(a, b, f"their headers' subject_info has another {key}")


def check_setups(setups: Sequence[Setup], options: Sequence[Options]) -> None:
    first = setups[0]
    about_brain = template.CENTER + 0.06 * np.vstack([np.eye(3), -np.eye(3)])
    for number, (other, own) in enumerate(zip(setups[1:], options[1:], strict=True), 2):
        if set(other.types) != set(first.types):
            ours, theirs = (" and ".join(sorted(set(each.types))) for each in (first, other))
            raise InputError(
                f"Run 1 has {ours} channels, and run {number} has {theirs}. Runs need the same "
                f"types of sensor: choose those with {option('channels')}."
            )
        if is_tabulated(own.head) and own.head is options[0].head:
            _require_same_position(first, other, number)
        fits = (np.linalg.inv(each.frames.to_template) for each in (first, other))
        here, there = (transform(fit, about_brain) for fit in fits)
        if (apart := np.linalg.norm(here - there, axis=1).mean()) > OTHER_HEAD:
            warn("runs_other_head", run=number, distance_mm=apart * 1e3)


def _require_same_position(first: Setup, other: Setup, number: int) -> None:
    """Refuse one forward solution for runs with different head positions."""
    names = list(match(first.names, other.names))
    is_eeg = first.types[np.isin(first.names, names)] == "eeg"
    places = (places_of(each.recording.info, names) for each in (first, other))
    if names and (moved := moves(next(places), next(places), is_eeg).get(False)):
        raise InputError(
            f"The head position in run {number} differs by up to {moved:.0f} mm from that in run "
            f"1, and one forward solution is valid for only one position. Give {option('head')} a "
            "BEM, or in Python a list with each run's forward solution."
        )


def check_signals(runs: Sequence[MappedRun], signals: Sequence[Signal], noise: NoiseModel) -> None:
    """Check the runs for other units, copies and disagreement. `noise` is that of their average."""
    levels = np.sqrt([run.nave / run.weight for run in runs])
    if levels.max() > OTHER_UNIT * levels.min():
        raise InputError(
            f"The noise of run {levels.argmax() + 1} is {levels.max() / levels.min():,.0f} times "
            f"that of run {levels.argmin() + 1}, so one is probably in another unit. Give all in "
            "V, T and T/m."
        )
    whiteners = [noise.whitener @ run.mapping for run in runs]
    prints = list(map(_fingerprint, whiteners, signals))
    for a, b in combinations(range(len(runs)), 2):
        if _is_copy(runs[a], signals[a], runs[b], signals[b]):
            raise InputError(f"Runs {a + 1} and {b + 1} have the same data. Give each run once.")
        if abs(np.vdot(prints[a], prints[b])) > SHARED_NOISE + 4 / np.sqrt(prints[a].size or 1):
            warn("runs_share_trials", runs=[a + 1, b + 1])
    overlap = min(len(run.rows) for run in runs) / len(noise.ch_names)
    if not noise.guessed and overlap >= LEAST_OVERLAP:
        _check_agreement(runs, signals, whiteners)


def _is_copy(first: MappedRun, ours: Signal, second: MappedRun, theirs: Signal) -> bool:
    _, here, there = np.intersect1d(first.rows, second.rows, return_indices=True)
    one, other = unit(np.diff(ours.context[here])), unit(np.diff(theirs.context[there]))
    return bool(len(here) and np.median(np.abs(np.vecdot(one, other))) > 1 - 1e-9)


def _fingerprint(whitener: Array, signal: Signal) -> Array:
    """The whitened baseline with all its singular values made equal, at unit norm.

    What runs share before the event, such as mains noise or expectation, then counts for a few
    components, and each run's own noise for the rest. With too few components it is zero.
    """
    values = whitener @ signal.baseline
    left, sizes, right = np.linalg.svd(values, full_matrices=False)
    count = int(np.sum(sizes > 1e-4 * sizes.max(initial=0)))
    if count < FEWEST_COMPONENTS:
        return np.zeros(values.shape)
    return np.asarray(left[:, :count] @ right[:count] / np.sqrt(count))


def _check_agreement(
    runs: Sequence[MappedRun], signals: Sequence[Signal], whiteners: Sequence[Array]
) -> None:
    """Each run's response against the weighted mean of the others'."""
    weights = np.array([run.weight for run in runs])
    responses = np.array([own @ s.average for own, s in zip(whiteners, signals, strict=True)])
    variances = [
        np.sum((own @ mixing(averaged(run.setup.noise, run.nave))) ** 2)
        for own, run in zip(whiteners, runs, strict=True)
    ]
    for index, own in enumerate(responses[: 1 if len(runs) == 2 else None]):
        shares = weights * (np.arange(len(runs)) != index)
        shares /= shares.sum()
        others = np.tensordot(shares, responses, 1)
        expected = (variances[index] + shares**2 @ variances) * own.shape[1]
        ratio = np.sum((own - others) ** 2) / expected
        correlation = unit(own.ravel()) @ unit(others.ravel())
        if ratio > DISAGREEMENT and correlation < LEAST_CORRELATION:
            warn("runs_disagree", run=index + 1, ratio=ratio, correlation=correlation)
