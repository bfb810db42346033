"""Groups of new dipoles for the sampler to try, with their exact density.

A group comes from the prior, or from the Gaussian about a seed: some or all dipoles of a peak of
the posterior. Seeds are fixed throughout a round of sampling. Densities are over the uniform one.
"""

import math
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable
from quietfield.inference.chance import normal, pick, uniform
from quietfield.model.fields import dot
from quietfield.model.source import (
    CONTINUOUS,
    STRENGTHS,
    Record,
    squared_distance,
)
from quietfield.model.space import POINTS
from quietfield.model.target import Target

FROM_PRIOR = 0.1
SAME_RANGE = 0.7
STRENGTH_REACH = 3


class Seeds(NamedTuple):
    """Those of m dipoles are `first[m]` up to `first[m + 1]`, and their `chances` sum to 1.

    Five numbers place each dipole: a shift, and a step along the two `frames` that lie across
    its orientation. They are `roots` times unit normals. `inverses` undo that.
    """

    first: Array
    chances: Array
    sources: Array  # (seeds, dipoles)
    frames: Array  # (seeds, dipoles, 2, 3)
    choices: Array  # (seeds, dipoles, strengths·shapes·spreads): their chances
    roots: Array  # (seeds, CONTINUOUS·dipoles, CONTINUOUS·dipoles)
    inverses: Array
    reaches: Array  # (seeds, dipoles): the distance at which each Gaussian is cut off
    log_peaks: Array  # of each Gaussian's density
    work: Array  # (CONTINUOUS·dipoles,), one for each chain


@jitable
def choose(rng: Array, chances: Array) -> int:
    left = uniform(rng)
    for index in range(len(chances) - 1):
        left -= chances[index]
        if left < 0:
            return index
    return len(chances) - 1


@jitable
def draw_range(rng: Array, steps: int, source: Record) -> None:
    one, other = pick(rng, steps + 1), pick(rng, steps)
    other += other >= one
    source.start, source.stop = (one, other) if one < other else (other, one)


@jitable
def nearest(sources: Array, count: int, position: Array) -> int:
    """Which of the first `count` sources lies nearest to the position."""
    best, least = 0, np.inf
    for i in range(count):
        apart = squared_distance(sources[i].position, position)
        if apart < least:
            best, least = i, apart
    return best


@jitable
def _reaches(seeds: Seeds, index: int, d: int, source: Record) -> bool:
    apart = squared_distance(seeds.sources[index, d].position, source.position)
    return bool(apart <= seeds.reaches[index, d] ** 2)


@jitable
def draw(rng: Array, target: Target, seeds: Seeds, sources: Array) -> bool:
    """Fill `sources` with new ones. False if one has left its own seed's reach."""
    space, count, index = target.space, len(sources), -1
    if count and seeds.first[count] < seeds.first[count + 1] and uniform(rng) >= FROM_PRIOR:
        index = seeds.first[count]
        index += choose(rng, seeds.chances[index : seeds.first[count + 1]])
    normals, kept = seeds.work[: CONTINUOUS * count], True
    for i in range(len(normals)):
        normals[i] = normal(rng)
    for d in range(count):
        source = sources[d]
        draw_range(rng, target.terms.steps, source)
        if index < 0:
            _draw_uniform(rng, target, source)
        else:
            _draw_about(rng, target, seeds, index, d, normals, source)
            kept &= nearest(seeds.sources[index], count, source.position) == d
            kept &= _reaches(seeds, index, d, source)
        length = math.sqrt(dot(source.orientation, source.orientation))
        for x in range(3):
            source.orientation[x] /= length
            if space.kind == POINTS:
                source.position[x] = space.points[source.node, x]
    return kept


@jitable
def _draw_uniform(rng: Array, target: Target, source: Record) -> None:
    space, prior, box = target.space, target.prior, target.space.box
    source.node = pick(rng, len(space.points)) if space.kind == POINTS else 0
    source.extent = pick(rng, len(prior.log_extents))
    source.site = pick(rng, 1 + len(prior.sites.positions))
    source.strength = pick(rng, STRENGTHS)
    source.course = pick(rng, len(prior.peaks))
    source.spread = pick(rng, len(target.terms.across))
    for x in range(3):
        source.position[x] = box[0, x] + uniform(rng) * (box[1, x] - box[0, x])
        source.orientation[x] = normal(rng)


@jitable
def _draw_about(
    rng: Array, target: Target, seeds: Seeds, index: int, d: int, normals: Array, source: Record
) -> None:
    """Draw the source that stands for number `d` of the seed `index`."""
    seed, frame = seeds.sources[index, d], seeds.frames[index, d]
    root, courses = seeds.roots[index, CONTINUOUS * d :], len(target.prior.peaks)
    u, v = dot(normals, root[3]), dot(normals, root[4])
    for x in range(3):
        source.position[x] = seed.position[x] + dot(normals, root[x])
        source.orientation[x] = seed.orientation[x] + u * frame[0, x] + v * frame[1, x]
    source.node = seed.node
    source.extent = seed.extent
    source.site = seed.site
    choice, source.spread = divmod(choose(rng, seeds.choices[index, d]), len(target.terms.across))
    source.strength = seed.strength - STRENGTH_REACH + choice // courses
    source.course = choice % courses
    if uniform(rng) < SAME_RANGE:
        source.start, source.stop = seed.start, seed.stop


@jitable
def log_density(target: Target, seeds: Seeds, sources: Array) -> float:
    """Of `draw`, with the sources in random order. An orientation and its reverse are one."""
    space, count, inside = target.space, len(sources), 1.0
    if space.kind != POINTS:
        inside = space.volume
        for x in range(3):
            inside /= space.box[1, x] - space.box[0, x]
    total = count * math.log(inside)
    if not count or seeds.first[count] == seeds.first[count + 1]:
        return total
    total += math.log(FROM_PRIOR)
    for index in range(seeds.first[count], seeds.first[count + 1]):
        value = _about_seed(target, seeds, index, sources)
        if value > -np.inf:
            value += math.log((1 - FROM_PRIOR) * seeds.chances[index])
            larger = value if value > total else total
            total = larger + math.log1p(math.exp(-math.fabs(value - total)))
    return total


@jitable
def _about_seed(target: Target, seeds: Seeds, index: int, sources: Array) -> float:
    count, steps, taken, factor = len(sources), target.terms.steps, 0, 1.0
    offsets, prior = seeds.work[: CONTINUOUS * count], target.prior
    courses, spreads = len(prior.peaks), len(target.terms.across)
    kinds = len(prior.log_extents) * (1 + len(prior.sites.positions))
    for d in range(count):
        source, own = sources[d], nearest(seeds.sources[index], count, sources[d].position)
        seed, frame = seeds.sources[index, own], seeds.frames[index, own]
        strength = source.strength - seed.strength + STRENGTH_REACH
        cosine = dot(source.orientation, seed.orientation)
        possible = (source.node == seed.node) & (source.extent == seed.extent)
        possible &= (source.site == seed.site) & (cosine * cosine >= 1e-12)
        possible &= (strength >= 0) & (strength <= 2 * STRENGTH_REACH)
        if taken >> own & 1 or not possible or not _reaches(seeds, index, own, source):
            return -np.inf
        taken |= 1 << own
        for x in range(3):
            offsets[CONTINUOUS * own + x] = source.position[x] - seed.position[x]
        for x in range(2):
            offsets[CONTINUOUS * own + 3 + x] = dot(source.orientation, frame[x]) / cosine
        same_range = (source.start == seed.start) & (source.stop == seed.stop)
        choice = (strength * courses + source.course) * spreads + source.spread
        factor *= 1 - SAME_RANGE + SAME_RANGE * steps * (steps + 1) / 2 * same_range
        factor *= kinds * STRENGTHS * courses * spreads * seeds.choices[index, own, choice]
        factor *= 2 * math.pi / math.fabs(cosine * cosine * cosine) * target.space.volume / (d + 1)
    squares = 0.0
    for i in range(len(offsets)):
        squares += dot(offsets[: i + 1], seeds.inverses[index, i]) ** 2
    return float(seeds.log_peaks[index] - squares / 2 + math.log(factor))
