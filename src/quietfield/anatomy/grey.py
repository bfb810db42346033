"""The density of sources in the template: grey matter, and mostly cortex."""

from functools import cache

import numpy as np

from quietfield.anatomy.cortex import SIDES, template_file
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.mri import packaged, read_volume
from quietfield.anatomy.spaces import MNI305_TO_152, from_head
from quietfield.base.arrays import Array, digest, transform
from quietfield.base.cache import cached
from quietfield.head.expected import Anatomy, Folds
from quietfield.head.grid import corners

CORTEX = 0.9  # the cortex's share; the rest covers all grey matter, with nuclei and cerebellum
BLUR = 0.005  # metres along each axis: how far a person's folds, as placed, lie from the template's
STEP, CORNER, SHAPE = 0.004, np.array([-0.1, -0.132, -0.092]), (51, 59, 52)
TO_CELL = np.vstack([np.column_stack([np.eye(3), -CORNER]) / STEP, [0, 0, 0, 1]])
FOLD_STEP = 0.01  # of the lattice on which the cortex's normals are summed
IN_BRAIN = 0.02  # of the highest density; the cerebellum and the brainstem have more
THINNEST = 1.0  # mm; the meshes also cut through the thalamus and corpus callosum, with less
_GREY = "datasets/data/mni_icbm152_gm_tal_nlin_sym_09a_converted.nii.gz"


def expected(frames: Frames) -> Anatomy:
    return in_template(MNI305_TO_152 @ from_head(frames, "mni"))


def in_template(to_mni152: Array) -> Anatomy:
    return Anatomy(density(), TO_CELL, to_mni152, Folds(CORNER, FOLD_STEP, _tables()["facing"]))


def density() -> Array:
    """The prior density of sources per m³, on the lattice that `TO_CELL` indexes."""
    return _tables()["density"]


@cache
def brain_points() -> Array:
    """The lattice's points in MNI152 that lie in grey matter, or are enclosed by it."""
    from scipy.ndimage import binary_fill_holes

    inside = binary_fill_holes(density() > IN_BRAIN * density().max())
    return np.asarray(CORNER + STEP * np.argwhere(inside))


@cache
def _tables() -> dict[str, Array]:
    key = digest(np.array([CORTEX, BLUR, THINNEST, FOLD_STEP, *SHAPE]), TO_CELL)[:24]
    return cached(f"grey-2-{key}", _compute)


def _compute() -> dict[str, Array]:
    from scipy.ndimage import gaussian_filter

    grey = read_volume(packaged("nilearn", _GREY))
    voxels = grey.voxels[::2, ::2, ::2]
    places = transform(np.linalg.inv(grey.to_voxel), 2 * np.argwhere(voxels))
    sides = [_cortex(side) for side in SIDES]
    middles, normals = map(np.concatenate, zip(*sides, strict=True))
    shares = CORTEX * _shares(middles, np.linalg.norm(normals, axis=1))
    shares += (1 - CORTEX) * _shares(places, voxels[voxels > 0])
    shares = (shares + shares[::-1]) / 2  # neither side is favoured
    return {
        "density": np.asarray(gaussian_filter(shares, BLUR / STEP) / STEP**3),
        "facing": np.array([_facing(*side) for side in sides]),
    }


def _cortex(side: str) -> tuple[Array, Array]:
    """The middle of each triangle of fsaverage5's mid-cortex, and its normal times its area."""
    (white, triangles), (pial, _) = template_file("white", side), template_file("pial", side)
    is_cortex = (template_file("thick", side)[triangles] > THINNEST).all(axis=1)
    a, b, c = transform(MNI305_TO_152, (white + pial) / 2e3)[triangles[is_cortex]].swapaxes(0, 1)
    return (a + b + c) / 3, np.cross(b - a, c - a) / 2


def _facing(middles: Array, normals: Array) -> Array:
    """Sum the cortex's normals on the lattice, sharing each triangle among the nodes around it."""
    shape = tuple(int(size * STEP / FOLD_STEP) for size in SHAPE)
    nodes, weights = corners((middles - CORNER) / FOLD_STEP, shape)
    facing = np.zeros((*shape, 3))
    np.add.at(facing, tuple(nodes), weights[..., None] * normals[:, None])
    return facing


def _shares(points: Array, weights: Array) -> Array:
    edges = [np.arange(size + 1) - 0.5 for size in SHAPE]
    totals = np.histogramdd(transform(TO_CELL, points), edges, weights=weights.astype(float))[0]
    return np.asarray(totals / totals.sum())
