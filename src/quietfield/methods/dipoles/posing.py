"""The options of `bayes` and `dipole-fit`, and the model that they make of a problem."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, log, require_choice, require_range
from quietfield.base.limits import MAX_TEMPORAL_SAMPLES, require_count
from quietfield.core.details import Details, ResponseTest
from quietfield.head.expected import Anatomy
from quietfield.inference.calibration import Calibration
from quietfield.inference.descent import Fit, curvature
from quietfield.inference.peaks import Peak
from quietfield.inference.score import PosteriorScore
from quietfield.inference.search import ROUGH, Search
from quietfield.inference.second_look import with_diffuse_response, without_unseen_error
from quietfield.methods.dipoles.details import DipoleDetails
from quietfield.methods.problem import Method, Problem
from quietfield.model.error import Variances
from quietfield.model.model import Model
from quietfield.model.modes import Band, Modes, Response
from quietfield.model.prior import make_prior
from quietfield.model.probes import Probes
from quietfield.model.sites import Sites
from quietfield.model.source import CONTINUOUS
from quietfield.model.space import Geometry
from quietfield.noise.completion import with_drift, with_memory, with_model_error
from quietfield.noise.model import NoiseModel
from quietfield.noise.null import Null

MOST_DIPOLES = 20
COST = 3.0  # of a source, in nats, beside −log false_alarm_rate
# With too little noise to measure the temperature: of a model that knows the background's pattern
# in space, and of one that does not.
UNTESTED, UNSHAPED = 1.5, 8.0


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem's model, with the peaks of its posterior.

    `expected` has the usual error of the head. It is the `model`, unless no such error was seen.
    `anatomy` is the prior on true places, if that is not uniform.
    """

    problem: Problem
    model: Model
    expected: Model
    calibration: Calibration
    search: Search[Fit]
    anatomy: Anatomy | None
    response: Response
    _known: dict[Fit, Peak] = field(default_factory=dict)

    @property
    def temperature(self) -> float:
        return self.response.temperature

    def hessian(self, fit: Fit) -> Array:
        return curvature(self.model, fit)[1] if len(fit) else np.zeros((0, 0))

    def peaks_after(self, states: Sequence[Fit]) -> list[Peak]:
        for state in states:
            self.search.add(state.sources, state, ROUGH)
        fits = self.search.contenders()
        for fit in fits:
            if fit not in self._known:
                self._known[fit] = Peak.at(self.model.target, fit, self.hessian(fit))
        return [self._known[fit] for fit in fits]


@dataclass(frozen=True, kw_only=True)
class DipoleMethod(Method):
    details_type: ClassVar[type[Details]] = DipoleDetails
    temporal: ClassVar[bool] = True
    takes_sites: ClassVar[bool] = True

    min_sources: int = 0
    max_sources: int = 8
    calibrate: bool = True
    model_error: float = 0.03
    noise_scale: str = "weak"
    prior: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("max_sources", self.max_sources, 0, MOST_DIPOLES)
        require_range("min_sources", self.min_sources, 0, self.max_sources)
        require_range("model_error", self.model_error, 0.0, 0.5)
        require_choice("noise_scale", self.noise_scale, ("weak", "paper"))
        if self.prior is not None:
            require_choice("prior", self.prior, ("anatomy", "uniform"))

    def test(self, problem: Problem) -> ResponseTest | None:
        return problem.response(self.false_alarm_rate) if self.calibrate else None

    def _pose(self, problem: Problem) -> Posed:
        counts, geometry = self._counts(problem), Geometry.of(problem.head, problem.grid)
        noise, null = _completed(problem, self.calibrate)
        cost = COST * self.calibrate - float(np.log(self.false_alarm_rate))
        wanted = self.prior or ("anatomy" if problem.head_error.misfit else "uniform")
        anatomy = problem.anatomy() if wanted == "anatomy" else None
        usual = problem.head_error.misfit * self.calibrate
        is_fitted = bool(counts[1] or problem.sites)
        probes = Probes.of(geometry, noise, anatomy)

        def calibrated(noise: NoiseModel, null: Null) -> tuple[Calibration, Response, Modes]:
            band = Band.of(noise, len(problem.times))
            calibration = Calibration(geometry, noise, band, null, self.false_alarm_rate, cost)
            temperature = calibration.temperature(_untested(noise)) if self.calibrate else 1.0
            is_calibrated = calibration.maxima.can_test
            response = Response(problem.data, noise.whitener, temperature, probes, is_calibrated)
            return calibration, response, band.modes(noise.rank, response)

        calibration, response, modes = calibrated(noise, null)
        if counts[0] and not modes.signal.any():  # else the model's own error terms serve
            noise, null = with_model_error(noise, null, problem.data, usual)
            if noise is not calibration.noise:
                calibration, response, modes = calibrated(noise, null)

        log.info("Fitting dipoles")
        if anatomy is not None and usual and is_fitted and _takes_patches(problem, geometry):
            geometry = geometry.with_patches(anatomy)
        cortex, loose = problem.cortex, problem.loose or 1.0
        normals = None if cortex is None or loose == 1 else cortex.normals[cortex.used]
        variance = np.trace(problem.head_error.covariance(geometry.scan_points).mean(axis=0)) / 3
        apparent = anatomy and anatomy.blurred(np.sqrt(variance))
        sites = Sites.of(problem.sites, geometry, problem.head_error)
        prior = make_prior(geometry, apparent, counts, cost, modes.peaks, sites, normals, loose)

        def model(misfit: float, has_diffuse: bool = False, for_diffuse: bool = False) -> Model:
            variances = Variances.of(
                probes, noise, modes, problem.data, misfit, problem.head_error.lagging, for_diffuse
            )
            observed = (variances.whitener @ problem.data @ modes.projection).T
            printed = self.noise_scale == "paper"
            return Model(
                geometry, modes, variances, observed, prior, printed, usual > 0, has_diffuse
            )

        chosen = expected = model(max(usual, self.model_error), usual > 0)
        search = Search(PosteriorScore(expected)).run()
        if problem.head_error.may_be_exact and usual > self.model_error and modes.signal.any():
            exact = model(self.model_error)
            if (in_exact := without_unseen_error(search, exact)) is not None:
                chosen, search = exact, in_exact
        if chosen.has_diffuse and modes.signal.any() and len(search.best()):
            diffuse = model(max(usual, self.model_error), True, True)
            if (in_diffuse := with_diffuse_response(search, diffuse)) is not None:
                chosen, expected, search = diffuse, diffuse, in_diffuse
        weighs = None if geometry.on_points else anatomy
        return Posed(problem, chosen, expected, calibration, search, weighs, response)

    def _counts(self, problem: Problem) -> tuple[int, int]:
        """The fewest and the most free sources. The test decides whether there is any."""
        rank, n_times = problem.whitened.shape
        require_count(
            n_times,
            MAX_TEMPORAL_SAMPLES,
            f"samples for {self.name}",
            "Shorten the window, or resample.",
        )
        # Each dipole takes its time course and its continuous parameters from the data.
        most = max(1, (rank - 1) * n_times // (n_times + CONTINUOUS))
        most = min(MOST_DIPOLES, most, len(problem.grid))
        limit = (
            f"the data have rank {rank} and {n_times} samples, and {self.name} takes up to "
            f"{MOST_DIPOLES}"
        )
        if len(problem.sites) > most:
            raise InputError(
                f"{len(problem.sites)} sites were given, but the maximum is {most}: {limit}. "
                "Give fewer."
            )
        most -= len(problem.sites)
        problem.require_count(most, limit + ", sites included" * bool(problem.sites))
        if problem.n_sources is not None:
            return problem.n_sources, problem.n_sources
        fewest, most = min(self.min_sources, most), min(self.max_sources, most)
        if fewest or (test := self.test(problem)) is None:
            return fewest, most
        return (0 if problem.sites else min(1, most), most) if test.significant else (0, 0)


def _takes_patches(problem: Problem, geometry: Geometry) -> bool:
    """The template's patches serve EEG, in a volume or on the template's own cortex.

    MEG is blind to most of a wide patch's current, and sees what the person's own folds leave.
    """
    on_template = problem.cortex is not None and not problem.cortex.own
    return geometry.n_directions == 3 and (on_template or not geometry.on_points)


def _completed(problem: Problem, calibrate: bool) -> tuple[NoiseModel, Null]:
    noise, null = problem.noise, problem.null if calibrate else Null()
    if problem.quiet is not None:
        noise, null = with_memory(noise, null, problem.quiet, len(problem.times))
    if len(null) and problem.trials is not None and problem.null is not problem.recorded:
        noise, null = with_drift(noise, null, len(problem.trials))
    return noise, null


def _untested(noise: NoiseModel) -> float:
    scores = noise.scores
    shapeless = scores.get("spatial", np.inf) < scores.get("diagonal", -np.inf) + 0.01
    ignores_space = noise.name in ("white", "diagonal", "toeplitz") and noise.origin.n_samples > 0
    return UNSHAPED if ignores_space and not shapeless else UNTESTED
