"""From matched samples to sources."""

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.estimate import SourceMap
from quietfield.core.source import CHI2_95, peak_sign
from quietfield.methods.bayes.chain import Draws
from quietfield.methods.dipoles.model import Model

COURSE_SAMPLES = 240
BEST_SAMPLES = 100


def center_and_covariance(points: Array) -> tuple[Array, Array]:
    """The geometric median, and a covariance scaled so that its 95 % ellipsoid holds 95 %."""
    center = np.median(points, axis=0)
    for _ in range(30):
        center = np.average(
            points, axis=0, weights=1 / (np.linalg.norm(points - center, axis=1) + 1e-6)
        )
    apart = points - center
    covariance = apart.T @ apart / len(points) + 1e-14 * np.eye(3)
    for _ in range(2):  # the shape is that of the 95 %, whatever the rest does
        distances = np.sum(apart @ np.linalg.inv(covariance) * apart, axis=1)
        core = apart[distances <= np.quantile(distances, 0.95)]
        covariance = core.T @ core / len(core) + 1e-14 * np.eye(3)
    distances = np.sum(apart @ np.linalg.inv(covariance) * apart, axis=1)
    return center, covariance * max(float(np.quantile(distances, 0.95)) / CHI2_95, 1e-3)


def vector_moments(
    model: Model, flat: Draws, chosen: Array, samples: Array, rng: np.random.Generator
) -> list[Array]:
    """For each source, (samples, 2, 3, times): its moment's mean, and a draw, in each sample."""
    from scipy.linalg.blas import dtrsv

    dipoles, coefficients, owners = [], [], []
    for sample in samples:
        rows = flat.rows[sample, : flat.counts[sample]]
        if not len(rows) or (courses := model.courses(rows)) is None:
            continue
        drawn, present = courses.mean.copy(), chosen[sample] >= 0
        normal = rng.standard_normal(len(courses.factor)) * np.sqrt(courses.scale)
        drawn[courses.active] += dtrsv(courses.factor.T, normal)
        dipoles += list(rows[chosen[sample, present]])
        coefficients += list(np.stack([courses.mean, drawn], axis=1)[chosen[sample, present]])
        owners += np.flatnonzero(present).tolist()
    if not dipoles:
        return []
    orientations, moments = model.moments(np.array(dipoles), np.swapaxes(coefficients, 0, 1))
    vectors = orientations[:, None, :, None] * moments.swapaxes(0, 1)[:, :, None]
    return [vectors[np.equal(owners, source)] for source in range(chosen.shape[1])]


def course(vectors: Array) -> tuple[Array, Array, Array]:
    """The orientation, the mean moment along it, and its 95 % band."""
    mean = vectors[:, 0].mean(axis=0)
    orientation = np.linalg.eigh(mean @ mean.T)[1][:, -1]
    orientation = orientation * peak_sign(orientation @ mean)
    return (
        orientation,
        orientation @ mean,
        np.quantile(orientation @ vectors[:, 1], [0.025, 0.975], axis=0),
    )


def probability_map(grid: Array, points: Array, n_samples: int) -> SourceMap:
    """The chance that a source lies nearer to each grid point than to any other."""
    from scipy.spatial import KDTree

    nearest = KDTree(grid).query(points)[1]
    return SourceMap(
        "probability", grid, np.minimum(np.bincount(nearest, minlength=len(grid)) / n_samples, 1)
    )
