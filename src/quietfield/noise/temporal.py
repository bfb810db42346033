"""Temporal covariances, one for all whitened components or one for each.

An array of shape (k, times) holds the lags of k Toeplitz matrices, and one of shape
(k, times, times) holds k full matrices. k is 1 or the rank.
"""

import math
from collections.abc import Iterator

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, kernel


def dense(temporal: Array) -> Array:
    if temporal.ndim == 3:
        return temporal
    steps = np.arange(temporal.shape[1])
    return temporal[:, np.abs(steps[:, None] - steps)]


def crop(temporal: Array, n_times: int) -> Array:
    return temporal[:, :n_times] if temporal.ndim == 2 else temporal[:, :n_times, :n_times]


def variances(temporal: Array) -> Array:
    """The mean of each matrix's diagonal, shaped to broadcast against `temporal`."""
    if temporal.ndim == 2:
        return temporal[:, :1]
    return np.asarray(np.einsum("ktt->k", temporal)[:, None, None] / temporal.shape[1])


def project(temporal: Array, basis: Array) -> Array:
    """Bᵀ T B for each matrix T, with B of shape (times, m)."""
    if temporal.ndim == 3:
        return np.asarray(basis.T @ temporal @ basis)
    shifts = np.array([basis[lag:].T @ basis[: len(basis) - lag] for lag in range(len(basis))])
    shifts[1:] += shifts[1:].swapaxes(1, 2).copy()
    return np.tensordot(temporal, shifts, axes=1)


def cosine_variances(temporal: Array | None, n_times: int) -> Array:
    """(k, n_times): the variance of each coefficient of the orthonormal cosine transform.

    For lags r(τ) and ω = πj/n, that of cosine j > 0 is
    r(0) + 2/n Σ r(τ) ((n − τ) cos ωτ − sin ωτ / sin ω).
    """
    from scipy import fft

    if temporal is None:
        return np.ones((1, n_times))
    temporal = crop(temporal, n_times)
    if temporal.ndim == 3:
        return np.asarray(np.einsum("ktt->kt", fft.dctn(temporal, axes=(1, 2), norm="ortho")))
    steps = np.arange(n_times)
    found = 2 * fft.rfft(temporal * (1 - steps / n_times), 2 * n_times).real[:, :n_times]
    sines = -fft.rfft(temporal, 2 * n_times).imag[:, 1:n_times]
    found[:, 1:] -= 2 / n_times * sines / np.sin(np.pi * steps[1:] / n_times)
    return np.asarray(np.maximum(found - temporal[:, :1], 0))


def pooled(temporal: Array, reach: float, of: slice = slice(None)) -> Array:
    """The mean of each component's neighbours, or of those of some.

    Components come in order of strength. Neighbours are those within about `reach` on the
    logarithm of that order.
    """
    order = np.log(np.arange(1, len(temporal) + 1))
    apart = np.abs(order[of, None] - order) / reach
    weights = np.exp(-0.5 * apart**2) * (apart < 9)  # subnormal numbers would slow the product
    return np.tensordot(weights / weights.sum(axis=1, keepdims=True), temporal, axes=1)


def regularize(temporal: Array, floor: float, pooling: float, pool: Array) -> Array:
    """Move each matrix by the share `pooling` toward `pool`, and lift every eigenvalue."""
    mixed = pool - temporal
    mixed *= pooling
    mixed += temporal
    diagonal = mixed[:, :1] if mixed.ndim == 2 else np.einsum("ktt->kt", mixed)
    diagonal += floor
    return np.asarray(mixed)


def factors(temporal: Array, rank: int) -> Iterator[tuple[slice, Array]]:
    """Blocks of components with their lower Cholesky factors, a few megabytes at a time."""
    for block in blocks(len(temporal), max(1, 2**18 // temporal.shape[1] ** 2)):
        part = np.ascontiguousarray(temporal[block])
        upper = _schur(part) if part.ndim == 2 else np.linalg.cholesky(part, upper=True)
        yield (slice(0, rank) if len(temporal) == 1 else block), upper.mT


def whiten(temporal: Array, windows: Array) -> tuple[Array, float]:
    """Windows (count, rank, times) made white in time, and one window's log-determinant."""
    from scipy.linalg.blas import dtrsm

    white = np.array(windows.swapaxes(0, 1), dtype=float, order="C")
    (rank, count, n_times), log_determinant = white.shape, 0.0
    for block, lower in factors(crop(temporal, n_times), rank):
        log_determinant += 2 * np.log(np.einsum("ktt->kt", lower)).sum()
        sides = white[block].reshape(len(lower), -1, n_times) if count else ()
        for factor, own in zip(lower, sides, strict=False):
            dtrsm(1.0, factor, own.T, lower=True, overwrite_b=True)
    return white.swapaxes(0, 1), float(log_determinant) * rank / len(temporal)


def _schur(lags: Array) -> Array:
    """Upper Cholesky factors of Toeplitz matrices in O(times²) each."""
    upper, forward = np.zeros((*lags.shape, lags.shape[1])), lags / np.sqrt(lags[:, :1])
    _reflect(forward, forward.copy(), upper)
    return upper


@kernel
def _reflect(forward: Array, backward: Array, upper: Array) -> None:
    count, n = forward.shape
    for k in range(count):
        for row in range(n):
            ahead, behind, out = forward[k], backward[k, row:], upper[k, row, row:]
            reflection = behind[0] / ahead[0] if row else 0.0
            scale = 1.0 / math.sqrt(1.0 - reflection * reflection)
            for i in range(len(out)):
                f, b = ahead[i], behind[i]
                ahead[i] = out[i] = (f - reflection * b) * scale
                behind[i] = (b - reflection * f) * scale
