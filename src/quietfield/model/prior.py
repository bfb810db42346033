"""The prior on sources, as a density over one that is uniform in all parameters of a source.

    log p = Σ_d (l_d − κ) + Σ_pairs log(1 + w) − Σ_{d<e} c(|x_d − x_e|)

Each free source costs κ. With anatomy, l is the log density of its place, extent and moment, and w
is how much likelier two sources are as one mirror pair than as two unrelated ones. c keeps two
sources from sharing one area. Without anatomy, all three are 0.

A given site is as likely active as not. Its source has the site's density of places, and no cost.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.compute import jitable
from quietfield.head.expected import BRAIN, Anatomy
from quietfield.model.fields import cell_index, dot
from quietfield.model.likelihood import State
from quietfield.model.sites import Sites
from quietfield.model.source import (
    STRENGTH_STEP,
    STRENGTHS,
    Record,
    squared_distance,
)
from quietfield.model.space import Geometry

FURTHER = 1.5  # nats more for each source after the first: the model errs only beside a source
USUAL_MOMENT = 25e-9  # A·m
MOMENT_SPREAD = 1.0  # the scale of Student's t(2), for the moment's logarithm
COMPACT = 0.5  # the share of sources that are dipoles; the widths of patches share the rest
PAIR_ODDS = 4.0  # of a mirror pair against one source, away from the midline
ASYMMETRY = 0.008  # metres along each axis, between one side and the other's mirror image
IMBALANCE = 0.6  # the log ratio r of the two sides' fields has the density exp(−(r / this)⁴)
MIDLINE = 0.015  # nearer to it, two sides are one source
MIN_SEPARATION = 0.01  # metres
CROWDING = 12.0  # the log prior penalty for two sources much closer than that


class Prior(NamedTuple):
    fewest: int  # free sources
    most: int
    first: float  # κ of the first source
    cost: float  # and of each further one
    log_pair_odds: float
    anatomical: bool
    log_density: Array  # of places, on a lattice
    to_cell: Array  # (3, 4), from the head frame to that lattice
    mirror: Array  # (3, 4), to a place's mirror image
    peaks: Array  # (courses,): a course's largest deviation at strength 0
    log_extents: Array = np.zeros(1)
    sites: Sites = Sites()
    normals: Array = np.zeros((0, 3))  # (nodes, 3) of a person's own cortex, and else empty
    loose: float = 1.0

    @property
    def capacity(self) -> int:
        """The most sources of both kinds."""
        return self.most + len(self.sites.positions)


def extent_chances(count: int) -> Array:
    """The prior probability of each of so many extents."""
    return (
        np.append(COMPACT, np.full(count - 1, (1 - COMPACT) / (count - 1)))
        if count > 1
        else np.ones(1)
    )


def mirror_of(anatomy: Anatomy | None) -> Array:
    to_mni = np.eye(4) if anatomy is None else anatomy.to_mni
    return np.asarray(np.linalg.solve(to_mni, np.diag([-1.0, 1, 1, 1]) @ to_mni)[:3])


def make_prior(
    geometry: Geometry,
    anatomy: Anatomy | None,
    counts: tuple[int, int],
    first: float,
    peaks: Array,
    sites: Sites,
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
    # κ guards the count. With that given, it would only favour mirror pairs over unrelated sources.
    cost = first + FURTHER
    costs = (cost if len(sites.positions) else first, cost) if counts[0] < counts[1] else (0.0, 0.0)
    return Prior(
        *counts,
        *costs,
        math.log(PAIR_ODDS),
        anatomy is not None,
        log_density,
        to_cell,
        mirror,
        peaks,
        np.log(geometry.n_extents * extent_chances(geometry.n_extents)),
        sites,
        np.zeros((0, 3)) if normals is None else np.ascontiguousarray(normals),
        float(loose),
    )


def prior_precision(sources: Array, mirror: Array | None, site_precisions: Array) -> Array:
    """(sources, 3, sources, 3): roughly the curvature of the prior on places, to shape steps."""
    precision = np.zeros((len(sources), 3, len(sources), 3))
    if mirror is not None:
        for d, e in mirror_pairs(mirror, sources):
            precision[[d, e], :, [d, e]] += np.eye(3) / ASYMMETRY**2
            precision[e, :, d] = -mirror[:, :3] / ASYMMETRY**2
            precision[d, :, e] = -mirror[:, :3].T / ASYMMETRY**2
    given = np.flatnonzero(sources["site"])
    precision[given, :, given] += site_precisions[sources["site"][given] - 1]
    return precision


def mirror_pairs(mirror: Array, sources: Array) -> Array:
    """(pairs, 2): the free sources that lie near each other's mirror image."""
    positions, free = sources["position"], sources["site"] == 0
    apart = np.linalg.norm(transform(mirror, positions)[:, None] - positions, axis=2)
    return np.argwhere(np.triu(apart < 3 * ASYMMETRY, 1) & np.outer(free, free))


@jitable
def _log_place(prior: Prior, position: Array) -> float:
    """The log density of places, interpolated on its lattice."""
    table, total = prior.log_density, 0.0
    x = cell_index(prior.to_cell, 0, position, table.shape[0])
    y = cell_index(prior.to_cell, 1, position, table.shape[1])
    z = cell_index(prior.to_cell, 2, position, table.shape[2])
    for corner in range(8):
        i, j, k = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
        weight = (1 - math.fabs(x - i)) * (1 - math.fabs(y - j)) * (1 - math.fabs(z - k))
        total += weight * table[i, j, k]
    return total


@jitable
def _log_own(prior: Prior, source: Record, moment: Array) -> float:
    """l: the place of a free source, and the extent, the orientation and the moment of any."""
    total = prior.log_extents[source.extent]
    if not source.site:
        total += _log_place(prior, source.position)
    if len(prior.normals):  # of a Gaussian moment with `loose` variance along the cortex
        across = dot(prior.normals[source.node], source.orientation) ** 2
        total -= math.log(prior.loose) + 1.5 * math.log(across + (1 - across) / prior.loose)
    step = math.log(STRENGTH_STEP)
    size = math.log(prior.peaks[source.course] / USUAL_MOMENT) + source.strength * step
    size += math.log(dot(moment, moment)) / 2
    spread = 2.0 + (size / MOMENT_SPREAD) ** 2
    return float(total + math.log(STRENGTHS * step / MOMENT_SPREAD / (spread * math.sqrt(spread))))


@jitable
def log_mirror_density(apart: Any, side: Any, other_side: Any) -> Any:
    """The log density of one side's place given the other's, over that of the brain as a whole.

    The arguments are squared distances, as numbers or arrays: between the one place and the
    other's mirror image, and of each place from the midline.
    """
    lateral = side * other_side / (side * other_side + MIDLINE**4)
    peak = BRAIN / (2 * math.pi * ASYMMETRY**2) ** 1.5
    return np.log(lateral * lateral * peak + 1e-300) - apart / ASYMMETRY**2 / 2


@jitable
def log_balance(ratio: float) -> float:
    """How unlike a mirror pair two sides with that ratio of sizes are: 0 at 1, and −9 at 0.35."""
    return -((math.log(ratio) / IMBALANCE) ** 4)


@jitable
def _log_likeness(
    prior: Prior, one: Record, other: Record, course: Array, other_course: Array
) -> float:
    """The log density of one side's place, extent, size and orientation, given the other's.

    Half of all pairs point in mirrored directions, with a density of 5 cos⁴. The weaker side's
    size is that of the part of its time course which follows the stronger side's. It is taken at
    the courses' posterior means, which stand in for the integral over them.
    """
    mirror, here, there = prior.mirror, one.position, other.position
    apart, side, other_side, cosine = 0.0, 0.0, 0.0, 0.0
    for x in range(3):
        image = dot(here, mirror[x]) + mirror[x, 3]
        other_image = dot(there, mirror[x]) + mirror[x, 3]
        apart += ((image - there[x]) ** 2 + (other_image - here[x]) ** 2) / 2
        side += (image - here[x]) ** 2 / 4
        other_side += (other_image - there[x]) ** 2 / 4
        for y in range(3):
            cosine += (mirror[x, y] + mirror[y, x]) / 2 * one.orientation[x] * other.orientation[y]
    if apart > 50 * ASYMMETRY**2 or one.extent != other.extent or one.site + other.site:
        return -np.inf
    peak = STRENGTHS * math.log(STRENGTH_STEP) / (2 * math.gamma(1.25) * IMBALANCE)
    others = math.log(peak * len(prior.log_extents) * (1 + 5 * cosine**4) / 2)
    own, theirs = dot(course, course), dot(other_course, other_course)
    shared = (math.fabs(dot(course, other_course)) + 1) / ((own if own > theirs else theirs) + 1)
    others += log_balance(shared)
    return float(log_mirror_density(apart, side, other_side) + others)


@jitable
def _log_counts(prior: Prior, sources: Array, count: int) -> float:
    """The cost of the free sources, and the density of the others about their sites.

    The sources are in random order, and each draws its `site` from all that there are.
    """
    sites, free, taken = prior.sites, 0, 0
    total = count * math.log(1.0 + len(sites.positions))
    for d in range(count):
        site, position = sources[d].site - 1, sources[d].position
        if site < 0:
            free += 1
            total -= prior.first if free == 1 else prior.cost
        elif taken >> site & 1:
            return -np.inf
        else:
            taken |= 1 << site
            total += sites.log_peaks[site]
            for x in range(3):
                for y in range(3):
                    apart = position[x] - sites.positions[site, x]
                    other = position[y] - sites.positions[site, y]
                    total -= apart * sites.precisions[site, x, y] * other / 2
    for orders in range(free + 1, count + 1):
        total -= math.log(orders)
    return total


@jitable
def log_prior(prior: Prior, state: State, count: int, fields: int) -> float:
    """A source has one mirror source at most: the likeliest pairs are taken first.

    Only sides of a like size are a pair. So the prior can decide between a pair and one source in
    between, but a weak side beside a strong one costs as much as any further source.
    """
    sources, odds = state.sources, state.matrix
    total = _log_counts(prior, sources, count)
    if not prior.anatomical:
        return total
    for d in range(count):
        odds[d, d] = _log_own(prior, sources[d], state.moments[d * fields])
        total += odds[d, d]
        for e in range(d):
            apart = squared_distance(sources[d].position, sources[e].position)
            total -= CROWDING * math.exp(-apart / (2 * MIN_SEPARATION**2))
            value = _log_likeness(prior, sources[d], sources[e], state.means[d], state.means[e])
            odds[d, e] = value + prior.log_pair_odds + prior.cost - (odds[d, d] + odds[e, e]) / 2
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
