"""The model of a group: shared places, at which each person has moments of their own.

Person i's data y_i (components, modes), scaled to unit norm, are

    y_i = A_i(x)ᵀ·m_i + e_i,   m_i = c_i·μ + η_i
    c_i ~ N(0, 1),   η_i ~ N(0, Λ),   e_i ~ N(0, s_i²·I)

A_i are their lead fields at the places x. μ holds the usual orientation and course of each source,
and c_i is the person's size and sign. η_i is all that is their own: Λ has a variance for each
source and mode. The moments integrate out, and μ, Λ and the s_i are the likeliest. Since c_i has
either sign, the fit is blind to the signs and the labels that a permutation changes.

Neighbouring values of the noise are not independent, so `CORRELATED` count as one. And what is
wrong with the head model is wrong for everyone, so no group is worth more than `MOST_PEOPLE`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.group.data import GroupData
from quietfield.group.lattice import lattice, log_density
from quietfield.head.expected import BRAIN
from quietfield.model.prior import ASYMMETRY, MIDLINE

CORRELATED, MOST_PEOPLE = 3.0, 15.0
FLOOR = 0.005  # of a person's data, which no places explain
VAGUE = 0.2  # the variance of a moment before the data, where 1 would give all of their power
NUDGE, LONGEST_STEP = 0.003, 0.012
MIRROR = np.array([-1.0, 1, 1])


@dataclass(frozen=True, eq=False)
class Moments:
    """μ and the diagonal of Λ, each over (places, 3, modes)."""

    usual: Array
    own: Array

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(np.outer(self.usual, self.usual) + np.diag(self.own))

    @cached_property
    def precision(self) -> Array:
        return np.linalg.inv(self.covariance)


@dataclass(frozen=True, eq=False)
class Fit:
    """Each person's moments have the posterior mean `moments` (people, 3·places, modes) and the
    covariance `covariance`. `scales` are the s²."""

    places: Array
    gain: Array  # (people, 3·places, components)
    prior: Moments
    scales: Array
    moments: Array
    covariance: Array
    residual: Array
    score: float


@dataclass(frozen=True, eq=False)
class Slopes:
    """Each person's `gradient` (people, 3·places) of the log-likelihood, and its `information`.

    `whole` is the group's information once μ follows the places, as it does by `follow`.
    """

    gradient: Array
    information: Array
    whole: Array
    follow: Array


def worth(group: GroupData) -> float:
    """What each person's log-likelihood counts for."""
    return MOST_PEOPLE / (len(group.people) + MOST_PEOPLE)


def solved(
    group: GroupData, places: Array, prior: Moments, scales: Array, gain: Array | None = None
) -> Fit:
    """The moments' posterior, and the score with each scale moved to its best for that ratio."""
    count, components, modes = group.data.shape
    gain = (group.gains(places) if gain is None else gain).reshape(count, places.size, components)
    products = gain @ gain.mT / scales[:, None, None]
    precision = np.tile(prior.precision, (count, 1, 1))
    for mode in range(modes):
        precision[:, mode::modes, mode::modes] += products
    covariance = np.linalg.inv(precision)
    loads = (gain @ group.data).reshape(count, len(prior.own), 1) / scales[:, None, None]
    moments = (covariance @ loads).reshape(count, places.size, modes)
    residual = group.data - gain.mT @ moments
    left = np.sum(residual * group.data, axis=(1, 2)) + FLOOR
    freedom = group.sizes * modes / CORRELATED
    volumes = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(prior.covariance)[1]
    score = -worth(group) * float(np.sum(freedom * np.log(left) + volumes)) / 2 + log_prior(places)
    return Fit(places, gain, prior, left / freedom, moments, covariance, residual, score)


def started(group: GroupData, places: Array) -> Fit:
    modes = group.data.shape[2]
    vague = Moments(np.zeros(places.size * modes), np.full(places.size * modes, VAGUE))
    fit = solved(group, places, vague, CORRELATED / 4 / modes / group.sizes)
    for _ in range(4 * bool(len(places))):
        fit = _relearned(group, fit)
    return fit


def _relearned(group: GroupData, fit: Fit) -> Fit:
    """One step of expectation and maximisation, for μ, Λ and the scales."""
    flat = fit.moments.reshape(len(fit.moments), -1)
    second = flat.T @ flat / len(flat) + fit.covariance.mean(axis=0)
    values, vectors = np.linalg.eigh(second)
    usual = vectors[:, -1] * np.sqrt(max(values[-1] - values[:-1].mean(), 0))
    own = (np.diag(second) - usual**2).reshape(len(fit.places), 3, -1).mean(axis=1, keepdims=True)
    prior = Moments(usual, np.repeat(own, 3, axis=1).ravel() + 1e-5)
    return solved(group, fit.places, prior, fit.scales, fit.gain)


def log_prior(places: Array) -> float:
    """Grey matter, and mirror pairs, as for one person. A place has one twin at most."""
    if not len(places):
        return 0.0
    own = log_density(places)
    apart = np.sum((places[:, None] * MIRROR - places) ** 2, axis=2) / ASYMMETRY**2
    sides = np.outer(places[:, 0], places[:, 0]) ** 2
    odds = (sides / (sides + MIDLINE**4)) ** 2 * np.exp(-apart / 2 - (own[:, None] + own) / 2)
    odds = np.triu(odds, 1) * BRAIN / (2 * np.pi * ASYMMETRY**2) ** 1.5
    total = float(own.sum())
    for _ in range(len(places) // 2):
        pair = list(np.unravel_index(odds.argmax(), odds.shape))
        total += float(np.log1p(odds.max()))
        odds[pair], odds[:, pair] = 0, 0
    return total


def slopes(group: GroupData, fit: Fit) -> Slopes:
    people, count, modes = len(fit.gain), len(fit.places), group.data.shape[2]
    steps = NUDGE * np.vstack([np.eye(3), -np.eye(3)])
    gain = group.gains((fit.places[:, None] + steps).reshape(-1, 3)).reshape(
        people, count, 6, 3, -1
    )
    turns, scales = (gain[:, :, :3] - gain[:, :, 3:]) / (2 * NUDGE), fit.scales[:, None, None]
    spread = sum(fit.covariance[:, mode::modes, mode::modes] for mode in range(modes))
    pull = (fit.moments @ fit.residual.mT - spread @ fit.gain) / scales
    gradient = np.einsum("npaxc,npxc->npa", turns, pull.reshape(people, count, 3, -1))
    changes = turns.mT @ fit.moments.reshape(people, count, 1, 3, modes)
    changes = changes.reshape(people, 3 * count, -1, modes)
    seen = (fit.gain[:, None] @ changes).reshape(people, 3 * count, -1) / scales
    flat = changes.reshape(people, 3 * count, -1)
    information = flat @ flat.mT / scales - seen @ fit.covariance @ seen.mT
    precision = fit.prior.precision
    sizes = fit.moments.reshape(people, -1) @ precision @ fit.prior.usual  # the c
    crossed = np.einsum("n,nab->ab", sizes, seen @ fit.covariance) @ precision
    of_usual = np.sum(sizes**2) * precision
    of_usual -= precision @ np.einsum("n,nab->ab", sizes**2, fit.covariance) @ precision
    follow = -np.linalg.solve(of_usual + np.eye(len(precision)) / VAGUE, crossed.T)
    whole = information.sum(axis=0) + crossed @ follow
    return Slopes(gradient.reshape(people, -1), information, whole, follow)


def prior_slopes(places: Array) -> tuple[Array, Array]:
    """The log prior's gradient, and a matrix that stands for its curvature."""
    steps = NUDGE * np.eye(places.size).reshape(-1, *places.shape)
    rise = [log_prior(places + step) - log_prior(places - step) for step in steps]
    curvature = np.eye(places.size).reshape(len(places), 3, -1, 3) / 0.02**2
    apart = np.linalg.norm(places[:, None] * MIRROR - places, axis=2)
    for one, other in np.argwhere((apart < 3 * ASYMMETRY) & ~np.eye(len(places), dtype=bool)):
        curvature[one, :, one] += np.eye(3) / ASYMMETRY**2
        curvature[one, :, other] -= np.diag(MIRROR) / ASYMMETRY**2
    return np.array(rise) / (2 * NUDGE), curvature.reshape(places.size, -1)


def refined(group: GroupData, fit: Fit, rounds: int = 30, enough: float = 0.02) -> Fit:
    """Gauss–Newton steps of the places, in turns with steps of the rest."""
    for _ in range(rounds):
        found, (pull, curvature) = slopes(group, fit), prior_slopes(fit.places)
        gradient = pull + worth(group) * found.gradient.sum(axis=0)
        step = np.linalg.solve(worth(group) * found.whole + curvature, gradient).reshape(-1, 3)
        step *= min(1, LONGEST_STEP / 2 / max(np.linalg.norm(step, axis=1).max(), 1e-12))
        before = fit
        for length in (2, 0.7):
            places = lattice().confine(fit.places + length * step)
            usual = fit.prior.usual + found.follow @ (places - fit.places).ravel()
            moved = solved(group, places, Moments(usual, fit.prior.own), fit.scales)
            if moved.score > fit.score:
                fit = moved
                break
        fit = _relearned(group, fit)
        if abs(fit.score - before.score) < enough:
            break
    return fit
