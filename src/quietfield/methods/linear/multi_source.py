"""The multi-source filter, which gives each source's waveform free of the others'.

For whitened fields A (sources, rank), the filters are the rows of (A·Aᵀ)⁻¹·A. Each passes its own
source with gain 1 and every other with gain 0, and has the least noise of all filters that do
(Scherg and von Cramon 1985).
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, unit
from quietfield.base.errors import InputError
from quietfield.core.warning import warn
from quietfield.head.model import Field

# A requested position replaces a source within this distance, in metres. The distance allows for
# the error of the source's position, and for that of a position taken from an atlas.
REPLACES_WITHIN = 0.03
NOISY = 10.0  # times the noise that a position's filters would have if it were alone


def multi_source_filters(fields: Array) -> Array:
    """The filters (sources, rank) for whitened `fields` of the same shape."""
    sizes = np.linalg.norm(fields, axis=1, keepdims=True)
    return np.asarray(np.linalg.pinv(unit(fields).T) / np.where(sizes > 0, sizes, np.inf))


@dataclass(frozen=True, eq=False)
class MultiSource:
    """The sources that a method found, with their whitened `fields` (sources, rank)."""

    positions: Array
    fields: Array

    @property
    def is_moment(self) -> bool:
        return True

    def at(self, field: Field, points: Array) -> tuple[Array, Array]:
        """Directions (points, k, 3) and filters (points, k, rank), for free dipoles at `points`.

        The filters have zero gain for each other's points, and for the sources that no point
        replaces.
        """
        axes, gain = field.at(points)
        count, k, rank = gain.shape
        others = np.delete(self.fields, self._replaced(points), axis=0)
        if count * k + len(others) > rank:
            raise InputError(
                f"A multi-source filter can separate at most {(rank - len(others)) // k} positions "
                f"in these data, whose rank is {rank}, and {count} were given. Give fewer, or use "
                "the filters of lcmv or minimum-norm, which treat each position by itself."
            )
        fields = np.vstack([gain.reshape(-1, rank), others])
        if np.linalg.matrix_rank(unit(fields), 1e-7) < len(fields):
            raise InputError(
                "The fields of these positions are not independent, so no filter can separate "
                "them. Leave out positions that are repeated or very close to another."
            )
        rows = multi_source_filters(fields)[: count * k].reshape(gain.shape)
        alone = matrix_power(gram(gain), -1) @ gain
        ratios = np.linalg.norm(rows, axis=(1, 2)) / np.linalg.norm(alone, axis=(1, 2))
        if (noisy := np.flatnonzero(ratios > NOISY)).size:
            warn("filters_noisy", positions=noisy + 1, ratio=ratios.max())
        return axes, rows

    def _replaced(self, points: Array) -> Array:
        """The indices of the sources that are nearest to a point, and near enough."""
        if not len(self.positions):
            return np.zeros(0, int)
        distances = np.linalg.norm(points[:, None] - self.positions, axis=2)
        return np.asarray(distances.argmin(axis=1)[distances.min(axis=1) <= REPLACES_WITHIN])
