"""The posterior samples of the Bayesian method."""

from dataclasses import dataclass, field

from quietfield.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Explanation:
    """One way to explain the data: sources at `positions` (sources, 3), in the head frame."""

    probability: float
    positions: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The posterior samples of `bayes`, with summaries that concern all sources together.

    Attributes:
        count_probabilities: Entry n is the probability that there are n sources.
        r_hat: The Gelman-Rubin statistic, which is near 1 if the chains agree.
        ess: The effective sample size.
        converged: Whether `r_hat` and `ess` are good enough to trust the result.
        counts: (chains, draws), the number of dipoles in each sample.
        log_likelihood: (chains, draws).
        positions: (chains, draws, dipoles, 3), in metres in the head frame. Entries past a sample's
            count are NaN, here and in `orientations` and `active`.
        orientations: (chains, draws, dipoles, 3).
        active: (chains, draws, dipoles, 2), the start and end of each dipole's activity.
        labels: The index of the reported source that each dipole belongs to, or −1.
        best_positions: The mean positions over the 100 likeliest samples (Jun 2006, step S3), in
            the order of the sources.
        best_moments: The mean moments over the same samples.
        explanations: One entry for each number of sources with a probability of 5 % or more, the
            likeliest first.
    """

    count_probabilities: Array
    r_hat: float
    ess: float
    converged: bool
    counts: Array = field(repr=False)
    log_likelihood: Array = field(repr=False)
    positions: Array = field(repr=False)
    orientations: Array = field(repr=False)
    active: Array = field(repr=False)
    labels: Array = field(repr=False)
    best_positions: Array = field(repr=False)
    best_moments: Array = field(repr=False)
    explanations: list[Explanation] = field(default_factory=list, repr=False)
