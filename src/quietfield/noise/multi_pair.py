"""A temporal covariance for each spatial component (Jun 2006, eqs. 3–4), full or Toeplitz."""

from collections.abc import Iterable

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.noise.model import NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import covariance, lagged_products, tile
from quietfield.noise.spatial import Shrinkage, components
from quietfield.noise.temporal import variances


def multi_pair(
    stretches: Iterable[Array], space: Subspace, n_times: int, shrinkage: Shrinkage
) -> NoiseModel:
    values, rows = components(covariance(stretches), space)
    products = np.zeros((len(rows), n_times, n_times))
    for stretch in stretches:
        products += gram(tile(rows @ stretch, n_times, max(1, n_times // 4)).transpose(1, 2, 0).copy())
    return _assemble("multi-pair", values, rows, products, shrinkage)


def multi_toeplitz(
    stretches: Iterable[Array], space: Subspace, n_times: int, shrinkage: Shrinkage
) -> NoiseModel:
    values, rows = components(covariance(stretches), space)
    tapered = (rows @ s * _taper(s.shape[1], n_times) for s in stretches)
    return _assemble("multi-toeplitz", values, rows, lagged_products(tapered, n_times), shrinkage)


def _taper(length: int, n_times: int) -> Array:
    """Soft ends, since hard ones would leak the slow rhythms' power into a filter's stop band."""
    ramp = max(1, min(length // 3, 2 * n_times))
    from_end = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_end / ramp, 1)) ** 2)


def _assemble(
    name: str, values: Array, rows: Array, products: Array, shrinkage: Shrinkage
) -> NoiseModel:
    """What shrinkage adds to a component's variance gets the components' common correlation."""
    own = products / np.maximum(variances(products), 1e-300)
    share = (values / (values + shrinkage.ridge)).reshape(variances(products).shape)
    common = np.sum(share * own, axis=0) / share.sum()
    whitener = rows / np.sqrt(shrinkage(values))[:, None]
    return NoiseModel(name, whitener, share * own + (1 - share) * common)
