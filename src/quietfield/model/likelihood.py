"""The marginal likelihood of a set of dipoles, as compiled code.

With y_r the coefficients in time of whitened component r, and P_r their precision,

    y_r = Σ_d g_dr a_d + e_r,   e_r ~ N(0, s² P_r⁻¹),   a_d ~ N(0, s² K_d).

Each g has unit norm, and a dipole may have further fields across its own, with small courses. The
courses a and the scale s² integrate out through a Cholesky factorisation of
M = [Σ_r g_dr g_er P_r] + K⁻¹. On the modes of `modes.py`, P and K are diagonal, and M falls into
one small block for each mode. On the splines of `splines.py` they are full. P holds the noise and
the model's error, whose size is one of several `levels`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable
from quietfield.base.numba_hooks import Bundle
from quietfield.model.fields import Scratch, Whitening, dots, new_scratch
from quietfield.model.source import (
    STRENGTH_STEP,
    new_sources,
)


class SplinePrior(NamedTuple):
    precisions: Array  # (shapes, length of the range, size, size): K⁻¹
    log_determinants: Array


class Terms(NamedTuple):
    """The data and the noise. The likelihood falls as (offset + χ²) ** −exponent."""

    whitening: Whitening
    precisions: Array  # (levels, the diagonal or the packed lower triangle, 1 or rank)
    weighted: Array  # (levels, size, rank): P_r y_r
    energies: Array  # (levels,): Σ y_rᵀ P_r y_r
    constants: Array  # ½ log |P|
    log_chances: Array  # of each level, in the prior
    variances: Array  # (shapes, size): K at strength 0, on modes
    across: Array  # (spreads, the first modes): the same for the fields across a dipole
    splines: SplinePrior | None
    steps: int  # that an active range can span; 1 on modes, which have no ranges
    offset: float
    exponent: float
    least_scale: float
    error_alone: bool = False  # whether the error may grow where there is no source


@dataclass(frozen=True, eq=False)
class State(Bundle):
    """Dipoles, with the sums that belong to each of their fields and to each pair of those."""

    sources: Array
    gains: Array
    moments: Array
    loads: Array
    pairs: Array  # under the later of the two
    matrix: Array  # with two rows to spare
    means: Array  # (dipoles, modes): each course's posterior mean; on splines, its size alone
    products: Array  # (rank,)
    scratch: Scratch
    left: Array  # (1,): the χ² that the dipoles leave


def new_state(terms: Terms, capacity: int) -> State:
    size, rank = terms.weighted.shape[1:]
    count = capacity * terms.whitening.fields
    side = max(count * (size if terms.steps > 1 else 1) + 1, size)
    return State(
        new_sources(capacity),
        np.zeros((count, rank)),
        np.zeros((count, 3)),
        np.zeros((count, size)),
        np.zeros((count, count, terms.precisions.shape[1])),
        np.zeros((side + 2, side)),
        np.zeros((capacity, size if terms.steps == 1 else 1)),
        np.zeros(rank),
        new_scratch(terms.whitening),
        np.zeros(1),
    )


@jitable
def renew_pair(terms: Terms, state: State, level: int, later: int, earlier: int) -> None:
    precisions, products, gains, total = terms.precisions[level], state.products, state.gains, 0.0
    for r in range(len(products)):
        products[r] = gains[later, r] * gains[earlier, r]
        total += products[r]
    fields, out = terms.whitening.fields, state.pairs[later, earlier]
    is_main = later % fields == 0 and earlier % fields == 0
    count = len(precisions) if is_main else terms.across.shape[1]
    if precisions.shape[1] > 1:
        dots(precisions, count, products, out)
    else:
        for i in range(count):
            out[i] = total * precisions[i, 0]


@jitable
def evaluate(terms: Terms, state: State, count: int, level: int) -> float:
    """The log-likelihood. Below `least_scale` the scale s² is held there."""
    chance, level = terms.log_chances[level], level if count or terms.error_alone else 0
    explained, log_determinant = _explained(terms, terms.splines, state, count)
    energy = terms.energies[level]
    state.left[0] = left = energy - explained if energy > explained else 0.0
    total, least = terms.offset + left, 2.0 * terms.exponent * terms.least_scale
    fit = math.log(total) if total >= least else math.log(least) + total / least - 1.0
    return float(chance + terms.constants[level] - 0.5 * log_determinant - terms.exponent * fit)


@jitable
def _explained(
    terms: Terms, splines: SplinePrior | None, state: State, count: int
) -> tuple[float, float]:
    if splines is not None:
        return _on_splines(splines, state, count)
    return _on_modes(terms, state, count)


@jitable
def _on_modes(terms: Terms, state: State, count: int) -> tuple[float, float]:
    """The χ² that the dipoles explain, and log |M K|."""
    matrix, sources, pairs = state.matrix, state.sources, state.pairs
    strengths, solved = matrix[len(matrix) - 1], matrix[len(matrix) - 2]
    fields, across, variances = terms.whitening.fields, terms.across, terms.variances
    explained, log_determinant, product = 0.0, 0.0, 1.0
    for d in range(count):
        strengths[d] = math.exp(2.0 * sources[d].strength * math.log(STRENGTH_STEP))
    for j in range(variances.shape[1]):
        each, step = (fields, 1) if j < across.shape[1] else (1, fields)
        n = 0
        for d in range(count):
            for k in range(each):
                own = across[sources[d].spread, j] if k else variances[sources[d].course, j]
                variance = own * strengths[d]
                pivot = pairs[n * step, n * step, j] + 1.0 / variance
                load = state.loads[n * step, j]
                for e in range(n):
                    value = pairs[n * step, e * step, j]
                    for f in range(e):
                        value -= matrix[n, f] * matrix[e, f]
                    matrix[n, e] = value = value * matrix[e, e]
                    pivot -= value * value
                    load -= value * solved[e]
                if not pivot > 0:
                    return 0.0, np.inf
                matrix[n, n] = 1.0 / math.sqrt(pivot)
                solved[n] = load * matrix[n, n]
                explained += solved[n] * solved[n]
                product *= pivot * variance
                if product > 1e200:
                    product, log_determinant = 1.0, log_determinant + math.log(product)
                n += 1
        for d in range(count - 1, -1, -1):  # the courses' mean, for the prior on mirror pairs
            for _ in range(each):
                n -= 1
                mean = solved[n] * matrix[n, n]
                state.means[d, j] = mean  # the main field's comes last
                for e in range(n):
                    solved[e] -= matrix[n, e] * mean
    return explained, log_determinant + math.log(product)


@jitable
def envelope(start: int, stop: int, size: int, k: int) -> float:
    """The prior's deviation at spline k. It fades toward an end that is inside the window."""
    ramp = 1.0 + (stop - start) / 3.0
    rise = 1.0 if start == 0 or k - start + 1 > ramp else (k - start + 1) / ramp
    fall = 1.0 if stop == size else (stop - k) / ramp
    return rise if rise < fall else fall


@jitable
def _on_splines(splines: SplinePrior, state: State, count: int) -> tuple[float, float]:
    """The same. M's Cholesky factor stays in the matrix, with the solved loads below it."""
    size, matrix = state.loads.shape[1], state.matrix
    scales, column = matrix[len(matrix) - 1], matrix[len(matrix) - 2]
    n, log_determinant = 0, 0.0
    for d in range(count):
        source = state.sources[d]
        start, stop, shape = source.start, source.stop, source.course
        prior, product = splines.precisions[shape, stop - start], 1.0
        for k in range(start, stop):
            scales[k] = 1.0 / envelope(start, stop, size, k)
            product *= scales[k]
        log_strength = -2.0 * source.strength * math.log(STRENGTH_STEP)
        log_determinant -= splines.log_determinants[shape, stop - start]
        log_determinant -= 2.0 * math.log(product) + (stop - start) * log_strength
        strength = math.exp(log_strength)
        state.means[d, 0] = strength**-0.5
        for k in range(start, stop):
            at, line = 0, matrix[n]
            for e in range(d + 1):
                pair, end = state.pairs[d, e], k + 1 if e == d else state.sources[e].stop
                for j in range(state.sources[e].start, end):
                    line[at] = pair[j * (j + 1) // 2 + k if j > k else k * (k + 1) // 2 + j]
                    if e == d:
                        line[at] += strength * scales[k] * scales[j] * prior[k - start, j - start]
                    at += 1
            column[n] = state.loads[d, k]
            n += 1
    for j in range(n):
        matrix[n, j] = column[j]
    matrix[n, n] = 0.0
    for j in range(n):
        if not matrix[j, j] > 0:
            return 0.0, np.inf
        log_determinant += math.log(matrix[j, j])
        inverse = 1.0 / math.sqrt(matrix[j, j])
        matrix[j, j] *= inverse
        for i in range(n - j):
            column[i] = matrix[j + 1 + i, j] = matrix[j + 1 + i, j] * inverse
        for i in range(n - j):
            line, factor = matrix[j + 1 + i, j + 1 :], column[i]
            for k in range(i + 1):
                line[k] -= factor * column[k]
    return -matrix[n, n], log_determinant
