"""A model for noise that is too short to show its own pattern, such as an average's baseline.

200 ms of low-passed noise hold about a dozen independent samples. But background comes from the
brain, so most of its pattern is known beforehand: that of random dipoles, B, and the sensors' own.

    C = w S + (1 − w) σ² ((1 − a) B + a I),   w = n / (n + rank)

S is the samples' covariance and n their independent number. σ² and a are the likeliest.
"""

from collections.abc import Sequence

import numpy as np

from quietfield.base.arrays import Array, spectrum
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import count_samples, covariance, lagged_products, memory, split, tile
from quietfield.noise.temporal import pooled

SHORT = 1.0  # seconds
SENSORS_OWN = np.geomspace(1e-3, 1, 22)  # the choices of a
REACH, FLOOR = 1.0, 1e-4  # of the pooling of neighbouring components' spectra, and under them
FOLDS = 4


def from_short(
    stretches: Sequence[Array], space: Subspace, n_times: int, background: Array
) -> NoiseModel:
    """`background` is the covariance of random dipoles on the channels, in any unit."""
    rows = space.basis.T * space.scale
    sizes = np.einsum("cr,rd,dc->c", space.basis, rows, background) * space.scale
    even = np.array([sizes[space.types == kind].mean() for kind in space.types]) ** -0.5
    powers, axes = spectrum((rows * even) @ background @ (rows * even).T)
    rows, powers = axes.T @ rows, powers / powers.mean()
    model, parts = _fitted(stretches, rows, powers, n_times), split(stretches, FOLDS)
    held_out = []
    for part in parts:
        others = [stretch for other in parts if other is not part for stretch in other]
        windows = [w for each in part for w in tile(each, n_times, max(n_times, memory(stretches)))]
        if others and windows:
            held_out.append(HeldOut(_fitted(others, rows, powers, n_times), np.array(windows)))
    return NoiseModel(model.name, model.whitener, model.temporal, held_out=tuple(held_out))


def _fitted(stretches: Sequence[Array], rows: Array, powers: Array, n_times: int) -> NoiseModel:
    turned = [rows @ stretch for stretch in stretches]
    measured = covariance(turned)
    shapes = np.outer(1 - SENSORS_OWN, powers) + SENSORS_OWN[:, None]
    levels = np.mean(np.diag(measured) / shapes, axis=1)
    best = int(np.argmin(np.log(levels) + np.log(shapes).mean(axis=1)))
    expected = levels[best] * shapes[best]

    longest = max(each.shape[1] for each in turned)
    lags = lagged_products([each / np.sqrt(expected)[:, None] for each in turned], longest).sum(0)
    independent = count_samples(turned) / (2 * np.sum((lags / lags[0]) ** 2) - 1)
    weight = independent / (independent + len(rows))
    values, axes = spectrum(weight * measured + (1 - weight) * np.diag(expected))
    whitener = axes.T / np.sqrt(values)[:, None]
    return NoiseModel("multi-toeplitz", whitener @ rows, _lags([whitener @ t for t in turned], n_times))


def _lags(white: Sequence[Array], n_times: int) -> Array:
    """Each stretch has lost its mean, which varied about as its slowest cosine does."""
    lags = lagged_products(white, n_times)
    for each in white:
        length = each.shape[1]
        lags += 2 / length * (each @ np.cos(np.pi * (np.arange(length) + 0.5) / length))[:, None] ** 2
    lags = pooled(lags / np.maximum(np.sum(np.hstack(white) ** 2, axis=1), 1e-300)[:, None], REACH)
    lags[:, 0] += FLOOR
    return lags
