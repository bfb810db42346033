"""Measures of an effect that need no common polarity.

MEG sees the current along the wall of a sulcus. People's folds differ, so one source can point
opposite ways in two people, and cancel in their mean. Squaring the currents would help, but power
is positive in noise too. The two measures here have a mean of zero without an effect.
"""

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, unit

SHORTEST_BASELINE, LONGEST_BASELINE = 0.08, 0.5  # seconds


def polarity_weights(weights: Array, variances: Array) -> Array:
    """(contrasts, conditions): the mean of each contrast's conditions, by their inverse variances.

    Its noise is uncorrelated with that of any difference between those conditions, so it can give
    a person's polarity without biasing the difference.
    """
    precisions = (weights != 0) / variances
    return np.asarray(precisions / precisions.sum(axis=1, keepdims=True))


def along_own_response(differences: Array, responses: Array) -> Array:
    """A difference's currents projected on the person's mean response, as (points, bins).

    Both inputs are (points, 3, bins). The value is positive where the contrast's positive side is
    the stronger.
    """
    return np.asarray(np.vecdot(differences.mT, unit(responses.mT)))


def above_baseline(gain: Array, data: Array, times: Array, bins: Array) -> Array | None:
    """The response's magnitude at each point minus its mean before time 0, as (points, bins).

    `gain` (points, 3, sensors) and `data` (sensors, times) must not be whitened by the baseline,
    which would make the baseline look quieter than any other stretch of noise. `bins` (bins, times)
    averages samples. The result is None if the baseline is too short.

    Drift grows with the distance from the baseline. So a triangular moving average, as long as the
    baseline, is subtracted from every sample, which makes stationary noise the same at all times.
    The reference is the baseline's later half, where that average has all its samples.
    """
    before = (times < 0) & (times >= -LONGEST_BASELINE)
    if before.sum() < 2 or np.ptp(times[before]) < SHORTEST_BASELINE or times[-1] <= 0:
        return None
    samples = np.arange(len(times))
    reach = np.minimum(np.minimum(samples, samples[::-1]) + 1, before.sum() // 2)
    kernels = np.maximum(reach[:, None] - np.abs(samples[:, None] - samples), 0)
    local = data - data @ (kernels / kernels.sum(axis=1, keepdims=True)).T
    directions = matrix_power(gram(gain), -0.5, 1e-2) @ gain
    sizes = np.linalg.norm(directions @ local, axis=1)
    usual = sizes[:, before & (reach == before.sum() // 2)].mean(axis=1, keepdims=True)
    return np.asarray((sizes @ bins.T - usual) / max(sizes.mean(), 1e-300))
