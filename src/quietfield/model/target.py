"""The log posterior, apart from any way to search or sample it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable, kernel
from quietfield.base.numba_hooks import Bundle
from quietfield.model.fields import dots, fill_patterns
from quietfield.model.likelihood import State, Terms, evaluate, new_state, renew_pair
from quietfield.model.prior import Prior, log_prior
from quietfield.model.source import (
    STRENGTHS,
    Record,
    copies,
    joined,
    same_field,
)
from quietfield.model.space import Space

NEW = -1  # the origin of a dipole whose field is not known yet


@dataclass(frozen=True, eq=False)
class Target(Bundle):
    space: Space
    terms: Terms
    prior: Prior

    @cached_property
    def _states(self) -> Callable[[int], tuple[State, State]]:
        """Two states for each count, which every evaluation reuses. They are slow to set up."""
        terms = self.terms
        return cache(lambda count: (new_state(terms, count), new_state(terms, count)))


@jitable
def copy(source: Array, into: Array) -> None:
    for i in range(len(source)):
        into[i] = source[i]


@jitable
def _allowed(target: Target, source: Record) -> bool:
    allowed = (source.start >= 0) & (source.start < source.stop)
    allowed &= source.stop <= target.terms.steps
    allowed &= (source.course >= 0) & (source.course < len(target.prior.peaks))
    allowed &= (source.spread >= 0) & (source.spread < len(target.terms.across))
    return bool(allowed & (source.strength >= 0) & (source.strength < STRENGTHS))


@jitable
def settle(
    target: Target, old: State, new: State, origins: Array, count: int, level: int, old_level: int
) -> tuple[float, float]:
    """The log-likelihood and the log prior of the sources of `new`, whose sums it fills.

    `origins` has, in rising order, the slot in `old` of each dipole whose field is the same.
    """
    terms, fields, possible = target.terms, target.terms.whitening.fields, True
    gains, moments, loads, pairs = new.gains, new.moments, new.loads, new.pairs
    for d in range(count):
        source, own = new.sources[d], slice(d * fields, (d + 1) * fields)
        possible &= _allowed(target, source)
        if origins[d] == NEW:
            scratch, whitening = new.scratch, terms.whitening
            possible &= fill_patterns(
                target.space, whitening, source, scratch, gains[own], moments[own]
            )
    if not possible:
        return -np.inf, -np.inf
    for d in range(count):
        kept = level == old_level and origins[d] != NEW
        for k in range(fields):
            c, before = d * fields + k, origins[d] * fields + k
            if origins[d] != NEW:
                copy(old.gains[before], gains[c])
                copy(old.moments[before], moments[c])
            if kept:
                copy(old.loads[before], loads[c])
            else:
                modes = terms.across.shape[1] if k else loads.shape[1]
                dots(terms.weighted[level], modes, gains[c], loads[c])
            for e in range(d + 1):
                for f in range(fields if e < d else k + 1):
                    if kept and origins[e] != NEW:
                        copy(old.pairs[before, origins[e] * fields + f], pairs[c, e * fields + f])
                    else:
                        renew_pair(terms, new, level, c, e * fields + f)
    likelihood = evaluate(terms, new, count, level)
    return likelihood, log_prior(target.prior, new, count, fields)


@kernel
def _score_all(
    target: Target, base: State, trial: State, origins: Array,
    candidates: Array, levels: Array, values: Array, gains: Array, moments: Array,
) -> None:  # fmt: skip
    """The first candidate fills `base`. The others differ a little from it."""
    count = candidates.shape[1]
    for n in range(len(candidates)):
        state = trial if n else base
        for d in range(count):
            state.sources[d] = candidates[n, d]
            origins[d] = d if n and same_field(candidates[n, d], candidates[0, d]) else NEW
        values[n, 0], values[n, 1] = settle(
            target, base, state, origins, count, levels[n], levels[0]
        )
        for c in range(gains.shape[1]):
            copy(state.gains[c], gains[n, c])
            copy(state.moments[c], moments[n, c])


class Scored(NamedTuple):
    """Some candidates, of which the first is held in `state`."""

    state: State
    values: Array  # (candidates, 2): the log-likelihood and the log prior
    gains: Array  # (candidates, dipoles·fields, rank), whitened
    moments: Array  # (candidates, dipoles·fields, 3): the moment that gives each of those


def score_all(target: Target, candidates: Array, levels: Array) -> Scored:
    """For `candidates` (candidates, dipoles), each at one of the error `levels`."""
    count = candidates.shape[1]
    base, trial = target._states(max(count, 1))
    shape = len(candidates), count * target.terms.whitening.fields
    found = Scored(
        base,
        np.empty((shape[0], 2)),
        np.empty((*shape, base.gains.shape[1])),
        np.empty((*shape, 3)),
    )
    origins, candidates = np.zeros(count, int), np.ascontiguousarray(candidates)
    _score_all(target, base, trial, origins, candidates, levels, *found[1:])
    return found


def loaded(target: Target, sources: Array, level: int) -> tuple[State, float, float]:
    """A state with these dipoles, their log-likelihood and their log prior.

    The state is only valid until the target is evaluated again.
    """
    found = score_all(target, copies(sources, 1), np.array([level]))
    return found.state, float(found.values[0, 0]), float(found.values[0, 1])


def near(
    target: Target, sources: Array, level: int, candidates: Array, levels: Array
) -> tuple[Array, Array]:
    """The log posterior and the fields of candidates that differ a little from these dipoles.

    What lies outside the prior gets −∞.
    """
    found = score_all(target, joined(sources[None], candidates), np.append(level, levels))
    return found.values[1:].sum(axis=1), found.gains[1:]
