"""Random numbers for compiled code, by SplitMix64. NumPy's generators are slow to compile.

A generator is an array that holds one unsigned 64-bit number.
"""

import math

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable

_STEP, _FIRST, _SECOND, _30, _27, _31, _11 = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 30, 27, 31, 11], np.uint64
)


def generator(*seed: int) -> Array:
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)


@jitable
def uniform(rng: Array) -> float:
    """From 0 up to, and never, 1."""
    rng[0] += _STEP
    bits = (rng[0] ^ (rng[0] >> _30)) * _FIRST
    bits = (bits ^ (bits >> _27)) * _SECOND
    return float((bits ^ (bits >> _31)) >> _11) / 9007199254740992.0


@jitable
def normal(rng: Array) -> float:
    return math.sqrt(-2.0 * math.log(1.0 - uniform(rng))) * math.cos(2.0 * math.pi * uniform(rng))


@jitable
def pick(rng: Array, count: int) -> int:
    return int(uniform(rng) * count)
