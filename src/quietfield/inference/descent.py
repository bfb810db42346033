"""The nearest peak of the posterior, and the curvature there."""

import itertools
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from quietfield.base.arrays import Array
from quietfield.model.model import Model
from quietfield.model.prior import prior_precision
from quietfield.model.source import (
    CONTINUOUS,
    IS_SHIFT,
    copies,
    joined,
    moved,
)
from quietfield.model.space import POINTS
from quietfield.model.target import Target, loaded, near

NUDGE = np.array([1e-6, 1e-6, 1e-6, 1e-4, 1e-4])  # metres, and radians in two directions
VAGUE = np.array([0.02, 0.02, 0.02, 1.0, 1.0])  # what is known without data
DAMPINGS = np.array([0.0, 1, 8, 64, 512, 1e4, 1e6])
MOST_STEPS, MOST_ROUNDS = 30, 5
OCCAM = 10.0  # about the log of the prior's volume over the posterior's, for a faint dipole


@dataclass(frozen=True, eq=False)
class Fit:
    """Dipoles, the level of the model's error, and their log posterior."""

    sources: Array
    level: int
    value: float

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def merit(self) -> float:
        """A rough log evidence. It steers the search; the sampler weighs the peaks exactly."""
        return self.value - OCCAM * len(self)


def scored(target: Target, sources: Array, level: int) -> Fit:
    return Fit(sources, level, sum(loaded(target, sources, level)[1:]))


@cache
def _vague(count: int) -> Array:
    """The precision that so many sources have without data."""
    return np.diag(np.tile(VAGUE**-2, count))


def curvature(model: Model, fit: Fit, noise_alone: bool = False) -> tuple[Array, Array]:
    """The log posterior's gradient in five numbers for each dipole, and the Gauss–Newton matrix.

    With F the slopes of the modelled data, G the fields and P the precision, summed over modes,
    H = (F P Fᵀ − F P Gᵀ M⁻¹ G P Fᵀ) / s²: the time courses are solved for.
    """
    sources, count, space = fit.sources, len(fit), model.geometry.space
    nudges = np.where((sources["position"] > space.box.mean(axis=0)), -NUDGE[:3], NUDGE[:3])
    nudges = np.hstack([nudges, np.full((count, 2), NUDGE[3])]).ravel()  # shifts point inward
    owners, kinds = np.divmod(np.arange(len(nudges)), CONTINUOUS)
    nudged = moved(sources, np.diag(nudges).reshape(-1, count, CONTINUOUS))
    values, gains = near(model.target, sources, fit.level, nudged, np.full(len(nudged), fit.level))
    found = model.courses(sources, -1 if noise_alone else fit.level)
    free = np.isfinite(values) & ((space.kind != POINTS) | ~IS_SHIFT[kinds])
    apart = (gains - found.gains).reshape(len(owners), count, model.fields, -1)
    slopes = apart[np.arange(len(owners)), owners] / nudges[:, None, None]
    slopes[~free] = 0
    courses = found.mean.reshape(-1, count, model.fields)[:, owners]
    changes = np.einsum("jaf,afr->jar", courses, slopes)
    weighted = found.precisions[:, None] * changes
    coupling = weighted @ found.gains.T
    each = weighted @ changes.mT - coupling @ found.covariance @ coupling.mT
    hessian = each.sum(axis=0) / found.scale
    prior, shifts = model.prior, np.flatnonzero(IS_SHIFT[kinds])
    tied = prior_precision(
        sources, prior.mirror if prior.anatomical else None, prior.sites.precisions
    )
    is_free = free[shifts]
    hessian[shifts[:, None], shifts] += tied.reshape(3 * count, -1) * is_free * is_free[:, None]
    gradient = np.where(free, values - fit.value, 0) / nudges
    return gradient, (hessian + hessian.T) / 2 + _vague(count)


def _best(target: Target, fit: Fit, candidates: Array, levels: Array) -> Fit:
    values = near(target, fit.sources, fit.level, candidates, levels)[0]
    best = int(np.argmax(values))
    better = values[best] > fit.value + 1e-9 * abs(fit.value) ** 0.5
    return Fit(candidates[best], int(levels[best]), float(values[best])) if better else fit


def _step(model: Model, fit: Fit) -> Fit:
    """The best of several Levenberg–Marquardt steps."""
    gradient, hessian = curvature(model, fit)
    damped = hessian + DAMPINGS[:, None, None] * _vague(len(fit))
    steps = np.linalg.solve(damped, gradient[:, None]).reshape(-1, len(fit), CONTINUOUS)
    trials = moved(fit.sources, np.concatenate([steps, steps[:1] / 3]))
    if not model.geometry.on_points:
        trials["position"] = model.geometry.head.confine(trials["position"])
    return _best(model.target, fit, trials, np.full(len(trials), fit.level))


@cache
def _levels_about(level: int, count: int) -> Array:
    """The error levels next to that one on their square grid, and those in its row and column."""
    side = math.isqrt(count)
    apart = np.abs(np.array(np.divmod(np.arange(side**2), side)).T - divmod(level, side))
    return np.flatnonzero((apart.max(axis=1) == 1) | (apart.min(axis=1) == 0))


def _neighbours(target: Target, fit: Fit) -> tuple[Array, Array]:
    """Candidates that differ from the fit in one discrete parameter, and their error levels.

    Each change is made to each source alone, and to all together, as a mirror pair needs.
    """
    space, terms, count = target.space, target.terms, len(fit)
    steps = [("strength", step) for step in (1, -1, 3, -3)]
    steps += [("spread", step) for step in (1, -1, 2) if len(terms.across) > 1]
    steps += itertools.product(("start", "stop") * (terms.steps > 1), (1, -1, 3, -3))
    chosen = np.vstack([np.eye(count, dtype=bool), np.ones(count, dtype=bool)])
    changed = copies(fit.sources, (count + 1) * (len(steps) + len(terms.variances)))
    changed = changed.reshape(count + 1, -1, count)
    for index, (name, step) in enumerate(steps):
        changed[name][:, index] += step * chosen
    for course in range(len(terms.variances)):
        changed["course"][:, len(steps) + course][chosen] = course
    found = [changed.reshape(-1, count)]
    for d in range(count * (space.kind == POINTS)):
        nodes = space.neighbours[fit.sources["node"][d]]
        found.append(shifted := copies(fit.sources, len(nodes)))
        shifted["position"][:, d] = space.points[nodes]
        shifted["node"][:, d] = nodes
    levels = _levels_about(fit.level, len(terms.precisions))
    same = np.full(sum(map(len, found)), fit.level)
    return joined(*found, copies(fit.sources, len(levels))), np.append(same, levels)


def climb(target: Target, fit: Fit) -> Fit:
    """The best of all that is discrete."""
    while (better := _best(target, fit, *_neighbours(target, fit))).value > fit.value + 0.01:
        fit = better
    return fit


def refine(model: Model, sources: Array, level: int, enough: float = 0.1) -> Fit:
    """Climb and step in turns, until a step gains less than `enough`."""
    fit = scored(model.target, sources, level)
    if not len(sources) or not np.isfinite(fit.value):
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
