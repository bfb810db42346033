"""Minimum norm on a cortex, with the loose and the depth weights that MNE's users know."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, spectrum
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.limits import require_memory
from quietfield.base.small import powers
from quietfield.head.cortex import Cortex
from quietfield.head.model import Field
from quietfield.head.table import Table
from quietfield.methods.problem import Problem

DEPTH_LIMIT = 100.0  # the largest ratio of sensitivities that depth weighting makes up for
BLOCK, MOST_ROUNDS, SETTLED = 1024, 20, 1e-3


@dataclass(frozen=True, eq=False)
class Cortical:
    """The filters scale·R·Gᵀ·`precision` at the points of a table, each with its own R and scale.

    `signal` is a root of the data's covariance.
    """

    kind: str
    covariances: Array  # (points, 3, 3): R
    scales: Array
    precision: Array
    signal: Array

    @property
    def is_moment(self) -> bool:
        return self.kind in ("current", "eloreta")

    def at(self, field: Field, points: Array) -> tuple[Array, Array]:
        assert isinstance(field.head, Table)
        nodes = field.head.tree.query(points)[1]
        weights = self.scales[nodes, None, None] * self.covariances[nodes]
        rows = _times(weights @ field.head.values[nodes], field.operator.T @ self.precision)
        return np.tile(np.eye(3), (len(nodes), 1, 1)), rows

    def activity(self, rows: Array) -> tuple[Array, Array]:
        power, directions = np.linalg.eigh(gram(rows @ self.signal))
        return power[:, -1], directions[..., -1]


@dataclass(frozen=True, eq=False)
class Solved:
    """`seen` (points, 3, rank) @ `back` are the rows that give the currents.

    `values` and `vectors` are those of G·R·Gᵀ.
    """

    rule: Cortical
    seen: Array
    back: Array
    values: Array
    vectors: Array
    gains: Array
    gamma: float

    def filters(self, nodes: Array) -> Array:
        return np.asarray(self.rule.scales[nodes, None, None] * _times(self.seen[nodes], self.back))


def solve(
    problem: Problem,
    cortex: Cortex,
    kind: str,
    loose: float,
    depth: float,
    gamma_of: Callable[[Array, Array], float],
    signal: Array,
) -> Solved:
    """R = w·(n·nᵀ + loose·(I − n·nᵀ)), for a node's normal n and its depth weight w.

    All three directions count, also the one that MEG hardly sees. dSPM divides a node's currents
    by the root of the trace of K·Kᵀ, for its rows K, and sLORETA by that of K·G·R / γ.
    """
    table, operator = problem.head, problem.field.operator
    assert isinstance(table, Table)
    require_memory(3 * len(table.points) * len(operator), "Minimum norm", "Choose a wider spacing.")
    across = gram(cortex.normals[cortex.used, :, None])
    roots = across + np.sqrt(loose) * (np.eye(3) - across)

    def inverse(total: Array) -> tuple[Array, Array, Array, float]:
        values, vectors = spectrum(total)
        gamma = gamma_of(values, vectors)
        gains = np.where(values > 1e-14 * values[0], 1 / np.maximum(values + gamma, 1e-300), 0)
        return values, vectors, gains, gamma

    if kind == "eloreta":
        factors = _eloreta(table.values, operator, roots, lambda total: inverse(total)[1:3])
    else:
        weights = _depth_weights(problem, table) ** depth if depth else np.ones(len(roots))
        factors = np.sqrt(weights)[:, None, None] * roots
    values, vectors, gains, gamma = inverse(operator @ _total(table.values, factors) @ operator.T)
    root, covariances, scales = vectors * np.sqrt(gains), gram(factors), np.ones(len(roots))
    onto, seen = operator.T @ root, np.empty((len(roots), 3, len(operator)))
    shares = gains if kind == "dspm" else np.full(len(gains), 1 / (gamma or 1e-12 * values[0]))

    def fill(own: slice) -> None:
        weighted = (covariances[own] @ table.values[own]).reshape(-1, len(onto))
        np.matmul(weighted, onto, out=seen[own].reshape(len(weighted), -1))
        if kind in ("dspm", "sloreta"):
            variance = np.vecdot(seen[own], seen[own] * shares).sum(axis=1)
            scales[own] = np.where(variance > 0, variance, np.inf) ** -0.5

    parallel_map(fill, blocks(len(roots), BLOCK))
    rule = Cortical(kind, covariances, scales, gram(root), signal)
    return Solved(rule, seen, root.T, values, vectors, gains, gamma)


def _times(rows: Array, matrix: Array) -> Array:
    return np.asarray(rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:2], -1)


def _total(gain: Array, factors: Array) -> Array:
    """G·R·Gᵀ, where R = F·Fᵀ for the `factors` F."""

    def part(own: slice) -> Array:
        rows = factors[own].mT.astype(gain.dtype) @ gain[own]
        return gram(rows.reshape(-1, gain.shape[2]).T)

    return np.asarray(np.sum(parallel_map(part, blocks(len(gain), BLOCK)), 0, dtype=float))


def _depth_weights(problem: Problem, table: Table) -> Array:
    """One over the largest power that a node gives on one type of sensor, before any whitening."""
    types = np.array(problem.noise.origin.ch_types or ["eeg"] * len(table.mixing))
    mixing = table.mixing[types == next(kind for kind in ("grad", "mag", "eeg") if kind in types)]
    is_choice = np.count_nonzero(mixing) == len(mixing)  # each channel is one sensor

    def strongest(own: slice) -> Array:
        gain = table.values[own]
        gain = gain * np.linalg.norm(mixing, axis=0) if is_choice else _times(gain, mixing.T)
        return np.asarray(np.linalg.eigvalsh(gram(gain))[:, -1])

    power = np.concatenate(parallel_map(strongest, blocks(len(table.points), BLOCK)))
    return np.asarray(1 / np.maximum(power / power.max(), 1 / DEPTH_LIMIT))


def _eloreta(
    gain: Array, operator: Array, roots: Array, inverse: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """The factors of the fixed point of R = D·(D·Gᵀ·N·G·D)^(−1/2)·D.

    N = (Σ G·D·R·D·Gᵀ + γ)⁻¹, and D are the `roots` of the loose weights. As in MNE, they act on the
    gain too while R is sought.
    """
    quick = np.empty((len(gain), 3, len(operator)), np.float32)
    onto = operator.T / np.abs(_times(gain[::64], operator.T)).max()
    parts = blocks(len(gain), BLOCK)
    parallel_map(lambda own: np.copyto(quick[own], _times(roots[own] @ gain[own], onto)), parts)
    factors, covariances = roots, gram(roots)
    for _ in range(MOST_ROUNDS):
        vectors, gains = inverse(_total(quick, factors))
        root = (vectors * np.sqrt(gains / gains.max())).astype(np.float32)

        def renewed(own: slice, root: Array = root) -> Array:
            return np.asarray(roots[own] @ powers(gram(_times(quick[own], root)), -0.25, 1e-6))

        factors = np.concatenate(parallel_map(renewed, parts))
        before, covariances = covariances, gram(factors)
        size = np.linalg.norm(covariances)
        factors, covariances = factors / np.sqrt(size), covariances / size
        if np.linalg.norm(covariances - before) < SETTLED:
            break
    return factors
