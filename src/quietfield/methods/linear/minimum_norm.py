"""Noise-weighted minimum norm (Sekihara 1994), with dSPM, sLORETA and eLORETA."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, least_squares, matrix_power, spectrum
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, option, require_choice, require_range
from quietfield.base.limits import require_memory
from quietfield.base.records import SPARSE
from quietfield.base.small import trace, turn
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate, Rule, SourceMap
from quietfield.core.source import along_main_axis
from quietfield.core.warning import warn
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.head.table import Table
from quietfield.methods.linear import corrected, cortical_norm
from quietfield.methods.linear.cortical_norm import DEPTH_LIMIT
from quietfield.methods.problem import Method, Problem
from quietfield.methods.refine import refined_peaks
from quietfield.methods.single import weighted_grams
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


@dataclass(frozen=True, eq=False)
class _Mapped:
    """`filters` give the map's values at the grid's points of those numbers."""

    rule: Rule
    currents: Array
    series: Array
    modelled: Array
    details: MinimumNormDetails
    filters: Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
class MinimumNorm(Method):
    """The smallest currents that explain the data (eq. 5; eq. 2 with white noise).

    The sources are dipoles at the peaks of the map, with moments fitted to the data.

    Attributes:
        kind: The map. `current` is the size of the currents themselves, and favours the
            surface. `dspm` and `sloreta` standardise the same currents; `eloreta` has its own.
        gamma: γ as a share of the largest eigenvalue; 0 gives eq. 1.
        snr: Sets γ as MNE's lambda2 = 1 / snr² does. With neither, γ makes χ² equal the rank.
        depth: The exponent of depth weighting, from 0 to 1.
        loose: On a cortex, the variance of currents along it over that of currents across it: 0
            fixes them to the normals, and 1 leaves them free. With `source_space="cortex"` the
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

    def solve(self, problem: Problem) -> Estimate:
        (rank, n_times), grid = problem.whitened.shape, problem.grid
        problem.require_count(rank - 1, f"the data have rank {rank}")
        require_memory(
            4 * len(grid) * n_times,
            "The map of currents",
            "Shorten the window, or choose a wider spacing.",
        )
        eigenvalues, components = decompose(problem.whitened)
        mapped = self._mapped(problem, components * np.sqrt(eigenvalues))
        values = np.sqrt(np.mean(mapped.series**2, axis=1))
        source_map = SourceMap(_MAPS[self.kind], grid, values, mapped.series, mapped.currents)

        def cost(points: Array) -> Array:
            rows = mapped.rule.at(problem.field, points)[1]
            return np.asarray(-np.sum((rows @ (components * eigenvalues**0.5)) ** 2, axis=(1, 2)))

        count = count_sources(problem, eigenvalues, self.test(problem), self.false_alarm_rate)
        positions = refined_peaks(problem, values, count, cost, spare=2)
        sources, heights = [], []
        if len(positions):
            axes, gain = problem.field.at(positions)
            moments = least_squares(gain.reshape(-1, rank), problem.whitened).reshape(
                *gain.shape[:2], -1
            )
            sources = list(map(along_main_axis, positions, axes, moments))
            nearest = np.linalg.norm(grid - positions[:, None], axis=2).argmin(axis=1)
            heights = np.abs(mapped.series[nearest]).max(axis=1).tolist()
            if self.kind in ("current", "dspm"):
                warn("peaks_biased_in_depth", kind=self.kind)
        details = mapped.details
        maxima = corrected.of_filters(problem, mapped.filters, self.false_alarm_rate)
        if maxima is not None:
            order = np.argsort([-source.amplitude for source in sources], kind="stable")
            details = replace(details, test=maxima.record(heights[index] for index in order))
            source_map = replace(source_map, threshold=maxima.threshold)
        return Estimate(
            corrected.with_p_values(sources, heights, maxima), source_map, eigenvalues,
            details=details, modelled=mapped.modelled, rule=mapped.rule,
        )  # fmt: skip

    def _mapped(self, problem: Problem, signal: Array) -> _Mapped:
        loose = problem.loose if self.loose is None else self.loose
        if problem.cortex is not None and loose is not None:
            return self._on_cortex(problem, signal, loose)
        if loose is not None and loose < 1:
            raise InputError(
                f"A volume has no normals, so {option('loose')} needs a cortex. Give "
                f"{option('source_space', 'cortex')}, or a forward solution on a surface."
            )
        return self._in_volume(problem, signal)

    def _on_cortex(self, problem: Problem, signal: Array, loose: float) -> _Mapped:
        cortex, white = problem.cortex, problem.whitened
        assert cortex is not None and isinstance(problem.head, Table)
        loose = 0.0 if problem.head.n_directions == 1 else loose
        found = cortical_norm.solve(
            problem, cortex, self.kind, loose, self.depth, partial(self._gamma, problem), signal
        )
        seen, scales = found.seen.reshape(-1, len(white)), found.rule.scales
        currents = (seen @ (found.back @ white)).reshape(len(scales), 3, -1)
        if loose:
            sizes = np.sqrt(np.einsum("pxt,pxt->pt", currents, currents))
        else:
            sizes = np.einsum("px,pxt->pt", cortex.normals[cortex.used], currents)
        return _Mapped(
            found.rule,
            currents,
            scales[:, None] * sizes,
            found.vectors * (found.values * found.gains) @ (found.vectors.T @ white),
            MinimumNormDetails(gamma=found.gamma / float(found.values[0]), loose=loose),
            found.filters,
        )

    def _in_volume(self, problem: Problem, signal: Array) -> _Mapped:
        (rank, n_times), grid, inverse = problem.whitened.shape, problem.grid, self._invert(problem)
        rule, data = Standardized(self.kind, inverse, signal), inverse.vectors.T @ problem.whitened
        currents, series = np.empty((len(grid), 3, n_times)), np.empty((len(grid), n_times))
        quick = problem.field.through(inverse.vectors.T).for_scan(grid)
        loads = inverse.gains[:, None] * data
        size = np.abs(loads).max() or 1.0  # they may be too small for single precision
        loads, single = loads / size, (loads / size).astype(np.float32)

        def fill(block: slice) -> None:
            axes, gain = quick.as_computed(grid[block])
            weighted = inverse.prior.apply(gain, 1.0)
            moments = weighted.reshape(-1, rank) @ (single if weighted.dtype == "f4" else loads)
            moments = moments.reshape(*gain.shape[:2], n_times)
            turn(
                size * axes.mT, size * rule.scale(weighted), moments, currents[block], series[block]
            )

        parallel_map(fill, blocks(len(grid), BLOCK_POINTS))
        field = problem.field.for_scan(grid)
        return _Mapped(
            rule,
            currents,
            series,
            inverse.vectors @ ((inverse.values * inverse.gains)[:, None] * data),
            MinimumNormDetails(gamma=inverse.gamma / float(inverse.values[0])),
            lambda numbers: rule.at(field, grid[numbers])[1],
        )

    def _invert(self, problem: Problem) -> "Inverse":
        """Eq. 5 is Tikhonov's rule on whitened data, so one eigendecomposition serves every γ."""
        prior, cached = Prior(), None
        if self.depth:
            sensitivity = problem.field.scan(problem.grid, lambda _, gain: trace(gram(gain)))
            prior = Prior(self.depth, sensitivity.max() / DEPTH_LIMIT)
        if self.kind == "eloreta":
            require_memory(
                3 * len(problem.grid) * problem.noise.rank, "eLORETA", "Choose a wider spacing."
            )
            cached = problem.field.scan(problem.grid, lambda _, gain: gain)
        previous = np.zeros(())
        for _ in range(100):
            total = _source_gram(problem, prior, cached)
            values, vectors = spectrum(total)
            gamma = self._gamma(problem, values, vectors)
            gains = np.where(values > 1e-14 * values[0], 1 / np.maximum(values + gamma, 1e-300), 0)
            total = total / np.trace(total)
            if cached is None or np.linalg.norm(total - previous) < 1e-9 * np.linalg.norm(total):
                break
            previous, prior = total, Prior(root=vectors * np.sqrt(gains * values.mean()))
        return Inverse(
            values,
            np.ascontiguousarray(vectors),
            gains,
            gamma,
            prior if prior.root is None else Prior(root=vectors.T @ prior.root),
        )

    def _gamma(self, problem: Problem, values: Array, vectors: Array) -> float:
        if self.gamma is not None:
            return float(self.gamma * values[0])
        if self.snr is not None:
            return float(values.mean() / self.snr**2)
        power = np.mean((vectors.T @ problem.whitened) ** 2, axis=1)
        return chi_squared_rule(values, power / problem.excess)


@dataclass(frozen=True, eq=False)
class Prior:
    """Each point's source covariance R, as a function of its gain G.

    It is the sensitivity to the power −`depth`, or for eLORETA (G·root·rootᵀ·Gᵀ)^(−1/2).
    """

    depth: float = 0.0
    least_sensitivity: float = 0.0
    root: Array | None = None

    def apply(self, gain: Array, exponent: float) -> Array:
        """R ** exponent times the gain."""
        if self.root is not None:
            seen = (gain.reshape(-1, gain.shape[2]) @ self.root).reshape(gain.shape)
            return np.asarray(matrix_power(gram(seen), -exponent / 2) @ gain)
        if not self.depth:
            return gain
        gain = np.asarray(gain, float)
        sensitivity = np.maximum(trace(gram(gain)) / self.least_sensitivity, 1)
        return np.asarray(gain * sensitivity[:, None, None] ** (-self.depth * exponent))


@dataclass(frozen=True, eq=False)
class Inverse:
    """The eigenvalues and vectors of G·R·Gᵀ, and `gains` = 1 / (λ + γ)."""

    values: Array
    vectors: Array
    gains: Array
    gamma: float
    prior: Prior


@dataclass(frozen=True, eq=False)
class Standardized:
    """The filters that give a map of `kind`. `signal` is a root of the data's covariance."""

    kind: str
    inverse: Inverse
    signal: Array

    @property
    def is_moment(self) -> bool:
        return self.kind in ("current", "eloreta")

    def at(self, field: Field, points: Array) -> tuple[Array, Array]:
        (axes, gain), vectors = field.at(points), self.inverse.vectors
        gain = (gain.reshape(-1, len(vectors)) @ vectors).reshape(gain.shape)
        weighted = self.inverse.prior.apply(gain, 1.0)
        scaled = (self.scale(weighted) @ weighted * self.inverse.gains).reshape(-1, len(vectors))
        return axes, (scaled @ vectors.T).reshape(gain.shape)

    def activity(self, rows: Array) -> tuple[Array, Array]:
        power, directions = np.linalg.eigh(gram(rows @ self.signal))
        return power[:, -1], directions[..., -1]

    def scale(self, weighted: Array) -> Array:
        """(points, k, k): from currents to the map's values, for R·G in the axes of `vectors`."""
        inverse, (count, k) = self.inverse, weighted.shape[:2]
        if self.is_moment:
            return np.tile(np.eye(k), (count, 1, 1))
        top = inverse.gains.max() or 1.0
        if self.kind == "sloreta":
            # Over γ, the map is free of units and on MNE's scale.
            resolution = top * weighted_grams(weighted, inverse.gains[None] / top)[0]
            return matrix_power(resolution / (inverse.gamma or 1e-12 * inverse.values[0]), -0.5)
        noise = top**2 * trace(weighted_grams(weighted, (inverse.gains[None] / top) ** 2)[0])
        return np.asarray(np.eye(k) / np.sqrt(np.where(noise > 0, noise, np.inf))[:, None, None])


def _source_gram(problem: Problem, prior: Prior, cached: Array | None) -> Array:
    """G·R·Gᵀ, summed in blocks. Without weights, the sum is whitened once and not each point."""
    plain, field = cached is None and not prior.depth, problem.field.for_scan(problem.grid)

    def part(block: slice) -> Array:
        total = np.zeros(())
        for inner in blocks(block.stop - block.start, BLOCK_POINTS):
            points = problem.grid[block][inner]
            if plain:
                gain = np.asarray(field.head.gain(points)[1], float)
            else:
                gain = prior.apply(
                    field.at(points)[1] if cached is None else cached[block][inner], 0.5
                )
            rows = gain.reshape(-1, gain.shape[2])
            total = total + rows.T @ rows
        return total

    total = np.sum(
        parallel_map(part, blocks(len(problem.grid), len(problem.grid) // 16 + 1)), axis=0
    )
    return np.asarray(problem.field.operator @ total @ problem.field.operator.T if plain else total)
