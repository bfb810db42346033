"""Scans of the grid in single precision, which is twice as fast and enough to find a peak."""

from collections.abc import Callable

import numpy as np

from quietfield.base.arrays import Array, matrix_power, weighted_grams
from quietfield.base.compute import blocks, parallel_map
from quietfield.head.model import BLOCK_POINTS, Field


def scan_single(field: Field, points: Array, function: Callable[[Array], Array]) -> Array:
    """Like `Field.scan`, for a function of the gain alone. The gain's scale is arbitrary."""
    sizes = np.abs(field.head.gain(points[:: len(points) // 16 + 1].copy())[1]).max(axis=(0, 1))
    sizes = np.where(sizes > 0, sizes, sizes.max())
    operator = field.operator * sizes
    operator = (operator / np.abs(operator).max()).T.astype(np.float32)

    head, factors = field.for_scan(points).head, (1 / sizes).astype(np.float32)

    def one(block: slice) -> Array:
        gain = head.gain(np.ascontiguousarray(points[block]))[1]
        scaled = np.multiply(gain, factors, out=np.empty_like(gain, np.float32))
        return function((scaled.reshape(-1, len(sizes)) @ operator).reshape(*gain.shape[:2], -1))

    return np.concatenate(parallel_map(one, blocks(len(points), BLOCK_POINTS)))


def orthonormal(rows: Array) -> Array:
    """Each point's rows (k, n), turned and scaled so that their Gram matrix is I."""
    grams = weighted_grams(rows, np.ones((1, rows.shape[2])))[0]
    return np.asarray(matrix_power(grams, -0.5, 1e-6).astype(rows.dtype) @ rows)
