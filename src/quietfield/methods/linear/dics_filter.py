"""The common filter of DICS for data and noise, and the peaks that it finds."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, spectrum, weighted_grams
from quietfield.base.errors import InputError
from quietfield.base.small import best_fit, trace
from quietfield.head.model import Field
from quietfield.methods.linear import beamformer
from quietfield.methods.problem import Problem
from quietfield.methods.spectra import CrossSpectra
from quietfield.noise.model import mixing
from quietfield.noise.rank import type_scale

LOADING = 0.05, 0.01  # diagonal loading, as shares of the mean and the largest eigenvalue


@dataclass(frozen=True, eq=False)
class CommonFilter:
    """The common filter, in coordinates that diagonalise both cross-spectra and whiten their pool.

    `to_axes` maps channels to those coordinates. `field` gives the filters there, up to their
    scale. `powers` (2, axes) are those of the data and of the noise. `precision` is the inverse of
    the regularised pooled cross-spectrum.
    """

    to_axes: Array
    field: Field
    powers: Array
    precision: Array
    loading: float
    falls: bool  # whether a decrease counts as a source; not when compared with other bands

    @classmethod
    def of(cls, problem: Problem, spectra: CrossSpectra, share: float | None) -> "CommonFilter":
        """Make the filter without using the data/noise labels, so that they can be permuted."""
        data, noise = spectra.real_sides
        pool = np.average([data, noise], 0, np.bincount(~spectra.is_data, spectra.weights))
        rows = mixing(problem.noise) @ problem.noise.whitener
        types = np.array(problem.noise.origin.ch_types or [""] * len(rows))
        rows *= type_scale(np.sum(rows @ pool * rows, axis=1), types)[:, None]
        values, vectors = spectrum(rows @ pool @ rows.T)
        values, rows = values[: problem.noise.rank], vectors[:, : problem.noise.rank].T @ rows
        loading = LOADING[0] * values.mean() + LOADING[1] * values[0]
        loading = loading if share is None else share * values.mean()
        kept = values > 1e-11 * values[0]
        if not (loading or kept.all()):
            raise InputError("The cross-spectrum is singular. Raise regularization, or unset it.")
        white = rows[kept] / np.sqrt(values[kept, None])
        turn = spectrum(white @ data @ white.T)[1].T
        to_axes = turn @ white
        powers = np.array([np.sum(to_axes @ each * to_axes, axis=1) for each in (data, noise)])
        passed = turn * (values / (values + loading))[kept] @ white
        precision = rows.T / (values + loading) @ rows
        field = Field.of(problem.head, passed)
        powers, falls = np.maximum(powers, 1e-12), spectra.sides[1].passband is None
        return cls(to_axes, field, powers, precision, loading / values.mean(), falls)

    def changes(self, filters: Array) -> tuple[Array, Array]:
        """At each point the largest change, in dB and signed, and the direction that has it."""
        data, noise = weighted_grams(filters, self.powers)
        floor = 10 * np.finfo(filters.dtype).eps
        (rise, up), (fall, down) = (
            best_fit(data, noise, floor * trace(noise)),
            best_fit(noise, data, floor * trace(data)),
        )
        size = 10 * np.log10(np.maximum(np.maximum(rise, fall), 1))
        return np.where(rise >= fall, size, -size), np.where((rise >= fall)[:, None], up, down)

    def sizes(self, filters: Array) -> Array:
        return self.sized(self.changes(filters)[0])

    def sized(self, changes: Array) -> Array:
        return np.asarray(np.abs(changes) if self.falls else np.maximum(changes, 0))

    def rule(self, problem: Problem) -> beamformer.Beamformer:
        """The common filter at any point, for whitened data."""
        to_channels = mixing(problem.noise)
        return beamformer.Beamformer.of_precision(to_channels.T @ self.precision @ to_channels)

    def unit_gain(self, field: Array) -> Array:
        """The filter that passes a dipole's field unchanged, and as little else as it can."""
        return np.asarray(beamformer.unit_gain_filters(field[None, None], self.precision)[0, 0])


@dataclass(frozen=True, eq=False)
class Peak:
    """A peak of the change in power. Its `field` and `filter` are on the channels.

    `parts` has the position and the size in dB of the peak itself, and then of each later peak that
    belongs to the same widespread rhythm.
    """

    position: Array
    orientation: Array
    field: Array
    filter: Array
    statistic: float
    p_value: float | None
    rises: bool
    parts: list[tuple[Array, float]]

    def power(self, cross_spectrum: Array) -> float:
        return float(self.filter @ cross_spectrum @ self.filter)
