"""One spatial and one temporal covariance, by maximum likelihood (Jun 2006, eq. 2)."""

from collections.abc import Iterable
from dataclasses import asdict

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.noise.model import NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import covariance, decorrelated, divide, products, whole_windows
from quietfield.noise.spatial import (
    Shrinkage,
    any_whitener,
    components,
    leave_one_out,
    left_out_shrinkage,
    principal,
    spatial,
)

MOST_ROUNDS = 8
SETTLED = 0.02  # root-mean-square relative change of the temporal covariance


def kronecker(
    stretches: Iterable[Array],
    space: Subspace,
    n_times: int,
    shrinkage: Shrinkage,
    like: NoiseModel | None = None,
) -> NoiseModel:
    """The flip-flop algorithm: estimate each factor from windows that the other has whitened.

    `like` is a model of nearly the same noise, which gives the starting point and the shrinkage.
    """
    if like is None:
        whitener = spatial(*principal(stretches, space), shrinkage).whitener
    else:
        whitener, shrinkage = like.whitener, Shrinkage(**like.settings)
    temporal = root = np.eye(n_times)
    for done in range(MOST_ROUNDS):
        batches = whole_windows(stretches, n_times)
        update = covariance((whitener @ batch).reshape(-1, n_times).T for batch in batches)
        update /= np.trace(update) / n_times
        if done and np.linalg.norm(root @ (update - temporal) @ root) < SETTLED * np.sqrt(n_times):
            break
        temporal = update
        root = matrix_power(temporal + 1e-11 * np.eye(n_times), -0.5, floor=0)
        thirds = () if done or like else divide(stretches, 3)
        parts = [products(decorrelated(part, root)) for part in thirds]
        if sum(count > 0 for _, count in parts) > 1:
            # Decorrelated samples are more informative, so they get their own shrinkage.
            *folds, matrix = leave_one_out(parts)
            shrinkage = left_out_shrinkage(parts, [components(each, space) for each in folds])
        else:
            matrix = covariance(decorrelated(stretches, root))
        whitener = any_whitener(matrix, space, shrinkage)
    whitener = spatial(*components(matrix, space), shrinkage).whitener
    return NoiseModel("kronecker", whitener, temporal[None], settings=asdict(shrinkage))
