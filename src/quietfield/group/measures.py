"""What the fit says of the population and of each person."""

from dataclasses import dataclass

import numpy as np

from quietfield.anatomy.template import CENTER
from quietfield.base.arrays import Array, gram
from quietfield.group.model import Fit, prior_slopes, slopes, worth
from quietfield.group.panel import Panel
from quietfield.head.error import EEG, HeadError

SCATTERS = np.arange(1, 41) * 5e-4  # metres along each axis
CAUTIONS = np.geomspace(2, 8, 7)
TOWARD_GROUP = 0.5  # the group's axis in a person's, so that its sign is seldom in doubt
# What is wrong for everyone, in MEG and in EEG, which feels the template's tissues too: how many
# times the curvature's covariance counts, and a shift in metres along each axis.
CURVED, SHIFTED = (0.4, 1.0), (0.002, 0.004)
RIDGE = 0.01  # of the mean gain, against directions that the sensors hardly see
STANDS_OUT = 1.645  # deviations of a person's noise


@dataclass(frozen=True, eq=False)
class Measures:
    """For each place, its group `axes`. For each person, `filters` (places, components) give the
    moments along their own orientations, in A·m, and `z` is how far each stands out of their noise.
    """

    axes: Array
    filters: list[Array]
    z: Array
    explained: Array

    @classmethod
    def of(cls, panel: Panel, fit: Fit) -> "Measures":
        """A person's orientation is their moments' main axis, turned to agree with the group's.

        No sign or label of theirs has a say in it, so a test of their amplitudes is not circular.
        """
        people, count = len(fit.gain), len(fit.places)
        second = gram(fit.moments.reshape(people, count, 3, -1))
        axes = np.linalg.eigh(gram(fit.prior.usual.reshape(count, 3, -1)))[1][..., -1]
        usual = np.einsum("npxx->np", second)[..., None, None] * gram(axes[..., None])
        own = np.linalg.eigh(second + TOWARD_GROUP * usual)[1][..., -1]
        own *= np.where(np.vecdot(own, axes) < 0, -1, 1)[..., None]
        patterns = np.einsum("npx,npxc->npc", own, fit.gain.reshape(people, count, 3, -1))
        filters, z = [], []
        for person, rows, size, unit in zip(
            panel.people, patterns, panel.sizes, panel.units, strict=True
        ):
            filters.append(np.linalg.pinv(unit * rows[:, :size].T))
            noise = np.linalg.norm(filters[-1], axis=1) * np.sqrt(
                panel.main @ person.temporal @ panel.main
            )
            z.append(filters[-1] @ person.effect @ panel.main / noise)
        return cls(axes, filters, np.array(z), 1 - np.sum(fit.residual**2, axis=(1, 2)))


def unshrunk(panel: Panel, fit: Fit) -> Array:
    """Each person's moments by least squares. The model's own would lend one source the size of
    the others, and with it their difference between two groups."""
    products = fit.gain @ fit.gain.mT
    ridge = RIDGE * np.einsum("naa->n", products)[:, None, None] / fit.places.size
    return np.asarray(
        np.linalg.solve(products + ridge * np.eye(fit.places.size), fit.gain @ panel.data)
    )


def regions(panel: Panel, fit: Fit) -> tuple[Array, Array]:
    """(places, 3, 3): the covariance of the population's mean places. And people's scatter.

    It has three parts: how the people's own gradients vary, as resampling them would show; the
    score's curvature, for what is wrong for everyone; and the template's own error.
    """
    found = slopes(panel, fit)
    gradient, information = found.gradient, found.information
    inverse = np.linalg.inv(worth(panel) * found.whole + prior_slopes(fit.places)[1])
    departures = worth(panel) * (gradient - gradient.mean(axis=0)) @ inverse
    depth = float(np.mean([person.depth_error for person in panel.people]))
    curved, shift = (float(np.interp(depth, (0, EEG.depth), ends)) for ends in (CURVED, SHIFTED))
    whole = gram(departures.T) + curved * inverse
    own = [slice(3 * index, 3 * index + 3) for index in range(len(fit.places))]
    floors = HeadError(0, shift, depth, tuple(CENTER)).covariance(fit.places)
    covariances = np.array([whole[each, each] for each in own]) + floors
    return covariances, np.array([_scatter(gradient[:, s], information[:, s, s]) for s in own])


def _scatter(gradient: Array, information: Array) -> float:
    """The likeliest deviation s of people's own places, each of which is known only so well.

    Along an axis of a person's information h, their gradient has the variance h/c + (s·h)². The
    likelihood takes more values for correlated than may be, by c.
    """
    values, vectors = np.linalg.eigh(information)
    loads = np.einsum("nx,nxk->nk", gradient - gradient.mean(axis=0), vectors).ravel()
    values = np.maximum(values.ravel(), 1e-9)
    variances = values / CAUTIONS[:, None, None] + (SCATTERS[:, None] * values) ** 2
    logs = -np.sum(loads**2 / variances + np.log(variances), axis=2) / 2
    chances = np.exp(logs - logs.max()).sum(axis=0)
    return float(chances @ SCATTERS / chances.sum())
