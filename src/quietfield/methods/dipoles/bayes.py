"""How many sources there are, where, when, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import require_choice, require_range
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.posterior import Posterior
from quietfield.core.source import reported_order
from quietfield.core.warning import warn
from quietfield.inference import summary
from quietfield.inference.descent import Fit, climb, scored
from quietfield.inference.labels import live
from quietfield.inference.peaks import Peak
from quietfield.inference.sampler import Budget, Sampled, sample
from quietfield.inference.signatures import precompile_sampler
from quietfield.methods.dipoles.answer import Answer
from quietfield.methods.dipoles.details import BayesDetails
from quietfield.methods.dipoles.matching import Matched
from quietfield.methods.dipoles.posing import DipoleMethod, Posed
from quietfield.methods.dipoles.review import reviewed
from quietfield.methods.problem import Problem
from quietfield.model.splines import SplineModel, hold

BEST_SAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class Bayes(DipoleMethod):
    """Bayesian inference of the number of sources, their positions and their time courses.

    It samples the posterior by reversible-jump MCMC (Jun et al. 2005), and is calibrated on the
    recording's own noise.

    Attributes:
        min_sources, max_sources: Bounds on the number of sources, unless `n_sources` fixes it.
        false_alarm_rate: The probability that noise alone gives a reported source.
        calibrate: False gives the plain posterior, as in the paper. The likelihood is then not
            tempered, there are no p-values, and the only forward-model error is `model_error`.
        model_error: A lower bound on the relative error of the lead field. It applies even with
            `exact_head`.
        noise_scale: The prior on the noise's scale. `weak` is centred on the noise model's scale.
            `paper` is the printed inverse Wishart prior, which doubles the noise's variance.
        prior: `anatomy` expects sources in grey matter, often in mirror pairs, and of a plausible
            size. `uniform` does not. The default is `anatomy`, except with `exact_head`.
        courses: The model of the time courses. `response` learns them from the data. `paper` gives
            each source a smooth time course between an onset and an offset, and allows for no
            forward-model error. `auto` takes `paper` for a smooth response in an exact head,
            unless it is so strong that `model_error` matters, and otherwise `response`.
        chains: The number of Markov chains, which run in parallel.
        max_steps: The most steps that each chain takes.
        r_hat, ess: Sampling ends once R-hat is below `r_hat` and the effective sample size is
            above `ess`. If `max_steps` comes first, half of `ess` is accepted without a warning.
    """

    name: ClassVar[str] = "bayes"
    details_type: ClassVar[type[Details]] = BayesDetails

    courses: str = "auto"
    chains: int = 4
    max_steps: int = 200_000
    r_hat: float = 1.05
    ess: float = 200.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("courses", self.courses, ("auto", "response", "paper"))
        require_range("chains", self.chains, 2, 64)
        require_range("max_steps", self.max_steps, 50)
        require_range("r_hat", self.r_hat, 1.0)
        require_range("ess", self.ess, 0.0)

    def _precompile(self, in_sphere: bool) -> None:
        precompile_sampler(in_sphere)

    def solve(self, problem: Problem) -> Estimate:
        posed = self._pose(problem)
        courses, sampled = self._sample(posed)
        converged = sampled.r_hat < self.r_hat and sampled.ess >= self.ess / 2
        if not converged:
            told, r_hat = problem.n_sources is not None, sampled.r_hat
            warn(
                "not_converged", steps=sampled.steps, r_hat=r_hat, ess=sampled.ess, count_given=told
            )
        answer = Answer(Matched.of(posed, courses, sampled.draws))
        estimate = reviewed(answer, self, _map(answer))
        order = np.array(reported_order(answer.sources), int)
        sources = estimate.sources
        if not converged:
            sources = [
                each if each.site is not None else replace(each, probability=None)
                for each in sources
            ]
        chances = answer.matched.count_probabilities
        length = 1 + (posed.model.prior.most or self.max_sources * (problem.n_sources is None))
        stated = converged and posed.model.prior.most > 0
        posterior = Posterior(
            np.pad(chances, (0, length - len(chances))),
            sampled.r_hat, sampled.ess, converged, sampled.draws.counts,
            sampled.draws.log_likelihood, *_samples(answer, order, sampled.draws.counts.shape),
            *_best_estimate(answer, order), answer.explanations if stated else [],
        )  # fmt: skip
        details = BayesDetails(
            **vars(estimate.details),
            steps=sampled.steps,
            r_hat=min(sampled.r_hat, 1e6),
            ess=sampled.ess,
            count_probabilities=posterior.count_probabilities.tolist() if stated else None,
            acceptance=sampled.acceptance,
        )
        return replace(estimate, sources=sources, posterior=posterior, details=details)

    def _takes_splines(self, posed: Posed) -> bool:
        """Active ranges place faint sources better, but splines have no term for model error."""
        if (
            self.courses != "auto"
            or posed.problem.head_error.misfit
            or not posed.model.prior.capacity
        ):
            return self.courses == "paper"
        error = self.model_error**2 * posed.model.modes.signal.sum()
        return error < posed.problem.noise.rank and hold(posed.response, posed.calibration.band)

    def _sample(self, posed: Posed) -> tuple[summary.HasCourses, Sampled]:
        budget, problem = Budget(self.chains, self.max_steps, self.r_hat, self.ess), posed.problem
        if not self._takes_splines(posed):
            return posed.model, sample(posed.model.target, posed.peaks_after, budget, problem.seed)
        noise = posed.calibration.noise
        noise = replace(noise, whitener=noise.whitener / np.sqrt(posed.temperature))
        own = SplineModel.of(
            posed.model.geometry, noise, problem.data, posed.model.prior, posed.model.printed_scale
        )

        def adopted(fit: Fit) -> Fit:
            start = scored(own.target, own.adopt(fit.sources), 0)
            return climb(own.target, start) if len(fit) else start

        peaks = [Peak.at(own.target, adopted(fit), posed.hessian(fit)) for fit in posed.search.fits]

        def peaks_after(states: Sequence[Fit]) -> list[Peak]:
            return peaks

        return own, sample(own.target, peaks_after, budget, problem.seed)


def _map(answer: Answer) -> SourceMap:
    """From every dipole of every sample, displaced as the regions' points are."""
    draws, problem = answer.matched.draws, answer.posed.problem
    points = draws.sources["position"][live(draws)]
    return summary.probability_map(problem.grid, answer.displaced(points), len(draws.counts))


def _samples(
    answer: Answer, order: Array, shape: tuple[int, ...]
) -> tuple[Array, Array, Array, Array]:
    """Positions, orientations, active ranges and labels of all samples, by chain."""
    matched, posed = answer.matched, answer.posed
    sources = matched.draws.sources[:, : matched.draws.counts.max()]
    used = live(matched.draws)[:, : sources.shape[1]]
    positions, orientations = np.full((2, *used.shape, 3), np.nan)
    active, labels = np.full((*used.shape, 2), np.nan), np.full(used.shape, -1)
    positions[used] = sources["position"][used]
    orientations[used] = posed.model.geometry.directions(sources[used])
    active[used] = posed.problem.times[matched.model.active_steps(sources[used])]
    for index, own in enumerate(matched.chosen[:, order].T):
        labels[own >= 0, own[own >= 0]] = index
    arrays = positions, orientations, active, labels
    a, b, c, d = (each.reshape(*shape, *each.shape[1:]) for each in arrays)
    return a, b, c, d


def _best_estimate(answer: Answer, order: Array) -> tuple[Array, Array]:
    """The paper's step S3: means over the likeliest samples that hold just these sources."""
    if not answer.count:
        return np.zeros((0, 3)), np.zeros((0, len(answer.posed.problem.times)))
    best = answer.matched.exact[:BEST_SAMPLES]
    means = answer.matched.moments(best)[:, :, 0].mean(axis=1)
    moments = np.array(
        [s.orientation @ each for s, each in zip(answer.sources, means, strict=True)]
    )
    return answer.matched.sources_in(best)["position"].mean(axis=1)[order], moments[order]
