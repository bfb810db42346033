"""Transforms from the head frame to the subject's MRI, to MNI space and to a template head."""

import os
from dataclasses import dataclass
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, option
from quietfield.read.files import quiet_mne, reading
from quietfield.read.types import Trans


@dataclass(frozen=True, eq=False)
class Frames:
    """4 × 4 transforms from the head frame, in metres. MRI is FreeSurfer's surface RAS.

    `to_mni` exists for a FreeSurfer subject. Without one, approximate MNI coordinates come from
    `to_template`, the transform to the template head that was fitted to the head points.
    `to_mni152` exists for a subject whose brain was fitted to MNI152 directly.
    """

    to_template: Array
    to_mri: Array | None = None
    to_mni: Array | None = None
    to_mni152: Array | None = None


def read_transform(given: Trans, head: object) -> Array | None:
    """Head to MRI, from a transform in either direction, its file, or a forward solution."""
    trans: Any = given
    if isinstance(trans, str) and trans == "fsaverage":
        trans = Path(str(files("mne") / "data" / "fsaverage" / "fsaverage-trans.fif"))
    if isinstance(trans, str | os.PathLike):
        with reading(trans, "a head-to-MRI transform"):
            trans = mne.read_trans(trans)
    if trans is None and isinstance(head, mne.Forward):
        trans = head["mri_head_t"]
        if np.allclose(trans["trans"], np.eye(4)):  # made with no MRI
            return None
    if trans is None:
        return None
    is_transform = isinstance(trans, mne.transforms.Transform)
    frames = [trans.from_str, trans.to_str] if is_transform else []
    if sorted(name[:4].strip() for name in frames) != ["MRI", "head"]:
        raise InputError(
            f"{option('trans')} takes a transform between the head and MRI frames, or its file."
        )
    matrix = np.asarray(trans["trans"], dtype=float)
    if np.abs(matrix[:3, 3]).max() > 1:
        raise InputError("The transform shifts by over 1 m, so it is probably in mm. Give metres.")
    return matrix if frames[0] == "head" else np.linalg.inv(matrix)


def subject_folder(subject: str, subjects_dir: PathLike | None) -> Path:
    root = subjects_dir or mne.get_config("SUBJECTS_DIR")
    if root is None:
        raise InputError(f"A FreeSurfer subject needs its folder. Give {option('subjects_dir')}.")
    return Path(root) / subject


def subject_mri(subject: str | None, subjects_dir: PathLike | None) -> Path | None:
    path = None if subject is None else subject_folder(subject, subjects_dir) / "mri" / "T1.mgz"
    return path if path and path.is_file() else None


@cache
def template_surface(name: str) -> tuple[Array, Array]:
    """Vertices and triangles of fsaverage's `head` or `inner_skull-bem`, in MNI space."""
    with (
        as_file(files("mne") / "data" / "fsaverage" / f"fsaverage-{name}.fif") as path,
        quiet_mne(),
    ):
        surface = mne.read_bem_surfaces(path)[0]
    return surface["rr"], surface["tris"]
