"""Cross-fitting: filters that measure each trial with dipoles fitted to other trials.

A dipole's position, orientation and sign are biased toward the noise of the trials that it was
fitted to. So those trials are split into five folds, and each fold is measured with dipoles fitted
again to the two folds that follow it. No two folds are each other's training data, so their
amplitudes are uncorrelated and the usual standard error is valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, span, unit
from quietfield.core.source import peak_sign
from quietfield.head.grid import thin
from quietfield.methods.linear.multi_source import multi_source_filters
from quietfield.methods.problem import Problem

FOLDS = 5
CLEAR = 5.0  # standard errors; a search over positions and times finds less than this in noise
STEP = 0.002  # metres, the step of the derivative of a field with respect to position
SPACING = 0.02  # metres between the grid points at which a weak source is searched for again


@dataclass(frozen=True, eq=False)
class DipoleFields:
    """The whitened fields needed to fit the sources again. They are stored with the result.

    `patterns` (sources, rank) are the sources' fields. `changes` (sources, n, rank) span what a
    small rotation or shift adds to each. `grid` (points, k, rank) is the whole brain's lead field.
    """

    whitener: Array = field(repr=False)
    patterns: Array = field(repr=False)
    changes: Array = field(repr=False)
    grid: Array = field(repr=False)

    @classmethod
    def of(
        cls, problem: Problem, positions: Array, orientations: Array, patterns: Array
    ) -> "DipoleFields":
        lead = problem.field
        changes = [lead.at(positions)[1]]
        for step in STEP * np.eye(3):
            ahead = lead.patterns(problem.head.confine(positions + step), orientations)
            behind = lead.patterns(problem.head.confine(positions - step), orientations)
            changes.append((ahead - behind)[:, None])
        grid = lead.at(problem.grid[thin(problem.grid, SPACING)])[1]
        return cls(problem.noise.whitener, patterns, np.hstack(changes), grid.astype(np.float32))


@dataclass(frozen=True, eq=False)
class Fitted:
    """Trials of one condition, by their indices, and their mean's weight in the localized data."""

    trials: Array
    weight: float


def cross_fitted(
    fields: DipoleFields, data: Array, groups: Sequence[Fitted]
) -> tuple[Array, list[int]]:
    """Filters (trials, sources, rank), and the sources that some fold had to search for again.

    `data` (trials, rank, times) are whitened, and cover the window that was localized. A trial that
    is in none of the `groups` gets the result's own filters.
    """
    own = multi_source_filters(fields.patterns)
    filters = np.tile(own, (len(data), 1, 1))
    whole = _average(data, groups)
    weak = set()
    for fold in range(FOLDS):
        held_out = np.concatenate([group.trials[fold::FOLDS] for group in groups])
        training = [_following(group, fold) for group in groups]
        average = _average(data, training)
        for source, weights in enumerate(own):
            others = span(np.delete(fields.patterns, source, axis=0).T)
            if _is_clear(weights @ data, groups, training):
                changes = _without(fields.changes[source], others)
                filters[held_out, source] = _adjusted(weights, changes, whole, average)
            else:
                found = _best_dipole(_without(fields.grid, others), average)
                filters[held_out, source] = np.linalg.norm(weights) * found
                weak.add(source)
    return filters, sorted(weak)


def _following(group: Fitted, fold: int) -> Fitted:
    ahead = (np.arange(len(group.trials)) - fold) % FOLDS
    return Fitted(group.trials[(ahead >= 1) & (ahead <= FOLDS // 2)], group.weight)


def _average(data: Array, groups: Sequence[Fitted]) -> Array:
    return np.asarray(sum(group.weight * data[group.trials].mean(axis=0) for group in groups))


def _without(fields: Array, others: Array) -> Array:
    return np.asarray(fields - fields @ others @ others.T)


def _is_clear(courses: Array, groups: Sequence[Fitted], training: Sequence[Fitted]) -> bool:
    """Whether the training trials alone show the source, at one time or over a stretch of time."""
    for width in (1, 4, 16):
        if width > courses.shape[1]:
            break
        smooth = np.lib.stride_tricks.sliding_window_view(courses, width, axis=1).mean(axis=2)
        variance = sum(
            group.weight**2 * smooth[group.trials].var(axis=0, ddof=1).mean() / len(part.trials)
            for group, part in zip(groups, training, strict=True)
        )
        if np.abs(_average(smooth, training)).max() > CLEAR * np.sqrt(variance):
            return True
    return False


def _adjusted(weights: Array, changes: Array, whole: Array, training: Array) -> Array:
    """The filter after one Gauss-Newton step from the fit to all trials toward the training fit.

    The step is orthogonal to the source's field, so the filter's gain for that source stays 1.
    """
    course = weights @ whole
    departure = (training - whole) @ course / (course @ course)
    directions = span(_without(unit(changes), unit(weights)[:, None]).T, 1e-3)
    return np.asarray(weights + (weights @ weights) * directions @ (directions.T @ departure))


def _best_dipole(grid: Array, data: Array) -> Array:
    """The unit field of the fixed dipole that fits best, signed so that its peak is positive."""
    bases = matrix_power(gram(grid), -0.5, 1e-6) @ grid
    powers, axes = np.linalg.eigh(gram(bases @ data))
    best = powers[:, -1].argmax()
    found = axes[best, :, -1] @ bases[best]
    return np.asarray(found * peak_sign(found @ data))
