"""A minimum-norm map over time, computed from the inverse operator and the data when asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.limits import require_memory
from quietfield.base.small import turn
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.methods.linear.inverse import InverseOperator, times

BLOCK_VALUES = 1_000_000  # points times samples that one thread holds
REMEDY = "Shorten the window, or choose a wider spacing."


@dataclass(frozen=True, eq=False)
class OperatorMap:
    """`operator` applied to the whitened `data` (rank, times) at `positions`.

    Where currents are fixed to the cortex's `normals`, the map has their sign.
    """

    operator: InverseOperator
    field: Field
    positions: Array
    data: Array
    normals: Array | None = None

    def series(self, samples: Array | slice) -> Array:
        count = self.data[:, samples].shape[1]
        found = np.empty((len(self.positions), count))
        self._scan(samples, lambda block, _, series: np.copyto(found[block], series))
        return found

    def currents(self) -> Array:
        require_memory(self.positions.size * self.data.shape[1], "The map of currents", REMEDY)
        found = np.empty((len(self.positions), 3, self.data.shape[1]))
        self._scan(slice(None), lambda block, currents, _: np.copyto(found[block], currents))
        return found

    def summary(self) -> tuple[Array, Array]:
        """Each point's root mean square over time, and its largest absolute value."""
        root_mean_square, largest = np.empty((2, len(self.positions)))

        def reduce(block: slice, _: Array, series: Array) -> None:
            root_mean_square[block] = np.sqrt(np.vecdot(series, series) / series.shape[1])
            largest[block] = np.abs(series).max(axis=1)

        self._scan(slice(None), reduce)
        return root_mean_square, largest

    def filters(self, indices: Array) -> Array:
        """(points, k, rank) at those positions, for data in the eigenvectors' coordinates."""
        return self.operator.inverse.filters(self.operator.kind, self._weighted(indices)[1])

    @cached_property
    def _scanned_field(self) -> Field:
        return self.field.through(self.operator.inverse.vectors.T).for_scan(self.positions)

    def _weighted(self, indices: Array | slice) -> tuple[Array, Array]:
        prior = self.operator.inverse.prior
        axes, gain = prior.lead_field(self._scanned_field, self.positions[indices])
        return axes, prior.weigh(gain)

    def _scan(self, samples: Array | slice, use: Callable[[slice, Array, Array], None]) -> None:
        """Call `use` for each block of points, with its currents and its map at those samples."""
        inverse = self.operator.inverse
        loads = inverse.gains[:, None] * (inverse.vectors.T @ self.data[:, samples])
        size = np.abs(loads).max() or 1.0  # they may be too small for single precision
        loads = loads / size
        single, count = loads.astype(np.float32), loads.shape[1]

        def one(block: slice) -> None:
            axes, weighted = self._weighted(block)
            moments = times(weighted, single if weighted.dtype == "f4" else loads)
            scale = inverse.scale(self.operator.kind, weighted)
            currents, series = np.empty((len(axes), 3, count)), np.empty((len(axes), count))
            turn(size * axes.mT, size * scale, moments, currents, series)
            if self.normals is not None:
                series *= np.sign(np.einsum("px,pxt->pt", self.normals[block], currents))
            use(block, currents, series)

        points = int(np.clip(BLOCK_VALUES // count, 1, BLOCK_POINTS))
        parallel_map(one, blocks(len(self.positions), points))
