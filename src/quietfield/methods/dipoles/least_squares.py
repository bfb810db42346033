"""The least-squares fit of one dipole, or of one mirror pair, to each of many fields at once.

The fields are a window's samples or the maps of an ICA. Each has a fixed number of dipoles, so
there is no set of sources to search for, and all fields take their steps together.
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, least_squares, matrix_power, transform
from quietfield.base.compute import blocks, parallel_map
from quietfield.head.grid import thin
from quietfield.head.model import BLOCK_POINTS
from quietfield.methods.problem import Problem
from quietfield.methods.refine import refine
from quietfield.model.prior import MIDLINE
from quietfield.model.source import CONTINUOUS
from quietfield.model.space import SCAN_SPACING

LAST_STEP = 5e-5  # metres; the cost is smooth, so further steps would move a fit by under 0.1 mm
NUDGE = 1e-5  # metres, over which the slope of a field is taken
BRAIN_SIZE = 0.04  # metres: the deviation of a position about which the data say nothing


@dataclass(frozen=True, eq=False)
class DipoleFits:
    """`positions` and `moments` are (fields, dipoles, 3), and `parts` (fields, dipoles, rank) are
    the dipoles' whitened fields. `covariances` are those of the positions, from the noise alone."""

    positions: Array
    moments: Array
    parts: Array
    covariances: Array


def best_places(problem: Problem, data: Array, mirror: Array | None = None) -> Array:
    """(fields, dipoles, 3) for the whitened `data` (fields, rank).

    Each field gets one dipole or, with a `mirror` (3, 4) that leads to a place's mirror image, two.
    """
    field = problem.field.for_scan(problem.grid)  # its error moves a fit by far less than a step
    grid = problem.grid
    if problem.head.continuous or mirror is not None:
        grid = grid[thin(grid, SCAN_SPACING)]
    if mirror is not None:
        to_the_right = (grid - transform(mirror, grid))[:, 0]
        grid = grid[to_the_right >= min(MIDLINE, to_the_right.max())]

    def places(points: Array) -> Array:
        if mirror is None:
            return points[..., None, :]
        return np.stack([points, problem.head.confine(transform(mirror, points))], axis=-2)

    def frames(points: Array) -> Array:
        """Orthonormal rows that span the fields of the dipoles."""
        gain = field.at(places(points))[1].reshape(*points.shape[:-1], -1, data.shape[1])
        return np.asarray(matrix_power(gram(gain), -0.5) @ gain)

    def scanned(block: slice) -> tuple[Array, Array]:
        rows = frames(grid[block])
        loads = (rows.reshape(-1, data.shape[1]) @ data.T).reshape(*rows.shape[:2], -1)
        explained = np.sum(loads**2, axis=1)
        return explained.max(axis=0), block.start + explained.argmax(axis=0)

    each = parallel_map(scanned, blocks(len(grid), BLOCK_POINTS))
    heights, indices = map(np.array, zip(*each, strict=True))
    starts = grid[indices[heights.argmax(axis=0), np.arange(len(data))]]

    def refined(block: slice) -> Array:
        def cost(points: Array, which: Array) -> Array:
            gain = field.at(places(points))[1].reshape(*points.shape[:2], -1, data.shape[1])
            loads = gain @ data[block][which, None, :, None]
            return np.asarray(-np.sum(loads * (matrix_power(gram(gain), -1) @ loads), axis=(2, 3)))

        return refine(problem, starts[block], cost, LAST_STEP)[0]

    return places(np.concatenate(parallel_map(refined, blocks(len(data), 32))))


def fitted_at(
    problem: Problem, data: Array, positions: Array, correlated: float = 1.0
) -> DipoleFits:
    """The moments at those `positions` (fields, dipoles, 3), and how well the places are known.

    A poor fit widens the covariances. So many `correlated` values of what it leaves count as one.
    """
    (count, dipoles), rank = positions.shape[:2], data.shape[1]
    axes, gain = problem.field.at(positions)
    rows = gain.reshape(count, -1, rank)
    along = least_squares(rows, data[..., None]).reshape(count * dipoles, 1, -1)
    moments = (along @ axes).reshape(positions.shape)
    parts = (along @ gain).reshape(count, dipoles, rank)
    if not problem.head.continuous:
        between = np.eye(3) * problem.spacing**2 / 10
        return DipoleFits(positions, moments, parts, np.tile(between, (count, dipoles, 1, 1)))
    nudged = problem.field.patterns(
        positions[:, :, None] + NUDGE * np.eye(3), np.repeat(moments.reshape(-1, 3), 3, axis=0)
    )
    slopes = (nudged.reshape(count, dipoles, 3, rank) - parts[:, :, None]) / NUDGE
    slopes = slopes.reshape(count, 3 * dipoles, rank)
    slopes -= least_squares(rows, slopes.mT).mT @ rows
    left = np.sum((data - parts.sum(axis=1)) ** 2, axis=1)
    variances = np.maximum(1, correlated * left / max(rank - CONTINUOUS * dipoles, 1))
    information = gram(slopes.reshape(count, dipoles, 3, rank)) / variances[:, None, None, None]
    covariances = np.linalg.inv(information + np.eye(3) / BRAIN_SIZE**2)
    return DipoleFits(positions, moments, parts, covariances)
