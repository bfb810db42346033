"""Noise-weighted minimum norm (Sekihara 1994), with dSPM, sLORETA and eLORETA."""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, least_squares
from quietfield.base.errors import InputError, option, require_choice, require_range
from quietfield.base.limits import require_memory
from quietfield.base.records import SPARSE
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate, SourceMap
from quietfield.core.source import along_main_axis
from quietfield.core.warning import warn
from quietfield.head.table import Table
from quietfield.methods.linear import corrected, source_priors
from quietfield.methods.linear.inverse import InverseOperator, Regularization, by_snr
from quietfield.methods.linear.operator_map import REMEDY, OperatorMap
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refined_peaks
from quietfield.methods.subspace.signal import count_sources, decompose

_MAPS = {
    "current": "current (A·m)",
    "dspm": "dSPM",
    "sloreta": "sLORETA",
    "eloreta": "eLORETA current (A·m)",
}


def chi_squared_rule(values: Array, power: Array) -> float:
    """The γ at which the misfit Σ power·(γ / (λ + γ))² equals the rank."""
    low, high = np.log(1e-12 * values[0]), np.log(1e3 * values[0])
    if power.sum() <= len(values):
        warn("map_of_noise")
    for _ in range(60):
        middle = (low + high) / 2
        too_much = np.sum(power / (1 + values / np.exp(middle)) ** 2) > len(values)
        low, high = (low, middle) if too_much else (middle, high)
    return float(np.exp(low))


@dataclass(frozen=True, kw_only=True)
class MinimumNormDetails(Details):
    gamma: float  # as a share of the largest eigenvalue
    loose: float | None = dataclasses.field(default=None, metadata=SPARSE)  # on a cortex


@dataclass(frozen=True, kw_only=True)
class MinimumNorm(Method):
    """Minimum norm, with dSPM, sLORETA and eLORETA: the smallest currents that explain the data.

    The reported sources are dipoles at the peaks of the map, with moments fitted to the data. The
    estimate is eq. 5 of Sekihara 1994, or its eq. 2 with white noise.

    Attributes:
        kind: The map. `current` is the magnitude of the currents, and is biased toward the surface.
            `dspm` and `sloreta` standardise the same currents; `eloreta` computes its own.
        gamma: The regularisation γ, as a share of the largest eigenvalue. 0 gives eq. 1.
        snr: Sets γ as MNE's lambda2 = 1 / snr² does. If neither is given, γ is chosen so that χ²
            equals the rank.
        depth: The exponent of depth weighting, from 0 to 1.
        loose: On a cortex, the variance of tangential currents relative to normal ones, as in MNE:
            0 fixes them to the normals, and 1 leaves them free. With `source_space="cortex"` the
            default is 0.2 on a person's own cortex, and 1 on the template's.
    """

    name: ClassVar[str] = "minimum-norm"
    by_sample: ClassVar[bool] = True
    counts_courses: ClassVar[bool] = True
    details_type: ClassVar[type[Details]] = MinimumNormDetails

    kind: str = "sloreta"
    gamma: float | None = None
    snr: float | None = None
    depth: float = 0.0
    loose: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("kind", self.kind, _MAPS)
        require_range("depth", self.depth, 0.0, 1.0)
        require_range("loose", 1 if self.loose is None else self.loose, 0.0, 1.0)
        require_range("gamma", self.gamma or 0, 0.0)
        require_range("snr", 1 if self.snr is None else self.snr, 1e-6)
        if self.gamma is not None and self.snr is not None:
            raise InputError("gamma and snr both set the regularisation. Give one.")
        if self.kind == "eloreta" and self.depth:
            raise InputError("eLORETA finds its own depth weights. Leave depth at 0.")

    def operator(self, problem: Problem) -> InverseOperator:
        """The inverse operator alone, which gives filters at any point."""
        loose, regularization = self._loose(problem), self._regularization(problem)
        if loose is None:
            inverse = source_priors.in_volume(problem, self.kind, self.depth, regularization)
        else:
            inverse = source_priors.on_cortex(problem, self.kind, self.depth, loose, regularization)
        eigenvalues, components = decompose(problem.whitened)
        return InverseOperator(self.kind, inverse, components * np.sqrt(eigenvalues))

    def solve(self, problem: Problem) -> Estimate:
        rank, grid, cortex = problem.noise.rank, problem.grid, problem.cortex
        problem.require_count(rank - 1, f"the data have rank {rank}")
        require_memory(len(grid) * len(problem.times), "The map over time", REMEDY)
        operator, loose = self.operator(problem), self._loose(problem)
        inverse, eigenvalues = operator.inverse, np.sum(operator.signal**2, axis=0)
        normals = cortex.normals[cortex.used] if cortex is not None and loose == 0 else None
        courses = OperatorMap(operator, problem.field, grid, problem.whitened, normals)
        values, largest = courses.summary()

        def cost(points: Array) -> Array:
            rows = operator.at(problem.field, points)[1]
            return np.asarray(-np.sum((rows @ operator.signal) ** 2, axis=(1, 2)))

        count = count_sources(problem, eigenvalues, self.test(problem), self.false_alarm_rate)
        positions = refined_peaks(problem, values, count, cost, spare=2)
        sources, heights = [], []
        if len(positions):
            axes, gain = problem.field.at(positions)
            moments = least_squares(gain.reshape(-1, rank), problem.whitened)
            sources = list(
                map(along_main_axis, positions, axes, moments.reshape(*gain.shape[:2], -1))
            )
            nearest = np.linalg.norm(grid - positions[:, None], axis=2).argmin(axis=1)
            heights = largest[nearest].tolist()
            if self.kind in ("current", "dspm"):
                warn("peaks_biased_in_depth", kind=self.kind)
        details = MinimumNormDetails(gamma=inverse.gamma / float(inverse.values[0]), loose=loose)
        maxima = corrected.of_filters(
            problem, courses.filters, inverse.vectors, self.false_alarm_rate
        )
        if maxima is not None:
            order = np.argsort([-source.amplitude for source in sources], kind="stable")
            details = replace(details, test=maxima.record(heights[index] for index in order))
        threshold = None if maxima is None else maxima.threshold
        passed = inverse.vectors * (inverse.values * inverse.gains)
        return Estimate(
            corrected.with_p_values(sources, heights, maxima),
            SourceMap(_MAPS[self.kind], grid, values, threshold, courses, largest),
            eigenvalues,
            details=details,
            modelled=passed @ (inverse.vectors.T @ problem.whitened),
            rule=operator,
        )

    def _loose(self, problem: Problem) -> float | None:
        """The relative variance of tangential currents, or None for a volume."""
        loose = problem.loose if self.loose is None else self.loose
        if problem.cortex is not None and loose is not None:
            assert isinstance(problem.head, Table)
            return 0.0 if problem.head.n_directions == 1 else loose
        if loose is not None and loose < 1:
            raise InputError(
                f"A volume has no normals, so {option('loose')} needs a cortex. Give "
                f"{option('source_space', 'cortex')}, or a forward solution on a surface."
            )
        return None

    def _regularization(self, problem: Problem) -> Regularization:
        if self.snr is not None:
            return by_snr(self.snr)

        def gamma(values: Array, vectors: Array) -> float:
            if self.gamma is not None:
                return float(self.gamma * values[0])
            power = np.mean((vectors.T @ problem.whitened) ** 2, axis=1)
            return chi_squared_rule(values, power / problem.excess)

        return gamma
