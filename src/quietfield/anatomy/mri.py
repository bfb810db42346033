"""Images of a brain: the subject's MRI, and the MNI152 template."""

from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from quietfield.anatomy.spaces import TO_MM
from quietfield.base.arrays import Array, transform
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError
from quietfield.read.files import reading

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage

AROUND_BRAIN = 0.008  # metres, which allows for the error of a brain's fit to the template
_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


@dataclass(frozen=True, eq=False)
class Volume:
    """An image. `to_voxel` maps a position in metres to the indices of `voxels`."""

    voxels: Array
    to_voxel: Array

    def at(self, points: Array) -> Array:
        """The value of the voxel that holds each point, and zero outside the image."""
        cells = np.rint(transform(self.to_voxel, points.reshape(-1, 3)).T).astype(np.intp)
        limited = [
            each.clip(0, size - 1) for each, size in zip(cells, self.voxels.shape, strict=True)
        ]
        values = self.voxels[tuple(limited)] * (cells == limited).all(axis=0)
        return np.asarray(values).reshape(points.shape[:-1])

    def seen_from(self, to_own_frame: Array) -> "Volume":
        return replace(self, to_voxel=self.to_voxel @ to_own_frame)


def _load(path: PathLike) -> "SpatialImage":
    import nibabel

    return nibabel.load(path)


def read_volume(path: PathLike, what: str = "an MRI", single: bool = False) -> Volume:
    """Read an image in its own scanner or MNI frame. An uncompressed file is memory-mapped.

    Of a series of volumes the first is used, unless a `single` one is required.
    """
    with reading(path, what):
        image = _load(path)
        if single and (count := int(np.prod(image.shape[3:]))) > 1:
            raise InputError(f"{path} holds {count} volumes. Give {what} as one labelled volume.")
        voxels = np.asarray(image.dataobj).reshape(*image.shape[:3], -1, order="F")[..., 0]
        return Volume(voxels, np.linalg.inv(image.affine) @ TO_MM)


def surface_to_scanner(path: PathLike, freesurfer: bool = False) -> Array:
    """Surface RAS is the scanner's RAS with its origin moved to the middle of the volume.

    An image that FreeSurfer has conformed, as in a subject's folder, states that frame itself. Its
    axes are then the voxels', which may be oblique.
    """
    with reading(path, "an MRI"):
        image = _load(path)
        matrix = np.eye(4)
        matrix[:, 3] = image.affine @ [*np.divide(image.shape[:3], 2), 1]
        if freesurfer or _is_conformed(image):
            matrix = image.affine @ np.linalg.inv(image.header.get_vox2ras_tkr())
    return np.asarray(np.linalg.inv(TO_MM) @ matrix @ TO_MM)


def _is_conformed(image: "SpatialImage") -> bool:
    from nibabel import MGHImage, aff2axcodes

    sizes = image.header.get_zooms()[:3]
    is_coronal = aff2axcodes(image.affine) == ("L", "I", "A")
    return isinstance(image, MGHImage) and is_coronal and bool(np.ptp(sizes) < 1e-3)


def stated_frame(path: PathLike) -> str:
    """`scanner`, `mni` or `unknown`, by the header. NIfTI's qform counts where it has no sform."""
    with reading(path, "an image"):
        header = _load(path).header
        code = int(header["sform_code"] or header["qform_code"]) if "sform_code" in header else 1
    return {0: "unknown", 1: "scanner", 2: "unknown"}.get(code, "mni")


def voxels_of(path: PathLike) -> tuple[tuple[int, ...], Array]:
    """An image's shape, and the transform from its voxels to its scanner frame, in mm."""
    with reading(path, "an MRI"):
        image = _load(path)
        return tuple(map(int, image.shape[:3])), np.array(image.affine)


def packaged(package: str, name: str) -> Path:
    """The path of a data file in an installed package, found without the slow import."""
    spec = find_spec(package)
    path = Path(spec.origin).parent / name if spec and spec.origin else None
    if path is None or not path.is_file():
        raise InputError(
            f"The file {name} of the package {package} is missing. Install quietfield again, "
            "with its dependencies."
        )
    return path


@cache
def around_brain() -> Volume:
    """True within `AROUND_BRAIN` of the template's brain, in MNI152. That leaves out the face."""
    from scipy.ndimage import distance_transform_edt

    brain = template_brain()
    distances = distance_transform_edt(brain.voxels[::2, ::2, ::2] == 0, sampling=0.002)
    return Volume(distances <= AROUND_BRAIN, np.diag([0.5, 0.5, 0.5, 1]) @ brain.to_voxel)


@cache
def template_brain() -> Volume:
    """The T1 image of ICBM152 2009a, in MNI152 space."""
    return read_volume(packaged("nilearn", _TEMPLATE))
