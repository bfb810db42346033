"""The nearest peak of the posterior, and the curvature there."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.model.model import Model
from quietfield.model.prior import pair_precision
from quietfield.model.space import LEVEL, NODE, POINTS, SHAPE, SPREAD, START, STOP
from quietfield.model.target import Target, loaded, near

NUDGE = np.array([1e-6, 1e-6, 1e-6, 1e-4, 1e-4])  # metres, and radians in two directions
VAGUE = np.array([0.02, 0.02, 0.02, 1.0, 1.0])  # what is known without data
DAMPINGS = np.array([0.0, 1, 8, 64, 512, 1e4, 1e6])
MOST_STEPS, MOST_ROUNDS = 30, 5


@dataclass(frozen=True, eq=False)
class Fit:
    """Dipoles, the rung of the model's error, and their log posterior."""

    rows: Array
    rung: int
    value: float

    def __len__(self) -> int:
        return len(self.rows)


def scored(target: Target, rows: Array, rung: int) -> Fit:
    return Fit(rows, rung, sum(loaded(target, rows, rung)[1:]))


def across(orientations: Array) -> Array:
    """(..., 2, 3): two directions at right angles to each orientation."""
    helper = np.eye(3)[np.argmin(np.abs(orientations), axis=-1)]
    first = unit(helper - orientations * np.vecdot(helper, orientations)[..., None])
    x, y = [1, 2, 0], [2, 0, 1]
    second = orientations[..., x] * first[..., y] - orientations[..., y] * first[..., x]
    return np.stack([first, second], axis=-2)


def _moved(rows: Array, steps: Array) -> Array:
    """(n, dipoles, WIDTH), after steps (n, dipoles, 5) in position and `across` the orientation."""
    moved = np.tile(rows, (len(steps), 1, 1))
    moved[..., :3] += steps[..., :3]
    turned = unit(rows[:, 3:6] + np.einsum("ndk,dkx->ndx", steps[..., 3:], across(rows[:, 3:6])))
    moved[..., 3:6] = np.where(steps[..., 3:].any(axis=2, keepdims=True), turned, rows[:, 3:6])
    return moved


def curvature(model: Model, fit: Fit, noise_alone: bool = False) -> tuple[Array, Array]:
    """The log posterior's gradient in five numbers for each dipole, and the Gauss–Newton matrix.

    With F the slopes of the modelled data, G the fields and P the precision, summed over modes,
    H = (F P Fᵀ − F P Gᵀ M⁻¹ G P Fᵀ) / s²: the time courses are solved for.
    """
    rows, count, space = fit.rows, len(fit), model.geometry.space
    nudges = np.tile(NUDGE, (count, 1))
    nudges[:, :3] *= np.where(rows[:, :3] > space.box.mean(axis=0), -1, 1)  # inward
    nudges, owners = nudges.ravel(), np.repeat(np.arange(count), 5)
    nudged = _moved(rows, np.diag(nudges).reshape(-1, count, 5))
    values, gains = near(model.target, rows, fit.rung, nudged, np.full(len(nudged), fit.rung))
    found = model.courses(rows, -1 if noise_alone else fit.rung)
    free = np.isfinite(values) & ((space.kind != POINTS) | (np.arange(5 * count) % 5 > 2))
    apart = (gains - found.gains).reshape(len(owners), count, model.fields, -1)
    slopes = apart[np.arange(len(owners)), owners] / nudges[:, None, None]
    slopes[~free] = 0
    courses = found.mean.reshape(-1, count, model.fields)[:, owners]
    changes = np.einsum("jaf,afr->jar", courses, slopes)
    weighted = found.precisions[:, None] * changes
    coupling = weighted @ found.gains.T
    each = weighted @ changes.mT - coupling @ found.covariance @ coupling.mT
    hessian = each.sum(axis=0) / found.scale
    hessian += pair_precision(model.prior, rows) * np.outer(free, free)
    gradient = np.where(free, values - fit.value, 0) / nudges
    return gradient, (hessian + hessian.T) / 2 + np.diag(np.tile(VAGUE**-2, count))


def _best(target: Target, fit: Fit, candidates: Array, rungs: Array) -> Fit:
    values = near(target, fit.rows, fit.rung, candidates, rungs)[0]
    best = int(np.argmax(values))
    better = values[best] > fit.value + 1e-9 * abs(fit.value) ** 0.5
    return Fit(candidates[best], int(rungs[best]), float(values[best])) if better else fit


def _step(model: Model, fit: Fit) -> Fit:
    """The best of several Levenberg–Marquardt steps."""
    gradient, hessian = curvature(model, fit)
    damped = hessian + DAMPINGS[:, None, None] * np.diag(np.tile(VAGUE**-2, len(fit)))
    steps = np.linalg.solve(damped, gradient[:, None]).reshape(-1, len(fit), 5)
    trials = _moved(fit.rows, np.concatenate([steps, steps[:1] / 3]))
    if not model.geometry.on_points:
        trials[..., :3] = model.geometry.head.confine(trials[..., :3])
    return _best(model.target, fit, trials, np.full(len(trials), fit.rung))


def _neighbours(target: Target, fit: Fit) -> tuple[Array, Array]:
    """What differs in a level, a shape, a range, a point or the rung. Twins change together."""
    space, terms, count = target.space, target.terms, len(fit)
    changes = [(LEVEL, step) for step in (1, -1, 3, -3)]
    changes += [(SPREAD, step) for step in (1, -1, 2) if len(terms.across) > 1]
    changes += itertools.product((START, STOP) * (terms.steps > 1), (1, -1, 3, -3))
    found = []
    for chosen in (*range(count), slice(None)):
        for column, step in changes:
            found.append(rows := fit.rows.copy())
            rows[chosen, column] += step
        for shape in range(len(terms.variances)):
            found.append(rows := fit.rows.copy())
            rows[chosen, SHAPE] = shape
    for d in range(count * (space.kind == POINTS)):
        for node in space.neighbours[int(fit.rows[d, NODE])]:
            found.append(rows := fit.rows.copy())
            rows[d, :3], rows[d, NODE] = space.points[node], node
    side = math.isqrt(len(terms.precisions))
    apart = np.abs(np.array(np.divmod(np.arange(side**2), side)).T - divmod(fit.rung, side))
    rungs = np.flatnonzero((apart.max(axis=1) == 1) | (apart.min(axis=1) == 0))
    return np.array(found + [fit.rows] * len(rungs)), np.append([fit.rung] * len(found), rungs)


def climb(target: Target, fit: Fit) -> Fit:
    """The best of all that is discrete."""
    while (better := _best(target, fit, *_neighbours(target, fit))).value > fit.value + 0.01:
        fit = better
    return fit


def refine(model: Model, rows: Array, rung: int, enough: float = 0.1) -> Fit:
    """Climb and step in turns, until a step gains less than `enough`."""
    fit = scored(model.target, rows, rung)
    if not len(rows) or not np.isfinite(fit.value):
        return fit
    fit = climb(model.target, fit)
    for _ in range(MOST_ROUNDS):
        for _ in range(MOST_STEPS):
            before, fit = fit, _step(model, fit)
            if fit.value < before.value + enough:
                break
        before, fit = fit, climb(model.target, fit)
        if fit.value < before.value + 10 * enough:
            break
    return fit
