"""One spatial and one temporal covariance, by maximum likelihood (Jun 2006, eq. 2)."""

from collections.abc import Iterable

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.noise.model import NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import covariance, decorrelated, divide, products, tile
from quietfield.noise.spatial import Shrinkage, leave_one_out, shrunk_whiteners, spatial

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
        if done:
            whitener = spatial(covariance(decorrelated(stretches, root)), space, shrinkage).whitener
        else:  # decorrelated samples are worth more, so they get a shrinkage of their own
            parts = [products(decorrelated(part, root)) for part in divide(stretches, 3)]
            if sum(count > 0 for _, count in parts) > 1:
                shrinkage = shrunk_whiteners(parts, space)[1]
            whitener = spatial(leave_one_out(parts)[-1], space, shrinkage).whitener
    return NoiseModel("kronecker", whitener, temporal[None])
