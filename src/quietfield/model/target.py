"""The log posterior, apart from any way to search or sample it."""

from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import kernel, part
from quietfield.model.likelihood import LEVELS, State, Terms, dot, evaluate, new_state, renew_pair
from quietfield.model.prior import Prior, log_prior
from quietfield.model.space import LEVEL, SHAPE, SPREAD, START, STOP, Space, fill_patterns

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
    shaped &= (row[SPREAD] >= 0) & (row[SPREAD] < len(target.terms.across))
    return bool(in_range & shaped & (row[LEVEL] >= 0) & (row[LEVEL] < LEVELS))


@kernel
def settle(
    target: Target, old: State, new: State, origins: Array, count: int, rung: int, same_rung: bool
) -> tuple[float, float]:
    """The log-likelihood and the log prior of the rows of `new`, whose sums it fills.

    `origins` has, in rising order, the slot in `old` of each dipole whose field is the same.
    """
    terms, fields = target.terms, target.terms.whitening.fields
    for d in range(count):
        origin, first, rows = origins[d], d * fields, new.rows[d : d + 1]
        gains, moments = new.gains[first : first + fields], new.moments[first : first + fields]
        if not _allowed(target, rows[0]):
            return -np.inf, -np.inf
        if origin == NEW and not fill_patterns(
            target.space, terms.whitening, rows, new.scratch, gains, moments
        ):
            return -np.inf, -np.inf
        for c in range(first, first + fields):
            before, kept = c - first + origin * fields, same_rung and origin != NEW
            if origin != NEW:
                copy(old.gains[before], new.gains[c])
                copy(old.moments[before], new.moments[c])
            if kept:
                copy(old.loads[before], new.loads[c])
            for k in range(
                0 if kept else new.loads.shape[1] if c == first else terms.across.shape[1]
            ):
                new.loads[c, k] = dot(new.gains[c], terms.weighted[rung, k])
            for e in range(c + 1):
                other = origins[e // fields]
                if kept and other != NEW:
                    copy(old.pairs[before, other * fields + e % fields], new.pairs[c, e])
                else:
                    renew_pair(terms, new, rung, c, e)
    likelihood = evaluate(terms, new, count, rung)[0]
    return likelihood, log_prior(target.prior, new, count, fields)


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
        for c in range(gains.shape[1]):
            copy(trial.gains[c], gains[n, c])


def near(
    target: Target, rows: Array, rung: int, candidates: Array, rungs: Array
) -> tuple[Array, Array]:
    """`score_all` about these dipoles. What lies outside the prior gets −∞."""
    base, count = loaded(target, rows, rung)[0], len(rows)
    shape = len(candidates), count * target.terms.whitening.fields, base.gains.shape[1]
    values, gains = np.empty(len(candidates)), np.empty(shape)
    trial, origins = new_state(target.terms, max(count, 1)), np.zeros(count, dtype=int)
    candidates = np.ascontiguousarray(candidates)
    score_all(target, base, trial, origins, rung, candidates, rungs, values, gains)
    return values, gains
