"""What `bayes` and `dipole-fit` share: their options, and the steps up to the best fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import log, require_choice, require_range
from quietfield.base.limits import MAX_TEMPORAL_SAMPLES, require_count
from quietfield.core.doubts import warn
from quietfield.core.source import Source
from quietfield.methods.dipoles import aside
from quietfield.methods.dipoles import likelihood as lik
from quietfield.methods.dipoles.calibration import Calibration
from quietfield.methods.dipoles.fit import Fit, grow, leftover, refine, search, without_each
from quietfield.methods.dipoles.model import Geometry, Model, Weighing
from quietfield.methods.dipoles.regions import Regions
from quietfield.methods.dipoles.scan import Scanner
from quietfield.methods.dipoles.time_basis import choose_basis
from quietfield.methods.problem import Method, Problem
from quietfield.noise.null import Null
from quietfield.noise.select import is_guessed

MOST_DIPOLES = 20
COURSE_COST = 10.0  # about what the prior charges for a faint dipole's time course, in nats

# Misfit is allowed for up to this many times what a fit leaves, and to at least this share.
SAFETY, LEAST_MISFIT = 1.5, 0.01
NO_MISFIT = 0.5  # no head is so wrong that it leaves a dipole with this share of the field
POOR_FIT = 3.0  # the noise scale, which should be near 1


@dataclass(frozen=True, eq=False)
class Start:
    model: Model
    scanner: Scanner
    calibration: Calibration
    fit: Fit
    counts: tuple[int, int]  # the fewest and the most dipoles
    extents: tuple[dict[str, Any], ...] = ()

    @cached_property
    def passed(self) -> tuple[Fit, Array]:
        """The dipoles of `fit` that pass the test, and their evidence."""
        return self.tested(self.fit)[:2]

    def tightened(self) -> "Start":
        """With no more allowance for misfit than keeps all that the fit leaves from the count."""
        weighing = self.model.weighing
        if weighing.misfit is None:
            return self
        fit = self.fit if len(self.fit.rows) <= self.counts[0] else self.passed[0]
        # A χ² of the threshold is half of what a dipole needs, and noise alone often leaves it.
        left = self.model.misfit_share(fit.rows, excused=self.calibration.threshold)
        seen = max(LEAST_MISFIT, SAFETY * left)
        if seen >= (bound := weighing.geometry.problem.head_error.misfit):
            return self
        model = self.model.sharpened((bound / seen) ** 2)
        return replace(self, model=model, fit=refine(model, self.fit.rows, enough=1e-4))

    def with_large(self, halvings: int = 4) -> "Start":
        """With less allowance, for as long as it hides a dipole that is too large to be misfit.

        The allowance grows with all the signal, also with what no dipole explains.
        """
        if not halvings or self.counts[0] == self.counts[1] or self.model.weighing.misfit is None:
            return self
        rows = self.passed[0].rows
        if len(rows) == self.counts[1] or self.model.misfit_share(rows) < NO_MISFIT / 2:
            return self
        further = next(self._misfit_dipoles(rows), None)
        if further is None or further["share"] < NO_MISFIT:
            return self
        model = self.model.sharpened(2)
        fit = search(model, self.scanner, *self.counts, self.calibration.threshold)
        return replace(self, model=model, fit=fit).with_large(halvings - 1)

    def _misfit_dipoles(self, rows: Array) -> Iterator[dict[str, Any]]:
        return aside.misfit_dipoles(self.model, rows, self.calibration, self.fit.rows)

    def with_pair(self) -> "Start":
        """With one dipole on each side for a central one, and an allowance that lets them pass."""
        if self.counts[1] < 2:
            return self
        now = self.passed[0] if self.counts[0] < self.counts[1] else self.fit
        rows, threshold = now.rows, self.calibration.threshold
        if len(rows) == self.counts[1]:  # the weakest makes room
            rows = max(without_each(self.model, now), key=lambda fit: fit.log_likelihood).rows
        for index in range(len(rows)):
            split = aside.pair_for(self.model, rows, index, threshold)
            if not split or split.log_likelihood < self.model.plain().log_likelihood(now.rows) - 1:
                continue
            clear = 2 * threshold + 3 * COURSE_COST  # a dipole too faint to place costs nothing
            for factor in (1, 2, 4, 8, 16, 32):
                model = self.model.sharpened(factor)
                fit = refine(model, split.rows, enough=1e-4)
                if fit.log_likelihood - refine(model, rows).log_likelihood > clear:
                    break
            return replace(self, model=model, fit=fit)
        return self

    def with_extents(self) -> "Start":
        """With an allowance for each close pair of dipoles that may be one extended source."""
        threshold = self.calibration.threshold
        if self.counts[0] == self.counts[1] or len(self.extents) == aside.MOST_LISTED:
            return self
        found = aside.absorb_extent(
            self.model, self.scanner, self.fit, threshold, threshold + 2 * COURSE_COST
        )
        if found is None:
            return self
        misfit, rows, entry = found
        model = self.model.with_misfit(misfit)
        extents = (*self.extents, entry)
        return replace(
            self, model=model, fit=refine(model, rows, 1e-4), extents=extents
        ).with_extents()

    def evidence(self, fit: Fit) -> Array:
        """What each dipole adds to the best that the others reach without it, over the unrest."""
        gains = [fit.log_likelihood - each.log_likelihood for each in without_each(self.model, fit)]
        return np.asarray(gains / self.calibration.unrest(fit.rows))

    def tested(self, fit: Fit) -> tuple[Fit, Array, list[int]]:
        """Drop the weakest dipole until all pass. Returns their fit, evidence and first numbers."""
        kept = list(range(len(fit.rows)))
        while True:
            evidence = self.evidence(fit)
            if len(kept) <= self.counts[0] or evidence.min() > self.calibration.threshold:
                return fit, evidence, kept
            del kept[weakest := int(np.argmin(evidence))]
            fit = refine(self.model, np.delete(fit.rows, weakest, axis=0), enough=1e-4)

    def quality(self, sources: list[Source]) -> tuple[float, float] | None:
        """The gof and χ², if the noise's level is not the problem's but what the fit leaves."""
        weighing = self.model.weighing
        if not is_guessed(weighing.noise):
            return None
        white = rest = weighing.noise.whitener @ weighing.geometry.problem.data
        for source in sources:
            rest = (
                rest
                - weighing.field.patterns(source.position, source.orientation).T * source.moment
            )
        return max(0.0, float(1 - np.sum(rest**2) / np.sum(white**2))), float(np.mean(rest**2))

    def regions(self, fit: Fit) -> Regions:
        free = self.counts[0] < self.counts[1] and self.calibration.wanted
        return Regions(
            self.model, self.scanner, fit.rows, self.calibration.threshold if free else None
        )

    def details(self, sources: list[Source], fit: Fit) -> dict[str, Any]:
        """What both methods say of their answer. It warns of what makes that doubtful."""
        details = {"calibration": self.calibration.describe(), "set_aside": list(self.extents)}
        if self.counts[0] < self.counts[1] and not self.extents:
            details["set_aside"] = listed = [*self._misfit_dipoles(fit.rows)]
            if listed and listed[0]["share"] >= NO_MISFIT:
                listed[0]["cause"] = "noise"
                warn("large_dipole_fails_test", position_mm=listed[0]["position_mm"])
        return details | {"noise_scale": self._review(sources, fit)}

    def grid_variance(self, row: Array) -> Array:
        """Where dipoles sit on points only, the truth may lie anywhere between them."""
        space = self.model.space
        if space.kind != lik.POINTS:
            return np.zeros((3, 3))
        apart = np.linalg.norm(
            space.points[space.neighbours[int(row[lik.NODE]), :4]] - row[:3], axis=1
        )
        return np.eye(3) * max(float(apart.mean()), 1e-4) ** 2 / 10

    def _review(self, sources: list[Source], fit: Fit) -> float:
        """Warn of what makes the answer doubtful. Returns the noise scale."""
        rate, space = self.calibration.false_alarm_rate, self.model.space
        if failed := sum((source.p_value or 0) > rate for source in sources):
            warn("sources_not_significant", count=failed, false_alarm_rate=rate)
        if self.counts[0] < len(sources) == self.counts[1]:
            warn("count_at_bound", most=self.counts[1])
        if space.kind == lik.SPHERE and any(
            np.linalg.norm(s.position - space.center) > space.shell[1] - 1e-3 for s in sources
        ):
            warn("source_at_edge")
        courses = self.model.courses(fit.rows)
        scale = np.inf if courses is None else courses.misfit / self.model.observed.size
        if scale > POOR_FIT and not is_guessed(self.model.weighing.noise):
            warn(
                "dipoles_fit_poorly",
                ratio=scale,
                with_misfit=self.model.weighing.misfit is not None,
            )
        return float(scale)


@dataclass(frozen=True, kw_only=True)
class DipoleMethod(Method):
    temporal: ClassVar[bool] = True

    min_sources: int = 0
    max_sources: int = 8
    false_alarm_rate: float = 0.05
    calibrate: bool = True
    model_error: float = 0.03
    noise_scale: str = "weak"

    def __post_init__(self) -> None:
        require_range("max_sources", self.max_sources, 0, MOST_DIPOLES)
        require_range("min_sources", self.min_sources, 0, self.max_sources)
        require_range("false_alarm_rate", self.false_alarm_rate, 0.001, 0.5)
        require_range("model_error", self.model_error, 0.0, 0.5)
        require_choice("noise_scale", self.noise_scale, ("weak", "paper"))

    def _start(self, problem: Problem) -> Start:
        rank, n_times = problem.whitened.shape
        require_count(
            n_times,
            MAX_TEMPORAL_SAMPLES,
            f"samples for {self.name}",
            "Shorten the window, or resample.",
        )
        # Each dipole takes its time course and five more numbers from the data.
        most = min(MOST_DIPOLES, max(1, (rank - 1) * n_times // (n_times + 5)), len(problem.grid))
        problem.require_count(
            most,
            f"the data have rank {rank} and {n_times} samples, and {self.name} takes up to "
            f"{MOST_DIPOLES}",
        )
        counts = min(self.min_sources, most), min(self.max_sources, most)
        if problem.n_sources is not None:
            counts = problem.n_sources, problem.n_sources
        weighing = Weighing(
            Geometry.of(problem),
            choose_basis(problem),
            problem.noise,
            self.noise_scale == "paper",
            self.model_error,
        )
        null = problem.null if self.calibrate else Null()
        calibration = Calibration(weighing, null, self.false_alarm_rate, self.calibrate)
        threshold = calibration.threshold
        if is_guessed(problem.noise):
            level = leftover(
                weighing.observe(problem.data), Scanner(weighing), counts[1], threshold
            )
            weighing = weighing.for_noise(
                replace(problem.noise, whitener=problem.noise.whitener / np.sqrt(level or 1))
            )
            calibration = replace(calibration, weighing=weighing)
        if self.calibrate and (bound := problem.head_error.misfit):  # the test sets its size
            weighing = weighing.allowing(problem.data, 2 * (threshold + COURSE_COST) / bound**2)
        log.info("Fitting dipoles")
        model, scanner = weighing.observe(problem.data), Scanner(weighing)
        if weighing.misfit is not None:
            # A dipole in lockstep with a strong one pays as much for its time course as that does.
            cost = model.course_cost(grow(model, scanner, np.zeros((0, lik.WIDTH)), 1).rows)
            model = model.sharpened(max(1, (threshold + cost) / (threshold + COURSE_COST)))
        fit = search(model, scanner, *counts, threshold)
        start = Start(model, scanner, calibration, fit, counts)
        return start.tightened().with_large().with_pair().with_extents()
