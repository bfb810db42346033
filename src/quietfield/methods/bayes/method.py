"""How many sources there are, where, when, and how sure that is."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.errors import log, require_range
from quietfield.core.doubts import warn
from quietfield.core.estimate import Estimate
from quietfield.core.posterior import Posterior
from quietfield.core.source import Source
from quietfield.methods.bayes import summary
from quietfield.methods.bayes.chain import Draws, Prior
from quietfield.methods.bayes.labels import assign, convergence
from quietfield.methods.bayes.sampler import Sampler
from quietfield.methods.dipoles.fit import Fit, refine
from quietfield.methods.dipoles.model import Model
from quietfield.methods.dipoles.options import COURSE_COST, DipoleMethod, Start
from quietfield.methods.problem import Problem
from quietfield.methods.subspace import decompose

DRAWS = 500  # of each chain in the first round; twice as many are kept at most
# About what the prior charges for a faint dipole's position, direction and range. It sets the
# penalty so that a dipole is as likely as not where the test would take it.
OCCAM = 14.0
CLEAR, SLACK = 5.0, 1.0  # log odds that leave no doubt, and those that hardly matter


@dataclass(frozen=True, kw_only=True)
class Bayes(DipoleMethod):
    """Reversible-jump MCMC over fixed dipoles, calibrated on the user's own noise.

    Attributes:
        min_sources, max_sources: Bounds on the count, where `n_sources` does not fix it.
        false_alarm_rate: The chance that noise alone gives a reported source.
        calibrate: False gives the posterior alone, as in the paper: no p-values, no widening,
            no allowance for misfit.
        model_error: The relative error of the lead field, below which a misfit is no source.
        noise_scale: `weak` is a weak prior centred on the noise model's scale. `paper` is the
            printed inverse Wishart prior, which doubles the noise's variance.
        chains: They run in parallel.
        max_steps: The budget of each chain.
        r_hat, ess: Sampling ends when R-hat is below the one and the effective sample size is
            above the other. If the budget ends first, half of `ess` is accepted without a warning.
    """

    name: ClassVar[str] = "bayes"

    chains: int = 4
    max_steps: int = 100_000
    r_hat: float = 1.05
    ess: float = 200.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range("chains", self.chains, 2, 64)
        require_range("max_steps", self.max_steps, 50)
        require_range("r_hat", self.r_hat, 1.0)
        require_range("ess", self.ess, 0.0)

    def solve(self, problem: Problem) -> Estimate:
        start = self._start(problem)
        fit, evidence = start.passed
        start = replace(start, fit=fit)
        distrust = self._distrust(start, evidence)
        model = start.model.distrusted(start.fit.rows, distrust)
        draws, chosen, r_hat, ess, steps = self._sample(start, model, distrust, problem.seed)
        converged = r_hat < self.r_hat and ess >= self.ess / 2
        if not converged:
            warn("not_converged", steps=steps, r_hat=r_hat, ess=ess)
        flat = Draws(*(each.reshape(draws.counts.size, *each.shape[2:]) for each in draws))
        chosen = chosen.reshape(draws.counts.size, chosen.shape[2])
        slots, fit, evidence, rejected = _test(start, flat, chosen)
        sources = _sources(start, model, distrust, flat, chosen[:, slots], fit, evidence)
        sources = sources if converged else [replace(each, probability=None) for each in sources]
        order = np.argsort([-source.amplitude for source in sources], kind="stable")
        sources, kept = [sources[i] for i in order], chosen[:, slots][:, order]

        # Dipoles that the test took for background do not count as sources.
        counts = flat.counts - np.sum(chosen[:, rejected] >= 0, axis=1)
        counted = np.arange(flat.rows.shape[1]) < flat.counts[:, None]
        for own in chosen[:, rejected].T:
            counted[own >= 0, own[own >= 0]] = False
        posterior = Posterior(
            np.bincount(counts, minlength=start.counts[1] + 1) / len(counts),
            r_hat, ess, converged, draws.counts, draws.log_likelihood,
            *_samples(start, draws, kept), *_best_estimate(model, flat, kept, sources),
        )  # fmt: skip
        details = start.details(sources, fit) | {
            "rejected_sources": len(rejected),
            "likelihood_power": 1 / distrust,
            "steps": steps,
            "r_hat": min(r_hat, 1e6),
            "ess": ess,
            "count_probabilities": posterior.count_probabilities.tolist() if converged else None,
        }
        source_map = summary.probability_map(problem.grid, flat.rows[counted, :3], len(counts))
        return Estimate(
            sources,
            source_map,
            decompose(problem.whitened)[0],
            posterior,
            details=details,
            fit=start.quality(sources),
        )

    def _distrust(self, start: Start, evidence: Array) -> float:
        """By how much the likelihood is overrated: noise shifts dipoles more than it expects.

        Tempering by it must not melt a dipole that passed the test. Widening does the rest.
        """
        distrust = float(min(start.calibration.widening(start.fit.rows, margin=0), default=1))
        if len(evidence) <= start.counts[0]:
            return distrust
        rows, threshold = start.fit.rows, start.calibration.threshold
        rough = (evidence.min() + COURSE_COST) / (self._least_penalty + OCCAM + COURSE_COST + CLEAR)
        even = (threshold + COURSE_COST) / (self._least_penalty + OCCAM + COURSE_COST)
        distrust = float(max(1, min(distrust, max(rough, even))))
        # A time course may cost far more than is usual, so the tempered odds are measured.
        while distrust > 1:
            tempered = replace(start, model=start.model.distrusted(rows, distrust))
            gain = tempered.evidence(refine(tempered.model, rows)).min()
            odds = gain - self._penalty(start, distrust) - OCCAM
            if odds > min(CLEAR, (evidence.min() - threshold) / distrust) - SLACK:
                break
            distrust = max(1.0, distrust / 1.25)
        return distrust

    def _penalty(self, start: Start, distrust: float) -> float:
        at_threshold = (start.calibration.threshold + COURSE_COST) / distrust - COURSE_COST
        return max(self._least_penalty, at_threshold - OCCAM)

    @property
    def _least_penalty(self) -> float:
        """It keeps dipoles that are too faint to show in the data from filling the count."""
        return float(-np.log(self.false_alarm_rate))

    def _sample(
        self, start: Start, model: Model, distrust: float, seed: int
    ) -> tuple[Draws, Array, float, float, int]:
        """Double the chains' length until they agree. Each round keeps its last three quarters."""
        prior = Prior(*start.counts, self._penalty(start, distrust))
        rows = refine(model, start.fit.rows).rows
        sampler = Sampler(model, prior, rows, self.chains, seed)
        stride = max(1, min(4 * max(len(rows), 1), self.max_steps // DRAWS))
        sampler.warm_up(start.scanner, rows, stride)
        length = min(DRAWS, self.max_steps)
        draws, steps = sampler.run(np.ones(length), stride), length * stride
        while True:
            chosen = assign(draws)
            r_hat, ess = convergence(draws, chosen)
            log.info(
                "Sampling: %d steps, R-hat %.2f, effective sample size %.0f", steps, r_hat, ess
            )
            if (
                r_hat < self.r_hat and ess >= self.ess
            ) or steps + 2 * length * stride > self.max_steps:
                return draws, chosen, r_hat, ess, steps
            stride *= 2
            sampler.learn(draws)
            later, steps = sampler.run(np.ones(length), stride), steps + length * stride
            draws = Draws(
                *(
                    np.concatenate([old[:, -length::2], new], axis=1)
                    for old, new in zip(draws, later, strict=True)
                )
            )


def _test(start: Start, flat: Draws, chosen: Array) -> tuple[list[int], Fit, Array, list[int]]:
    """The sources that are likelier than not and pass the test, their fit, and those that fail."""
    present = chosen >= 0
    slots = np.argsort(-present.mean(axis=0), kind="stable")[: int(np.median(flat.counts))].tolist()
    while not present[:, slots].all(axis=1).any():
        slots.pop()
    score = np.where(
        present[:, slots].all(axis=1), flat.log_likelihood - OCCAM * flat.counts, -np.inf
    )
    best = int(np.argmax(score))
    fit, evidence, kept = start.tested(refine(start.model, flat.rows[best, chosen[best, slots]]))
    return (
        [slots[i] for i in kept],
        fit,
        evidence,
        [s for i, s in enumerate(slots) if i not in kept],
    )


def _sources(
    start: Start,
    model: Model,
    distrust: float,
    flat: Draws,
    chosen: Array,
    fit: Fit,
    evidence: Array,
) -> list[Source]:
    rng = np.random.default_rng([model.weighing.geometry.problem.seed, 3])
    complete = np.flatnonzero((chosen >= 0).all(axis=1))
    some = complete[
        np.linspace(0, len(complete) - 1, summary.COURSE_SAMPLES * bool(len(fit.rows))).astype(int)
    ]
    vectors, widening = (
        summary.vector_moments(model, flat, chosen, some, rng),
        np.maximum(1, start.calibration.widening(fit.rows) / distrust),
    )
    head, regions, sources = model.weighing.geometry.problem.head, start.regions(fit), []
    for index, own in enumerate(chosen.T):
        rows = flat.rows[own >= 0, own[own >= 0]]
        center, covariance = summary.center_and_covariance(rows[:, :3])
        orientation, moment, band = summary.course(vectors[index])
        first, last = np.median(model.active_times(rows), axis=0)
        spread = widening[index] * covariance + start.grid_variance(fit.rows[index])
        sources.append(
            Source(
                head.confine(center[None])[0],
                orientation,
                moment,
                probability=len(rows) / len(own),
                p_value=start.calibration.p_value(evidence[index]),
                active=(float(first), float(last)),
                moment_band=moment + (band - moment) * np.sqrt(widening[index]),
                **regions.around(index, center, spread),
            )
        )
    return sources


def _samples(start: Start, draws: Draws, chosen: Array) -> tuple[Array, Array, Array, Array]:
    """Positions, orientations, active ranges and labels of all samples."""
    rows = draws.rows[:, :, : draws.counts.max()]
    live = np.arange(rows.shape[2]) < draws.counts[..., None]
    positions, orientations = np.full((2, *live.shape, 3), np.nan)
    active, labels = np.full((*live.shape, 2), np.nan), np.full(live.shape, -1)
    if live.any():
        positions[live], active[live] = rows[live, :3], start.model.active_times(rows[live])
        orientations[live] = unit(start.model.weighing.geometry.visible(rows[live]))
    for index, own in enumerate(chosen.T):
        labels.reshape(len(own), -1)[own >= 0, own[own >= 0]] = index
    return positions, orientations, active, labels


def _best_estimate(
    model: Model, flat: Draws, chosen: Array, sources: list[Source]
) -> tuple[Array, Array]:
    """The paper's step S3: means over the likeliest samples that hold just these sources."""
    if not sources:
        return np.zeros((0, 3)), np.zeros((0, len(model.weighing.basis)))
    complete = (chosen >= 0).all(axis=1)
    exact = np.flatnonzero(complete & (flat.counts == flat.counts[complete].min()))
    best = exact[np.argsort(-flat.log_likelihood[exact])[: summary.BEST_SAMPLES]]
    vectors = summary.vector_moments(model, flat, chosen, best, np.random.default_rng(0))
    moments = [
        source.orientation @ each[:, 0].mean(axis=0)
        for source, each in zip(sources, vectors, strict=True)
    ]
    return flat.rows[best[:, None], chosen[best], :3].mean(axis=0), np.array(moments)
