"""One person's posterior, as the score that the search climbs."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.inference.descent import Fit, refine
from quietfield.inference.scan import Starts
from quietfield.model.model import Model


class PosteriorScore:
    """See `search.Score` for what each method gives."""

    def __init__(self, model: Model) -> None:
        prior = model.prior
        self.model = model
        self.counts = prior.fewest, prior.most
        self.mirror = prior.mirror
        self.wide_extents: Sequence[int] = range(1, model.geometry.n_extents)
        self.optional_sites: Sequence[int] = range(1, len(prior.sites.positions) + 1)
        self._by_extent: dict[int, Starts] = {}

    def _starts(self, extent: int) -> Starts:
        if extent not in self._by_extent:
            self._by_extent[extent] = Starts(self.model, extent)
        return self._by_extent[extent]

    @cached_property
    def _site_starts(self) -> Starts:
        points, sites = self.model.geometry.space.points, self.model.prior.sites.positions
        return Starts(self.model, 0, np.linalg.norm(points - sites[:, None], axis=2).argmin(axis=1))

    @property
    def reach(self) -> float:
        return self._starts(0).reach

    def refined(self, sources: Array, near: Fit | None, enough: float) -> Fit:
        return refine(self.model, sources, 0 if near is None else near.level, enough)

    def rest(self, sources: Array, near: Fit) -> Fit:
        return Fit(sources, near.level, 0.0)

    def singles(self, fit: Fit, count: int, least: float, extent: int) -> Array:
        return self._starts(extent).singles(fit, count, least)

    def pair(self, fit: Fit, extent: int) -> Array:
        return self._starts(extent).pair(fit)

    def at_site(self, fit: Fit, site: int) -> Array:
        new = self._site_starts.at(fit, site - 1)
        new["site"] = site
        if not self.model.geometry.on_points:
            new["position"] = self.model.prior.sites.positions[site - 1]
        return new
