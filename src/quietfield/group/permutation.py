"""Tests in which people are the units, corrected by the largest statistic in each permutation."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations, product
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError
from quietfield.noise.maxima import FALSE_ALARM_RATE, Maxima

BLOCK_VALUES = 100_000  # statistics that are computed at once, so that they stay in the cache
TIE = 1 + 1e-5  # a tie counts against the data, whatever the rounding


@dataclass(frozen=True, eq=False)
class Design(ABC):
    """Who is compared with whom, and the permutations.

    `weights` (people,) give the mean, or the first group's mean less the second's. `rows`
    (1 + draws, people) describe the data as they are, and then each permutation. With `every`,
    these are all the permutations that differ by more than their sign.
    """

    weights: Array
    rows: Array
    every: bool
    origin: ClassVar[str]

    @staticmethod
    def of(first: int, second: int, draws: int, seed: int) -> "Design":
        """For `first` people, or for those against `second` others."""
        require_enough(first, second, two_groups=bool(second))
        rng = np.random.default_rng([seed, 7])
        every = _arrangements(first, second) <= draws + 1
        if second:
            return TwoGroups.drawn(first, second, draws, every, rng)
        if every:
            signs = np.array([(1, *rest) for rest in product((1, -1), repeat=first - 1)])
        else:
            signs = np.vstack([np.ones(first), rng.choice([-1.0, 1], (draws, first))])
        return OneGroup(np.full(first, 1 / first), signs.astype(np.float32), every)

    @property
    def two_groups(self) -> bool:
        return len(self.groups) == 2

    @property
    def groups(self) -> list[Array]:
        """For each group, which people belong to it."""
        return [own for own in (self.weights > 0, self.weights < 0) if own.any()]

    def without(self, person: int) -> Array:
        """The `weights` of the same effect in everyone else."""
        weights = np.zeros(len(self.weights))
        others = np.arange(len(weights)) != person
        for sign, own in zip((1, -1), self.groups, strict=False):
            weights[own & others] = sign / np.sum(own & others)
        return weights

    def test(self, values: Array, best_direction: bool = False) -> tuple[Array, Array]:
        """Each test's t, and the largest t in each permutation, for `values` (people, tests, k).

        By default t compares the length of the mean vector with the spread in all k directions.
        With `best_direction` it is taken along the direction that gives the largest t (Hotelling's
        T), which each permutation chooses anew.
        """
        if self.two_groups:
            values = values - values.mean(axis=0)
        if best_direction:
            by_test = values.swapaxes(0, 1)
            whitener = matrix_power(gram(by_test.mT).astype(float), -0.5, 1e-4)
            values = (by_test @ whitener.astype(np.float32)).swapaxes(0, 1)
        else:
            sizes = np.sqrt(np.sum(values**2, axis=(0, 2), keepdims=True))
            values = values / np.where(sizes > 0, sizes, 1)
        by_axis = np.ascontiguousarray(np.moveaxis(values, 2, 0), np.float32)

        def largest(block: slice) -> tuple[Array, Array]:
            scores = self._scores(by_axis[..., block], best_direction)
            return np.array(scores[0]), scores[1:].max(axis=1)

        size = max(32, BLOCK_VALUES // len(self.rows))
        observed, maxima = zip(*parallel_map(largest, blocks(values.shape[1], size)), strict=True)
        return self._t(np.concatenate(observed)), self._t(np.max(maxima, axis=0) * TIE)

    def null(self, maxima: Array) -> Maxima:
        """The null distribution, from the largest t of each permutation."""
        return Maxima(maxima, self.origin)

    @abstractmethod
    def _scores(self, values: Array, best_direction: bool) -> Array:
        """(rows, tests): a number that rises with t, for scaled `values` (k, people, tests)."""

    @abstractmethod
    def _t(self, scores: Array) -> Array: ...


class OneGroup(Design):
    """`rows` are signs. The test is exact if people's values are symmetric about zero."""

    origin = "people's signs"

    def _scores(self, values: Array, best_direction: bool) -> Array:
        """The share of people's power that their mean holds."""
        return np.asarray(sum(np.square(self.rows @ own) for own in values) / len(self.weights))

    def _t(self, scores: Array) -> Array:
        shares = np.minimum(scores.astype(float), 1 - 1e-6)
        return np.asarray(np.sqrt((len(self.weights) - 1) * shares / (1 - shares)))


@dataclass(frozen=True, eq=False)
class TwoGroups(Design):
    """Welch's t, against the stricter of two null distributions.

    The first `relabelled` permutations deal people out anew between the groups. That is exact for
    groups that are alike in all, but too lenient where a small group is the noisier. The others
    keep the groups, and flip the signs of people's deviations from the common mean (a wild
    bootstrap), which keeps each group's own spread.

    `rows` give the first group's mean in each permutation, and `second_rows` the second's.
    """

    second_rows: Array
    relabelled: int
    origin = "people dealt out anew between the groups, and the signs of their deviations"

    @classmethod
    def drawn(
        cls, first: int, second: int, draws: int, every: bool, rng: np.random.Generator
    ) -> "TwoGroups":
        people = np.arange(first + second)
        true = people < first
        if every:
            sets = (own for own in combinations(people, first) if first != second or not own[0])
            labels = np.array([np.isin(people, own) for own in sets])
        else:
            labels = np.vstack([true, rng.permuted(np.tile(true, (draws, 1)), axis=1)])
        signs = rng.choice([-1.0, 1], (draws, len(people)))
        rows = (np.vstack([labels, signs * true]) / first).astype(np.float32)
        second_rows = (np.vstack([~labels, signs * ~true]) / second).astype(np.float32)
        return cls(true / first - ~true / second, rows, every, second_rows, len(labels) - 1)

    def null(self, maxima: Array) -> Maxima:
        """At each rank the larger of the two nulls, which gives the larger of their p-values."""
        relabelled = np.sort(maxima[: self.relabelled])
        flipped = np.sort(maxima[self.relabelled :])
        ranks = np.arange(1, len(relabelled) + 1) * (len(flipped) + 1) / (len(relabelled) + 1)
        return Maxima(np.maximum(relabelled, flipped[np.ceil(ranks).astype(int) - 1]), self.origin)

    def _scores(self, values: Array, best_direction: bool) -> Array:
        """ν·log(1 + t²/ν), for Satterthwaite's ν: nearly the square of the z with t's p-value.

        Welch's t itself would let the tests with the fewest degrees of freedom set the maximum.
        """
        means = self.rows @ values, self.second_rows @ values
        difference = means[0] - means[1]
        squared = np.einsum("krt,krt->rt", difference, difference)
        direction = difference / np.sqrt(squared + 1e-30) if best_direction else None
        freedoms = [int(own.sum()) - 1 for own in self.groups]
        first, second = (
            np.maximum(_variance(values, np.abs(rows), mean, direction), 1e-9) / freedom
            for rows, mean, freedom in zip(
                (self.rows, self.second_rows), means, freedoms, strict=True
            )
        )
        error = first + second
        freedom = error**2 / (first**2 / freedoms[0] + second**2 / freedoms[1])
        return np.asarray(freedom * np.log1p(squared / (error * freedom)))

    def _t(self, scores: Array) -> Array:
        """The t that has that score with the degrees of freedom of two equal groups."""
        freedom = len(self.weights) - 2
        return np.asarray(np.sqrt(freedom * np.expm1(scores.astype(float) / freedom)))


def _variance(values: Array, weights: Array, means: Array, direction: Array | None) -> Array:
    """(rows, tests): of a group about its mean, along `direction` or summed over all directions."""
    if direction is None:
        squares = weights @ np.sum(values**2, axis=0)
        return np.asarray(squares - np.einsum("krt,krt->rt", means, means))
    variance = -np.square(np.einsum("krt,krt->rt", direction, means))
    for a, b in zip(*np.triu_indices(len(values)), strict=True):
        products = values[a] * values[b] * (1 if a == b else 2)
        variance += weights @ products * direction[a] * direction[b]
    return np.asarray(variance)


def _arrangements(first: int, second: int) -> int:
    if not second:
        return int(2 ** (first - 1)) if first else 0
    return math.comb(first + second, first) // (1 + (first == second))


def is_enough(first: int, second: int, two_groups: bool) -> bool:
    """A group of two has too little to show its own spread."""
    if two_groups and min(first, second) < 3:
        return False
    return _arrangements(min(first, 99), min(second, 99)) >= round(1 / FALSE_ALARM_RATE)


def require_enough(first: int, second: int, two_groups: bool = False) -> None:
    if is_enough(first, second, two_groups):
        return
    if two_groups:
        raise InputError(
            f"Groups of {first} and {second} people are too few for a test at 5 %. Give at "
            "least 4 in each, or 3 and 4."
        )
    raise InputError(
        f"Too few people for a test at 5 %: there are {first}, and it needs at least 6. Give "
        "more, or localize each person alone."
    )
