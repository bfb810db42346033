"""What the moves learn from the posterior's peaks: seeds, and the shapes of steps."""

import itertools
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.inference.descent import Fit
from quietfield.inference.moves import ERROR, SHARES, Guides
from quietfield.inference.peaks import Peak, power
from quietfield.inference.search import SAME_PEAK, n_free
from quietfield.inference.seeds import STRENGTH_REACH, Seeds
from quietfield.model.source import (
    CONTINUOUS,
    IS_SHIFT,
    across,
    copies,
    new_sources,
    squared_distances_between,
)
from quietfield.model.space import POINTS
from quietfield.model.target import Target, near

MOST_SEEDS = 12  # of each size, and one more for each given site
REACH = 2.5  # of a seed, over its root-mean-square distance
PATIENCE = 3.0  # a peak that is so many nats below the best is tried 1/e as often
LONGEST_TURN = 0.3  # of a step, in radians, where the sensors cannot see it


class _Group(NamedTuple):
    weight: float
    sources: Array
    covariance: Array
    choices: Array


def guides_for(target: Target, peaks: Sequence[Peak]) -> Guides:
    prior, n_levels = target.prior, len(target.terms.precisions)
    sizes, most = prior.capacity + 1, max(prior.capacity, 1)
    peaks = [peak for peak in peaks if n_free(peak.fit) <= prior.most]
    best = max((peak.fit.merit for peak in peaks if n_free(peak.fit) >= prior.fewest), default=0.0)
    weights = [
        np.exp(min(peak.fit.merit - best, 0) / PATIENCE) + 4 * np.sqrt(peak.share) + 0.005
        for peak in peaks
    ]
    ranked = sorted(zip(weights, peaks, strict=True), key=lambda pair: -pair[0])
    counts, levels = np.full(sizes, 1e-3), np.full((sizes, n_levels), 1 / n_levels)
    n_anchors, anchors = np.zeros(sizes, dtype=int), new_sources((sizes, most))
    together, alone = (
        np.zeros((sizes, most, 6, CONTINUOUS * most)),
        np.zeros((sizes, most, 6, CONTINUOUS)),
    )
    for weight, peak in ranked:
        counts[len(peak.fit)] += weight * (n_free(peak.fit) >= prior.fewest)
    ranked = [(weight, peak) for weight, peak in ranked if len(peak.fit)]
    level_chances, steps_of = cache(partial(_level_chances, target)), cache(_steps)
    for count in range(1, sizes if ranked else 0):
        peak = min((peak for _, peak in ranked), key=lambda peak: abs(len(peak.fit) - count))
        n = len(peak.fit)
        levels[count] = 0.05 * levels[count] + 0.95 * level_chances(peak.fit)
        n_anchors[count], anchors[count, :n] = n, peak.center
        together[count, :n, :, : CONTINUOUS * n], alone[count, :n] = steps_of(peak)
    seeds = _seeds(target, _groups(ranked, most, MOST_SEEDS + len(prior.sites.positions)))
    shares = SHARES if prior.capacity else np.eye(len(SHARES))[ERROR]  # no source is left to move
    return Guides(shares, seeds, counts / counts.sum(), levels, n_anchors, anchors, together, alone)


def _level_chances(target: Target, fit: Fit) -> Array:
    levels = np.arange(len(target.terms.precisions))
    values = near(target, fit.sources, fit.level, copies(fit.sources, len(levels)), levels)[0]
    chances = np.exp(0.7 * (values - values.max()))
    return np.asarray(chances / chances.sum())


def _steps(peak: Peak) -> tuple[Array, Array]:
    """For all dipoles together, and for each while the others stay."""
    orientations, n = peak.center["orientation"], len(peak.fit)
    precision = np.linalg.inv(peak.covariance) + np.diag([0, 0, 0, 1, 1] * n) / LONGEST_TURN**2
    embed = np.zeros((n, 6, CONTINUOUS))
    embed[:, :3, :3] = np.eye(3)
    embed[:, 3:, 3:] = np.cross(orientations[:, None], across(orientations)).mT
    own = np.einsum("didj->dij", precision.reshape(n, CONTINUOUS, n, CONTINUOUS))
    return embed @ power(precision, -0.5).reshape(n, CONTINUOUS, -1), embed @ power(own, -0.5)


def _groups(ranked: Sequence[tuple[float, Peak]], most: int, limit: int) -> list[list[_Group]]:
    """By size: each peak's dipoles one by one, two by two and all together."""
    groups: list[list[_Group]] = [[] for _ in range(most + 2)]
    for weight, peak in ranked:
        n = len(peak.fit)
        subsets = (each for size in {1, 2, n} for each in itertools.combinations(range(n), size))
        for chosen in map(list, subsets):
            group, own = (
                groups[len(chosen)],
                np.arange(CONTINUOUS * n).reshape(n, CONTINUOUS)[chosen].ravel(),
            )
            sources, covariance = peak.center[chosen], peak.covariance[np.ix_(own, own)]
            if len(chosen) == n:
                group.append(_Group(weight, sources, covariance, peak.choices))
            elif len(group) < limit and not any(_holds(each, sources) for each in group):
                group.append(_Group(weight / n, sources, covariance, peak.choices[chosen]))
    return [sorted(group, key=lambda each: -each.weight)[:limit] for group in groups]


def _variances(group: _Group) -> Array:
    return np.asarray(np.diag(group.covariance).reshape(-1, CONTINUOUS)[:, :3].sum(axis=1))


def _holds(group: _Group, sources: Array) -> bool:
    apart = squared_distances_between(group.sources, sources).min(axis=1)
    return bool(np.all(apart < np.minimum(_variances(group) / 3, SAME_PEAK**2)))


def _seeds(target: Target, groups: Sequence[Sequence[_Group]]) -> Seeds:
    """Each group has two Gaussians, the second wider, which stands for heavy tails."""
    found = [(each, tail) for group in groups for each in group for tail in (0, 1)]
    size = len(found), max((len(each.sources) for each, _ in found), default=1)
    seeds = Seeds(
        np.cumsum([0, *(2 * len(group) for group in groups)]),
        np.zeros(len(found)),
        new_sources(size),
        np.zeros((*size, 2, 3)),
        np.zeros(
            (*size, (2 * STRENGTH_REACH + 1) * len(target.prior.peaks) * len(target.terms.across))
        ),
        np.zeros((len(found), CONTINUOUS * size[1], CONTINUOUS * size[1])),
        np.zeros((len(found), CONTINUOUS * size[1], CONTINUOUS * size[1])),
        np.zeros(size),
        np.zeros(len(found)),
        np.zeros(CONTINUOUS * len(groups)),
    )
    for index, group in enumerate(each for each, tail in found if not tail):
        n, both = len(group.sources), slice(2 * index, 2 * index + 2)
        widths = np.array([1, 1 + 0.8 / np.sqrt(n)])
        free = np.flatnonzero((target.space.kind != POINTS) | np.tile(~IS_SHIFT, n))
        root = np.linalg.cholesky(group.covariance[free[:, None], free])
        share = group.weight / sum(each.weight for each in groups[n])
        seeds.chances[both] = 0.7 * share, 0.3 * share
        seeds.sources[both, :n] = group.sources
        seeds.frames[both, :n] = across(group.sources["orientation"])
        seeds.choices[both, :n] = group.choices.reshape(n, -1)
        seeds.roots[both, free[:, None], free] = widths[:, None, None] * root
        seeds.inverses[both, free[:, None], free] = np.linalg.inv(root) / widths[:, None, None]
        seeds.reaches[both, :n] = REACH * np.outer(widths, np.sqrt(_variances(group)))
        seeds.log_peaks[both] = -np.log(np.sqrt(2 * np.pi) * np.outer(widths, np.diag(root))).sum(1)
    return seeds
