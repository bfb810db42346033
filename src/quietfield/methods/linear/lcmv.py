"""The linearly constrained minimum variance beamformer (Van Veen 1997)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, least_squares, spectrum
from quietfield.base.errors import InputError, require_choice, require_range
from quietfield.core.details import Details, ResponseTest
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.source import along_main_axis
from quietfield.core.warning import warn
from quietfield.methods.linear import corrected
from quietfield.methods.linear.beamformer import Beamformer
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refined_peaks
from quietfield.methods.subspace.signal import count_sources, decompose, noise_ceiling

_MAPS = {
    "activity-index": "neural activity index",
    "variance": "variance (A²·m²)",
    "noise": "noise variance (A²·m²)",
}


@dataclass(frozen=True, kw_only=True)
class LcmvDetails(Details):
    """The covariance's sample count and diagonal loading, and each peak's activity index."""

    samples: int
    loading: float
    activity_index: list[float]


@dataclass(frozen=True, kw_only=True)
class Lcmv(Method):
    """The LCMV beamformer (Van Veen 1997). Equation numbers refer to that paper.

    Each filter passes one point with unit gain, and as little other activity as possible.

    Attributes:
        covariance: Which samples give the data covariance. `trials` uses all samples of all trials,
            `latency` one latency across trials, and `average` the samples of the average. `auto`
            uses `trials` if there are any, unless the response shows only in the average.
        latency: The time for `covariance="latency"`, in seconds. By default the window's middle.
        regularization: The diagonal loading of the whitened covariance, as a share of its mean
            eigenvalue. By default it is set from the noise and the number of samples.
        orientation: `vector` (eq. 23), `best` for a scalar filter along the most active direction,
            or a direction (x, y, z) for a scalar filter along it.
        weights: The scaling of `Result.filters`. `unit-gain` gives A·m, and `unit-noise-gain` gives
            standard deviations of one trial's noise. Sources' moments are always in A·m.
        map: `activity-index` (eq. 27), `variance` (eq. 24) or `noise` (eq. 26). Sources are always
            the peaks of the activity index.
    """

    name: ClassVar[str] = "lcmv"
    counts_courses: ClassVar[bool] = True
    details_type: ClassVar[type[Details]] = LcmvDetails

    covariance: str = "auto"
    latency: float | None = None
    regularization: float | None = None
    orientation: str | tuple[float, float, float] = "vector"
    weights: str = "unit-gain"
    map: str = "activity-index"

    def __post_init__(self) -> None:
        super().__post_init__()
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

    def test(self, problem: Problem) -> ResponseTest | None:
        if self.covariance == "average":
            return problem.response(self.false_alarm_rate)
        return problem.response_or_power(self.false_alarm_rate)

    def solve(self, problem: Problem) -> Estimate:
        rank = problem.noise.rank
        problem.require_count(rank - 1, f"the data have rank {rank}")
        eigenvalues = decompose(problem.whitened)[0]
        test = self.test(problem)
        count = count_sources(problem, eigenvalues, test, self.false_alarm_rate)
        covariance = self._covariance(problem, eigenvalues[:count])
        is_open = problem.n_sources is None and (count or problem.power_p_value is None)
        if is_open and covariance.nave > 1 and problem.conditions is None:
            count = max(count, covariance.standing_out(problem))
        loading = self._loading(covariance)
        rule = Beamformer(
            covariance.values, covariance.vectors, loading, covariance.nave, self.orientation,
            self.weights == "unit-noise-gain",
        )  # fmt: skip
        # In the covariance's own axes its inverse is diagonal, so one product serves both terms.
        field = problem.field.through(covariance.vectors.T / np.sqrt(covariance.nave))
        variance, noise = field.scan(problem.grid, rule.spectra, as_computed=True).T
        noise = noise * (1 + loading)  # so that pure noise has an index of 1

        def cost(points: Array) -> Array:
            source, background = rule.spectra(*field.at(points)).T
            return np.asarray(background / np.maximum(source, 1e-300) + (source == 0))

        index = variance / np.where(noise > 0, noise, np.inf)
        positions = refined_peaks(problem, index, count, cost, spare=8)
        sources, heights = [], []
        if len(positions):
            axes, rows = rule.unit_gain(*problem.field.at(positions))
            sources = list(map(along_main_axis, positions, axes, rows @ problem.whitened))
            heights = (1 / cost(positions) / (1 + loading)).tolist()
        if heights and min(heights) < 1.5:
            warn("activity_index_low", index=min(heights))
        shown = {"activity-index": index, "variance": variance, "noise": noise / (1 + loading)}[
            self.map
        ]
        samples = self._samples(problem) if covariance.nave > 1 else None
        maxima = corrected.of_activity_index(
            problem, samples, loading, self.orientation != "vector", self.false_alarm_rate
        )
        order = np.argsort([-source.amplitude for source in sources], kind="stable")
        details = LcmvDetails(
            samples=covariance.count,
            loading=loading,
            activity_index=heights,
            test=None if maxima is None else maxima.record(heights[index] for index in order),
        )
        threshold = maxima.threshold if maxima and self.map == "activity-index" else None
        modelled = _explained(problem, positions)
        return Estimate(
            corrected.with_p_values(sources, heights, maxima),
            SourceMap(_MAPS[self.map], problem.grid, shown, threshold=threshold),
            eigenvalues,
            details=details,
            modelled=modelled,
            rule=rule,
        )

    def _covariance(self, problem: Problem, evoked: Array) -> "_Covariance":
        """The covariance to use. `evoked` are the average's eigenvalues that count as sources."""
        if self.covariance == "average" or (self.covariance == "auto" and problem.trials is None):
            covariance = self._of_average(problem)
        elif problem.trials is None:
            raise InputError(
                f"covariance={self.covariance!r} needs single trials. Give Epochs, or choose "
                "'average'."
            )
        else:
            covariance = self._of_trials(problem, len(problem.trials))
            hidden = evoked / covariance.nave < covariance.least_seen(problem)
            if hidden.any():
                hidden = evoked[hidden] > noise_ceiling(problem, self.false_alarm_rate)
            if hidden.any():
                return self._instead(problem, covariance, len(hidden) == len(evoked))
        if covariance.independent < 2 * problem.noise.rank:
            warn(
                "covariance_few_samples",
                independent=covariance.independent,
                rank=problem.noise.rank,
                of_trials=covariance.nave > 1,
            )
        return covariance

    def _instead(
        self, problem: Problem, covariance: "_Covariance", all_hidden: bool
    ) -> "_Covariance":
        """What to use where a response shows in the average, but not in the trials' covariance."""
        if all_hidden and self.covariance == "auto" and not covariance.standing_out(problem):
            warn("filters_from_average")
            return self._of_average(problem)
        warn("response_hidden_in_trials")
        return covariance

    def _of_average(self, problem: Problem) -> "_Covariance":
        return self._of_moments(*_moments(problem.whitened), 1, problem.bandwidth)

    def _of_trials(self, problem: Problem, nave: int) -> "_Covariance":
        if self.covariance != "latency":
            return self._of_moments(*problem.trial_moments, nave, problem.bandwidth)
        samples = problem.whitened_trials(self._samples(problem))[..., 0].T
        return self._of_moments(*_moments(samples), nave, 1.0)

    def _samples(self, problem: Problem) -> slice:
        """The samples of each trial that enter the covariance."""
        if self.covariance != "latency":
            return slice(None)
        times = problem.times
        latency = times.mean() if self.latency is None else self.latency
        slack = np.ptp(times) / max(len(times) - 1, 1) + 1e-9
        require_range(
            "latency, in seconds,", latency, float(times[0] - slack), float(times[-1] + slack)
        )
        at = int(np.argmin(np.abs(times - latency)))
        return slice(at, at + 1)

    def _of_moments(
        self, mean: Array, second: Array, count: int, nave: int, bandwidth: float
    ) -> "_Covariance":
        """The sample covariance (eq. 30).

        An evoked response may keep one sign throughout a short window, and eq. 30 would then remove
        it with the mean. So the mean is subtracted only if `regularization` is given.
        """
        if self.regularization is not None and count > 1:
            second = (second - np.outer(mean, mean)) * count / (count - 1)
        return _Covariance(*spectrum(second), count, max(1.0, count * bandwidth), nave)

    def _loading(self, covariance: "_Covariance") -> float:
        values = covariance.values
        if self.regularization is None:
            # Sampling error lets a filter cancel its own source, and more so for a stronger source.
            few = len(values) / covariance.independent
            return float(0.05 + few + min(few, 1) * 0.02 * values[0])
        loading = float(self.regularization * values.mean())
        if not values[-1] + loading > 1e-12 * values[0]:
            raise InputError(
                f"The covariance of {covariance.count} samples is singular at rank {len(values)}. "
                "Raise regularization, or leave it unset."
            )
        return loading


def _moments(samples: Array) -> tuple[Array, Array, int]:
    return samples.mean(axis=1), gram(samples) / samples.shape[1], samples.shape[1]


@dataclass(frozen=True, eq=False)
class _Covariance:
    """The data covariance of `count` samples with unit noise, by its eigendecomposition.

    The localized data are an average of `nave` trials that each have this covariance.
    """

    values: Array
    vectors: Array
    count: int
    independent: float
    nave: int

    def _error(self, problem: Problem) -> float:
        """The relative sampling error, √(rank / samples), of this covariance and the noise's."""
        of_noise = problem.noise.origin.n_samples * problem.bandwidth or np.inf
        return float(np.sqrt(len(self.values) * (1 / self.independent + 1 / of_noise)))

    def least_seen(self, problem: Problem) -> float:
        """The power, relative to the noise, below which sampling error hides a component."""
        return min(10 * self._error(problem), 4.0)

    def standing_out(self, problem: Problem) -> int:
        """How many components stand well out, even if they cancel in the average."""
        return min(int(np.sum(self.values > 4 * (1 + self._error(problem)) ** 2)), 5)


def _explained(problem: Problem, positions: Array) -> Array:
    if not len(positions):
        return np.zeros(problem.whitened.shape)
    gain = problem.field.at(positions)[1].reshape(-1, problem.noise.rank)
    return np.asarray(gain.T @ least_squares(gain, problem.whitened))
