"""Cluster tests of people's rhythms, and the peaks of an effect on the grid of dics."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations, product

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.errors import InputError
from quietfield.core.details import MaximumTest
from quietfield.core.source import Source, region_volume
from quietfield.group import clusters
from quietfield.group.design import Design
from quietfield.group.effects import level_names
from quietfield.group.lattice import STEP, lattice, log_density
from quietfield.group.permutation import PermutationTest
from quietfield.group.power_person import (
    POWER,
    TIME_FREQUENCY,
    AreaLayout,
    Measure,
    PowerPerson,
)

NEIGHBOURS = 5  # the nearest areas that an area is adjacent to
# The mass of a cluster of band power sums t to this power. People's power varies over the whole
# brain at once, so noise forms wide, low clusters, which would outweigh a focal effect.
T_POWER = 4
PEAKS_APART = 0.03  # metres
# A further peak's least height relative to the highest, and the least depth of the dip between them
# relative to that peak.
LEAST_PEAK, DIP = 0.5, 0.15
MOST_PEAKS = 4  # of one cluster
BOOTSTRAPS = 400
PLACE_ERROR = 0.008  # metres along each axis: the template's bias and the grid's step


@dataclass(frozen=True, eq=False)
class RhythmCluster:
    """A significant effect in one `contrast` and `measure`.

    The p-value belongs to the cluster as a whole, and not to any place, frequency or time in it.

    Attributes:
        contrast: The contrast's name.
        measure: Such as `alpha power`, `time-frequency` or `alpha wpli`.
        p_value: Corrected over everything that was tested.
        mask: True where the cluster lies, in the shape of the result's `effect(measure)`.
        peak: The index at which the effect is largest.
        effect: The effect at that index. It is in dB for power, and per standard deviation for a
            numeric covariate.
        larger: The group with the larger contrast and that with the smaller; for a numeric
            covariate, `higher` and `lower` values of it. None if the mean was tested.
    """

    contrast: str
    measure: str
    p_value: float
    mask: Array = field(repr=False)
    peak: tuple[int, ...]
    effect: float
    larger: tuple[str, str] | None


@dataclass(frozen=True, eq=False)
class RhythmSource:
    """A peak of a group's effect on power, in MNI152 and metres.

    Attributes:
        position: Where the effect is largest.
        covariance: The uncertainty of the peak's position in the population, in m², which gives its
            95 % region as in `Source`.
        change_db: The effect there. It was chosen as the largest, so it is an overestimate.
        p_value: The p-value of its cluster.
        cluster: That cluster's index in the result's `clusters`.
    """

    position: Array
    covariance: Array = field(repr=False)
    change_db: float
    p_value: float
    cluster: int

    @property
    def region_volume(self) -> float:
        """The volume of the 95 % region, in m³."""
        return float(region_volume(self.covariance))

    @property
    def _as_dipole(self) -> Source:
        """This peak as a `Source`, for naming and drawing its position."""
        return Source(self.position, np.zeros(3), np.zeros(1), self.covariance)


@dataclass(frozen=True, eq=False)
class Effects:
    """`sizes` and `t_values` have an array (contrasts, ...) for each measure."""

    sizes: list[Array]
    t_values: list[Array]
    clusters: list[RhythmCluster]
    p_values: dict[str, dict[str, float]]  # by contrast, and then by measure
    threshold: float
    record: MaximumTest


def stacked(people: Sequence[PowerPerson]) -> tuple[list[Measure], AreaLayout | None, list[str]]:
    """Everyone's values at the areas, frequencies and times that all have.

    Also gives the names of the measures that some lack, or have for another band.
    """
    layout, picks = _shared_areas([person.areas for person in people if person.areas])
    keyed = [{(m.name, m.hertz, m.broadband): m for m in person.measures} for person in people]
    shared: list[Measure] = []
    lacking: dict[str, None] = {}
    for key in dict.fromkeys(key for own in keyed for key in own):
        each = [own[key] for own in keyed if key in own]
        if len(each) < len(people):
            lacking[key[0]] = None
            continue
        first, values = each[0], [own.values for own in each]
        if picks:
            values = [own[:, pick] for own, pick in zip(values, picks, strict=True)]
        if first.kind == TIME_FREQUENCY:
            hertz = reduce(np.intersect1d, [np.asarray(own.frequencies) for own in each])
            times = reduce(np.intersect1d, [np.asarray(own.times) for own in each])
            first = replace(first, frequencies=hertz, times=times)
            values = [
                own[:, :, np.isin(np.asarray(m.frequencies), hertz)][
                    ..., np.isin(np.asarray(m.times), times)
                ]
                for own, m in zip(values, each, strict=True)
            ]
        elif first.kind != POWER:
            values = [own[..., pick] for own, pick in zip(values, picks, strict=True)]
        if values[0].size:
            shared.append(replace(first, values=np.array(values)))
    if not any(measure.kind == POWER for measure in shared):
        raise InputError(
            "The recordings have no band in common, since their filters or the lengths of their "
            "epochs differ. Filter and epoch them alike."
        )
    return shared, layout, list(lacking)


def _shared_areas(layouts: Sequence[AreaLayout]) -> tuple[AreaLayout | None, list[Array]]:
    """The areas that everyone has, and their indices in each person."""
    if not layouts:
        return None, []
    first = layouts[0]
    known = set.intersection(*(set(own.names) for own in layouts))
    names = [name for name in first.names if name in known]
    if 2 * len(names) < len(first.names):
        raise InputError("People's areas are from different atlases. Give all the same atlas.")
    picks = [np.array([own.names.index(name) for name in names]) for own in layouts]
    numbers = np.full(len(first.names) + 1, -1, np.int16)
    numbers[picks[0]] = np.arange(len(names))
    both = list(zip(layouts, picks, strict=True))
    centres = np.mean([own.centres[pick] for own, pick in both], axis=0)
    separable = np.mean([own.separable[np.ix_(pick, pick)] for own, pick in both], axis=0)
    return AreaLayout(first.atlas, names, centres, numbers[first.painted], separable), picks


def joined(runs: Sequence[PowerPerson]) -> PowerPerson:
    """One person's runs, each with its own filters, weighted by their amounts of data."""
    if len(runs) == 1:
        return runs[0]
    measures, areas, _ = stacked(runs)
    weights = [1 / np.sum(1 / np.array(run.trials)) for run in runs]
    said = {t: each for run in runs for t, each in zip(run.warnings, run.diagnostics, strict=True)}
    return replace(
        runs[0],
        measures=[replace(m, values=np.average(m.values, 0, weights)) for m in measures],
        areas=areas,
        trials=tuple(np.sum([run.trials for run in runs], axis=0).tolist()),
        warnings=tuple(said),
        diagnostics=tuple(said.values()),
    )


def features(
    measure: Measure, areas: AreaLayout | None, baseline_end: float | None
) -> tuple[Array, clusters.Adjacency]:
    """A mask of the measure's values that are tested, and the adjacency of those.

    Two edges are adjacent if they share one area and their other areas are neighbours.
    """
    from scipy.sparse import csr_array, kronsum

    tested: Array = np.ones(measure.values.shape[2:], bool)
    if areas is None:
        return tested, clusters.within(lattice().points, 1.1 * STEP)
    count = len(areas.names)
    apart = np.linalg.norm(areas.centres[:, None] - areas.centres, axis=2)
    near = apart <= np.sort(apart, axis=1)[:, min(NEIGHBOURS, count - 1), None]
    adjacency = csr_array(1.0 * (near | near.T))
    if measure.kind == TIME_FREQUENCY:
        for steps in tested.shape[1:]:
            adjacency = clusters.with_steps(adjacency, steps)
        if baseline_end is not None:  # leakage into the baseline would shift all of it
            tested &= np.asarray(measure.times) > baseline_end
    elif measure.kind != POWER:
        tested = np.triu(areas.separable > 0.5, 1)
        adjacency = kronsum(adjacency, adjacency, "csr")
        adjacency = adjacency + adjacency[np.arange(count**2).reshape(count, -1).T.ravel()]
    kept = np.flatnonzero(tested)
    return tested, csr_array(adjacency)[kept][:, kept]


def find_effects(
    measures: Sequence[Measure],
    areas: AreaLayout | None,
    contrasts: dict[str, Array],
    test: PermutationTest,
    baseline_end: float | None = None,
) -> Effects:
    """Test each contrast in each measure, with one false alarm rate for all of them."""
    graphs = [features(measure, areas, baseline_end) for measure in measures]
    cases = list(product(contrasts, [n for n, (mask, _) in enumerate(graphs) if mask.any()]))

    def values(name: str, index: int) -> Array:
        return np.tensordot(measures[index].values, contrasts[name], (1, 0))

    def masses(name: str, index: int) -> clusters.ClusterMasses:
        tested, adjacency = graphs[index]
        t_power = T_POWER if measures[index].kind == POWER else 1
        return clusters.cluster_masses(test, values(name, index)[:, tested], adjacency, t_power)

    families = [masses(*case) for case in cases]
    of_clusters, of_families, record = clusters.corrected(test, families)
    sizes, t_values = ([np.zeros((len(contrasts), *m.shape)) for m, _ in graphs] for _ in range(2))
    p_values: dict[str, dict[str, float]] = {name: {} for name in contrasts}
    found = []
    for (name, n), family, own, least in zip(
        cases, families, of_clusters, of_families, strict=True
    ):
        row, tested, data = list(contrasts).index(name), graphs[n][0], values(name, n)
        p_values[name][measures[n].name] = least
        sizes[n][row] = np.tensordot(effect_weights(test.design, data)[0], data, 1)
        signs = np.sign(family.effects[0]) if len(family.effects) == 1 else 1
        t_values[n][row][tested] = family.t_values * signs
        for label in np.argsort(-family.masses):
            if own[label] > test.false_alarm_rate:
                continue
            mask = np.zeros(tested.shape, bool)
            mask[tested] = family.labels == label
            peak, effect, larger = _described(test.design, data, mask, areas is None)
            p_value = float(own[label])
            found.append(RhythmCluster(name, measures[n].name, p_value, mask, peak, effect, larger))
    return Effects(sizes, t_values, found, p_values, families[0].threshold, record)


def effect_weights(design: Design, values: Array) -> tuple[Array, tuple[int, int]]:
    """The weights over people that estimate the effect, and the two levels that they compare.

    Of a factor with several levels, those are the two that differ most in `values`.
    """
    if len(design.levels) <= 2:
        return design.weights[0], (0, 1)
    rows = design.level_weights
    means = np.tensordot(rows, values, 1)
    pairs = combinations(range(len(rows)), 2)
    first, second = max(pairs, key=lambda pair: np.sum((means[pair[0]] - means[pair[1]]) ** 2))
    return rows[first] - rows[second], (first, second)


def _in_grey(mask: Array) -> Array:
    """Of the lattice's points in `mask`, those in grey matter, if there are any."""
    grey = mask & (log_density(lattice().points) > -1)
    return np.asarray(grey if grey.any() else mask)


def _described(
    design: Design, values: Array, mask: Array, on_grid: bool
) -> tuple[tuple[int, ...], float, tuple[str, str] | None]:
    weights, pair = effect_weights(design, values[:, mask])
    mask = _in_grey(mask) if on_grid else mask
    effects = weights @ values[:, mask]
    best = np.abs(effects).argmax()
    larger = None
    if design.effect is not None:
        first, second = (level_names(design)[index] for index in pair)
        larger = (first, second) if effects[best] > 0 else (second, first)
    return tuple(np.argwhere(mask)[best].tolist()), float(effects[best]), larger


def find_peaks(
    cluster: RhythmCluster, index: int, values: Array, design: Design, seed: int, is_ratio: bool
) -> list[tuple[RhythmSource, Array]]:
    """The peaks of a cluster in `values` (people, points), each with a point for each person.

    A person's point is the peak of all the other people's effect, so their own noise does not
    choose it. A peak's region comes from a wild bootstrap over people, plus the head model's error.
    """
    points, weights = lattice().points, effect_weights(design, values[:, cluster.mask])[0]
    weights = weights * np.sign(cluster.effect)
    heights = weights @ values
    peaks = _maxima(values, weights, design, np.flatnonzero(_in_grey(cluster.mask)))
    if not is_ratio:  # the filters do not adapt then, and their side lobes have peaks too
        peaks = peaks[:1]
    residuals = values - design.basis @ (design.basis.T @ values)
    shares = design.residual_shares
    signs = np.random.default_rng([seed, 8]).choice([-1.0, 1.0], (BOOTSTRAPS, len(values)))
    drawn = heights + (signs * weights / np.sqrt(shares)) @ residuals
    of_others = heights - (weights / shares)[:, None] * residuals
    nearest = np.linalg.norm(points[:, None] - points[peaks], axis=2).argmin(axis=1)
    found = []
    for number, peak in enumerate(peaks):
        own = np.flatnonzero(_in_grey(nearest == number))
        offsets = points[own[drawn[:, own].argmax(axis=1)]] - points[peak]
        covariance = gram(offsets.T) / BOOTSTRAPS + PLACE_ERROR**2 * np.eye(3)
        change = float(heights[peak] * np.sign(cluster.effect))
        source = RhythmSource(points[peak], covariance, change, cluster.p_value, index)
        found.append((source, own[of_others[:, own].argmax(axis=1)]))
    return found


def _maxima(values: Array, weights: Array, design: Design, inside: Array) -> list[int]:
    """The highest of the points `inside`, and each further maximum that a dip separates from it.

    The dip's whole 95 % interval over people must be deep enough, or noise would split a plateau.
    """
    grid, heights = lattice(), weights @ values

    def is_parted(point: int, peak: int) -> bool:
        line = grid.between(values.T, np.linspace(grid.points[point], grid.points[peak], 24))
        depth, margin = design.interval(weights, values[:, point] - line[(line @ weights).argmin()])
        return bool(depth - margin > DIP * heights[point])

    order = inside[np.argsort(-heights[inside])]
    peaks = [int(order[0])]
    for rank, point in enumerate(order[1:], 1):
        if heights[point] < LEAST_PEAK * heights[peaks[0]] or len(peaks) == MOST_PEAKS:
            break
        place = grid.points[point]
        if np.linalg.norm(grid.points[order[:rank]] - place, axis=1).min() < PEAKS_APART:
            continue
        if all(is_parted(point, peak) for peak in peaks):
            peaks.append(int(point))
    return peaks
