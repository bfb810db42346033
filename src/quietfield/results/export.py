"""Results as MNE's dipoles and as NIfTI images."""

from pathlib import Path
from typing import TYPE_CHECKING

import mne
import numpy as np

from quietfield.anatomy.spaces import TO_MM, from_head
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, in_python
from quietfield.head.grid import find_lattice
from quietfield.results.estimates import map_of
from quietfield.results.findings import Findings

if TYPE_CHECKING:
    from nibabel import Nifti1Image


def dipoles(result: Findings) -> list[mne.Dipole]:
    times, track = result.times, result.track
    if track is not None:
        kept = track.accepted
        columns = times, track.positions, track.amplitudes, track.orientations, 100 * track.gof
        conf = {"vol": track.region_volumes[kept]}
        return [mne.Dipole(*(column[kept] for column in columns), conf=conf)] if kept.any() else []
    each = np.ones((len(times), 1))
    fit = result.gof if result._sample_gof is None else result._sample_gof
    gof = np.full(len(times), 100 * fit)
    found = []
    for number, source in enumerate(result.sources, 1):
        volume = source.region_volume if result._converged else None
        conf = {} if volume is None else {"vol": np.full(len(times), volume)}
        columns = times, each * source.position, source.moment, each * source.orientation, gof
        found.append(mne.Dipole(*columns, name=f"source {number}", conf=conf))
    return found


def nifti(result: Findings, mri: PathLike | None, map_name: str | None = None) -> "Nifti1Image":
    """The map as an image whose voxels are the grid's points, so that nothing is resampled."""
    from nibabel import Nifti1Image

    found, frames = map_of(result, map_name), result.frames
    lattice = find_lattice(found.positions)
    if lattice is None:
        raise InputError(f"This map's points form no volume grid.{in_python(' Use to_stc().')}")
    mri = mri or result._mri
    if mri is None and not result._has_scanner:
        to_world, space = from_head(frames, "mni152"), "mni"
        note = ", approximate MNI152" if frames.to_mni is None else ", MNI152"
    else:
        to_mri = from_head(frames, "mri")
        if mri and mri != result._mri and not Path(mri).is_file():
            raise InputError(f"{mri} does not exist. Check the path of the MRI.")
        to_world, space, note = result._to_scanner(mri) @ to_mri, "scanner", ""
    affine = TO_MM @ to_world @ np.linalg.inv(lattice.to_cell)
    voxels = np.where(lattice.nodes >= 0, found.values[lattice.nodes], 0).astype(np.float32)
    image = Nifti1Image(voxels, affine)
    image.set_sform(affine, space)
    image.set_qform(_without_shear(affine, voxels.shape), space)
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = (found.name + note).encode("ascii", "replace")[:79]
    return image


def _without_shear(affine: Array, shape: tuple[int, ...]) -> Array:
    """The affine without shear, for readers such as ITK. The two agree at the volume's centre."""
    sizes, middle = np.linalg.norm(affine[:3, :3], axis=0), (np.array(shape) - 1) / 2
    left, _, right = np.linalg.svd(affine[:3, :3] / sizes)
    square = affine.copy()
    square[:3, :3] = left @ right * sizes
    square[:3, 3] += (affine - square)[:3, :3] @ middle
    return square
