"""A FreeSurfer subject: its surfaces, its coregistration and its transform to MNI305."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import mne
import numpy as np

from quietfield.anatomy.head_points import HeadPoints
from quietfield.anatomy.mni152 import fitted_to_mni152
from quietfield.anatomy.register import Marks, Registration, register
from quietfield.anatomy.template import fiducials
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, option
from quietfield.head.surfaces import Surface
from quietfield.read.files import reading

MARKED_SPREAD, ESTIMATED_SPREAD = 0.004, 0.012  # error of marked and estimated MRI fiducials
_READ = (
    "mri/orig.mgz", "mri/T1.mgz", "mri/aparc+aseg.mgz", "mri/transforms/talairach.xfm",
    "bem/*.surf", "bem/flash/*.surf", "bem/watershed/*_surface", "bem/*-bem.fif", "bem/*-head.fif",
    "bem/*-fiducials.fif", "label/?h.*.annot", "surf/?h.white", "surf/?h.inflated",
    "surf/?h.sphere", "surf/?h.sphere.reg", "surf/?h.sulc",
)  # fmt: skip


def subject_files(folder: Path) -> list[Path]:
    """All of a subject's files that a run may read by itself."""
    return sorted(path for pattern in _READ for path in _matching(folder, pattern))


def _matching(folder: Path, pattern: str) -> list[Path]:
    """Hidden files are left out: macOS keeps a file's attributes in `._NAME` beside it."""
    found = folder.glob(pattern)
    return sorted(path for path in found if path.is_file() and not path.name.startswith("."))


@dataclass(frozen=True)
class Subject:
    """A FreeSurfer subject. Its frame is surface RAS, in metres."""

    folder: Path

    @cached_property
    def to_mni(self) -> Array:
        with reading(self.folder, "a FreeSurfer subject"):
            return np.asarray(mne.read_talxfm(self.folder.name, self.folder.parent)["trans"])

    @cached_property
    def to_mni152(self) -> Array | None:
        path = self.folder / "mri" / "aparc+aseg.mgz"
        return fitted_to_mni152(path, self.to_mni) if path.is_file() else None

    @cached_property
    def layers(self) -> list[Surface]:
        """Inner skull, outer skull and scalp, if it has all three."""
        found = [self._surface(name) for name in ("inner_skull", "outer_skull", "outer_skin")]
        if len(whole := [each for each in found if each is not None]) == 3:
            return whole
        return next((own for own in map(_surfaces, self._files("*-bem.fif")) if len(own) == 3), [])

    @cached_property
    def inner_skull(self) -> Surface | None:
        """The inner skull, which is the only surface that MEG needs."""
        own = self.layers[0] if self.layers else self._surface("inner_skull")
        return own or next((_surfaces(path)[0] for path in self._files("*-bem.fif")), None)

    @cached_property
    def scalp(self) -> Surface | None:
        if heads := self._files("*-head.fif"):
            return _surfaces(heads[0])[0]
        return self.layers[2] if self.layers else self._surface("outer_skin")

    def coregister(self, points: HeadPoints) -> Registration:
        """The rigid transform from the head frame, fitted to fiducials and then head points."""
        if points.fiducials is None:
            raise InputError(
                "The recording has no fiducials to place it on the subject's MRI. Give the "
                f"head-to-MRI transform ({option('trans')})."
            )
        if marked := self._files("*-fiducials.fif"):
            with reading(marked[0], "fiducials"):
                own = {mark["ident"]: mark["r"] for mark in mne.io.read_fiducials(marked[0])[0]}
                marks = Marks(
                    points.fiducials, np.array([own[i] for i in (1, 2, 3)]), MARKED_SPREAD
                )
        else:
            guessed = transform(np.linalg.inv(self.to_mni), fiducials())
            marks = Marks(points.fiducials, guessed, ESTIMATED_SPREAD)
        shape = None if self.scalp is None else points.fullest()
        basis = "" if shape is None else f"{len(shape)} points on the scalp and "
        return register(marks, shape, self.scalp, False, basis + "the fiducials")

    def _files(self, pattern: str) -> list[Path]:
        return _matching(self.folder, f"bem/{pattern}")

    def _surface(self, name: str) -> Surface | None:
        places = (f"{name}.surf", f"flash/{name}.surf", f"watershed/*_{name}_surface")
        for path in (path for place in places for path in self._files(place)):
            with reading(path, "a BEM surface"):
                vertices, triangles = mne.read_surface(path)
            return Surface(vertices / 1e3, triangles.astype(int))
        return None


def _surfaces(path: Path) -> list[Surface]:
    """Innermost first."""
    with reading(path, "BEM surfaces"):
        found = sorted(mne.read_bem_surfaces(path), key=lambda each: each["id"])
    return [Surface(each["rr"], each["tris"]) for each in found]
