"""A source's whitened fields, as compiled code."""

import math
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable
from quietfield.head.eeg import electric_potential
from quietfield.head.meg import coarse, magnetic_field
from quietfield.head.patches import LEAST_MOMENT, SIDEWAYS, Patches
from quietfield.head.sphere import SphereSensors
from quietfield.head.table import MOST_NODES, stencil
from quietfield.model.source import (
    Record,
)
from quietfield.model.space import VOLUME, Space, Tabled

LINE = 16  # numbers in single precision that fill one line of the processor's cache


class Whitening(NamedTuple):
    """A dipole has so many `fields`: that along its orientation, then those across it.

    The sampler has the operator and a sphere's coils in single precision too, and uses those.
    """

    fields: int
    operator: Array  # (rank, sensors)
    weights: Array  # (rank,), of a field's norm
    quick: Array = np.zeros((0, 0), np.float32)
    quick_coils: Array = np.zeros((0, 0, 0), np.float32)


class Scratch(NamedTuple):
    fields: Array  # (3, sensors)
    work: Array
    single: Array  # the fields again, as wide as the quick operator
    single_work: Array
    single_source: Array
    vectors: Array  # (3, 3)
    nodes: Array
    patch: Array  # (sensors,): a wide patch's field along its normal
    normal: Array
    along: Array  # (3,): each direction's part along that normal


def new_scratch(whitening: Whitening) -> Scratch:
    count = whitening.operator.shape[1]
    return Scratch(
        np.empty((3, count)),
        np.empty((3, count)),
        _in_whole_vectors(np.zeros((3, whitening.quick.shape[1]))),
        np.empty((3, count), np.float32),
        np.empty(3, np.float32),
        np.empty((3, 3)),
        np.empty((2, MOST_NODES)),
        np.empty(count),
        np.empty(3),
        np.empty(3),
    )


def _in_whole_vectors(rows: Array) -> Array:
    """A copy in single precision, padded with zeros so that each row starts on a cache line."""
    count, width = len(rows), rows.shape[1] + -rows.shape[1] % LINE
    room = np.zeros(count * width + LINE, np.float32)
    first = -room.ctypes.data // room.itemsize % LINE
    padded = room[first : first + count * width].reshape(count, width)
    padded[:, : rows.shape[1]] = rows
    return padded


def quickened(space: Space, whitening: Whitening, head_errs: bool) -> Whitening:
    """Where the model allows for an error of the head, coarse coils err far less than that."""
    whitening = whitening._replace(quick=_in_whole_vectors(whitening.operator))
    if space.sensors is None:
        return whitening
    coils = space.sensors.coils
    coils = coarse(coils, space.sensors.counts) if head_errs else coils
    return whitening._replace(quick_coils=coils.astype(np.float32))


@jitable
def fill_patterns(
    space: Space,
    whitening: Whitening,
    source: Record,
    scratch: Scratch,
    gains: Array,
    moments: Array,
) -> bool:
    """One dipole's whitened fields, and the moment of each. They are 0 if it lies outside.

    The first field has unit norm, and so have the others together.
    """
    weights, own, across = whitening.weights, 0.0, 0.0
    _fill_directions(space, source, moments)
    if source.extent:
        _set_normal_apart(space.patches, source, moments, scratch)
    if _fill_fields(space, space.sensors, space.table, whitening, source, moments, scratch):
        for c in range(len(gains) if source.extent else 0):
            add_scaled(scratch.along[c], scratch.patch, scratch.fields[c])
            add_scaled(scratch.along[c], scratch.normal, moments[c])
        _whiten(whitening, scratch, gains)
        for c in range(len(gains)):
            power = 0.0
            for r in range(len(weights)):
                power += weights[r] * gains[c, r] * gains[c, r]
            own, across = (own, across + power) if c else (power, across)
    for c in range(len(gains)):
        power = across if c else own
        factor = 1.0 / math.sqrt(power) if power > 0 and own > 0 else 0.0
        for r in range(len(weights)):
            gains[c, r] *= factor
        for x in range(3):
            moments[c, x] *= factor
    return own > 0


@jitable
def dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@jitable
def add_scaled(factor: float, values: Array, into: Array) -> None:
    for i in range(len(into)):
        into[i] += factor * values[i]


@jitable
def cell_index(to_cell: Array, axis: int, position: Array, size: int) -> float:
    """The position's fractional index along one axis of a lattice, held within its `size`."""
    value = dot(position, to_cell[axis]) + to_cell[axis, 3]
    return 0.0 if value < 0 else size - 1.000001 if value >= size - 1 else value


@jitable
def _set_normal_apart(
    patches: Patches, source: Record, directions: Array, scratch: Scratch
) -> None:
    """Look up the patch's normal and field, and leave of each direction its part across that."""
    normal, field, shape = scratch.normal, scratch.patch, patches.moments.shape
    x = cell_index(patches.to_cell, 0, source.position, shape[1])
    y = cell_index(patches.to_cell, 1, source.position, shape[2])
    z = cell_index(patches.to_cell, 2, source.position, shape[3])
    normal[0] = normal[1] = normal[2] = 0.0
    for c in range(len(field)):
        field[c] = 0.0
    for corner in range(8):
        i, j, k = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
        weight = (1 - math.fabs(x - i)) * (1 - math.fabs(y - j)) * (1 - math.fabs(z - k))
        add_scaled(weight, patches.moments[source.extent - 1, i, j, k], normal)
        add_scaled(weight, patches.fields[source.extent - 1, i, j, k], field)
    size = dot(normal, normal)
    add_scaled(1 / math.sqrt(size + 1e-300) - 1, normal, normal)
    add_scaled(1 / math.sqrt(size + LEAST_MOMENT**2) - 1, field, field)
    for n in range(len(directions)):
        scratch.along[n] = along = dot(normal, directions[n])
        for axis in range(3):
            directions[n, axis] = SIDEWAYS * (directions[n, axis] - along * normal[axis])


@jitable
def _fill_directions(space: Space, source: Record, out: Array) -> None:
    """The orientation, then directions across it. Of two fields, the second is tangential."""
    position, center = source.position, space.center
    x, y, z = position[0] - center[0], position[1] - center[1], position[2] - center[2]
    if len(out) == 3:
        x, y, z = (1.0, 0.0, 0.0) if math.fabs(source.orientation[0]) < 0.7 else (0.0, 1.0, 0.0)
    u, v, w = source.orientation[0], source.orientation[1], source.orientation[2]
    out[0, 0], out[0, 1], out[0, 2] = u, v, w
    for n in range(1, len(out)):
        x, y, z = v * z - w * y, w * x - u * z, u * y - v * x
        out[n, 0], out[n, 1], out[n, 2] = x, y, z


@jitable
def _fill_fields(
    space: Space, sensors: SphereSensors | None, table: Tabled | None, whitening: Whitening,
    source: Record, directions: Array, scratch: Scratch,
) -> bool:  # fmt: skip
    """Fill the scratch's fields. False if the dipole lies outside."""
    if table is not None:
        return _look_up(table, space.kind == VOLUME, source, directions, scratch)
    offset, shell, distance = scratch.vectors[0], space.shell, 0.0
    for x in range(3):
        offset[x] = scratch.single_source[x] = source.position[x] - space.center[x]
        distance += offset[x] * offset[x]
    there = shell[0] <= math.sqrt(distance) <= shell[1]
    if sensors is not None and there:
        coils, counts, out = whitening.quick_coils, sensors.counts, scratch.fields
        if len(coils):
            place, work = scratch.single_source, scratch.single_work
            magnetic_field(coils, counts, place, directions, work, out)
        else:
            magnetic_field(sensors.coils, counts, offset, directions, scratch.work, out)
        electric_potential(sensors.electrodes, sensors.berg, offset, directions, scratch.work, out)
    return bool(there)


@jitable
def _look_up(
    table: Tabled, between: bool, source: Record, directions: Array, scratch: Scratch
) -> bool:
    fields, vectors, nodes = scratch.fields, scratch.vectors, scratch.nodes
    values, visible = table.values, table.visible
    count, nodes[0, 0], nodes[1, 0] = 1, source.node, 1.0
    if between:
        count = stencil(table.lattice.to_cell, table.lattice.nodes, source.position, nodes)
    for k in range(len(directions)):
        for x in range(3):
            vectors[0, x], vectors[1, x], vectors[2, x] = directions[k, x], 0.0, 0.0
        for done in range(2):  # an interpolated projector is applied twice, to be nearer to one
            for n in range(count):
                node, weight = int(nodes[0, n]), nodes[1, n]
                for x in range(3):
                    for y in range(3):
                        vectors[done + 1, x] += weight * visible[node, x, y] * vectors[done, y]
        for c in range(fields.shape[1]):
            fields[k, c] = 0.0
        for n in range(count):
            node, weight = int(nodes[0, n]), nodes[1, n]
            u, v, w = weight * vectors[2, 0], weight * vectors[2, 1], weight * vectors[2, 2]
            for c in range(fields.shape[1]):
                value = u * values[node, 0, c] + v * values[node, 1, c] + w * values[node, 2, c]
                fields[k, c] += value
    return count > 0


@jitable
def _whiten(whitening: Whitening, scratch: Scratch, out: Array) -> None:
    """Fill `out` with the scratch's fields, whitened."""
    fields, single = scratch.fields, scratch.single
    if not len(whitening.quick):
        _products(whitening.operator, fields, out)
        return
    for k in range(len(out)):
        for c in range(fields.shape[1]):
            single[k, c] = fields[k, c]
    _products(whitening.quick, single, out)


@jitable
def _products(rows: Array, vectors: Array, out: Array) -> None:
    """out = vectors·rowsᵀ, two by two, because reading the rows takes longer than the sums."""
    for k in range(0, len(out), 2):
        other = k + (k + 1 < len(out))
        for first in range(0, out.shape[1], 2):
            second = first + (first + 1 < out.shape[1])
            a = b = c = d = vectors.dtype.type(0)
            for i in range(vectors.shape[1]):
                a += rows[first, i] * vectors[k, i]
                b += rows[second, i] * vectors[k, i]
                c += rows[first, i] * vectors[other, i]
                d += rows[second, i] * vectors[other, i]
            out[k, first], out[k, second], out[other, first], out[other, second] = a, b, c, d


@jitable
def dots(rows: Array, count: int, vector: Array, out: Array) -> None:
    """The products of the first `count` rows with the vector, three in each pass over it."""
    for first in range(0, count, 3):
        second = first + (first + 1 < count)
        third = second + (second + 1 < count)
        a = b = c = vector.dtype.type(0)
        for i in range(len(vector)):
            a += rows[first, i] * vector[i]
            b += rows[second, i] * vector[i]
            c += rows[third, i] * vector[i]
        out[first], out[second], out[third] = a, b, c
