"""What a noise model leaves behind in noise that it has not seen."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array

MOST_LAGS = 20


@dataclass(frozen=True)
class Whiteness:
    """How white the noise is after whitening.

    `chi2` is χ² per degree of freedom, and should be near 1. `spatial` is the root-mean-square
    correlation between components, and `chance` is what white noise of this length would give.
    `temporal` is the correlation at lags 1, 2, ….
    """

    chi2: float
    spatial: float
    chance: float
    temporal: tuple[float, ...]


def check_whiteness(batches: Iterable[Array]) -> Whiteness:
    """`batches` are whitened windows, each of shape (count, rank, times)."""
    products, pairs = np.zeros(MOST_LAGS + 1), np.zeros(MOST_LAGS + 1)
    spatial, chance = [], []
    for white in batches:
        _, rank, n_times = white.shape
        for lag in range(min(MOST_LAGS + 1, n_times)):
            products[lag] += np.einsum("wrt,wrt->", white[..., lag:], white[..., : n_times - lag])
            pairs[lag] += white[..., lag:].size
        flat = white.swapaxes(0, 1).reshape(rank, -1)
        flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)
        spatial.append(max(np.sum((flat @ flat.T) ** 2) - rank, 0) / max(rank * (rank - 1), 1))
        chance.append(1 / flat.shape[1])
    lags = products[pairs > 0] / pairs[pairs > 0]
    return Whiteness(
        float(lags[0]),
        float(np.sqrt(np.mean(spatial))),
        float(np.sqrt(np.mean(chance))),
        tuple((lags[1:] / lags[0]).tolist()),
    )
