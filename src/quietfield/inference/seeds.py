"""Groups of new dipoles for the sampler to try, with their exact density.

A group comes from the prior, or from the Gaussian about a seed: some or all dipoles of a peak of
the posterior. Seeds are fixed throughout a round of sampling. Densities are over the uniform one.
"""

import math
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import part
from quietfield.inference.chance import normal, pick, uniform
from quietfield.model.likelihood import LEVELS, dot
from quietfield.model.space import LEVEL, NODE, POINTS, SHAPE, SPREAD, START, STOP
from quietfield.model.target import Target

FROM_PRIOR = 0.1
SAME_RANGE = 0.7
LEVEL_REACH = 3


class Seeds(NamedTuple):
    """Those of m dipoles are `first[m]` up to `first[m + 1]`, and their `chances` sum to 1.

    Five numbers place each dipole: a shift, and a step along the two `frames` that lie across
    its orientation. They are `roots` times unit normals. `inverses` undo that.
    """

    first: Array
    chances: Array
    rows: Array  # (seeds, dipoles, WIDTH)
    frames: Array  # (seeds, dipoles, 2, 3)
    choices: Array  # (seeds, dipoles, levels·shapes·spreads): their chances
    roots: Array  # (seeds, 5·dipoles, 5·dipoles)
    inverses: Array
    reaches: Array  # (seeds, dipoles): the distance at which each Gaussian is cut off
    log_peaks: Array  # of each Gaussian's density
    work: Array  # (5·dipoles,), one for each chain


@part
def choose(rng: Array, chances: Array) -> int:
    left = uniform(rng)
    for index in range(len(chances) - 1):
        left -= chances[index]
        if left < 0:
            return index
    return len(chances) - 1


@part
def draw_range(rng: Array, steps: int, row: Array) -> None:
    one, other = pick(rng, steps + 1), pick(rng, steps)
    other += other >= one
    row[START], row[STOP] = (one, other) if one < other else (other, one)


@part
def nearest(anchors: Array, count: int, row: Array) -> int:
    best, least = 0, np.inf
    for i in range(count):
        x, y, z = row[0] - anchors[i, 0], row[1] - anchors[i, 1], row[2] - anchors[i, 2]
        if x * x + y * y + z * z < least:
            best, least = i, x * x + y * y + z * z
    return best


@part
def _reaches(seeds: Seeds, index: int, d: int, row: Array) -> bool:
    seed = seeds.rows[index, d]
    x, y, z = row[0] - seed[0], row[1] - seed[1], row[2] - seed[2]
    return bool(x * x + y * y + z * z <= seeds.reaches[index, d] ** 2)


@part
def draw(rng: Array, target: Target, seeds: Seeds, rows: Array) -> bool:
    """Fill `rows` with new dipoles. False if one has left its own seed's reach."""
    space, count, index = target.space, len(rows), -1
    if count and seeds.first[count] < seeds.first[count + 1] and uniform(rng) >= FROM_PRIOR:
        index = seeds.first[count]
        index += choose(rng, seeds.chances[index : seeds.first[count + 1]])
    normals, kept = seeds.work[: 5 * count], True
    for i in range(len(normals)):
        normals[i] = normal(rng)
    for d in range(count):
        row = rows[d]
        row[NODE] = pick(rng, len(space.points)) if space.kind == POINTS else 0
        row[SHAPE], row[LEVEL] = pick(rng, len(target.prior.peaks)), pick(rng, LEVELS)
        row[SPREAD] = pick(rng, len(target.terms.across))
        draw_range(rng, target.terms.steps, row)
        for x in range(3):
            row[x] = space.box[0, x] + uniform(rng) * (space.box[1, x] - space.box[0, x])
            row[3 + x] = normals[5 * d + x]
        if index >= 0:
            seed, frame, root = seeds.rows[index, d], seeds.frames[index, d], seeds.roots[index]
            u, v = dot(normals, root[5 * d + 3]), dot(normals, root[5 * d + 4])
            for x in range(3):
                row[x] = seed[x] + dot(normals, root[5 * d + x])
                row[3 + x] = seed[3 + x] + u * frame[0, x] + v * frame[1, x]
            choice, shapes = choose(rng, seeds.choices[index, d]), len(target.prior.peaks)
            choice, row[SPREAD] = divmod(choice, len(target.terms.across))
            row[LEVEL], row[SHAPE] = seed[LEVEL] - LEVEL_REACH + choice // shapes, choice % shapes
            row[NODE] = seed[NODE]
            if uniform(rng) < SAME_RANGE:
                row[START], row[STOP] = seed[START], seed[STOP]
            kept &= nearest(seeds.rows[index], count, row) == d and _reaches(seeds, index, d, row)
        length = math.sqrt(dot(row[3:6], row[3:6]))
        for x in range(3):
            row[3 + x] /= length
            if space.kind == POINTS:
                row[x] = space.points[int(row[NODE]), x]
    return kept


@part
def log_density(target: Target, seeds: Seeds, rows: Array) -> float:
    """Of `draw`, with the dipoles in random order. An orientation and its reverse are one."""
    space, count, inside = target.space, len(rows), 1.0
    if space.kind != POINTS:
        inside = space.volume
        for x in range(3):
            inside /= space.box[1, x] - space.box[0, x]
    total = count * math.log(inside)
    if not count or seeds.first[count] == seeds.first[count + 1]:
        return total
    total += math.log(FROM_PRIOR)
    for index in range(seeds.first[count], seeds.first[count + 1]):
        value = _about_seed(target, seeds, index, rows)
        if value > -np.inf:
            value += math.log((1 - FROM_PRIOR) * seeds.chances[index])
            larger = value if value > total else total
            total = larger + math.log1p(math.exp(-math.fabs(value - total)))
    return total


@part
def _about_seed(target: Target, seeds: Seeds, index: int, rows: Array) -> float:
    count, steps, taken, factor = len(rows), target.terms.steps, 0, 1.0
    offsets, shapes, spreads = (
        seeds.work[: 5 * count],
        len(target.prior.peaks),
        len(target.terms.across),
    )
    for d in range(count):
        row, own = rows[d], nearest(seeds.rows[index], count, rows[d])
        if taken >> own & 1 or not _reaches(seeds, index, own, row):
            return -np.inf
        seed, frame = seeds.rows[index, own], seeds.frames[index, own]
        level, cosine = int(row[LEVEL] - seed[LEVEL]) + LEVEL_REACH, dot(row[3:6], seed[3:6])
        if not 0 <= level <= 2 * LEVEL_REACH or row[NODE] != seed[NODE] or cosine * cosine < 1e-12:
            return -np.inf
        taken |= 1 << own
        for x in range(3):
            offsets[5 * own + x] = row[x] - seed[x]
        for x in range(2):
            offsets[5 * own + 3 + x] = dot(row[3:6], frame[x]) / cosine
        same_range = (row[START] == seed[START]) & (row[STOP] == seed[STOP])
        choice = (level * shapes + int(row[SHAPE])) * spreads + int(row[SPREAD])
        factor *= 1 - SAME_RANGE + SAME_RANGE * steps * (steps + 1) / 2 * same_range
        factor *= LEVELS * shapes * spreads * seeds.choices[index, own, choice]
        factor *= 2 * math.pi / math.fabs(cosine * cosine * cosine) * target.space.volume / (d + 1)
    squares = 0.0
    for i in range(len(offsets)):
        squares += dot(offsets[: i + 1], seeds.inverses[index, i]) ** 2
    return float(seeds.log_peaks[index] - squares / 2 + math.log(factor))
