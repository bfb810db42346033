"""A head model as the plain arrays that it is built from, which can be stored."""

from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.head.model import HeadModel
from quietfield.head.sphere import Sphere, SphereSensors
from quietfield.head.table import Table


@dataclass(frozen=True, eq=False)
class SphereParts:
    center: Array
    radius: float
    sensors: tuple[Array, ...]
    mixing: Array

    def build(self) -> Sphere:
        return Sphere(self.center, self.radius, SphereSensors(*self.sensors), self.mixing)

    def compact(self) -> "SphereParts":
        return self


@dataclass(frozen=True, eq=False)
class TableParts:
    points: Array
    values: Array
    mixing: Array
    n_directions: int

    def build(self) -> Table:
        values = np.asarray(self.values, dtype=float)
        return Table.build(self.points, values, self.mixing, self.n_directions)

    def compact(self) -> "TableParts":
        """In single precision, as MNE stores a forward solution."""
        return replace(self, values=np.asarray(self.values, dtype=np.float32))


def parts_of(head: HeadModel) -> SphereParts | TableParts:
    if isinstance(head, Sphere):
        return SphereParts(head.center, head.radius, tuple(head.sensors), head.mixing)
    assert isinstance(head, Table)
    return TableParts(head.points, head.values, head.mixing, head.n_directions)
