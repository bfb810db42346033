"""The sources of DICS: how many there are, where, and their test by permutation."""

from math import comb

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, option
from quietfield.core.details import ResponseTest
from quietfield.core.source import peak_sign
from quietfield.core.warning import warn
from quietfield.head.grid import peaks
from quietfield.head.model import Field
from quietfield.methods.counts import MOST_SOURCES, check_count, is_inside
from quietfield.methods.linear.dics_filter import CommonFilter, Peak
from quietfield.methods.problem import COARSE_SPACING, Problem
from quietfield.methods.refine import refine
from quietfield.methods.single import orthonormal, scan_single
from quietfield.methods.spectra import CrossSpectra
from quietfield.noise.maxima import Maxima

PERMUTATIONS = 199
# A later peak is part of an earlier source if the change stays above this share of its own all the
# way to within `TOUCHING` metres of that source.
UNBROKEN, TOUCHING = 0.8, 0.015
STANDS_OUT = 2.0  # a later peak must reach this multiple of the brain's median change


def search(
    problem: Problem, spectra: CrossSpectra, former: CommonFilter, false_alarm_rate: float
) -> tuple[list[Peak], Maxima | None, ResponseTest | None]:
    """Find sources one by one, removing each from all filters so that it is counted once.

    What is removed is the source's measured pattern, so an error of the head model leaves no
    residue. A widespread rhythm has many patterns. So, unless the number of sources is given, a
    later peak joins an earlier source if no dip in the map separates them, and the search ends when
    no peak stands out.
    """
    labels, asked = _labels(spectra, problem.seed, false_alarm_rate), problem.n_sources
    if labels is None and asked is None:
        fewest = next(n for n in range(2, 20) if comb(2 * n, n) * false_alarm_rate >= 3)
        raise InputError(
            f"There are too few trials to test a rhythm against the noise. Give {fewest} or more "
            f"of each, or the number of sources ({option('sources', python='n_sources=')})."
        )
    points = problem.grid[problem.coarse]
    filters = scan_single(former.field, points, lambda each: each)
    samples = (former.to_axes @ np.hstack(spectra.real_factors)).astype(np.float32)
    most = min(MOST_SOURCES, problem.noise.rank // 2) if asked is None else asked
    found: list[Peak] = []
    first, response, blind = None, None, np.eye(len(samples))
    step, is_diffuse = 1.8 * max(COARSE_SPACING, problem.spacing), False
    for turn in range(min(3 * most, len(samples) - filters.shape[1])):
        rest = (
            (filters.reshape(-1, len(blind)) @ blind.astype(np.float32)).reshape(filters.shape)
            if turn
            else filters
        )
        changes = former.changes(rest)[0]
        sizes, best, p_value = former.sized(changes), 0.0, None
        if labels is not None:
            statistics = permuted_statistics(rest, samples, spectra, labels)
            origin = f"labels permuted between the data and {spectra.sides[1].origin}"
            maxima = Maxima(statistics[:, 1:].max(axis=0), origin, false_alarm_rate)
            first, best = first or maxima, float(statistics[sizes > 0, 0].max(initial=0))
            p_value = maxima.p_value(best * (1 - 1e-6))
            if response is None:
                response = ResponseTest(p_value, origin, len(labels) - 1, True, false_alarm_rate)
            if p_value <= false_alarm_rate:
                sizes = sizes * (statistics[:, 0] >= maxima.threshold)
            elif asked is None:
                break
        if found and asked is None and sizes.max() < STANDS_OUT * np.median(np.abs(changes)):
            is_diffuse = True
            break
        starts = points[peaks(points, sizes, 3, step)]
        position, orientation, own = _refined_peak(problem, former, blind, starts)
        pattern = own * (former.powers[0] - former.powers[1])
        blind = blind - np.outer(pattern, own) / (pattern @ own)
        data, noise = former.powers @ own**2
        part, rises = (position, abs(10 * np.log10(data / noise))), bool(data > noise)
        alike = [each for each in found if each.rises == rises and asked is None]
        if whole := _joined(alike, position, points, changes if rises else -changes, step):
            whole.parts.append(part)
        elif is_inside(problem, position) and all(
            np.linalg.norm(position - each.position) > problem.spacing for each in found
        ):
            field = Field.of(problem.head).patterns(position, orientation)[0]
            weights = former.unit_gain(field)
            found.append(Peak(position, orientation, field, weights, best, p_value, rises, [part]))
        if len(found) == most:
            break
    check_count(len(found), asked)
    merged = sum(len(peak.parts) - 1 for peak in found)
    if is_diffuse or merged:
        warn("rhythm_widespread", merged=merged, is_diffuse=is_diffuse)
    return found, first, response


def _joined(
    earlier: list[Peak], position: Array, points: Array, changes: Array, step: float
) -> Peak | None:
    """The nearest `earlier` source that is connected to `position` by high `changes`."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    if not earlier:
        return None
    distances = np.linalg.norm(points - position, axis=1)
    near = np.flatnonzero(distances <= max(step, distances.min()))
    top = near[changes[near].argmax()]
    if changes[top] <= 0:
        return None
    high = np.flatnonzero(changes >= UNBROKEN * changes[top])
    tree = KDTree(points[high])
    hills = connected_components(tree.sparse_distance_matrix(tree, step), directed=False)[1]
    hill = KDTree(points[high[hills == hills[np.searchsorted(high, top)]]])
    touched = [
        peak for peak in earlier if hill.query([at for at, _ in peak.parts])[0].min() <= TOUCHING
    ]
    return min(touched, key=lambda peak: np.sum((peak.position - position) ** 2), default=None)


def _labels(spectra: CrossSpectra, seed: int, false_alarm_rate: float) -> Array | None:
    """(1 + permutations, groups): which groups count as data, the true labels first."""
    is_data = spectra.is_data
    if comb(len(is_data), int(is_data.sum())) * false_alarm_rate < 3:
        return None
    rng = np.random.default_rng([seed, 3])
    count = max(PERMUTATIONS, round(2 / false_alarm_rate) - 1)
    return np.vstack([is_data, rng.permuted(np.tile(is_data, (count, 1)), axis=1)])


def permuted_statistics(
    filters: Array, samples: Array, spectra: CrossSpectra, labels: Array
) -> Array:
    """(points, labellings): the squared difference of the two sides' power, over its variance.

    The power is the k × k matrix of each point's filters, which are scaled to give I in the pool.
    """
    weights, k = spectra.weights, filters.shape[1]
    edges = np.cumsum([0, *(factor.shape[1] for factor in spectra.real_factors[:-1])])
    share = labels @ weights / weights.sum()
    contrasts = (labels.T / np.sqrt(share * (1 - share))).astype(np.float32)

    def one(block: slice) -> Array:
        scaled = orthonormal(filters[block])
        outputs = (scaled.reshape(-1, len(samples)) @ samples).reshape(len(scaled), k, -1)
        squares = np.zeros((len(scaled), len(labels)), np.float32)
        variance = np.zeros(len(scaled), np.float32)
        for i, j in zip(*np.triu_indices(k), strict=True):
            power = np.add.reduceat(outputs[:, i] * outputs[:, j], edges, axis=1)
            power -= np.outer(power.sum(axis=1), weights / weights.sum()).astype(np.float32)
            squares += (1 + (i != j)) * (power @ contrasts) ** 2
            variance += (1 + (i != j)) * np.sum(power**2, axis=1)
        return np.asarray(squares / np.where(variance > 0, variance, np.inf)[:, None])

    return np.concatenate(parallel_map(one, blocks(len(filters), 128)))


def _refined_peak(
    problem: Problem, former: CommonFilter, blind: Array, starts: Array
) -> tuple[Array, Array, Array]:
    """Maximise the change near the starts. Returns the position, orientation and filter."""
    field = former.field.through(blind.T)

    def cost(points: Array, _: Array | None = None) -> Array:
        return np.asarray(10 ** (-former.sizes(field.at(points)[1]) / 10)).reshape(
            points.shape[:-1]
        )

    distances = np.linalg.norm(problem.grid - starts[:, None], axis=2)
    around = [problem.grid[np.argsort(each)[:100]] for each in distances]
    points, costs = refine(problem, np.array([near[cost(near).argmin()] for near in around]), cost)
    position = points[costs.argmin()]
    axes, filters = field.at(position)
    direction = former.changes(filters)[1][0]
    orientation = unit(direction @ axes[0])  # a rhythm has no sign
    return position, orientation * peak_sign(orientation), direction @ filters[0]
