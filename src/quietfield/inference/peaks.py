"""The posterior about each of its peaks, as a Gaussian. It guides the moves and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.inference.chain import Draws
from quietfield.inference.descent import VAGUE, Fit
from quietfield.inference.labels import matched
from quietfield.inference.seeds import STRENGTH_REACH
from quietfield.model.source import (
    CONTINUOUS,
    across,
    copies,
    squared_distances_between,
)
from quietfield.model.space import POINTS
from quietfield.model.target import Target, near

FEWEST_SAMPLES = 30
TRUST = 4.0  # the curvature counts as so many samples for each of its numbers
STEEPEST = 2.5  # slopes across an orientation are cut off here


@dataclass(frozen=True, eq=False)
class Peak:
    """`covariance` is that of five numbers for each dipole about `center`.

    `choices` (dipoles, strengths, courses, spreads) are the chances of the discrete parameters,
    with strengths about the fit's. `share` is that of the samples which lay here.
    """

    fit: Fit
    center: Array
    covariance: Array
    choices: Array
    share: float = 0.0

    @classmethod
    def at(cls, target: Target, fit: Fit, hessian: Array) -> "Peak":
        shape = 2 * STRENGTH_REACH + 1, len(target.prior.peaks), len(target.terms.across)
        steps, choices = np.indices(shape).reshape(3, -1).T, np.zeros((len(fit), *shape))
        for d, source in enumerate(fit.sources):
            sources = copies(fit.sources, len(steps))
            sources["strength"][:, d] = source["strength"] - STRENGTH_REACH + steps[:, 0]
            sources["course"][:, d] = steps[:, 1]
            sources["spread"][:, d] = steps[:, 2]
            values = near(
                target, fit.sources, fit.level, sources, np.full(len(sources), fit.level)
            )[0]
            chances = np.exp(0.8 * (values - values.max())).reshape(shape)
            choices[d] = 0.95 * chances / chances.sum() + 0.05 / chances.size
        return cls(fit, fit.sources, power(hessian, -1), choices)


def power(matrices: Array, exponent: float) -> Array:
    """The inverse (−1) of matrices on the five numbers, or a root of that (−½).

    Metres and radians are brought to one scale for it.
    """
    scale = np.tile(VAGUE, matrices.shape[-1] // CONTINUOUS)[:, None]
    inner = scale * matrix_power(scale * matrices * scale.T, exponent, floor=0)
    return np.asarray(inner * scale.T if exponent == -1 else inner)


def learned(target: Target, peaks: Sequence[Peak], draws: Draws) -> list[Peak]:
    """Each peak with the mean and covariance of the samples that are nearest to it."""
    found = list(peaks)
    for count in np.unique(draws.counts[draws.counts > 0]):
        rivals = [index for index, peak in enumerate(peaks) if len(peak.fit) == count]
        sources, orders, costs = draws.sources[draws.counts == count, :count], [], []
        for index in rivals:
            apart = squared_distances_between(sources, peaks[index].fit.sources)
            orders.append(matched(apart, np.full(len(sources), count)))
            costs.append(np.take_along_axis(apart, orders[-1][:, None], axis=1).sum(axis=(1, 2)))
        for place, index in enumerate(rivals):
            own = np.argmin(costs, axis=0) == place
            found[index] = replace(found[index], share=own.sum() / len(draws.counts))
            if own.sum() >= FEWEST_SAMPLES and target.space.kind != POINTS:
                ordered = np.take_along_axis(sources[own], orders[place][own], axis=1)
                found[index] = _matching(found[index], ordered)
    return found


def _matching(peak: Peak, sources: Array) -> Peak:
    """`sources` are (samples, dipoles)."""
    count, center = sources.shape[1], peak.fit.sources.copy()
    weight = len(sources) / (len(sources) + TRUST * CONTINUOUS * count)
    center["position"] = sources["position"].mean(axis=0)
    center["orientation"] = np.linalg.eigh(gram(sources["orientation"].transpose(1, 2, 0)))[1][
        ..., -1
    ]
    frames, cosines = (
        across(center["orientation"]),
        np.vecdot(sources["orientation"], center["orientation"]),
    )
    slopes = np.einsum("ndx,dkx->ndk", sources["orientation"], frames) / (
        cosines[..., None] + 1e-12
    )
    offsets = np.concatenate(
        [sources["position"] - center["position"], slopes.clip(-STEEPEST, STEEPEST)], 2
    )
    turn = np.eye(CONTINUOUS * count).reshape(count, CONTINUOUS, count, CONTINUOUS)
    sides = np.copysign(1, np.vecdot(center["orientation"], peak.center["orientation"]))[
        :, None, None
    ]
    left, _, right = np.linalg.svd(sides * frames @ across(peak.center["orientation"]).mT)
    turn[np.arange(count), 3:, np.arange(count), 3:] = left @ right
    known = (
        turn.reshape(CONTINUOUS * count, -1)
        @ peak.covariance
        @ turn.reshape(CONTINUOUS * count, -1).T
    )
    seen = gram(offsets.reshape(len(sources), -1).T) / len(sources)

    choices = np.zeros(peak.choices.shape)
    strengths = np.clip(
        sources["strength"] - center["strength"] + STRENGTH_REACH, 0, 2 * STRENGTH_REACH
    )
    cells = np.array([strengths, sources["course"], sources["spread"]], int)
    np.add.at(choices, (np.arange(count), *cells), 1 / len(sources))
    return replace(
        peak,
        center=center,
        covariance=weight * seen + (1 - weight) * known,
        choices=0.7 * weight * choices + (1 - 0.7 * weight) * peak.choices,
    )
