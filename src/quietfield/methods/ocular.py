"""The eyes' patterns in the data: those that the eyes fit better than any brain source."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, span, strongest, unit
from quietfield.head.grid import thin
from quietfield.head.model import Field

MOST_LEFT = 0.15  # of a pattern's power, by the eyes
MODEL_ERROR = 0.02  # of that power, which the eyes' model may miss
CLEAR, MARGIN, UTMOST = 1 / 3, 0.7, 1.5  # times what the best dipole in the brain leaves
STANDS_OUT = 10.0  # times the noise's power
MOST_PATTERNS = 3


@dataclass(frozen=True, eq=False)
class Judge:
    """All is seen through `rows` (components, channels), which weigh the sensors alike.

    `eyes` is (choices of place, patterns, channels). The first patterns are the eyes' moving
    together to the side, forward and upward. `brain` is the lead field on the channels.
    """

    rows: Array
    eyes: Array
    brain: Field
    grid: Array

    @cached_property
    def spans(self) -> list[Array]:
        return [span(self.rows @ each.T, 1e-3) for each in self.eyes]

    @cached_property
    def _dipoles(self) -> Array:
        points = self.grid[thin(self.grid, 0.008)]
        return self.brain.through(self.rows).scan(
            points, lambda _, g: matrix_power(gram(g), -0.5) @ g
        )

    def left_by_eyes(self, patterns: Array) -> Array:
        """The share of the power of each of the patterns (n, components)."""
        return np.asarray(
            1 - np.max([np.sum((unit(patterns) @ own) ** 2, 1) for own in self.spans], 0)
        )

    def are_eyes(self, patterns: Array, picked: bool = False) -> Array:
        """Patterns that were `picked` for their likeness to the eyes must win clearly."""
        left = self.left_by_eyes(patterns)
        if (found := left < MOST_LEFT).any():
            by_brain = 1 - np.sum((self._dipoles @ unit(patterns).T) ** 2, axis=1).max(axis=0)
            allowed = np.minimum(MARGIN * by_brain + MODEL_ERROR, UTMOST * by_brain)
            found &= left < (CLEAR * by_brain if picked else allowed)
        return np.asarray(found)

    def is_sideways(self, pattern: Array) -> bool:
        return bool(abs(unit(self.rows @ self.eyes[0, 0]) @ unit(pattern)) > 0.7)

    def find(self, around: Array, window: Array, noise: Array) -> Array:
        """(patterns, components): the eyes' as measured, since no model has them exactly.

        They are sought among the strong components of the samples `around` the `window`, both on
        the channels. A brain source that is mixed into one keeps its own field, and loses the part
        of its course that is like the eyes'. `noise` is the covariance in the components.
        """
        data, found = self.rows @ around, np.zeros((0, len(self.rows)))
        values, axes = strongest(gram(data), MOST_PATTERNS)
        axes = axes[:, values > 0.05**2 * values[0]]
        power = np.mean((axes.T @ self.rows @ window) ** 2, axis=1)
        axes = axes[:, power > STANDS_OUT * np.sum(axes * (noise @ axes), axis=0)]
        judge = self
        while axes.shape[1]:
            nearest = np.array([axes @ np.linalg.svd(axes.T @ own)[0][:, 0] for own in judge.spans])
            best = axes.T[:1]  # what is strongest is measured best
            if not judge.are_eyes(best, picked=judge is not self)[0]:
                best = nearest[[judge.left_by_eyes(nearest).argmin()]]
                if not judge.are_eyes(best, picked=True)[0]:
                    break
            found = np.vstack([found, best])
            axes = axes @ np.linalg.svd(best @ axes)[2][1:].T
            # What is left of a brain source is a dipole's field only to one who is as blind.
            judge = replace(judge, rows=judge.rows - best.T @ best @ judge.rows)
        return found
