"""A model for noise that is too short to show its own pattern, such as an average's baseline.

200 ms of low-passed noise hold about a dozen independent samples. But background activity comes
from the brain, so most of its pattern is known beforehand: that of random dipoles, B, plus sensor
noise. The sample covariance is shrunk toward that pattern:

    C = w S + (1 − w) σ² ((1 − a) B + a I),   w = n / (n + rank)

S is the sample covariance and n the number of independent samples. σ² and a are fitted by maximum
likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array, spectrum
from quietfield.noise.model import HeldOut, NoiseModel, after_baseline, even_rows, sensor_scales
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import count_samples, covariance, lagged_products, memory, split, tile
from quietfield.noise.temporal import pooled

SHORT = 1.0  # seconds
SENSORS_OWN = np.geomspace(1e-3, 1, 22)  # the choices of a
REACH, FLOOR = 1.0, 1e-4  # of the pooling of neighbouring components' spectra, and under them
FOLDS = 4
MOST_LAG = 4.0
DRIFT = 0.7  # the time scale of drift that is too slow for a baseline, in baseline lengths


def from_short(
    stretches: Sequence[Array], space: Subspace, n_times: int, background: Array, lag: float
) -> NoiseModel:
    """`background` is the covariance of random dipoles on the channels, in any unit.

    The window lies `lag` times the length of its baseline after that, from middle to middle.
    """
    rows, powers = _background_axes(space, background)
    model = _fitted(stretches, rows, powers, n_times, lag)
    parts = split(stretches, FOLDS)
    held_out = []
    for part in parts:
        others = [stretch for other in parts if other is not part for stretch in other]
        windows = [w for each in part for w in tile(each, n_times, max(n_times, memory(stretches)))]
        if others and windows:
            held_out.append(HeldOut(_fitted(others, rows, powers, n_times, 1), np.array(windows)))
    return NoiseModel(model.name, model.whitener, model.temporal, held_out=tuple(held_out))


def from_baseline(
    baseline: Array, like: NoiseModel, n_times: int, background: Array, lag: float
) -> NoiseModel:
    """Like `from_short`, for one average's baseline, in the subspace of the model `like`."""
    scale = sensor_scales(like)
    space = Subspace(scale, (even_rows(like) / scale).T, np.array(like.origin.ch_types))
    model = _fitted([baseline], *_background_axes(space, background), n_times, lag)
    return after_baseline(replace(model, origin=like.origin), baseline.shape[1])


def _background_axes(space: Subspace, background: Array) -> tuple[Array, Array]:
    """The channel weights of the background's principal components, and their relative power."""
    rows = space.basis.T * space.scale
    sizes = np.einsum("cr,rd,dc->c", space.basis, rows, background, optimize=True) * space.scale
    even = np.array([sizes[space.types == kind].mean() for kind in space.types]) ** -0.5
    powers, axes = spectrum((rows * even) @ background @ (rows * even).T)
    return axes.T @ rows, powers / powers.mean()


def _fitted(
    stretches: Sequence[Array], rows: Array, powers: Array, n_times: int, lag: float
) -> NoiseModel:
    turned = [rows @ stretch for stretch in stretches]
    measured = covariance(turned)
    shapes = np.outer(1 - SENSORS_OWN, powers) + SENSORS_OWN[:, None]
    levels = np.mean(np.diag(measured) / shapes, axis=1)
    best = int(np.argmin(np.log(levels) + np.log(shapes).mean(axis=1)))
    expected = levels[best] * shapes[best]

    white = [each / np.sqrt(expected)[:, None] for each in turned]
    common = lagged_products(white, max(each.shape[1] for each in white)).sum(axis=0)
    independent = count_samples(white) / (2 * np.sum((common / common[0]) ** 2) - 1)
    weight = independent / (independent + len(rows))
    values, axes = spectrum(weight * measured + (1 - weight) * np.diag(expected))
    shares = (axes**2).T * expected
    temporal = shares / shares.sum(axis=1, keepdims=True) @ _lags(white, n_times, lag)
    return NoiseModel("multi-toeplitz", axes.T / np.sqrt(values)[:, None] @ rows, temporal)


def _lags(white: Sequence[Array], n_times: int, lag: float) -> Array:
    """The autocorrelations (components, n_times) of short stretches, with their drift added.

    Each stretch has lost its mean, whose variance was about that of its slowest cosine. The drift
    is a random walk, whose variance grows with the `lag`.
    """
    lag = float(np.clip(lag, 1, MOST_LAG))
    lags = lagged_products(white, n_times)
    power = lags[:, :1].copy()
    for each in white:
        length = each.shape[1]
        slowest = each @ np.cos(np.pi * (np.arange(length) + 0.5) / length)
        fading = np.exp(-0.5 * (np.arange(n_times) / length / DRIFT) ** 2)
        lags += lag * 2 / length * np.outer(slowest**2, fading)
    lags = pooled(lags, REACH) / pooled(power, REACH)
    lags[:, 0] += FLOOR
    return lags
