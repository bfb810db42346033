"""The sampler's moves, as compiled code. Each fills a trial, and is its own way back.

An exchange takes some dipoles out and draws others. That is a birth (0, 1), a death, a jump
(1, 1), a split (1, 2), a merge, a pair's birth (0, 2), its death, and a leap from one whole
explanation to another. The other moves are symmetric steps.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable
from quietfield.base.numba_hooks import Bundle
from quietfield.inference.chance import normal, pick, uniform
from quietfield.inference.seeds import Seeds, choose, draw, draw_range, log_density, nearest
from quietfield.model.fields import dot
from quietfield.model.source import (
    CONTINUOUS,
    Record,
    turn,
)
from quietfield.model.space import POINTS
from quietfield.model.target import NEW, Target, copy

# Each move, with its share of all steps.
_MOVES = {
    "birth": 0.05, "jump": 0.01, "split": 0.01, "pair": 0.01, "leap": 0.12, "together": 0.09,
    "guided": 0.35, "step": 0.02, "extent": 0.02, "course": 0.25, "error": 0.07,
}  # fmt: skip
MOVES, SHARES = tuple(_MOVES), np.array(list(_MOVES.values()))
BIRTH, JUMP, SPLIT, PAIR, LEAP, TOGETHER, GUIDED, STEP, EXTENT, COURSE, ERROR = range(len(MOVES))
EXCHANGED = ((0, 1), (1, 1), (1, 2), (0, 2), (0, 0))  # how many go and come, up to the leap
LONGEST_STEP = 0.02  # metres
LEVER = 0.025  # a shift by so many metres changes a field as much as a turn by one radian


@dataclass(frozen=True, eq=False)
class Guides(Bundle):
    """What is known of the posterior, for each count of dipoles.

    The steps give a shift and a turn, six numbers, for the dipole nearest to each anchor.
    """

    shares: Array  # of the moves
    seeds: Seeds
    counts: Array  # the chance that a leap has of each
    levels: Array  # (counts, levels): the chance that an exchange has of each
    n_anchors: Array
    anchors: Array  # (counts, dipoles) of sources
    together: Array  # (counts, dipoles, 6, CONTINUOUS·dipoles)
    alone: Array  # (counts, dipoles, 6, CONTINUOUS)


class Proposal(NamedTuple):
    """`odds` is the log density of the way back over that of the way there."""

    n_dipoles: int
    level: int
    odds: float


@jitable
def propose(
    rng: Array, target: Target, guides: Guides, move: int,
    sources: Array, count: int, level: int, trial: Array, origins: Array,
) -> Proposal:  # fmt: skip
    """Fill `trial` and the `origins` of its fields. What cannot be done has odds of −∞."""
    if move <= LEAP:
        return _exchange(rng, target, guides, move, sources, count, level, trial, origins)
    for d in range(count):
        trial[d] = sources[d]
        origins[d] = d
    slot, possible = pick(rng, count), True
    if move == ERROR:
        level = _neighbouring_level(rng, len(target.terms.precisions), level)
        possible = level >= 0
    elif not count:
        possible = False
    elif move == COURSE:
        _change_course(rng, target, trial[slot])
    elif move == EXTENT:
        origins[slot] = NEW
        possible = _change_extent(rng, len(target.prior.log_extents), trial[slot])
    elif move == STEP or not guides.n_anchors[count] or target.space.kind == POINTS:
        origins[slot], possible = NEW, _step(rng, target, trial[slot])
    else:
        low, high = (0, count) if move == TOGETHER else (slot, slot + 1)
        possible = _guided(rng, guides, count, move == TOGETHER, trial[low:high], origins[low:high])
    return Proposal(count, level, 0.0 if possible else -np.inf)


@jitable
def _exchange(
    rng: Array, target: Target, guides: Guides, move: int,
    sources: Array, count: int, level: int, trial: Array, origins: Array,
) -> Proposal:  # fmt: skip
    """Reversible jumps (Green 1995), with new sources drawn about the posterior's peaks."""
    (gone, come), odds = EXCHANGED[move], 0.0
    if uniform(rng) < 0.5:
        gone, come = come, gone
    if move == LEAP:
        gone, come = count, choose(rng, guides.counts)
        odds = math.log(guides.counts[gone] / guides.counts[come])
    kept = count - gone
    if kept < 0 or kept + come >= len(guides.counts):
        return Proposal(count, level, -np.inf)
    stay = 0
    for d in range(count):  # each choice of those that go is as likely
        stays = uniform(rng) * (count - d) < kept - stay
        trial[stay if stays else kept + d - stay] = sources[d]
        origins[stay] = d
        stay += stays
    odds += log_density(target, guides.seeds, trial[kept:count])
    if not draw(rng, target, guides.seeds, trial[kept : kept + come]):
        return Proposal(count, level, -np.inf)
    free = 0
    for d in range(kept + come):
        free += trial[d].site == 0
    if not target.prior.fewest <= free <= target.prior.most:
        return Proposal(count, level, -np.inf)
    odds -= log_density(target, guides.seeds, trial[kept : kept + come])
    for d in range(kept, kept + come):
        origins[d] = NEW
    if uniform(rng) < 0.5:
        odds += math.log(guides.levels[count, level])
        level = choose(rng, guides.levels[kept + come])
        odds -= math.log(guides.levels[kept + come, level])
    return Proposal(kept + come, level, odds)


@jitable
def _neighbouring_level(rng: Array, count: int, level: int) -> int:
    """A step on the grid of the error's and the diffuse response's sizes; −1 off its edge."""
    side = int(math.sqrt(count + 0.5))
    error = level // side + pick(rng, 3) - 1
    diffuse = level % side + pick(rng, 3) - 1
    return error * side + diffuse if 0 <= error < side and 0 <= diffuse < side else -1


@jitable
def _change_extent(rng: Array, count: int, source: Record) -> bool:
    """Another extent about the same centre. Exchanges make the changes that need a new centre."""
    source.extent = (source.extent + 1 + pick(rng, count - 1)) % count
    return count > 1


@jitable
def _change_course(rng: Array, target: Target, source: Record) -> None:
    choice = uniform(rng)
    if target.terms.steps == 1 or choice < 0.4:
        source.strength += pick(rng, 3) - pick(rng, 3)
        if uniform(rng) < 0.4:
            source.spread = pick(rng, len(target.terms.across))
        elif uniform(rng) < 0.5:
            source.course = pick(rng, len(target.prior.peaks))
    elif choice < 0.5:
        draw_range(rng, target.terms.steps, source)
    else:
        is_stop = pick(rng, 2)
        step = (1 + pick(rng, 3)) * (2 * pick(rng, 2) - 1)
        source.start += step * (1 - is_stop)
        source.stop += step * is_stop


@jitable
def _step(rng: Array, target: Target, source: Record) -> bool:
    """A turn or a shift, of many scales. Between points, a shift needs a way back."""
    space, size = target.space, LONGEST_STEP * math.exp(-4.0 * uniform(rng))
    if uniform(rng) < 0.4:
        size /= LEVER
        turn(source, size * normal(rng), size * normal(rng), size * normal(rng))
        return True
    if space.kind != POINTS:
        for x in range(3):
            source.position[x] += size * normal(rng)
        return True
    home = source.node
    node = space.neighbours[home, pick(rng, space.neighbours.shape[1])]
    source.node, mutual = node, False
    copy(space.points[node], source.position)
    for n in range(space.neighbours.shape[1]):
        mutual |= space.neighbours[node, n] == home
    return mutual


@jitable
def _guided(
    rng: Array, guides: Guides, count: int, together: bool, sources: Array, origins: Array
) -> bool:
    """A step shaped like the posterior. It is symmetric if each dipole keeps its anchor."""
    anchors, n_anchors, possible = guides.anchors[count], guides.n_anchors[count], True
    normals = guides.seeds.work[: CONTINUOUS * n_anchors if together else CONTINUOUS]
    size = 2.4 * math.exp(0.3 - 1.3 * uniform(rng)) / math.sqrt(len(normals))
    for i in range(len(normals)):
        normals[i] = size * normal(rng)
    for d in range(len(sources)):
        source, anchor = sources[d], nearest(anchors, n_anchors, sources[d].position)
        steps = guides.together[count, anchor] if together else guides.alone[count, anchor]
        for x in range(3):
            source.position[x] += dot(normals, steps[x])
        turn(source, dot(normals, steps[3]), dot(normals, steps[4]), dot(normals, steps[5]))
        origins[d] = NEW
        possible &= nearest(anchors, n_anchors, source.position) == anchor
    return possible
