"""The anatomical prior on the sources' positions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, transform

ANYWHERE = 0.02  # the share of sources that ignore anatomy, as in a brain unlike the template's
BRAIN = 1.5e-3  # m³


@dataclass(frozen=True, eq=False)
class Folds:
    """The template's cortex, on a lattice in MNI152 that begins at `corner`.

    `facing` (2, x, y, z, 3) has, for the left and the right hemisphere, the sum of the normals
    about each node, each times its area.
    """

    corner: Array
    step: float
    facing: Array


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The anatomical prior. `density` is a source's probability per m³, on a lattice in MNI152.

    `to_mni` maps the head frame to MNI152, in metres, and `to_cell` maps that to the lattice's
    indices.
    """

    density: Array
    to_cell: Array
    to_mni: Array
    folds: Folds

    @cached_property
    def prior(self) -> Array:
        """The `density`, with the sources that may lie anywhere."""
        return np.asarray((1 - ANYWHERE) * self.density + ANYWHERE / BRAIN)

    def at(self, points: Array) -> Array:
        """The `prior` at points (..., 3) in the head frame."""
        from scipy.ndimage import map_coordinates

        cells = transform(self.to_cell @ self.to_mni, points.reshape(-1, 3))
        found = map_coordinates(self.prior, cells.T, order=1, mode="nearest")
        return np.asarray(found.reshape(points.shape[:-1]))

    def blurred(self, deviation: float) -> "Anatomy":
        """The prior for sources whose positions have that error, in metres along each axis."""
        from scipy.ndimage import gaussian_filter

        return replace(self, density=gaussian_filter(self.density, deviation * self.to_cell[0, 0]))
