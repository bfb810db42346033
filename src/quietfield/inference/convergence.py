"""Rank-normalised split R-hat and the bulk effective sample size (Vehtari et al. 2021).

A test holds both to ArviZ's, which takes longer to import than the chains take to run.
"""

import numpy as np

from quietfield.base.arrays import Array


def _halves(chains: Array) -> Array:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(values: Array) -> Array:
    from scipy.special import ndtri

    which, counts = np.unique(values, return_inverse=True, return_counts=True)[1:]
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which.reshape(values.shape)])


def _variances(chains: Array) -> tuple[float, float]:
    """Within the chains, and of the distribution."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def r_hat(chains: Array) -> float:
    """The larger of those for location and for spread. `chains` is (chains, draws)."""
    halves = _halves(chains)
    both = (_variances(_normal_scores(s)) for s in (halves, np.abs(halves - np.median(halves))))
    return float(np.sqrt(np.nanmax([1e-300, *(whole / within for within, whole in both)])))


def effective_size(chains: Array) -> float:
    """Autocorrelations are summed in pairs, for as long as those are positive and falling."""
    scores = _normal_scores(_halves(chains))
    length, (within, whole) = scores.shape[1], _variances(scores)
    power = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[:length] / length) / whole
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))
