"""One dipole or a mirror pair for each map of an ICA, by least squares."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.core.details import Details
from quietfield.core.estimate import Estimate
from quietfield.core.source import along_main_axis
from quietfield.methods.dipoles.least_squares import DipoleFits, best_places, fitted_at
from quietfield.methods.problem import Method, Problem
from quietfield.model.prior import MIDLINE

# A pair must leave under these shares of the map, and of what one dipole leaves. Its weaker side
# has this share of the other's field.
PAIR_LEAVES, PAIR_GAINS, PAIR_BALANCE = 0.15, 0.4, 0.3
MAP_NORM = 1e6  # a map has no noise, so it is made so large that its misfit sets the regions
ENOUGH = 0.04  # what one dipole may leave, with no pair tried
CORRELATED = 3.0  # what a fit leaves is smooth, so this many sensors count as one
AT_EDGE = 0.001


@dataclass(frozen=True, kw_only=True)
class ComponentDetails(Details):
    """`flag` is `eye`, `outside` for a dipole that is pressed against the skull, or None."""

    component: int
    residual_variance: float
    flag: str | None = None


@dataclass(frozen=True, kw_only=True)
class Component(Method):
    """The problem's samples are the maps, and its noise only weighs the sensors."""

    name: ClassVar[str] = "component"
    details_type: ClassVar[type[Details]] = ComponentDetails

    def solve(self, problem: Problem) -> Estimate:
        return fit_maps(problem, None)[0]


def fit_maps(problem: Problem, mirror: Array | None) -> list[Estimate]:
    """`mirror` (3, 4) leads to a place's mirror image. With None, each map gets one dipole."""
    sizes = np.linalg.norm(problem.whitened, axis=0) / MAP_NORM
    data = (problem.whitened / sizes).T

    def fitted(numbers: Array, mirror: Array | None) -> list[tuple[DipoleFits, int, float]]:
        """For each of those maps: the fits, its index among them, and the share that is left."""
        own = data[numbers]
        fits = fitted_at(problem, own, best_places(problem, own, mirror), CORRELATED)
        left = np.sum((own - fits.parts.sum(axis=1)) ** 2, axis=1) / MAP_NORM**2
        return [(fits, index, share) for index, share in enumerate(left.tolist())]

    found = fitted(np.arange(len(data)), None)
    poor = np.flatnonzero([left > ENOUGH for _, _, left in found])
    if mirror is not None and poor.size:
        for number, (fits, index, left) in zip(poor, fitted(poor, mirror), strict=True):
            strengths = np.linalg.norm(fits.parts[index], axis=1)
            gains = left < min(PAIR_LEAVES, PAIR_GAINS * found[number][2])
            is_apart = np.linalg.norm(np.subtract(*fits.positions[index])) > 2 * MIDLINE
            if gains and is_apart and strengths.min() > PAIR_BALANCE * strengths.max():
                found[number] = fits, index, left
    return [_estimate(problem, *own, sizes[number], number) for number, own in enumerate(found)]


def _estimate(
    problem: Problem, fits: DipoleFits, index: int, left: float, size: float, number: int
) -> Estimate:
    places, sources = fits.positions[index], []
    for place, moment, own in zip(
        places, fits.moments[index], fits.covariances[index], strict=True
    ):
        whole = own + problem.head_error.covariance(place)
        source = along_main_axis(place, np.eye(3), size * moment[:, None], whole)
        sources.append(replace(source, noise_covariance=own))
    outward = places + AT_EDGE * unit(places - problem.grid.mean(axis=0))
    outside = problem.head.continuous and not np.allclose(problem.head.confine(outward), outward)
    details = ComponentDetails(
        component=number, residual_variance=left, flag="outside" if outside else None
    )
    return Estimate(
        sources, details=details, modelled=size * fits.parts[index].sum(axis=0)[:, None]
    )
