"""One dipole or a mirror pair for each map of an ICA, by least squares."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, least_squares, matrix_power, transform, unit
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate
from quietfield.core.source import Source, along_main_axis
from quietfield.head.grid import thin
from quietfield.methods.dipoles.moving_dipole import LAST_STEP, fit_samples, sample_starts
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refine

# A pair must leave under these shares of the map, and of what one dipole leaves. Its sides lie so
# far apart, and the weaker has this share of the other's field.
PAIR_LEAVES, PAIR_GAINS, PAIR_APART, PAIR_BALANCE = 0.15, 0.4, 0.03, 0.3
ENOUGH = 0.04  # what one dipole may leave, with no pair tried
CORRELATED = 3.0  # what a fit leaves is smooth, so this many sensors count as one
AT_EDGE = 0.001


@dataclass(frozen=True, kw_only=True)
class ComponentDetails(Details):
    """`flag` is `eye`, `outside` for a dipole that is pressed against the skull, or None."""

    component: int
    residual_variance: float
    flag: str | None = None


@dataclass(frozen=True, kw_only=True)
class Component(Method):
    """The problem's samples are the maps, and its noise only weighs the sensors."""

    name: ClassVar[str] = "component"
    details_type: ClassVar[type[Details]] = ComponentDetails

    def solve(self, problem: Problem) -> Estimate:
        return fit_maps(problem, None)[0]


def fit_maps(problem: Problem, mirror: Array | None) -> list[Estimate]:
    """`mirror` (3, 4) leads to a place's mirror image. With None, each map gets one dipole."""
    sizes = np.linalg.norm(problem.whitened, axis=0) / 1e6  # so that the misfit sets the regions
    data = (problem.whitened / sizes).T
    positions, _, modelled, _ = fit_samples(problem, data, sample_starts(problem, data))
    left = np.sum((data - modelled) ** 2, axis=1) / 1e12
    places = [position[None] for position in positions]
    if mirror is not None and (poor := np.flatnonzero(left > ENOUGH)).size:
        for index, pair in zip(poor, _pairs(problem, data[poor], mirror), strict=True):
            fields = _fit(problem, pair, data[index])[2]
            rest, strengths = (
                np.sum((data[index] - fields.sum(0)) ** 2) / 1e12,
                np.linalg.norm(fields, axis=1),
            )
            gains = rest < min(PAIR_LEAVES, PAIR_GAINS * left[index])
            apart = np.linalg.norm(pair[0] - pair[1]) > PAIR_APART
            if gains and apart and strengths.min() > PAIR_BALANCE * strengths.max():
                places[index] = pair
    return [_estimate(problem, own, data[n], sizes[n], n) for n, own in enumerate(places)]


def _pairs(problem: Problem, data: Array, mirror: Array) -> Array:
    """(maps, 2, 3): the best mirror pair for each."""

    def both(points: Array) -> Array:
        return np.stack([points, problem.head.confine(transform(mirror, points))], axis=-2)

    def frames(points: Array) -> Array:
        gain = problem.field.at(both(points))[1].reshape(*points.shape[:-1], -1, data.shape[1])
        return np.asarray(matrix_power(gram(gain), -0.5, 1e-6) @ gain)

    def cost(points: Array, which: Array) -> Array:
        return np.asarray(-np.sum((frames(points) @ data[which, None, :, None]) ** 2, axis=(2, 3)))

    grid = problem.grid[thin(problem.grid, 0.014)]
    grid = grid[(grid - transform(mirror, grid))[:, 0] > PAIR_APART / 2]
    if not len(grid):
        return both(np.tile(problem.grid[0], (len(data), 1)))
    starts = grid[np.sum((frames(grid) @ data.T) ** 2, axis=1).argmax(axis=0)]
    return both(refine(problem, starts, cost, 4 * LAST_STEP)[0])


def _fit(problem: Problem, places: Array, values: Array) -> tuple[Array, Array, Array]:
    """The dipoles' gains, their moments along x, y and z, and their fields."""
    axes, gain = problem.field.at(places)
    moments = least_squares(gain.reshape(-1, len(values)), values[:, None]).reshape(
        len(places), 1, -1
    )
    return gain, (moments @ axes)[:, 0], (moments @ gain)[:, 0]


def _estimate(problem: Problem, places: Array, values: Array, size: float, number: int) -> Estimate:
    gain, vectors, fields = _fit(problem, places, values)
    left, nudge = float(np.sum((values - fields.sum(axis=0)) ** 2)), 1e-4
    sources: list[Source] = []
    for place, vector, field in zip(places, vectors, fields, strict=True):
        own: Array = np.eye(3) * problem.spacing**2 / 10
        if problem.head.continuous:
            nudged = problem.field.patterns(place + nudge * np.eye(3), np.tile(vector, (3, 1)))
            slopes, rows = (nudged - field) / nudge, gain.reshape(-1, len(values))
            slopes -= least_squares(rows, slopes.T).T @ rows
            variance = max(CORRELATED * left / max(len(values) - 6 * len(places), 1), 1.0)
            own = np.linalg.inv(gram(slopes) / variance + np.eye(3) / 0.04**2)
        source = along_main_axis(
            place, np.eye(3), size * vector[:, None], own + problem.head_error.covariance(place)
        )
        sources.append(replace(source, noise_covariance=own))
    outward = places + AT_EDGE * unit(places - problem.grid.mean(axis=0))
    outside = problem.head.continuous and not np.allclose(problem.head.confine(outward), outward)
    details = ComponentDetails(
        component=number, residual_variance=left / 1e12, flag="outside" if outside else None
    )
    return Estimate(sources, details=details, modelled=size * fields.sum(axis=0)[:, None])
