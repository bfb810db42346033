"""The fields of wide patches of the template's cortex.

A patch of width σ about the centre c has its current along the normals of c's hemisphere:

    P(c) = ∫ exp(−|x − c|² / 2σ²) n(x)·G(x) dA,    m(c) = ∫ exp(−|x − c|² / 2σ²) n(x) dA,

for the lead field G. Opposite walls of a fold cancel in these integrals, so they hardly depend on
whose folds they are. What the person's own folds leave is a dipole at c, across the net moment m.
A patch bends with the head, so its field is that of a dipole far deeper than its centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.head.cortex import LOOSE
from quietfield.head.expected import Anatomy
from quietfield.head.grid import corners

WIDTHS = (0.015, 0.03)  # each σ in metres, for the extents 1 and 2; extent 0 is a dipole
# The least and the greatest area of cortex, in m², that each extent stands for. Cortex that faces
# one way has a dipole's field up to a radius of about 30 mm.
AREAS = np.array([[1, 80], [15, 90], [90, 400]]) * 1e-4
SIDEWAYS = LOOSE**0.5  # the moment's standard deviation across m, relative to along it
# Where the folds cancel, a patch's field is scaled as if its moment were this share of the usual.
LEAST_MOMENT = 0.5
# The lattice of centres, in MNI152. None of them lies on the midline.
STEP, CORNER, SHAPE = 0.012, np.array([-0.078, -0.114, -0.06]), (14, 17, 13)
TO_CELL = np.vstack([np.column_stack([np.eye(3), -CORNER]) / STEP, [0, 0, 0, 1]])


class Patches(NamedTuple):
    """Wide patches on a lattice of centres.

    `moments` (widths, *SHAPE, 3) and `fields` (widths, *SHAPE, sensors) are m and P, in units of a
    typical patch's moment. `to_cell` maps a centre to its indices on the lattice.
    """

    to_cell: Array
    moments: Array
    fields: Array

    @classmethod
    def of(cls, anatomy: Anatomy, gain_at: Callable[[Array], Array]) -> "Patches":
        """`gain_at` gives the lead field (points, 3, sensors) at points in the head frame."""
        from_mni = np.linalg.inv(anatomy.to_mni)
        left, _, right = np.linalg.svd(from_mni[:3, :3])
        folds = anatomy.folds
        sides = []
        for facing, centres in zip(folds.facing, np.split(np.arange(SHAPE[0]), 2), strict=True):
            used = facing.any(axis=-1)
            places = transform(from_mni, folds.corner + folds.step * np.argwhere(used))
            moments = facing[used] @ (left @ right).T
            fields = np.einsum("px,pxs->ps", moments, gain_at(places))
            values = np.zeros((*used.shape, 3 + fields.shape[1]), np.float32)
            values[used] = np.hstack([moments, fields])
            sides.append([_smoothed(anatomy, values, centres, width) for width in WIDTHS])
        both = np.concatenate(sides, axis=1, dtype=float)
        nodes = transform(from_mni, CORNER + STEP * np.indices(SHAPE).reshape(3, -1).T)
        sizes = np.linalg.norm(both[..., :3], axis=-1).reshape(len(WIDTHS), -1)
        both /= np.average(sizes, axis=1, weights=anatomy.at(nodes))[:, None, None, None, None]
        parts = TO_CELL @ anatomy.to_mni, both[..., :3], both[..., 3:]
        return cls(*map(np.ascontiguousarray, parts))

    def at(self, centres: Array, extents: Array | int) -> tuple[Array, Array]:
        """The direction (centres, 3) of each wide patch's moment, and its field for 1 A·m."""
        cells, weights = corners(transform(self.to_cell, centres), SHAPE)
        index = np.reshape(extents, (-1, 1)) - 1, *cells
        moments = np.einsum("pc,pcx->px", weights, self.moments[index])
        fields = np.einsum("pc,pcs->ps", weights, self.fields[index])
        sizes = np.linalg.norm(moments, axis=1, keepdims=True)
        return moments / (sizes + 1e-300), fields / np.hypot(sizes, LEAST_MOMENT)

    def directions(self, centres: Array, extents: Array, orientations: Array) -> Array:
        """The moments of sources with those orientations, which patches draw toward their own."""
        found, wide = np.array(orientations), extents > 0
        if wide.any():
            normals = self.at(centres[wide], extents[wide])[0]
            along = normals * np.vecdot(normals, found[wide])[:, None]
            found[wide] = along + SIDEWAYS * (found[wide] - along)
        return found

    def gain(self, centres: Array, extents: Array, dipoles: Array, sideways: float = 1.0) -> Array:
        """The lead field (centres, 3, sensors) of sources, from that of `dipoles` at their centres.

        The part across a patch's own moment is scaled by `sideways`.
        """
        found, wide = np.array(dipoles), extents > 0
        if wide.any():
            normals, fields = self.at(centres[wide], extents[wide])
            along = normals[:, None] @ dipoles[wide]
            found[wide] *= sideways
            found[wide] += normals[..., None] * (fields[:, None] - sideways * along)
        return found


NO_PATCHES = Patches(np.eye(4), np.zeros((0, *SHAPE, 3)), np.zeros((0, *SHAPE, 0)))


def _smoothed(anatomy: Anatomy, values: Array, along_x: Array, width: float) -> Array:
    """Gaussian sums of values on the folds' lattice, one axis at a time, at the centres."""
    folds = anatomy.folds
    for axis, indices in enumerate([along_x, *map(np.arange, SHAPE[1:])]):
        places = folds.corner[axis] + folds.step * np.arange(values.shape[axis])
        apart = CORNER[axis] + STEP * indices[:, None] - places
        weights = np.exp(-0.5 * np.minimum(apart / width, 8) ** 2).astype(np.float32)
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        values = weights @ values.reshape(*before, len(places), -1)
        values = values.reshape(*before, len(indices), *after)
    return values
