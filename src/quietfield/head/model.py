"""The interface of all head models, and the lead field after the channel operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from quietfield.base.arrays import Array, gram
from quietfield.base.compute import blocks, parallel_map
from quietfield.core.reuse import reusable
from quietfield.head.grid import thin
from quietfield.head.sphere import Sphere

BLOCK_POINTS = 256
BACKGROUND_SPACING = 0.0125
LARGE_SCAN = 1_000_000  # points times coils


class HeadModel(Protocol):
    """Positions are in metres, in the head frame."""

    @property
    def mixing(self) -> Array:
        """(channels, sensors): compensation, bipolar pairs and channel order."""

    @property
    def continuous(self) -> bool:
        """Whether a source may lie between the points of the grid."""

    @property
    def fingerprint(self) -> str:
        """A hash that is equal for equal models."""

    def gain(self, points: Array) -> tuple[Array, Array]:
        """The directions that the sensors can see, and the field of 1 A·m along each.

        The shapes are (points, k, 3) and (points, k, sensors). k is 3, or 2 for MEG alone,
        or 1 where orientations are fixed.
        """

    def confine(self, points: Array) -> Array:
        """The points, with those outside the brain moved to a place inside."""

    def grid(self, spacing: float) -> Array:
        """Points that cover the brain. A user's table has its own, whatever the spacing."""


def quick(head: HeadModel) -> HeadModel:
    """A sphere for MEG alone in its approximate form. Any other head is returned as it is."""
    return head.quick if isinstance(head, Sphere) and not head.sensors.electrodes.size else head


@dataclass(frozen=True, eq=False)
class Field:
    """The lead field after an `operator` on the sensors, such as the whitener."""

    head: HeadModel
    operator: Array  # (outputs, sensors)

    @classmethod
    def of(cls, head: HeadModel, channel_operator: Array | None = None) -> "Field":
        return cls(head, head.mixing).through(channel_operator)

    def through(self, rows: Array | None) -> "Field":
        """The same field with the matrix `rows` applied to its outputs."""
        return self if rows is None else Field(self.head, rows @ self.operator)

    def for_scan(self, points: Array) -> "Field":
        """The field for scanning: a large MEG scan uses the quick, approximate sphere."""
        head = quick(self.head) if len(points) * self.operator.shape[1] > LARGE_SCAN else self.head
        return self if head is self.head else Field(head, self.operator.astype(np.float32))

    def at(self, points: Array) -> tuple[Array, Array]:
        """Directions (points, k, 3) and gain (points, k, outputs)."""
        axes, gain = self.as_computed(points)
        return axes, np.asarray(gain, float)

    def as_computed(self, points: Array) -> tuple[Array, Array]:
        """As `at`, but the gain of a quick field stays in single precision."""
        axes, gain = self.head.gain(np.ascontiguousarray(points, dtype=float).reshape(-1, 3))
        mapped = gain.reshape(-1, gain.shape[2]) @ self.operator.T
        return axes, mapped.reshape(*gain.shape[:2], len(self.operator))

    def patterns(self, points: Array, orientations: Array) -> Array:
        """(points, outputs): the field of a unit dipole at each point."""
        axes, gain = self.at(points)
        return np.asarray(np.einsum("pkx,px,pkc->pc", axes, orientations.reshape(-1, 3), gain))

    def scan(
        self, points: Array, function: Callable[[Array, Array], Array], as_computed: bool = False
    ) -> Array:
        """`function(axes, gain)` over blocks of points, joined. No more than a block is held.

        With `as_computed`, the gain of a large scan may be in single precision.
        """
        field = self.for_scan(points)
        at = field.as_computed if as_computed else field.at

        like = function(*at(points[:1]))
        found = np.empty((len(points), *like.shape[1:]), like.dtype)

        def fill(block: slice) -> None:
            found[block] = function(*at(points[block]))

        parallel_map(fill, blocks(len(points), BLOCK_POINTS))
        return found


@reusable
def background(head: HeadModel) -> Array:
    """(channels, channels): the covariance of independent unit dipoles all over the brain."""
    points = head.grid(BACKGROUND_SPACING)
    gain = quick(head).gain(points[thin(points, BACKGROUND_SPACING)])[1].astype(float)
    return np.asarray(head.mixing @ gram(gain.reshape(-1, gain.shape[2]).T) @ head.mixing.T)
