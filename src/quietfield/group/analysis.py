"""The last step: from everyone's share to the group's answer."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import log
from quietfield.core.details import MaximumTest
from quietfield.core.doubts import warn
from quietfield.core.estimate import SourceMap
from quietfield.core.source import Source, peak_sign
from quietfield.group import maps
from quietfield.group.measures import STANDS_OUT, Measures, regions, unshrunk
from quietfield.group.model import Fit
from quietfield.group.panel import Panel
from quietfield.group.permutation import Design
from quietfield.group.person import Person
from quietfield.group.places import joined_by, search
from quietfield.noise.maxima import FALSE_ALARM_RATE

UNEQUAL = 1.5  # two groups' deviations, from where they are not alike even with no effect
MOST_SHOWN = 300  # samples of the whole response


@dataclass(frozen=True, eq=False)
class SharedSource(Source):
    """A source that people share. `position`, `orientation` and `covariance` are in MNI152.

    The region is that of the population's mean place. `moment` is the mean effect in the window,
    and `moment_band` its 95 % interval over people. `scatter` is the deviation of people's own
    places along each axis, in metres, with the errors of their heads. `share` is the part of the
    people in whom the source stands out from their noise, with the group's polarity.
    """

    scatter: float = field(kw_only=True)
    share: float = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class Readings:
    """`amplitudes` and `latencies` are (people, conditions, sources), and `z` (people, sources).

    `courses` (groups, conditions, 2, sources, times) are the means over people and the half-widths
    of their 95 % intervals. With two conditions, their difference follows as a third.
    """

    amplitudes: Array
    latencies: Array
    z: Array
    explained: Array | None
    times: Array
    courses: Array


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
    panel = Panel.of(people)
    currents = maps.Currents.of(panel)
    p_value, in_bins, statistic, maxima = maps.whether(currents, design)
    mean_map, t_map = maps.maps(currents, design, places)
    if design.two_groups:
        spreads = [currents.in_time[own].std(axis=0, ddof=1).mean() for own in _groups(design)]
        if max(spreads) > UNEQUAL * min(spreads):
            warn("groups_other_spread", ratio=max(spreads) / min(spreads))
    del currents
    sources: list[SharedSource] = []
    filters, z, explained = (
        [np.zeros((0, size)) for size in panel.sizes],
        np.zeros((len(people), 0)),
        None,
    )
    if asked or (asked is None and p_value <= FALSE_ALARM_RATE):
        log.info("Finding the shared sources")
        shown = t_map.values >= min(t_map.threshold or np.inf, 0.8 * t_map.values.max())
        peak = places[shown][mean_map.values[shown].argmax()]
        sources, filters, z, explained = _sources(panel, design, asked, peak, p_value)
    readings = _readings(panel, design, edges, filters, z, explained)
    middles, test = (edges[1:] + edges[:-1]) / 2, maxima.record([statistic])
    return Answer(p_value, test, design.every, middles, in_bins, sources, mean_map, t_map, readings)


def _p_values(panel: Panel, design: Design, fit: Fit, count: int) -> Array:
    vectors = fit.moments
    if design.two_groups:
        vectors = (1e9 * panel.norms / panel.units)[:, None, None] * unshrunk(panel, fit)
    shares, maxima = design.test(vectors.reshape(len(vectors), len(fit.places), -1)[:, :count])
    return np.array([maxima.p_value(share) for share in shares])


def _sources(
    panel: Panel, design: Design, asked: int | None, peak: Array, p_value: float
) -> tuple[list[SharedSource], list[Array], Array, Array]:
    """Places whose moments show no effect stay in the model, and are not listed.

    The search is blind to signs, so background that people share can hide a faint effect from it.
    The source is then sought from the mean map's `peak` where t is high, and has the window's
    `p_value`.
    """
    fit, count = search(panel, asked)
    p_values = _p_values(panel, design, fit, count)
    kept = np.flatnonzero((p_values <= FALSE_ALARM_RATE) | (asked is not None))
    if not len(kept):
        warn("group_sources_weak", p_value=p_values.min())
        fit, count = joined_by(panel, fit, peak), 1
        p_values, kept = np.array([p_value]), np.array([0])
    found, (covariances, scatters) = Measures.of(panel, fit), regions(panel, fit)
    moments = np.array(
        [own @ p.effect for own, p in zip(found.filters, panel.people, strict=True)]
    )[:, :count]
    if asked is not None and count < asked:
        warn("fewer_sources_than_asked", found=count, asked=asked)
    mean, margin = _effect(moments, design)
    kept = kept[np.argsort(-np.abs(mean[kept]).max(axis=1), kind="stable")]
    signs = np.array([peak_sign(own) for own in mean])
    polarity = np.where(np.median(found.z, axis=0) < 0, -1, 1)
    sources = [
        SharedSource(
            fit.places[n], signs[n] * found.axes[n], signs[n] * mean[n], covariances[n],
            p_value=float(p_values[n]),
            moment_band=signs[n] * mean[n] + np.outer([-1, 1], margin[n]),
            scatter=float(scatters[n]),
            share=float(np.mean(polarity[n] * found.z[:, n] > STANDS_OUT)),
        )
        for n in kept
    ]  # fmt: skip
    filters = [signs[kept, None] * own[kept] for own in found.filters]
    return sources, filters, (polarity * found.z)[:, kept], found.explained


def _interval(values: Array) -> tuple[Array, Array]:
    """The mean over people, and half of its 95 % interval."""
    from scipy.special import stdtrit

    count = len(values)
    spread = values.std(axis=0, ddof=1) if count > 1 else np.zeros(values.shape[1:])
    return values.mean(axis=0), stdtrit(max(count - 1, 1), 0.975) * spread / np.sqrt(count)


def _groups(design: Design) -> list[Array]:
    first = design.weights > 0
    return [first, ~first] if design.two_groups else [first]


def _effect(values: Array, design: Design) -> tuple[Array, Array]:
    means, margins = zip(*(_interval(values[own]) for own in _groups(design)), strict=True)
    return means[0] - sum(means[1:]), np.linalg.norm(margins, axis=0)


def _readings(
    panel: Panel,
    design: Design,
    edges: Array,
    filters: list[Array],
    z: Array,
    explained: Array | None,
) -> Readings:
    """A latency is that of the peak in the polarity of all people and conditions together."""
    people, pairs = panel.people, list(zip(filters, panel.people, strict=True))
    amplitudes = np.array([(own @ person.window).mean(axis=2) for own, person in pairs])
    polarity = np.where(amplitudes.sum(axis=(0, 1)) < 0, -1, 1)[:, None]
    first, last = max(p.times[0] for p in people), min(p.times[-1] for p in people)
    times = np.linspace(first, last, min(MOST_SHOWN, max(len(p.times) for p in people)))
    latencies, courses = np.zeros(amplitudes.shape), np.zeros((*amplitudes.shape, len(times)))
    for index, (own, person) in enumerate(pairs):
        whole, apart = own @ person.conditions, np.abs(person.times - edges[[0, -1]].mean())
        inside = apart <= max(np.ptp(edges) / 2 + 1e-9, apart.min())
        latencies[index] = person.times[inside][(polarity * whole[..., inside]).argmax(axis=2)]
        for at in np.ndindex(whole.shape[:2]):
            courses[index][at] = np.interp(times, person.times, whole[at])
    if courses.shape[1] == 2:
        courses = np.concatenate([courses, courses[:, :1] - courses[:, 1:]], axis=1)
    bands = np.array([np.stack(_interval(courses[own]), axis=1) for own in _groups(design)])
    return Readings(amplitudes, latencies, z, explained, times, bands)
