"""A conducting half-space under magnetometers that point along z (Niijima and Ueno)."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.head.meg import MU0_OVER_4PI


@dataclass(frozen=True, eq=False)
class HalfSpace:
    """Volume currents add nothing to the field along z, and vertical dipoles are silent."""

    magnetometers: Array  # (sensors, 3)
    low: Array  # the corners of the box that holds the sources; it may be flat
    high: Array
    continuous = True

    @property
    def mixing(self) -> Array:
        return np.eye(len(self.magnetometers))

    @property
    def fingerprint(self) -> str:
        return digest(self.magnetometers, self.low, self.high)

    def gain(self, points: Array) -> tuple[Array, Array]:
        apart = self.magnetometers - points[:, None]
        apart = MU0_OVER_4PI * apart / np.linalg.norm(apart, axis=2, keepdims=True) ** 3
        axes = np.tile(np.eye(3)[:2], (len(points), 1, 1))
        return axes, np.stack([apart[..., 1], -apart[..., 0]], axis=1)

    def confine(self, points: Array) -> Array:
        return np.clip(points, self.low, self.high)

    def grid(self, spacing: float) -> Array:
        sides = [np.arange(a, b + 1e-9, spacing) for a, b in zip(self.low, self.high, strict=True)]
        return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1).reshape(-1, 3)
