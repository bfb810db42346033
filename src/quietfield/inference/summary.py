"""From samples to sources. These functions sum the posterior up, and change nothing in it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks
from quietfield.core.estimate import SourceMap
from quietfield.core.posterior import Explanation
from quietfield.core.source import CHI2_95, Region, peak_sign
from quietfield.head.patches import AREAS
from quietfield.inference.chain import Draws
from quietfield.inference.labels import assign, live
from quietfield.model.space import Geometry

COURSE_SAMPLES, REGION_POINTS = 200, 500
STANDS_FOR = 2 * CHI2_95  # a dipole within this χ² of a source's region stands for that source
RIVAL = 0.05  # the least probability of an explanation that is worth giving
# Both were set on simulated sources in real heads. `HIDDEN` must stay below `RIVAL`.
COUNT_POWER = 0.7  # of the posterior's odds between counts
HIDDEN = 0.03  # the chance of one more source than the model can show
BEGUN = 0.2  # of its peak: a source is active above that


class HasCourses(Protocol):
    def draw_courses(self, sources: Array, levels: Array, rng: np.random.Generator) -> Array: ...

    def active_steps(self, sources: Array) -> Array: ...

    def adopt(self, sources: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Course:
    """`steps` (draws, 2) has the first and the last sample of activity in each draw."""

    vector: Array  # (3, times): the mean moment, of which `moment` lies along `orientation`
    orientation: Array
    moment: Array
    band: Array
    steps: Array


def center(points: Array) -> Array:
    """The geometric median."""
    middle = np.median(points, axis=0)
    for _ in range(30):
        weights = 1 / (np.linalg.norm(points - middle, axis=1) + 1e-7)
        middle = weights @ points / weights.sum()
    return np.asarray(middle)


def spread_about(points: Array, middle: Array) -> Array:
    """A covariance, scaled so that its 95 % ellipsoid about `middle` holds 95 % of the points."""
    apart = points - middle
    covariance = apart.T @ apart / len(points) + 1e-14 * np.eye(3)
    for _ in range(2):  # the shape is that of the 95 %, whatever the rest does
        distances = squared_distances(apart, covariance)
        core = apart[distances <= np.quantile(distances, 0.95)]
        covariance = core.T @ core / len(core) + 1e-14 * np.eye(3)
    size = float(np.quantile(squared_distances(apart, covariance), 0.95))
    return np.asarray(covariance * max(size / CHI2_95, 1e-3))


def squared_distances(apart: Array, covariance: Array) -> Array:
    return np.asarray(np.vecdot(apart @ np.linalg.inv(covariance), apart))


def region(points: Array) -> Region:
    some = points[np.linspace(0, len(points) - 1, REGION_POINTS).astype(int)]
    return Region(some, np.full(len(some), 1 / len(some)))


def extent(shares: Array) -> tuple[float, tuple[float, float]]:
    """The median area of active cortex and its 90 % interval, from each extent's probability.

    Each extent stands for its range of `AREAS`, over which the area's logarithm is uniform.
    """
    least, most = np.log(AREAS.T)
    edges = np.unique([least, most])
    below = np.clip((edges[:, None] - least) / (most - least), 0, 1) @ shares
    low, middle, high = np.exp(np.interp([0.05, 0.5, 0.95], below, edges)).tolist()
    return middle, (low, high)


def existence(draws: Draws, position: Array, covariance: Array) -> float:
    """The share of samples with a dipole that stands for this source."""
    near = squared_distances(draws.sources["position"] - position, covariance) < STANDS_FOR
    return float(np.mean((near & live(draws)).any(axis=1)))


def count_probabilities(counts: Array, most: int, is_exact: bool) -> Array:
    """The probability of 0 to `most` sources, from the samples' counts.

    In a real head the model is wrong in ways that it does not know, and its own odds between counts
    are too sure. So they are tempered, and a source may be hidden in the forward-model error.
    """
    shares = np.bincount(counts, minlength=most + 1) / len(counts)
    if is_exact:
        return shares
    shares = shares**COUNT_POWER / np.sum(shares**COUNT_POWER)
    hidden = HIDDEN * shares[:-1]
    return np.asarray(shares - np.append(hidden, 0) + np.append(0, hidden))


def explanations(draws: Draws, chances: Array) -> list[Explanation]:
    """Where the dipoles lie for each likely count, the likeliest first."""
    found = []
    for count in np.argsort(-chances, kind="stable")[: np.sum(chances >= RIVAL)]:
        own = Draws(*(each[draws.counts == count] for each in draws))
        places = np.take_along_axis(own.sources["position"], assign(own, count)[..., None], axis=1)
        middles = np.reshape([center(each) for each in places.swapaxes(0, 1)], (-1, 3))
        found.append(Explanation(float(chances[count]), middles))
    return found


def vector_moments(
    model: HasCourses,
    geometry: Geometry,
    draws: Draws,
    chosen: Array,
    samples: Array,
    rng: np.random.Generator,
) -> Array:
    """(sources, samples, 2, 3, times): each moment's mean, and a draw, as the sensors see it."""
    moments: dict[int, Array] = {}
    for count in np.unique(draws.counts[samples]):
        alike = np.flatnonzero(draws.counts[samples] == count)
        for block in blocks(len(alike), 32):
            own = samples[alike[block]]
            drawn = model.draw_courses(draws.sources[own, :count], draws.levels[own], rng)
            picked = np.take_along_axis(drawn, chosen[own][:, None, :, None, None], axis=2)
            moments.update(zip(alike[block], picked, strict=True))
    in_order = np.array([moments[index] for index in range(len(samples))])
    sources = draws.sources[samples[:, None], chosen[samples]]
    points = sources["position"].reshape(-1, 3)
    seen = geometry.visible(points, np.eye(3)).reshape(len(samples), 1, -1, 3, 3)
    return np.asarray((seen @ in_order).transpose(2, 0, 1, 3, 4))


def course(vectors: Array) -> Course:
    """A source is active where it has a fifth of its peak, and twice its own uncertainty."""
    mean = vectors[:, 0].mean(axis=0)
    orientation = np.linalg.eigh(mean @ mean.T)[1][:, -1]
    orientation = orientation * peak_sign(orientation @ mean)
    moment, drawn = orientation @ mean, orientation @ vectors[:, 1]
    shapes = np.abs(drawn) / np.maximum(np.abs(drawn).max(axis=1, keepdims=True), 1e-300)
    clear = np.abs(moment) >= np.minimum(2 * drawn.std(axis=0), np.abs(moment).max())
    above = (shapes >= np.where(clear, BEGUN, 1.0)) | (shapes == 1)
    steps = np.column_stack([above.argmax(axis=1), len(moment) - 1 - above[:, ::-1].argmax(axis=1)])
    return Course(mean, orientation, moment, np.quantile(drawn, [0.025, 0.975], axis=0), steps)


def probability_map(grid: Array, points: Array, n_samples: int) -> SourceMap:
    """The chance that a source lies nearer to each grid point than to any other."""
    from scipy.spatial import KDTree

    nearest = KDTree(grid).query(points)[1]
    shares = np.bincount(nearest, minlength=len(grid)) / n_samples
    return SourceMap("probability", grid, np.minimum(shares, 1))
