"""The head model of joined runs, whose lead field is the weighted sum of the runs' own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.head.bem import STEP
from quietfield.head.model import HeadModel
from quietfield.head.sphere import Sphere
from quietfield.head.table import Table
from quietfield.prepare.heads.choice import Head
from quietfield.prepare.setup import MappedRun


def joined_head(runs: Sequence[MappedRun]) -> Head:
    """The joint head model. Everything but the lead field is the first run's."""
    heads = [run.setup.head for run in runs]
    mixings = [run.weighted @ run.setup.head.model.mixing for run in runs]
    spheres = [head.model for head in heads if isinstance(head.model, Sphere)]
    if len(spheres) == len(heads) and all(spheres[0].is_concentric(each) for each in spheres):
        return replace(heads[0], model=Sphere.summed(spheres, mixings))
    first = heads[0].model
    points = first.points if isinstance(first, Table) else first.grid(STEP)
    values = np.zeros((len(points), 3, len(mixings[0])))
    for number, (head, own) in enumerate(zip(heads, mixings, strict=True), 1):
        if isinstance(head.model, Table) and _has_same_points(head, heads[0]):
            gain = head.model.values
        elif head.model.continuous:
            gain = _gain_at(head.model, points)
        else:
            raise InputError(
                f"The lead field of run {number} is at other points than that of run 1. Compute "
                f"all of them on one source space, and give them as {option('head')}."
            )
        values += (gain.reshape(-1, gain.shape[2]) @ own.T).reshape(values.shape)
    directions = first.gain(points[:1])[0].shape[1]
    table = Table.build(points, values, np.eye(values.shape[2]), directions)
    any_grid = not isinstance(first, Table) or first.any_grid
    return replace(heads[0], model=replace(table, any_grid=any_grid))


def _has_same_points(head: Head, first: Head) -> bool:
    """The same vertices of a source space count as the same points, whatever the coregistration."""
    ours, theirs = head.model, first.model
    if not isinstance(ours, Table) or not isinstance(theirs, Table):
        return False
    if ours.points.shape != theirs.points.shape:
        return False
    same_vertices = bool(head.vertices) and all(map(np.array_equal, head.vertices, first.vertices))
    return np.allclose(ours.points, theirs.points, atol=0.02 if same_vertices else 1e-6)


def _gain_at(model: HeadModel, points: Array) -> Array:
    """(points, 3, sensors), along x, y and z."""
    if isinstance(model, Table):
        return model.whole_gain(model.confine(points))
    axes, gain = model.gain(model.confine(points))
    return np.asarray(axes.mT @ gain)
