"""Peaks of a map, moved off the grid."""

from collections.abc import Callable

import numpy as np

from quietfield.base.arrays import Array
from quietfield.head.grid import peaks
from quietfield.methods.problem import Problem

# Takes points (starts, n, 3) and the numbers of those starts; gives the cost (starts, n).
Cost = Callable[[Array, Array], Array]

_AXES = np.eye(3)
_PAIRS = _AXES[[0, 0, 1]] + _AXES[[1, 2, 2]]
_STENCIL = np.vstack([_AXES, -_AXES, _PAIRS, -_PAIRS])
_LENGTHS = np.array([1.0, 0.4, 0.1])[:, None]
TOLERANCE = 2e-6  # metres
ACROSS_FOLDS = 0.02  # on a cortex, one source gives a peak on each wall of the folds about it


def refine(
    problem: Problem, starts: Array, cost: Cost, tolerance: float = TOLERANCE
) -> tuple[Array, Array]:
    """The local minimum of `cost` near each start, and its cost.

    Newton steps on finite differences. The differences shrink with the steps, so that the
    needle-sharp peaks of strong sources are found too, until they are under `tolerance`.
    """
    points = np.array(starts, dtype=float)
    lowest = cost(points[:, None], np.arange(len(points)))[:, 0]
    steps = np.full(len(points), problem.spacing / 4 if problem.head.continuous else 0.0)
    for _ in range(40):
        live = np.flatnonzero(steps > tolerance)
        if not len(live):
            break
        here, step = points[live, None], steps[live, None, None]
        around = cost(here + step * _STENCIL, live) - lowest[live, None]
        moves = _newton(around)[:, None] * _LENGTHS
        downhill = _STENCIL[np.argmin(around, axis=1), None]
        trials = problem.head.confine(here + step * np.concatenate([moves, downhill], axis=1))
        costs = cost(trials, live)
        rows, best = np.arange(len(live)), np.argmin(costs, axis=1)
        better = costs[rows, best] < lowest[live]
        moved = np.linalg.norm(trials[rows, best] - points[live], axis=1) * better
        points[live[better]] = trials[rows, best][better]
        lowest[live[better]] = costs[rows, best][better]
        steps[live] = np.clip(moved / 3, steps[live] / 8, problem.spacing / 4)
    return points, lowest


def _newton(around: Array) -> Array:
    """The step, in stencil units and at most 8 of them, from the rise of the cost around."""
    gradient = (around[:, :3] - around[:, 3:6]) / 2
    curvature = around[:, :3] + around[:, 3:6]
    hessian = curvature[:, None] * _AXES
    for n, (i, j) in enumerate(((0, 1), (0, 2), (1, 2))):
        mixed = around[:, 6 + n] + around[:, 9 + n] - curvature[:, i] - curvature[:, j]
        hessian[:, i, j] = hessian[:, j, i] = mixed / 2
    values, vectors = np.linalg.eigh(hessian)
    values = np.maximum(np.abs(values), np.linalg.norm(gradient, axis=1)[:, None] / 8 + 1e-300)
    return np.asarray(-np.einsum("sij,sj,skj,sk->si", vectors, 1 / values, vectors, gradient))


def refined_peaks(
    problem: Problem, values: Array, count: int, cost: Callable[[Array], Array], spare: int = 4
) -> Array:
    """Up to `count` distinct peaks of a map, ranked by `cost` (of a list of points) once refined.

    A sharp peak between grid points looks low on the grid, so `spare` more are tried.
    """
    if count == 0:
        return np.zeros((0, 3))
    reach = (1.8 if problem.head.continuous else 2.5) * problem.spacing
    reach = reach if problem.cortex is None else max(reach, ACROSS_FOLDS)
    starts = problem.grid[peaks(problem.grid, values, count + spare, reach)]
    points, costs = refine(
        problem, starts, lambda trials, _: cost(trials.reshape(-1, 3)).reshape(trials.shape[:2])
    )
    kept: list[Array] = []
    for point in points[np.argsort(costs)]:
        if all(np.linalg.norm(point - other) > problem.spacing for other in kept):
            kept.append(point)
    return np.array(kept[:count])
