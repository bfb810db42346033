"""Where dipoles may lie, and their whitened fields there.

A dipole is one row of numbers, whose columns are named below.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, kernel, part
from quietfield.head.eeg import electric_potential
from quietfield.head.grid import Lattice, thin
from quietfield.head.meg import magnetic_field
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


class Space(NamedTuple):
    """The head as the kernels read it. `kind` says which fields count."""

    kind: int
    sensors: SphereSensors
    center: Array
    shell: Array  # the least and the greatest distance from the centre
    lattice: Lattice
    values: Array
    visible: Array
    points: Array
    neighbours: Array
    box: Array  # two corners
    volume: float


class Whitening(NamedTuple):
    """A dipole has so many `fields`: that along its orientation, then those across it."""

    fields: int
    operator: Array  # (rank, sensors)
    quick: Array  # the same in single precision, which is used if it is not empty
    weights: Array  # (rank,), of a field's norm


class Scratch(NamedTuple):
    sums: Array  # (4, sensors)
    single: Array  # (sensors,)
    vectors: Array  # (4, 3)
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
            Sphere.build(np.zeros(3), 0.0, berg=np.zeros((2, 0))).sensors,
            np.zeros(3),
            np.zeros(2),
            Lattice(np.eye(4), np.zeros((1, 1, 1), dtype=int)),
            np.zeros((1, 3, 1)),
            np.zeros((1, 3, 3)),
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
        space = space._replace(values=table.values, visible=table.visible)
        if table.lattice is None:
            count = min(NEIGHBOURS + 1, len(points))
            nearest = table.tree.query(points, count)[1].reshape(len(points), count)
            others = np.ascontiguousarray(nearest[:, min(1, count - 1) :], dtype=int)
            return cls(head, space._replace(neighbours=others), nodes)
        cell = np.linalg.inv(table.lattice.to_cell[:3, :3])
        margin = np.abs(cell).sum(axis=1) / 2
        space = space._replace(
            kind=VOLUME,
            lattice=table.lattice,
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
        points = np.ascontiguousarray(points)
        parts = [self.head.gain(points[block])[0] for block in blocks(len(points), BLOCK_POINTS)]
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
        np.empty((4, count)),
        np.empty(count, np.float32),
        np.empty((4, 3)),
        np.empty((2, MOST_NODES)),
    )


def patterns(space: Space, whitening: Whitening, rows: Array) -> tuple[Array, Array]:
    """The whitened fields (dipoles·fields, rank), and the moment (dipoles·fields, 3) of each."""
    count = len(rows) * whitening.fields
    gains, moments = np.zeros((count, len(whitening.weights))), np.zeros((count, 3))
    scratch = new_scratch(whitening)
    fill_patterns(space, whitening, np.ascontiguousarray(rows), scratch, gains, moments)
    return gains, moments


@kernel
def fill_patterns(
    space: Space, whitening: Whitening, rows: Array, scratch: Scratch, gains: Array, moments: Array
) -> bool:
    """True if all lie inside. The first field has unit norm, and so have the others together."""
    fields, inside = whitening.fields, True
    for d in range(len(rows)):
        first, own, across = d * fields, 0.0, 0.0
        _fill_directions(space, rows[d], moments[first : first + fields])
        for c in range(first, first + fields):
            there = _field(space, rows[d], moments[c], scratch)
            power = _whiten(whitening, scratch, gains[c]) if there else 0.0
            own, across = (power, across) if c == first else (own, across + power)
        inside &= own > 0
        for c in range(first, first + fields):
            power = own if c == first else across
            factor = 1.0 / math.sqrt(power) if power > 0 and own > 0 else 0.0
            for r in range(gains.shape[1]):
                gains[c, r] *= factor
            for x in range(3):
                moments[c, x] *= factor
    return inside


@part
def _fill_directions(space: Space, row: Array, out: Array) -> None:
    """The orientation, then directions across it. Of two fields, the second is tangential."""
    x, y, z = row[0] - space.center[0], row[1] - space.center[1], row[2] - space.center[2]
    if len(out) == 3:
        x, y, z = (1.0, 0.0, 0.0) if math.fabs(row[3]) < 0.7 else (0.0, 1.0, 0.0)
    u, v, w = row[3], row[4], row[5]
    out[0, 0], out[0, 1], out[0, 2] = u, v, w
    for n in range(1, len(out)):
        x, y, z = v * z - w * y, w * x - u * z, u * y - v * x
        out[n, 0], out[n, 1], out[n, 2] = x, y, z


@part
def _field(space: Space, row: Array, direction: Array, scratch: Scratch) -> bool:
    """Put a dipole's field in the first row of the scratch's sums. False if it lies outside."""
    field, vectors, sensors, distance = scratch.sums, scratch.vectors, space.sensors, 0.0
    for x in range(3):
        vectors[0, x], vectors[3, x] = direction[x], row[x] - space.center[x]
        distance += vectors[3, x] * vectors[3, x]
    if space.kind != SPHERE:
        return _look_up(space, row, scratch)
    if there := space.shell[0] <= math.sqrt(distance) <= space.shell[1]:
        source, axes, work = vectors[3], vectors[:1], field[1:]
        magnetic_field(sensors.coils, sensors.counts, source, axes, work, field)
        electric_potential(sensors.electrodes, sensors.berg, source, axes, work, field)
    return bool(there)


@part
def _look_up(space: Space, row: Array, scratch: Scratch) -> bool:
    field, vectors, nodes = scratch.sums, scratch.vectors, scratch.nodes
    count, nodes[0, 0], nodes[1, 0] = 1, row[NODE], 1.0
    if space.kind == VOLUME:
        count = stencil(space.lattice.to_cell, space.lattice.nodes, row, nodes)
    for x in range(3):
        vectors[1, x], vectors[2, x] = 0.0, 0.0
    for done in range(2):  # an interpolated projector is applied twice, to be nearer to one
        for n in range(count):
            visible = space.visible[int(nodes[0, n])]
            for x in range(3):
                for y in range(3):
                    vectors[done + 1, x] += nodes[1, n] * visible[x, y] * vectors[done, y]
    for c in range(field.shape[1]):
        field[0, c] = 0.0
    for n in range(count):
        values, weight, out = space.values[int(nodes[0, n])], nodes[1, n], field[0]
        u, v, w = weight * vectors[2, 0], weight * vectors[2, 1], weight * vectors[2, 2]
        for c in range(len(out)):
            out[c] += u * values[0, c] + v * values[1, c] + w * values[2, c]
    return count > 0


@part
def _whiten(whitening: Whitening, scratch: Scratch, out: Array) -> float:
    """Fill `out` with the scratch's field, whitened. Returns its squared norm."""
    field, single, power = scratch.sums[0], scratch.single, 0.0
    for c in range(len(field)):
        single[c] = field[c]
    for r in range(len(out)):
        total, quick = 0.0, np.float32(0)
        if len(whitening.quick):
            for c in range(len(field)):
                quick += whitening.quick[r, c] * single[c]
        else:
            for c in range(len(field)):
                total += whitening.operator[r, c] * field[c]
        out[r] = total + quick
        power += whitening.weights[r] * out[r] * out[r]
    return power
