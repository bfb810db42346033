"""The posterior of `bayes` and `dipole-fit` as sources."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.small import trace
from quietfield.core.posterior import Explanation
from quietfield.core.source import Source, along_main_axis
from quietfield.inference import summary
from quietfield.inference.chain import Draws
from quietfield.inference.descent import Fit, curvature
from quietfield.inference.displacement import likely_place, true_places
from quietfield.inference.labels import assign, matched
from quietfield.methods.dipoles.posing import Posed
from quietfield.model.model import Model
from quietfield.model.source import (
    CONTINUOUS,
)
from quietfield.noise.model import mixing


@dataclass(frozen=True, eq=False)
class Answer:
    """The likeliest count's sources, where the posterior is densest or else `at_peak`.

    `draws` are the samples of all chains, and `model` is the one that they were drawn from.
    """

    posed: Posed
    model: summary.HasCourses
    draws: Draws
    at_peak: bool = False

    @cached_property
    def count(self) -> int:
        return int(self.count_probabilities.argmax())

    @cached_property
    def explanations(self) -> list[Explanation]:
        return summary.explanations(self.draws, self.count_probabilities)

    @cached_property
    def count_probabilities(self) -> Array:
        model = self.posed.model
        return summary.count_probabilities(self.draws.counts, model.prior.most, not model.extended)

    @cached_property
    def chosen(self) -> Array:
        """(draws, sources): the dipole that stands for each source, or −1."""
        return assign(self.draws, self.count)

    @cached_property
    def exact(self) -> Array:
        """The samples with just that count, the likeliest first."""
        values = self.draws.log_likelihood + self.draws.log_prior
        own = np.flatnonzero(self.draws.counts == self.count)
        return own[np.argsort(-values[own], kind="stable")]

    @cached_property
    def _complete(self) -> Array:
        """The samples that hold all the sources. So a region allows for one that was missed."""
        return np.flatnonzero(self.draws.counts >= self.count)

    @cached_property
    def fit(self) -> Fit:
        """The posterior's peak for that count, with its dipoles in the order of the sources."""
        search, best = self.posed.search, self.exact[0]
        sources = self.draws.sources[best, self.chosen[best]]
        if self.model is self.posed.model:
            search.add(sources, int(self.draws.levels[best]))
        fit = search.best(self.count)
        fit = search.add(fit.sources, fit.level, enough=1e-5)
        apart = np.sum((sources["position"][:, None] - fit.sources["position"]) ** 2, axis=2)
        return replace(fit, sources=fit.sources[matched(apart.T[None], np.array([self.count]))[0]])

    def moments(self, samples: Array) -> Array:
        rng, geometry = (
            np.random.default_rng([self.posed.problem.seed, 3]),
            self.posed.model.geometry,
        )
        return summary.vector_moments(self.model, geometry, self.draws, self.chosen, samples, rng)

    @cached_property
    def _courses(self) -> list[summary.Course]:
        some = np.linspace(0, len(self._complete) - 1, summary.COURSE_SAMPLES).astype(int)
        return list(map(summary.course, self.moments(self._complete[some]))) if self.count else []

    @cached_property
    def _peak_moments(self) -> Array:
        """(sources, 3, times), as the sensors see them."""
        model, fit = self.posed.model, self.fit
        moments = model.draw_courses(fit.sources, fit.level, np.random.default_rng(0))[0]
        return np.asarray(model.geometry.visible(fit.sources["position"], np.eye(3)) @ moments)

    @cached_property
    def sources(self) -> list[Source]:
        return [self._source(index) for index in range(self.count)]

    @cached_property
    def peak_fields(self) -> Array:
        """(sources, rank, times): each source's whitened field in the best fit."""
        return self._fields(self.fit.sources["position"], self._peak_moments)

    @property
    def modelled(self) -> Array:
        """The sources' whitened field, with that of their parts which face other ways."""
        if self.at_peak or not self.count:
            return np.asarray(self.peak_fields.sum(axis=0))
        positions = np.array([self._confined(summary.center(each)) for each in self._apparent])
        moments = np.array([course.vector for course in self._courses])
        return np.asarray(self._fields(positions, moments).sum(axis=0))

    def _fields(self, positions: Array, moments: Array) -> Array:
        problem = self.posed.problem
        if not len(positions):
            return np.zeros((0, *problem.whitened.shape))
        axes, gain = problem.field.at(positions)
        return np.asarray(gain.mT @ (axes @ moments))

    @cached_property
    def _apparent(self) -> Array:
        """(sources, samples, 3): where the dipoles lie in the model's head."""
        sources = self.draws.sources[self._complete[:, None], self.chosen[self._complete]]
        return np.asarray(sources["position"].swapaxes(0, 1))

    def _confined(self, place: Array) -> Array:
        return np.asarray(self.posed.model.geometry.head.confine(place[None])[0])

    def _source(self, index: int) -> Source:
        problem, anatomy = self.posed.problem, self.posed.anatomy
        course, best, apparent = (
            self._courses[index],
            self.fit.sources[index],
            self._apparent[index],
        )
        between = self.posed.model.geometry.between_points(best)
        shift = problem.head_error.covariance(apparent) + between + self._unseen[index]
        points = true_places(apparent, shift, anatomy, np.random.default_rng([problem.seed, 4]))
        if self.at_peak:
            source = along_main_axis(best["position"], np.eye(3), self._peak_moments[index])
        else:
            place = self._confined(likely_place(apparent, points, anatomy))
            source = Source(place, course.orientation, course.moment, moment_band=course.band)
        spread = summary.spread_about(apparent, source.position)
        covariance = whole = spread + shift.mean(axis=0)
        if anatomy is not None:
            covariance = summary.spread_about(points, source.position)
        narrowed = min(1.0, np.trace(covariance) / np.trace(whole))
        chance = summary.existence(self.draws, source.position, whole)
        return replace(
            _timed(source, problem.times, course.steps),
            covariance=covariance,
            noise_covariance=narrowed * (self._noise_shares[index] * spread + between),
            region=summary.region(points),
            probability=None if self.at_peak else chance,
            p_value=self._p_value(index),
        )

    @cached_property
    def _noise_shares(self) -> Array:
        """How much of each source's spread would be left without the model's error."""
        if not self.posed.problem.head_error.misfit:
            return np.ones(self.count)
        noise, whole = (self._curved(self.posed.model, alone) for alone in (True, False))
        return np.asarray(np.minimum(trace(noise) / trace(whole), 1))

    def displaced(self, points: Array) -> Array:
        """Dipoles' places, each moved at random as the head may have moved it."""
        problem = self.posed.problem
        unseen = self._unseen.sum(axis=0) / max(self.count, 1)
        shift = problem.head_error.covariance(points) + unseen
        rng = np.random.default_rng([problem.seed, 5])
        return true_places(points, shift, self.posed.anatomy, rng)

    @cached_property
    def _unseen(self) -> Array:
        """An error of the head that leaves no trace still shifts a source."""
        posed = self.posed
        if posed.model is posed.expected or not self.count:
            return np.zeros((self.count, 3, 3))
        return matrix_power(self._curved(posed.expected) - self._curved(posed.model), 1)

    def _curved(self, model: Model, noise_alone: bool = False) -> Array:
        """(sources, 3, 3): the covariances of the places, from the curvature at the fit."""
        fit = self.fit if model is self.posed.model else replace(self.fit, level=0)
        whole = np.linalg.inv(curvature(model, fit, noise_alone)[1]).reshape(
            self.count, CONTINUOUS, -1, CONTINUOUS
        )
        return np.asarray(np.einsum("didj->dij", whole)[:, :3, :3])

    def _p_value(self, index: int) -> float | None:
        """A source is tested on what the others leave. The test changes nothing else."""
        calibration, problem, fields = self.posed.calibration, self.posed.problem, self.peak_fields
        if not calibration.maxima.can_test:
            return None
        window = mixing(problem.noise) @ (problem.whitened - fields.sum(axis=0) + fields[index])
        return calibration.maxima.p_value(
            calibration.statistic(window, self.fit.sources["position"][index])
        )


def _timed(source: Source, times: Array, steps: Array) -> Source:
    """`steps` (draws, 2) are the first and last samples of activity. It begins before the first."""
    early, first, late = np.quantile(steps[:, 0], [0.025, 0.5, 0.975], method="nearest")
    last = np.quantile(steps[:, 1], 0.5, method="nearest")
    source = replace(source, active=(float(times[first]), float(times[last])))
    if not first:
        return source
    interval = float(times[max(early - 1, 0)]), float(times[late])
    return replace(source, onset=float(times[first]), onset_interval=interval)
