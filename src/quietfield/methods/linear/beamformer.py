"""The minimum-variance beamformer of LCMV and DICS. Equations are those of Van Veen 1997.

Lead fields and filters have the shape (points, directions, rank).
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum, unit, weighted_grams
from quietfield.base.small import best_fit, trace
from quietfield.head.model import Field
from quietfield.methods.linear.inverse import times


def unit_gain_filters(gain: Array, precision: Array) -> Array:
    """(Gᵀ·P·G)⁻¹·Gᵀ·P at each point (eq. 23), for the inverse P of the data covariance.

    `precision` is P, or its diagonal if it has no other entries.
    """
    passed = gain * precision if precision.ndim == 1 else times(gain, precision)
    return np.asarray(matrix_power(passed @ gain.mT, -1) @ passed)


def trace_of_inverse(matrices: Array) -> Array:
    """tr(M⁻¹) of each k × k matrix M, k ≤ 3, or zero if M is singular."""
    size, total = matrices.shape[-1], trace(matrices)
    scaled = matrices / np.where(total > 0, total, 1)[..., None, None]
    minors = (1 - np.sum(scaled**2, axis=(-2, -1))) / 2 if size == 3 else 1.0
    if size == 2:  # LAPACK is slow to start on each
        determinant = scaled[..., 0, 0] * scaled[..., 1, 1] - scaled[..., 0, 1] * scaled[..., 1, 0]
    else:
        determinant = np.linalg.det(scaled)
    return np.asarray(minors / np.where(determinant > 1e-18, determinant * total, np.inf))


@dataclass(frozen=True, eq=False)
class Beamformer:
    """The filters of one data covariance, which is given by its eigenvalues and eigenvectors.

    The covariance is in units of the noise in one of `nave` trials, and `loading` is added to its
    diagonal. `orientation` is as in `Lcmv`. With `unit_noise` the filters have unit noise gain.
    """

    values: Array
    vectors: Array
    loading: float
    nave: int
    orientation: str | tuple[float, float, float]
    unit_noise: bool

    @classmethod
    def of(
        cls,
        covariance: Array,
        loading: float,
        nave: int = 1,
        orientation: str | tuple[float, float, float] = "vector",
        unit_noise: bool = False,
    ) -> "Beamformer":
        return cls(*spectrum(covariance), loading, nave, orientation, unit_noise)

    @classmethod
    def of_precision(cls, precision: Array) -> "Beamformer":
        """Unit-gain vector filters, from the inverse of an already regularised covariance."""
        values, vectors = spectrum(precision)
        return cls(1 / np.maximum(values, 1e-14 * values[0]), vectors, 0.0, 1, "vector", False)

    @property
    def is_moment(self) -> bool:
        return not self.unit_noise

    def at(self, field: Field, points: Array) -> tuple[Array, Array]:
        axes, rows = self.unit_gain(*field.at(points))
        if not self.unit_noise:
            return axes, rows
        if axes.shape[1] > 1:
            axes, rows = np.tile(np.eye(3), (len(axes), 1, 1)), axes.swapaxes(1, 2) @ rows
        return axes, unit(rows) / np.sqrt(self.nave)

    def activity(self, rows: Array) -> tuple[Array, Array]:
        """The largest ratio of power to noise, and the moment that would give it."""
        noise = gram(rows)
        passed = matrix_power(noise, -0.5) @ times(rows, self.vectors) * np.sqrt(self.values)
        ratios, directions = np.linalg.eigh(gram(passed))
        return ratios[:, -1], unit((matrix_power(noise, 0.5) @ directions)[..., -1])

    def unit_gain(self, axes: Array, gain: Array) -> tuple[Array, Array]:
        """The orientations and the unit-gain filters along them (eq. 23)."""
        axes, gain = self._oriented(axes, times(gain, self.vectors))
        return axes, times(unit_gain_filters(gain, self._precision), self.vectors.T)

    def spectra(self, axes: Array, gain: Array) -> Array:
        """(points, 2): the variance (eq. 24) and the noise's (eq. 26), in the axes of `vectors`."""
        gain = self._oriented(axes, gain)[1]
        size = float(max(gain.max(), -gain.min())) or 1.0  # squares may overflow single precision
        weights = np.array([self._precision / self._precision.max(), np.ones(gain.shape[2])])
        traces = trace_of_inverse(weighted_grams(gain / size, weights)) / size**2
        return np.column_stack([traces[0] / self._precision.max(), traces[1]])

    @property
    def _precision(self) -> Array:
        return np.asarray(1 / (self.values + self.loading))

    def _oriented(self, axes: Array, gain: Array) -> tuple[Array, Array]:
        """The directions that the filters pass, and the gain along them."""
        if self.orientation == "vector":
            return axes, gain
        if self.orientation == "best":
            total = (gain * self._precision) @ gain.swapaxes(1, 2)
            along = best_fit(gram(gain), total, 1e-14 * trace(total))[1][:, None]
            along = along * np.sign(along @ axes @ [0.3, 0.5, 0.8] + 1e-300)[..., None]
            return along @ axes, along @ gain
        direction = unit(np.array(self.orientation))
        along = (axes @ direction)[:, None]
        return np.tile(direction, (len(axes), 1, 1)), along @ gain * (
            np.linalg.norm(along, axis=2, keepdims=True) > 1e-6
        )
