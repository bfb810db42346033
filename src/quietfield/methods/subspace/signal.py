"""The signal subspace of whitened data: its size, and how well a dipole fits into it."""

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.small import best_fit, trace
from quietfield.core.details import ResponseTest
from quietfield.core.warning import warn
from quietfield.methods.counts import MOST_SOURCES
from quietfield.methods.problem import Problem
from quietfield.noise.maxima import Maxima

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


def count_sources(
    problem: Problem, eigenvalues: Array, test: ResponseTest | None, false_alarm_rate: float
) -> int:
    """The requested number of sources, or else the number of eigenvalues above the noise.

    The `test` decides whether there is any source.
    """
    if problem.n_sources is not None:
        return problem.n_sources
    if test is not None and not test.significant:
        return 0
    faintest = (FAINTEST if problem.head_error.misfit else 1e-7) * eigenvalues[0]
    count = int(np.sum(eigenvalues > max(noise_ceiling(problem, false_alarm_rate), faintest)))
    count = max(count, int(test is not None))
    most = min(MOST_SOURCES, problem.noise.rank - 2)
    if count > most:
        warn("components_capped", count=count, most=most)
    return min(count, most)


def noise_ceiling(problem: Problem, false_alarm_rate: float) -> float:
    """The value that noise's largest eigenvalue exceeds in `false_alarm_rate` of windows.

    It is measured on noise if there is enough. Otherwise it is the upper edge of the spectrum of a
    ratio of two sample covariances (Wachter 1980), computed from the numbers of independent
    samples. It is never below the largest eigenvalue in the few available windows.
    """
    tops = [top for part in problem.null.parts for top in _tops(part.model.whitener @ part.windows)]
    if problem.null.can_test(false_alarm_rate):
        return Maxima(np.array(tops), problem.null.origin, false_alarm_rate).threshold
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
    """The share of independent samples, from the autocorrelation of the weaker components."""
    n_times = whitened.shape[1]
    vectors = decompose(whitened)[1][:, : min(3, n_times // 8)]
    rest = whitened - vectors @ (vectors.T @ whitened)
    power = np.sum(np.abs(np.fft.rfft(rest, 2 * n_times)) ** 2, axis=0)
    return float(np.mean(power) ** 2 / np.mean(power**2)) if power.any() else 1.0


def correlation(inside: Array, total: Array, found: Array | None = None) -> tuple[Array, Array]:
    """The squared subspace correlation at each point, and the orientation that attains it.

    `total` is the gain's Gram matrix. `inside` (points, k, n) is the gain on orthonormal
    vectors of the subspace, and `found` on those of the fields that are projected out.
    """
    rest = total if found is None else total - gram(found)
    return best_fit(gram(inside), rest, 1e-10 * trace(total))
