"""Time courses as sums of B-splines, and the prior on their coefficients.

A spline is local, so an active range is just a run of coefficients. The data are projected
on the same splines: what no time course can express is left out of the likelihood.
"""

from functools import lru_cache

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.doubts import warn
from quietfield.methods.problem import Problem
from quietfield.methods.subspace import decompose

SIZES = (20, 28, 40, 56, 80)
SMOOTHNESS = (0.0, 0.9, 1.4, 2.2, 4.0)  # correlation lengths, in coefficients
NUGGET = 1e-3


def splines(n_times: int, size: int) -> Array:
    """(times, size): even cubic B-splines, or single samples where there are hardly more."""
    if size >= 0.7 * n_times:
        return np.eye(n_times)
    apart = np.abs(np.linspace(1, size - 2, n_times)[:, None] - np.arange(size))
    return np.asarray((np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6)


def choose_basis(problem: Problem) -> Array:
    """The fewest splines that hold the data's strong components, within the filter's band."""
    n_times = problem.whitened.shape[1]
    in_band = max(6, int(np.ceil(1.4 * problem.bandwidth * n_times)) + 4)
    values, vectors = decompose(problem.whitened)
    courses = vectors.T @ problem.whitened
    strong = max(1, min(4, len(courses) // 3))
    for size in SIZES:
        basis = splines(n_times, min(size, in_band))
        frame = np.linalg.qr(basis)[0]
        lost = np.sum((courses - courses @ frame @ frame.T) ** 2, axis=1)
        noise = max(
            n_times - basis.shape[1], lost[strong : 2 * strong].mean() if len(lost) > strong else 0
        )
        excess = (lost[:strong] - 3 * noise) / np.maximum(values[:strong] * n_times, 1e-300)
        if excess.max() < 1e-4 or basis.shape[1] == n_times:
            return basis
        if size >= in_band and excess.max() < 1e-3:
            return basis
        in_band = n_times if size >= in_band else in_band  # the data are wider than their header
    if excess.max() > 0.05:
        warn("courses_smoothed", splines=SIZES[-1])
    return basis


def correlations(size: int) -> Array:
    """(smoothness, size, size): the prior correlation of the coefficients."""
    apart = np.arange(size)[:, None] - np.arange(size)
    lengths = np.maximum(SMOOTHNESS, 1e-3)[:, None, None]
    return np.asarray(
        (np.exp(-0.5 * (apart / lengths) ** 2) + NUGGET * np.eye(size)) / (1 + NUGGET)
    )


@lru_cache(maxsize=4)
def prior_tables(size: int) -> tuple[Array, Array]:
    """For each smoothness and length of range, the prior's precision and its log-determinant."""
    full = correlations(size)
    precisions = np.zeros((len(full), size + 1, size, size))
    log_determinants = np.zeros((len(full), size + 1))
    for length in range(1, size + 1):
        precisions[:, length, :length, :length] = np.linalg.inv(full[:, :length, :length])
        log_determinants[:, length] = -np.linalg.slogdet(full[:, :length, :length])[1]
    return precisions, log_determinants
