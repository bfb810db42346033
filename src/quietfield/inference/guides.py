"""What the moves learn from the posterior's peaks: seeds, and the shapes of steps."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.inference.descent import VAGUE, Fit, across
from quietfield.inference.moves import SHARES, Guides
from quietfield.inference.search import merit
from quietfield.inference.seeds import Seeds
from quietfield.model.space import POINTS, WIDTH
from quietfield.model.target import Target, near

MOST_SEEDS = 24  # of each size
WIDTHS = (1.1, 1.8)  # of a seed's Gaussians, over the posterior's
PATIENCE = 4.0  # a peak that is so many nats below the best is tried 1/e as often
LONGEST_TURN = 0.3  # of a step, in radians, where the sensors cannot see it


@dataclass(frozen=True, eq=False)
class Peak:
    """A fit, and the precision of its dipoles' five numbers."""

    fit: Fit
    hessian: Array


def guides_for(target: Target, peaks: Sequence[Peak]) -> Guides:
    prior, n_rungs = target.prior, len(target.terms.precisions)
    peaks = sorted((p for p in peaks if len(p.fit) <= prior.most), key=lambda p: -merit(p.fit))
    sizes, most = prior.most + 1, max(prior.most, 1)
    allowed = [merit(p.fit) for p in peaks if len(p.fit) >= prior.fewest] or [0.0]
    weights = [np.exp(min(merit(p.fit) - allowed[0], 0) / PATIENCE) + 0.01 for p in peaks]
    counts, rungs = np.full(sizes, 1e-3), np.full((sizes, n_rungs), 1 / n_rungs)
    n_anchors, anchors = np.zeros(sizes, dtype=int), np.zeros((sizes, most, 3))
    together, alone = np.zeros((sizes, most, 6, 5 * most)), np.zeros((sizes, most, 6, 5))
    for peak, weight in zip(peaks, weights, strict=True):
        counts[len(peak.fit)] += weight * (len(peak.fit) >= prior.fewest)
    for count in range(1, sizes if any(len(peak.fit) for peak in peaks) else 0):
        peak = min((p for p in peaks if len(p.fit)), key=lambda p: abs(len(p.fit) - count))
        fit, n = peak.fit, len(peak.fit)
        rungs[count] = 0.05 * rungs[count] + 0.95 * _rung_chances(target, fit)
        n_anchors[count], anchors[count, :n] = n, fit.rows[:, :3]
        together[count, :n, :, : 5 * n], alone[count, :n] = _steps(peak)
    seeds = _seeds(target, peaks, weights)
    return Guides(SHARES, seeds, counts / counts.sum(), rungs, n_anchors, anchors, together, alone)


def _rung_chances(target: Target, fit: Fit) -> Array:
    rungs = np.arange(len(target.terms.precisions))
    values = near(target, fit.rows, fit.rung, np.tile(fit.rows, (len(rungs), 1, 1)), rungs)[0]
    chances = np.exp((values - values.max()) / 2)
    return np.asarray(chances / chances.sum())


def _root(precision: Array) -> Array:
    """Of the covariance. Metres and radians are brought to one scale for it."""
    scale = np.tile(VAGUE, precision.shape[-1] // 5)[:, None]
    return np.asarray(scale * matrix_power(scale * precision * scale.T, -0.5, floor=0))


def _steps(peak: Peak) -> tuple[Array, Array]:
    rows, n = peak.fit.rows, len(peak.fit)
    hessian = peak.hessian + np.diag(np.tile([0, 0, 0, 1.0, 1.0], n)) / LONGEST_TURN**2
    embed = np.zeros((n, 6, 5))
    embed[:, :3, :3] = np.eye(3)
    embed[:, 3:, 3:] = np.cross(rows[:, None, 3:6], across(rows[:, 3:6])).mT
    own = np.einsum("didj->dij", hessian.reshape(n, 5, n, 5))
    return embed @ _root(hessian).reshape(n, 5, -1), embed @ _root(own)


def _seeds(target: Target, peaks: Sequence[Peak], weights: Sequence[float]) -> Seeds:
    """Each peak's dipoles one by one, two by two and all together."""
    most = max(target.prior.most, 2)
    groups: list[list[tuple[float, Array, Array]]] = [[] for _ in range(most + 1)]
    for peak, weight in zip(peaks, weights, strict=True):
        n, root = len(peak.fit), _root(peak.hessian) if len(peak.fit) else np.zeros((0, 0))
        for size in {1, 2, n} - {0}:
            for chosen in itertools.combinations(range(n), size):
                own = root.reshape(n, 5, -1)[list(chosen)].reshape(5 * size, -1)
                _offer(groups[size], weight, peak.fit.rows[list(chosen)], own @ own.T)
    found = [(each, width) for group in groups for each in group for width in WIDTHS]
    first = np.cumsum([0, *(len(group) * len(WIDTHS) for group in groups)])
    side = max((len(each[1]) for each, _ in found), default=1)
    seeds = Seeds(
        first,
        np.zeros(len(found)),
        np.zeros((len(found), side, WIDTH)),
        np.zeros((len(found), side, 2, 3)),
        np.zeros((len(found), 5 * side, 5 * side)),
        np.zeros((len(found), 5 * side, 5 * side)),
        np.zeros(len(found)),
        np.zeros(5 * most),
    )
    for index, ((weight, rows, covariance), width) in enumerate(found):
        n = len(rows)
        free = np.flatnonzero((target.space.kind != POINTS) | (np.arange(5 * n) % 5 > 2))
        root = width * np.linalg.cholesky(covariance[np.ix_(free, free)])
        seeds.chances[index] = weight / len(WIDTHS) / sum(each[0] for each in groups[n])
        seeds.rows[index, :n], seeds.frames[index, :n] = rows, across(rows[:, 3:6])
        seeds.roots[index][np.ix_(free, free)] = root
        seeds.inverses[index][np.ix_(free, free)] = np.linalg.inv(root)
        seeds.log_peaks[index] = -np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()
    return seeds


def _offer(
    group: list[tuple[float, Array, Array]], weight: float, rows: Array, covariance: Array
) -> None:
    """Keep a seed unless there are enough, or a better one lies within its deviation."""
    reach = np.diag(covariance).reshape(-1, 5)[:, :3].sum(axis=1) / 3
    for _, known, _ in group:
        apart = np.sum((known[:, None, :3] - rows[:, :3]) ** 2, axis=2).min(axis=0)
        if np.all(apart < np.minimum(reach, 0.003**2)):
            return
    if len(group) < MOST_SEEDS:
        group.append((weight, rows, covariance))
