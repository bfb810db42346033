"""Stacks of matrices of at most 3 × 3, for which LAPACK is slow to start."""

import math

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable, kernel


def best_fit(inside: Array, total: Array, floor: Array) -> tuple[Array, Array]:
    """At each point, the maximum of uᵀ·inside·u / uᵀ·total·u, and the unit vector u that gives it.

    Both are stacks of k × k matrices, k ≤ 3. Directions in which `total` is below that point's
    `floor` are left out.
    """
    ratios, directions = np.zeros(len(total)), np.zeros(total.shape[:2])
    inside, total, floor = (np.require(a, float, ["C", "W"]) for a in (inside, total, floor))
    _best_fit(inside, total, floor, np.empty((3, *total.shape[1:])), ratios, directions)
    return ratios, directions


@kernel
def _best_fit(
    inside: Array, total: Array, floor: Array, scratch: Array, ratios: Array, directions: Array
) -> None:
    count, k = directions.shape
    work, root, turn = scratch[0], scratch[1], scratch[2]
    for p in range(count):
        for i in range(k):
            for j in range(k):
                work[i, j] = total[p, i, j]
        _jacobi(work, root)
        for j in range(k):
            scale = 1.0 / math.sqrt(work[j, j]) if work[j, j] > floor[p] else 0.0
            for i in range(k):
                root[i, j] *= scale
        for i in range(k):
            for j in range(k):
                value = 0.0
                for a in range(k):
                    for b in range(k):
                        value += root[a, i] * inside[p, a, b] * root[b, j]
                work[i, j] = value
        _jacobi(work, turn)
        top = 0
        for j in range(k):
            top = j if work[j, j] > work[top, top] else top
        ratios[p], length = work[top, top], 0.0
        for i in range(k):
            for j in range(k):
                directions[p, i] += root[i, j] * turn[j, top]
            length += directions[p, i] * directions[p, i]
        for i in range(k):
            directions[p, i] = directions[p, i] / math.sqrt(length) if length else 1.0 * (i == 0)


def powers(symmetric: Array, exponent: float, floor: float) -> Array:
    """`matrix_power` of a long stack."""
    values, vectors = np.array(symmetric, float, order="C"), np.empty(symmetric.shape)
    found = np.zeros(symmetric.shape)
    _powers(values, vectors, exponent, floor, found)
    return found


@kernel
def _powers(values: Array, vectors: Array, exponent: float, floor: float, found: Array) -> None:
    count, k, _ = values.shape
    for p in range(count):
        _jacobi(values[p], vectors[p])
        top = 0.0
        for n in range(k):
            top = values[p, n, n] if values[p, n, n] > top else top
        for n in range(k):
            power = values[p, n, n] ** exponent if values[p, n, n] > floor * top else 0.0
            for i in range(k):
                for j in range(k):
                    found[p, i, j] += power * vectors[p, i, n] * vectors[p, j, n]


@jitable
def _jacobi(matrix: Array, vectors: Array) -> None:
    """Diagonalise a small symmetric matrix in place."""
    k = len(matrix)
    for i in range(k):
        for j in range(k):
            vectors[i, j] = 1.0 * (i == j)
    for _ in range(1 if k < 3 else 6):
        for i in range(k):
            for j in range(i + 1, k):
                if abs(matrix[i, j]) <= 1e-18 * (abs(matrix[i, i]) + abs(matrix[j, j])):
                    continue
                cot = (matrix[j, j] - matrix[i, i]) / (2.0 * matrix[i, j])
                tan = (1.0 if cot >= 0 else -1.0) / (abs(cot) + math.sqrt(cot * cot + 1.0))
                cos = 1.0 / math.sqrt(tan * tan + 1.0)
                sin = tan * cos
                for n in range(k):
                    a, b = matrix[n, i], matrix[n, j]
                    matrix[n, i], matrix[n, j] = cos * a - sin * b, sin * a + cos * b
                    a, b = vectors[n, i], vectors[n, j]
                    vectors[n, i], vectors[n, j] = cos * a - sin * b, sin * a + cos * b
                for n in range(k):
                    a, b = matrix[i, n], matrix[j, n]
                    matrix[i, n], matrix[j, n] = cos * a - sin * b, sin * a + cos * b


def turn(first: Array, second: Array, courses: Array, turned: Array, lengths: Array) -> None:
    """Fill `turned` with first·courses, and `lengths` with the length of second·courses.

    `courses` is (points, k, times), `first` is (points, 3, k) and `second` is (points, k, k).
    """
    first, second = (np.require(each, float, ["C", "W"]) for each in (first, second))
    _turn(first, second, courses, np.empty(courses.shape[2]), turned, lengths)


@kernel
def _turn(
    first: Array, second: Array, courses: Array, row: Array, turned: Array, lengths: Array
) -> None:
    count, k, n_times = courses.shape
    for p in range(count):
        for i in range(3):
            _combine(first[p, i], courses[p], turned[p, i])
        for i in range(k):
            _combine(second[p, i], courses[p], row)
            for t in range(n_times):
                lengths[p, t] = row[t] * row[t] + (lengths[p, t] if i else 0.0)
        for t in range(n_times):
            lengths[p, t] = math.sqrt(lengths[p, t])


@jitable
def _combine(weights: Array, rows: Array, out: Array) -> None:
    for t in range(len(out)):
        out[t] = 0.0
    for j in range(len(weights)):
        for t in range(len(out)):
            out[t] += weights[j] * rows[j, t]


def trace(matrices: Array) -> Array:
    return np.asarray(np.einsum("...ii->...", matrices))
