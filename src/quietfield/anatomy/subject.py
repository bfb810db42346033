"""What a result keeps of a FreeSurfer subject, so that it no longer needs the folder."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from quietfield.anatomy.mri import surface_to_scanner, voxels_of
from quietfield.base.arrays import Array

GIVE_SUBJECT = (
    "A stored result does not say where its subject is. Open it with "
    "read_result(folder, subject=..., subjects_dir=...)."
)


@dataclass(frozen=True, eq=False)
class KeptSubject:
    """`to_scanner` starts from surface RAS. `shape` and `affine` are those of the subject's MRI.

    A stored result has no `name` and no `folder`, which would identify the person.
    """

    name: str | None
    to_scanner: Array | None = None
    folder: str | None = None
    shape: tuple[int, ...] | None = None
    affine: Array | None = None


def first_image(folder: Path) -> Path | None:
    images = (folder / "mri" / f"{each}.mgz" for each in ("orig", "T1", "aparc+aseg"))
    return next((path for path in images if path.is_file()), None)


def scanner_frame(image: Path) -> Array:
    return _to_scanner(image, image.stat().st_mtime_ns)


@lru_cache(maxsize=1)
def _to_scanner(path: Path, _modified: int) -> Array:
    return surface_to_scanner(path, freesurfer=True)


def read_subject(folder: Path) -> KeptSubject:
    place = str(folder.resolve())
    if (image := first_image(folder)) is None:
        return KeptSubject(folder.name, folder=place)
    return KeptSubject(folder.name, scanner_frame(image), place, *voxels_of(image))
