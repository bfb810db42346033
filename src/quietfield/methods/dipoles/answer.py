"""The posterior of `bayes` and `dipole-fit` as sources."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.small import trace
from quietfield.core.posterior import Explanation
from quietfield.core.source import Source, along_main_axis
from quietfield.inference import summary
from quietfield.inference.descent import Fit, curvature
from quietfield.inference.displacement import about_site, likely_place, true_places
from quietfield.methods.dipoles.matching import Matched
from quietfield.methods.dipoles.posing import Posed
from quietfield.model.model import Model
from quietfield.model.source import (
    CONTINUOUS,
)
from quietfield.noise.model import mixing

MISFIT_SHIFT = 0.01  # metres along each axis, times the root of the unexplained share


@dataclass(frozen=True, eq=False)
class Answer:
    """Each source lies where the posterior is densest, or else `at_peak`."""

    matched: Matched
    at_peak: bool = False

    @property
    def posed(self) -> Posed:
        return self.matched.posed

    @property
    def fit(self) -> Fit:
        return self.matched.fit

    @property
    def count(self) -> int:
        """Of all sources, given and free."""
        return len(self.matched)

    @cached_property
    def explanations(self) -> list[Explanation]:
        return summary.explanations(self.matched.free, self.matched.count_probabilities)

    @cached_property
    def sources(self) -> list[Source]:
        return [self._source(index) for index in range(self.count)]

    @cached_property
    def _sampled(self) -> Array:
        """(sources, samples): where the sources seem to be in the model's head, and how wide."""
        return self.matched.sources_in(self.matched.complete)

    @cached_property
    def _usual(self) -> Array:
        """(sources, samples): whether each source has its likeliest extent."""
        usual = [own == np.bincount(own).argmax() for own in self._sampled["extent"]]
        return np.reshape(usual, self._sampled.shape)

    @cached_property
    def _courses(self) -> list[summary.Course]:
        complete = self.matched.complete
        some = complete[np.linspace(0, len(complete) - 1, summary.COURSE_SAMPLES).astype(int)]
        return list(map(summary.course, self.matched.moments(some))) if self.count else []

    @cached_property
    def _peak_moments(self) -> Array:
        """(sources, 3, times), as the sensors see them."""
        model, fit = self.posed.model, self.fit
        rng = np.random.default_rng(0)
        moments = model.draw_courses(fit.sources[None], np.array([fit.level]), rng)[0, 0]
        return np.asarray(model.geometry.visible(fit.sources["position"], np.eye(3)) @ moments)

    @cached_property
    def peak_fields(self) -> Array:
        """(sources, rank, times): each source's whitened field in the best fit."""
        return np.asarray(self._gain(self.fit.sources).mT @ self._peak_moments)

    @cached_property
    def _gains(self) -> Array:
        """(sources, 3, rank): the whitened lead field of each source as it is reported."""
        if self.at_peak:
            return self._gain(self.fit.sources)
        return np.array(
            [self._gain(own[:: len(own) // 32 + 1]).mean(axis=0) for own in self._sampled]
        )

    @property
    def fields(self) -> Array | None:
        """(sources, rank): each source's whitened field for 1 A·m, if any of them is wide."""
        if not self._sampled["extent"].any():
            return None
        orientations = [source.orientation for source in self.sources]
        return np.asarray(np.einsum("dx,dxr->dr", orientations, self._gains))

    @property
    def modelled(self) -> Array:
        """The sources' whitened field, with that of their parts which face other ways."""
        if self.at_peak or not self.count:
            return np.asarray(self.peak_fields.sum(axis=0))
        moments = np.array([course.vector for course in self._courses])
        return np.asarray(np.sum(self._gains.mT @ moments, axis=0))

    def _gain(self, sources: Array) -> Array:
        operator = self.posed.problem.field.operator
        if not len(sources):
            return np.zeros((0, 3, len(operator)))
        gain = self.posed.model.geometry.gain(sources["position"], sources["extent"])
        return np.asarray(gain @ operator.T)

    def _source(self, index: int) -> Source:
        problem, geometry = self.posed.problem, self.posed.model.geometry
        course, apparent = self._courses[index], self._sampled["position"][index]
        between = geometry.between_points(self.fit.sources[index])
        shift = problem.head_error.covariance(apparent) + between + self._unseen[index]
        is_site = index < self.matched.n_sites
        place, points = (self._site_place if is_site else self._free_place)(index, shift)
        source = Source(place, course.orientation, course.moment, moment_band=course.band)
        if self.at_peak:
            source = along_main_axis(place, np.eye(3), self._peak_moments[index])
        spread = summary.spread_about(apparent, place)
        covariance = whole = spread + shift.mean(axis=0)
        if is_site or self.posed.anatomy is not None:
            covariance = summary.spread_about(points, place)
        narrowed = min(1.0, np.trace(covariance) / np.trace(whole))
        if geometry.n_extents > 1:
            counts = np.bincount(self._sampled["extent"][index], minlength=geometry.n_extents)
            area, interval = summary.extent(counts / counts.sum())
            source = replace(source, extent=area, extent_interval=interval)
        return replace(
            _timed(source, problem.times, course.steps),
            covariance=covariance,
            noise_covariance=narrowed * (self._noise_shares[index] * spread + between),
            region=summary.region(points),
            probability=self._probability(index, place, whole),
            p_value=self._p_value(index),
            site=index if is_site else None,
        )

    def _free_place(self, index: int, shift: Array) -> tuple[Array, Array]:
        """The position, and draws of the true place."""
        anatomy, apparent = self.posed.anatomy, self._sampled["position"][index]
        rng = np.random.default_rng([self.posed.problem.seed, 4])
        points, usual = true_places(apparent, shift, anatomy, rng), self._usual[index]
        if self.at_peak:
            return self.fit.sources["position"][index], points
        place = likely_place(apparent[usual], points[usual], anatomy)
        return self.posed.model.geometry.head.confine(place[None])[0], points

    def _site_place(self, index: int, shift: Array) -> tuple[Array, Array]:
        problem, matched = self.posed.problem, self.matched
        active = matched.chosen[matched.complete, index] >= 0
        rng = np.random.default_rng([problem.seed, 4])
        apparent = self._sampled["position"][index]
        return about_site(apparent, active, problem.sites[index], shift.mean(axis=0), rng)

    def _probability(self, index: int, place: Array, covariance: Array) -> float | None:
        if index < self.matched.n_sites:
            return float(np.mean(self.matched.chosen[:, index] >= 0))
        return None if self.at_peak else summary.existence(self.matched.free, place, covariance)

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
    def unexplained(self) -> float | None:
        """The share of the response's power that the sources leave, less what noise leaves.

        It is taken along the response's own time courses, and weighed as in a usual head.
        """
        model, fit = self.posed.model, self.fit
        strong = model.modes.signal > 0
        if not self.count or not strong.any():
            return None
        weights = model.target.terms.precisions[0] * strong[:, None]
        left = model.courses(fit.sources, fit.level).residual ** 2 - model.variances.noise
        return float(np.clip(np.vdot(left, weights) / np.vdot(model.observed**2, weights), 0, 1))

    @cached_property
    def _unseen(self) -> Array:
        """(sources, 3, 3): shifts that the posterior lacks.

        What the sources leave unexplained has a counterpart that they take up by moving. And an
        error of the head that leaves no trace still shifts them.
        """
        posed = self.posed
        share = (self.unexplained or 0) * posed.model.extended
        shifts = np.tile(share * MISFIT_SHIFT**2 * np.eye(3), (self.count, 1, 1))
        if posed.model is posed.expected or not self.count:
            return shifts
        return shifts + matrix_power(self._curved(posed.expected) - self._curved(posed.model), 1)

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
