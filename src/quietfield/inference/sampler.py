"""Several chains, run side by side until they agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import parallel_map
from quietfield.base.errors import log
from quietfield.inference import chain
from quietfield.inference.chain import Draws
from quietfield.inference.chance import generator
from quietfield.inference.descent import Fit
from quietfield.inference.guides import guides_for
from quietfield.inference.labels import agreement, flat
from quietfield.inference.moves import MOVES, Guides
from quietfield.inference.peaks import Peak, learned
from quietfield.inference.search import n_free
from quietfield.model.fields import quickened
from quietfield.model.likelihood import new_state
from quietfield.model.source import new_sources
from quietfield.model.target import Target

DRAWS, WARM_UP = 500, 200  # of each chain in the first round; twice as many are kept at most
FIRST_HEAT = 0.3  # low enough to melt a weak source, so that chains really start apart
STARTS_WITHIN = 10.0  # chains start at the peaks within so many nats of the best


@dataclass(frozen=True)
class Budget:
    """Sampling ends when R-hat and the effective sample size are reached, or the steps spent."""

    chains: int
    max_steps: int
    r_hat: float
    ess: float


@dataclass(frozen=True, eq=False)
class Sampled:
    """`draws` have a leading axis of chains. `acceptance` is that of each move."""

    draws: Draws
    r_hat: float
    ess: float
    steps: int
    acceptance: dict[str, float]


class Chains:
    """Each chain has its own generator, so the number of threads cannot matter."""

    def __init__(self, target: Target, starts: Sequence[Fit], seed: int) -> None:
        terms = target.terms
        quick = quickened(target.space, terms.whitening, head_errs=len(terms.precisions) > 1)
        self.target = replace(target, terms=terms._replace(whitening=quick))
        self.generators = [generator(seed, 2, index) for index in range(len(starts))]
        self.now, self.tally = list(starts), np.zeros((len(starts), len(MOVES), 2), dtype=int)

    def run(self, guides: Guides, heat: Array, stride: int) -> Draws:
        most = max(self.target.prior.capacity, 1)

        def one(index: int) -> Draws:
            whole, real = np.zeros((2, len(heat)), dtype=int), np.zeros((2, len(heat)))
            draws = Draws(whole[0], whole[1], new_sources((len(heat), most)), real[0], real[1])
            state, trial = (new_state(self.target.terms, most) for _ in range(2))
            start = self.now[index]
            state.sources[: len(start)] = start.sources
            own = replace(guides, seeds=guides.seeds._replace(work=guides.seeds.work.copy()))
            chain.run(
                self.generators[index], self.target, own, state, trial, np.zeros(most + 1, int),
                len(start), start.level, heat, stride, draws, self.tally[index],
            )  # fmt: skip
            value = draws.log_likelihood[-1] + draws.log_prior[-1]
            self.now[index] = Fit(
                draws.sources[-1, : draws.counts[-1]], int(draws.levels[-1]), value
            )
            return draws

        return Draws(*map(np.array, zip(*parallel_map(one, range(len(self.now))), strict=True)))


def sample(
    target: Target, peaks_after: Callable[[Sequence[Fit]], list[Peak]], budget: Budget, seed: int
) -> Sampled:
    """Lengthen the chains until they agree, to 1.5, 2, 3, 4, 6 … times their first length.

    Whenever the length has doubled, every other draw is dropped and the moves are adapted again.
    `peaks_after` gives the peaks that are known, once those near the given states are added.
    """
    prior, peaks = target.prior, peaks_after([])
    fits = [peak.fit for peak in peaks if prior.fewest <= n_free(peak.fit) <= prior.most]
    fits.sort(key=lambda fit: fit.merit, reverse=True)
    rivals = [fit for fit in fits if fit.merit > fits[0].merit - STARTS_WITHIN]
    chains = Chains(target, [rivals[i % len(rivals)] for i in range(budget.chains)], seed)
    stride = max(1, min(4 * (len(fits[0]) + 1), budget.max_steps // DRAWS))
    heat = np.minimum(np.geomspace(FIRST_HEAT, 1 / FIRST_HEAT, WARM_UP), 1)
    seen = chains.run(guides_for(target, peaks), heat, stride)
    seen = Draws(*(each[:, WARM_UP // 2 :] for each in seen))

    def adapted(draws: Draws) -> Guides:
        return guides_for(target, learned(target, peaks_after(chains.now), flat(draws)))

    half, guides = min(DRAWS, budget.max_steps) // 2, adapted(seen)
    draws = chains.run(guides, np.ones(2 * half), stride)
    while True:
        (r_hat, ess), length = agreement(draws), draws.counts.shape[1]
        steps, is_full = length * stride, length == 4 * half
        log.info("Sampling: %d steps, R-hat %.2f, effective sample size %.0f", steps, r_hat, ess)
        stride *= 1 + is_full
        if (r_hat < budget.r_hat and ess >= budget.ess) or steps + half * stride > budget.max_steps:
            tried, taken = chains.tally.sum(axis=0).T
            shares = (taken / np.maximum(tried, 1)).tolist()
            return Sampled(draws, r_hat, ess, steps, dict(zip(MOVES, shares, strict=True)))
        if length != 3 * half:
            guides = adapted(draws)
        kept = (each[:, 1::2] if is_full else each for each in draws)
        later = chains.run(guides, np.ones(half), stride)
        draws = Draws(*(np.concatenate(both, axis=1) for both in zip(kept, later, strict=True)))
