"""The points in MNI152 at which everyone's lead field is kept, and what lies between them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from quietfield.anatomy import grey
from quietfield.base.arrays import Array
from quietfield.head.expected import BRAIN
from quietfield.head.grid import corners, thin

STEP = 0.008
THINNEST = 3.0  # per m³: the density of sources at the lattice's edge, 1/200 of the brain's mean


@dataclass(frozen=True, eq=False)
class Lattice:
    """`nodes` has, for every cell of the box, the number of the nearest of the `points`."""

    points: Array
    nodes: Array

    def stencil(self, places: Array) -> tuple[Array, Array]:
        """(places, 8): the points about each place, and their trilinear weights."""
        return _about(places, STEP, self.nodes)

    def between(self, values: Array, places: Array) -> Array:
        """`values` (points, ...) at any places."""
        numbers, weights = self.stencil(places)
        return np.asarray(np.einsum("pc,pc...->p...", weights.astype(np.float32), values[numbers]))

    def confine(self, places: Array) -> Array:
        """Each place, no further from the nearest point than its cell reaches."""
        cells = np.clip(np.rint((places - grey.CORNER) / STEP), 0, np.subtract(self.nodes.shape, 1))
        nearest = self.points[self.nodes[*cells.astype(int).T]]
        return np.asarray(nearest + np.clip(places - nearest, -STEP / 2, STEP / 2))


def _about(places: Array, step: float, table: Array) -> tuple[Array, Array]:
    nodes, weights = corners((places - grey.CORNER) / step, table.shape)
    return table[*nodes], weights


@cache
def lattice() -> Lattice:
    from scipy.ndimage import binary_fill_holes, distance_transform_edt

    every = round(STEP / grey.STEP)
    inside = binary_fill_holes(grey.density()[::every, ::every, ::every] > 10 * THINNEST)
    numbers = np.cumsum(inside).reshape(inside.shape) - 1
    nearest = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    return Lattice(grey.CORNER + STEP * np.argwhere(inside), numbers[*nearest])


def log_density(places: Array) -> Array:
    """Of sources, over that of the brain as a whole: the prior that one person's sources have."""
    values, weights = _about(places, grey.STEP, _log_densities())
    return np.asarray(np.vecdot(values, weights))


@cache
def _log_densities() -> Array:
    return np.asarray(np.log(BRAIN * grey.in_template(np.eye(4)).prior))


@cache
def grey_points(spacing: float) -> Array:
    """The numbers of lattice points in grey matter, about `spacing` apart."""
    likely = np.flatnonzero(log_density(lattice().points) > -1)
    return np.asarray(likely[thin(lattice().points[likely], spacing)])
