"""The last step: from everyone's share to the group's answer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import log
from quietfield.core.details import MaximumTest
from quietfield.core.estimate import SourceMap
from quietfield.core.source import Source, peak_sign
from quietfield.core.warning import warn
from quietfield.group import maps
from quietfield.group.common import deviations
from quietfield.group.data import GroupData
from quietfield.group.measures import STANDS_OUT, Measures, in_anatomy, regions, unshrunk
from quietfield.group.model import Fit
from quietfield.group.permutation import Design
from quietfield.group.person import Person
from quietfield.group.places import NO_RIVAL, Rival, joined_by, search
from quietfield.noise.maxima import FALSE_ALARM_RATE

PROMINENCE = 0.25  # of a course's range in the window
MOST_SHOWN = 300  # samples of the whole response


@dataclass(frozen=True, eq=False)
class SharedSource(Source):
    """A source that people share. Its position, orientation and region are in MNI152.

    The region is that of the population's mean place. `moment` is the mean effect in the window,
    and `moment_band` its 95 % interval over people. `scatter` is the deviation of people's own
    places along each axis, in metres, with the errors of their heads. `share` is the part of the
    people in whom the source stands out from their noise, with the group's polarity. It is NaN
    if nobody's noise was measured.
    """

    scatter: float = field(kw_only=True)
    share: float = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Readings:
    """`amplitudes` and `latencies` are (people, conditions, sources), and `z` (people, sources).
    `peaks` are the moments at the latencies, and both are NaN where the window holds no peak.

    `courses` (groups, conditions, 2, sources, times) are the means over people and the half-widths
    of their 95 % intervals. With two conditions, their difference follows as a third.
    """

    amplitudes: Array
    latencies: Array
    z: Array
    explained: Array | None
    times: Array
    courses: Array
    peaks: Array


@dataclass(frozen=True, eq=False)
class Answer:
    """`time_p_values` are those of the window's bins, whose middles are `times`."""

    p_value: float
    test: MaximumTest
    every: bool
    times: Array
    time_p_values: Array
    sources: list[SharedSource]
    mean_map: SourceMap
    t_map: SourceMap
    readings: Readings


def analyse(
    people: Sequence[Person], design: Design, edges: Array, places: Array, asked: int | None
) -> Answer:
    """`places` are those of the maps, and `asked` is the number of sources if it is given."""
    log.info("Testing the group")
    group = GroupData.of(people)
    tested = deviations(group) if design.two_groups else group
    currents = maps.Currents.of(tested)
    p_value, in_bins, statistic, maxima = maps.whether(currents, design)
    mean_map, t_map = maps.maps(currents, design, places)
    sources: list[SharedSource] = []
    filters = [np.zeros((0, size)) for size in group.sizes]
    z = np.zeros((len(people), 0))
    explained = None
    if asked or (asked is None and p_value <= FALSE_ALARM_RATE):
        log.info("Finding the shared sources")
        fit, count, rival = search(group, asked)
        if asked is not None and count < asked:
            warn("fewer_sources_than_asked", found=count, asked=asked)
        p_values = _p_values(tested, design, fit, count)
        listed = {n: p for n, p in enumerate(p_values) if asked or p <= FALSE_ALARM_RATE}
        if listed:
            measures = Measures.of(group, fit)
        else:
            warn("group_sources_weak", p_value=min(p_values))
            fit, measures = _from_peak(group, fit, currents, design)
            listed = {0: p_value}
            rival = NO_RIVAL
        sources, filters, z = _sources(group, design, fit, rival, measures, listed)
        explained = 1 - np.sum(fit.residual**2, axis=(1, 2))
    readings = _readings(group, design, edges, filters, z, explained)
    middles, test = (edges[1:] + edges[:-1]) / 2, maxima.record([statistic])
    return Answer(p_value, test, design.every, middles, in_bins, sources, mean_map, t_map, readings)


def _p_values(group: GroupData, design: Design, fit: Fit, count: int) -> list[float]:
    """Of the effect at each of the first `count` places, corrected for their number."""
    vectors = fit.moments
    if design.two_groups:
        vectors = unshrunk(group, fit.places) @ group.modes
    t_values, largest = design.test(vectors.reshape(len(vectors), len(fit.places), -1)[:, :count])
    return list(map(design.null(largest).p_value, t_values))


def _from_peak(
    group: GroupData, fit: Fit, currents: maps.Currents, design: Design
) -> tuple[Fit, Measures]:
    """The fit with a first source at the effect's peak, for when none of its places has the effect.

    The search is blind to signs, so background that people share can hide a faint effect from it.
    The peak is not blind, so each person's amplitude is read at the peak of everyone else.
    """
    joined = joined_by(group, fit, maps.peak(currents, design.weights))
    peaks = np.array([maps.peak(currents, design.without(n)) for n in range(len(group.people))])
    return joined, Measures.of(group, joined).with_first_from_others(group, fit, design, peaks)


def _sources(
    group: GroupData,
    design: Design,
    fit: Fit,
    rival: Rival,
    found: Measures,
    p_values: dict[int, float],
) -> tuple[list[SharedSource], list[Array], Array]:
    """The places that have `p_values`, strongest first, with people's filters and z for them."""
    covariances, scatters = regions(group, fit)
    moments = np.array([own @ p.effect for own, p in zip(found.filters, group.people, strict=True)])
    mean, margin = _effect(moments, design)
    kept = np.array(sorted(p_values, key=lambda n: -np.abs(mean[n]).max()))
    signs = np.array([peak_sign(own) for own in mean])
    z = found.z(group)
    sources = []
    for n in kept:
        measured = np.isfinite(z[:, n])
        share = math.nan
        if measured.any():
            z[:, n] *= -1 if np.median(z[measured, n]) < 0 else 1
            share = float(np.mean(z[measured, n] > STANDS_OUT))
        others = rival.instead_of(fit.places, n)
        position, covariance, region = in_anatomy(
            fit.places[n], covariances[n], others, rival.probability
        )
        sources.append(
            SharedSource(
                position,
                signs[n] * found.axes[n],
                signs[n] * mean[n],
                covariance,
                region=region,
                p_value=p_values[n],
                moment_band=signs[n] * mean[n] + np.outer([-1, 1], margin[n]),
                scatter=float(scatters[n]),
                share=share,
            )
        )
    return sources, [signs[kept, None] * own[kept] for own in found.filters], z[:, kept]


def _interval(values: Array) -> tuple[Array, Array]:
    """The mean over people, and half of its 95 % interval."""
    from scipy.special import stdtrit

    count = len(values)
    spread = values.std(axis=0, ddof=1) if count > 1 else np.zeros(values.shape[1:])
    return values.mean(axis=0), stdtrit(max(count - 1, 1), 0.975) * spread / np.sqrt(count)


def _effect(values: Array, design: Design) -> tuple[Array, Array]:
    means, margins = zip(*(_interval(values[own]) for own in design.groups), strict=True)
    return means[0] - sum(means[1:]), np.linalg.norm(margins, axis=0)


def _readings(
    group: GroupData,
    design: Design,
    edges: Array,
    filters: list[Array],
    z: Array,
    explained: Array | None,
) -> Readings:
    people = group.people
    pairs = list(zip(filters, people, strict=True))
    amplitudes = np.array([(own @ person.window).mean(axis=2) for own, person in pairs])
    first, last = max(p.times[0] for p in people), min(p.times[-1] for p in people)
    times = np.linspace(first, last, min(MOST_SHOWN, max(len(p.times) for p in people)))
    candidates = np.zeros((*amplitudes.shape, 2, 2))
    courses = np.zeros((*amplitudes.shape, len(times)))
    for index, (own, person) in enumerate(pairs):
        whole, apart = own @ person.conditions, np.abs(person.times - edges[[0, -1]].mean())
        inside = apart <= max(np.ptp(edges) / 2 + 1e-9, apart.min())
        for at in np.ndindex(whole.shape[:2]):
            for which, sign in enumerate((1, -1)):
                candidates[index][at][which] = peak(person.times[inside], sign * whole[at][inside])
            courses[index][at] = np.interp(times, person.times, whole[at])
    # Each condition has its own polarity at each source: that in which people's peaks are higher.
    heights = np.nansum(np.maximum(candidates[..., 1], 0), axis=0)
    is_negative = heights[..., 1] > heights[..., 0]
    chosen = np.where(
        is_negative[..., None], candidates[..., 1, :] * [1, -1], candidates[..., 0, :]
    )
    if courses.shape[1] == 2:
        courses = np.concatenate([courses, courses[:, :1] - courses[:, 1:]], axis=1)
    bands = np.array([np.stack(_interval(courses[own]), axis=1) for own in design.groups])
    return Readings(amplitudes, chosen[..., 0], z, explained, times, bands, chosen[..., 1])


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
