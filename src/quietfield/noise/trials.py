"""Trials that are read one at a time, their permutations, and the noise that they show."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.null import Null

FEWEST_TRIALS = 8
DRAWS = 99
MOST_DRAWN_VALUES = 30_000_000
BATCH_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class Trials:
    """Arrays (channels, times) of one shape. `read` takes a trial's number; none is held."""

    count: int
    read: Callable[[int], Array]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Array:
        return self.read(index)

    def __iter__(self) -> Iterator[Array]:
        return map(self.read, range(self.count))

    def map(self, function: Callable[[Array], Array]) -> "Trials":
        return Trials(self.count, lambda index: function(self.read(index)))

    def mean(self) -> Array:
        return np.asarray(sum(self) / self.count)


# A function from a number of draws to the trials, their weights (1 + draws, trials), and a
# description of the draws.
Permutations = Callable[[int], tuple[Trials, Array, str]]


def paired_differences(first: Trials, second: Trials) -> Trials:
    """Differences of trials, as many as the smaller set has, whose mean is that of the averages.

    The larger set's trials are divided evenly among them, so what both sets share cancels in each.
    """
    count = min(len(first), len(second))

    def share(trials: Trials, pair: int) -> Array:
        low, high = pair * len(trials), (pair + 1) * len(trials)
        parts = (
            (min((i + 1) * count, high) - max(i * count, low)) / len(trials) * trials[i]
            for i in range(low // count, -(-high // count))
        )
        return np.asarray(sum(parts))

    return Trials(count, lambda pair: share(first, pair) - share(second, pair))


def chained(first: Trials, second: Trials) -> Trials:
    count = len(first) + len(second)
    return Trials(count, lambda i: first[i] if i < len(first) else second[i - len(first)])


def flipped_signs(count: int, draws: int, seed: int) -> Array:
    """(1 + draws, trials): the weights of the average, and then of averages with signs flipped.

    If there are no more different flips than `draws`, all of them are taken.
    """
    if 2 ** (count - 1) <= draws + 1:
        signs = np.array([(1, *rest) for rest in product((1, -1), repeat=count - 1)])
    else:
        signs = np.random.default_rng([seed, 8]).choice([-1, 1], (1 + draws, count))
        signs[0] = 1
    return np.asarray(signs / np.sqrt(count))


def dealt_labels(first: int, second: int, draws: int, seed: int) -> Array:
    """Like `flipped_signs`, for a difference of averages with the trials' labels permuted."""
    count = first + second
    if comb(count, first) <= draws + 1:
        ways = np.array([np.isin(range(count), own) for own in combinations(range(count), first)])
    else:
        ways = np.tile(np.arange(count) < first, (1 + draws, 1))
        ways[1:] = np.random.default_rng([seed, 8]).permuted(ways[1:], axis=1)
    return np.asarray(np.where(ways, 1 / first, -1 / second) / np.sqrt(1 / first + 1 / second))


def weighted_sums(
    trials: Trials | Array, weights: Array, shape: tuple[int, ...], dtype: type = float
) -> Array:
    """(draws, *shape) for `weights` (draws, trials). Each trial is read once."""
    size = int(np.prod(shape))
    sums: Array = np.zeros((len(weights), size), dtype)
    for batch in blocks(len(trials), max(8, BATCH_VALUES // size)):
        values = np.array([trials[i].ravel() for i in range(batch.start, batch.stop)])
        for part in blocks(size, BATCH_VALUES // len(weights)):
            sums[:, part] += weights[:, batch] @ values[:, part]
    return sums.reshape(-1, *shape)


def sign_flips(trials: Trials | Array, model: NoiseModel, seed: int) -> Null | None:
    """Averages of the trials' deviations from their mean, with random signs."""
    count = len(trials)
    if count < FEWEST_TRIALS:
        return None
    signs = np.random.default_rng([seed, 1]).choice([-1.0, 1.0], (DRAWS, count))
    weights = _centred(signs / np.sqrt(count * (count - 1)))
    return _drawn(trials, weights, model, "sign-flipped trials")


def permuted_labels(first: Trials, second: Trials, model: NoiseModel, seed: int) -> Null | None:
    """Differences of averages, with the trials permuted between the two conditions.

    Each condition's average is subtracted first, or a strong effect would hide a weaker one.
    """
    counts = np.array([len(first), len(second)])
    total = counts.sum()
    if total < FEWEST_TRIALS:
        return None
    labels = np.repeat([1, -1] / counts, counts) * np.sqrt((total - 1) / (total - 2))
    weights = np.random.default_rng([seed, 1]).permuted(np.tile(labels, (DRAWS, 1)), axis=1)
    weights = np.hstack([_centred(own) for own in np.split(weights, [len(first)], axis=1)])
    return _drawn(chained(first, second), weights, model, "trials with permuted labels")


def _centred(weights: Array) -> Array:
    """Weights that sum to zero, which removes the trials' average."""
    return np.asarray(weights - weights.mean(axis=1, keepdims=True))


def _drawn(trials: Trials | Array, weights: Array, model: NoiseModel, origin: str) -> Null | None:
    one = trials[0]
    weights = weights[: MOST_DRAWN_VALUES // one.size]
    if len(weights) < 19:
        return None
    windows = weighted_sums(trials, weights, one.shape)
    if not np.std(windows[:8]) > 1e-9 * np.std(one):  # copies of one trial hold no noise
        return None
    return Null((HeldOut(model, windows),), origin)
