"""A group's analysis, from everyone's summary to the test, the sources, maps and waveforms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import log
from quietfield.core.site import Site
from quietfield.core.source import peak_sign, reported_order
from quietfield.group import effects, maps, waveforms
from quietfield.group.contrasts import Contrasts
from quietfield.group.currents import Currents, TestedData
from quietfield.group.data import pooled_noise
from quietfield.group.design import Design
from quietfield.group.detection import ClusterTest, Detection, detect, mean_response
from quietfield.group.effects import Cluster
from quietfield.group.maps import Maps
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import Person
from quietfield.group.source_fit import SharedSource, share_of_people
from quietfield.group.sources import SourceSet, find_sources
from quietfield.group.waveforms import Readings, Waveforms

Members = dict[Detection, dict[int, float]]  # for each cluster, its sources' p-values by index


@dataclass(frozen=True, eq=False)
class Answer:
    """What the analysis found. `times` are the bins' centres, and `maps` has each contrast's.

    `is_blind` says whether all sources were fitted without using signs, groups or covariates.
    """

    test: ClusterTest
    times: Array
    clusters: list[Cluster]
    sources: list[SharedSource]
    maps: list[Maps]
    readings: Readings
    is_blind: bool


def analyse(
    people: Sequence[Person],
    contrasts: Contrasts,
    test: PermutationTest,
    edges: Array,
    places: Array,
    areas: Mapping[str, Array],
    asked: int | None,
    sites: Sequence[Site] = (),
) -> Answer:
    """Test the group, fit its shared sources, and make the maps.

    `edges` are the edges of the window's time bins, and `places` the points of the maps. `areas`
    has points that fill each area of the atlas. `asked` is the number of free sources, if given.
    """
    log.info("Testing the group")
    design = test.design
    noises = pooled_noise(people)
    data = [TestedData.of(people, index, design) for index in range(len(contrasts.names))]
    tested = [own.effects for own in data]
    currents = Currents.of(people, noises, data, areas)
    outcome = detect(people, currents.at_tested_points, tested, test)

    log.info("Finding the shared sources")
    step = float(edges[1] - edges[0])
    found = find_sources(people, tested, outcome.detections, test, step, asked, sites)
    members = _without_repeats(outcome.detections, found.of_clusters)
    found, members, signs = _oriented(people, found, members, design)
    readings = _readings(people, found, signs, currents, areas, design, edges)
    clusters = [
        _cluster(detection, own, found.sources, readings, contrasts, design, edges)
        for detection, own in members.items()
    ]
    clusters.sort(key=lambda each: (contrasts.names.index(each.contrast), each.interval))

    log.info("Making the maps")
    sizes, unsigned = maps.effect_sizes(people, noises, tested, design, found.sources)
    all_maps = []
    for index in range(len(data)):
        own = [detection for detection in members if detection.contrast == index]
        significant = np.zeros(len(edges) - 1, bool)
        for detection in own:
            significant[detection.bins] = True
        name, values = "mean current (A·m)", sizes[index]
        if any(detection.is_magnitude for detection in own):
            name, values = "root-mean-square current (A·m)", unsigned[index]
        mean = maps.mean_map(name, values, significant, places)
        all_maps.append(Maps(maps.t_map(currents.main[index], test, places), mean))
    return Answer(
        outcome, _middles(edges), clusters, found.sources, all_maps, readings, found.is_blind
    )


def _readings(
    people: Sequence[Person],
    found: SourceSet,
    signs: Array,
    currents: Currents,
    areas: Mapping[str, Array],
    design: Design,
    edges: Array,
) -> Readings:
    in_bins = _in_bins(people, found)
    times, signals = waveforms.epochs(people)
    filters = waveforms.padded(found.filters)
    centres = np.reshape([points.mean(axis=0) for points in areas.values()], (-1, 3))
    of_areas = waveforms.area_filters(people, currents.of_areas, centres)
    whole = filters[:, None] @ signals
    latencies, peaks = waveforms.peaks(whole, times, edges[[0, -1]].tolist())
    return Readings(
        amplitudes=in_bins.mean(axis=3),
        latencies=latencies,
        z=found.z,
        explained=found.explained,
        times=times,
        courses=waveforms.mean_courses(whole * signs[:, None, :, None], people[0].weights, design),
        peaks=peaks,
        waveforms=Waveforms(in_bins, signals, filters, of_areas, list(areas), signs),
    )


def _middles(edges: Array) -> Array:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _in_bins(people: Sequence[Person], found: SourceSet) -> Array:
    """(people, conditions, sources, bins)."""
    return np.array([rows @ p.window for rows, p in zip(found.filters, people, strict=True)])


def _without_repeats(
    detections: Sequence[Detection], sources: Sequence[dict[int, float]]
) -> Members:
    """Remove from each cluster of magnitudes the sources that a simultaneous signed cluster has."""
    pairs = list(zip(detections, sources, strict=True))
    members: Members = {}
    for detection, own in pairs:
        signed = [
            theirs
            for other, theirs in pairs
            if detection.is_magnitude
            and not other.is_magnitude
            and other.contrast == detection.contrast
            and other.bins.start < detection.bins.stop
            and detection.bins.start < other.bins.stop
        ]
        further = {n: p for n, p in own.items() if not any(n in theirs for theirs in signed)}
        if further or not signed:
            members[detection] = further
    return members


def _oriented(
    people: Sequence[Person], found: SourceSet, members: Members, design: Design
) -> tuple[SourceSet, Members, Array]:
    """The sources with their effects, strongest first, and people's polarities (people, sources).

    A source gets the effect of its strongest cluster, or else of the contrast that is strongest at
    it. Its orientation is flipped if needed, so that this effect's peak is positive.
    """
    by_contrast = np.einsum("kc,ncsb->sknb", people[0].weights, _in_bins(people, found))
    signs = np.ones((len(people), len(found.sources)), int)
    z = found.z.copy()
    sources = []
    turns = np.ones(len(found.sources))
    for index, (source, own) in enumerate(zip(found.sources, by_contrast, strict=True)):
        first = next((each for each, theirs in members.items() if index in theirs), None)
        if first is not None and first.is_magnitude:
            pairs = zip(found.filters, people, strict=True)
            responses = [rows[index] @ mean_response(p, first.contrast) for rows, p in pairs]
            signs[:, index] = effects.polarities(np.array(responses)[:, first.bins])
        own = own * signs[:, index, None]
        strongest = np.sum((design.weights @ own) ** 2, axis=(1, 2)).argmax()
        values = own[strongest if first is None else first.contrast]
        turns[index] = peak_sign(effects.with_effect(source, values, design).moment)
        z[:, index] *= signs[:, index]
        if np.sum(z[:, index] < 0) > np.sum(z[:, index] > 0):
            z[:, index] *= -1
        sources.append(
            replace(
                effects.with_effect(source, turns[index] * values, design),
                orientation=turns[index] * source.orientation,
                p_value=found.p_values[index],
                share=share_of_people(z[:, index]),
            )
        )
    order = reported_order(sources)
    if not found.is_blind:  # a poorly seen source has large moments even in noise
        order = sorted(order, key=found.p_values.__getitem__)
    ordered = replace(
        found,
        sources=[sources[index] for index in order],
        filters=[(turns[:, None] * rows)[order] for rows in found.filters],
        z=z[:, order],
    )
    renumbered = {key: {order.index(n): p for n, p in own.items()} for key, own in members.items()}
    return ordered, renumbered, signs[:, order]


def _cluster(
    detection: Detection,
    p_values: Mapping[int, float],
    sources: Sequence[SharedSource],
    readings: Readings,
    contrasts: Contrasts,
    design: Design,
    edges: Array,
) -> Cluster:
    bins, contrast = detection.bins, detection.contrast
    kept = readings.waveforms
    assert kept is not None
    inside = kept.in_bins[..., bins] * kept.polarities[:, None, :, None]
    times = _middles(edges)[bins]
    values = np.einsum("c,ncsb->snb", contrasts.matrix[contrast], inside)
    own = {
        n: replace(effects.with_effect(sources[n], values[n], design), p_value=p, region=None)
        for n, p in p_values.items()
    }
    # Sort by t, because a source that the sensors hardly see has large moments even in noise.
    order = sorted(own, key=lambda index: -effects.peak_t(own[index]))
    larger = []
    for index in order:
        rows = kept.polarities[:, index, None] * kept.source_filters[:, index]
        whole = np.einsum("nk,nckt->nct", rows, kept.signals)
        peak = np.abs(readings.times - times[np.abs(own[index].moment).argmax()]).argmin()
        larger.append(effects.direction(whole, int(peak), contrasts, contrast, design))
    return Cluster(
        contrast=contrasts.names[contrast],
        p_value=detection.p_value,
        times=times,
        interval=(float(edges[bins.start]), float(edges[bins.stop])),
        peak_time=float(_middles(edges)[np.sum(detection.strengths**2, axis=0).argmax()]),
        sources=[own[index] for index in order],
        source_indices=order,
        larger=larger,
        common_polarity=not detection.is_magnitude,
    )
