"""Lead fields of heads that have a shape: three layers for EEG, and a single shell for MEG."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, transform, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.head.grid import lattice_points
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.head.sphere import Sphere
from quietfield.head.surfaces import Surface

STEP = 0.005  # the table's spacing; interpolated fields are within about 1 %
MARGIN = 0.87 * STEP  # a point's whole cell lies inside the inner skull
NEAREST = 0.003  # to the inner skull; nearer, the boundary elements are too coarse


def monopole_slopes(points: Array, poles: Array, weights: Array) -> Array:
    """Σ weights[:, v]·(v − p) / |v − p|³ over the poles v, as (points, 3, outputs).

    It takes two matrix products in single precision: one for the distances, and one for the sums.
    """
    middle = poles.mean(axis=0)
    points, poles = points - middle, poles - middle
    ones = np.ones(len(poles))
    to_squares = np.vstack([-2 * poles.T, np.sum(poles**2, axis=1), ones]).astype(np.float32)
    to_sums = np.hstack([weights.T * x[:, None] for x in (*poles.T, ones)]).astype(np.float32)
    slopes = np.empty((len(points), 3, len(weights)))

    def fill(block: slice) -> None:
        own = points[block]
        rows = np.column_stack([own, np.ones(len(own)), np.sum(own**2, axis=1)])
        squares = rows.astype(np.float32) @ to_squares
        squares *= np.sqrt(squares)
        sums = (np.reciprocal(squares, out=squares) @ to_sums).reshape(len(own), 4, -1)
        slopes[block] = sums[:, :3] - own[..., None] * sums[:, 3:]

    parallel_map(fill, blocks(len(points), BLOCK_POINTS // 2))
    return slopes


@dataclass(frozen=True, eq=False)
class Bem:
    """Three layers in their own frame, solved for every vertex of the scalp.

    `rows` (scalp's vertices, all vertices) are weights on the infinite-medium potential at
    `vertices`.
    """

    brain: Surface
    scalp: Surface
    vertices: Array
    rows: Array

    def points(self, to_own: Array) -> Array:
        return filling(self.brain.moved(np.linalg.inv(to_own)))

    def potentials(self, points: Array, electrodes: Array, to_own: Array) -> Array:
        """(points, 3, electrodes). Points are in the head frame, and electrodes in the BEM's.

        The person is moved onto the BEM, so that one solution serves heads of all sizes. That is
        exact for a rigid move and one scale; unequal scales act as slight anisotropy.
        """
        center = self.brain.vertices.mean(axis=0)
        corners, shares = self.scalp.pierce(center, unit(electrodes - center))
        rows = np.einsum("ec,ecv->ev", shares, self.rows[corners])
        slopes = monopole_slopes(transform(to_own, points), self.vertices, rows)
        return np.asarray(np.cbrt(np.linalg.det(to_own)) * to_own[:3, :3].T @ slopes)


def filling(inner_skull: Surface) -> Array:
    """A lattice of points that fills the inner skull."""
    points = lattice_points(inner_skull.vertices, STEP)
    return np.asarray(points[inner_skull.within(points, MARGIN)])


def inside(inner_skull: Surface, points: Array) -> Array:
    """The points, with those that lie too near the inner skull or beyond it moved inward."""
    points = np.array(points)
    for _ in range(3):
        if not (out := ~inner_skull.within(points, NEAREST)).any():
            break
        nearest = inner_skull.nearest(points[out])
        heights = inner_skull.heights(points[out]) + 1.05 * NEAREST
        points[out] -= heights[:, None] * inner_skull.normals[nearest]
    return points


def sphere_values(sphere: Sphere, points: Array) -> Array:
    """(points, 3, channels), along x, y and z."""
    return Field.of(sphere).scan(points, lambda axes, gain: axes.swapaxes(1, 2) @ gain)


def single_shell(in_sphere: Callable[[Array], Array], shell: Surface, points: Array) -> Array:
    """(points, 3, channels): MEG in a conductor bounded by `shell` (Nolte 2003).

    The sphere's lead field, less the gradient of the harmonic function that makes it tangent to
    the shell. That function is a sum of monopoles outside.
    """
    poles = (shell.vertices + 0.03 * shell.normals)[::6]
    basis = monopole_slopes(shell.vertices, poles, np.eye(len(poles)))
    outward = [
        np.einsum("vx,vxc->vc", shell.normals, each) for each in (basis, in_sphere(shell.vertices))
    ]
    weights = (matrix_power(gram(outward[0].T), -1, 1e-8) @ (outward[0].T @ outward[1])).T
    values = in_sphere(points)
    values -= monopole_slopes(points, poles, weights)
    return values
