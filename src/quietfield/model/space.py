"""Where sources may lie, and the head as compiled code reads it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.compute import blocks
from quietfield.head.expected import Anatomy
from quietfield.head.grid import Lattice, thin
from quietfield.head.model import BLOCK_POINTS, HeadModel
from quietfield.head.patches import NO_PATCHES, Patches
from quietfield.head.sphere import Sphere, SphereSensors
from quietfield.head.table import Table
from quietfield.model.source import (
    Record,
)

SPHERE, VOLUME, POINTS = 0, 1, 2
SCAN_SPACING = 0.01
NEIGHBOURS = 18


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
    patches: Patches = NO_PATCHES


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

    def with_patches(self, anatomy: Anatomy) -> "Geometry":
        """The same head, in which a source may also be a wide patch."""
        patches = Patches.of(anatomy, lambda points: self._dipole_gain(self.head.confine(points)))
        return replace(self, space=self.space._replace(patches=patches))

    @property
    def n_extents(self) -> int:
        return 1 + len(self.space.patches.moments)

    def _dipole_gain(self, points: Array) -> Array:
        axes, gain = self.head.gain(np.ascontiguousarray(points))
        return gain if axes.shape[1] == 3 and isinstance(self.head, Table) else axes.mT @ gain

    def gain(self, positions: Array, extents: Array) -> Array:
        """(sources, 3, sensors): the field of 1 A·m along x, y and z."""
        return self.space.patches.gain(positions, extents, self._dipole_gain(positions))

    def directions(self, sources: Array) -> Array:
        """Of the sources' moments, as the sensors see them."""
        positions = sources["position"]
        found = self.space.patches.directions(positions, sources["extent"], sources["orientation"])
        return unit(self.visible(positions, found[:, None])[:, 0])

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

    def between_points(self, source: Record) -> Array:
        """(3, 3): where dipoles sit on points only, the truth may lie anywhere between them."""
        if not self.on_points:
            return np.zeros((3, 3))
        nearest = self.space.points[self.space.neighbours[source["node"], :4]]
        apart = float(np.linalg.norm(nearest - source["position"], axis=1).mean())
        return np.eye(3) * max(apart, 1e-4) ** 2 / 10
