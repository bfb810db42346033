"""What a method finds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.details import Details
from quietfield.core.posterior import Posterior
from quietfield.core.source import Source, region_volume


class MapCourses(Protocol):
    """What gives a map's values over time."""

    def series(self, samples: Array | slice) -> Array:
        """(points, samples)."""

    def currents(self) -> Array | None:
        """(points, 3, times), in A·m."""


@dataclass(frozen=True, eq=False)
class MapArrays:
    """A map's values over time, held as arrays."""

    values: Array
    vectors: Array | None = None

    def series(self, samples: Array | slice) -> Array:
        return self.values[:, samples]

    def currents(self) -> Array | None:
        return self.vectors


@dataclass(frozen=True, eq=False)
class SourceMap:
    """A value at each position.

    Minimum norm also has `series` and `currents`, which are computed when they are first read.
    Noise alone passes `threshold` somewhere in 5 % of windows: with the size of the `series` at
    some time, or else with the `values`.
    """

    name: str
    positions: Array = field(repr=False)
    values: Array = field(repr=False)
    threshold: float | None = None
    _courses: MapCourses | None = field(default=None, repr=False)
    _largest: Array | None = field(default=None, repr=False)  # of the size of `series`, over time

    @classmethod
    def over_time(
        cls,
        name: str,
        positions: Array,
        values: Array,
        series: Array,
        threshold: float | None = None,
    ) -> "SourceMap":
        """A map whose `series` (points, times) are at hand."""
        largest = np.abs(series).max(axis=1)
        return cls(name, positions, values, threshold, MapArrays(series), largest)

    @cached_property
    def series(self) -> Array | None:
        """(points, times): the map at each sample. The `values` are its root mean square."""
        return self._at(slice(None))

    @cached_property
    def currents(self) -> Array | None:
        """(points, 3, times): the currents along x, y and z of the head frame, in A·m."""
        return None if self._courses is None else self._courses.currents()

    def _at(self, samples: Array | slice) -> Array | None:
        """Those samples of `series`, without the others."""
        return None if self._courses is None else self._courses.series(samples)

    @property
    def _heights(self) -> Array:
        """What the threshold applies to."""
        return self.values if self._largest is None else self._largest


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
    `map` always means the same for one method. Maps that only some fits have are `other_maps`.
    `fields` (sources, rank) are the sources' whitened fields for a moment of 1 A·m, if they are not
    those of point dipoles. The sources' multi-source filter is made from them.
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
    other_maps: dict[str, SourceMap] = field(default_factory=dict)
    fields: Array | None = None
