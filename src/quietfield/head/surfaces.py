"""Closed surfaces that are star-shaped: every ray from a centre meets them once."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from quietfield.base.arrays import Array, transform, unit
from quietfield.base.compute import blocks


@dataclass(frozen=True, eq=False)
class Surface:
    vertices: Array
    triangles: Array

    @cached_property
    def normals(self) -> Array:
        """At the vertices, pointing away from the middle."""
        corners = self.vertices[self.triangles]
        areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        total = np.zeros(self.vertices.shape)
        np.add.at(total, self.triangles, areas[:, None])
        return np.asarray(unit(total) * np.sign(np.sum(areas * corners[:, 0])))

    def moved(self, matrix: Array) -> "Surface":
        return Surface(transform(matrix, self.vertices), self.triangles)

    def nearest(self, points: Array) -> Array:
        """The number of the vertex that is nearest to each point."""
        rows = np.column_stack([points, np.ones(len(points))]).astype(np.float32)
        return np.concatenate(
            [(rows[b] @ self._planes).argmin(axis=1) for b in blocks(len(rows), 16)]
        )

    @cached_property
    def _planes(self) -> Array:
        """Times (x, y, z, 1), half the squared distance to each vertex, up to a constant."""
        squares = np.sum(self.vertices**2, axis=1)
        return np.vstack([-self.vertices.T, squares / 2]).astype(np.float32, order="C")

    def heights(self, points: Array) -> Array:
        """How far each point lies outside, along the normal of the nearest vertex."""
        nearest = self.nearest(points)
        return np.asarray(np.sum((points - self.vertices[nearest]) * self.normals[nearest], axis=1))

    def within(self, points: Array, margin: float) -> Array:
        """Which points lie at least `margin` inside. Few vertices settle those far from it."""
        few = slice(None, None, max(1, len(self.vertices) // 150))
        nearest = Surface(self.vertices[few], self.triangles).nearest(points)
        heights = np.sum(
            (points - self.vertices[few][nearest]) * self.normals[few][nearest], axis=1
        )
        close = np.abs(heights + margin) < 0.008
        heights[close] = self.heights(points[close])
        return np.asarray(heights <= -margin)

    def pierce(self, center: Array, directions: Array) -> tuple[Array, Array]:
        """Where rays first leave: the corners (rays, 3) of a triangle, and their weights."""
        corners = self.vertices[self.triangles] - center
        real = np.flatnonzero(np.abs(np.linalg.det(corners)) > 1e-15)
        to_weights = np.linalg.inv(corners[real].swapaxes(1, 2))
        every, toward = np.arange(len(real)), unit(corners[real])
        middles = unit(toward.sum(axis=1))
        widest = np.arccos(np.vecdot(toward, middles[:, None]).min().clip(-1, 1))
        found, shares = [], []
        for block in blocks(len(directions), 64):
            nearness = (middles @ unit(directions[block]).T).max(axis=1)
            near = np.flatnonzero(nearness >= np.cos(widest + 1e-6)) if widest < 1.5 else every
            for tried in (near, every)[not len(near) :]:
                weights = to_weights[tried] @ directions[block].T
                least, total = weights.min(axis=1), weights.sum(axis=1)
                if (least >= -1e-9).any(axis=0).all():
                    break
            # The total is one over the distance. A ray through a hole takes the nearest triangle.
            first = np.argmax(
                np.where(least >= -1e-9, total, least / np.abs(weights).sum(1)), axis=0
            )
            found.append(real[tried[first]])
            shares.append(weights[first, :, np.arange(len(first))])
        share = np.maximum(np.concatenate(shares), 1e-12)
        return self.triangles[np.concatenate(found)], share / share.sum(axis=1, keepdims=True)

    def radii(self, center: Array, directions: Array) -> Array:
        corners, weights = self.pierce(center, directions)
        hits = np.einsum("rc,rcx->rx", weights, self.vertices[corners])
        return np.asarray(np.linalg.norm(hits - center, axis=1))


@cache
def even_sphere(count: int) -> Surface:
    """Unit vectors on a Fibonacci spiral, with triangles that face outward."""
    from scipy.spatial import ConvexHull

    steps = np.arange(count) + 0.5
    z, angle = 1 - 2 * steps / count, np.pi * (3 - np.sqrt(5)) * steps
    points = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    )
    triangles = ConvexHull(points).simplices
    inward = np.linalg.det(points[triangles]) < 0
    return Surface(points, np.where(inward[:, None], triangles[:, ::-1], triangles))


def shells(
    brain: Surface, skull: Surface | float, scalp: Surface, counts: tuple[int, int]
) -> tuple[Surface, Surface, Surface]:
    """Inner skull, outer skull and scalp on even meshes of `counts` vertices, inner and outer.

    `skull` may be a thickness. Layers are kept apart, as the boundary element method needs.
    """
    center, coarse = _middle(brain), even_sphere(counts[1])
    inner = brain.radii(center, coarse.vertices)
    middle = inner + skull if isinstance(skull, float) else skull.radii(center, coarse.vertices)
    middle = np.maximum(middle, inner + 0.003)
    outer = np.maximum(scalp.radii(center, coarse.vertices), middle + 0.003)
    a, b = (
        Surface(center + coarse.vertices * r[:, None], coarse.triangles) for r in (middle, outer)
    )
    return evened(brain, counts[0]), a, b


def evened(surface: Surface, count: int) -> Surface:
    """The same shape on an even mesh of so many vertices."""
    center, mesh = _middle(surface), even_sphere(count)
    radii = surface.radii(center, mesh.vertices)
    return Surface(center + mesh.vertices * radii[:, None], mesh.triangles)


def _middle(surface: Surface) -> Array:
    return np.asarray((surface.vertices.min(axis=0) + surface.vertices.max(axis=0)) / 2)
