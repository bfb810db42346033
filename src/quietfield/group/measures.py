"""What the fit says of the population and of each person."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, unit
from quietfield.core.source import Region
from quietfield.group.data import GroupData
from quietfield.group.lattice import log_density
from quietfield.group.model import Fit, person_weight, prior_slopes, slopes
from quietfield.head.error import EEG

SCATTERS = np.arange(1, 41) * 5e-4  # metres along each axis
CAUTIONS = np.geomspace(2, 8, 7)
# How many times the curvature's covariance counts for what is wrong for everyone: in MEG, and in
# EEG, which feels the template's tissues too.
CURVED = (0.4, 1.0)
REACH, STEPS = 4.0, 21  # of a region's grid: its radius in deviations, and the points across it
STANDS_OUT = 1.645  # deviations of a person's noise


@dataclass(frozen=True, eq=False)
class Measures:
    """For each place, the group's orientation in `axes`. For each person, `filters` (places,
    components) give the moments along those, in A·m."""

    axes: Array
    filters: list[Array]

    @classmethod
    def of(cls, group: GroupData, fit: Fit) -> "Measures":
        """Everyone is read along the main axis of the group's usual moments.

        No sign or label has a say in that axis, so a test of the amplitudes is not circular. An
        axis of each person's own would follow their noise, and give noisy people more amplitude.
        """
        count = len(fit.places)
        axes = np.linalg.eigh(gram(fit.prior.usual.reshape(count, 3, -1)))[1][..., -1]
        if (extents := fit.sources["extent"]).any():
            axes = unit(group.tables.patches.directions(fit.places, extents, axes))
        gains = group.gains(fit.sources, sideways=1)
        return cls(axes, [_filters(group, n, gain, axes) for n, gain in enumerate(gains)])

    def z(self, group: GroupData) -> Array:
        """(people, places): how far each moment stands out of that person's noise.

        It is NaN for a person whose noise was not measured.
        """
        z = np.full((len(self.filters), len(self.axes)), np.nan)
        for index, (person, rows) in enumerate(zip(group.people, self.filters, strict=True)):
            if person.noise_measured:
                in_time = group.main @ person.temporal @ group.main
                noise = np.linalg.norm(rows, axis=1) * np.sqrt(in_time)
                z[index] = rows @ person.effect @ group.main / noise
        return z


def _filters(group: GroupData, person: int, gain: Array, axes: Array) -> Array:
    """Least squares for dipoles along `axes`, with that person's `gain` (places, 3, components)."""
    patterns = np.einsum("px,pxc->cp", axes, gain[..., : group.sizes[person]])
    return np.linalg.pinv(group.units[person] * patterns)


def regions(group: GroupData, fit: Fit) -> tuple[Array, Array]:
    """(places, 3, 3): the covariance of the fitted places' error. And people's scatter.

    It has three parts: how the people's own gradients vary, as resampling them would show; the
    score's curvature, for what is wrong for everyone; and the template's own error.
    """
    found = slopes(group, fit)
    gradient, information = found.gradient, found.information
    inverse = np.linalg.inv(
        person_weight(group) * found.whole + prior_slopes(group, fit.sources)[1]
    )
    departures = person_weight(group) * (gradient - gradient.mean(axis=0)) @ inverse
    curved = float(np.interp(group.head_error.depth, (0, EEG.depth), CURVED))
    whole = gram(departures.T) + curved * inverse
    own = [slice(3 * index, 3 * index + 3) for index in range(len(fit.places))]
    floors = group.head_error.covariance(fit.places)
    covariances = np.array([whole[each, each] for each in own]) + floors
    return covariances, np.array([_scatter(gradient[:, s], information[:, s, s]) for s in own])


def in_anatomy(places: Array, chances: Array, covariance: Array) -> tuple[Array, Array, Region]:
    """The position, covariance and region of the true place.

    The fitted place is one of the `places`, with those `chances`, and has that error. The position
    is that of the first.
    """
    parts = [_weighed_by_prior(place, covariance) for place in places]
    weights = [chance * part.weights for chance, (_, part) in zip(chances, parts, strict=True)]
    position = parts[0][0]
    region = Region(np.vstack([part.points for _, part in parts]), np.concatenate(weights))
    apart = region.points - position
    return position, (region.weights * apart.T) @ apart, region


def _weighed_by_prior(place: Array, covariance: Array) -> tuple[Array, Region]:
    """Each point that the error may lead to is weighed by the density of sources there.

    The mean can lie in the white matter between two likely places. The position is therefore the
    nearest point to it that has at least the brain's mean density of sources, or the region's
    median if that is lower.
    """
    steps = np.linspace(-REACH, REACH, STEPS)
    offsets = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    offsets = offsets[np.linalg.norm(offsets, axis=1) <= REACH]
    points = place + offsets @ matrix_power(covariance, 0.5)
    densities = log_density(points)
    weights = np.exp(densities - np.sum(offsets**2, axis=1) / 2)
    weights /= weights.sum()
    median = np.quantile(densities, 0.5, weights=weights, method="inverted_cdf")
    likely = points[densities >= min(median, 0)]
    position = likely[np.linalg.norm(likely - weights @ points, axis=1).argmin()]
    return position, Region(points, weights)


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
