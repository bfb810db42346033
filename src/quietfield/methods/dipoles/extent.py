"""Each source's extent on the person's own cortex."""

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.head.cortex import Cortex
from quietfield.head.table import Table
from quietfield.inference import patches
from quietfield.methods.dipoles.answer import Answer
from quietfield.noise.model import mixing, sensor_scales


def extents(answer: Answer) -> list[patches.Extent]:
    """None on a template, whose folds are not the person's, nor where sources have no mesh."""
    problem = answer.posed.problem
    cortex, table = problem.cortex, problem.head
    if cortex is None or not cortex.own or not isinstance(table, Table):
        return []
    return [_extent(answer, cortex, table, index) for index in range(answer.count)]


def _extent(answer: Answer, cortex: Cortex, table: Table, index: int) -> patches.Extent:
    """The data are read along the source's own course, less what the others' fit explains."""
    model, fit, problem = answer.posed.model, answer.fit, answer.posed.problem
    found, first = model.courses(fit.sources, fit.level), index * model.fields
    own = slice(first, first + model.fields)
    weights = found.mean[:, first, None] / model.variances.noise
    deviations = np.sqrt(found.mean[:, first] @ weights) ** -1
    along = weights * deviations  # (modes, rank): to unit noise
    values = np.sum(along * (found.residual + found.mean[:, own] @ found.gains[own]), axis=0)
    whitener = model.variances.whitener / deviations[:, None]

    def gain_near(position: Array) -> tuple[Array, Array]:
        nodes = patches.near(cortex, position)
        rows = table.values[nodes].reshape(3 * len(nodes), -1) @ (whitener @ table.mixing).T
        return nodes, rows.reshape(len(nodes), 3, -1)

    others = np.zeros((len(values), len(values)))
    for other in np.delete(np.arange(len(fit)), index):
        nodes, gain = gain_near(place := fit.sources["position"][other])
        shared = np.mean(found.mean[:, other * model.fields] @ along * deviations)
        size = abs(shared) * np.linalg.norm(found.moments[other * model.fields])
        local = patches.slopes(table.points[nodes], gain, place)
        others += gram(
            (size * np.array([1, 0.005, 0.005, 0.005])[:, None, None] * local).reshape(12, -1).T
        )
    scale = sensor_scales(problem.noise)
    to_channels = mixing(problem.noise)
    on_sensors = scale * (to_channels @ np.linalg.solve(whitener @ to_channels, values))
    sensors = gram(whitener / scale) * np.mean(on_sensors**2)
    position = answer.sources[index].position
    pattern = patches.Pattern(
        values, position, sensors, others, problem.head_error.covariance(position)
    )
    return patches.extent(cortex, *gain_near(position), pattern)
