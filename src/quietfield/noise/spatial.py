"""The models that are white in time: `white`, `diagonal` and `spatial`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, spectrum
from quietfield.noise.model import NoiseModel
from quietfield.noise.rank import Subspace
from quietfield.noise.samples import covariance

RIDGES = np.logspace(-7, 2, 37)


@dataclass(frozen=True)
class Shrinkage:
    """Eigenvalues λ of the channels' correlation become `scale`·(λ + `ridge`)."""

    ridge: float = 0.0
    scale: float = 1.0

    def __call__(self, values: Array) -> Array:
        return np.asarray(self.scale * (values + self.ridge))


def white(variances: Array, space: Subspace) -> NoiseModel:
    """One level for each sensor type."""
    levels = {kind: variances[space.types == kind].mean() for kind in np.unique(space.types)}
    return NoiseModel("white", space.whitener(np.array([levels[kind] for kind in space.types])))


def diagonal(variances: Array, space: Subspace) -> NoiseModel:
    return NoiseModel("diagonal", space.whitener(variances))


def spatial(values: Array, rows: Array, shrinkage: Shrinkage) -> NoiseModel:
    """From the `components` of a covariance."""
    return NoiseModel("spatial", rows / np.sqrt(shrinkage(values))[:, None])


def components(matrix: Array, space: Subspace) -> tuple[Array, Array]:
    """Variances and channel weights of the principal components of standardised channels.

    They are taken inside the subspace, so shrinkage cannot refill a null space.
    """
    standardize = space.whitener(np.diag(matrix))
    values, vectors = spectrum(standardize @ matrix @ standardize.T)
    return values, vectors.T @ standardize


def any_whitener(matrix: Array, space: Subspace, shrinkage: Shrinkage) -> Array:
    """The whitener of `spatial` up to a rotation, which saves finding the components."""
    from scipy.linalg import solve_triangular

    ridge = (shrinkage.ridge + 1e-13) * len(matrix) / space.rank * np.diag(matrix)
    rows = space.basis.T * space.scale
    lower = np.linalg.cholesky(shrinkage.scale * rows @ (matrix + np.diag(ridge)) @ rows.T)
    return np.asarray(solve_triangular(lower, rows, lower=True, check_finite=False))


class Training(list[Array]):
    """Stretches that several models are fitted to, which keep their principal components."""

    found: tuple[Array, Array] | None = None


def principal(stretches: Iterable[Array], space: Subspace) -> tuple[Array, Array]:
    """The `components` of the stretches' covariance."""
    kept = stretches if isinstance(stretches, Training) else Training()
    kept.found = kept.found or components(covariance(stretches), space)
    return kept.found


def choose_shrinkage(fitted: Sequence[Array], held_out: Sequence[Array]) -> Shrinkage:
    """The likeliest shrinkage, from each fold's variances in its own and in held-out samples."""
    shrunk = np.concatenate(fitted) + RIDGES[:, None]
    scales = np.mean(np.concatenate(held_out) / shrunk, axis=1)
    best = int(np.argmin(np.log(scales) + np.log(shrunk).mean(axis=1)))
    return Shrinkage(float(RIDGES[best]), float(scales[best]))


def leave_one_out(parts: Sequence[tuple[Array, int]]) -> list[Array]:
    """From each part's products and count: the covariance without each, then that of all."""
    total, count = sum(part[0] for part in parts), sum(part[1] for part in parts)
    return [(total - own) / max(count - n, 1) for own, n in [*parts, (np.zeros(()), 0)]]


def left_out_shrinkage(
    parts: Sequence[tuple[Array, int]], folds: Sequence[tuple[Array, Array]]
) -> Shrinkage:
    """The shrinkage with which the components of `leave_one_out` best predict the left-out part."""
    tested = [
        (values, np.sum(rows @ own * rows, axis=1) / n)
        for (values, rows), (own, n) in zip(folds, parts, strict=False)
        if n
    ]
    return choose_shrinkage(*zip(*tested, strict=True))


def assumed_shrinkage(values: Array, n_samples: float) -> Shrinkage:
    """The shrinkage for a covariance without its samples. There is none if it had many."""
    regular = values[-1] > 1e-10 * values[0]
    if regular and not 1 < n_samples < 10 * len(values):
        return Shrinkage()
    typical = float(np.median(values[values > 1e-10 * values[0]]))
    return Shrinkage(typical * min(1.0, len(values) / max(n_samples, 1)) / 2)
