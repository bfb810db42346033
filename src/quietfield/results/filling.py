"""Interpolates a result that was found on decimated data to all samples of its window."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from quietfield.base.arrays import Array
from quietfield.results.findings import Findings

Found = TypeVar("Found", bound=Findings)


def filled_in(found: Found, times: Array) -> Found:
    from scipy.interpolate import CubicSpline

    def fill(values: Array) -> Array:
        if not values.size:
            return np.zeros((*values.shape[:-1], len(times)))
        return np.asarray(CubicSpline(found.times, values, axis=-1, bc_type="natural")(times))

    sources = [
        replace(
            s,
            moment=fill(s.moment),
            moment_band=None if s.moment_band is None else fill(s.moment_band),
        )
        for s in found.sources
    ]
    sensors, posterior = found.sensors, found.posterior
    settings = found.run["settings"] | {"window_ms": (1e3 * times[[0, -1]]).tolist()}
    return replace(
        found,
        times=times,
        sources=sources,
        posterior=posterior and replace(posterior, best_moments=fill(posterior.best_moments)),
        sensors=replace(sensors, measured=fill(sensors.measured), modelled=fill(sensors.modelled)),
        run=found.run | {"settings": settings},
        _sample_gof=None if found._sample_gof is None else np.clip(fill(found._sample_gof), 0, 1),
    )
