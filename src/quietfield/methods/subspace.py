"""The signal subspace of whitened data: its size, and how well a dipole fits into it."""

import math

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import kernel, part
from quietfield.core.doubts import warn
from quietfield.methods.problem import Problem
from quietfield.noise.maxima import FALSE_ALARM_RATE, Maxima

MOST_SOURCES = 10  # of an automatic count
# A real source is not quite one fixed pattern, so a component with under this share of the
# strongest one's power may be part of it.
FAINTEST = 0.05**2


def decompose(whitened: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors of B·Bᵀ / times: the generalized problem of Sekihara 1997, eq. 6."""
    if whitened.shape[1] > 4 * len(whitened):
        values, vectors = np.linalg.eigh(gram(whitened) / whitened.shape[1])
        return np.maximum(values[::-1], 0), vectors[:, ::-1]
    vectors, values, _ = np.linalg.svd(whitened, full_matrices=False)
    return values**2 / whitened.shape[1], vectors


def count_sources(problem: Problem, eigenvalues: Array) -> int:
    """The number that was asked for, or else that of the eigenvalues which noise cannot reach."""
    if problem.n_sources is not None:
        return problem.n_sources
    faintest = (FAINTEST if problem.head_error.misfit else 1e-7) * eigenvalues[0]
    count = int(np.sum(eigenvalues > max(noise_ceiling(problem), faintest)))
    most = min(MOST_SOURCES, problem.noise.rank - 2)
    if count > most:
        warn("components_capped", count=count, most=most)
    return min(count, most)


def noise_ceiling(problem: Problem) -> float:
    """The largest eigenvalue that noise alone gives, but for 5 % of windows.

    It is measured on noise where there is enough. Otherwise it is the edge of the spectrum
    of a ratio of two sample covariances (Wachter 1980), with each count of samples cut to
    those that are independent, and never below what the few windows at hand reach.
    """
    tops = [top for part in problem.null.parts for top in _tops(part.model.whitener @ part.windows)]
    if problem.null.can_test(FALSE_ALARM_RATE):
        # The rate of the draws' own 95th percentile: over 5 % by less than one draw in n + 1.
        rate = (1 + int(FALSE_ALARM_RATE * (len(tops) - 1) + 1e-9)) / (len(tops) + 1)
        return Maxima(np.array(tops), problem.null.origin, rate).threshold
    rank, n_times = problem.whitened.shape
    independent = min(problem.bandwidth, _independent_share(problem.whitened))
    window = rank / max(1.0, n_times * independent)
    noise = min(0.5, rank / (problem.noise.origin.n_samples * independent or np.inf))
    edge = ((1 + np.sqrt(window + noise - window * noise)) / (1 - noise)) ** 2
    return float(max([edge * (1 + 2 * rank ** (-2 / 3)), *(1.5 * top for top in tops)]))


def _tops(windows: Array) -> Array:
    smaller = windows if windows.shape[1] < windows.shape[2] else windows.swapaxes(1, 2)
    return np.asarray(np.linalg.eigvalsh(gram(smaller))[:, -1] / windows.shape[2])


def _independent_share(whitened: Array) -> float:
    """From the autocorrelation of a typical component, once the strongest few are out."""
    n_times = whitened.shape[1]
    vectors = decompose(whitened)[1][:, : min(3, n_times // 8)]
    rest = whitened - vectors @ (vectors.T @ whitened)
    power = np.sum(np.abs(np.fft.rfft(rest, 2 * n_times)) ** 2, axis=0)
    return float(np.mean(power) ** 2 / np.mean(power**2)) if power.any() else 1.0


def best_fit(inside: Array, total: Array, floor: Array) -> tuple[Array, Array]:
    """At each point, the largest uᵀ·inside·u / uᵀ·total·u and its u, of length 1.

    Both are stacks of k × k matrices, k ≤ 3. Directions in which `total` is below that
    point's `floor` are left out.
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


@part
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


def trace(matrices: Array) -> Array:
    return np.asarray(np.einsum("...ii->...", matrices))


def correlation(inside: Array, total: Array, found: Array | None = None) -> tuple[Array, Array]:
    """The squared subspace correlation at each point, and the orientation that attains it.

    `total` is the gain's Gram matrix. `inside` (points, k, n) is the gain on orthonormal
    vectors of the subspace, and `found` on those of the fields that are projected out.
    """
    rest = total if found is None else total - gram(found)
    return best_fit(gram(inside), rest, 1e-10 * trace(total))
