"""The MRI or template brain that slices are cut from. All lengths are in mm."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.anatomy.mri import Volume
from quietfield.base.arrays import Array

MIDDLE = np.array([0.0, -18.0, 14.0])  # of the brain, in MNI152
HALF_WIDTH = 104
WHITE = 217  # a little grey, so that white marks stand out


@dataclass(frozen=True)
class View:
    """`across` and `up` number the axes that are shown. `ends` mark the left and right edges."""

    title: str
    across: int
    up: int
    ends: tuple[str, str]

    @property
    def shown(self) -> list[int]:
        return [self.across, self.up]

    @property
    def depth(self) -> int:
        return 3 - self.across - self.up


VIEWS = (
    View("axial", 0, 1, ("L", "R")),
    View("coronal", 0, 2, ("L", "R")),
    View("sagittal", 1, 2, ("back", "front")),
)


@dataclass(frozen=True, eq=False)
class Backdrop:
    """An image in the frame that is drawn, and the cube about `middle` that is shown of it.

    Of a person's MRI only what lies within `mask` is shown, so that no picture has their face.
    """

    frame: str
    volume: Volume
    middle: Array
    half: int
    mask: Volume | None = None

    @classmethod
    def around(cls, frame: str, volume: Volume, middle: Array, points: Array) -> "Backdrop":
        half = np.clip(np.abs(points - middle).max(initial=0) + 12, HALF_WIDTH, 3 * HALF_WIDTH)
        return cls(frame, volume, np.round(middle), int(half))

    @cached_property
    def white(self) -> float:
        """The voxel value that is drawn as white."""
        some = self._voxels([self.centres(axis)[::4] for axis in range(3)]).astype(float)
        return float(np.percentile(some[some > 0], 99.5)) if (some > 0).any() else 1.0

    def _voxels(self, axes: Sequence[Array]) -> Array:
        values = np.nan_to_num(_sampled(self.volume, axes))
        return np.asarray(values if self.mask is None else values * _sampled(self.mask, axes))

    def grey(self, axes: Sequence[Array]) -> Array:
        """(z, y, x) on the grid with those x, y and z, from 0 for black to `WHITE`."""
        return np.asarray(np.clip(self._voxels(axes) * np.float32(WHITE / self.white), 0, WHITE))

    def extent(self, view: View) -> tuple[float, float, float, float]:
        left, bottom = self.middle[view.shown] - self.half - 0.5
        return left, left + 2 * self.half + 1, bottom, bottom + 2 * self.half + 1

    def centres(self, axis: int) -> Array:
        """The pixels' coordinates along that axis. A pixel is 1 mm wide."""
        return np.asarray(self.middle[axis] + np.arange(-self.half, self.half + 1))

    def slice(self, view: View, level: float) -> Array:
        """(up, across), with the bottom row first."""
        axes = [
            np.array([level]) if axis == view.depth else self.centres(axis) for axis in range(3)
        ]
        return self.grey(axes).squeeze(2 - view.depth)

    def silhouette(self, view: View) -> Array:
        """A slice near the middle, in front of a dim outline of the whole brain."""
        levels = self.middle[view.depth] + np.array([-6, -45, -30, 15, 30, 45])
        middle, *others = (self.slice(view, level) for level in levels)
        return np.asarray(np.maximum(0.75 * middle, 0.25 * np.max(others, axis=0)))

    @property
    def name(self) -> str:
        """For a figure's title."""
        return "the subject's MRI, surface RAS" if self.frame == "MRI" else "MNI152 template"

    @property
    def credit(self) -> str:
        if self.frame == "MRI":
            return (
                "Slices show the subject's MRI, without the rest of the head. Their coordinates "
                "are in its surface RAS, in mm."
            )
        return (
            "Slices show the ICBM152 2009a template (Fonov 2011; © Louis Collins, McConnell Brain "
            "Imaging Centre, McGill University), not anyone's own MRI. Their coordinates are in "
            "MNI152, in mm."
        )


def _sampled(volume: Volume, axes: Sequence[Array]) -> Array:
    """(z, y, x): the nearest voxels. An axis that does not affect an index is skipped."""
    x, y, z = (np.asarray(each / 1e3, np.float32) for each in axes)
    spread = x[None, None], y[None, :, None], z[:, None, None]
    cells, inside = [], np.ones((len(z), len(y), len(x)), bool)
    for row, size in zip(volume.to_voxel[:3].astype(np.float32), volume.voxels.shape, strict=True):
        terms = (w * own for w, own in zip(row, spread, strict=False) if abs(w) > 1e-3)
        index = np.rint(sum(terms, row[3])).astype(np.int32)
        cells.append(index.clip(0, size - 1))
        inside &= index == cells[-1]
    return np.asarray(volume.voxels[tuple(cells)] * inside)
