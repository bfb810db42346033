"""A group's likelihood less the cost of its sources, as the score that the search climbs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from quietfield.anatomy.template import CENTER
from quietfield.base.arrays import Array, unit
from quietfield.core.source import SAME_SOURCE
from quietfield.group.data import GroupData
from quietfield.group.model import Fit, at_places, person_weight, refined, started
from quietfield.group.scan import SPACING, Scan, Scanner
from quietfield.head.grid import peaks
from quietfield.head.patches import WIDTHS
from quietfield.model.prior import MIDLINE, log_balance, mirror_of, mirror_pairs
from quietfield.model.source import free_indices, new_sources

COST, USUAL_VALUES = 7.0, 210  # nats for a source, where all people are worth so many components
AT_SITE, AS_MIRROR = 0.75, 0.5  # of that cost: at a given place, and as a mirror source
OUTWARD = 2 / 3  # of a patch's width
MOST_STEPS = 8  # of a fit in the search


def dipoles(places: Array) -> Array:
    return at_places(new_sources(1), np.reshape(places, (-1, 3)))


def strengths(fit: Fit) -> Array:
    """The mean share of people's data that each source's field makes up."""
    people, count = len(fit.gain), len(fit.places)
    gains, moments = (each.reshape(people, count, 3, -1) for each in (fit.gain, fit.moments))
    return np.asarray(np.sum((gains.mT @ moments) ** 2, axis=(2, 3)).mean(axis=0))


def pairs_of(fit: Fit) -> Array:
    """(pairs, 2): mirror pairs of one extent, of which no two share a source."""
    found: list[Array] = []
    for pair in mirror_pairs(mirror_of(None), fit.sources):
        if not np.isin(pair, found).any() and not np.ptp(fit.sources["extent"][pair]):
            found.append(pair)
    return np.reshape(found, (-1, 2)).astype(int)


@dataclass(frozen=True, eq=False)
class Judged:
    """A fit of that group, with what it is worth."""

    group: GroupData
    fit: Fit

    @property
    def sources(self) -> Array:
        return self.fit.sources

    @cached_property
    def merit(self) -> float:
        """What the fit pays, unless a free source lies beside another source."""
        places = self.fit.places
        apart = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(len(places))
        return -np.inf if np.any(apart[free_indices(self.sources)] < SAME_SOURCE) else self.paid

    @cached_property
    def paid(self) -> float:
        """The score less the sources' cost, which grows with the data, as the model's error does.

        A mirror source costs less only if the two sides are of a like size, as for one person.
        That of a second pair costs as much as a site's: two pairs can mimic one with large moments.
        """
        fit = self.fit
        count = len(fit.sources) - (1 - AT_SITE) * np.count_nonzero(fit.sources["site"])
        ratios = [np.sqrt(np.divide(*strengths(fit)[pair])) for pair in pairs_of(fit)]
        for rank, balance in enumerate(sorted(map(log_balance, ratios), reverse=True)):
            count -= (1 - (AT_SITE if rank else AS_MIRROR)) * np.exp(balance)
        values = person_weight(self.group) * float(self.group.sizes.sum())
        return float(fit.score - count * COST * max(values / USUAL_VALUES, 1) ** 0.5)


class GroupScore:
    """See `search.Score` for what each method gives.

    The search places dipoles beside all of the sites. Each source's extent and each site's
    probability are weighed afterwards, in `places.py`. A fit starts from its sources alone, so
    the fit `near` them is not needed.
    """

    wide_extents: Sequence[int] = ()
    optional_sites: Sequence[int] = ()
    reach = 1.8 * SPACING

    def __init__(self, group: GroupData, counts: tuple[int, int]) -> None:
        self.group = group
        self.counts = counts
        self.mirror = mirror_of(None)
        scanner = cache(partial(Scanner, group))
        self._scan = lru_cache(1)(lambda fit, extent: scanner(extent).scan(fit))

    def refined(self, sources: Array, near: Judged | None, enough: float) -> Judged:
        fit = refined(self.group, started(self.group, sources), MOST_STEPS, enough)
        return Judged(self.group, fit)

    def rest(self, sources: Array, near: Judged) -> Judged:
        return Judged(self.group, started(self.group, sources))

    def singles(self, fit: Judged, count: int, least: float, extent: int) -> Array:
        scan: Scan = self._scan(fit.fit, extent)
        sources, values = scan.sources.ravel(), scan.singles().ravel()
        best = np.array(peaks(sources["position"], values, count, self.reach))
        return np.asarray(sources[best[values[best] >= least * values[best[0]]]])

    def pair(self, fit: Judged, extent: int) -> Array:
        scan: Scan = self._scan(fit.fit, extent)
        is_lateral = scan.sources["position"][:, 0, 0] > MIDLINE
        return np.array(scan.sources[np.argmax(scan.pairs() * is_lateral)])

    def patches_for(self, places: Array, others: Judged, extent: int) -> Array:
        """The best patches in place of one dipole, or of a mirror pair with its right side first.

        A patch lies further out than the dipole with a like field. So its centre is sought within
        its width of a point that lies further out.
        """
        scan: Scan = self._scan(others.fit, extent)
        sources = scan.sources.reshape(-1, len(places))
        values = scan.singles().ravel() if len(places) == 1 else scan.pairs()
        width = WIDTHS[extent - 1]
        further_out = places + OUTWARD * width * unit(places - CENTER)
        apart = np.linalg.norm(sources["position"] - further_out, axis=2).mean(axis=1)
        return np.array(sources[np.argmax(values * (apart <= max(width, apart.min())))])

    def at_site(self, fit: Judged | None, site: int) -> Array:
        new = dipoles(np.array(self.group.sites[site - 1].position))
        new["site"] = site
        return new
