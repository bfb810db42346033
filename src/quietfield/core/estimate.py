"""What a method returns: the estimate, with its maps, dipole track and spatial filters."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.details import Details
from quietfield.core.posterior import Posterior
from quietfield.core.source import Source, region_volume


class MapCourses(Protocol):
    """An object that computes a map's values over time."""

    def series(self, samples: Array | slice) -> Array:
        """The map at those samples, as (points, samples)."""

    def currents(self) -> Array | None:
        """The current vectors, as (points, 3, times), in A·m."""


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
    """A source map: one value at each point of the source space.

    Minimum norm also has `series` and `currents`, which are computed when they are first read.

    Attributes:
        name: The quantity that is mapped.
        positions: The points, as (points, 3), in metres in the head frame.
        values: The map's value at each point.
        threshold: The level that noise alone exceeds anywhere on the map in 5 % of windows. It
            applies to the absolute value of `series` at any time if there is one, and otherwise to
            `values`.
    """

    name: str
    positions: Array = field(repr=False)
    values: Array = field(repr=False)
    threshold: float | None = None
    _courses: MapCourses | None = field(default=None, repr=False)
    # Each point's largest absolute value of `series`.
    _largest: Array | None = field(default=None, repr=False)

    @classmethod
    def over_time(
        cls,
        name: str,
        positions: Array,
        values: Array,
        series: Array,
        threshold: float | None = None,
    ) -> "SourceMap":
        """Make a map from `series` (points, times) that are already computed."""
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
        """The `series` at those samples, without computing the others."""
        return None if self._courses is None else self._courses.series(samples)

    @property
    def _heights(self) -> Array:
        """The value at each point that is compared with the threshold."""
        return self.values if self._largest is None else self._largest


@dataclass(frozen=True, eq=False)
class Track:
    """The path of a moving dipole: one fitted dipole for each sample.

    Attributes:
        positions: (times, 3), in metres in the head frame.
        orientations: (times, 3), as unit vectors.
        amplitudes: The dipole's moment at each sample, in A·m.
        gof: The goodness of fit at each sample, from 0 to 1.
        covariances: (times, 3, 3), the uncertainty of each position, in m².
        accepted: Whether each sample passes the threshold on `gof`.
    """

    positions: Array
    orientations: Array
    amplitudes: Array
    gof: Array
    covariances: Array
    accepted: Array

    @property
    def region_volumes(self) -> Array:
        """The volume of each sample's 95 % region, in m³."""
        return region_volume(self.covariances)


@runtime_checkable
class Rule(Protocol):
    """A record from which a method's spatial filters are computed. It is stored with the result."""

    def at(self, field: Any, points: Array) -> tuple[Array, Array]:
        """Orientations (points, k, 3), and filters (points, k, rank) for the moments along them.

        Both the lead `field` and the data that the filters are applied to are whitened.
        """

    @property
    def is_moment(self) -> bool:
        """Whether the filters give A·m, and not a ratio to the noise."""

    def activity(self, rows: Array) -> tuple[Array, Array]:
        """Each point's filter output for the localized data: its strength, and its orientation."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What a method found, before anatomy and the record of the run are added.

    Attributes:
        map: The method's own map, which has the same meaning in every fit.
        modelled: The whitened field that the method explains, if that is not its sources' field.
        fit: The gof and chi2, if they are not those of the average under the problem's noise model.
        other_maps: Maps that only some fits have, by name.
        fields: (sources, rank), the sources' whitened fields for a moment of 1 A·m, if they are not
            those of point dipoles. The multi-source filter is made from them.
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
