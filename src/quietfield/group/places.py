"""A group's shared places, their number and extents, and which given sites are active."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from quietfield.base.arrays import Array
from quietfield.core.source import SAME_SOURCE
from quietfield.group.data import GroupData
from quietfield.group.model import Fit, at_places, log_usual_volume, refined, started
from quietfield.group.score import GroupScore, Judged, dipoles, pairs_of, strengths
from quietfield.inference.search import FINE, HOPELESS, Search, n_free
from quietfield.model.source import joined, new_sources

MOST_SOURCES = 6
MOST_SEARCHED = 48  # people
NEGLIGIBLE = 0.05  # the probability of a rival fit that no 95 % region needs to hold
ABOVE = np.array([0, 0, 0.015])


@dataclass(frozen=True, eq=False)
class Extents:
    """For each source: each extent's probability, and where the source lies with that extent.

    `chances` is (sources, extents), and `places` (sources, extents, 3).
    """

    chances: Array
    places: Array


def _converged(rough: Judged) -> Judged:
    """The search ends its fits early, and the extents are compared by a nat or two."""
    fine = Judged(rough.group, refined(rough.group, rough.fit))
    return max(fine, rough, key=lambda each: each.merit)


def _widened(score: GroupScore, best: Judged) -> tuple[Judged, Extents, float]:
    """Each mirror pair, and each source beside those, in its likeliest extent.

    The last value is the best merit of any extents. It compares numbers of sources, whose cost
    already stands for the volume of their moments.
    """

    def evidence(each: Judged) -> float:
        return each.merit + log_usual_volume(score.group, each.fit)

    merit, count, n_extents = best.merit, len(best.sources), score.group.n_extents
    chances = np.ones((count, n_extents))
    places = np.repeat(best.fit.places[:, None], n_extents, axis=1)
    pairs = pairs_of(best.fit)
    alone = np.setdiff1d(np.arange(count), pairs)[:, None]
    for indices in [*pairs, *alone] if n_extents > 1 else []:
        members = indices[np.argsort(-best.fit.places[indices, 0])]
        others = score.rest(np.delete(best.sources, members), best)
        fits = [best]
        for extent in range(1, n_extents):
            start = best.sources.copy()
            if start["site"][members].any():
                start["extent"][members] = extent
            else:
                start[members] = score.patches_for(best.fit.places[members], others, extent)
            rough = score.refined(start, best, FINE)
            is_close = evidence(rough) > evidence(best) - HOPELESS
            fits.append(_converged(rough) if is_close else rough)
        scores = list(map(evidence, fits))
        chances[members] = softmax(scores)
        places[members] = np.stack([each.fit.places[members] for each in fits], axis=1)
        best = fits[int(np.argmax(scores))]
        merit = max(merit, *(each.merit for each in fits))
    return best, Extents(chances, places), merit


def _site_probabilities(score: GroupScore, best: Judged) -> Array:
    """That each site is active. Sites that do not pay are taken out, the weakest first.

    Each site is then judged by the fit with it against the fit without it, beside those that stay.
    """
    odds, sources = np.zeros(len(score.group.sites)), best.sources
    while len(given := np.flatnonzero(best.sources["site"])):
        without = [score.refined(np.delete(best.sources, n), best, FINE) for n in given]
        gains = best.paid - np.array([each.paid for each in without])
        odds[best.sources["site"][given] - 1] = gains
        if gains.min() > 0:
            break
        best = without[int(gains.argmin())]
    for source in sources[~np.isin(sources["site"], [0, *best.sources["site"]])]:
        with_it = score.refined(joined(best.sources, source[None]), best, FINE)
        odds[source["site"] - 1] = with_it.paid - best.paid
    return np.asarray(expit(odds))


@dataclass(frozen=True, eq=False)
class Found:
    """The best fit, with the sites first and then the free sources, the strongest first.

    The first `count` are reported. `rival` has the places of the next best number of sources, and
    `rival_probability` its probability against the best. `active` has each site's probability.
    """

    fit: Fit
    count: int
    extents: Extents
    active: Array
    rival: Array
    rival_probability: float

    def alternatives(self, index: int) -> tuple[Array, Array]:
        """The places at which that source may lie, with their probabilities. The first is its own.

        The others are those of its other extents, and those that the rival has in its stead, such
        as a pair for a midline source.
        """
        fitted, extent = self.fit.places, self.fit.sources["extent"][index]
        places, chances = self.extents.places[index].copy(), self.extents.chances[index]
        places[extent] = fitted[index]
        order = np.argsort(np.arange(len(chances)) != extent, kind="stable")
        places, chances = places[order], chances[order]
        apart = np.linalg.norm(self.rival[:, None] - fitted, axis=2)
        unmatched = apart.min(axis=1) > SAME_SOURCE
        if unmatched.any() and apart[:, index].min() > SAME_SOURCE:
            distances = apart[unmatched, index]
            instead = self.rival[unmatched][distances <= 1.5 * distances.min()]
            shares = np.full(len(instead), self.rival_probability / len(instead))
            places = np.vstack([places, instead])
            chances = np.append((1 - self.rival_probability) * chances, shares)
        kept = (chances >= NEGLIGIBLE) | (np.arange(len(chances)) == 0)
        return places[kept], chances[kept] / chances[kept].sum()


def _with_midline(group: GroupData, fit: Fit) -> Fit:
    """The fit with a further source between its first mirror pair, if that fits better.

    A mirror pair and a source between its sides have nearly one field. So one that is too weak to
    count there draws the pair inward, and the data hardly tell whether it does. The places are
    halfway between those of the fits with and without it.
    """
    for pair in pairs_of(fit)[:1]:
        between = fit.places[pair].mean(axis=0) + ABOVE
        if np.linalg.norm(fit.places - between, axis=1).min() > 1.25 * SAME_SOURCE:
            start = started(group, joined(fit.sources, dipoles(between)))
            fuller = refined(group, start, 40, 0.005)
            apart = fuller.places[:-1] - fit.places
            if fuller.score > fit.score and np.linalg.norm(apart, axis=1).max() < SAME_SOURCE:
                halfway = np.vstack([fit.places + apart / 2, fuller.places[-1]])
                return started(group, at_places(fuller.sources, halfway))
    return fit


def search(group: GroupData, asked: int | None) -> Found:
    """`asked` is the number of free sources, if it is given."""
    fewest = 0 if group.sites else 1
    counts = (fewest, MOST_SOURCES) if asked is None else (asked, asked)
    score = GroupScore(group.of_some(MOST_SEARCHED), counts)
    at_sites = [score.at_site(None, site + 1) for site in range(len(group.sites))]
    searched = Search(score, joined(new_sources(0), *at_sites)).run()
    found = {count for count in map(n_free, searched.fits) if fewest <= count <= counts[1]}
    bests = [searched.best(count) for count in (found if asked is None else [max(found)])]
    least = max(best.merit for best in bests) - HOPELESS
    widened = [_widened(score, _converged(best)) for best in bests if best.merit > least]
    widened.sort(key=lambda each: -each[2])
    (first, extents, merit), others = widened[0], widened[1:]
    sites = first.sources["site"]
    order = np.lexsort([-strengths(first.fit), np.where(sites, sites, len(sites) + 1)])
    fit = _with_midline(group, refined(group, started(group, first.sources[order]), 40, 0.005))
    return Found(
        fit,
        len(order),
        Extents(extents.chances[order], extents.places[order]),
        _site_probabilities(score, first),
        others[0][0].fit.places if others else np.zeros((0, 3)),
        float(expit(others[0][2] - merit)) if others else 0.0,
    )
