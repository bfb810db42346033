"""The paper's model for a short baseline (Jun 2006, eqs. 5–10)."""

from collections.abc import Iterable

import numpy as np

from quietfield.base.arrays import Array
from quietfield.noise.model import NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import lagged_products, variance
from quietfield.noise.spatial import Shrinkage


def toeplitz(
    stretches: Iterable[Array], space: Subspace, n_times: int, shrinkage: Shrinkage
) -> NoiseModel:
    """Channel variances, and the mean of the channels' autocorrelations. Nothing is shrunk."""
    products = lagged_products(stretches, n_times)
    products = products[products[:, 0] > 0]
    lags = np.mean(products / products[:, :1], axis=0, keepdims=True)
    return NoiseModel("toeplitz", space.whitener(variance(stretches)), lags)
