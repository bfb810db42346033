"""Time as a few modes: the response's own time courses, and smooth ones for faint sources.

Everything is done on data that are whitened in time. So a filter that noise and signal share
cancels, and neither it nor the sampling rate need be known.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, complement, spectrum
from quietfield.model.probes import Probes
from quietfield.noise import temporal as in_time
from quietfield.noise.model import NoiseModel, require_length

STOP_BAND = 1e-3  # of the noise's strongest course; no estimate of its spectrum holds below that
PASS_BAND = 1e-2  # likewise; a faint source has passed the filter only above that
LENGTHS = (1 / 16, 1 / 6)  # of the window: the correlation lengths of a faint source's course
FAINT = 60.0  # its χ²
LEAST = 16.0  # the χ² of the faintest source, which is level 0
SPREADS = (0.05, 0.2, 0.5)  # the field across a source's orientation, over that along it
EDGE = 1.3  # real noise reaches this far past the largest eigenvalue of Gaussian noise
MOST_SIGNAL, MOST_SMOOTH = 12, 14  # modes
FEWEST_FOR_LEVEL = 6


@dataclass(frozen=True, eq=False)
class Response:
    """A window's `data` (channels, times), whose noise is `temperature` times the whitener's.

    `is_calibrated` says whether that temperature was measured on enough windows of noise.
    """

    data: Array
    whitener: Array
    temperature: float
    probes: Probes
    is_calibrated: bool


@dataclass(frozen=True, eq=False)
class Modes:
    """`data @ projection` are the coefficients, and `coefficients @ basis.T` is a course."""

    projection: Array  # (times, modes)
    basis: Array  # (times, modes)
    noise: Array  # (modes, rank): each coefficient's variance
    signal: Array  # (modes,): the response's energy, in units of that noise's mean
    faint: Array  # (lengths, modes): shares of a faint source's energy
    n_clear: int  # the first modes, which are strong enough for the forward model's error to show

    @cached_property
    def variances(self) -> Array:
        """(shapes, modes): a source follows the response, is one part of it, or is faint."""
        shapes = list(self.faint)
        if self.signal.any():
            whole, even = self.signal / self.signal.sum(), np.sqrt(self.signal)
            part = even / even.sum() + self.faint[0] * FAINT / self.signal[self.signal > 0].min()
            shapes = [whole + self.faint[0] / self.signal.sum(), part / part.sum(), *shapes]
        return np.asarray(LEAST * np.maximum(shapes, 1e-18))

    @property
    def across(self) -> Array:
        """(spreads, the response's modes): the variance across a source's orientation."""
        even = np.sqrt(self.signal[self.signal > 0])
        return np.asarray(LEAST * np.outer(np.square(SPREADS), even / even.sum()))

    @property
    def peaks(self) -> Array:
        return np.asarray(np.sqrt(np.max(self.variances @ self.basis.T**2, axis=1)))


@dataclass(frozen=True, eq=False)
class Band:
    """The noise's courses in a window, strongest first, with their variances."""

    temporal: Array
    values: Array
    vectors: Array

    @classmethod
    def of(cls, noise: NoiseModel, n_times: int) -> "Band":
        require_length(noise, n_times)
        white = np.eye(1, n_times)
        temporal = white if noise.temporal is None else in_time.crop(noise.temporal, n_times)
        return cls(temporal, *spectrum(in_time.dense(temporal.mean(axis=0, keepdims=True))[0]))

    @cached_property
    def deviations(self) -> Array:
        return np.asarray(np.sqrt(self.values + STOP_BAND * self.values[0]))

    @property
    def size(self) -> float:
        """The number of independent samples in the window."""
        return float(np.sum(self.values / self.deviations**2))

    @cached_property
    def _faint(self) -> Array:
        """(lengths, times, times): the whitened covariance of a faint course, of trace 1."""
        steps = (np.arange(len(self.values)) + 0.5) / len(self.values)
        passed = self.vectors * np.sqrt(self.values / (self.values + PASS_BAND * self.values[0]))
        lags = np.exp(-0.5 * ((steps - steps[0]) / np.array(LENGTHS)[:, None]) ** 2)
        covariances = passed.T @ in_time.dense(lags * (lags > 1e-30)) @ passed
        return np.asarray(covariances / np.einsum("ktt->k", covariances)[:, None, None])

    def modes(self, rank: int, response: Response | None = None) -> Modes:
        """For a window's data, or for a window that is not yet seen."""
        signal, turn, n_clear = np.zeros(0), np.zeros((len(self.values), 0)), 0
        temperature = 1.0
        if response is not None:
            (signal, turn, n_clear), temperature = self._signal(response), response.temperature
        rest = complement(turn)
        if rest.size:
            power, smooth = spectrum(rest.T @ self._faint[0] @ rest)
            kept = np.flatnonzero(power > 0.003)[:MOST_SMOOTH]
            turn = np.hstack([turn, rest @ smooth[:, kept]])
        projection = self.vectors / self.deviations @ turn
        noise = np.einsum("kjj->jk", in_time.project(self.temporal, projection))
        noise = noise + STOP_BAND * self.values[0] * np.sum(projection**2, axis=0)[:, None]
        faint = np.sum(self._faint @ turn * turn, axis=1)
        return Modes(
            projection / np.sqrt(temperature),
            self.vectors * self.deviations @ turn * np.sqrt(temperature),
            np.broadcast_to(noise, (len(noise), rank)),
            np.pad(signal, (0, len(noise) - len(signal))),
            faint / faint.sum(axis=1, keepdims=True),
            n_clear,
        )

    def _signal(self, response: Response) -> tuple[Array, Array, int]:
        """The energies and whitened courses of the components that noise cannot reach.

        Further ones are sought in the directions that the brain's fields take, which hold less
        noise. The last value is the number of the former, or of all if there are none.
        """
        spread = self.modes(len(response.whitener)).noise.mean(axis=0)
        whitener = response.whitener / np.sqrt(spread)[:, None]
        both = whitener @ response.data @ (self.vectors / self.deviations)
        both /= np.sqrt(response.temperature)
        energies, courses = self._above_noise(both)
        if len(energies) and not response.is_calibrated:  # they could be background
            return energies, courses, len(energies)
        left = both - both @ courses @ courses.T
        weaker, further = self._above_noise(response.probes.subspace(whitener).T @ left)
        signal = np.append(energies, weaker)[:MOST_SIGNAL]
        return signal, np.hstack([courses, further])[:, :MOST_SIGNAL], len(energies) or len(signal)

    def _above_noise(self, white: Array) -> tuple[Array, Array]:
        _, values, right = np.linalg.svd(white, full_matrices=False)
        values, rank, size, level = values**2, len(white), self.size, 1.0
        if (count := min(rank, int(size))) >= FEWEST_FOR_LEVEL:
            level = max(level, float(np.median(values[:count])) / max(rank, size))
        strong = np.flatnonzero(values > EDGE * level * (np.sqrt(rank) + np.sqrt(size)) ** 2)
        strong = strong[:MOST_SIGNAL]
        return values[strong] - level * rank, right[strong].T
