"""The linearly constrained minimum variance beamformer (Van Veen 1997)."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum, unit
from quietfield.base.errors import InputError, require_choice, require_range, warn
from quietfield.head.model import Field
from quietfield.methods.estimate import Estimate, SourceMap, along_main_axis, least_squares
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refined_peaks
from quietfield.methods.subspace import best_fit, count_sources, decompose, trace

_MAPS = {
    "activity-index": "neural activity index",
    "variance": "variance (A²·m²)",
    "noise": "noise variance (A²·m²)",
}


def trace_of_inverse(matrices: Array) -> Array:
    """Of each k × k matrix, k ≤ 3; zero for one that is singular."""
    size, total = matrices.shape[-1], trace(matrices)
    scaled = matrices / np.where(total > 0, total, 1)[:, None, None]
    minors = {1: 1.0, 2: 1.0, 3: (1 - np.sum(scaled**2, axis=(1, 2))) / 2}[size]
    determinant = np.linalg.det(scaled)
    return np.asarray(minors / np.where(determinant > 1e-18, determinant * total, np.inf))


@dataclass(frozen=True, kw_only=True)
class Lcmv(Method):
    """Filters that pass one point and let as little else through as they can.

    Attributes:
        covariance: `trials` takes all samples of all trials, `latency` one latency across
            trials, and `average` the samples of the average. `auto` is `trials` if there are any.
        latency: For `latency`, in seconds. By default the middle of the window.
        regularization: What is added to the whitened covariance's diagonal, as a share of its
            mean. By default it follows from the noise and from how few the samples are.
        orientation: `vector` (eq. 23), `best` for a scalar filter along the most active
            direction, or a direction (x, y, z) for a scalar filter along it.
        weights: Of `Result.filters`: `unit-gain` gives A·m, and `unit-noise-gain` deviations of
            one trial's noise. Sources' moments are always in A·m.
        map: `activity-index` (eq. 27), `variance` (eq. 24) or `noise` (eq. 26). Sources are
            always the peaks of the activity index.
    """

    name: ClassVar[str] = "lcmv"

    covariance: str = "auto"
    latency: float | None = None
    regularization: float | None = None
    orientation: str | tuple[float, float, float] = "vector"
    weights: str = "unit-gain"
    map: str = "activity-index"

    def __post_init__(self) -> None:
        require_choice("covariance", self.covariance, ("auto", "trials", "latency", "average"))
        require_choice("weights", self.weights, ("unit-gain", "unit-noise-gain"))
        require_choice("map", self.map, _MAPS)
        if self.regularization is not None:
            require_range("regularization", self.regularization, 0.0)
        if isinstance(self.orientation, str):
            require_choice("orientation", self.orientation, ("vector", "best"))
        elif (
            np.shape(self.orientation) != (3,) or not 0 < np.linalg.norm(self.orientation) < np.inf
        ):
            raise InputError("orientation must be 'vector', 'best' or a direction (x, y, z).")
        else:
            object.__setattr__(self, "orientation", tuple(map(float, self.orientation)))

    def solve(self, problem: Problem) -> Estimate:
        rank = problem.noise.rank
        problem.require_count(rank - 1, f"the data have rank {rank}")
        samples, nave = self._samples(problem)
        values, vectors, loading = self._covariance(problem, samples)
        # In the covariance's own axes its inverse is diagonal, so one product serves both terms.
        field = Field(problem.head, vectors.T @ problem.field.operator / np.sqrt(nave))
        scan = partial(self._spectra, 1 / (values + loading))
        variance, noise = field.scan(problem.grid, scan).T
        noise = noise * (1 + loading)  # so that pure noise has an index of 1

        def cost(points: Array) -> Array:
            source, background = scan(*field.at(points)).T
            return np.asarray(background / np.maximum(source, 1e-300) + (source == 0))

        def unit_gain(points: Array) -> tuple[Array, Array]:
            axes, gain = self._oriented(1 / (values + loading), *field.at(points))
            passed = gain / (values + loading)
            return axes, matrix_power(
                passed @ gain.swapaxes(1, 2), -1
            ) @ passed @ vectors.T / np.sqrt(nave)

        def weights(points: Array) -> tuple[Array, Array]:
            axes, rows = unit_gain(points)
            if self.weights == "unit-gain":
                return axes, rows
            rows = axes.swapaxes(1, 2) @ rows if axes.shape[1] > 1 else rows
            return np.tile(np.eye(3), (len(axes), 1, 1)) if axes.shape[1] > 1 else axes, unit(
                rows
            ) / np.sqrt(nave)

        index = variance / np.where(noise > 0, noise, np.inf)
        eigenvalues = decompose(problem.whitened)[0]
        count = count_sources(problem, eigenvalues)
        if problem.n_sources is None and nave > 1:
            count = max(count, _induced(problem, values, samples.shape[1]))
        positions = refined_peaks(problem, index, count, cost, spare=8)
        sources, heights = [], []
        if len(positions):
            axes, rows = unit_gain(positions)
            sources = list(map(along_main_axis, positions, axes, rows @ problem.whitened))
            heights = (1 / cost(positions) / (1 + loading)).tolist()
        if heights and min(heights) < 1.5:
            warn(
                f"A peak of the activity index is only {min(heights):.2f} times the noise's, so "
                "its place is doubtful. Correlated sources cancel in a beamformer: try bayes."
            )
        shown = {"activity-index": index, "variance": variance, "noise": noise / (1 + loading)}[
            self.map
        ]
        details = {"samples": samples.shape[1], "loading": loading, "activity_index": heights}
        modelled = _explained(problem, positions)
        return Estimate(
            sources,
            SourceMap(_MAPS[self.map], problem.grid, shown),
            eigenvalues,
            details=details,
            modelled=modelled,
            weights=weights,
        )

    def _samples(self, problem: Problem) -> tuple[Array, int]:
        """Samples with unit noise, and how many of their like are averaged in the data."""
        if self.covariance == "average" or (self.covariance == "auto" and problem.trials is None):
            return problem.whitened, 1
        if problem.trials is None:
            raise InputError(
                f"covariance={self.covariance!r} needs single trials. Give Epochs, or choose "
                "'average'."
            )
        trials, times = problem.whitened_trials(), problem.times
        if self.covariance != "latency":
            return np.hstack(list(trials)), len(trials)
        latency = times.mean() if self.latency is None else self.latency
        slack = np.ptp(times) / max(len(times) - 1, 1) + 1e-9
        require_range(
            "latency, in seconds,", latency, float(times[0] - slack), float(times[-1] + slack)
        )
        return trials[:, :, np.argmin(np.abs(times - latency))].T, len(trials)

    def _covariance(self, problem: Problem, samples: Array) -> tuple[Array, Array, float]:
        """Eigenvalues and vectors of eq. 30, and the loading.

        An evoked response may stay on one side of zero all through a short window, and eq. 30
        would take it off with the mean. So only a given `regularization` gets that as printed.
        """
        rank, count = samples.shape
        if self.regularization is not None and count > 1:
            values, vectors = spectrum(np.cov(samples))
        else:
            values, vectors = spectrum(gram(samples) / count)
        independent = count if self.covariance == "latency" else max(1.0, count * problem.bandwidth)
        if independent < 2 * rank:
            warn(
                f"The data covariance has about {independent:.0f} independent samples for a rank "
                f"of {rank}; it wants {2 * rank} or more. The filters lean on regularisation, and "
                "resolve less. Give single trials or a longer window."
            )
        if self.regularization is None:
            # Sampling error lets a filter cancel its own source; the more so, the stronger that is.
            few = rank / independent
            return values, vectors, float(0.05 + few + min(few, 1) * 0.02 * values[0])
        loading = float(self.regularization * values.mean())
        if not values[-1] + loading > 1e-12 * values[0]:
            raise InputError(
                f"The covariance of {count} samples is singular at rank {rank}. Raise "
                "regularization, or leave it unset."
            )
        return values, vectors, loading

    def _oriented(self, precision: Array, axes: Array, gain: Array) -> tuple[Array, Array]:
        """The directions that the filters pass, and the gain along them."""
        if self.orientation == "vector":
            return axes, gain
        if self.orientation == "best":
            total = (gain * precision) @ gain.swapaxes(1, 2)
            along = best_fit(gram(gain), total, 1e-14 * trace(total))[1][:, None]
            along = along * np.sign(along @ axes @ [0.3, 0.5, 0.8] + 1e-300)[..., None]
            return along @ axes, along @ gain
        direction = unit(np.array(self.orientation))
        along = (axes @ direction)[:, None]
        return np.tile(direction, (len(axes), 1, 1)), along @ gain * (
            np.linalg.norm(along, axis=2, keepdims=True) > 1e-6
        )

    def _spectra(self, precision: Array, axes: Array, gain: Array) -> Array:
        """(points, 2): the variance (eq. 24) and the noise's (eq. 26), for whitened gain."""
        gain = self._oriented(precision, axes, gain)[1]
        return np.column_stack(
            [
                trace_of_inverse((gain * precision) @ gain.swapaxes(1, 2)),
                trace_of_inverse(gram(gain)),
            ]
        )


def _induced(problem: Problem, values: Array, count: int) -> int:
    """How many components stand well out in single trials, even if they cancel in the average."""
    ratio = len(values) / max(1.0, count * problem.bandwidth)
    ratio += len(values) / (problem.noise.origin.n_samples * problem.bandwidth or np.inf)
    return min(int(np.sum(values > 4 * (1 + np.sqrt(ratio)) ** 2)), 5)


def _explained(problem: Problem, positions: Array) -> Array:
    if not len(positions):
        return np.zeros(problem.whitened.shape)
    gain = problem.field.at(positions)[1].reshape(-1, problem.noise.rank)
    return np.asarray(gain.T @ least_squares(gain, problem.whitened))
