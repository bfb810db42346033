"""What a method finds."""

from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.details import Details
from quietfield.core.posterior import Posterior
from quietfield.core.source import Source, region_volume


@dataclass(frozen=True, eq=False)
class SourceMap:
    """A value at each position.

    Minimum norm also has `series` (points, times), whose root mean square the values are,
    and the vector `currents` (points, 3, times) in A·m. Noise alone passes `threshold` somewhere
    in 5 % of windows: with the size of the `series` at some time, or else with the `values`.
    """

    name: str
    positions: Array = field(repr=False)
    values: Array = field(repr=False)
    series: Array | None = field(default=None, repr=False)
    currents: Array | None = field(default=None, repr=False)
    threshold: float | None = None

    @property
    def _heights(self) -> Array:
        """What the threshold applies to."""
        if self.series is None:
            return self.values
        return np.asarray(np.maximum(self.series.max(axis=1), -self.series.min(axis=1)))


@dataclass(frozen=True, eq=False)
class Track:
    """One dipole for each sample. `accepted` marks those that pass the threshold on `gof`."""

    positions: Array
    orientations: Array
    amplitudes: Array
    gof: Array
    covariances: Array
    accepted: Array

    @property
    def region_volumes(self) -> Array:
        return region_volume(self.covariances)


@runtime_checkable
class Rule(Protocol):
    """What makes a method's spatial filters: a plain record, which is stored with the result."""

    def at(self, field: Any, points: Array) -> tuple[Array, Array]:
        """Directions (points, k, 3), and filters (points, k, rank) for moments along those.

        Both the lead `field` and the data that the filters take are whitened.
        """

    @property
    def is_moment(self) -> bool:
        """Whether the filters give A·m, and not a ratio to the noise."""

    def activity(self, rows: Array) -> tuple[Array, Array]:
        """How strongly the localized data show through each point's filters, and along what."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """`modelled` is the whitened field that the method explains, if not its sources' field.

    `fit` is the gof and chi2 where they are not those of the average in the problem's noise.
    """

    sources: list[Source]
    map: SourceMap | None = None
    eigenvalues: Array | None = None
    posterior: Posterior | None = None
    track: Track | None = None
    details: Details = field(default_factory=Details)
    modelled: Array | None = None
    rule: Rule | None = None
    fit: tuple[float, float] | None = None
