"""The inverse of a problem's lead field, with the source covariance of a volume or of a cortex."""

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.limits import require_memory
from quietfield.base.small import trace
from quietfield.core.reuse import reusable
from quietfield.head.model import HeadModel
from quietfield.head.table import Table
from quietfield.methods.linear.inverse import (
    BLOCK,
    DEPTH_LIMIT,
    Inverse,
    Regularization,
    SourceCovariance,
    eloreta,
    eloreta_in_volume,
    sensor_gram,
    times,
)
from quietfield.methods.problem import Problem


def in_volume(problem: Problem, kind: str, depth: float, regularization: Regularization) -> Inverse:
    grid, field = problem.grid, problem.field.for_scan(problem.grid)
    if kind == "eloreta":
        require_memory(3 * len(grid) * problem.noise.rank, "eLORETA", "Choose a wider spacing.")
        gain = problem.field.scan(grid, lambda _, gain: gain)
        prior = eloreta_in_volume(gain, regularization)
        total = sensor_gram(len(grid), lambda block: prior.weigh(gain[block], 0.5))
    elif depth:
        sensitivities = problem.field.scan(grid, lambda _, gain: trace(gram(gain)))
        prior = SourceCovariance.by_depth(depth, sensitivities)
        total = sensor_gram(len(grid), lambda block: prior.weigh(field.at(grid[block])[1], 0.5))
    else:  # without weights, whiten the sum once and not each point
        prior = SourceCovariance()
        total = (
            problem.field.operator @ _unweighted_gram(field.head, grid) @ problem.field.operator.T
        )
    return Inverse.of(total, regularization, prior)


@reusable
def _unweighted_gram(head: HeadModel, grid: Array) -> Array:
    return sensor_gram(len(grid), lambda block: head.gain(grid[block])[1].astype(float))


def on_cortex(
    problem: Problem, kind: str, depth: float, loose: float, regularization: Regularization
) -> Inverse:
    """R = w·(n·nᵀ + loose·(I − n·nᵀ)), for a node's normal n and its depth weight w, as in MNE."""
    cortex, table, operator = problem.cortex, problem.head, problem.field.operator
    assert cortex is not None and isinstance(table, Table)
    normal = gram(cortex.normals[cortex.used, :, None])
    factors = normal + np.sqrt(loose) * (np.eye(3) - normal)
    if kind == "eloreta":
        factors = eloreta(_loose_gain(table, operator, factors), regularization, factors)[0]
    elif depth:
        factors = factors * _depth_weights(problem, table)[:, None, None] ** (depth / 2)
    total = sensor_gram(len(factors), lambda block: factors[block].mT @ table.values[block])
    prior = SourceCovariance(nodes=gram(factors))
    return Inverse.of(operator @ total @ operator.T, regularization, prior)


def _loose_gain(table: Table, operator: Array, loose: Array) -> Array:
    """The whitened lead field in single precision, at an arbitrary scale.

    It includes the roots `loose` of the orientations' prior, as in MNE's eLORETA iteration.
    """
    require_memory(3 * len(loose) * len(operator), "eLORETA", "Choose a wider spacing.")
    gain = np.empty((len(loose), 3, len(operator)), np.float32)
    whitening = operator.T / np.abs(times(table.values[::64], operator.T)).max()

    def fill(block: slice) -> None:
        gain[block] = times(loose[block] @ table.values[block], whitening)

    parallel_map(fill, blocks(len(gain), BLOCK))
    return gain


def _depth_weights(problem: Problem, table: Table) -> Array:
    """One over the largest power that a node gives on one type of sensor, before any whitening."""
    types = np.array(problem.noise.origin.ch_types or ["eeg"] * len(table.mixing))
    mixing = table.mixing[types == next(kind for kind in ("grad", "mag", "eeg") if kind in types)]
    is_choice = np.count_nonzero(mixing) == len(mixing)  # each channel is one sensor

    def strongest(block: slice) -> Array:
        gain = table.values[block]
        gain = gain * np.linalg.norm(mixing, axis=0) if is_choice else times(gain, mixing.T)
        return np.asarray(np.linalg.eigvalsh(gram(gain))[:, -1])

    power = np.concatenate(parallel_map(strongest, blocks(len(table.points), BLOCK)))
    return np.asarray(1 / np.maximum(power / power.max(), 1 / DEPTH_LIMIT))
