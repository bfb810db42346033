"""One dipole for each sample (Sekihara 1997, section IV)."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, least_squares, matrix_power, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import require_range
from quietfield.base.limits import MAX_TEMPORAL_SAMPLES, require_count
from quietfield.core.estimate import Estimate, Track
from quietfield.core.source import along_main_axis
from quietfield.core.warning import warn
from quietfield.head.grid import thin
from quietfield.head.model import BLOCK_POINTS
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refine
from quietfield.methods.subspace.signal import count_sources, decompose

SAME_PLACE = 0.025  # metres
LAST_STEP = 5e-5  # the cost is smooth, so further steps would move it by under 0.1 mm


@dataclass(frozen=True, kw_only=True)
class MovingDipole(Method):
    """The best single dipole at each sample, in `Result.track`.

    The sources are the distinct places that the track visits, each at its strongest sample.

    Attributes:
        min_gof: Samples whose whitened goodness of fit is lower are not accepted. The paper
            took 0.95, on 37 unwhitened channels; whitened fits of many channels lie far lower.
    """

    name: ClassVar[str] = "moving-dipole"
    counts_courses: ClassVar[bool] = True
    by_sample: ClassVar[bool] = True

    min_gof: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("min_gof", self.min_gof, 0.0, 1.0)

    def solve(self, problem: Problem) -> Estimate:
        rank, n_times = problem.whitened.shape
        require_count(
            n_times,
            10 * MAX_TEMPORAL_SAMPLES,
            "samples for moving-dipole",
            "Shorten the window, or resample.",
        )
        problem.require_count(
            min(n_times, rank // 3), f"the data have rank {rank} and {n_times} samples"
        )
        data = problem.whitened.T
        starts = sample_starts(problem, data)
        parts = parallel_map(
            lambda b: fit_samples(problem, data[b], starts[b]), blocks(n_times, 32)
        )
        positions, vectors, modelled, covariances = (
            np.concatenate(each) for each in zip(*parts, strict=True)
        )
        from_noise, covariances = (
            covariances,
            covariances + problem.head_error.covariance(positions),
        )
        explained = np.sum(modelled**2, axis=1)
        gof = explained / np.maximum(np.sum(data**2, axis=1), 1e-300)
        accepted = (gof >= self.min_gof) & (explained > 0)
        track = Track(
            positions, unit(vectors), np.linalg.norm(vectors, axis=1), gof, covariances, accepted
        )
        if not accepted.any():
            warn("no_sample_accepted", min_gof=self.min_gof, best=gof.max())

        eigenvalues = decompose(problem.whitened)[0]
        count = count_sources(problem, eigenvalues, self.test(problem), self.false_alarm_rate)
        best = np.zeros(0, dtype=int)
        for sample in np.flatnonzero(accepted)[np.argsort(-explained[accepted], kind="stable")]:
            if len(best) < count and np.all(
                np.linalg.norm(positions[best] - positions[sample], axis=1) > SAME_PLACE
            ):
                best = np.append(best, sample)
        sources = []
        if len(best):
            axes, gain = problem.field.at(positions[best])
            moments = least_squares(gain.reshape(-1, rank), problem.whitened).reshape(
                *gain.shape[:2], -1
            )
            found = map(along_main_axis, positions[best], axes, moments, covariances[best])
            sources = [
                replace(s, noise_covariance=c) for s, c in zip(found, from_noise[best], strict=True)
            ]
        if count > 1:
            warn("several_sources_one_dipole")
        return Estimate(sources, eigenvalues=eigenvalues, track=track, modelled=modelled.T)


def sample_starts(problem: Problem, data: Array) -> Array:
    """For each sample, the best point of a coarse grid, or of all points if sources sit on them."""
    grid = problem.grid[thin(problem.grid, 0.01)] if problem.head.continuous else problem.grid
    field = problem.field.for_scan(problem.grid)

    def best(block: slice) -> tuple[Array, Array]:
        gain = field.at(grid[block])[1]
        frames = (matrix_power(gram(gain), -0.5) @ gain).reshape(-1, gain.shape[2])
        explained = np.sum((frames @ data.T).reshape(*gain.shape[:2], -1) ** 2, axis=1)
        return explained.max(axis=0), block.start + explained.argmax(axis=0)

    heights, indices = map(
        np.array, zip(*parallel_map(best, blocks(len(grid), BLOCK_POINTS)), strict=True)
    )
    return np.asarray(grid[indices[heights.argmax(axis=0), np.arange(len(data))]])


def fit_samples(problem: Problem, data: Array, starts: Array) -> tuple[Array, Array, Array, Array]:
    """Positions, moment vectors, whitened fields and position covariances."""
    field = problem.field.for_scan(problem.grid)  # its error moves a fit by far less than a step

    def cost(points: Array, which: Array) -> Array:
        gain = field.at(points)[1].reshape(*points.shape[:2], -1, data.shape[1])
        loads = gain @ data[which, None, :, None]
        return np.asarray(-np.sum(loads * (matrix_power(gram(gain), -1) @ loads), axis=(2, 3)))

    positions = refine(problem, starts, cost, LAST_STEP)[0]
    axes, gain = problem.field.at(positions)
    moments = least_squares(gain, data[..., None]).swapaxes(1, 2)
    vectors, modelled = (moments @ axes)[:, 0], (moments @ gain)[:, 0]
    if not problem.head.continuous:
        return (
            positions,
            vectors,
            modelled,
            np.tile(np.eye(3) * problem.spacing**2 / 10, (len(data), 1, 1)),
        )
    nudge = 1e-5
    nudged = problem.field.patterns(
        positions[:, None] + nudge * np.eye(3), np.repeat(vectors, 3, axis=0)
    )
    slopes = (nudged.reshape(len(data), 3, -1) - modelled[:, None]) / nudge
    slopes -= least_squares(gain, slopes.swapaxes(1, 2)).swapaxes(1, 2) @ gain
    # A poor fit widens the region; without data it is the size of a brain.
    misfit = np.maximum(1, np.sum((data - modelled) ** 2, axis=1) / max(data.shape[1] - 5, 1))
    return (
        positions,
        vectors,
        modelled,
        np.linalg.inv(gram(slopes) / misfit[:, None, None] + np.eye(3) / 0.04**2),
    )
