"""What windows of noise alone say about dipoles: the temperature, and each source's p-value.

Real background is made of dipoles, and no Gaussian model describes it fully. So the best that one
dipole finds in windows of noise is measured. The temperature T multiplies the noise's covariance.
It is the least at which only `false_alarm_rate` of those windows would be likelier with a source
than without, so that background is seldom taken for a further source.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import log
from quietfield.head.model import Field
from quietfield.inference.descent import OCCAM
from quietfield.inference.scan import Scanner
from quietfield.model.modes import FAINT, Band, Modes
from quietfield.model.space import Geometry
from quietfield.noise.maxima import Maxima
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.null import Null


def _energies(modes: Modes) -> Array:
    return np.asarray(FAINT * modes.faint.mean(axis=0))


def _scanning(geometry: Geometry, part: HeldOut, points: Array) -> tuple[Scanner, Array]:
    """The scanner for a faint source in the noise alone, and the windows as it takes them."""
    noise = part.model
    modes = Band.of(noise, part.windows.shape[2]).modes(noise.rank)
    field = Field.of(geometry.head, noise.whitener)
    scanner = Scanner.of(field, points, 1 / modes.noise, _energies(modes))
    return scanner, (noise.whitener @ (part.windows @ modes.projection)).mT


def _largest_in_noise(geometry: Geometry, null: Null) -> Array:
    """The highest score of one dipole in each window."""
    log.info("Calibrating on %d windows of noise", len(null))
    found: list[float] = []
    for part in null.parts:
        scanner, observed = _scanning(geometry, part, geometry.scan_points)
        found += scanner.highest(observed).tolist()
        del scanner  # before the next one's lead field is made
    return np.array(found)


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
        key = f"dipole {null.key} {geometry.head.fingerprint[:16]} {len(geometry.space.points)}"
        if key not in null.cache:
            null.cache[key] = _largest_in_noise(geometry, null)
        return Maxima(null.cache[key], null.origin, self.false_alarm_rate)

    @cached_property
    def _courses(self) -> float:
        return float(np.log1p(_energies(self.band.modes(self.noise.rank))).sum())

    @property
    def even(self) -> float:
        """The score S at which a source is as likely as not, at T = 1.

        Its log odds are about S / 2T − Σ log(1 + v) / 2 − OCCAM − cost, with v its modes' energies.
        """
        return self._courses + 2 * (OCCAM + self.cost)

    def temperature(self, untested: float) -> float:
        """With too few windows for a test: `untested`, or what the worst of those at hand needs."""
        if self.maxima.can_test:
            return max(1.0, self.maxima.threshold / self.even)
        return max(untested, float(self.maxima.values.max(initial=0)) / self.even)

    def statistic(self, window: Array, position: Array) -> float:
        """The scan's score for a window (channels, times) at one place."""
        part = HeldOut(self.noise, window[None])
        scanner, observed = _scanning(self.geometry, part, position[None])
        return float(scanner.scan(observed[0])[0][0])
