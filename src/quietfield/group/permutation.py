"""People are the units: their signs are flipped, or they are dealt out anew between two groups."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError
from quietfield.noise.maxima import FALSE_ALARM_RATE, Maxima

BLOCK_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Design:
    """`contrasts` (1 + draws, people) have unit norm, and the first is the true one.

    With `every`, they are all that differ by more than their sign.
    """

    contrasts: Array
    two_groups: bool
    every: bool

    @classmethod
    def of(cls, first: int, second: int, draws: int, seed: int) -> "Design":
        """For `first` people, or for those against `second` others."""
        require_enough(first, second, two_groups=bool(second))
        rng, count = np.random.default_rng([seed, 7]), first + second
        every = _arrangements(first, second) <= draws + 1
        if not second:
            if every:
                rows = np.array([(1, *rest) for rest in product((1, -1), repeat=count - 1)], float)
            else:
                rows = np.vstack([np.ones(count), rng.choice([-1.0, 1], (draws, count))])
        elif every:
            sets = (
                own for own in combinations(range(count), first) if first != second or not own[0]
            )
            rows = np.array([np.isin(np.arange(count), own) for own in sets]) - first / count
        else:
            true = (np.arange(count) < first) - first / count
            rows = np.vstack([true, rng.permuted(np.tile(true, (draws, 1)), axis=1)])
        return cls((rows / np.linalg.norm(rows[0])).astype(np.float32), bool(second), every)

    @property
    def origin(self) -> str:
        return "people dealt out anew between the groups" if self.two_groups else "people's signs"

    @property
    def weights(self) -> Array:
        """Those that give the mean, or the first group's mean less the second's."""
        true = self.contrasts[0].astype(float)
        return np.asarray(true / true[true > 0].sum())

    def centred(self, values: Array) -> Array:
        return values - values.mean(axis=0) if self.two_groups else values

    def test(self, values: Array) -> tuple[Array, Maxima]:
        """For `values` (people, tests, k): each test's share of their power that the contrast
        holds, and the largest share in each permutation. For k = 1 it rises with |t|."""
        values = self.centred(values)
        sizes = np.sqrt(np.sum(values**2, axis=(0, 2), keepdims=True))
        return self.largest((values / np.where(sizes > 0, sizes, 1)).astype(np.float32))

    def largest(self, values: Array) -> tuple[Array, Maxima]:
        """The same for values that are scaled already."""
        people, tests, k = values.shape

        def one(block: slice) -> tuple[Array, Array]:
            squares = sum(np.square(self.contrasts @ values[:, block, axis]) for axis in range(k))
            return np.array(np.asarray(squares)[0]), np.max(squares, axis=1)

        found = parallel_map(
            one, blocks(tests, max(16, BLOCK_VALUES // max(len(self.contrasts), people) // 4))
        )
        tops = np.max([top for _, top in found], axis=0)[1:].astype(float)
        # A tie counts against the data, whatever the rounding.
        return np.concatenate([own for own, _ in found]).astype(float), Maxima(
            tops * (1 + 1e-5), self.origin
        )

    def t_values(self, shares: Array) -> Array:
        freedom = self.contrasts.shape[1] - 1 - self.two_groups
        shares = np.minimum(shares, 1 - 1e-6)
        return np.asarray(np.sqrt(freedom * shares / (1 - shares)))


def _arrangements(first: int, second: int) -> int:
    if not second:
        return int(2 ** (first - 1)) if first else 0
    return math.comb(first + second, first) // (1 + (first == second))


def require_enough(first: int, second: int, why: str = "", two_groups: bool = False) -> None:
    enough = _arrangements(min(first, 99), min(second, 99)) >= round(1 / FALSE_ALARM_RATE)
    if enough and (min(first, second) > 1 or not two_groups):
        return
    if two_groups:
        raise InputError(
            f"Groups of {first} and {second} people are too few for a test at 5 %.{why} Give at "
            "least 4 in each, or 3 and 4."
        )
    raise InputError(
        f"Too few people for a test at 5 %: there are {first}, and it needs at least 6.{why} Give "
        "more, or localize each person alone."
    )
