"""Fourth-order cumulant matrices of real data, and their joint diagonalisation."""

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import blocks, jitable, kernel, parallel_map


def contracted(samples: Array, weights: Array) -> Array:
    """Q(M) = E[(xᵀMx) x xᵀ] − RMR − RMᵀR − tr(MR) R, for centred samples (n, times).

    The paper's eq. 4 lacks the third term, which vanishes only for circular complex signals.
    """
    second = gram(samples) / samples.shape[1]
    fourth = samples * np.sum(weights @ samples * samples, axis=0) @ samples.T / samples.shape[1]
    return np.asarray(
        fourth - second @ (weights + weights.T) @ second - np.sum(weights * second) * second
    )


def strongest_slices(samples: Array, count: int) -> Array:
    """The `count` matrices Q(M) of section 5.3 whose diagonals are largest.

    They are chosen from their diagonals alone, and only those are built.
    """
    size, n_times = samples.shape
    second = gram(samples) / n_times
    first, other = np.triu_indices(size)
    norms = np.where(first == other, 1, np.sqrt(2))

    def moments(block: slice) -> Array:
        some = samples[:, block]
        return np.asarray(some[first] * some[other] @ (some**2).T)

    diagonals = np.sum(parallel_map(moments, blocks(n_times, 2048)), axis=0) / n_times
    diagonals -= second[first, other, None] * np.diag(second) + 2 * second[first] * second[other]

    def build(index: int) -> Array:
        k, m = first[index], other[index]
        fourth = samples * (samples[k] * samples[m]) @ samples.T / n_times
        cross = np.outer(second[k], second[m])
        return np.asarray(norms[index] * (fourth - cross - cross.T - second[k, m] * second))

    chosen = np.argsort(-(norms**2) * np.sum(diagonals**2, axis=1), kind="stable")[:count]
    return np.array(parallel_map(build, chosen))


def joint_diagonalize(matrices: Array) -> tuple[Array, Array]:
    """Orthonormal columns V that make each VᵀQV most diagonal (eq. 8), and those diagonals."""
    stack = np.array(np.moveaxis(matrices, 0, 2) / (np.abs(matrices).max() or 1), order="C")
    vectors = np.eye(len(stack)).T
    _jacobi_sweeps(stack, vectors.T, 1e-7, 60)
    return vectors, np.einsum("ia,pij,ja->pa", vectors, matrices, vectors, optimize=True)


@kernel
def _jacobi_sweeps(stack: Array, vectors: Array, tolerance: float, most_sweeps: int) -> None:
    """Rotate each pair of axes by the angle that is best for all matrices (n, n, count) at once."""
    size, count = stack.shape[1:]
    for _ in range(most_sweeps):
        gained = 0.0
        for i in range(size):
            for j in range(i + 1, size):
                on = off = 0.0
                for p in range(count):
                    difference, cross = stack[i, i, p] - stack[j, j, p], 2.0 * stack[i, j, p]
                    on += difference * difference - cross * cross
                    off += 2.0 * difference * cross
                angle = np.arctan2(off, on) / 4.0
                gain = np.hypot(on, off) - on
                if gain < 1e-24:
                    continue
                gained += gain
                cos, sin = np.cos(angle), np.sin(angle)
                for k in range(size):
                    _rotate(stack[i, k], stack[j, k], cos, sin)
                for k in range(size):
                    _rotate(stack[k, i], stack[k, j], cos, sin)
                _rotate(vectors[i], vectors[j], cos, sin)
        if gained < tolerance**2:
            break


@jitable
def _rotate(one: Array, other: Array, cos: float, sin: float) -> None:
    for p in range(len(one)):
        a, b = one[p], other[p]
        one[p], other[p] = cos * a + sin * b, cos * b - sin * a
