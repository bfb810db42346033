"""Adds what a noise model lacks, from the samples that are available when a window is localized."""

from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum
from quietfield.noise import temporal as in_time
from quietfield.noise.model import (
    HeldOut,
    NoiseModel,
    on_sensors,
    sensor_scales,
)
from quietfield.noise.null import Null
from quietfield.noise.samples import lagged_products

TRIALS_EACH = 6
LOUD = 3.0  # times its expected power on the sensors, which background seldom passes


def with_memory(
    noise: NoiseModel, null: Null, quiet: Array, n_times: int
) -> tuple[NoiseModel, Null]:
    """Give a purely spatial model the autocorrelation of `quiet`, which reflects any filter.

    The strongest few components of those samples may be signal, and are left out.
    """
    if noise.temporal is not None:
        return noise, null
    white = noise.whitener @ quiet
    top = spectrum(gram(white))[1][:, : min(3, len(white) // 4)]
    lags = lagged_products([white - top @ (top.T @ white)], n_times).sum(axis=0, keepdims=True)
    lags = lags / lags[0, 0] if lags[0, 0] > 0 else np.eye(1, n_times)
    parts = tuple(HeldOut(replace(part.model, temporal=lags), part.windows) for part in null.parts)
    return replace(noise, temporal=lags), replace(null, parts=parts, cache={})


def with_model_error(
    noise: NoiseModel, null: Null, window: Array, misfit: float
) -> tuple[NoiseModel, Null]:
    """Add the forward-model error of a response that is large only before whitening.

    A widespread response has the background's own patterns, so it can be large on the sensors and
    faint once it is whitened. A dipole that explains it is still wrong by `misfit` times its field
    on each sensor. Without that error, the noise's weakest components would rule out every dipole.
    """
    to_sensors = on_sensors(noise)
    temporal = np.ones((1, 1)) if noise.temporal is None else noise.temporal
    variances = in_time.variances(in_time.crop(temporal, window.shape[1])).ravel()
    power = np.sum((to_sensors @ noise.whitener @ window) ** 2) / window.shape[1]
    excess = (power - LOUD * np.sum(to_sensors**2 * variances)) / np.sum(to_sensors**2)
    if excess <= 0 or not misfit:
        return noise, null

    def widened(model: NoiseModel) -> NoiseModel:
        return _with_sensor_noise(model, misfit**2 * excess)

    parts = tuple(HeldOut(widened(part.model), part.windows) for part in null.parts)
    return widened(noise), replace(null, parts=parts, cache={})


def _with_sensor_noise(model: NoiseModel, share: float) -> NoiseModel:
    """The model with white noise on the sensors that has that `share` of its power."""
    scale = sensor_scales(model)
    variance = share * np.sum(on_sensors(model) ** 2) / len(scale)
    covariance = np.eye(model.rank) + variance * gram(model.whitener / scale)
    return replace(model, whitener=matrix_power(covariance, -0.5, 0) @ model.whitener)


def with_drift(noise: NoiseModel, null: Null, n_trials: int) -> tuple[NoiseModel, Null]:
    """Add the variance of the drift between each trial's baseline and its window.

    No baseline can show that drift, so `null` must be drawn from the trials' own windows.
    """
    (part,) = null.parts
    if noise.temporal is None:
        return noise, null
    n_times = part.windows.shape[2]
    temporal, whitener = in_time.crop(noise.temporal, n_times), noise.whitener
    expected = in_time.project(temporal, np.full((n_times, 1), 1 / n_times)).ravel()
    offsets = whitener @ part.windows.mean(axis=2).T
    chance = np.sqrt(4 / n_trials)  # the sampling error of a variance
    if len(temporal) == 1:  # then any components will do, and those of the offsets are best
        turn = spectrum(gram(offsets))[1].T
        whitener, offsets = turn @ whitener, turn @ offsets
        chance = np.sqrt(noise.rank / n_trials)
    measured = np.mean(offsets**2, axis=1)
    if len(temporal) == 1:  # directions that the trials chose must leave most to the test
        measured[n_trials // TRIALS_EACH :] = 0
    more = np.where(measured > (1 + chance) ** 2 * expected, measured - expected, 0)
    drifting = replace(
        noise, whitener=whitener, temporal=temporal + more.reshape(-1, *[1] * (temporal.ndim - 1))
    )
    return drifting, replace(null, parts=(HeldOut(drifting, part.windows),))
