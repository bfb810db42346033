"""A cortex as a source space: both hemispheres on one mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.base.arrays import Array, transform, unit

LOOSE = 0.2  # the variance of tangential currents relative to normal ones


@dataclass(frozen=True, eq=False)
class Cortex:
    """The nodes of the left hemisphere, then those of the right.

    A node represents the patch of white surface that is nearer to it than to any other node.
    `areas` is each patch's area, and `facing` the area-weighted sum of its normals. Sources may lie
    at the nodes `used`. `vertices` number the nodes in the subject's full meshes, which have
    `sizes` vertices. `inflated` and `registered` (the sphere that matches fsaverage's) are in mm,
    and are None if the subject's `folder` lacks them. `mesh` is MNE's name for the choice of nodes.
    """

    subject: str | None
    points: Array
    normals: Array
    areas: Array
    facing: Array
    triangles: Array
    vertices: Array
    n_left: int
    sizes: tuple[int, int]
    used: Array
    mesh: str | None = None
    folder: str | None = None
    inflated: Array | None = None
    registered: Array | None = None

    @property
    def own(self) -> bool:
        """Whether the folds are the person's, so that their normals mean something."""
        return not str(self.subject).startswith("fsaverage")

    @property
    def hemispheres(self) -> tuple[slice, slice]:
        return slice(0, self.n_left), slice(self.n_left, len(self.points))

    @property
    def used_vertices(self) -> list[Array]:
        """The used nodes' vertex numbers, as in an MNE source estimate."""
        return np.split(self.vertices[self.used], [np.searchsorted(self.used, self.n_left)])

    def triangles_of(self, side: slice) -> Array:
        """One hemisphere's, with its own nodes numbered from 0."""
        first = self.triangles[:, 0]
        return np.asarray(self.triangles[(side.start <= first) & (first < side.stop)] - side.start)

    @cached_property
    def edges(self) -> Any:
        return edge_lengths(self.points, self.triangles)

    def moved(self, matrix: Array) -> "Cortex":
        turn = matrix[:3, :3]
        of_areas = np.linalg.det(turn) * np.linalg.inv(turn)
        normals = self.normals @ of_areas
        return replace(
            self,
            points=transform(matrix, self.points),
            normals=unit(normals),
            areas=self.areas * np.linalg.norm(normals, axis=1),
            facing=self.facing @ of_areas,
        )


def edge_lengths(points: Array, triangles: Array) -> Any:
    """The mesh as a sparse graph."""
    from scipy.sparse import coo_array

    first, second = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    shape = len(points), len(points)
    graph = coo_array(
        (np.ones(2 * len(first)), (np.r_[first, second], np.r_[second, first])), shape
    )
    graph = graph.tocsr()
    rows = np.repeat(np.arange(len(points)), np.diff(graph.indptr))
    graph.data = np.linalg.norm(points[rows] - points[graph.indices], axis=1) + 1e-9
    return graph


def vector_areas(points: Array, triangles: Array) -> tuple[Array, Array]:
    """Each vertex's third of its triangles: their area, and their normals times their areas."""
    a, b, c = points[triangles].swapaxes(0, 1)
    each = np.cross(b - a, c - a) / 6
    columns = np.repeat([np.linalg.norm(each, axis=1), *each.T], 3, axis=1)
    sums = np.column_stack([np.bincount(triangles.ravel(), own, len(points)) for own in columns])
    return sums[:, 0], sums[:, 1:]


def thinned(points: Array, triangles: Array, nodes: Array) -> tuple[Array, Array, Array]:
    """The areas and facings of the `nodes` of one full mesh, and triangles between them."""
    from scipy.sparse.csgraph import dijkstra

    graph = edge_lengths(points, triangles)
    nearest = dijkstra(graph, indices=nodes, min_only=True, return_predecessors=True)[2]
    owners = np.where(nearest < 0, len(nodes), np.searchsorted(nodes, nearest))
    areas, facing = vector_areas(points, triangles)
    sums = np.column_stack([np.bincount(owners, own, len(nodes) + 1) for own in (areas, *facing.T)])
    corners = owners[triangles]
    return sums[:-1, 0], sums[:-1, 1:], corners[(corners != np.roll(corners, 1, 1)).all(axis=1)]
