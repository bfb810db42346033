"""One set of sources for all of a group's clusters and contrasts, and which belong to each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array, gram, unit
from quietfield.core.site import Site
from quietfield.core.source import SAME_SOURCE
from quietfield.group.detection import Detection, equalised
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import Person, Span
from quietfield.group.source_fit import SharedSource, SourceFit, fit_sources
from quietfield.group.spans import spans_of
from quietfield.group.weak_effects import EstimatedEffect, fit_effect

# Sources of two fits are one if their whitened fields correlate by so much: anywhere, since the
# sensors cannot tell them apart; or within `SAME_SOURCE`, unless they point in other directions.
SAME_FIELD, SAME_FIELD_NEARBY = 0.9, 0.5
RIDGE = 0.02  # of a field's power, in the filters that separate the sources of several fits


@dataclass(frozen=True, eq=False)
class SourceSet:
    """`filters` has each person's (sources, components), and `z` is (people, sources).

    `p_values` has each source's in the fit that found it. `of_clusters` has, for each detection,
    the p-values of its own sources by their index. `is_blind` is that of all the fits.
    """

    sources: list[SharedSource]
    filters: list[Array]
    z: Array
    explained: Array | None
    p_values: list[float]
    of_clusters: list[dict[int, float]]
    is_blind: bool


def find_sources(
    people: Sequence[Person],
    effects: Sequence[Sequence[Array]],
    detections: Sequence[Detection],
    test: PermutationTest,
    step: float,
    asked: int | None,
    sites: Sequence[Site] = (),
) -> SourceSet:
    """With `sites` or a number that is `asked` for, one fit takes the whole window of every
    contrast, and those sources are all kept. Otherwise the clusters' times are fitted. Sources
    whose number is estimated are kept if they show a cluster's effect."""
    is_given = bool(asked or sites)
    spans = [[(contrast, slice(None)) for contrast in range(len(effects))]] if is_given else []
    if asked is None and detections and not sites:
        spans = [[span] for span in spans_of(detections, step)]
    fits = []
    for own in spans:
        # An effect that shows in the sizes of people's currents is strong enough for a blind fit.
        is_strong = any(each.is_magnitude and len(_shared_bins(own, each)) for each in detections)
        if is_given or is_strong:
            fits.append(fit_sources(people, own, asked if detections else asked or 0, sites))
        else:
            fits.append(fit_effect(people, own[0], test.design))
    if sites:
        for contrast in sorted({each.contrast for each in detections if not each.is_magnitude}):
            effect = EstimatedEffect.of(people, (contrast, slice(None)), test.design)
            fits = [_also_active(fits[0], effect.site_probabilities(sites, asked).tolist())]
    listed: list[tuple[int, int]] = []  # the index of a fit, and of a source in it
    p_values: list[float] = []
    of_clusters: list[dict[int, float]] = [{} for _ in detections]
    for number, (fit, own) in enumerate(zip(fits, spans, strict=True)):
        shown = [_shown(fit, own, each, effects, test) for each in detections]
        overall = _p_values(fit, own, effects, test) if is_given else None
        for index in range(len(fit.sources)):
            found = [p[index] for p in shown if index in p]
            if not (asked or index < len(sites) or found):
                continue
            same = _same_as((number, index), listed, fits)
            if same == len(listed):
                listed.append((number, index))
                p_values.append(min(found) if overall is None else float(overall[index]))
            for members, in_cluster in zip(of_clusters, shown, strict=True):
                if index in in_cluster:
                    members[same] = min(in_cluster[index], members.get(same, 1))
    return SourceSet(
        [fits[number].sources[index] for number, index in listed],
        [_filters(listed, fits, index, person) for index, person in enumerate(people)],
        np.reshape([fits[n].z[:, index] for n, index in listed], (-1, len(people))).T,
        fits[listed[0][0]].explained if listed else None,
        p_values,
        of_clusters,
        all(fits[number].is_blind for number, _ in listed),
    )


def _also_active(fit: SourceFit, probabilities: list[float]) -> SourceFit:
    """A site is active if people's own data need it, or if a significant effect does.

    The fit is blind to signs, so it misses a site whose effect only shows in the mean.
    """
    sources = [
        source
        if source.site is None
        else replace(source, probability=max(source.probability or 0, probabilities[source.site]))
        for source in fit.sources
    ]
    return replace(fit, sources=sources)


def _p_values(
    fit: SourceFit, spans: Sequence[Span], effects: Sequence[Sequence[Array]], test: PermutationTest
) -> Array:
    """Of the effect in each source's waveform over those spans, corrected for their number."""
    waveforms = [
        rows[: len(fit.sources)] @ np.hstack([effects[c][person][:, bins] for c, bins in spans])
        for person, rows in enumerate(fit.filters)
    ]
    return test.p_values(equalised(1e9 * np.array(waveforms), test))


def _shown(
    fit: SourceFit,
    spans: Sequence[Span],
    detection: Detection,
    effects: Sequence[Sequence[Array]],
    test: PermutationTest,
) -> dict[int, float]:
    """The p-values of those sources that lie in the cluster and show its effect, by their index.

    The cluster chose the times, so no source is given a lower p-value than the cluster has.
    """
    shared = _shared_bins(spans, detection)
    if not len(shared) or not fit.sources:
        return {}
    p_values = np.zeros(len(fit.sources))
    if not detection.is_magnitude:
        span = detection.contrast, slice(shared[0], shared[-1] + 1)
        p_values = _p_values(fit, [span], effects, test)
    inside = detection.reaches(np.array([source.position for source in fit.sources]))
    kept = np.flatnonzero(inside & (p_values <= test.false_alarm_rate)).tolist()
    return {index: max(float(p_values[index]), detection.p_value) for index in kept}


def _shared_bins(spans: Sequence[Span], detection: Detection) -> Array:
    every = np.arange(detection.effects.shape[2])
    fitted = [every[bins] for contrast, bins in spans if contrast == detection.contrast]
    return np.intersect1d(fitted, every[detection.bins]).astype(int)


def _same_as(
    new: tuple[int, int], listed: Sequence[tuple[int, int]], fits: Sequence[SourceFit]
) -> int:
    """The index of the listed source that is the same as the `new` one, or else their number."""
    number, index = new
    excess = []
    for other, other_index in listed:
        each = zip(fits[0].whiteners, fits[number].fields, fits[other].fields, strict=True)
        alike = abs(np.mean([unit(w @ a[index]) @ unit(w @ b[other_index]) for w, a, b in each]))
        apart = fits[number].sources[index].position - fits[other].sources[other_index].position
        needed = SAME_FIELD_NEARBY if np.linalg.norm(apart) < SAME_SOURCE else SAME_FIELD
        excess.append(-1.0 if other == number else alike - needed)
    return int(np.argmax(excess)) if max(excess, default=-1) >= 0 else len(listed)


def _filters(
    listed: Sequence[tuple[int, int]], fits: Sequence[SourceFit], index: int, person: Person
) -> Array:
    """(sources, components): one fit's own filters, or ridge regression on those of several."""
    if not listed:
        return np.zeros((0, len(person.operator)))
    first = fits[listed[0][0]]
    if len({number for number, _ in listed}) == 1:
        return np.asarray(first.filters[index][[source for _, source in listed]])
    whitener = first.whiteners[index]
    fields = np.array([whitener @ fits[number].fields[index][source] for number, source in listed])
    rows = np.linalg.solve(gram(unit(fields)) + RIDGE * np.eye(len(listed)), unit(fields))
    return np.asarray(rows / np.vecdot(rows, fields)[:, None] @ whitener)
