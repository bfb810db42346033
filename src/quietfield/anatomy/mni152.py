"""A subject's brain in MNI152.

A Talairach transform leads to MNI305, whose brain is some 5 % smaller, and FreeSurfer's matrix
between the templates keeps that size. So the subject's brain gets MNI152's own centre and spread.
"""

from functools import lru_cache
from pathlib import Path

import numpy as np

from quietfield.anatomy.mri import Volume, packaged, read_volume, surface_to_scanner
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import Array, matrix_power, transform
from quietfield.base.cache import cached

_TISSUE = "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"
_FLUID = (4, 5, 14, 15, 24, 31, 43, 44, 63, 72)  # FreeSurfer's codes
MOST_STRETCH = 0.2  # a segmentation that needs more is no whole brain


def fitted_to_mni152(segmentation: Path, to_mni305: Array) -> Array | None:
    """The transform from surface RAS: Talairach's, plus the least stretch and shift to MNI152."""
    rough, own = MNI305_TO_152 @ to_mni305, _subject(segmentation, segmentation.stat().st_mtime_ns)
    if own is None:
        return None
    center, spread = (
        transform(rough, own["center"]),
        rough[:3, :3] @ own["spread"] @ rough[:3, :3].T,
    )
    wanted, (root, inverse) = _template(), (matrix_power(spread, power) for power in (0.5, -0.5))
    change = np.eye(4)
    change[:3, :3] = inverse @ matrix_power(root @ wanted["spread"] @ root, 0.5) @ inverse
    change[:3, 3] = wanted["center"] - change[:3, :3] @ center
    is_whole = np.abs(np.linalg.eigvalsh(change[:3, :3]) - 1).max() < MOST_STRETCH
    return change @ rough if is_whole else None


def _moments(volume: Volume, weights: Array) -> dict[str, Array]:
    """`weights` are those of every second voxel."""
    places = transform(np.linalg.inv(volume.to_voxel), 2 * np.argwhere(weights))
    own = weights[weights != 0].astype(float)
    return {"center": np.average(places, 0, own), "spread": np.cov(places.T, aweights=own)}


@lru_cache(maxsize=1)
def _subject(path: Path, _modified: int) -> dict[str, Array] | None:
    volume = read_volume(path, "a segmentation").seen_from(
        surface_to_scanner(path, freesurfer=True)
    )
    codes = volume.voxels[::2, ::2, ::2]
    tissue = (codes > 0) & ~np.isin(codes, _FLUID)
    return _moments(volume, tissue) if tissue.sum() > 1000 else None


def _template() -> dict[str, Array]:
    def compute() -> dict[str, Array]:
        both = [read_volume(packaged("nilearn", _TISSUE.format(kind))) for kind in ("gm", "wm")]
        shares = [each.voxels[::2, ::2, ::2] / each.voxels.max() for each in both]
        return _moments(both[0], shares[0] + shares[1] > 0.5)

    return cached("mni152-moments-1", compute)
