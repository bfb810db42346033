"""The posterior's peaks, for each number of dipoles, from a global start."""

from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.inference.descent import Fit, refine
from quietfield.inference.scan import Starts
from quietfield.model.model import Model
from quietfield.model.source import joined, new_sources

OCCAM = 10.0  # about the log of the prior's volume over the posterior's, for a faint dipole
HOPELESS = 6.0  # a count so many nats behind is not searched again
APART = 0.004  # fits whose dipoles all lie nearer than this to each other's are one


def merit(fit: Fit) -> float:
    """A rough log evidence. It steers the search; the sampler weighs the peaks exactly."""
    return fit.value - OCCAM * len(fit)


class Search:
    """`fits` are all the different peaks that were found."""

    def __init__(self, model: Model) -> None:
        self.model, self.fits = model, [refine(model, new_sources(0), 0)]

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.model)

    def best(self, count: int | None = None) -> Fit:
        """Of that many dipoles, or else of as many as the prior allows."""
        prior = self.model.prior
        counts = range(prior.fewest, prior.most + 1) if count is None else [count]
        return max((fit for fit in self.fits if len(fit) in counts), key=merit)

    def add(self, sources: Array, level: int, enough: float = 0.1) -> Fit:
        fit = refine(self.model, sources, level, enough)
        for index, known in enumerate(self.fits):
            apart = np.linalg.norm(
                known.sources["position"][:, None] - fit.sources["position"], axis=2
            )
            if len(known) == len(fit) and all(
                (apart.min(axis=axis, initial=1) < APART).all() for axis in (0, 1)
            ):
                self.fits[index] = max(known, fit, key=merit)
                return self.fits[index]
        if np.isfinite(fit.value):
            self.fits.append(fit)
        return fit

    def run(self) -> "Search":
        """Grow by one dipole at a time, until one too many brings nothing.

        A dipole that stood between two correlated sources is only found idle once both are
        there, so each count also looks back.
        """
        prior = self.model.prior
        for count in range(1, prior.most + 2 if prior.most else 1):
            self.grow(self.best(count - 1))
            if not any(len(fit) == count for fit in self.fits):
                break
            if count <= prior.fewest or merit(self.best(count)) > self._leader() - HOPELESS:
                self._reseat(count)
            if count > prior.fewest and count > len(max(self.fits, key=merit)):
                break
        return self

    def _leader(self) -> float:
        return max(map(merit, self.fits))

    def grow(self, fit: Fit) -> None:
        """Try one more dipole, one more mirror pair, and a pair in place of each dipole."""
        for source in self.starts.singles(fit, 2):
            self.add(joined(fit.sources, source[None]), fit.level)
        bases = [fit.sources] * (len(fit) + 2 <= self.model.prior.most)
        for sources in bases + [np.delete(fit.sources, d, axis=0) for d in range(len(fit))]:
            if len(pair := self.starts.pair(Fit(sources, fit.level, 0.0))):
                self.add(joined(sources, pair), fit.level, 0.5)

    def _reseat(self, count: int) -> None:
        """Take each dipole out and seek its place afresh, for as long as that helps."""
        for _ in range(3 if count > 1 else 0):
            fit = self.best(count)
            for d, source in enumerate(fit.sources):
                others = Fit(np.delete(fit.sources, d, axis=0), fit.level, 0.0)
                self.add(others.sources, fit.level, 0.5)
                for new in self.starts.singles(others, 2, 0.7):
                    if np.linalg.norm(new["position"] - source["position"]) > self.starts.reach:
                        self.add(joined(others.sources, new[None]), fit.level, 0.5)
            if self.best(count).value < fit.value + 1:
                break
