"""Each person's waveforms at a group's sources and in areas, and what is measured from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.group.design import Design
from quietfield.group.person import MOST_SAMPLES, Person

PROMINENCE = 0.25  # of a waveform's range in the window
BRAIN_CENTRE = np.array([0, -0.018, 0.014])  # in MNI152


@dataclass(frozen=True, eq=False)
class Waveforms:
    """The data and filters from which each person's waveforms are computed, in A·m.

    Attributes:
        in_bins: (people, conditions, sources, bins), the sources' waveforms in the window's bins.
        signals: (people, conditions, components, times), the whole epochs, padded with zeros.
        source_filters: (people, sources, components).
        area_filters: (people, areas, components), for the areas that `areas` names.
        polarities: (people, sources). It is −1 where a person's current is opposite to the others',
            at a source that was found without a common polarity. The waveforms are not multiplied
            by it.
    """

    in_bins: Array
    signals: Array
    source_filters: Array
    area_filters: Array
    areas: list[str]
    polarities: Array


@dataclass(frozen=True, eq=False)
class Readings:
    """What was measured in each person.

    Attributes:
        amplitudes: (people, conditions, sources), the means in the window.
        latencies, peaks: The same shape: each peak's time and value, or NaN without a peak.
        z: (people, sources), how far each source stands out from the person's noise.
        explained: The share of each person's data that the strongest fit explains.
        times: The times that everyone's epochs cover.
        courses: (levels, conditions, 2, sources, times), the model's means and the half-widths of
            their 95 % intervals. With several conditions, the contrasts follow as further
            conditions.
        waveforms: None in a result that was stored before these were kept.
    """

    amplitudes: Array
    latencies: Array
    z: Array
    explained: Array | None
    times: Array
    courses: Array
    peaks: Array
    waveforms: Waveforms | None = None


def padded(arrays: Sequence[Array]) -> Array:
    """People's arrays (..., components) as one, with zeros for the components that they lack."""
    widest = max(own.shape[-1] for own in arrays)
    whole = np.zeros((len(arrays), *arrays[0].shape[:-1], widest), np.float32)
    for row, own in zip(whole, arrays, strict=True):
        row[..., : own.shape[-1]] = own
    return whole


def interpolation(known: Array, wanted: Array) -> Array:
    """(known, wanted): the matrix of linear interpolation between two sets of times."""
    index = np.interp(wanted, known, np.arange(len(known)))
    return np.asarray(np.maximum(1 - np.abs(np.arange(len(known))[:, None] - index), 0), np.float32)


def epochs(people: Sequence[Person]) -> tuple[Array, Array]:
    """The times that everyone has, and the signals (people, conditions, components, times)."""
    first = max(person.times[0] for person in people)
    last = min(person.times[-1] for person in people)
    step = min(np.ptp(person.times) / max(len(person.times) - 1, 1) for person in people)
    times = np.linspace(first, last, min(MOST_SAMPLES, round((last - first) / (step or 1)) + 1))
    resampled = [(p.conditions @ interpolation(p.times, times)).mT for p in people]
    return times, np.ascontiguousarray(padded(resampled).mT)


def area_filters(people: Sequence[Person], filters: Sequence[Array], centres: Array) -> Array:
    """Scalar filters (people, areas, components), from each person's (areas, 3, components).

    An area is measured along the main axis of everyone's currents in it. That axis does not depend
    on any sign, group or covariate, so a two-sided test is not circular. Outward is positive.
    """
    total = np.zeros((len(centres), 3, 3))
    for person, rows in zip(people, filters, strict=True):
        products = gram(rows @ np.hstack(list(person.effects)))
        total += products / (np.einsum("axx->", products) or 1)
    axes = np.linalg.eigh(total)[1][..., -1]
    axes *= np.where(np.vecdot(axes, centres - BRAIN_CENTRE) < 0, -1, 1)[:, None]
    return padded([np.einsum("ax,axc->ac", axes, rows) for rows in filters])


def mean_courses(waveforms: Array, weights: Array, design: Design) -> Array:
    """`Readings.courses`, from (people, conditions, sources, times) and the contrasts' weights."""
    if waveforms.shape[1] > 1:
        contrasts = np.einsum("kc,ncst->nkst", weights.astype(np.float32), waveforms)
        waveforms = np.concatenate([waveforms, contrasts], axis=1)
    return np.array([np.stack(design.interval(w, waveforms), 1) for w in design.level_weights])


def peaks(waveforms: Array, times: Array, window: Sequence[float]) -> tuple[Array, Array]:
    """The latencies and values of the peaks in a window, for (people, conditions, places, times).

    Each condition has its own polarity at each place: that in which people's peaks are higher.
    """
    apart = np.abs(times - np.mean(window))
    inside = apart <= max(np.ptp(window) / 2 + 1e-9, apart.min())
    found = np.zeros((2, *waveforms.shape[:3], 2))
    for at in np.ndindex(waveforms.shape[:3]):
        for which, sign in enumerate((1, -1)):
            found[which][at] = peak(times[inside], sign * waveforms[at][inside])
    heights = np.nansum(np.maximum(found[..., 1], 0), axis=1)
    chosen = np.where((heights[1] > heights[0])[..., None], found[1] * [1, -1], found[0])
    return chosen[..., 0], chosen[..., 1]


def peak(times: Array, values: Array) -> tuple[float, float]:
    """The time and value of the highest peak, or NaN if there is none. An edge is no peak.

    Where the values are highest at an edge, a peak must be more than a ripple on the way there.
    """
    from scipy.signal import find_peaks

    at_edge = values.argmax() in (0, len(values) - 1)
    found = find_peaks(values, prominence=PROMINENCE * np.ptp(values) if at_edge else None)[0]
    if not len(found):
        return math.nan, math.nan
    highest = found[values[found].argmax()]
    return float(times[highest]), float(values[highest])
