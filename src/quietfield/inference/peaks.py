"""The posterior about each of its peaks, as a Gaussian. It guides the moves and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.inference.chain import Draws
from quietfield.inference.descent import VAGUE, Fit, across
from quietfield.inference.labels import matched
from quietfield.inference.seeds import LEVEL_REACH
from quietfield.model.space import LEVEL, POINTS, SHAPE, SPREAD
from quietfield.model.target import Target, near

FEWEST_SAMPLES = 30
TRUST = 4.0  # the curvature counts as so many samples for each of its numbers
STEEPEST = 2.5  # slopes across an orientation are cut off here


@dataclass(frozen=True, eq=False)
class Peak:
    """`covariance` is that of five numbers for each dipole about its row of `center`.

    `choices` (dipoles, levels, shapes, spreads) are the chances of what is discrete, with levels
    about the fit's. `share` is that of the samples which lay here.
    """

    fit: Fit
    center: Array
    covariance: Array
    choices: Array
    share: float = 0.0

    @classmethod
    def at(cls, target: Target, fit: Fit, hessian: Array) -> "Peak":
        shape = 2 * LEVEL_REACH + 1, len(target.prior.peaks), len(target.terms.across)
        steps, choices = np.indices(shape).reshape(3, -1).T, np.zeros((len(fit), *shape))
        for d, row in enumerate(fit.rows):
            rows = np.tile(fit.rows, (len(steps), 1, 1))
            rows[:, d, [LEVEL, SHAPE, SPREAD]] = steps + np.array([row[LEVEL] - LEVEL_REACH, 0, 0])
            values = near(target, fit.rows, fit.rung, rows, np.full(len(rows), fit.rung))[0]
            chances = np.exp(0.8 * (values - values.max())).reshape(shape)
            choices[d] = 0.95 * chances / chances.sum() + 0.05 / chances.size
        return cls(fit, fit.rows, power(hessian, -1), choices)


def power(matrices: Array, exponent: float) -> Array:
    """The inverse (−1) of matrices on the five numbers, or a root of that (−½).

    Metres and radians are brought to one scale for it.
    """
    scale = np.tile(VAGUE, matrices.shape[-1] // 5)[:, None]
    inner = scale * matrix_power(scale * matrices * scale.T, exponent, floor=0)
    return np.asarray(inner * scale.T if exponent == -1 else inner)


def learned(target: Target, peaks: Sequence[Peak], draws: Draws) -> list[Peak]:
    """Each peak with the mean and covariance of the samples that are nearest to it."""
    found = list(peaks)
    for count in np.unique(draws.counts[draws.counts > 0]):
        rivals = [index for index, peak in enumerate(peaks) if len(peak.fit) == count]
        rows, orders, costs = draws.rows[draws.counts == count, :count], [], []
        for index in rivals:
            apart = np.sum((rows[:, :, None, :3] - peaks[index].fit.rows[:, :3]) ** 2, axis=3)
            orders.append(matched(apart, np.full(len(rows), count)))
            costs.append(np.take_along_axis(apart, orders[-1][:, None], axis=1).sum(axis=(1, 2)))
        for place, index in enumerate(rivals):
            own = np.argmin(costs, axis=0) == place
            found[index] = replace(found[index], share=own.sum() / len(draws.counts))
            if own.sum() >= FEWEST_SAMPLES and target.space.kind != POINTS:
                ordered = np.take_along_axis(rows[own], orders[place][own, :, None], axis=1)
                found[index] = _matching(found[index], ordered)
    return found


def _matching(peak: Peak, rows: Array) -> Peak:
    """`rows` are (samples, dipoles, WIDTH)."""
    count, center = rows.shape[1], peak.fit.rows.copy()
    weight = len(rows) / (len(rows) + TRUST * 5 * count)
    center[:, :3] = rows[..., :3].mean(axis=0)
    center[:, 3:6] = np.linalg.eigh(gram(rows[..., 3:6].transpose(1, 2, 0)))[1][..., -1]
    frames, cosines = across(center[:, 3:6]), np.vecdot(rows[..., 3:6], center[:, 3:6])
    slopes = np.einsum("ndx,dkx->ndk", rows[..., 3:6], frames) / (cosines[..., None] + 1e-12)
    offsets = np.concatenate([rows[..., :3] - center[:, :3], slopes.clip(-STEEPEST, STEEPEST)], 2)
    turn = np.eye(5 * count).reshape(count, 5, count, 5)
    sides = np.copysign(1, np.vecdot(center[:, 3:6], peak.center[:, 3:6]))[:, None, None]
    left, _, right = np.linalg.svd(sides * frames @ across(peak.center[:, 3:6]).mT)
    turn[np.arange(count), 3:, np.arange(count), 3:] = left @ right
    known = turn.reshape(5 * count, -1) @ peak.covariance @ turn.reshape(5 * count, -1).T
    seen = gram(offsets.reshape(len(rows), -1).T) / len(rows)

    choices = np.zeros(peak.choices.shape)
    levels = np.clip(rows[..., LEVEL] - center[:, LEVEL] + LEVEL_REACH, 0, 2 * LEVEL_REACH)
    cells = np.array([levels, rows[..., SHAPE], rows[..., SPREAD]], int)
    np.add.at(choices, (np.arange(count), *cells), 1 / len(rows))
    return replace(
        peak,
        center=center,
        covariance=weight * seen + (1 - weight) * known,
        choices=0.7 * weight * choices + (1 - 0.7 * weight) * peak.choices,
    )
