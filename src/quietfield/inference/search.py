"""The search for the best sets of sources, for each number of them, from a global start.

The search decides which sets to try. A `Score` fits and judges them: it is one person's posterior
or a group's likelihood.
"""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.model.prior import mirror_pairs
from quietfield.model.source import free_indices, joined, new_sources, squared_distances_between

HOPELESS = 6.0  # a number of sources that is so many nats behind is not searched again
CONTENDING = 15.0  # peaks within so many nats of the best are kept
SAME_PEAK = 0.004  # metres: two fits are one peak if their sources all lie so near to each other
FINE, ROUGH = 0.1, 0.5  # nats: a fit ends once a step gains less


class Fitted(Protocol):
    @property
    def sources(self) -> Array: ...

    @property
    def merit(self) -> float:
        """A rough log evidence, by which fits with any numbers of sources are compared."""


F = TypeVar("F", bound=Fitted)


class Score(Protocol[F]):
    """A model as the search uses it. Where it proposes sources, it returns only the new ones."""

    counts: tuple[int, int]  # the fewest and the most free sources
    mirror: Array  # (3, 4), from a place to its mirror image
    wide_extents: Sequence[int]  # that are tried in place of dipoles
    optional_sites: Sequence[int]  # the numbers of the sites that may be on or off

    @property
    def reach(self) -> float:
        """The distance within which a proposed source leads back to the one that was there."""

    def refined(self, sources: Array, near: F | None, enough: float) -> F:
        """The nearest peak. Other parameters start as they are in the fit `near`."""

    def rest(self, sources: Array, near: F) -> F:
        """Those sources as they stand, so that others can be proposed beside them."""

    def singles(self, fit: F, count: int, least: float, extent: int) -> Array:
        """Up to `count` sources that each explain `least` times as much as the best or more."""

    def pair(self, fit: F, extent: int) -> Array:
        """The mirror pair that explains the most of what the fit leaves, if there can be one."""

    def at_site(self, fit: F, site: int) -> Array: ...


def n_free(fit: Fitted) -> int:
    """The number of sources that lie at no given site."""
    return len(free_indices(fit.sources))


class Search(Generic[F]):
    """`fits` are all the different peaks that were found. Counts are those of free sources.

    Every fit has the `fixed` sources.
    """

    def __init__(self, score: Score[F], fixed: Array | None = None) -> None:
        self.score = score
        self.fits = [score.refined(new_sources(0) if fixed is None else fixed, None, FINE)]

    def best(self, count: int | None = None) -> F:
        """The best fit of that many free sources, or else of any number that is allowed."""
        fewest, most = self.score.counts if count is None else (count, count)
        return max((f for f in self.fits if fewest <= n_free(f) <= most), key=lambda f: f.merit)

    def contenders(self) -> list[F]:
        """The best peak of each count, and all peaks that are nearly as good as the best."""
        firsts = [self.best(count) for count in set(map(n_free, self.fits))]
        least = self.best().merit - CONTENDING
        return [fit for fit in self.fits if fit in firsts or fit.merit > least]

    def add(self, sources: Array, near: F | None, enough: float = FINE) -> F:
        """Fit from that start, and keep the peak unless a better fit of it is known."""
        fit = self.score.refined(sources, near, enough)
        for index, known in enumerate(self.fits):
            if len(known.sources) == len(fit.sources):
                close = squared_distances_between(known.sources, fit.sources) < SAME_PEAK**2
                if close.any(axis=0).all() and close.any(axis=1).all():
                    self.fits[index] = max(known, fit, key=lambda each: each.merit)
                    return self.fits[index]
        if np.isfinite(fit.merit):
            self.fits.append(fit)
        return fit

    def run(self) -> "Search[F]":
        """Grow by one free source at a time, until one too many brings nothing.

        A dipole that stood between two correlated sources is only found to be needless once both
        are there, so each count also tries to do without each of its sources.
        """
        fewest, most = self.score.counts
        if self.score.optional_sites:
            self.with_all_sites(self.fits[0])
            self._switch_sites(0)
        for count in range(1, most + 2 if most else 1):
            self.grow(self.best(count - 1))
            if count not in map(n_free, self.fits):
                break
            if count <= fewest or self.best(count).merit > self._leader().merit - HOPELESS:
                self._switch_sites(count)
                self._reseat(count)
                self._widen(count)
            if count > fewest and count > n_free(self._leader()):
                break
        return self

    def _leader(self) -> F:
        return max(self.fits, key=lambda fit: fit.merit)

    def _without(self, fit: F, removed: Array | int) -> F:
        return self.score.rest(np.delete(fit.sources, removed), fit)

    def grow(self, fit: F) -> None:
        """Try one more dipole, one more mirror pair, and a pair in place of each free source."""
        has_sites = n_free(fit) < len(fit.sources)
        for scanned in [fit, self._released(fit)] if has_sites else [fit]:
            for source in self.score.singles(scanned, 2, 0.6, 0):
                self.add(joined(fit.sources, source[None]), fit)
        if n_free(fit) + 2 <= self.score.counts[1]:
            self._add_pair(fit, 0)
        for index in free_indices(fit.sources):
            self._add_pair(self._without(fit, index), 0)

    def _released(self, fit: F) -> F:
        """The nearest peak if the sources at given sites could move freely.

        A site that lies a few millimetres off leaves a residual, whose peaks in a scan can hide
        that of a real source elsewhere.
        """
        sources = fit.sources.copy()
        sources["site"] = 0
        return self.score.refined(sources, fit, ROUGH)

    def _add_pair(self, fit: F, extent: int) -> None:
        if len(pair := self.score.pair(fit, extent)):
            self.add(joined(fit.sources, pair), fit, ROUGH)

    def _reseat(self, count: int) -> None:
        """Take each free source out and seek its place afresh, for as long as that helps."""
        for _ in range(3 if len(self.best(count).sources) > 1 else 0):
            fit = self.best(count)
            for index in free_indices(fit.sources):
                others, place = self._without(fit, index), fit.sources["position"][index]
                self.add(others.sources, fit, ROUGH)
                for new in self.score.singles(others, 2, 0.7, 0):
                    if np.linalg.norm(new["position"] - place) > self.score.reach:
                        self.add(joined(others.sources, new[None]), fit, ROUGH)
            if self.best(count).merit < fit.merit + 1:
                break

    def _widen(self, count: int) -> None:
        """Try wide patches in place of each mirror pair, and of each free source.

        A patch lies further out than the dipole with a like field, so its place is sought afresh.
        """
        fit = self.best(count)
        free = free_indices(fit.sources)
        pairs = [free] if count == 2 else mirror_pairs(self.score.mirror, fit.sources)
        for extent in self.score.wide_extents:
            for pair in pairs:
                self._add_pair(self._without(fit, pair), extent)
            for index in free:
                others = self._without(fit, index)
                self.add(
                    joined(others.sources, self.score.singles(others, 1, 0, extent)), fit, ROUGH
                )

    def with_all_sites(self, fit: F, enough: float = FINE) -> F:
        """The nearest peak that has a source at every site too."""
        for site in np.setdiff1d(self.score.optional_sites, fit.sources["site"]):
            fit = self.score.rest(joined(fit.sources, self.score.at_site(fit, site)), fit)
        return self.add(fit.sources, fit, enough)

    def _switch_sites(self, count: int) -> None:
        """Turn each site on or off, for as long as that helps."""
        for _ in self.score.optional_sites:
            fit = self.best(count)
            for site in self.score.optional_sites:
                switched = fit.sources[fit.sources["site"] != site]
                if len(switched) == len(fit.sources):
                    switched = joined(switched, self.score.at_site(fit, site))
                self.add(switched, fit, ROUGH)
            if self.best(count).merit < fit.merit + 1:
                break
