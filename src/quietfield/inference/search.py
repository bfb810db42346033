"""The posterior's peaks, for each number of dipoles, from a global start."""

from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.inference.descent import Fit, refine
from quietfield.inference.scan import Starts
from quietfield.model.model import Model
from quietfield.model.prior import mirror_pairs
from quietfield.model.source import joined, new_sources, squared_distances_between

OCCAM = 10.0  # about the log of the prior's volume over the posterior's, for a faint dipole
HOPELESS = 6.0  # a count so many nats behind is not searched again
RIVALS = 15.0  # peaks within so many nats of the best are kept
APART = 0.004  # fits whose dipoles all lie nearer than this to each other's are one


def merit(fit: Fit) -> float:
    """A rough log evidence. It steers the search; the sampler weighs the peaks exactly."""
    return fit.value - OCCAM * len(fit)


class Search:
    """`fits` are all the different peaks that were found. Counts are those of free sources."""

    def __init__(self, model: Model) -> None:
        self.model, self.fits = model, [refine(model, new_sources(0), 0)]

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.model)

    @cached_property
    def _wide_starts(self) -> list[Starts]:
        return [Starts(self.model, extent) for extent in range(1, self.model.geometry.n_extents)]

    @cached_property
    def _site_starts(self) -> Starts:
        points, sites = self.model.geometry.space.points, self.model.prior.sites.positions
        return Starts(self.model, 0, np.linalg.norm(points - sites[:, None], axis=2).argmin(axis=1))

    def best(self, count: int | None = None) -> Fit:
        """Of that many free sources, or else of as many as the prior allows."""
        prior = self.model.prior
        counts = range(prior.fewest, prior.most + 1) if count is None else [count]
        return max((fit for fit in self.fits if fit.n_free in counts), key=merit)

    def contenders(self) -> list[Fit]:
        """The best peak of each count, and all peaks that a chain might visit."""
        firsts = [self.best(count) for count in {fit.n_free for fit in self.fits}]
        least = merit(self.best()) - RIVALS
        return [fit for fit in self.fits if fit in firsts or merit(fit) > least]

    def add(self, sources: Array, level: int, enough: float = 0.1) -> Fit:
        fit = refine(self.model, sources, level, enough)
        for index, known in enumerate(self.fits):
            if len(known) == len(fit):
                close = squared_distances_between(known.sources, fit.sources) < APART**2
                if close.any(axis=0).all() and close.any(axis=1).all():
                    self.fits[index] = max(known, fit, key=merit)
                    return self.fits[index]
        if np.isfinite(fit.value):
            self.fits.append(fit)
        return fit

    def run(self) -> "Search":
        """Grow by one free source at a time, until one too many brings nothing.

        A dipole that stood between two correlated sources is only found idle once both are
        there, so each count also looks back.
        """
        prior = self.model.prior
        if len(prior.sites.positions):
            self.with_all_sites(self.fits[0])
            self._switch_sites(0)
        for count in range(1, prior.most + 2 if prior.most else 1):
            self.grow(self.best(count - 1))
            if not any(fit.n_free == count for fit in self.fits):
                break
            if count <= prior.fewest or merit(self.best(count)) > self._leader() - HOPELESS:
                self._switch_sites(count)
                self._reseat(count)
                self._widen(count)
            if count > prior.fewest and count > max(self.fits, key=merit).n_free:
                break
        return self

    def _leader(self) -> float:
        return max(map(merit, self.fits))

    def grow(self, fit: Fit) -> None:
        """Try one more dipole, one more mirror pair, and a pair in place of each free source."""
        for source in self.starts.singles(fit, 2):
            self.add(joined(fit.sources, source[None]), fit.level)
        bases = [fit] * (fit.n_free + 2 <= self.model.prior.most)
        for base in bases + [_without(fit, d) for d in _free(fit)]:
            self._add_pair(self.starts, base)

    def _add_pair(self, starts: Starts, fit: Fit) -> None:
        if len(pair := starts.pair(fit)):
            self.add(joined(fit.sources, pair), fit.level, 0.5)

    def _reseat(self, count: int) -> None:
        """Take each free source out and seek its place afresh, for as long as that helps."""
        for _ in range(3 if len(self.best(count)) > 1 else 0):
            fit = self.best(count)
            for d in _free(fit):
                others, place = _without(fit, d), fit.sources["position"][d]
                self.add(others.sources, fit.level, 0.5)
                for new in self.starts.singles(others, 2, 0.7):
                    if np.linalg.norm(new["position"] - place) > self.starts.reach:
                        self.add(joined(others.sources, new[None]), fit.level, 0.5)
            if self.best(count).value < fit.value + 1:
                break

    def _widen(self, count: int) -> None:
        """Try wide patches in place of each mirror pair, and of each free source beside those.

        A patch lies further out than the dipole with a like field, so its place is sought afresh.
        """
        fit = self.best(count)
        pairs = mirror_pairs(self.model.prior.mirror, fit.sources) if count != 2 else [_free(fit)]
        for starts in self._wide_starts:
            for pair in pairs:
                self._add_pair(starts, _without(fit, pair))
            for d in _free(fit):
                others = _without(fit, d)
                self.add(joined(others.sources, starts.singles(others, 1)), fit.level, 0.5)

    def with_all_sites(self, fit: Fit, enough: float = 0.1) -> Fit:
        """The nearest peak that has a source at every site too."""
        for site in np.setdiff1d(self._sites, fit.sources["site"]):
            fit = Fit(self._with_site(fit, site), fit.level, 0.0)
        return self.add(fit.sources, fit.level, enough)

    @property
    def _sites(self) -> Array:
        return np.arange(1, len(self.model.prior.sites.positions) + 1)

    def _with_site(self, fit: Fit, site: int) -> Array:
        new = self._site_starts.at(fit, site - 1)
        new["site"] = site
        if not self.model.geometry.on_points:
            new["position"] = self.model.prior.sites.positions[site - 1]
        return joined(fit.sources, new)

    def _switch_sites(self, count: int) -> None:
        """Turn each site on or off, for as long as that helps."""
        for _ in self._sites:
            fit = self.best(count)
            for site in self._sites:
                active = np.flatnonzero(fit.sources["site"] == site)
                switched = (
                    _without(fit, active).sources if len(active) else self._with_site(fit, site)
                )
                self.add(switched, fit.level, 0.5)
            if merit(self.best(count)) < merit(fit) + 1:
                break


def _free(fit: Fit) -> Array:
    return np.flatnonzero(fit.sources["site"] == 0)


def _without(fit: Fit, removed: Array | int) -> Fit:
    return Fit(np.delete(fit.sources, removed), fit.level, 0.0)
