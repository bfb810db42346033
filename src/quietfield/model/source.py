"""What a source is: its parameters by name, and the ways in which a search or a chain moves it.

A source is a dipole or a wide patch of cortex, and it is free or lies at a given site.
Sources are NumPy records of the type `SOURCE`. Compiled code reads `source.position`, and NumPy
reads `sources["position"]`.
"""

from typing import Any

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.compute import jitable

SOURCE = np.dtype(
    [
        ("position", float, 3),  # in metres, in the head frame
        ("orientation", float, 3),  # a unit vector; it and its reverse are the same source
        ("node", int),  # the number of its point, where sources sit on given points
        ("extent", int),  # 0 for a dipole, and else the number of a patch's width
        ("site", int),  # 0 for a free source, and else the number of the given site that it is
        ("strength", int),  # the step, of `STRENGTHS`, that scales its time course's prior
        ("course", int),  # which of the prior's shapes its time course has
        ("spread", int),  # how much of its current flows across its orientation
        ("start", int),  # its active range, where time courses are splines
        ("stop", int),
    ]
)
Record = Any  # one element of an array of `SOURCE`
STRENGTHS, STRENGTH_STEP = 32, 1.6  # a time course's prior deviation is STRENGTH_STEP ** strength

# The continuous parameters of a source are a shift along x, y and z, in metres, and a turn toward
# each of the two directions `across` its orientation, in radians.
CONTINUOUS = 5
IS_SHIFT = np.arange(CONTINUOUS) < 3
_AXES = np.eye(3)


def new_sources(shape: int | tuple[int, ...]) -> Array:
    return np.zeros(shape, SOURCE)


def joined(*parts: Array) -> Array:
    """The sources of all parts in one array."""
    return np.asarray(np.concatenate(parts, dtype=SOURCE))


def copies(sources: Array, count: int) -> Array:
    """(count, sources). Records are copied as bytes, which is many times faster than by field."""
    rows = np.ascontiguousarray(sources).view(np.uint8)
    return np.asarray(rows[None].repeat(count, axis=0).view(SOURCE))


def free_indices(sources: Array) -> Array:
    """The indices of the sources that lie at no given site."""
    return np.flatnonzero(sources["site"] == 0)


def squared_distances_between(some: Array, others: Array) -> Array:
    """(..., some, others). Sources of different extents or sites count as a metre apart."""
    some, others = some[..., :, None], others[..., None, :]
    apart = some["position"] - others["position"]
    unlike = (some["extent"] != others["extent"]) | (some["site"] != others["site"])
    return np.asarray(np.vecdot(apart, apart) + unlike)


def across(orientations: Array) -> Array:
    """(..., 2, 3): two directions at right angles to each orientation."""
    helper = _AXES[np.abs(orientations).argmin(axis=-1)]
    first = unit(helper - orientations * np.vecdot(helper, orientations)[..., None])
    x, y = [1, 2, 0], [2, 0, 1]
    second = orientations[..., x] * first[..., y] - orientations[..., y] * first[..., x]
    return np.stack([first, second], axis=-2)


def moved(sources: Array, steps: Array) -> Array:
    """(n, sources): the sources after each of the `steps` (n, sources, CONTINUOUS)."""
    found = copies(sources, len(steps))
    found["position"] += steps[..., IS_SHIFT]
    before, turns = sources["orientation"], steps[..., ~IS_SHIFT]
    turned = unit(before + np.einsum("ndk,dkx->ndx", turns, across(before)))
    found["orientation"] = np.where(turns.any(axis=2, keepdims=True), turned, before)
    return found


@jitable
def same_field(one: Record, other: Record) -> bool:
    """Whether two sources differ in their time courses at most."""
    same = bool(one.extent == other.extent)
    for x in range(3):
        same &= one.position[x] == other.position[x]
        same &= one.orientation[x] == other.orientation[x]
    return same


@jitable
def squared_distance(one: Array, other: Array) -> float:
    total = 0.0
    for x in range(3):
        total += (one[x] - other[x]) ** 2
    return total


@jitable
def turn(source: Record, u: float, v: float, w: float) -> None:
    """Rotate the orientation about (u, v, w), by Cayley's formula: its negative undoes it."""
    u, v, w = u / 2, v / 2, w / 2
    orientation = source.orientation
    x, y, z = orientation[0], orientation[1], orientation[2]
    a, b, c = v * z - w * y, w * x - u * z, u * y - v * x
    factor = 2.0 / (1.0 + u * u + v * v + w * w)
    orientation[0] = x + factor * (a + v * c - w * b)
    orientation[1] = y + factor * (b + w * a - u * c)
    orientation[2] = z + factor * (c + u * b - v * a)
