"""The samples of `bayes` and `dipole-fit`, matched to the sources that are reported."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.inference import summary
from quietfield.inference.chain import Draws
from quietfield.inference.descent import Fit
from quietfield.inference.labels import assign, flat, free_first, matched, site_slots
from quietfield.methods.dipoles.posing import Posed
from quietfield.model.source import joined, new_sources


@dataclass(frozen=True, eq=False)
class Matched:
    """The sources are all the given sites, and then the free sources of the likeliest count.

    `draws` are the samples of all chains, and `model` is the one that they were drawn from. `free`
    are the same samples with only their free sources counted.
    """

    posed: Posed
    model: summary.HasCourses
    draws: Draws
    free: Draws

    @classmethod
    def of(cls, posed: Posed, model: summary.HasCourses, chains: Draws) -> "Matched":
        return cls(posed, model, *free_first(flat(chains)))

    @property
    def n_sites(self) -> int:
        return len(self.posed.problem.sites)

    @cached_property
    def n_free(self) -> int:
        return int(self.count_probabilities.argmax())

    def __len__(self) -> int:
        return self.n_sites + self.n_free

    @cached_property
    def count_probabilities(self) -> Array:
        model = self.posed.model
        return summary.count_probabilities(self.free.counts, model.prior.most, not model.extended)

    @cached_property
    def chosen(self) -> Array:
        """(draws, sources): the slot that stands for each source, or −1."""
        return np.hstack([site_slots(self.draws, self.n_sites), assign(self.free, self.n_free)])

    @cached_property
    def exact(self) -> Array:
        """The samples with just that count, the likeliest first."""
        values = self.draws.log_likelihood + self.draws.log_prior
        own = np.flatnonzero(self.free.counts == self.n_free)
        return own[np.argsort(-values[own], kind="stable")]

    @cached_property
    def complete(self) -> Array:
        """The samples with at least that count, so that a region allows for a missed source."""
        return np.flatnonzero(self.free.counts >= self.n_free)

    @cached_property
    def fit(self) -> Fit:
        """The posterior's peak for that count with all sites, in the order of the sources."""
        search, best = self.posed.search, self.exact[0]
        if self.model is self.posed.model:
            sampled = self.draws.sources[best, self.chosen[best][self.chosen[best] >= 0]]
            search.add(sampled, Fit(sampled, int(self.draws.levels[best]), 0.0))
        fit = search.with_all_sites(search.best(self.n_free), enough=1e-3)
        ordered = fit.sources[np.argsort(fit.sources["site"], kind="stable")]
        free, at_sites = np.split(ordered, [self.n_free])
        places = self.draws.sources["position"][best, self.chosen[best, self.n_sites :]]
        apart = np.sum((free["position"][:, None] - places) ** 2, axis=2)
        order = matched(apart[None], np.array([self.n_free]))[0]
        return replace(fit, sources=joined(at_sites, free[order]))

    @cached_property
    def filled(self) -> tuple[Draws, Array]:
        """The samples with the fit's source at each site that is not active, and their `chosen`.

        So every site has a waveform, which is free of the other sources' as theirs is of it.
        """
        draws, chosen = self.draws, self.chosen.copy()
        sources = np.hstack([draws.sources, new_sources((len(chosen), self.n_sites))])
        counts = draws.counts.copy()
        for site in range(self.n_sites):
            lacking = np.flatnonzero(chosen[:, site] < 0)
            chosen[lacking, site] = counts[lacking]
            sources[lacking, counts[lacking]] = self.model.adopt(self.fit.sources[[site]])
            counts[lacking] += 1
        return draws._replace(sources=sources, counts=counts), chosen

    def sources_in(self, samples: Array) -> Array:
        """(sources, samples): what stands for each source in samples that are complete."""
        draws, chosen = self.filled
        return np.asarray(draws.sources[samples[:, None], chosen[samples]].T)

    def moments(self, samples: Array) -> Array:
        """(sources, samples, 2, 3, times): each moment's mean, and a draw."""
        rng = np.random.default_rng([self.posed.problem.seed, 3])
        geometry = self.posed.model.geometry
        return summary.vector_moments(self.model, geometry, *self.filled, samples, rng)
