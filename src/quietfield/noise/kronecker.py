"""One spatial and one temporal covariance, by maximum likelihood (Jun 2006, eq. 2)."""

from collections.abc import Iterable

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.noise.model import NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import covariance, tile
from quietfield.noise.spatial import Shrinkage, spatial

MOST_ROUNDS = 8
SETTLED = 0.02  # root-mean-square relative change of the temporal covariance


def kronecker(
    stretches: Iterable[Array], space: Subspace, n_times: int, shrinkage: Shrinkage
) -> NoiseModel:
    """Flip-flop: estimate each factor from windows that the other has whitened."""
    whitener = spatial(covariance(stretches), space, shrinkage).whitener
    temporal = root = np.eye(n_times)
    for done in range(MOST_ROUNDS):
        update = covariance(tile(whitener @ s, n_times).reshape(-1, n_times).T for s in stretches)
        update /= np.trace(update) / n_times
        change = np.linalg.norm(root @ update @ root - np.eye(n_times)) / np.sqrt(n_times)
        if done and change < SETTLED:
            break
        temporal = update
        root = matrix_power(temporal + 1e-11 * np.eye(n_times), -0.5, floor=0)
        decorrelated = (
            (tile(s, n_times).swapaxes(0, 1) @ root).reshape(len(s), -1) for s in stretches
        )
        whitener = spatial(covariance(decorrelated), space, shrinkage).whitener
    return NoiseModel("kronecker", whitener, temporal[None])
