"""The array type, and small linear algebra that several layers need."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def unit(vectors: Array) -> Array:
    """Vectors along the last axis, scaled to length 1. Zero stays zero."""
    lengths = np.sqrt(np.vecdot(vectors, vectors))[..., None]
    return np.asarray(vectors / (lengths + (lengths == 0)))


def gram(rows: Array) -> Array:
    """Inner products of the rows of each matrix in a stack."""
    if rows.ndim > 2 and rows.shape[-2] <= 3:  # BLAS is slow to start on each tiny matrix
        return np.asarray(np.vecdot(rows[..., None, :], rows[..., None, :, :]))
    return np.asarray(rows @ rows.swapaxes(-1, -2))


def weighted_grams(rows: Array, weights: Array) -> Array:
    """(sets, points, k, k): rows·diag(w)·rowsᵀ for each set w of `weights`."""
    count, k = rows.shape[:2]
    grams, columns = np.empty((len(weights), count, k, k)), weights.T.astype(rows.dtype)
    for i in range(k):
        for j in range(i + 1):
            grams[:, :, i, j] = grams[:, :, j, i] = ((rows[:, i] * rows[:, j]) @ columns).T
    return grams


def span(columns: Array, tolerance: float = 1e-6) -> Array:
    """Orthonormal columns with the same span."""
    left, values, _ = np.linalg.svd(unit(columns.T).T, full_matrices=False)
    return left[:, values > tolerance]


def complement(basis: Array) -> Array:
    """An orthonormal basis of the space orthogonal to the linearly independent columns `basis`."""
    if basis.shape[1] == 0:
        return np.eye(len(basis))
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def spectrum(symmetric: Array) -> tuple[Array, Array]:
    """Eigenvalues of a covariance, largest first and not below zero, and their vectors."""
    values, vectors = np.linalg.eigh(symmetric)
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def strongest(symmetric: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues and their vectors, as in `spectrum`."""
    from scipy.linalg import eigh

    last = len(symmetric) - 1
    values, vectors = eigh(symmetric, subset_by_index=(max(last + 1 - count, 0), last))
    return np.maximum(values[::-1], 0), vectors[:, ::-1]


def matrix_power(symmetric: Array, exponent: float, floor: float = 1e-12) -> Array:
    """A power of each matrix in a stack, ignoring eigenvalues below `floor` times the largest."""
    is_pairs = symmetric.ndim > 2 and symmetric.shape[-1] == 2
    values, vectors = _eigh_of_pairs(symmetric) if is_pairs else np.linalg.eigh(symmetric)
    kept = values > floor * np.maximum(values[..., -1:], 0)
    powers = np.where(kept, np.where(kept, values, 1) ** exponent, 0)
    return np.asarray((vectors * powers[..., None, :]) @ vectors.swapaxes(-1, -2))


def _eigh_of_pairs(symmetric: Array) -> tuple[Array, Array]:
    """`eigh` of 2 × 2 matrices in closed form, since LAPACK is slow to start on each."""
    first, mixed, last = symmetric[..., 0, 0], symmetric[..., 1, 0], symmetric[..., 1, 1]
    angle = np.arctan2(2 * mixed, first - last) / 2
    cos, sin, gap = np.cos(angle), np.sin(angle), np.hypot(2 * mixed, first - last)
    values = np.stack([first + last - gap, first + last + gap], axis=-1) / 2
    return values, np.stack([-sin, cos, cos, sin], axis=-1).reshape(symmetric.shape)


def least_squares(patterns: Array, data: Array) -> Array:
    """Moments (..., k, times) of the patterns (..., k, rank) that fit the data best."""
    return np.asarray(matrix_power(gram(patterns), -1) @ (patterns @ data))


def transform(matrix: Array, points: Array) -> Array:
    """Points after a 4 × 4 affine transform."""
    return np.asarray(points @ matrix[:3, :3].T + matrix[:3, 3])


def digest(*arrays: Array) -> str:
    """SHA-256 of the arrays' values."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return state.hexdigest()
