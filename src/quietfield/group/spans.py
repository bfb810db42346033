"""The stretches of time to which sources are fitted, from the significant clusters.

The source model describes a few sources with a few time courses. A whole epoch has more, so each
cluster is fitted by itself, and a long one in parts between which its pattern changes.
"""

from collections.abc import Sequence

import numpy as np

from quietfield.base.arrays import Array, gram, unit
from quietfield.group.detection import Detection
from quietfield.group.person import Span

MARGIN = 0.02  # seconds on both sides of a cluster, since an effect fades beyond its cluster
SHORTEST_SPLIT, SHORTEST_PART = 0.15, 0.05  # seconds
LEAST_GAIN = 0.1  # of a span's variance, which two patterns must explain beyond one
MOST_SPANS = 6  # a search for sources takes seconds


def spans_of(detections: Sequence[Detection], step: float) -> list[Span]:
    """Strongest first. `step` is a bin's length in seconds. Each contrast gets at least one."""
    margin = round(MARGIN / step) if step else 0
    spans: list[Span] = []
    products = {}
    for contrast in dict.fromkeys(each.contrast for each in detections):
        own = [each for each in detections if each.contrast == contrast]
        patterns = np.vstack([each.effects.reshape(-1, each.effects.shape[2]) for each in own])
        products[contrast] = gram(patterns.T)
        covered = np.zeros(patterns.shape[1] + 2, bool)
        for each in own:
            covered[1:-1][each.bins] = True
        spans += [
            (contrast, slice(*ends)) for ends in np.flatnonzero(np.diff(covered)).reshape(-1, 2)
        ]

    def strength(span: Span) -> float:
        return float(np.diag(products[span[0]])[span[1]].sum())

    spans.sort(key=strength, reverse=True)
    firsts = list({span[0]: span for span in reversed(spans)}.values())
    spans = firsts + [s for s in spans if s not in firsts][: max(MOST_SPANS - len(firsts), 0)]
    while len(spans) < MOST_SPANS:
        splits = [_best_split(products[contrast][bins, bins], step) for contrast, bins in spans]
        index = max(range(len(spans)), key=splits.__getitem__)
        if not splits[index][0]:
            break
        contrast, bins = spans[index]
        middle = bins.start + splits[index][1]
        parts = slice(bins.start, middle), slice(middle, bins.stop)
        spans[index : index + 1] = [(contrast, part) for part in parts]
    spans.sort(key=strength, reverse=True)
    return _with_margins(spans, margin)


def _best_split(products: Array, step: float) -> tuple[float, int]:
    """The gain from giving two parts of a span their own patterns, and where to split it.

    `products` are the inner products of the bins' patterns. The gain is the additional explained
    variance, in bins, and is 0 if no split is worthwhile.
    """
    count = len(products)
    if count * step < SHORTEST_SPLIT:
        return 0.0, 0
    weights = unit(np.diag(products) ** 0.25) * np.sqrt(count)  # strong bins count a little more
    scales = weights / np.sqrt(np.diag(products))
    alike = products * np.outer(scales, scales)

    def explained(part: slice) -> float:
        return float(np.linalg.eigvalsh(alike[part, part])[-1])

    shortest = max(round(SHORTEST_PART / step), 1)
    places = range(shortest, count - shortest + 1)
    totals = [(explained(slice(at)) + explained(slice(at, None)), at) for at in places]
    best, at = max(totals, default=(0.0, 0))
    gain = best - explained(slice(None))
    return (gain, at) if gain > LEAST_GAIN * count else (0.0, 0)


def _with_margins(spans: list[Span], margin: int) -> list[Span]:
    """Each span grows on both sides, but not into another of its contrast."""
    grown = []
    for contrast, bins in spans:
        others = [own for index, own in spans if index == contrast]
        start = max([0, bins.start - margin, *(o.stop for o in others if o.stop <= bins.start)])
        stop = min([bins.stop + margin, *(o.start for o in others if o.start >= bins.stop)])
        grown.append((contrast, slice(int(start), int(stop))))
    return grown
