"""The log posterior, apart from any way to search or sample it."""

from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import kernel, part
from quietfield.model.likelihood import LEVELS, State, Terms, dot, evaluate, new_state, renew_pair
from quietfield.model.prior import Prior, log_prior
from quietfield.model.space import LEVEL, SHAPE, START, STOP, Space, fill_patterns

NEW = -1  # the origin of a dipole whose field is not known yet


class Target(NamedTuple):
    space: Space
    terms: Terms
    prior: Prior


@part
def copy(source: Array, into: Array) -> None:
    for i in range(len(source)):
        into[i] = source[i]


@part
def _allowed(target: Target, row: Array) -> bool:
    in_range = (row[START] >= 0) & (row[START] < row[STOP]) & (row[STOP] <= target.terms.steps)
    shaped = (row[SHAPE] >= 0) & (row[SHAPE] < len(target.prior.peaks))
    return bool(in_range & shaped & (row[LEVEL] >= 0) & (row[LEVEL] < LEVELS))


@kernel
def settle(
    target: Target, old: State, new: State, origins: Array, count: int, rung: int, same_rung: bool
) -> tuple[float, float]:
    """The log-likelihood and the log prior of the rows of `new`, whose sums it fills.

    `origins` has, in rising order, the slot in `old` of each dipole whose field is the same.
    """
    terms = target.terms
    for d in range(count):
        origin, rows, gains = origins[d], new.rows[d : d + 1], new.gains[d : d + 1]
        if not _allowed(target, rows[0]):
            return -np.inf, -np.inf
        if origin != NEW:
            copy(old.gains[origin], gains[0])
            new.norms[d] = old.norms[origin]
        elif not fill_patterns(
            target.space, terms.whitening, rows, new.scratch, gains, new.norms[d : d + 1]
        ):
            return -np.inf, -np.inf
        kept = same_rung and origin != NEW
        for k in range(new.loads.shape[1]):
            new.loads[d, k] = (
                old.loads[origin, k] if kept else dot(gains[0], terms.weighted[rung, k])
            )
        for e in range(d + 1):
            if kept and origins[e] != NEW:
                copy(old.pairs[origin, origins[e]], new.pairs[d, e])
            else:
                renew_pair(terms, new, rung, d, e)
    prior = log_prior(target.prior, new, count)
    return evaluate(terms, new, count, rung)[0], prior


def loaded(target: Target, rows: Array, rung: int, capacity: int = 1) -> tuple[State, float, float]:
    """A state with these dipoles, their log-likelihood and their log prior."""
    state, count = new_state(target.terms, max(len(rows), capacity)), len(rows)
    state.rows[:count] = rows
    return state, *settle(target, state, state, np.full(count, NEW), count, rung, False)


@kernel
def score_all(
    target: Target, base: State, trial: State, origins: Array, base_rung: int,
    candidates: Array, rungs: Array, values: Array, gains: Array,
) -> None:  # fmt: skip
    """The log posterior and the fields of candidates that differ a little from `base`."""
    count = candidates.shape[1]
    for n in range(len(candidates)):
        for d in range(count):
            copy(candidates[n, d], trial.rows[d])
            origins[d] = d
            for x in range(6):
                if trial.rows[d, x] != base.rows[d, x]:
                    origins[d] = NEW
        both = settle(target, base, trial, origins, count, rungs[n], rungs[n] == base_rung)
        values[n] = both[0] + both[1]
        for d in range(count):
            copy(trial.gains[d], gains[n, d])


def near(
    target: Target, rows: Array, rung: int, candidates: Array, rungs: Array
) -> tuple[Array, Array]:
    """`score_all` about these dipoles. What lies outside the prior gets −∞."""
    base, count = loaded(target, rows, rung)[0], len(rows)
    values, gains = (
        np.empty(len(candidates)),
        np.empty((*candidates.shape[:2], base.gains.shape[1])),
    )
    trial, origins = new_state(target.terms, max(count, 1)), np.zeros(count, dtype=int)
    candidates = np.ascontiguousarray(candidates)
    score_all(target, base, trial, origins, rung, candidates, rungs, values, gains)
    return values, gains
