"""The spherical head, for MEG, EEG or both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, digest, unit
from quietfield.base.compute import jitable, kernel
from quietfield.base.limits import MAX_GRID_POINTS, require_count
from quietfield.head.eeg import electric_potential, fit_berg
from quietfield.head.meg import Coil, coarse, magnetic_field, pack, tangential_fields

GRID_MARGIN = 0.005  # the grid stops this far inside the brain; refined peaks may go on
BLIND_RADIUS = 0.002  # MEG sees nothing at the centre


class SphereSensors(NamedTuple):
    """The sensors as the kernels read them: coils first, then electrodes."""

    coils: Array
    counts: Array
    electrodes: Array
    berg: Array


@dataclass(frozen=True, eq=False)
class Sphere:
    center: Array
    radius: float  # of the brain
    sensors: SphereSensors
    mixing: Array
    continuous = True

    @classmethod
    def build(
        cls,
        center: Array,
        radius: float,
        coils: Sequence[Coil] = (),
        electrodes: Array | None = None,
        berg: Array | None = None,
        mixing: Array | None = None,
    ) -> "Sphere":
        """`mixing` has a column for each coil, then for each electrode."""
        center = np.array(center, dtype=float)
        table, counts, order = pack(coils, center)
        places = np.zeros((0, 3)) if electrodes is None else electrodes - center
        rows = np.ascontiguousarray(np.vstack([places.T, np.linalg.norm(places, axis=1)]))
        columns = np.concatenate([order, len(coils) + np.arange(len(places))])
        mixing = np.eye(len(columns)) if mixing is None else mixing
        sensors = SphereSensors(table, counts, rows, fit_berg() if berg is None else berg)
        return cls(center, float(radius), sensors, mixing[:, columns])

    @classmethod
    def summed(cls, spheres: Sequence["Sphere"], mixings: Sequence[Array]) -> "Sphere":
        """The sum of concentric spheres' fields, each through a new mixing (channels, sensors).

        A sensor that several have in the same place is computed once.
        """
        parts = [sphere.sensors for sphere in spheres]
        depth = max(len(part.coils) for part in parts)
        coils = np.dstack(
            [np.pad(p.coils, [(0, depth - len(p.coils)), (0, 0), (0, 0)]) for p in parts]
        )
        electrodes = np.hstack([part.electrodes for part in parts])
        sizes = np.count_nonzero(coils[:, 6], axis=0)
        splits = [np.hsplit(own, [p.coils.shape[2]]) for own, p in zip(mixings, parts, strict=True)]
        of_coils, of_electrodes = (np.hstack(each) for each in zip(*splits, strict=True))
        # The first row sorts the coils by falling number of points, as `pack` does.
        kept, of_coils = _merged(np.vstack([-sizes, *coils]), of_coils)
        counts = (sizes[kept] > np.arange(depth)[:, None]).sum(axis=1)
        placed, of_electrodes = _merged(electrodes, of_electrodes)
        tables = (np.ascontiguousarray(each) for each in (coils[..., kept], electrodes[:, placed]))
        sensors = SphereSensors(next(tables), counts, next(tables), parts[0].berg)
        radius = min(sphere.radius for sphere in spheres)
        return cls(spheres[0].center, radius, sensors, np.hstack([of_coils, of_electrodes]))

    def is_concentric(self, other: "Sphere") -> bool:
        """Whether it has the same centre and the same shells."""
        same_shells = np.array_equal(self.sensors.berg, other.sensors.berg)
        return same_shells and np.allclose(self.center, other.center, rtol=0, atol=1e-9)

    @property
    def blind_radius(self) -> float:
        return 0.0 if self.sensors.electrodes.size else BLIND_RADIUS

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.center, np.array(self.radius), self.mixing, *self.sensors)

    def axes(self, points: Array) -> Array:
        """The directions of `gain`."""
        if self.blind_radius:
            return _tangents(points - self.center)
        return np.tile(np.eye(3), (len(points), 1, 1))

    def gain(self, points: Array) -> tuple[Array, Array]:
        sources, (coils, counts), axes = points - self.center, self.sensors[:2], self.axes(points)
        if coils.dtype == np.float32:
            return axes, tangential_fields(coils, counts, sources, axes)
        gain = np.empty((*axes.shape[:2], self.mixing.shape[1]))
        _fill(self.sensors, np.ascontiguousarray(sources), axes, np.empty((3, gain.shape[2])), gain)
        return axes, gain

    @cached_property
    def quick(self) -> "Sphere":
        """The MEG sphere with coarse coils in single precision, for scanning many points."""
        coils = coarse(self.sensors.coils, self.sensors.counts).astype(np.float32)
        return replace(self, sensors=self.sensors._replace(coils=coils))

    def confine(self, points: Array) -> Array:
        sources = points - self.center
        distance = np.linalg.norm(sources, axis=-1, keepdims=True)
        allowed = np.clip(distance, self.blind_radius * 1.001, self.radius * 0.99999)
        direction = np.where(distance > 0, unit(sources), [0.0, 0.0, 1.0])
        return np.where(distance == allowed, points, self.center + direction * allowed)

    def grid(self, spacing: float) -> Array:
        reach = self.radius - GRID_MARGIN
        count = 4 / 3 * np.pi * (reach / spacing) ** 3
        require_count(count, MAX_GRID_POINTS, "grid points", "Choose a wider spacing.")
        steps = spacing * np.arange(-int(reach / spacing), int(reach / spacing) + 1)
        distance = np.sqrt(steps[:, None, None] ** 2 + steps[:, None] ** 2 + steps**2)
        kept = (distance <= reach) & (distance >= self.blind_radius)
        return np.asarray(self.center + steps[np.argwhere(kept)])


def _merged(columns: Array, mixing: Array) -> tuple[Array, Array]:
    """The indices of the different columns in sorted order, and the mixing of those alone."""
    _, kept, same = np.unique(columns, axis=1, return_index=True, return_inverse=True)
    merged = np.zeros((len(kept), len(mixing)))
    np.add.at(merged, same.ravel(), mixing.T)
    return kept, merged.T


def fit_sphere(points: Array) -> tuple[Array, float]:
    """The centre and radius that fit the points, by linear least squares."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution = np.linalg.lstsq(design, np.sum(points**2, axis=1))[0]
    return solution[:3], float(np.sqrt(max(solution[3] + solution[:3] @ solution[:3], 0)))


def _tangents(sources: Array) -> Array:
    """The directions θ and φ at each source."""
    x, y, z = sources.T
    theta, phi = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    axes, down, cos, sin = np.zeros((len(sources), 2, 3)), np.cos(theta), np.cos(phi), np.sin(phi)
    axes[:, 0, 0], axes[:, 0, 1], axes[:, 0, 2] = down * cos, down * sin, -np.sin(theta)
    axes[:, 1, 0], axes[:, 1, 1] = -sin, cos
    return axes


@jitable
def _fields(sensors: SphereSensors, source: Array, axes: Array, work: Array, out: Array) -> None:
    """A shared helper, so that the two fields compile once for this kernel and the sampler's."""
    magnetic_field(sensors.coils, sensors.counts, source, axes, work, out)
    electric_potential(sensors.electrodes, sensors.berg, source, axes, work, out)


@kernel
def _fill(sensors: SphereSensors, sources: Array, axes: Array, work: Array, gain: Array) -> None:
    for p in range(len(sources)):
        _fields(sensors, sources[p], axes[p], work, gain[p])
