"""What a sampler drew."""

from dataclasses import dataclass, field

from quietfield.base.arrays import Array


@dataclass(frozen=True, eq=False)
class Explanation:
    """One way to explain the data: sources at `positions` (sources, 3), in the head frame."""

    probability: float
    positions: Array


@dataclass(frozen=True, eq=False)
class Posterior:
    """The samples of `bayes`, and what they say beyond each source.

    `count_probabilities[n]` is the probability of n sources. `counts` and `log_likelihood`
    are (chains, draws). `positions` and `orientations` are (chains, draws, dipoles, 3) and
    `active` is (chains, draws, dipoles, 2), with NaN past the count; `labels` has the index
    of the source that each dipole stands for, or −1. `best_positions` and `best_moments` are
    the means over the 100 likeliest samples (Jun 2006, step S3), in the order of the sources.
    `explanations` has one for each count with a probability of 5 % or more, the likeliest first.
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
