"""Where dipoles may lie, and their whitened fields there.

A dipole is one row of numbers, whose columns are named below.
"""

import math
from dataclasses import dataclass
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
# START:STOP is its active range. NODE numbers the point, where dipoles sit on points.
START, STOP, SHAPE, LEVEL, NODE, WIDTH = 6, 7, 8, 9, 10, 11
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
    operator: Array  # (rank, sensors)
    quick: Array  # the same in single precision, which is used if it is not empty
    weights: Array  # (rank,), of a field's norm


class Scratch(NamedTuple):
    sums: Array  # (4, sensors)
    single: Array  # (sensors,)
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

    @property
    def scan_points(self) -> Array:
        return np.asarray(self.space.points[self.nodes])

    def visible(self, rows: Array) -> Array:
        """The part of each dipole's orientation that the sensors can see."""
        points = np.ascontiguousarray(rows[:, :3])
        parts = [self.head.gain(points[block])[0] for block in blocks(len(rows), BLOCK_POINTS)]
        axes = np.concatenate(parts) if parts else np.zeros((0, 1, 3))
        return np.asarray(np.einsum("pkx,pky,py->px", axes, axes, rows[:, 3:6]))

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
        np.empty((3, 3)),
        np.empty((2, MOST_NODES)),
    )


def patterns(space: Space, whitening: Whitening, rows: Array) -> tuple[Array, Array]:
    """The dipoles' whitened fields of unit norm, and their norms, which are 0 outside."""
    gains, norms = np.zeros((len(rows), len(whitening.weights))), np.zeros(len(rows))
    fill_patterns(
        space, whitening, np.ascontiguousarray(rows), new_scratch(whitening), gains, norms
    )
    return gains, norms


@kernel
def fill_patterns(
    space: Space, whitening: Whitening, rows: Array, scratch: Scratch, gains: Array, norms: Array
) -> bool:
    """True if all lie inside."""
    field, vectors, sensors, inside = scratch.sums, scratch.vectors, space.sensors, True
    for d in range(len(rows)):
        distance = 0.0
        for x in range(3):
            vectors[0, x], vectors[1, x] = rows[d, 3 + x], rows[d, x] - space.center[x]
            distance += vectors[1, x] * vectors[1, x]
        if space.kind != SPHERE:
            there = _look_up(space, rows[d], scratch)
        elif there := space.shell[0] <= math.sqrt(distance) <= space.shell[1]:
            source, axes, work = vectors[1], vectors[:1], field[1:]
            magnetic_field(sensors.coils, sensors.counts, source, axes, work, field)
            electric_potential(sensors.electrodes, sensors.berg, source, axes, work, field)
        norms[d] = _whiten(whitening, scratch, gains[d]) if there else 0.0
        inside &= norms[d] > 0
    return inside


@part
def _look_up(space: Space, row: Array, scratch: Scratch) -> bool:
    """Put a dipole's field in the first row of the scratch's sums. False if it lies outside."""
    field, vectors, nodes = scratch.sums, scratch.vectors, scratch.nodes
    count, nodes[0, 0], nodes[1, 0] = 1, row[NODE], 1.0
    if space.kind == VOLUME:
        count = stencil(space.lattice.to_cell, space.lattice.nodes, row, nodes)
    for x in range(3):
        vectors[0, x], vectors[1, x], vectors[2, x] = row[3 + x], 0.0, 0.0
    for done in range(2):  # an interpolated projector is applied twice, to be nearer to one
        for n in range(count):
            for i in range(9):
                share = nodes[1, n] * space.visible[int(nodes[0, n]), i // 3, i % 3]
                vectors[done + 1, i // 3] += share * vectors[done, i % 3]
    for c in range(field.shape[1]):
        field[0, c] = 0.0
    for n in range(3 * count):
        values, along = space.values[int(nodes[0, n // 3]), n % 3], vectors[2, n % 3]
        along *= nodes[1, n // 3]
        for c in range(len(values)):
            field[0, c] += along * values[c]
    return count > 0


@part
def _whiten(whitening: Whitening, scratch: Scratch, out: Array) -> float:
    """Fill `out` with the scratch's field, whitened and of unit norm. Returns the norm."""
    field, single, norm = scratch.sums[0], scratch.single, 0.0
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
        norm += whitening.weights[r] * out[r] * out[r]
    norm = math.sqrt(norm)
    for r in range(len(out)):
        out[r] = out[r] / norm if norm > 0 else 0.0
    return norm
