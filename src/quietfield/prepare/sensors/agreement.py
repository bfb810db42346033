"""Channels that disagree with the others: one with inverted polarity, or one with no brain signal.

Each channel is predicted from the rest, as the mean of a Gaussian field of sources all over the
brain. The prediction uses the head model, because the data's own covariance would predict an
inverted channel as well as any other.
"""

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.base.arrays import Array, complement, span, unit
from quietfield.core.reuse import reusable
from quietfield.core.warning import warn
from quietfield.head.model import BACKGROUND_SPACING, HeadModel, background
from quietfield.prepare.sensors import channels as chs

OWN_NOISE = 0.02  # of a channel's power, which no other channel shares
STANDS_OUT = 3.5  # times the median channel's error of prediction
FOLLOWS = 0.15  # the least correlation with its prediction that a noisy but working channel has
PREDICTABLE = 0.6  # the median channel's correlation, below which no channel is judged
CHANCE = 12.0  # times the noise's power: more than slow noise leaves in any one channel
FEWEST_CHANNELS, FEWEST_SAMPLES, MOST_SAMPLES = 12, 20, 2000
FEWEST_POINTS = 200
SHORTEST, LONGEST = 1 / 60, 1 / 4  # seconds of two moving means, whose difference keeps 2 to 25 Hz


def unlike_others(
    info: mne.Info, names: Sequence[str], pieces: Sequence[Array], sfreq: float, head: HeadModel
) -> dict[str, bool]:
    """The channels that do not follow the others in `pieces`, and whether each is inverted."""
    if len(head.grid(BACKGROUND_SPACING)) < FEWEST_POINTS:  # a lead field of a few chosen sources
        return {}
    removed = chs.removed_directions(info, names, info["projs"])
    found = _disagreeing(pieces, sfreq, background(head), chs.types_of(info, names), removed)
    return {names[index]: is_inverted for index, is_inverted in found.items()}


@reusable
def _disagreeing(
    pieces: Sequence[Array], sfreq: float, background: Array, types: Array, removed: Array
) -> dict[int, bool]:
    """The index of each channel that does not follow the others, and whether it is inverted.

    `pieces` are (channels, times), `background` is the covariance of the brain's field, and
    `removed` (channels, n) are the directions that projectors and the reference take out.
    """
    scales = np.ones(len(types))
    for kind in np.unique(types):
        scales[types == kind] = np.sqrt(np.median(np.diag(background)[types == kind]))
    if len(types) < FEWEST_CHANNELS or not scales.all():
        return {}
    recorded = _in_band(pieces, sfreq) / scales[:, None]
    if recorded.shape[1] < FEWEST_SAMPLES:
        return {}
    basis = complement(span(removed / scales[:, None]))
    covariance = background / np.outer(scales, scales) + OWN_NOISE * np.eye(len(types))
    precision = basis @ np.linalg.solve(basis.T @ covariance @ basis, basis.T)
    suspects = _suspects(precision, recorded)
    if not suspects:
        return {}
    others = np.delete(np.arange(len(types)), suspects)
    errors = np.linalg.pinv(precision[np.ix_(suspects, suspects)]) @ precision[suspects] @ recorded
    measured = recorded - removed / scales[:, None] @ (
        np.linalg.pinv(removed[others] / scales[others, None]) @ recorded[others]
    )
    rest = _without(precision, suspects)[others]
    usual = rest @ recorded / np.maximum(rest[np.arange(len(others)), others, None], 1e-9)
    if np.median(_correlations(measured[others], usual)) < PREDICTABLE:
        return {}
    is_large = _sizes(errors) > np.sqrt(np.mean(_sizes(measured[others]) ** 2))
    is_unrelated = _correlations(measured[suspects], errors) < FOLLOWS
    is_inverted = _sizes(errors - 2 * recorded[suspects]) < _sizes(errors) / 2
    return {
        suspects[index]: bool(is_inverted[index])
        for index in np.flatnonzero(is_large & (is_unrelated | is_inverted)).tolist()
    }


def _in_band(pieces: Sequence[Array], sfreq: float) -> Array:
    """The samples band-passed, without drifts and muscle activity, which are not shared."""
    from scipy.ndimage import uniform_filter1d

    short, long = (max(1, round(seconds * sfreq)) for seconds in (SHORTEST, LONGEST))
    step = max(1, round(sfreq / 100))
    parts = []
    for piece in pieces:
        parts.append((uniform_filter1d(piece, short) - uniform_filter1d(piece, long))[:, ::step])
    samples = np.hstack(parts)
    return samples[:, :: samples.shape[1] // MOST_SAMPLES + 1]


def _suspects(precision: Array, samples: Array) -> list[int]:
    """The worst predicted channels. Each is removed in turn, since it spoils its neighbours."""
    found: list[int] = []
    while len(found) <= len(samples) // 10:
        rest = _without(precision, found)
        used = np.flatnonzero(np.diag(rest) > 1e-6)
        if len(used) < FEWEST_CHANNELS - 1:
            break
        errors = _sizes(rest[used] @ samples) / np.sqrt(np.diag(rest)[used])
        if not errors.max() > STANDS_OUT * np.median(errors):
            break
        found.append(int(used[errors.argmax()]))
    return found


def _without(precision: Array, channels: list[int]) -> Array:
    """The precision of the other channels, with zeros in the place of these."""
    own = precision[channels]
    return np.asarray(precision - own.T @ np.linalg.pinv(own[:, channels]) @ own)


def _sizes(samples: Array) -> Array:
    """Each channel's median absolute value, which a brief artefact does not affect."""
    return np.asarray(np.median(np.abs(samples), axis=1))


def _correlations(measured: Array, errors: Array) -> Array:
    """Each channel's correlation with its prediction. Both are clipped to limit artefacts."""
    clipped = []
    for samples in (measured, measured - errors):
        limits = 3 * _sizes(samples)[:, None]
        clipped.append(unit(np.clip(samples, -limits, limits)))
    return np.asarray(np.vecdot(*clipped))


def name_worst_fitting(names: Sequence[str], whitener: Array, data: Array, misfit: Array) -> None:
    """Warn if one channel holds much of a poor fit's `misfit`. That and `data` are whitened."""
    rank, n_times = misfit.shape
    total = float(np.sum(misfit**2))
    by_channel = np.sum((unit(whitener.T) @ misfit) ** 2, axis=1)
    worst = int(by_channel.argmax())
    excess = by_channel[worst] - n_times  # noise alone leaves 1 in each sample
    is_poor = excess > max(0.03 * np.sum(data**2), CHANCE * n_times + 15)
    if is_poor and excess > max(0.25, 10 / (rank + 4)) * (total - rank * n_times):
        warn("channel_fits_poorly", channel=names[worst], share=by_channel[worst] / total)
