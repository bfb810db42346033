"""The sphere that fits the digitised head."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, transform, unit
from quietfield.core.warning import warn
from quietfield.head.sphere import fit_sphere
from quietfield.read.montages import head_frame

USUAL_CENTER = np.array([0.0, 0.0, 0.04])
USUAL_RADIUS = 0.09
STRAY = 0.04  # no scalp lies this far from its sphere


def _on_head(points: Array) -> Array:
    """Fit the points that agree best, so that a stray cannot pull the sphere toward itself."""
    apart = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    kept = apart <= np.quantile(apart, 0.9)
    for last in (False, False, False, True, True):
        center, radius = fit_sphere(points[kept])
        off = np.abs(np.linalg.norm(points - center, axis=1) - radius)
        kept = off <= max(STRAY if last else 0.015, np.quantile(off, 0.7))
    return np.asarray(kept)


@dataclass(frozen=True, eq=False)
class HeadPoints:
    """`fiducials` are left, nasion and right. `sets` are points on the scalp, best set first."""

    fiducials: Array | None
    sets: tuple[Array, ...]

    @cached_property
    def _usable(self) -> list[Array]:
        """The sets that cover the head well enough to give its size, without face and strays."""
        to_head = np.eye(4) if self.fiducials is None else head_frame(self.fiducials)
        usable: list[Array] = []
        for points in self.sets:
            _, y, z = transform(to_head, points).T
            points = points[~((z < 0) & (y > 0))]
            if len(points) >= 10:
                kept = points[_on_head(points)]
                center, radius = fit_sphere(kept)
                if np.linalg.norm(unit(kept - center).mean(axis=0)) < 0.85 and 0.04 < radius < 0.13:
                    if not usable and len(kept) < len(points):
                        warn(
                            "stray_head_points",
                            count=len(points) - len(kept),
                            total=len(points),
                            limit_mm=STRAY * 1e3,
                        )
                    usable.append(kept)
        return usable

    def scalp(self) -> Array | None:
        """The best set."""
        return next(iter(self._usable), None)

    def fullest(self) -> Array | None:
        return max(self._usable, key=len, default=None)

    def sphere(self, quiet: bool = False) -> tuple[Array, float]:
        """The centre and the scalp's radius."""
        if (points := self.scalp()) is not None:
            return fit_sphere(points)
        center, radius = USUAL_CENTER, USUAL_RADIUS
        if self.fiducials is not None:
            width = float(np.linalg.norm(self.fiducials[2] - self.fiducials[0]))
            size = min(1.0, max(width / 0.13, 0.5))  # smaller only for a child
            center = transform(np.linalg.inv(head_frame(self.fiducials)), center * size)
            radius *= size
        if not quiet:
            warn("sphere_guessed", center_mm=center * 1e3, radius_mm=radius * 1e3)
        return center, radius
