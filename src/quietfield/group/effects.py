"""A group's clusters as users get them: their times, their sources, and the effect's direction."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from quietfield.base.arrays import Array, spectrum
from quietfield.group.contrasts import Contrasts
from quietfield.group.design import Design
from quietfield.group.source_fit import SharedSource


@dataclass(frozen=True, eq=False)
class Cluster:
    """A significant effect of one `contrast`, which is connected in space and time.

    The p-value belongs to the cluster as a whole. Its times and positions describe it, but are not
    themselves significant: the effect may begin earlier or later, and leaks into other places.

    Attributes:
        contrast: The contrast's name.
        p_value: The p-value, corrected over space, time and all contrasts.
        times: The centres of the time bins that it covers, in seconds.
        interval: Its first and last time, in seconds.
        peak_time: When it is strongest, in seconds.
        sources: Its sources, the one with the largest t first. Their moments are this contrast's
            effect at `times`. The list is empty if none of the fitted sources shows the effect.
        source_indices: The index of each of those in the group's `sources` and `waveforms()`.
        larger: For each source, the condition or group with the larger deflection at the effect's
            peak, and the one with the smaller. For a numeric covariate these are its `higher` and
            `lower` values. It is None if one condition is tested against zero.
        common_polarity: False if the cluster was found from the currents' magnitudes, whatever
            their signs.
    """

    contrast: str
    p_value: float
    times: Array = field(repr=False)
    interval: tuple[float, float]
    peak_time: float
    sources: list[SharedSource] = field(repr=False)
    source_indices: list[int]
    larger: list[tuple[str, str] | None]
    common_polarity: bool = True


def with_effect(source: SharedSource, waveforms: Array, design: Design) -> SharedSource:
    """The source with the tested effect in `waveforms` (people, bins) as its moment.

    For a factor with several levels, that is the difference of the two that differ most.
    """
    weights = design.weights[0]
    if len(design.levels) > 2:
        differences = [first - second for first, second in combinations(design.level_weights, 2)]
        weights = max(differences, key=lambda own: float(np.sum((own @ waveforms) ** 2)))
    mean, margin = design.interval(weights, waveforms)
    return replace(source, moment=mean, moment_band=mean + np.outer([-1, 1], margin))


def peak_t(source: SharedSource) -> float:
    """The effect at its peak, divided by the half-width of its interval there."""
    assert source.moment_band is not None
    at = np.abs(source.moment).argmax()
    return float(abs(source.moment[at]) / (source.moment_band[1, at] - source.moment[at] + 1e-30))


def polarities(responses: Array) -> Array:
    """Each person's sign, +1 or −1, on the first component of `responses` (people, bins)."""
    sizes = np.linalg.norm(responses, axis=1, keepdims=True)
    shapes = responses / np.maximum(sizes, 1e-300)
    signs = np.where(shapes @ spectrum(shapes.T @ shapes)[1][:, 0] < 0, -1, 1)
    return np.asarray(signs if signs.sum() >= 0 else -signs)


def level_names(design: Design) -> list[str]:
    """A name for each row of `design.level_weights`."""
    if design.effect is None:
        return ["people"]
    return design.levels or [f"higher {design.effect}", f"lower {design.effect}"]


def direction(
    waveforms: Array, peak: int, contrasts: Contrasts, contrast: int, design: Design
) -> tuple[str, str] | None:
    """Which side has the larger deflection and which the smaller, where the effect has its `peak`.

    `waveforms` (people, conditions, times) are whole epochs. The sides are the levels of the tested
    covariate, or else the conditions with positive and with negative weights.

    A moment's sign only says which way the current points, and a component often rides on a slower
    wave of the other sign. So the sides' variances over time are compared, on a stretch around the
    peak that is three times the effect's width at half maximum.
    """
    weights = contrasts.matrix[contrast]
    names = level_names(design)
    sides = design.level_weights @ np.einsum("c,nct->nt", weights, waveforms)
    if design.effect is None:
        parts = np.maximum([weights, -weights], 0)
        if not parts.any(axis=1).all():
            return None
        means = np.tensordot(design.weights[0], waveforms, 1)
        sides = parts / parts.sum(axis=1, keepdims=True) @ means
        names = [_joined(contrasts.conditions, own) for own in parts]
    spread = sides.std(axis=0)
    low = np.r_[-1, np.flatnonzero(spread < spread[peak] / 2), len(spread)]
    start, stop = low[low < peak].max() + 1, low[low > peak].min()
    width = stop - start
    sizes = sides[:, max(start - width, 0) : stop + width].var(axis=1)
    return names[int(sizes.argmax())], names[int(sizes.argmin())]


def _joined(conditions: Sequence[str], weights: Array) -> str:
    return " and ".join(name for name, weight in zip(conditions, weights, strict=True) if weight)
