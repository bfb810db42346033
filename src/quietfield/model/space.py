"""Where dipoles may lie, and their whitened fields there.

A dipole is one row of numbers, whose columns are named below.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, part
from quietfield.head.eeg import electric_potential
from quietfield.head.grid import Lattice, thin
from quietfield.head.meg import coarse, magnetic_field
from quietfield.head.model import BLOCK_POINTS, HeadModel
from quietfield.head.sphere import Sphere, SphereSensors
from quietfield.head.table import MOST_NODES, Table, stencil

# Position is 0:3 and orientation 3:6. SHAPE and LEVEL choose the prior of the time course, and
# START:STOP is its active range. SPREAD chooses how far the area's parts face other ways. NODE
# numbers the point, where dipoles sit on points.
START, STOP, SHAPE, LEVEL, SPREAD, NODE, WIDTH = 6, 7, 8, 9, 10, 11, 12
SPHERE, VOLUME, POINTS = 0, 1, 2
SCAN_SPACING = 0.01
NEIGHBOURS = 18
NO_DIPOLES = np.zeros((0, WIDTH))


class Tabled(NamedTuple):
    lattice: Lattice
    values: Array
    visible: Array


class Space(NamedTuple):
    """The head as the kernels read it: a sphere's `sensors`, or a `table`."""

    kind: int
    sensors: SphereSensors | None
    table: Tabled | None
    center: Array
    shell: Array  # the least and the greatest distance from the centre
    points: Array
    neighbours: Array
    box: Array  # two corners
    volume: float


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
    single: Array  # one field, as wide as the quick operator
    single_work: Array
    single_source: Array
    vectors: Array  # (3, 3)
    nodes: Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """The head, for any noise and data. `nodes` number the `scan_points` among the points."""

    head: HeadModel
    space: Space
    nodes: Array

    @classmethod
    def of(cls, head: HeadModel, grid: Array) -> "Geometry":
        points = np.array(grid, dtype=float, order="C")
        nodes = thin(points, SCAN_SPACING) if len(points) > 2500 else np.arange(len(points))
        space = Space(
            POINTS,
            None,
            None,
            np.zeros(3),
            np.zeros(2),
            points,
            np.zeros((1, 1), dtype=int),
            np.zeros((2, 3)),
            float(len(points)),
        )
        if isinstance(head, Sphere):
            space = space._replace(
                kind=SPHERE, sensors=head.sensors, center=head.center,
                shell=np.array([head.blind_radius, head.radius]),
                box=head.center + np.array([[-head.radius], [head.radius]]),
                volume=4 / 3 * np.pi * (head.radius**3 - head.blind_radius**3),
            )  # fmt: skip
            return cls(head, space, nodes)
        if isinstance(head, Table):
            table = head
        else:
            axes, gain = head.gain(points)
            table = Table.build(points, axes.swapaxes(1, 2) @ gain, head.mixing, axes.shape[1])
        lattice = table.lattice or Lattice(np.eye(4), np.zeros((1, 1, 1), dtype=int))
        lattice = Lattice(*map(np.ascontiguousarray, lattice))
        space = space._replace(table=Tabled(lattice, table.values, table.visible))
        if table.lattice is None:
            count = min(NEIGHBOURS + 1, len(points))
            nearest = table.tree.query(points, count)[1].reshape(len(points), count)
            others = np.ascontiguousarray(nearest[:, min(1, count - 1) :], dtype=int)
            return cls(head, space._replace(neighbours=others), nodes)
        cell = np.linalg.inv(table.lattice.to_cell[:3, :3])
        margin = np.abs(cell).sum(axis=1) / 2
        space = space._replace(
            kind=VOLUME,
            volume=len(table.points) * abs(float(np.linalg.det(cell))),
            box=np.array([table.points.min(axis=0) - margin, table.points.max(axis=0) + margin]),
        )
        return cls(head, space, nodes)

    @property
    def on_points(self) -> bool:
        return self.space.kind == POINTS

    @cached_property
    def n_directions(self) -> int:
        """That the sensors can see at one place."""
        return int(self.head.gain(self.space.points[:1])[0].shape[1])

    @property
    def scan_points(self) -> Array:
        return np.asarray(self.space.points[self.nodes])

    def visible(self, points: Array, directions: Array) -> Array:
        """The part of each of the directions (points, n, 3) that the sensors can see."""
        points, head = np.ascontiguousarray(points), self.head
        axes_at = head.axes if isinstance(head, Sphere) else lambda own: head.gain(own)[0]
        parts = [axes_at(points[block]) for block in blocks(len(points), BLOCK_POINTS)]
        axes = np.concatenate(parts) if parts else np.zeros((0, 1, 3))
        return np.asarray(directions @ axes.mT @ axes)

    def between_points(self, row: Array) -> Array:
        """(3, 3): where dipoles sit on points only, the truth may lie anywhere between them."""
        if not self.on_points:
            return np.zeros((3, 3))
        nearest = self.space.points[self.space.neighbours[int(row[NODE]), :4]]
        apart = float(np.linalg.norm(nearest - row[:3], axis=1).mean())
        return np.eye(3) * max(apart, 1e-4) ** 2 / 10


def new_scratch(whitening: Whitening) -> Scratch:
    count = whitening.operator.shape[1]
    return Scratch(
        np.empty((3, count)),
        np.empty((3, count)),
        np.zeros(whitening.quick.shape[1], np.float32),
        np.empty((3, count), np.float32),
        np.empty(3, np.float32),
        np.empty((3, 3)),
        np.empty((2, MOST_NODES)),
    )


def quickened(space: Space, whitening: Whitening, head_errs: bool) -> Whitening:
    """Where the model allows for an error of the head, coarse coils err far less than that."""
    padding = (0, 0), (0, -whitening.operator.shape[1] % 16)  # to whole vectors
    whitening = whitening._replace(quick=np.pad(whitening.operator.astype(np.float32), padding))
    if space.sensors is None:
        return whitening
    coils = space.sensors.coils
    coils = coarse(coils, space.sensors.counts) if head_errs else coils
    return whitening._replace(quick_coils=coils.astype(np.float32))


@part
def fill_patterns(
    space: Space, whitening: Whitening, row: Array, scratch: Scratch, gains: Array, moments: Array
) -> bool:
    """One dipole's whitened fields, and the moment of each. They are 0 if it lies outside.

    The first field has unit norm, and so have the others together.
    """
    weights, own, across = whitening.weights, 0.0, 0.0
    _fill_directions(space, row, moments)
    if _fill_fields(space, space.sensors, space.table, whitening, row, moments, scratch):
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


@part
def _fill_directions(space: Space, row: Array, out: Array) -> None:
    """The orientation, then directions across it. Of two fields, the second is tangential."""
    center = space.center
    x, y, z = row[0] - center[0], row[1] - center[1], row[2] - center[2]
    if len(out) == 3:
        x, y, z = (1.0, 0.0, 0.0) if math.fabs(row[3]) < 0.7 else (0.0, 1.0, 0.0)
    u, v, w = row[3], row[4], row[5]
    out[0, 0], out[0, 1], out[0, 2] = u, v, w
    for n in range(1, len(out)):
        x, y, z = v * z - w * y, w * x - u * z, u * y - v * x
        out[n, 0], out[n, 1], out[n, 2] = x, y, z


@part
def _fill_fields(
    space: Space, sensors: SphereSensors | None, table: Tabled | None, whitening: Whitening,
    row: Array, directions: Array, scratch: Scratch,
) -> bool:  # fmt: skip
    """Fill the scratch's fields. False if the dipole lies outside."""
    if table is not None:
        return _look_up(table, space.kind == VOLUME, row, directions, scratch)
    source, shell, distance = scratch.vectors[0], space.shell, 0.0
    for x in range(3):
        source[x] = scratch.single_source[x] = row[x] - space.center[x]
        distance += source[x] * source[x]
    there = shell[0] <= math.sqrt(distance) <= shell[1]
    if sensors is not None and there:
        coils, counts, out = whitening.quick_coils, sensors.counts, scratch.fields
        if len(coils):
            place, work = scratch.single_source, scratch.single_work
            magnetic_field(coils, counts, place, directions, work, out)
        else:
            magnetic_field(sensors.coils, counts, source, directions, scratch.work, out)
        electric_potential(sensors.electrodes, sensors.berg, source, directions, scratch.work, out)
    return bool(there)


@part
def _look_up(table: Tabled, between: bool, row: Array, directions: Array, scratch: Scratch) -> bool:
    fields, vectors, nodes = scratch.fields, scratch.vectors, scratch.nodes
    values, visible = table.values, table.visible
    count, nodes[0, 0], nodes[1, 0] = 1, row[NODE], 1.0
    if between:
        count = stencil(table.lattice.to_cell, table.lattice.nodes, row, nodes)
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


@part
def _whiten(whitening: Whitening, scratch: Scratch, out: Array) -> None:
    """Fill `out` with the scratch's fields, whitened."""
    fields, single = scratch.fields, scratch.single
    for k in range(len(out)):
        if len(whitening.quick):
            for c in range(fields.shape[1]):
                single[c] = fields[k, c]
            dots(whitening.quick, out.shape[1], single, out[k])
        else:
            dots(whitening.operator, out.shape[1], fields[k], out[k])


@part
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
