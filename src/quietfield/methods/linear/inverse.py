"""The minimum-norm inverse operator, for a volume, a cortex or a plain array of lead fields.

For a whitened lead field G and a source covariance R, the currents are K·y with
K = R·Gᵀ·(G·R·Gᵀ + γ·I)⁻¹ (Sekihara 1994, eq. 5). dSPM and sLORETA rescale each point's rows of K,
and eLORETA chooses R. Lead fields and filters have the shape (points, directions, rank).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, spectrum, weighted_grams
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.small import powers, trace
from quietfield.head.model import Field
from quietfield.head.table import Table

DEPTH_LIMIT = 100.0  # the largest ratio of sensitivities that depth weighting compensates
BLOCK = 1024  # points

# Gives γ for the eigenvalues and eigenvectors of G·R·Gᵀ.
Regularization = Callable[[Array, Array], float]


def by_snr(snr: float) -> Regularization:
    """MNE's rule: γ is the mean eigenvalue times lambda2 = 1 / snr²."""
    return lambda values, _: float(values.mean() / snr**2)


def times(rows: Array, matrix: Array) -> Array:
    """(points, k, n) @ (n, m), as a single matrix product."""
    product = rows.reshape(-1, len(matrix)) @ matrix
    return np.asarray(product).reshape(*rows.shape[:2], matrix.shape[1])


@dataclass(frozen=True, eq=False)
class SourceCovariance:
    """The source covariance R at each point. The default is the identity.

    In a volume, R is a function of the point's lead field G, so it is defined between the grid's
    points too. With `depth` it is (tr(GᵀG) / `least_sensitivity`) to the power −`depth`, and at
    most 1. For eLORETA it is (Gᵀ·root·rootᵀ·G)^(−1/2). On a cortex, `nodes` (nodes, 3, 3) lists R.
    """

    depth: float = 0.0
    least_sensitivity: float = 0.0
    root: Array | None = None
    nodes: Array | None = None

    @classmethod
    def by_depth(cls, depth: float, sensitivities: Array) -> "SourceCovariance":
        return cls(depth, float(sensitivities.max()) / DEPTH_LIMIT)

    def weigh(self, gain: Array, exponent: float = 1.0) -> Array:
        """R to the power `exponent` times the lead field of points in a volume."""
        if self.root is not None:
            return np.asarray(matrix_power(gram(times(gain, self.root)), -exponent / 2) @ gain)
        if not self.depth:
            return gain
        gain = np.asarray(gain, float)
        sensitivity = np.maximum(trace(gram(gain)) / self.least_sensitivity, 1)
        return np.asarray(gain * sensitivity[:, None, None] ** (-self.depth * exponent))

    def lead_field(self, field: Field, points: Array) -> tuple[Array, Array]:
        """The directions (points, k, 3), and the lead field along them for `weigh`.

        On a cortex it has been multiplied by R already. All three directions are used there, as in
        MNE, including the one that MEG hardly sees.
        """
        if self.nodes is None:
            return field.as_computed(points)
        assert isinstance(field.head, Table)
        nearest = field.head.tree.query(points)[1]
        weighted = times(self.nodes[nearest] @ field.head.values[nearest], field.operator.T)
        return np.tile(np.eye(3), (len(points), 1, 1)), weighted


@dataclass(frozen=True, eq=False)
class Inverse:
    """(G·R·Gᵀ + γ·I)⁻¹ from the eigenvalues λ and eigenvectors of G·R·Gᵀ.

    `gains` are 1 / (λ + γ). The `prior` R takes lead fields in the coordinates of those
    eigenvectors.
    """

    values: Array
    vectors: Array
    gains: Array
    gamma: float
    prior: SourceCovariance

    @classmethod
    def of(
        cls, sensor_gram: Array, regularization: Regularization, prior: SourceCovariance
    ) -> "Inverse":
        """`sensor_gram` is G·R·Gᵀ. Its one eigendecomposition serves every γ."""
        values, vectors = spectrum(sensor_gram)
        gamma = regularization(values, vectors)
        gains = np.where(values > 1e-14 * values[0], 1 / np.maximum(values + gamma, 1e-300), 0)
        if prior.root is not None:
            prior = replace(prior, root=vectors.T @ prior.root)
        return cls(values, np.ascontiguousarray(vectors), gains, gamma, prior)

    def scale(self, kind: str, weighted: Array, floor: float = 1e-12) -> Array:
        """The matrices (points, k, k) that turn currents into the values of a map of that `kind`.

        `weighted` is R·Gᵀ in the eigenvectors' coordinates. dSPM divides by the noise's standard
        deviation, the root of tr(K·Kᵀ). sLORETA divides by the root of K·G·R / γ: by that matrix in
        a volume, and on a cortex by its trace, as MNE does.
        """
        count, k = weighted.shape[:2]
        if kind in ("current", "eloreta"):
            return np.tile(np.eye(k), (count, 1, 1))
        top = self.gains.max() or 1.0  # the gains may be too small for single precision
        exponent = 2 if kind == "dspm" else 1
        variance = top**exponent * weighted_grams(weighted, (self.gains[None] / top) ** exponent)[0]
        if kind == "sloreta":
            variance /= self.gamma or 1e-12 * self.values[0]
            if self.prior.nodes is None:
                return matrix_power(variance, -0.5, floor)
        total = trace(variance)
        return np.asarray(np.eye(k) / np.sqrt(np.where(total > 0, total, np.inf))[:, None, None])

    def filters(self, kind: str, weighted: Array, floor: float = 1e-12) -> Array:
        """The filters of a map, with the arguments of `scale` and in the same coordinates."""
        scaled = self.scale(kind, weighted, floor).astype(weighted.dtype) @ weighted
        return np.asarray(scaled * self.gains.astype(weighted.dtype))


@dataclass(frozen=True, eq=False)
class InverseOperator:
    """The filters of a map of `kind` at any point. `signal` is a root of the data's covariance."""

    kind: str
    inverse: Inverse
    signal: Array

    @property
    def is_moment(self) -> bool:
        return self.kind in ("current", "eloreta")

    def at(self, field: Field, points: Array) -> tuple[Array, Array]:
        inverse = self.inverse
        axes, gain = inverse.prior.lead_field(field, points)
        weighted = inverse.prior.weigh(times(gain, inverse.vectors))
        return axes, times(inverse.filters(self.kind, weighted), inverse.vectors.T)

    def activity(self, rows: Array) -> tuple[Array, Array]:
        power, directions = np.linalg.eigh(gram(rows @ self.signal))
        return power[:, -1], directions[..., -1]


def sensor_gram(count: int, rows_of: Callable[[slice], Array]) -> Array:
    """G·R·Gᵀ of `count` points. `rows_of` gives R^(1/2)·Gᵀ for a block of them."""

    def summed(part: slice) -> Array:
        total = np.zeros(())
        for block in blocks(part.stop - part.start, BLOCK // 4):
            rows = rows_of(slice(part.start + block.start, part.start + block.stop))
            total = total + gram(rows.reshape(-1, rows.shape[2]).T).astype(float)
        return total

    return np.asarray(np.sum(parallel_map(summed, blocks(count, count // 16 + 1)), axis=0))


def eloreta(gain: Array, regularization: Regularization, loose: Array) -> tuple[Array, Array]:
    """The fixed point of R = D·(Gᵀ·N·G)^(−1/2)·D with N = (G·R·Gᵀ + γ·I)⁻¹ (Pascual-Marqui 2007).

    `loose` (points, k, k) is D, the root of the orientations' prior. Returns each point's factor F,
    with R = F·Fᵀ, and a root of N. Both have an arbitrary scale. A `gain` in single precision gets
    MNE's 20 iterations at most; one in double precision is iterated until it is exact.
    """
    rounds, tolerance, floor = (20, 1e-3, 1e-6) if gain.dtype == "f4" else (100, 1e-9, 1e-12)
    factors = loose.copy()
    covariances = gram(factors)

    def weighted(block: slice) -> Array:
        return np.asarray(factors[block].mT.astype(gain.dtype) @ gain[block])

    def update(block: slice) -> None:
        factors[block] = loose[block] @ powers(gram(times(gain[block], root)), -0.25, floor)

    for _ in range(rounds):
        inverse = Inverse.of(sensor_gram(len(gain), weighted), regularization, SourceCovariance())
        root = (inverse.vectors * np.sqrt(inverse.gains / inverse.gains.max())).astype(gain.dtype)
        parallel_map(update, blocks(len(gain), BLOCK))
        factors /= np.sqrt(np.linalg.norm(gram(factors)))
        before, covariances = covariances, gram(factors)
        if np.linalg.norm(covariances - before) < tolerance:
            break
    return factors, root


def eloreta_in_volume(gain: Array, regularization: Regularization) -> SourceCovariance:
    free = np.tile(np.eye(gain.shape[1]), (len(gain), 1, 1))
    return SourceCovariance(root=eloreta(gain, regularization, free)[1])


def minimum_norm_filters(
    gain: Array, kind: str = "sloreta", snr: float = 3.0, depth: float = 0.0, floor: float = 1e-12
) -> Array:
    """The filters (points, k, rank) of `MinimumNorm` in a volume, for a whitened `gain`.

    `gain` has the same shape. sLORETA leaves out directions whose resolution is under `floor` times
    the point's best.
    """
    regularization = by_snr(snr)
    if kind == "eloreta":
        prior = eloreta_in_volume(gain, regularization)
    else:
        prior = SourceCovariance.by_depth(depth, trace(gram(gain)))
    total = sensor_gram(len(gain), lambda block: prior.weigh(gain[block], 0.5))
    inverse = Inverse.of(total, regularization, prior)
    vectors = inverse.vectors.astype(gain.dtype)
    weighted = inverse.prior.weigh(times(gain, vectors)).astype(gain.dtype, copy=False)
    return times(inverse.filters(kind, weighted, floor), vectors.T)
