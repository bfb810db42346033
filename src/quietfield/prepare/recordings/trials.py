"""Trial rejection: each trial is compared with the others, or with the user's limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from quietfield.base.arrays import Array, span
from quietfield.base.errors import InputError, listing, option
from quietfield.core.warning import warn
from quietfield.prepare.recordings.recording import Recording, Span
from quietfield.prepare.sensors import channels as chs
from quietfield.read.types import Reject

CHANNEL_LIMIT = 9.0  # a trial is an outlier above this many times a channel's typical size
TYPE_LIMIT = 3.0  # the same, as a root mean square over the channels of one type
UNRELIABLE = 0.2  # a channel that spoils more than this share of trials is dropped in their place


@dataclass(frozen=True)
class Selection:
    """How many trials were used, and the numbers, from 0, of those that were left out."""

    used: int
    left_out: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Screened:
    recording: Recording
    names: list[str]
    selection: Selection


def check_reject(reject: object) -> None:
    if isinstance(reject, Mapping):
        if all(isinstance(limit, Real) and float(limit) > 0 for limit in reject.values()):
            return
        raise InputError(f"The limits of {option('reject')} must be above zero, not {reject}.")
    if not (reject is None or (isinstance(reject, str) and reject == "auto")):
        raise InputError(
            "reject must be 'auto', None, or peak-to-peak limits by channel type such as "
            f"{{'eeg': 150e-6}}, not {reject!r}."
        )


def screen(
    recording: Recording,
    names: list[str],
    spans: tuple[Span, Span | None],
    reject: Reject,
    what: str = "trials",
    drop_channels: bool = True,
) -> Screened:
    """The recording without its rejected trials. `spans` are the window and the baseline."""
    count = recording.n_trials
    culprits: dict[int, str] = {}
    if isinstance(reject, Mapping) and recording.kind != "epochs":
        warn("reject_unused", what=what)
    elif isinstance(reject, Mapping):
        culprits = _over_limits(recording, reject)
    elif reject is not None and count >= 3:
        names, culprits = _outliers(recording, names, spans, drop_channels)
    if not culprits:
        return Screened(recording, names, Selection(count))
    if len(culprits) == count:
        raise InputError(
            f"All {count} {what} are over the limits of {option('reject')}, in "
            f"{listing(sorted(set(culprits.values())), 6)}. Check the limits and their units, or "
            "mark those channels bad."
        )
    warn(
        "trials_over_limits" if isinstance(reject, Mapping) else "trials_wild",
        trials=list(culprits),
        channels=list(culprits.values()),
        total=count,
        what=what,
    )
    kept = [index for index in range(count) if index not in culprits]
    return Screened(recording.take(kept), names, Selection(len(kept), tuple(culprits)))


def _over_limits(recording: Recording, limits: Mapping[str, float]) -> dict[int, str]:
    """As in MNE: from peak to peak, over the whole trial, on every good channel of those types."""
    info = recording.info
    names, types = np.array(info["ch_names"]), np.array(info.get_channel_types())
    if absent := sorted(set(limits) - set(types)):
        raise InputError(
            f"{option('reject')} has a limit for {listing(absent)}, and the recording has no such "
            f"channel. Its types are: {listing(np.unique(types))}."
        )
    rows = np.flatnonzero(np.isin(types, list(limits)) & ~np.isin(names, info["bads"]))
    bounds, culprits = np.array([limits[kind] for kind in types[rows]]), {}
    for index in range(recording.n_trials if len(rows) else 0):
        excess = np.ptp(recording.read(rows, 0, recording.n_times, index)[0], axis=1) / bounds
        if excess.max() > 1:
            culprits[index] = str(names[rows[excess.argmax()]])
    return culprits


def _outliers(
    recording: Recording, names: list[str], spans: tuple[Span, Span | None], drop_channels: bool
) -> tuple[list[str], dict[int, str]]:
    """The channels to keep, and the outlier trials with the worst channel of each."""
    count, types = recording.n_trials, chs.types_of(recording.info, names)
    # The usual size is less sure with few trials.
    sizes = _relative_sizes(recording, names, types, *spans) / (1 + 3 / count)
    over = sizes > CHANNEL_LIMIT
    unreliable = over[over.sum(axis=1) == 1].sum(axis=0) > max(2, UNRELIABLE * count)
    unreliable &= drop_channels
    if unreliable.any():
        warn("channels_wild", channels=np.array(names)[unreliable])
    sizes[:, unreliable] = 0
    is_outlier = sizes.max(axis=1) > CHANNEL_LIMIT
    for kind in np.unique(types):
        is_outlier |= np.mean(sizes[:, types == kind] ** 2, axis=1) > TYPE_LIMIT**2
    culprits = {
        index: names[sizes[index].argmax()] for index in np.flatnonzero(is_outlier).tolist()
    }
    kept = [name for name, bad in zip(names, unreliable, strict=True) if not bad]
    return kept, culprits if len(culprits) < count else {}


def _relative_sizes(
    recording: Recording, names: list[str], types: Array, window: Span, baseline: Span | None
) -> Array:
    """Each trial's size on each channel, relative to the typical size: (trials, channels).

    Projectors are applied and the EEG's median is subtracted, so neither they nor the reference
    affect the result. A channel that is always large has a large typical size, and spoils no trial.
    """
    info = recording.info
    rows, eeg = chs.rows_of(info, names), types == "eeg"
    removed = span(chs.removed_directions(info, names, info["projs"])) if info["projs"] else None

    def moments(part: Span) -> Array:
        found = np.empty((2, recording.n_trials, len(rows)))
        for index in range(recording.n_trials):
            values = recording.read(rows, *part, index)[0]
            if removed is not None:
                values -= removed @ (removed.T @ values)
            if eeg.any():
                values[eeg] -= np.median(values[eeg], axis=0)
            found[0, index] = values.mean(axis=1)
            values -= found[0, index, :, None]
            found[1, index] = np.einsum("ct,ct->c", values, values) / values.shape[1]
        return found

    inside = moments(window)
    before = np.zeros_like(inside) if baseline is None else inside
    if baseline is not None and baseline != window:
        before = moments(baseline)
    shifts = inside[0] - before[0]
    powers = inside[1] + (shifts - np.median(shifts, axis=0) * (baseline is None)) ** 2
    usual = np.maximum(np.median(powers, axis=0), np.median(before[1], axis=0))
    if baseline is None:  # the median square of a Gaussian shift is under half its mean square
        usual = 2 * usual - np.median(inside[1], axis=0)
    for kind in np.unique(types):
        usual[types == kind] = np.maximum(usual[types == kind], np.median(usual[types == kind]))
    return np.asarray(np.sqrt(powers / np.where(usual > 0, usual, np.inf)))
