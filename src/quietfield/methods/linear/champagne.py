"""Champagne (Wipf 2010): a sparse map by Bayesian learning, and a test of its sources."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, span
from quietfield.base.compute import parallel_map
from quietfield.base.errors import require_range
from quietfield.core.details import Details, ResponseTest
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.head.error import HeadError
from quietfield.head.model import Field
from quietfield.methods.counts import MOST_SOURCES, check_count, is_inside
from quietfield.methods.linear.sparse import Learning, Model, normalized, pulls
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refine
from quietfield.methods.single import orthonormal, scan_single
from quietfield.methods.subspace.music import fit_at, fixed_dipoles
from quietfield.methods.subspace.signal import (
    decompose,
    noise_ceiling,
)
from quietfield.noise.maxima import Maxima
from quietfield.noise.model import HeldOut

MOST_POWER = 1e4  # the largest power of a component over the noise; above it, grid error dominates
MOST_ADDED = 400  # the most points that are added from the fine grid
MERGED = 0.015  # metres, within which points are merged into one source
COURSES = 8  # the strongest time courses of a window, on which a dipole is tested
MISFIT = 0.3  # the share of the sources' field that an inexact head may leave unexplained


@dataclass(frozen=True, kw_only=True)
class Learned(Details):
    """The cost and the number of remaining points after each update."""

    cost: list[float]
    points: list[int]


@dataclass(frozen=True, kw_only=True)
class Champagne(Method):
    """Champagne (Wipf 2010): sparse Bayesian learning of the sources' variances.

    It learns a variance for each point, and prunes the points that the data do not need.

    Attributes:
        iterations: The largest number of updates on the coarse grid, and again on the fine one.
    """

    name: ClassVar[str] = "champagne"
    details_type: ClassVar[type[Details]] = Learned

    iterations: int = 40

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("iterations", self.iterations, 1, 10_000)

    def solve(self, problem: Problem) -> Estimate:
        rank = problem.noise.rank
        problem.require_count(rank // 3, f"the data have rank {rank}")
        values, vectors = decompose(problem.whitened)
        level = max(1.0, values[0] / MOST_POWER)
        learning = self._learn(problem, vectors * np.sqrt(values / level))
        power = np.zeros(len(problem.grid))
        power[learning.model.points] = learning.model.variances * level

        rate = self.false_alarm_rate
        maxima = _maxima(problem, rate)
        ceiling = maxima.threshold if maxima else noise_ceiling(problem, rate) * len(problem.times)
        floor = 1e-7 * values[0] * len(problem.times)
        candidates = _merged(problem, learning.model)
        dipoles = _choose(problem, candidates, max(ceiling, floor), self.test(problem))
        sources = fixed_dipoles(problem, dipoles.positions, dipoles.orientations)
        gains = [dipoles.without(i).gain(each.position)[0] for i, each in enumerate(sources)]
        pairs = sorted(zip(sources, gains, strict=True), key=lambda pair: -pair[0].amplitude)
        ranked = [pair for pair in pairs if is_inside(problem, pair[0].position)]
        sources = [source for source, _ in ranked]
        check_count(len(sources), problem.n_sources)
        details = Learned(cost=learning.costs, points=learning.sizes)
        if maxima is not None:
            sources = [replace(source, p_value=maxima.p_value(gain)) for source, gain in ranked]
            details = replace(details, test=maxima.record(gain for _, gain in ranked))
        source_map = SourceMap("source power over noise power", problem.grid, power)
        return Estimate(sources, source_map, values, details=details)

    def _learn(self, problem: Problem, signal: Array) -> Learning:
        """Learn on the coarse grid, then add the fine grid's points that lower the cost most."""
        field, grid = problem.field, problem.grid
        gain = scan_single(field, grid[problem.coarse], normalized)
        learning = Learning.start(signal, problem.coarse, gain)
        learning.descend(self.iterations)
        model = learning.model
        seen = field.through(model.root)
        wanted, price = scan_single(seen, grid, partial(pulls, model.residual)).T
        ratios = wanted / np.maximum(price, 1e-30)
        ratios[model.points] = 0
        best = np.argsort(-ratios)[: min(MOST_ADDED, np.sum(ratios > 1))]
        if len(best):
            learning.add(best, normalized(field.at(grid[best])[1]))
        learning.descend(self.iterations)
        return learning


def _merged(problem: Problem, model: Model) -> Array:
    """The centres of groups of neighbouring points, the strongest group first."""
    order = np.argsort(-model.variances)
    points, variances = problem.grid[model.points[order]], model.variances[order]
    groups = []
    while len(points):
        near = np.linalg.norm(points - points[0], axis=1) <= max(MERGED, 1.5 * problem.spacing)
        center = np.average(points[near], axis=0, weights=variances[near] + 1e-30)
        groups.append((variances[near].sum(), center if problem.head.continuous else points[0]))
        points, variances = points[~near], variances[~near]
    centers = [center for _, center in sorted(groups, key=lambda group: -group[0])]
    return problem.head.confine(np.reshape(centers, (-1, 3)))


@dataclass(frozen=True, eq=False)
class Dipoles:
    """A set of fixed dipoles with free time courses, and what one more would explain."""

    problem: Problem
    positions: Array
    orientations: Array

    def __len__(self) -> int:
        return len(self.positions)

    def without(self, index: int) -> "Dipoles":
        kept = np.arange(len(self)) != index
        return Dipoles(self.problem, self.positions[kept], self.orientations[kept])

    def _parts(self) -> tuple[Array, Array]:
        """An orthonormal basis of their fields, and the data that lie outside it."""
        data = self.problem.whitened
        if not len(self):
            return data[:, :0], data
        basis = span(self.problem.field.patterns(self.positions, self.orientations).T)
        return basis, data - basis @ (basis.T @ data)

    def gain(self, position: Array) -> tuple[float, float]:
        """The decrease in χ² from a dipole there, and the part that head-model error cannot cause.

        The residual that an inexact head model leaves of a source is small, and has that source's
        time course.
        """
        problem, (basis, rest) = self.problem, self._parts()
        whole = own = float(fit_at(problem, strongest(rest), basis, position)[0][0])
        if len(self) and problem.head_error != HeadError():
            moments = basis.T @ problem.whitened
            courses = span(moments.T)
            apart = strongest(rest - rest @ courses @ courses.T)
            own = float(fit_at(problem, apart, basis, position)[0][0])
            own = whole if whole - own > MISFIT**2 * np.sum(moments**2) else min(own, whole)
        return whole, own

    def joined_by(self, start: Array, move: bool = True) -> "Dipoles":
        """These dipoles and one more, at the best position near `start`."""
        problem, (basis, rest) = self.problem, self._parts()
        signal, points = strongest(rest), start[None]

        def cost(trials: Array, _: Array) -> Array:
            return -fit_at(problem, signal, basis, trials)[0].reshape(trials.shape[:2])

        points = refine(problem, points, cost)[0] if move else points
        direction = fit_at(problem, signal, basis, points)[1]
        return Dipoles(
            problem, np.vstack([self.positions, points]), np.vstack([self.orientations, direction])
        )

    def settled(self, sweeps: int) -> "Dipoles":
        """Move each dipole in turn to its best position, given the others."""
        dipoles = self
        for _ in range(sweeps if len(self) > 1 else 1):
            before = dipoles.positions
            for position in before:
                dipoles = dipoles.without(0).joined_by(position)
            if np.abs(dipoles.positions - before).max(initial=0) < 2e-5:
                break
        return dipoles


def _choose(
    problem: Problem, candidates: Array, ceiling: float, test: ResponseTest | None
) -> Dipoles:
    """Select the candidates that each explain more than noise can, given the others.

    The `test` decides whether there is any source at all.
    """
    asked, dipoles = problem.n_sources, Dipoles(problem, np.zeros((0, 3)), np.zeros((0, 3)))
    if asked is None and test is not None and not test.significant:
        return dipoles
    fewest = int(test is not None) if asked is None else asked
    most = min(MOST_SOURCES, problem.noise.rank // 3) if asked is None else asked
    waiting = list(candidates[: max(MOST_SOURCES, 2 * most)])
    while waiting and len(dipoles) < most:
        gains = [dipoles.gain(each)[asked is None] for each in waiting]
        # A dipole may explain more once moved.
        if len(dipoles) >= fewest and max(gains) <= 0.8 * ceiling:
            break
        dipoles = dipoles.joined_by(waiting.pop(int(np.argmax(gains))), move=False).settled(2)
    while True:
        dipoles = dipoles.settled(10)
        if len(dipoles) <= fewest:
            return dipoles
        places = dipoles.positions
        own = np.array([dipoles.without(i).gain(each)[1] for i, each in enumerate(places)])
        # Two dipoles that have drifted together cancel each other's fields to mimic a non-dipolar
        # one.
        crowded = np.sum(np.linalg.norm(places[:, None] - places, axis=2) < MERGED, axis=1) > 1
        failed = np.flatnonzero(crowded | ~(own > ceiling))
        if not len(failed):
            return dipoles
        dipoles = dipoles.without(int(failed[np.argmin(own[failed])]))


def strongest(windows: Array) -> Array:
    """Reduce windows to their strongest time courses, (..., rank, COURSES), by power iteration."""
    if windows.shape[-1] <= COURSES:
        return windows
    start = np.random.default_rng(0).standard_normal((windows.shape[-1], COURSES))
    courses = start.astype(windows.dtype)
    for _ in range(3):
        courses = np.linalg.qr(windows.swapaxes(-1, -2) @ (windows @ courses))[0]
    return np.asarray(windows @ courses)


def _maxima(problem: Problem, false_alarm_rate: float) -> Maxima | None:
    """The null distribution: the most that one dipole explains in each window of noise."""
    if not problem.null.can_test(false_alarm_rate):
        return None
    found = [_best_in(problem, part) for part in problem.null.parts]
    return Maxima(np.concatenate(found), problem.null.origin, false_alarm_rate)


def _best_in(problem: Problem, part: HeldOut) -> Array:
    whitener = part.model.whitener.astype(np.float32)
    signals = parallel_map(lambda each: strongest(whitener @ each.astype(np.float32)), part.windows)
    joined = np.hstack(signals)

    def best(gain: Array) -> Array:
        """Skip points whose total power is below another's power along a single direction."""
        gain = orthonormal(gain)
        seen = (gain.reshape(-1, len(joined)) @ joined).reshape(*gain.shape[:2], len(signals), -1)
        along = np.einsum("pkwt,pkwt->kpw", seen, seen)
        points, windows = np.nonzero(along.sum(axis=0) >= along.max(axis=(0, 1)))
        tops = np.zeros((1, len(signals)))
        np.maximum.at(tops[0], windows, np.linalg.eigvalsh(gram(seen[points, :, windows]))[:, -1])
        return tops

    field = Field.of(problem.head, part.model.whitener)
    return np.asarray(scan_single(field, problem.grid[problem.coarse], best).max(axis=0))
