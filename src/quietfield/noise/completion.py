"""What a noise model lacks in time, from samples that are at hand when a window is localized."""

from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array, gram, spectrum
from quietfield.noise import temporal as in_time
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.null import Null
from quietfield.noise.samples import lagged_products

TRIALS_EACH = 6


def with_memory(
    noise: NoiseModel, null: Null, quiet: Array, n_times: int
) -> tuple[NoiseModel, Null]:
    """A model that is only spatial gets the autocorrelation of `quiet`, which shows any filter.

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


def with_drift(noise: NoiseModel, null: Null, n_trials: int) -> tuple[NoiseModel, Null]:
    """The model with the offsets that trials gain from their baseline to the window.

    No baseline shows them. `null` must be drawn from the trials' own windows.
    """
    (part,) = null.parts
    if noise.temporal is None:
        return noise, null
    n_times = part.windows.shape[2]
    temporal, whitener = in_time.crop(noise.temporal, n_times), noise.whitener
    expected = in_time.project(temporal, np.full((n_times, 1), 1 / n_times)).ravel()
    offsets = whitener @ part.windows.mean(axis=2).T
    chance = np.sqrt(4 / n_trials)  # how far a variance strays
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
