"""Events in line with each other, and sorted into kinds by their fields in space and time."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, unit

ALIKE = 0.9  # two kinds whose noiseless fields correlate more are one
FEWEST, MOST_KINDS, MOST_SEEDS = 3, 8, 200
BELONGS = 0.5  # of a kind's median correlation with its mean, which an event of it must reach


@dataclass(frozen=True, eq=False)
class Sorting:
    """For each event: its kind, from 1 for the commonest and 0 for none; the samples by which its
    mark moves; and its correlation with the mean of the kind's other events."""

    kinds: Array
    shifts: Array
    likeness: Array


def sort_events(pieces: Array, reach: int) -> Sorting:
    """Whitened `pieces` (events, components, times), with `reach` spare samples at each end."""
    count, length = len(pieces), pieces.shape[2] - 2 * reach
    views = np.lib.stride_tricks.sliding_window_view(pieces, length, axis=2)

    def at(lags: Array | int) -> Array:
        own = views[np.arange(count), :, lags]
        return unit((own - own.mean(axis=2, keepdims=True) * (length > 2)).reshape(count, -1))

    def matched(templates: Array) -> Array:
        """(events, templates, lags)."""
        return np.stack([at(lag) @ templates.T for lag in range(2 * reach + 1)], axis=2)

    kinds, lags = _seeds(matched(at(reach)[:: count // MOST_SEEDS + 1]), reach)
    for _ in range(40):
        aligned = at(lags)
        names, kinds = np.unique(kinds, return_inverse=True)
        sums = np.array([aligned[kinds == kind].sum(axis=0) for kind in range(len(names))])
        sizes, fits = np.bincount(kinds), matched(sums)
        # An event's own noise is in its kind's sum, and would hold it there.
        for lag in range(2 * reach + 1):
            fits[np.arange(count), kinds, lag] -= np.vecdot(at(lag), aligned)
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


def _seeds(fits: Array, reach: int) -> tuple[Array, Array]:
    """First kinds and lags, from how some events correlate with all, each at its best lag."""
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
    """A kind that is too small, or else the smaller of two that differ by little but noise."""
    if len(sizes) == 1:
        return []
    if sizes.min() < FEWEST:
        return [int(sizes.argmin())]
    energies = (np.sum(sums**2, axis=1) - sizes) / (sizes * (sizes - 1))  # of two distinct events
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
