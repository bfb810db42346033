"""One Markov chain, as compiled code: Metropolis–Hastings on the moves of `moves.py`."""

import math
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import kernel
from quietfield.inference.chance import uniform
from quietfield.inference.moves import Guides, propose
from quietfield.inference.seeds import choose
from quietfield.model.likelihood import State
from quietfield.model.target import NEW, Target, settle


class Draws(NamedTuple):
    counts: Array  # (draws,)
    levels: Array
    sources: Array  # (draws, most)
    log_likelihood: Array
    log_prior: Array


@kernel
def run(
    rng: Array, target: Target, guides: Guides, state: State, trial: State, origins: Array,
    count: int, level: int, heat: Array, stride: int, draws: Draws, tally: Array,
) -> None:  # fmt: skip
    """Take `stride` steps for each draw, with the likelihood to the power `heat[draw]`.

    `tally` (moves, 2) counts how often each move was tried and accepted.
    """
    for d in range(count):
        origins[d] = NEW
    likelihood, prior = settle(target, state, state, origins, count, level, level)
    for draw in range(len(heat)):
        for _ in range(stride):
            move = choose(rng, guides.shares)
            size, new_level, odds = propose(
                rng, target, guides, move, state.sources, count, level, trial.sources, origins
            )
            tally[move, 0] += 1
            if odds == -np.inf:
                continue
            new = settle(target, state, trial, origins, size, new_level, level)
            odds += heat[draw] * (new[0] - likelihood) + new[1] - prior
            if math.log(1.0 - uniform(rng)) < odds:
                count, level, likelihood, prior = size, new_level, new[0], new[1]
                tally[move, 1] += 1
                state, trial = trial, state
        draws.counts[draw], draws.levels[draw] = count, level
        draws.log_likelihood[draw], draws.log_prior[draw] = likelihood, prior
        for d in range(count):
            draws.sources[draw, d] = state.sources[d]
