"""Lead fields that are looked up: BEM, FEM and the user's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.base.arrays import Array, digest, gram, transform
from quietfield.base.compute import blocks, jitable, kernel, parallel_map
from quietfield.base.errors import InputError
from quietfield.head.grid import Lattice, find_lattice, lattice_points


@dataclass(frozen=True, eq=False)
class LeadField:
    """A lead field from any solver, such as a finite-element model. Pass it as `head=`.

    Attributes:
        gain: (channels, 3·positions), with x, y and z interleaved, in T, T/m or V per A·m.
        positions: (positions, 3), in metres in the head frame.
    """

    gain: Array
    positions: Array
    ch_names: Sequence[str]

    def __post_init__(self) -> None:
        try:
            gain, positions = np.asarray(self.gain, float), np.asarray(self.positions, float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A lead field's gain and positions must be numbers: {error}"
            ) from None
        names = tuple(str(name) for name in self.ch_names)
        if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
            raise InputError(f"positions must have shape (n, 3), not {positions.shape}.")
        if gain.shape != (len(names), positions.size):
            raise InputError(
                f"gain must be channels × 3·positions, here {len(names)} × {positions.size}, "
                f"but has shape {gain.shape}."
            )
        if len(set(names)) < len(names):
            raise InputError("The lead field's channel names must all differ.")
        if not (np.isfinite(gain).all() and np.isfinite(positions).all()):
            raise InputError("The lead field holds NaN or infinity. Leave those positions out.")
        if np.abs(positions).max() > 1:
            raise InputError(
                f"The lead field's positions reach {np.abs(positions).max():.0f} m. They are "
                "probably in mm or cm: give them in metres."
            )
        for name, value in (("gain", gain), ("positions", positions), ("ch_names", names)):
            object.__setattr__(self, name, value)


@dataclass(frozen=True, eq=False)
class Table:
    """A lead field at fixed points, interpolated if they form a volume grid."""

    points: Array
    values: Array  # (points, 3, sensors)
    visible: Array  # (points, 3, 3): the projector on the directions that count
    n_directions: int
    lattice: Lattice | None
    mixing: Array
    any_grid: bool = False  # True if the points were chosen by us, not by the user

    @classmethod
    def build(cls, points: Array, values: Array, mixing: Array, most_directions: int) -> "Table":
        """Keep the strongest `most_directions` at each point, or fewer if it has no more."""
        size = np.sqrt(np.einsum("pxc,pxc->c", values, values))
        if not size.any():
            raise InputError("The lead field is zero on these channels. Compute it again.")
        size = np.where(size > 0, size, 1)
        parts = parallel_map(
            lambda own: np.linalg.eigh(gram(values[own] / size)), blocks(len(values), 512)
        )
        strengths, directions = (np.concatenate(each) for each in zip(*parts, strict=True))
        rank = int(np.median((strengths > 1e-10 * strengths[:, 2:]).sum(axis=1)))
        rank = max(1, min(rank, most_directions))
        visible = gram(directions[:, :, 3 - rank :])
        lattice = find_lattice(points) if rank > 1 else None
        return cls(np.array(points), np.ascontiguousarray(values), visible, rank, lattice, mixing)

    @property
    def continuous(self) -> bool:
        return self.lattice is not None

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.points, self.values, self.mixing)

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def gain(self, points: Array) -> tuple[Array, Array]:
        values = self.whole_gain(points)
        if self.n_directions == 3:
            return np.tile(np.eye(3), (len(points), 1, 1)), values
        visible = self._at(self.visible, points)
        axes = np.linalg.eigh(visible)[1][:, :, 3 - self.n_directions :].swapaxes(1, 2)
        return axes, axes @ values

    def whole_gain(self, points: Array) -> Array:
        """(points, 3, sensors), along x, y and z, with the directions that are hardly seen."""
        return self._at(self.values, points)

    def _at(self, values: Array, points: Array) -> Array:
        if self.lattice is None:
            return np.asarray(values[self.tree.query(points)[1]])
        return _between(self.lattice, values, points)

    def holds(self, points: Array) -> Array:
        """Which points lie in a cell of the lattice."""
        inside = np.zeros(len(points), dtype=bool)
        if self.lattice is not None:
            cells = np.round(transform(self.lattice.to_cell, points)).astype(int)
            boxed = ((cells >= 0) & (cells < self.lattice.nodes.shape)).all(axis=1)
            inside[boxed] = self.lattice.nodes[tuple(cells[boxed].T)] >= 0
        return inside

    def confine(self, points: Array) -> Array:
        confined = np.array(points).reshape(-1, 3)
        if (outside := ~self.holds(confined)).any():
            nearest = self.points[self.tree.query(confined[outside])[1]]
            if self.lattice is not None:  # as far as that point's cell reaches
                turn = self.lattice.to_cell[:3, :3]
                rest = np.clip((confined[outside] - nearest) @ turn.T, -0.499, 0.499)
                nearest = nearest + rest @ np.linalg.inv(turn).T
            confined[outside] = nearest
        return confined.reshape(points.shape)

    def grid(self, spacing: float) -> Array:
        if not self.any_grid:
            return self.points
        points = lattice_points(self.points, spacing)
        return np.asarray(points[self.holds(points)])


MOST_NODES = 8 * 2 * 26  # the most nodes that one point is interpolated from


def _between(lattice: Lattice, values: Array, points: Array) -> Array:
    out = np.empty((len(points), *values.shape[1:]))
    _interpolate_all(lattice, values, np.ascontiguousarray(points), np.empty((2, MOST_NODES)), out)
    return out


@jitable
def _node(index: Array, i: int, j: int, k: int) -> int:
    if i < 0 or j < 0 or k < 0 or i >= index.shape[0] or j >= index.shape[1] or k >= index.shape[2]:
        return -1
    return int(index[i, j, k])


@jitable
def stencil(to_cell: Array, index: Array, point: Array, out: Array) -> int:
    """Fill the rows of `out` with nodes and their trilinear weights, and return their number.

    The number is negative if the nearest corner is missing. A missing corner is extrapolated from
    the rows of points that lead up to it, so that the field keeps its slope at the edge of the
    brain.
    """
    x, y, z = to_cell[0, 3], to_cell[1, 3], to_cell[2, 3]
    for axis in range(3):
        x += to_cell[0, axis] * point[axis]
        y += to_cell[1, axis] * point[axis]
        z += to_cell[2, axis] * point[axis]
    count, total, inside = 0, 0.0, False
    for corner in range(8):
        i = math.floor(x) + (corner & 1)
        j = math.floor(y) + (corner >> 1 & 1)
        k = math.floor(z) + (corner >> 2)
        u, v, w = math.fabs(x - i), math.fabs(y - j), math.fabs(z - k)
        weight, node, first = (1 - u) * (1 - v) * (1 - w), _node(index, i, j, k), count
        if node >= 0:
            inside |= (u <= 0.5) & (v <= 0.5) & (w <= 0.5)
            out[0, count], out[1, count] = node, weight
            count += 1
        elif weight > 1e-9:
            for way in range(27):
                a, b, c = way % 3 - 1, way // 3 % 3 - 1, way // 9 - 1
                out[0, count] = _node(index, i + a, j + b, k + c)
                out[0, count + 1] = _node(index, i + 2 * a, j + 2 * b, k + 2 * c)
                count += 2 * ((out[0, count] >= 0) & (out[0, count + 1] >= 0))
            for n in range(first, count):
                out[1, n] = (4.0 - 6.0 * ((n - first) & 1)) * weight / (count - first)
        total += weight * (count > first)
    for n in range(count):
        out[1, n] = out[1, n] / total if total > 0 else 0.0
    return count if inside else -count


@kernel
def _interpolate_all(
    lattice: Lattice, values: Array, points: Array, nodes: Array, out: Array
) -> None:
    for p in range(len(points)):
        count = abs(stencil(lattice.to_cell, lattice.nodes, points[p], nodes))
        for x in range(3):
            for c in range(out.shape[2]):
                out[p, x, c] = 0.0
            for n in range(count):
                node, weight = int(nodes[0, n]), nodes[1, n]
                for c in range(out.shape[2]):
                    out[p, x, c] += weight * values[node, x, c]
