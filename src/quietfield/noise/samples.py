"""Noise as pieces that are read one at a time, and cleared of artefacts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from quietfield.base.arrays import Array

SURVEY_VALUES = 4_000_000  # what is held in memory to choose a model; the fit reads everything
BATCH = 1000  # samples
ARTEFACT_SWING = 8.0  # times a channel's usual peak-to-peak, in any one channel
ARTEFACT_POWER = 9.0  # the same, squared, and averaged over channels


@dataclass(frozen=True)
class Samples:
    """Unbroken pieces (channels, times) of a recording. `read` takes a piece's number."""

    lengths: Sequence[int]
    read: Callable[[int], Array]

    @classmethod
    def of(cls, pieces: Sequence[Array] | Array) -> "Samples":
        return cls([piece.shape[1] for piece in pieces], lambda index: pieces[index])

    def __iter__(self) -> Iterator[Array]:
        return map(self.read, range(len(self.lengths)))

    def survey(self, n_channels: int) -> list[Array]:
        """All pieces, or evenly spread ones where all would take too much memory."""
        share = min(1.0, SURVEY_VALUES / (n_channels * max(sum(self.lengths), 1)))
        count = min(len(self.lengths), max(2, round(share * len(self.lengths))))
        return [self.read(int(i)) for i in np.linspace(0, len(self.lengths) - 1, count).round()]


@dataclass(frozen=True, eq=False)
class Screen:
    """Cuts blinks and jumps out of pieces, and subtracts the mean of what is left."""

    block: int
    usual: Array  # each channel's median peak-to-peak in a block

    @classmethod
    def learn(cls, pieces: Sequence[Array], sfreq: float) -> "Screen":
        total = sum(piece.shape[1] for piece in pieces)
        block = max(8, min(total // 8, round(0.25 * sfreq)))
        return cls(block, np.median(np.hstack([_swings(p, block)[0] for p in pieces]), axis=1))

    def __call__(self, piece: Array) -> list[Array]:
        swings, edges = _swings(piece, self.block)
        live = self.usual > 0
        ratio = swings[live] / self.usual[live, None]
        good = ratio.max(axis=0, initial=0) < ARTEFACT_SWING
        good &= np.sum(ratio**2, axis=0) <= ARTEFACT_POWER * live.sum()
        stretches = [piece[:, edges[start] : edges[stop]] for start, stop in runs(good)]
        return [s - s.mean(axis=1, keepdims=True) for s in stretches if s.shape[1] > 1]


def _swings(piece: Array, block: int) -> tuple[Array, Array]:
    """Peak-to-peak in each block. A block looks one sample back, to catch a jump at its edge."""
    edges = np.linspace(0, piece.shape[1], max(1, round(piece.shape[1] / block)) + 1).astype(int)
    before = piece[:, np.maximum(edges[:-1] - 1, 0)]
    top = np.maximum(np.maximum.reduceat(piece, edges[:-1], axis=1), before)
    return top - np.minimum(np.minimum.reduceat(piece, edges[:-1], axis=1), before), edges


@dataclass(frozen=True)
class Stream:
    """Clean stretches that are read anew each time that they are looped over."""

    pieces: Sequence[int]
    clean: Callable[[int], list[Array]]
    n_samples: int  # about

    def __iter__(self) -> Iterator[Array]:
        return (stretch for piece in self.pieces for stretch in self.clean(piece))


def count_samples(stretches: Iterable[Array]) -> int:
    if isinstance(stretches, Stream):
        return stretches.n_samples
    return sum(stretch.shape[1] for stretch in stretches)


def mean_length(stretches: Iterable[Array]) -> float:
    count = len(stretches.pieces) if isinstance(stretches, Stream) else len(list(stretches))
    return count_samples(stretches) / count


def divide(stretches: Iterable[Array], count: int) -> Sequence[Iterable[Array]]:
    """Consecutive parts of a list or a stream."""
    if isinstance(stretches, Stream) and len(stretches.pieces) >= count:
        parts = np.array_split(stretches.pieces, count)
        return [replace(stretches, pieces=part.tolist()) for part in parts]
    return split(list(stretches), count)


def memory(stretches: Sequence[Array]) -> int:
    """The correlation length of low-passed noise in samples, from its differences."""
    steps = np.diff(max(stretches, key=lambda stretch: stretch.shape[1])[:, :512])
    if steps.shape[1] < 2:
        return 0
    roughness = np.sum(np.diff(steps) ** 2, axis=1) / np.maximum(np.sum(steps**2, axis=1), 1e-300)
    return int(3.2 / np.sqrt(max(float(np.median(roughness)), 1e-8)))


def split(stretches: Sequence[Array], count: int) -> list[list[Array]]:
    """Consecutive parts of similar size, separated by a few samples at each cut."""
    if len(stretches) >= 2 * count:
        return [
            [stretches[i] for i in part] for part in np.array_split(range(len(stretches)), count)
        ]
    starts = np.cumsum([0, *(stretch.shape[1] for stretch in stretches)])
    edges = np.linspace(0, starts[-1], count + 1).astype(int)
    gap = min(memory(stretches), int(edges[1]) // 2)
    parts = [
        [
            s[:, max(low - at, 0) : max(high - gap - at, 0)]
            for s, at in zip(stretches, starts, strict=False)
        ]
        for low, high in pairwise(edges)
    ]
    return [[s for s in part if s.shape[1]] for part in parts]


def split_each(stretches: Sequence[Array], count: int, n_times: int) -> list[list[Array]]:
    """Parts that each hold a share of every stretch, if most are long enough for windows.

    A few trials can be very unlike each other, and the data lie in those same trials. So what
    must be held out is another time, not another trial.
    """
    shortest = count * (n_times + memory(stretches))
    long = [stretch for stretch in stretches if stretch.shape[1] >= shortest]
    if 2 * count_samples(long) < count_samples(stretches):
        return split(stretches, count)
    shares = [split([stretch], count) for stretch in long]
    return [[piece for own in shares for piece in own[fold]] for fold in range(count)]


def runs(mask: Array) -> list[tuple[int, int]]:
    """The start and stop of each run of True."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], mask, [False]])))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def tile(stretch: Array, n_times: int, hop: int | None = None) -> Array:
    """(count, channels, n_times): the windows of one stretch, as a view."""
    if stretch.shape[1] < n_times:
        return np.zeros((0, len(stretch), n_times))
    windows = np.lib.stride_tricks.sliding_window_view(stretch, n_times, axis=1)
    return windows[:, :: hop or n_times].swapaxes(0, 1)


def covariance(stretches: Iterable[Array]) -> Array:
    """The mean of x·xᵀ over stretches whose mean is already subtracted."""
    total, count = products(stretches)
    return total / count


def products(stretches: Iterable[Array]) -> tuple[Array, int]:
    """The sum of x·xᵀ, and the number of samples."""
    total, count = np.zeros(()), 0
    for batch in joined(stretches):
        total, count = total + batch @ batch.T, count + batch.shape[1]
    return total, count


def joined(stretches: Iterable[Array]) -> Iterator[Array]:
    """Short stretches side by side, since few large products are quicker than many small ones."""
    batch: list[Array] = []
    for stretch in stretches:
        batch.append(stretch)
        if sum(each.shape[1] for each in batch) >= BATCH:
            yield stretch if len(batch) == 1 else np.hstack(batch)
            batch = []
    if batch:
        yield np.hstack(batch)


def decorrelated(stretches: Iterable[Array], root: Array) -> Iterator[Array]:
    """Each stretch's windows times `root`, the inverse root of a temporal covariance."""
    return (
        (batch.reshape(-1, len(root)) @ root).reshape(batch.shape)
        for batch in whole_windows(stretches, len(root))
    )


def whole_windows(stretches: Iterable[Array], n_times: int) -> Iterator[Array]:
    """Batches (channels, windows · n_times) of the windows that the stretches hold."""
    return joined(s[:, : s.shape[1] // n_times * n_times] for s in stretches)


def variance(stretches: Iterable[Array]) -> Array:
    """Each channel's mean square (Jun 2006, eq. 7)."""
    total, count = np.zeros(()), 0
    for stretch in stretches:
        total, count = total + np.einsum("ct,ct->c", stretch, stretch), count + stretch.shape[1]
    return total / count


def lagged_products(stretches: Iterable[Array], n_times: int) -> Array:
    """(channels, n_times): Σ x(t)·x(t + lag). Unweighted sums keep the Toeplitz matrix PSD."""
    from scipy import fft

    total = np.zeros(())
    for stretch in stretches:
        size = fft.next_fast_len(stretch.shape[1] + n_times, real=True)
        transformed = fft.rfft(stretch, size)
        total = total + fft.irfft(transformed.real**2 + transformed.imag**2, size)[:, :n_times]
    return total
