"""From where a dipole seems to be in the model's head to where its source truly is.

The head's error moves a source at x to an apparent place y = x + δ, with δ Gaussian. The anatomical
prior π is about x, and the data are about y. So the sampler draws y under π blurred by δ, and the
true place follows from p(x | y) ∝ π(x) N(y − x).
"""

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power
from quietfield.core.site import Site
from quietfield.head.expected import Anatomy
from quietfield.inference.summary import center, squared_distances
from quietfield.model.sites import LEAST_SPREAD

CANDIDATES = 16
BANDWIDTH = 0.5  # of the kernel that finds the densest place, as a share of the samples' covariance
UNLIKELY = 0.1  # a place whose prior density is below that of this share of the samples


def true_places(
    points: Array, covariance: Array, anatomy: Anatomy | None, rng: np.random.Generator
) -> Array:
    """One draw of x for each apparent place, by importance resampling."""
    count = 1 if anatomy is None else CANDIDATES
    steps = rng.standard_normal((len(points), count, 3)) @ matrix_power(covariance, 0.5)
    candidates = points[:, None] + steps
    if anatomy is None:
        return np.asarray(candidates[:, 0])
    keys = np.log(anatomy.at(candidates)) + rng.gumbel(size=steps.shape[:2])
    return np.asarray(candidates[np.arange(len(points)), keys.argmax(axis=1)])


def about_site(
    points: Array, active: Array, site: Site, shift: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The mean of x and a draw for each apparent place, where π is the site's own Gaussian.

    Where the site is not `active` the data say nothing, and x keeps its prior.
    """
    prior = np.hypot(site.deviation, LEAST_SPREAD) ** 2 * np.eye(3)
    gains = active[:, None, None] * np.linalg.solve(prior + shift, prior)
    steps = np.vecdot(gains, (points - site.position)[:, None])
    draws = np.vecdot(
        matrix_power(prior - gains @ prior, 0.5), rng.standard_normal((len(points), 1, 3))
    )
    return site.position + steps.mean(axis=0) * (site.spread > 0), site.position + steps + draws


def likely_place(points: Array, true: Array, anatomy: Anatomy | None) -> Array:
    """Where the apparent places are densest, so never between two clusters of them.

    If anatomy makes that an unlikely place among the `true` ones, as in a ventricle that they
    surround, the nearest of those that is likely is taken.
    """
    kernel = BANDWIDTH * gram((points - points.mean(axis=0)).T) / len(points) + 1e-14 * np.eye(3)

    def weights(place: Array) -> Array:
        return np.asarray(np.exp(-squared_distances(points - place, kernel) / 2))

    place = max([center(points), *points[:: len(points) // 32 + 1]], key=lambda p: weights(p).sum())
    for _ in range(30):  # mean shift
        place = np.average(points, axis=0, weights=weights(place))
    if anatomy is not None:
        densities = anatomy.at(true)
        least = np.quantile(densities, UNLIKELY)
        if anatomy.at(place) < least:
            likely = true[densities >= least]
            place = likely[np.linalg.norm(likely - place, axis=1).argmin()]
    return np.asarray(place)
