"""The multi-pair model with a Toeplitz matrix for each component, which needs far less noise."""

from collections.abc import Iterable

import numpy as np

from quietfield.base.arrays import Array, matrix_power, spectrum
from quietfield.noise.model import NoiseModel
from quietfield.noise.multi_pair import assemble
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import (
    count_samples,
    decorrelated,
    divide,
    lagged_products,
    products,
)  # fmt: skip
from quietfield.noise.spatial import (
    Shrinkage,
    components,
    leave_one_out,
    left_out_shrinkage,
    principal,
    spatial,
)
from quietfield.noise.temporal import dense, pooled

PARTS = 5
SHORT_MEMORY = 32  # samples, of the temporal covariance that all channels share


def multi_toeplitz(
    stretches: Iterable[Array], space: Subspace, n_times: int, shrinkage: Shrinkage
) -> NoiseModel:
    """The model, cross-fitted if there is enough noise to split, and otherwise with shrinkage."""
    if count_samples(stretches) >= 3 * PARTS * max(n_times, SHORT_MEMORY):
        return _cross_fitted(stretches, space, n_times)
    values, rows = principal(stretches, space)
    return assemble("multi-toeplitz", values, rows, _lags([(rows, stretches)], n_times), shrinkage)


def _cross_fitted(stretches: Iterable[Array], space: Subspace, n_times: int) -> NoiseModel:
    """Components that are uncorrelated both in the noise and in its fast part.

    The fast part is the noise once it is decorrelated in time; it is mostly the sensors' own.
    Components that were fitted to some samples look too strong or too weak in those, most of all in
    the slow rhythms. So the lags of each part are measured with components fitted to the other
    parts.
    """
    parts = divide(stretches, PARTS)
    memory = min(
        n_times, SHORT_MEMORY, *(max((s.shape[1] for s in part), default=n_times) for part in parts)
    )
    some = (space.basis @ space.basis.T * space.scale)[:: len(space.scale) // 24 + 1]
    shared = _lags([(some, stretches)], memory).sum(axis=0, keepdims=True)
    root = matrix_power(dense(shared / shared[0, 0])[0] + 1e-11 * np.eye(memory), -0.5, floor=0)
    sums = [products(decorrelated(part, root)) for part in parts]
    folds = [components(each, space) for each in leave_one_out(sums)]
    shrinkage = left_out_shrinkage(sums, folds)
    fast = [spatial(*fold, shrinkage).whitener for fold in folds]
    whole = leave_one_out([products(part) for part in parts])
    rows = [spectrum(w @ c @ w.T)[1].T @ w for w, c in zip(fast, whole, strict=True)]
    lags = _lags(zip(rows, parts, strict=False), n_times)

    # Components of similar strength swap order between parts, so they share a variance.
    variances = np.exp(pooled(np.log(lags[:, 0]), 0.03))
    return NoiseModel("multi-toeplitz", rows[-1] / np.sqrt(variances)[:, None], lags / lags[:, :1])


def _lags(groups: Iterable[tuple[Array, Iterable[Array]]], n_times: int) -> Array:
    """The autocovariances of `rows @ stretch`, over groups of rows and their stretches."""
    total, weight = np.zeros(()), 0.0
    for rows, stretches in groups:
        for stretch in stretches:
            taper = _taper(stretch.shape[1], n_times)
            total, weight = (
                total + lagged_products([rows @ stretch * taper], n_times),
                weight + taper @ taper,
            )
    return total / weight


def _taper(length: int, n_times: int) -> Array:
    """Soft ends, since hard ones would leak the slow rhythms' power into a filter's stop band."""
    ramp = max(1, min(length // 3, 2 * n_times))
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end / ramp, 1)) ** 2)
