"""The posterior of `bayes` and `dipole-fit` as sources, with what makes them doubtful."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.core.doubts import warn
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.posterior import Explanation
from quietfield.core.source import Source, signed
from quietfield.inference import summary
from quietfield.inference.chain import Draws
from quietfield.inference.descent import Fit, curvature
from quietfield.inference.labels import assign
from quietfield.methods.dipoles import Calibrated, DipoleDetails, Posed
from quietfield.methods.minimum_norm import MinimumNorm
from quietfield.methods.subspace import decompose
from quietfield.model.error import SIZES
from quietfield.model.space import SPHERE
from quietfield.noise.model import mixing, sensor_scales

MOST_UNEXPLAINED = 0.2  # of the response's power; no usual head leaves as much
CLOSE_RIVAL = 0.2  # the probability of another explanation that earns a warning


@dataclass(frozen=True, eq=False)
class Answer:
    """The likeliest count's sources, from the samples `draws` of all chains."""

    posed: Posed
    courses: summary.HasCourses
    draws: Draws

    @cached_property
    def count(self) -> int:
        return int(np.bincount(self.draws.counts).argmax())

    @cached_property
    def chosen(self) -> Array:
        """(draws, sources): the dipole that stands for each source, or −1."""
        return assign(self.draws, self.count)

    @cached_property
    def exact(self) -> Array:
        """The samples with just that count, the likeliest first."""
        own = np.flatnonzero(self.draws.counts == self.count)
        return own[
            np.argsort(-(self.draws.log_likelihood + self.draws.log_prior)[own], kind="stable")
        ]

    @cached_property
    def fit(self) -> Fit:
        """The posterior's peak for that count, with its dipoles in the order of the sources."""
        from scipy.optimize import linear_sum_assignment

        search, best = self.posed.search, self.exact[0]
        rows = self.draws.rows[best, self.chosen[best]]
        if self.courses is self.posed.model:
            search.add(rows, int(self.draws.rungs[best]))
        fit = search.best(self.count)
        fit = search.add(fit.rows, fit.rung, enough=1e-5)
        order = linear_sum_assignment(np.sum((rows[:, None, :3] - fit.rows[:, :3]) ** 2, axis=2))[1]
        return replace(fit, rows=fit.rows[order])

    def moments(self, samples: Array) -> Array:
        rng = np.random.default_rng([self.posed.problem.seed, 3])
        geometry = self.posed.model.geometry
        return summary.vector_moments(self.courses, geometry, self.draws, self.chosen, samples, rng)

    def sources(self, at_peak: bool) -> list[Source]:
        """At the posterior's medians, or `at_peak`. A region is from all samples that hold all."""
        if not self.count:
            return []
        draws, geometry = self.draws, self.posed.model.geometry
        complete = np.flatnonzero(draws.counts >= self.count)
        some = complete[np.linspace(0, len(complete) - 1, summary.COURSE_SAMPLES).astype(int)]
        sources = []
        for index, vectors in enumerate(self.moments(some)):
            points, row = (
                draws.rows[complete, self.chosen[complete, index], :3],
                self.fit.rows[index],
            )
            middle = row[:3] if at_peak else geometry.head.confine(summary.center(points)[None])[0]
            course = summary.course(vectors)
            source = Source(middle, course.orientation, course.moment, moment_band=course.band)
            sources.append(self._with_times(self._with_region(source, index, points), course))
        return self._tested(self._at_peak(sources) if at_peak else sources)

    def _with_region(self, source: Source, index: int, points: Array) -> Source:
        problem, position = self.posed.problem, source.position
        between = self.posed.model.geometry.between_points(self.fit.rows[index])
        spread = summary.spread_about(points, position)
        displacement = problem.head_error.covariance(position) + between
        rng = np.random.default_rng([problem.seed, 4, index])
        return replace(
            source,
            covariance=spread + displacement,
            noise_covariance=self._noise_shares[index] * spread + between,
            region=summary.region(points, displacement, rng),
            probability=summary.existence(self.draws, position, spread + displacement),
        )

    @cached_property
    def _noise_shares(self) -> Array:
        """How much of each source's spread would be left without the model's error."""
        if not self.posed.problem.head_error.misfit:
            return np.ones(self.count)
        noise, whole = (
            np.diag(np.linalg.inv(curvature(self.posed.model, self.fit, alone)[1])).reshape(-1, 5)
            for alone in (True, False)
        )
        return np.asarray(np.minimum(noise[:, :3].sum(axis=1) / whole[:, :3].sum(axis=1), 1))

    def _with_times(self, source: Source, course: summary.Course) -> Source:
        times = self.posed.problem.times
        early, onset, late = np.quantile(course.steps[:, 0], [0.025, 0.5, 0.975], method="nearest")
        last = np.quantile(course.steps[:, 1], 0.5, method="nearest")
        source = replace(source, active=(float(times[onset]), float(times[last])))
        if not onset:
            return source
        interval = float(times[max(early - 1, 0)]), float(times[late])
        return replace(source, onset=float(times[onset]), onset_interval=interval)

    def _at_peak(self, sources: list[Source]) -> list[Source]:
        """With the orientations and moments of the best fit."""
        model, fit = self.posed.model, self.fit
        moments = model.draw_courses(fit.rows, fit.rung, np.random.default_rng(0))[0]
        found = []
        for source, seen, moment in zip(
            sources, model.geometry.visible(fit.rows), moments, strict=True
        ):
            best = signed(source.position, unit(seen), np.linalg.norm(seen) * moment)
            own = {"orientation": best.orientation, "moment": best.moment}
            found.append(replace(source, **own, probability=None, moment_band=None))
        return found

    def _tested(self, sources: list[Source]) -> list[Source]:
        """Each is tested on what the others leave. The test changes nothing else."""
        calibration, problem = self.posed.calibration, self.posed.problem
        if not calibration.maxima.can_test:
            return sources
        parts = self._parts(sources)
        windows = mixing(problem.noise) @ (problem.whitened - parts.sum(axis=0) + parts)
        statistics = map(calibration.statistic, windows, (each.position for each in sources))
        return [
            replace(source, p_value=calibration.maxima.p_value(statistic))
            for source, statistic in zip(sources, statistics, strict=True)
        ]

    def _parts(self, sources: list[Source]) -> Array:
        """(sources, rank, times): each one's whitened field."""
        problem = self.posed.problem
        parts = [problem.field.patterns(s.position, s.orientation).T * s.moment for s in sources]
        return np.reshape(parts, (-1, *problem.whitened.shape))

    def _unexplained(self, sources: list[Source]) -> float | None:
        """On the sensors, along the response's own courses, and less what noise leaves."""
        problem, modes = self.posed.problem, self.posed.model.modes
        if not sources or not modes.signal.any():
            return None
        back, strong = (
            sensor_scales(problem.noise)[:, None] * mixing(problem.noise),
            modes.signal > 0,
        )
        noise = np.sum(modes.noise[strong] @ np.sum(back**2, axis=0))
        left, whole = (
            np.sum((back @ each @ modes.projection[:, strong]) ** 2)
            for each in (problem.whitened - self._parts(sources).sum(axis=0), problem.whitened)
        )
        return float(np.clip((left - noise) / whole, 0, 1))

    def details(self, sources: list[Source]) -> DipoleDetails:
        posed, maxima, unexplained = (
            self.posed,
            self.posed.calibration.maxima,
            self._unexplained(sources),
        )
        sizes = np.exp(np.log(SIZES[self.draws.rungs[self.exact]]).mean(axis=0)).tolist()
        head, extent = sizes if sources and posed.model.variances.head.any() else (None, None)
        return DipoleDetails(
            calibration=Calibrated(
                maxima.can_test,
                maxima.false_alarm_rate,
                len(maxima.values),
                maxima.origin,
                maxima.threshold if maxima.can_test else posed.temperature * posed.calibration.even,
            ),
            noise_scale=posed.model.courses(self.fit.rows, self.fit.rung if sources else -1).scale,
            temperature=posed.temperature,
            head_error=head,
            extent_error=extent,
            unexplained=unexplained,
            dipolar=unexplained is None or unexplained <= MOST_UNEXPLAINED,
        )

    def estimate(
        self, sources: list[Source], details: DipoleDetails, calibrate: bool, own: SourceMap | None
    ) -> Estimate:
        """Where dipoles do not describe the response, a distributed map replaces their `own`."""
        problem = self.posed.problem
        self._review(sources, details, calibrate)
        if not details.dipolar:
            warn("not_dipolar", unexplained=details.unexplained)
            spread = MinimumNorm(snr=3).solve(replace(problem, n_sources=0)).map
            own = spread and replace(spread, series=None, currents=None)
        return Estimate(sources, own, decompose(problem.whitened)[0], details=details)

    def _review(self, sources: list[Source], details: DipoleDetails, calibrate: bool) -> None:
        prior, space = self.posed.model.prior, self.posed.model.geometry.space
        rate, test = details.calibration.false_alarm_rate, details.calibration
        if not calibrate:
            warn("calibration_off")
        elif not test.calibrated and not self.posed.problem.noise.guessed:  # that has been said
            warn("not_calibrated", needed=int(np.ceil(1 / rate - 1 - 1e-9)), windows=test.windows)
        failed = sum((source.p_value or 0) > rate for source in sources)
        if failed and prior.fewest == len(sources):
            warn("sources_not_significant", count=failed, false_alarm_rate=rate)
        if prior.fewest < len(sources) == prior.most:
            warn("count_at_bound", most=prior.most)
        if space.kind == SPHERE and any(
            np.linalg.norm(s.position - space.center) > space.shell[1] - 1e-3 for s in sources
        ):
            warn("source_at_edge")
        for rival in self.explanations[1:]:
            if rival.probability >= CLOSE_RIVAL:
                places = 1e3 * rival.positions
                warn("rival_explanation", probability=rival.probability, positions_mm=places)

    @cached_property
    def explanations(self) -> list[Explanation]:
        return summary.explanations(self.draws)
