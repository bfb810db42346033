"""The density of sources in the template: grey matter, and mostly cortex."""

from functools import cache

import numpy as np

from quietfield.anatomy.cortex import SIDES, template_file
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.mri import packaged, read_volume
from quietfield.anatomy.spaces import MNI305_TO_152, from_head
from quietfield.base.arrays import Array, digest, transform
from quietfield.base.cache import cached
from quietfield.head.expected import Anatomy

CORTEX = 0.9  # its share; the rest is spread over all grey matter, the nuclei and cerebellum too
BLUR = 0.005  # metres along each axis: how far a person's folds, as placed, lie from the template's
STEP, CORNER, SHAPE = 0.004, np.array([-0.1, -0.132, -0.092]), (51, 59, 52)
TO_CELL = np.vstack([np.column_stack([np.eye(3), -CORNER]) / STEP, [0, 0, 0, 1]])
THINNEST = 1.0  # mm; the meshes also cut through the thalamus and corpus callosum, with less
_GREY = "datasets/data/mni_icbm152_gm_tal_nlin_sym_09a_converted.nii.gz"


def expected(frames: Frames) -> Anatomy:
    return Anatomy(density(), TO_CELL, MNI305_TO_152 @ from_head(frames, "mni"))


@cache
def density() -> Array:
    """Per m³, on the lattice that `TO_CELL` leads to."""
    key = digest(np.array([CORTEX, BLUR, THINNEST, *SHAPE]), TO_CELL)[:24]
    return cached(f"grey-1-{key}", _compute)["density"]


def _compute() -> dict[str, Array]:
    from scipy.ndimage import gaussian_filter

    grey = read_volume(packaged("nilearn", _GREY))
    voxels = grey.voxels[::2, ::2, ::2]
    places = transform(np.linalg.inv(grey.to_voxel), 2 * np.argwhere(voxels))
    shares = CORTEX * _shares(*_cortex()) + (1 - CORTEX) * _shares(places, voxels[voxels > 0])
    shares = (shares + shares[::-1]) / 2  # neither side is favoured
    return {"density": np.asarray(gaussian_filter(shares, BLUR / STEP) / STEP**3)}


def _cortex() -> tuple[Array, Array]:
    """The middle and the area of each triangle of fsaverage5, halfway through the cortex."""
    corners = []
    for side in SIDES:
        (white, triangles), (pial, _) = template_file("white", side), template_file("pial", side)
        is_cortex = (template_file("thick", side)[triangles] > THINNEST).all(axis=1)
        corners.append(transform(MNI305_TO_152, (white + pial) / 2e3)[triangles[is_cortex]])
    a, b, c = np.concatenate(corners).swapaxes(0, 1)
    return (a + b + c) / 3, np.linalg.norm(np.cross(b - a, c - a), axis=1)


def _shares(points: Array, weights: Array) -> Array:
    edges = [np.arange(size + 1) - 0.5 for size in SHAPE]
    totals = np.histogramdd(transform(TO_CELL, points), edges, weights=weights.astype(float))[0]
    return np.asarray(totals / totals.sum())
