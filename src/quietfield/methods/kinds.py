"""Aligns events in time, and sorts them into kinds by their fields in space and time."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, strongest, unit

ALIKE = 0.9  # two kinds are merged if their noise-free fields correlate more than this
FEWEST, MOST_KINDS, MOST_SEEDS = 3, 8, 200
COMPONENTS = 10
LOADING = 0.05  # of the mean variance, added to the background's covariance
ENOUGH_EXCEEDING = 8  # stop drawing once this many surrogates are stronger than every kind
SLOWEST = 3  # the number of cosine terms that describe a slow event
BELONGS = 0.5  # an event must reach this share of its kind's median correlation with the mean


@dataclass(frozen=True, eq=False)
class Sorting:
    """How events were sorted. Each array has one entry for each event.

    `kinds` count from 1 for the most frequent kind, and 0 means none. `shifts` are the samples by
    which the marks move. `likeness` is the correlation with the mean of the kind's other events.
    """

    kinds: Array
    shifts: Array
    likeness: Array


def sort_events(pieces: Array, reach: int) -> Sorting:
    """Sort whitened `pieces` (events, components, times), which may shift by `reach` samples."""
    count, length = len(pieces), pieces.shape[2] - 2 * reach
    views = np.lib.stride_tricks.sliding_window_view(pieces, length, axis=2)

    is_centred = length > 2
    powers = np.einsum("eclt,eclt->el", views, views, dtype=float)
    powers -= is_centred * length * np.sum(views.mean(axis=3, dtype=float) ** 2, axis=1)
    lengths = np.sqrt(np.maximum(powers, 1e-30))  # (events, lags)

    def at(lags: Array | int) -> Array:
        own = views[np.arange(count), :, lags]
        return unit((own - own.mean(axis=2, keepdims=True) * is_centred).reshape(count, -1))

    def matched(templates: Array) -> Array:
        """Matches (events, templates, lags). Templates have zero mean, so offsets cancel."""
        shaped = templates.reshape(len(templates), -1, length)
        padded = np.zeros((len(templates), *pieces.shape[1:]), pieces.dtype)
        products = []
        for lag in range(2 * reach + 1):
            padded[:] = 0
            padded[..., lag : lag + length] = shaped
            products.append(pieces.reshape(count, -1) @ padded.reshape(len(templates), -1).T)
        return np.asarray(np.stack(products, axis=2) / lengths[:, None])

    kinds, lags = _seeds(matched(at(reach)[:: count // MOST_SEEDS + 1]), reach)
    for _ in range(40):
        aligned = at(lags)
        names, kinds = np.unique(kinds, return_inverse=True)
        sums = np.array([aligned[kinds == kind].sum(axis=0) for kind in range(len(names))])
        sizes, fits = np.bincount(kinds), matched(sums)
        # Remove each event from its own kind's sum, or its own noise would keep it in that kind.
        shaped = aligned.reshape(count, -1, length)
        fits[np.arange(count), kinds] -= np.einsum("eclt,ect->el", views, shaped) / lengths
        norms = np.tile(np.linalg.norm(sums, axis=1), (count, 1))
        norms[np.arange(count), kinds] = np.linalg.norm(sums[kinds] - aligned, axis=1)
        fits /= np.maximum(norms, 1e-6)[..., None]
        before, dropped = (kinds, lags), _needless(sums, sizes)
        fits[:, dropped] = -1
        kinds = fits.max(axis=2).argmax(axis=1)
        own = fits[np.arange(count), kinds]
        lags, likeness = own.argmax(axis=1), own.max(axis=1)
        for kind in np.unique(kinds):  # the marks are right on average
            drift = round(float(lags[kinds == kind].mean())) - reach
            lags[kinds == kind] = np.clip(lags[kinds == kind] - drift, 0, 2 * reach)
        if not dropped and np.array_equal(kinds, before[0]) and np.abs(lags - before[1]).max() <= 1:
            break
    return Sorting(_numbered(kinds, likeness), (lags - reach) * (count > 1), likeness)


def robust_whitener(samples: Array) -> Array:
    """A whitener for samples (rank, times) that is robust to large events and artefacts."""
    powers = np.sum(samples.astype(float) ** 2, axis=0)
    covariance = gram(samples / np.sqrt(np.maximum(powers, np.median(powers) + 1e-30)))
    loading = LOADING * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    return matrix_power(covariance + loading, -0.5)


def main_axes(pieces: Iterable[Array]) -> Array:
    """The spatial principal components (rank, components) of pieces scaled to equal power."""
    centred = (piece - piece.mean(axis=1, keepdims=True) for piece in pieces)
    total = sum(gram(piece) / max(np.sum(piece**2), 1e-30) for piece in centred)
    return strongest(np.asarray(total), COMPONENTS)[1]


def strengths(pieces: Array, found: Sorting, reach: int) -> Array:
    """Four measures of each kind's strength, as (kinds, 4): the log of its sum's power per event.

    The waveform is taken either without its mean, which suits sharp events, or as its slowest
    cosine terms, which suits slow ones. Each is measured on the events as they are, which detects a
    few large ones, and on events scaled to unit length, which detects many small ones among large
    artefacts.
    """
    from scipy.fft import dct

    views = np.lib.stride_tricks.sliding_window_view(pieces, pieces.shape[2] - 2 * reach, axis=2)
    cosines = dct(views[np.arange(len(pieces)), :, found.shifts + reach], norm="ortho")
    parts = [cosines[..., int(cosines.shape[2] > 2) :], cosines[..., :SLOWEST]]
    ways = [part.reshape(len(pieces), -1) for part in parts]
    ways += [unit(each) for each in ways]
    members = found.kinds == np.arange(1, found.kinds.max() + 1)[:, None]
    powers = np.column_stack([np.sum((members @ each) ** 2, axis=1) for each in ways])
    return np.asarray(np.log(np.maximum(powers / members.sum(axis=1, keepdims=True), 1e-30)))


def p_values(observed: Array, surrogates: Iterable[Array], reach: int) -> tuple[Array, int]:
    """For each kind, the chance that random marks give any kind as strong; and the number of draws.

    `observed` are the kinds' `strengths`. Each surrogate is a set of pieces around random marks,
    which is aligned and sorted in the same way. Each strength is standardised over the data and the
    surrogates, and the largest counts. Drawing stops early if no kind is near significance.
    """
    rows, chances = [observed.max(axis=0)], np.ones(len(observed))
    for pieces in surrogates:
        rows.append(strengths(pieces, sort_events(pieces, reach), reach).max(axis=0))
        middle, spread = np.mean(rows, axis=0), np.maximum(np.std(rows, axis=0), 1e-2)
        drawn, own = (((each - middle) / spread).max(axis=1) for each in (rows[1:], observed))
        exceeding = np.sum(drawn >= own[:, None], axis=1)
        chances = (exceeding + 1) / len(rows)
        if exceeding.min() >= ENOUGH_EXCEEDING:
            break
    return chances, len(rows) - 1


def _seeds(fits: Array, reach: int) -> tuple[Array, Array]:
    """Initial kinds and lags, by clustering a subset of events on their best correlations."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    if len(fits) < 2:
        return np.zeros(len(fits), int), np.full(len(fits), reach)
    best = fits.max(axis=2)
    among = best[:: len(fits) // MOST_SEEDS + 1]
    apart = squareform(np.maximum(1 - (among + among.T) / 2, 0), checks=False)
    groups = fcluster(linkage(apart, "ward"), MOST_KINDS, "maxclust")
    members = [np.flatnonzero(groups == each) for each in np.unique(groups)]
    kinds = np.argmax([best[:, own].mean(axis=1) for own in members], axis=0)
    middles = np.array([own[among[np.ix_(own, own)].sum(axis=0).argmax()] for own in members])
    return kinds, fits[np.arange(len(fits)), middles[kinds]].argmax(axis=1)


def _needless(sums: Array, sizes: Array) -> list[int]:
    """The kind to drop: one that is too small, or the smaller of two that are nearly the same."""
    if len(sizes) == 1:
        return []
    if sizes.min() < FEWEST:
        return [int(sizes.argmin())]
    # The mean product of two distinct events.
    energies = (np.sum(sums**2, axis=1) - sizes) / (sizes * (sizes - 1))
    scaled = sums / (sizes * np.sqrt(np.maximum(energies, 1e-6)))[:, None]
    alike = np.triu(scaled @ scaled.T, 1)
    pair = np.array(np.unravel_index(alike.argmax(), alike.shape))
    return [int(pair[sizes[pair].argmin()])] if alike.max() > ALIKE else []


def _numbered(kinds: Array, likeness: Array) -> Array:
    numbers, order = np.zeros(len(kinds), int), np.argsort(-np.bincount(kinds), kind="stable")
    for number, kind in enumerate(order[: len(np.unique(kinds))], 1):
        usual = np.median(likeness[kinds == kind])
        numbers[(kinds == kind) & (likeness >= min(BELONGS * usual, usual))] = number
    return numbers
