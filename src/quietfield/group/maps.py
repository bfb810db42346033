"""A group's maps in MNI152: t at every place, and the mean current on the cortex over time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from quietfield.anatomy.cortex import SIDES, template_file
from quietfield.anatomy.grey import THINNEST
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.base.arrays import Array, transform
from quietfield.base.compute import blocks, parallel_map
from quietfield.core.estimate import SourceMap
from quietfield.core.source import Source
from quietfield.group.currents import SNR, whitened_gain
from quietfield.group.design import Design
from quietfield.group.lattice import STEP, lattice
from quietfield.group.permutation import PermutationTest
from quietfield.group.person import Person
from quietfield.methods.linear.inverse import minimum_norm_filters, times

BLOCK = 2048  # places that are tested at once
PEOPLE_AT_ONCE = 8
ON_CORTEX = 0.004  # metres from the middle of the template's cortex
DEPTH = 0.8  # the exponent of depth weighting, as in MNE
ABOUT_SOURCES = 0.5  # the prior variance's share near the sources; the rest covers the cortex


@dataclass(frozen=True, eq=False)
class Maps:
    """The maps of one contrast."""

    t: SourceMap
    mean: SourceMap


def t_map(currents: Array, test: PermutationTest, places: Array) -> SourceMap:
    """t along each place's best direction (Hotelling's T), for `currents` (points, people, 3).

    Each permutation chooses its own directions, so the threshold allows for that choice.
    """
    t_values, maxima = [], []
    for block in blocks(len(places), BLOCK):
        values = lattice().between(currents, places[block]).swapaxes(0, 1)
        own, _, largest = test.run(values, best_direction=True)
        t_values.append(own.astype(float))
        maxima.append(largest)
    threshold = test.null(np.max(maxima, axis=0)).threshold
    return SourceMap("t", places, np.concatenate(t_values), threshold=threshold)


def effect_sizes(
    people: Sequence[Person],
    noises: Sequence[Array],
    effects: Sequence[Sequence[Array]],
    design: Design,
    sources: Sequence[Source],
) -> tuple[Array, Array]:
    """Two maps (contrasts, grid points, bins) in A·m: the effect's magnitude, and people's RMS.

    The second is the root mean square of people's own currents, which needs no common polarity. The
    currents are depth-weighted minimum norm on the cortex. Half of the prior's variance lies around
    the `sources`, so the map shows them as well as whatever they do not explain.
    """
    numbers = np.flatnonzero(_from_cortex(lattice().points) <= STEP)
    prior = _prior(lattice().points[numbers], sources)
    shape = len(numbers), 3, len(effects), effects[0][0].shape[1]
    total = np.zeros((len(design.weights), *shape), np.float32)
    power = np.zeros((len(numbers), *shape[2:]), np.float32)

    def currents(index: int) -> Array:
        gain, whitener = whitened_gain(people[index], noises[index], numbers)
        sensitivity = np.sum(gain**2, axis=(1, 2))
        sensitivity = np.maximum(sensitivity, sensitivity.max() / 100)
        roots = np.sqrt(prior / sensitivity**DEPTH).astype(np.float32)[:, None, None]
        rows = roots * minimum_norm_filters(roots * gain, "current", SNR)
        data = whitener @ np.hstack([1e9 * own[index] for own in effects])
        return times(rows, data.astype(np.float32)).reshape(shape)

    for block in blocks(len(people), PEOPLE_AT_ONCE):
        own = np.array(parallel_map(currents, range(len(people))[block]))
        total += np.tensordot(design.weights[:, block].astype(np.float32), own, 1)
        power += np.einsum("npxcb,npxcb->pcb", own, own) / len(people)
    both = np.zeros((2, len(effects), len(lattice().points), shape[3]), np.float32)
    both[0][:, numbers] = np.sqrt(np.einsum("qpxcb,qpxcb->cpb", total, total))
    both[1][:, numbers] = np.sqrt(power).swapaxes(0, 1)
    return 1e-9 * both[0], 1e-9 * both[1]


def mean_map(name: str, sizes: Array, significant: Array, places: Array) -> SourceMap:
    """The `sizes` (lattice's points, bins) at those `places` that lie on the cortex.

    Its values are the root mean square over the `significant` bins, or over all if there is none.
    """
    series = np.zeros((len(places), sizes.shape[1]), np.float32)
    on_cortex = _from_cortex(places) <= ON_CORTEX
    series[on_cortex] = lattice().between(sizes, places[on_cortex])
    chosen = series[:, significant] if significant.any() else series
    return SourceMap.over_time(name, places, np.sqrt(np.mean(chosen**2, 1, float)), series)


def _prior(points: Array, sources: Sequence[Source]) -> Array:
    """Each point's variance. A source's part follows its region, widened by the grid's step."""
    prior = np.full(len(points), (1 - ABOUT_SOURCES) / len(points))
    for source in sources:
        assert source.covariance is not None
        apart = points - source.position
        precision = np.linalg.inv(source.covariance + STEP**2 * np.eye(3))
        bump = np.exp(-np.vecdot(apart @ precision, apart) / 2)
        # A source far from the cortex has little weight on it, which is not scaled up.
        prior += ABOUT_SOURCES / len(sources) * bump / max(bump.sum(), 5)
    return prior


def _from_cortex(places: Array) -> Array:
    from scipy.spatial import KDTree

    return np.asarray(KDTree(_cortex()).query(places, distance_upper_bound=2 * STEP)[0])


@cache
def _cortex() -> Array:
    """fsaverage5's vertices halfway through the cortex, without the medial wall."""
    halves = []
    for side in SIDES:
        middle = (template_file("white", side)[0] + template_file("pial", side)[0]) / 2e3
        halves.append(middle[template_file("thick", side) > THINNEST])
    return transform(MNI305_TO_152, np.vstack(halves))
