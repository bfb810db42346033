"""The prior on sources, as a density over one that is uniform in all that a dipole has.

    log p = Σ_d (l_d − κ) + Σ_pairs log(1 + w) − Σ_{d<e} c(|x_d − x_e|)

Each source costs κ. With anatomy, l is the log density of its place and of its moment, and w is
how much likelier two dipoles are as one mirror pair than as two strangers. c keeps two
dipoles from sharing one area. Without anatomy, all three are 0.
"""

import math
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.compute import jitable
from quietfield.head.expected import BRAIN, Anatomy
from quietfield.model.likelihood import State, dot
from quietfield.model.source import (
    CONTINUOUS,
    STRENGTH_STEP,
    STRENGTHS,
    Record,
    squared_distance,
)
from quietfield.model.space import Geometry

FURTHER = 3.0  # nats more for each source after the first: the model errs only beside a source
USUAL_MOMENT, MOMENT_SPREAD = 25e-9, 1.0  # A·m, and the scale of its logarithm's Student's t(2)
PAIR_ODDS = 4.0  # of a mirror pair against one source, away from the midline
ASYMMETRY = 0.008  # metres along each axis, between a twin and the other's mirror image
IMBALANCE = 0.5  # the deviation of the log ratio of the twins' fields
MIDLINE = 0.015  # nearer to it, two sides are one source
AREA, CROWDING = 0.01, 12.0  # dipoles so many metres apart are one area: its nats against two


class Prior(NamedTuple):
    fewest: int
    most: int
    first: float  # κ of the first source
    cost: float  # and of each further one
    log_pair_odds: float
    anatomical: bool
    log_density: Array  # of places, on a lattice
    to_cell: Array  # (3, 4), from the head frame to that lattice
    mirror: Array  # (3, 4), to a place's mirror image
    peaks: Array  # (shapes,): a course's largest deviation at strength 0
    normals: Array = np.zeros((0, 3))  # (nodes, 3) of a person's own cortex, and else empty
    loose: float = 1.0


def mirror_of(anatomy: Anatomy | None) -> Array:
    to_mni = np.eye(4) if anatomy is None else anatomy.to_mni
    return np.asarray(np.linalg.solve(to_mni, np.diag([-1.0, 1, 1, 1]) @ to_mni)[:3])


def make_prior(
    geometry: Geometry,
    anatomy: Anatomy | None,
    counts: tuple[int, int],
    first: float,
    peaks: Array,
    normals: Array | None = None,
    loose: float = 1.0,
) -> Prior:
    """Points that the user chose, such as a cortex, are anatomy already, and all count alike."""
    log_density, to_cell = np.zeros((2, 2, 2)), np.zeros((3, 4))
    if anatomy is not None and not geometry.on_points:
        to_cell = (anatomy.to_cell @ anatomy.to_mni)[:3]
        density = anatomy.prior
        cells = np.rint(transform(to_cell, geometry.scan_points)).astype(int)
        usual = density[*np.clip(cells, 0, np.subtract(density.shape, 1)).T].mean()
        log_density = np.log(density / usual)
    to_cell, mirror = np.ascontiguousarray(to_cell), np.ascontiguousarray(mirror_of(anatomy))
    # κ guards the count. With that given, it would only favour twins over strangers.
    costs = (first, first + FURTHER) if counts[0] < counts[1] else (0.0, 0.0)
    return Prior(
        *counts,
        *costs,
        math.log(PAIR_ODDS),
        anatomy is not None,
        log_density,
        to_cell,
        mirror,
        peaks,
        np.zeros((0, 3)) if normals is None else np.ascontiguousarray(normals),
        float(loose),
    )


def pair_precision(prior: Prior, sources: Array) -> Array:
    """Roughly what ties twins together, in five numbers for each dipole. It only shapes steps."""
    count, turn = len(sources), prior.mirror[:, :3]
    precision = np.zeros((count, CONTINUOUS, count, CONTINUOUS))
    apart = np.linalg.norm(
        transform(prior.mirror, sources["position"])[:, None] - sources["position"], axis=2
    )
    for d, e in np.argwhere(np.triu(apart < 3 * ASYMMETRY, 1) & prior.anatomical):
        precision[[d, e], :3, [d, e], :3] += np.eye(3)
        precision[e, :3, d, :3], precision[d, :3, e, :3] = -turn, -turn.T
    return precision.reshape(CONTINUOUS * count, -1) / ASYMMETRY**2


@jitable
def _along(matrix: Array, axis: int, source: Record) -> float:
    own = matrix[axis]
    return float(dot(source.position, own) + own[3])


@jitable
def _within(value: float, size: int) -> float:
    return 0.0 if value < 0 else size - 1.000001 if value >= size - 1 else value


@jitable
def _log_own(prior: Prior, source: Record, moment: Array) -> float:
    """l: the place, interpolated on the lattice, the orientation and the moment."""
    table = prior.log_density
    x = _within(_along(prior.to_cell, 0, source), table.shape[0])
    y = _within(_along(prior.to_cell, 1, source), table.shape[1])
    z = _within(_along(prior.to_cell, 2, source), table.shape[2])
    total = 0.0
    for corner in range(8):
        i, j, k = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
        weight = (1 - math.fabs(x - i)) * (1 - math.fabs(y - j)) * (1 - math.fabs(z - k))
        total += weight * table[i, j, k]
    step = math.log(STRENGTH_STEP)
    size = math.log(prior.peaks[source.course] / USUAL_MOMENT) + source.strength * step
    size += math.log(dot(moment, moment)) / 2
    spread = 2.0 + (size / MOMENT_SPREAD) ** 2
    if len(
        prior.normals
    ):  # the direction of a Gaussian moment with `loose` variance along the cortex
        across = dot(prior.normals[source.node], source.orientation) ** 2
        total -= math.log(prior.loose) + 1.5 * math.log(across + (1 - across) / prior.loose)
    return total + math.log(STRENGTHS * step / MOMENT_SPREAD / (spread * math.sqrt(spread)))


@jitable
def _log_likeness(prior: Prior, one: Record, other: Record, ratio: float) -> float:
    """The log density of one twin's place, size and orientation, given the other's.

    Half of all twins point in mirrored directions, with a density of 5 cos⁴. The `ratio` of their
    energies is taken at the courses' mean, which stands in for the integral over them.
    """
    apart, side, other_side, cosine = 0.0, 0.0, 0.0, 0.0
    for x in range(3):
        image, other_image = _along(prior.mirror, x, one), _along(prior.mirror, x, other)
        apart += ((image - other.position[x]) ** 2 + (other_image - one.position[x]) ** 2) / 2
        side += (image - one.position[x]) ** 2 / 4
        other_side += (other_image - other.position[x]) ** 2 / 4
        for y in range(3):
            cosine += (
                (prior.mirror[x, y] + prior.mirror[y, x])
                / 2
                * one.orientation[x]
                * other.orientation[y]
            )
    if apart > 50 * ASYMMETRY**2:
        return -np.inf
    lateral = side * other_side / (side * other_side + MIDLINE**4)
    step = math.log(STRENGTH_STEP) / IMBALANCE
    widths = BRAIN / ASYMMETRY**3 * STRENGTHS * step / (2 * math.pi) ** 2
    gaussians = apart / ASYMMETRY**2 + (math.log(ratio) / 2 / IMBALANCE) ** 2
    return math.log(lateral * lateral * widths * (1 + 5 * cosine**4) / 2) - gaussians / 2


@jitable
def _crowding(one: Record, other: Record) -> float:
    apart = squared_distance(one.position, other.position)
    return CROWDING * math.exp(-apart / (2 * AREA**2))


@jitable
def log_prior(prior: Prior, state: State, count: int, fields: int) -> float:
    """A dipole has one twin at most: the likeliest pairs are taken first."""
    total, odds = -prior.first - prior.cost * (count - 1) if count else 0.0, state.matrix
    if not prior.anatomical:
        return total
    for d in range(count):
        odds[d, d] = _log_own(prior, state.sources[d], state.moments[d * fields])
        total += odds[d, d]
        for e in range(d):
            total -= _crowding(state.sources[d], state.sources[e])
            likeness = _log_likeness(
                prior, state.sources[d], state.sources[e], state.sizes[d] / state.sizes[e]
            )
            odds[d, e] = likeness + prior.log_pair_odds + prior.cost - (odds[d, d] + odds[e, e]) / 2
    taken = 0
    for _ in range(count // 2):
        best, pair = -np.inf, 0
        for d in range(count):
            for e in range(d):
                if odds[d, e] > best and not taken & (1 << d | 1 << e):
                    best, pair = odds[d, e], 1 << d | 1 << e
        total += math.log1p(math.exp(best))
        taken |= pair
    return total
