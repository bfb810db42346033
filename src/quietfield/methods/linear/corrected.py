"""Thresholds of maps, corrected for multiple comparisons by the maximum statistic.

The null distribution is the largest value over space and time in each window of noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.small import trace
from quietfield.core.source import Source
from quietfield.head.grid import thin
from quietfield.head.model import BLOCK_POINTS
from quietfield.methods.linear.inverse import times
from quietfield.methods.problem import Problem
from quietfield.noise.maxima import Maxima
from quietfield.noise.null import Null, in_axes_of

# Only the LOUDEST samples of each noise window are scanned in full. They are found on a grid with a
# spacing of SPARSE metres.
SPARSE, LOUDEST = 0.016, 3
DRAWS, MOST_TRIALS = 199, 100


def whitened_noise(problem: Problem, null: Null, false_alarm_rate: float) -> Array | None:
    """Whitened noise (windows, rank, times), or None if there is too little for a test."""
    if not null.can_test(false_alarm_rate):
        return None
    return (
        problem.whitened_held_out if null is problem.held_out else in_axes_of(problem.noise, null)
    )


def of_filters(
    problem: Problem, filters: Callable[[Array], Array], basis: Array, false_alarm_rate: float
) -> Maxima | None:
    """The null maxima of a map whose value is the norm of the filters' output at each sample.

    `filters` takes the indices of grid points, and returns (points, k, rank). They act on whitened
    data in the coordinates of the orthonormal columns `basis`.
    """
    if (windows := whitened_noise(problem, problem.null, false_alarm_rate)) is None:
        return None

    def largest(rows: Array, samples: Array) -> Array:
        size = np.abs(rows).max() or 1.0  # squares of moments are too small for single precision
        out = (rows / size).astype(np.float32).reshape(-1, len(samples)) @ samples
        squares = np.square(out, out=out).reshape(*rows.shape[:2], -1).sum(axis=1)
        return np.asarray(size * np.sqrt(squares.max(axis=0), dtype=float))

    few = times(filters(thin(problem.grid, SPARSE)), basis.T)
    order = parallel_map(lambda window: np.argsort(-largest(few, window))[:LOUDEST], windows)
    samples = np.hstack([window[:, own] for window, own in zip(windows, order, strict=True)])
    samples = basis.T.astype(np.float32) @ samples
    numbers = np.arange(len(problem.grid))
    found = parallel_map(
        lambda block: largest(filters(numbers[block]), samples), blocks(len(numbers), BLOCK_POINTS)
    )
    tops = np.max(found, axis=0).reshape(len(windows), -1).max(axis=1)
    return Maxima(tops, problem.null.origin, false_alarm_rate)


def of_activity_index(
    problem: Problem, samples: slice | None, loading: float, scalar: bool, false_alarm_rate: float
) -> Maxima | None:
    """The null maxima of a beamformer's activity index.

    The covariance is that of those `samples` of the trials, or else of the average. Among unit-gain
    filters the beamformer passes the least power, so the least-squares filter gives an upper bound
    on its index, and no covariance has to be inverted for each draw. Flipping signs does not change
    the trials' covariance, so that is compared with held-out noise by a two-sample bootstrap. An
    artefact in one trial therefore does not become a source.
    """
    null = problem.null if samples is None else problem.held_out
    if (windows := whitened_noise(problem, null, false_alarm_rate)) is None:
        return None
    shares = np.eye(len(windows))
    if samples is not None and problem.trials is not None:
        rng, count = np.random.default_rng([problem.seed, 6]), len(problem.trials)
        some = np.unique(np.linspace(0, count - 1, MOST_TRIALS).astype(int)).tolist()
        whitener = problem.noise.whitener / np.sqrt(count)
        own = np.array([whitener @ problem.trials[index][:, samples] for index in some], "f4")
        draws = max(DRAWS, round(2 / false_alarm_rate))
        noise, data = (
            rng.multinomial(size, np.full(n, 1 / n), draws) / size
            for size, n in ((len(windows), len(windows)), (count, len(own)))
        )
        shares = np.hstack([noise, data - 1 / len(own)])
        windows = np.concatenate([windows[..., : own.shape[2]], own])
    joined = np.concatenate(windows, axis=1)

    def indices(_: Array, gain: Array) -> Array:
        rows = matrix_power(gram(gain), -0.5 if scalar else -1) @ gain
        rows = rows / np.sqrt(np.maximum(trace(gram(rows)), 1e-300))[:, None, None]
        out = rows.astype(np.float32).reshape(-1, len(joined)) @ joined
        out = out.reshape(*gain.shape[:2], len(windows), -1).swapaxes(1, 2)
        if not scalar:
            return np.asarray(np.vecdot(out, out).sum(axis=2) @ shares.T / out.shape[3])
        powers = np.einsum("dw,pwij->pdij", shares, gram(out) / out.shape[3], optimize=True)
        return np.asarray(gain.shape[1] * np.linalg.eigvalsh(powers)[..., -1])

    tops = problem.field.scan(problem.grid[thin(problem.grid, SPARSE)], indices).max(axis=0)
    return Maxima((tops + loading) / (1 + loading), null.origin, false_alarm_rate)


def with_p_values(
    sources: Sequence[Source], heights: Sequence[float], maxima: Maxima | None
) -> list[Source]:
    if maxima is None:
        return list(sources)
    pairs = zip(sources, heights, strict=True)
    return [replace(source, p_value=maxima.p_value(height)) for source, height in pairs]
