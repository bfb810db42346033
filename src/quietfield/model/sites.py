"""Sources at given places, as the prior holds them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietfield.base.arrays import Array
from quietfield.core.site import Site
from quietfield.head.error import HeadError
from quietfield.model.space import Geometry

LEAST_SPREAD = 2e-4  # metres, so that a fixed site in an exact head still has a density


def apparent_covariances(sites: Sequence[Site], error: HeadError) -> Array:
    """(sites, 3, 3): each site's own spread, plus the shift that the head's error causes."""
    deviations = np.hypot([site.deviation for site in sites], LEAST_SPREAD)
    shifts = error.covariance(np.reshape([site.position for site in sites], (-1, 3)))
    return np.asarray(shifts + deviations[:, None, None] ** 2 * np.eye(3))


class Sites(NamedTuple):
    """Where each site's source seems to be in the model's head: a Gaussian about `positions`.

    `log_peaks` are the log densities at the centres, over the uniform density.
    """

    positions: Array = np.zeros((0, 3))
    precisions: Array = np.zeros((0, 3, 3))
    log_peaks: Array = np.zeros(0)

    @classmethod
    def of(cls, sites: Sequence[Site], geometry: Geometry, error: HeadError) -> "Sites":
        """The `sites` are in the head frame, and none is mirrored."""
        if not sites:
            return cls()
        positions = np.array([site.position for site in sites])
        covariances = apparent_covariances(sites, error)
        if not geometry.on_points:
            volumes = np.sqrt(np.linalg.det(2 * np.pi * covariances))
            log_peaks = np.log(geometry.space.volume / volumes)
            return cls(geometry.head.confine(positions), np.linalg.inv(covariances), log_peaks)
        precisions = np.linalg.inv(covariances)
        apart = geometry.space.points - positions[:, None]
        logs = -np.vecdot(apart @ precisions, apart) / 2
        log_peaks = np.log(geometry.space.volume) - np.logaddexp.reduce(logs, axis=1)
        return cls(positions, precisions, log_peaks)
