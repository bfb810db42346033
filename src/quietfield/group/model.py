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
from quietfield.model.prior import extent_chances, log_mirror_density, mirror_of, prior_precision

CORRELATED, MOST_PEOPLE = 3.0, 15.0
FLOOR = 0.005  # of a person's data, which no places explain
VAGUE = 0.2  # the variance of a moment before the data, where 1 would give all of their power
NUDGE, LONGEST_STEP = 0.003, 0.012
VAGUE_PLACE = 0.02  # metres: what is known of a place without data
SITE_REACH = 4.0  # standard deviations, at which the prior about a site is cut off
MIRROR = np.array([-1.0, 1, 1])


@dataclass(frozen=True, eq=False)
class Moments:
    """μ and the diagonal of Λ, each over (places, 3, modes)."""

    usual: Array
    own: Array

    @cached_property
    def shared(self) -> Array:
        """w, for which the inverse of the covariance μμᵀ + Λ is Λ⁻¹ − wwᵀ."""
        return np.asarray(self.usual / self.own / np.sqrt(1 + np.sum(self.usual**2 / self.own)))

    @cached_property
    def precision(self) -> Array:
        return np.asarray(np.diag(1 / self.own) - np.outer(self.shared, self.shared))

    def posterior(self, products: Array, modes: int) -> tuple[Array, Array]:
        """Each person's posterior covariance, and the log of the prior's determinant over that.

        `products` (people, 3·places, 3·places) add to the precision of each mode. Only w couples
        the modes, so each is inverted by itself, and w enters by the Sherman–Morrison formula.
        """
        people, size = products.shape[:2]
        own, shared = (each.reshape(size, modes).T[..., None] for each in (self.own, self.shared))
        blocks = products[:, None] + np.eye(size) / own
        inverses = np.linalg.inv(blocks)
        coupled = (inverses @ shared)[..., 0].mT.reshape(people, size * modes)
        rest = 1 - coupled @ self.shared
        covariance = (coupled / rest[:, None])[:, :, None] * coupled[:, None]
        for mode in range(modes):
            covariance[:, mode::modes, mode::modes] += inverses[:, mode]
        of_prior = np.log(self.own).sum() + np.log1p(np.sum(self.usual**2 / self.own))
        return covariance, np.linalg.slogdet(blocks)[1].sum(axis=1) + np.log(rest) + of_prior


@dataclass(frozen=True, eq=False)
class Fit:
    """Each person's moments have the posterior mean `moments` (people, 3·places, modes) and the
    covariance `covariance`. `scales` are the s²."""

    sources: Array  # records of `model.source.SOURCE`, with a position, an extent and a site
    gain: Array  # (people, 3·places, components)
    prior: Moments
    scales: Array
    moments: Array
    covariance: Array
    residual: Array
    score: float
    log_prior: float  # the part of the score that is the sources' prior

    @property
    def places(self) -> Array:
        return self.sources["position"]


@dataclass(frozen=True, eq=False)
class Slopes:
    """Each person's `gradient` (people, 3·places) of the log-likelihood, and its `information`.

    `whole` is the group's information once μ follows the places, as it does by `follow`.
    """

    gradient: Array
    information: Array
    whole: Array
    follow: Array
    of_usual: Array  # the information about μ


def person_weight(group: GroupData) -> float:
    """What each person's log-likelihood counts for."""
    return MOST_PEOPLE / (len(group.people) + MOST_PEOPLE)


def solved(
    group: GroupData, sources: Array, prior: Moments, scales: Array, same: Fit | None = None
) -> Fit:
    """The moments' posterior, and the score with each scale moved to its best for that ratio.

    `same` is a fit of the same sources, whose gains and prior are reused.
    """
    count, components, modes = group.data.shape
    places = sources["position"]
    gain = (
        group.gains(sources).reshape(count, places.size, components) if same is None else same.gain
    )
    covariance, volumes = prior.posterior(gain @ gain.mT / scales[:, None, None], modes)
    loads = (gain @ group.data).reshape(count, len(prior.own), 1) / scales[:, None, None]
    moments = (covariance @ loads).reshape(count, places.size, modes)
    residual = group.data - gain.mT @ moments
    left = np.sum(residual * group.data, axis=(1, 2)) + FLOOR
    freedom = group.sizes * modes / CORRELATED
    score = -person_weight(group) * float(np.sum(freedom * np.log(left) + volumes)) / 2
    own = float(log_prior(group, sources, places[None])[0]) if same is None else same.log_prior
    return Fit(
        sources, gain, prior, left / freedom, moments, covariance, residual, score + own, own
    )


def started(group: GroupData, sources: Array) -> Fit:
    modes, places = group.data.shape[2], sources["position"]
    vague = Moments(np.zeros(places.size * modes), np.full(places.size * modes, VAGUE))
    fit = solved(group, sources, vague, CORRELATED / 4 / modes / group.sizes)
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
    return solved(group, fit.sources, prior, fit.scales, fit)


def log_prior(group: GroupData, sources: Array, places: Array) -> Array:
    """Of the sources at each set of `places` (n, sources, 3).

    It has grey matter, extents, mirror pairs and sites, as one person's prior has.
    """
    extents, given, count = sources["extent"], sources["site"] > 0, len(sources)
    own = log_density(places.reshape(-1, 3)).reshape(places.shape[:2]) * ~given
    own += np.log(extent_chances(group.n_extents))[extents]
    total = own.sum(axis=1)
    for index in np.flatnonzero(given):
        site = sources["site"][index] - 1
        offsets = places[:, index] - group.sites[site].position
        total -= np.vecdot(offsets @ group.site_precisions[site], offsets) / 2
    apart = np.sum((places[:, :, None] * MIRROR - places[:, None]) ** 2, axis=3)
    sides = places[..., 0] ** 2
    likeness = log_mirror_density(apart, sides[:, :, None], sides[:, None])
    alike = np.triu((extents[:, None] == extents) & np.outer(~given, ~given), 1)
    odds = np.exp(likeness - (own[:, :, None] + own[:, None]) / 2) * alike
    for _ in range(count // 2):  # a source has one mirror source at most
        pairs = np.column_stack(np.divmod(odds.reshape(len(odds), -1).argmax(axis=1), count))
        total += np.log1p(odds.max(axis=(1, 2)))
        left = (pairs[..., None] != np.arange(count)).all(axis=1)
        odds *= left[:, :, None] & left[:, None]
    return np.asarray(total)


def at_places(sources: Array, places: Array) -> Array:
    """The sources, moved to `places` (..., sources, 3)."""
    found = np.broadcast_to(sources, places.shape[:-1]).copy()
    found["position"] = places
    return found


def slopes(group: GroupData, fit: Fit) -> Slopes:
    people, count, modes = len(fit.gain), len(fit.places), group.data.shape[2]
    steps = NUDGE * np.vstack([np.eye(3), -np.eye(3)])
    nudged = at_places(fit.sources[:, None], fit.places[:, None] + steps)
    gain = group.gains(nudged.ravel()).reshape(people, count, 6, 3, -1)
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
    return Slopes(gradient.reshape(people, -1), information, whole, follow, of_usual)


def log_usual_volume(group: GroupData, fit: Fit) -> float:
    """What integrating μ out adds to the score, by Laplace's method.

    Its prior is Gaussian, with one variance for each source and mode. A patch predicts the
    orientation of μ and a dipole does not, which the score at the likeliest μ does not show.
    """
    usual, own = (each.reshape(len(fit.places), 3, -1) for each in (fit.prior.usual, fit.prior.own))
    variances = np.mean(usual**2 + own, axis=1, keepdims=True)
    deviations = np.sqrt(np.broadcast_to(variances, usual.shape)).ravel()
    information = (
        person_weight(group) * slopes(group, fit).of_usual * np.outer(deviations, deviations)
    )
    volume = np.linalg.slogdet(np.eye(len(deviations)) + information)[1]
    return -float(volume + np.sum(usual**2 / variances)) / 2


def prior_slopes(group: GroupData, sources: Array) -> tuple[Array, Array]:
    """The log prior's gradient, and a matrix that stands for its curvature."""
    places = sources["position"]
    steps = NUDGE * np.eye(places.size).reshape(-1, *places.shape)
    ahead, behind = np.split(log_prior(group, sources, places + np.vstack([steps, -steps])), 2)
    tied = prior_precision(sources, mirror_of(None), group.site_precisions)
    curvature = tied.reshape(places.size, -1) + np.eye(places.size) / VAGUE_PLACE**2
    return (ahead - behind) / (2 * NUDGE), curvature


def _allowed(group: GroupData, sources: Array, places: Array) -> Array:
    """The nearest places that lie in the brain, and within reach of their sites.

    A strong effect elsewhere outweighs a site's Gaussian prior, and would draw its source there.
    """
    places = places.copy()
    for index in np.flatnonzero(sources["site"]):
        site = sources["site"][index] - 1
        offset = places[index] - group.sites[site].position
        deviations = np.sqrt(offset @ group.site_precisions[site] @ offset)
        places[index] -= offset * (1 - SITE_REACH / max(deviations, SITE_REACH))
    return lattice().confine(places)


def refined(group: GroupData, fit: Fit, rounds: int = 30, enough: float = 0.02) -> Fit:
    """Gauss–Newton steps of the places, in turns with steps of the rest."""
    for _ in range(rounds if len(fit.sources) else 0):
        found, (pull, curvature) = slopes(group, fit), prior_slopes(group, fit.sources)
        gradient = pull + person_weight(group) * found.gradient.sum(axis=0)
        step = np.linalg.solve(person_weight(group) * found.whole + curvature, gradient).reshape(
            -1, 3
        )
        step *= min(1, LONGEST_STEP / 2 / max(np.linalg.norm(step, axis=1).max(), 1e-12))
        before = fit
        for length in (2, 0.7):
            places = _allowed(group, fit.sources, fit.places + length * step)
            usual = fit.prior.usual + found.follow @ (places - fit.places).ravel()
            moved = solved(
                group, at_places(fit.sources, places), Moments(usual, fit.prior.own), fit.scales
            )
            if moved.score > fit.score:
                fit = moved
                break
        fit = _relearned(group, fit)
        if abs(fit.score - before.score) < enough:
            break
    return fit
