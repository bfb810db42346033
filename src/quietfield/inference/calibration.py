"""What noise alone says: one temperature, and one test that is shown beside the posterior.

Real background is made of dipoles, and no Gaussian model describes it fully. So the best that one
dipole finds in windows of noise is measured. The temperature T multiplies the noise's covariance.
It is the least at which so few of those windows would be likelier with a source than without.

Background is also alike on both sides, and a mirror pair takes in twice as much of it for the cost
of one source. So the first source costs more, until windows that show either are as few. That
leaves alone where the sources are, and how many beyond the first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, digest
from quietfield.base.compute import parallel_map
from quietfield.base.errors import log
from quietfield.head.model import Field
from quietfield.inference.scan import PairScanner, Scanner, mirrored
from quietfield.inference.search import OCCAM
from quietfield.model.modes import FAINT, Band, Modes
from quietfield.model.space import Geometry
from quietfield.noise import temporal as in_time
from quietfield.noise.maxima import Maxima
from quietfield.noise.model import HeldOut, NoiseModel
from quietfield.noise.null import Null

LOUD = 2.0  # times the expected power: one window of real noise in 20 reaches that
# The most that the anatomical prior adds, in nats: for a usual moment, and for a perfect twin.
USUAL, LIKENESS = 1.7, 8.8


def _loudness(noise: NoiseModel, windows: Array) -> Array:
    """The power of windows (..., channels, times) over what the model expects, drift included."""
    temporal = np.ones((1, 1)) if noise.temporal is None else noise.temporal
    expected = in_time.variances(in_time.crop(temporal, windows.shape[-1])).ravel()
    return np.asarray(np.mean((noise.whitener @ windows) ** 2 / expected[:, None], axis=(-2, -1)))


def _energies(modes: Modes) -> Array:
    return np.asarray(FAINT * modes.faint.mean(axis=0))


def _scanning(geometry: Geometry, part: HeldOut, points: Array) -> tuple[Scanner, Array]:
    """The scanner for a faint source in the noise alone, and the windows as it takes them."""
    noise = part.model
    modes = Band.of(noise, part.windows.shape[2]).modes(noise.rank)
    field = Field.of(geometry.head, noise.whitener)
    scanner = Scanner(field, points, 1 / modes.noise, _energies(modes))
    return scanner, (noise.whitener @ (part.windows @ modes.projection)).mT


def _largest_in_noise(geometry: Geometry, null: Null, mirror: Array) -> Array:
    """(windows, 2): the highest score of one source, and of a mirror pair."""
    log.info("Calibrating on %d windows of noise", len(null))
    pairs, found = mirrored(geometry.scan_points, mirror), []
    for part in null.parts:
        scanner, observed = _scanning(geometry, part, geometry.scan_points)
        found += parallel_map(PairScanner(scanner, *pairs).highest, observed)
        del scanner  # before the next one's lead field is made
    return np.reshape(found, (-1, 2))


@dataclass(frozen=True, eq=False)
class Calibration:
    geometry: Geometry
    noise: NoiseModel
    band: Band
    null: Null
    false_alarm_rate: float
    cost: float  # of a source, in the prior
    mirror: Array

    @cached_property
    def _scores(self) -> Array:
        geometry, null = self.geometry, self.null
        head = f"{geometry.head.fingerprint[:16]} {len(geometry.space.points)}"
        key = f"scan {null.key} {head} {digest(self.mirror)[:16]}"
        if key not in null.cache:
            null.cache[key] = _largest_in_noise(geometry, null, self.mirror)
        return null.cache[key]

    @cached_property
    def maxima(self) -> Maxima:
        return Maxima(self._scores[:, 0], self.null.origin, self.false_alarm_rate)

    @cached_property
    def _courses(self) -> float:
        return float(np.log1p(_energies(self.band.modes(self.noise.rank))).sum())

    @property
    def even(self) -> float:
        """The score S at which a source is as likely as not, at T = 1.

        Its log odds are about S / 2T − Σ log(1 + v) / 2 − OCCAM − cost, with v its modes' energies.
        """
        return self._courses + 2 * (OCCAM + self.cost)

    def surcharge(self, temperature: float) -> float:
        """What the first source must cost more, in nats, if mirror pairs are to be as rare."""
        if not self.maxima.can_test:
            return 0.0
        evens = self.even + np.array([0, self._courses + 2 * (OCCAM - LIKENESS)])
        odds = np.max(self._scores / temperature - evens, axis=1) / 2 + USUAL
        return max(0.0, replace(self.maxima, values=odds).threshold)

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
        part = HeldOut(self.noise, window[None])
        scanner, observed = _scanning(self.geometry, part, position[None])
        return float(scanner.scan(observed[0])[0][0])
