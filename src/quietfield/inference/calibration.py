"""What noise alone says: one temperature, and one test that is shown beside the posterior.

Real background is made of dipoles, and no Gaussian model describes it fully. So the best that one
dipole finds in windows of noise is measured. The temperature T multiplies the noise's covariance.
It is the least at which so few of those windows would be likelier with a source than without.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import parallel_map
from quietfield.base.errors import log
from quietfield.head.model import Field
from quietfield.inference.scan import Scanner
from quietfield.inference.search import OCCAM
from quietfield.model.modes import FAINT, Band, Modes
from quietfield.model.space import Geometry
from quietfield.noise import temporal as in_time
from quietfield.noise.maxima import Maxima
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.null import Null

LOUD = 2.0  # times the expected power: one window of real noise in 20 reaches that


def _loudness(noise: NoiseModel, windows: Array) -> Array:
    """The power of windows (..., channels, times) over what the model expects, drift included."""
    temporal = np.ones((1, 1)) if noise.temporal is None else noise.temporal
    expected = in_time.variances(in_time.crop(temporal, windows.shape[-1])).ravel()
    return np.asarray(np.mean((noise.whitener @ windows) ** 2 / expected[:, None], axis=(-2, -1)))


def _energies(modes: Modes) -> Array:
    return np.asarray(FAINT * modes.faint.mean(axis=0))


def _largest(geometry: Geometry, part: HeldOut, points: Array) -> list[float]:
    """The scan's highest score in each window, for a faint source in the noise alone."""
    noise = part.model
    modes = Band.of(noise, part.windows.shape[2]).modes(noise.rank)
    field = Field.of(geometry.head, noise.whitener)
    scanner = Scanner(field, points, 1 / modes.noise, _energies(modes))
    observed = (noise.whitener @ (part.windows @ modes.projection)).mT
    return parallel_map(lambda each: float(scanner.scan(each)[0].max()), observed)


def _largest_in_noise(geometry: Geometry, null: Null) -> Array:
    log.info("Calibrating on %d windows of noise", len(null))
    found = [_largest(geometry, part, geometry.scan_points) for part in null.parts]
    return np.concatenate([[], *found])


@dataclass(frozen=True, eq=False)
class Calibration:
    geometry: Geometry
    noise: NoiseModel
    band: Band
    null: Null
    false_alarm_rate: float
    cost: float  # of a source, in the prior

    @cached_property
    def maxima(self) -> Maxima:
        geometry, null = self.geometry, self.null
        key = f"scan {null.key} {geometry.head.fingerprint[:16]} {len(geometry.space.points)}"
        if key not in null.cache:
            null.cache[key] = _largest_in_noise(geometry, null)
        return Maxima(null.cache[key], null.origin, self.false_alarm_rate)

    @cached_property
    def even(self) -> float:
        """The score S at which a source is as likely as not, at T = 1.

        Its log odds are about S / 2T − Σ log(1 + v) / 2 − OCCAM − cost, with v its modes' energies.
        """
        courses = np.log1p(_energies(self.band.modes(self.noise.rank))).sum()
        return float(courses + 2 * (OCCAM + self.cost))

    def temperature(self, untested: float) -> float:
        """With too few windows for a test: `untested`, or what the worst of those at hand needs."""
        if self.maxima.can_test:
            return max(1.0, self.maxima.threshold / self.even)
        return max(untested, float(self.maxima.values.max(initial=0)) / self.even)

    def excess(self, window: Array) -> float | None:
        """The window's power over the noise's, if it stands out, whether as dipoles or not."""
        if (own := float(_loudness(self.noise, window))) <= LOUD:
            return None
        found = [_loudness(part.model, part.windows) for part in self.null.parts]
        others = np.concatenate([[], *found])
        return own if np.sum(others >= own) <= self.false_alarm_rate * len(others) else None

    def statistic(self, window: Array, position: Array) -> float:
        """The scan's score for a window (channels, times) at one place."""
        return _largest(self.geometry, HeldOut(self.noise, window[None]), position[None])[0]
