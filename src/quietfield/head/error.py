"""How far a head model may be from the person's head, and a dipole from the active cortex."""

from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array


@dataclass(frozen=True)
class HeadError:
    """The error of a head model. The default is a head model with no error.

    `misfit` is the share of a source's field that the best dipole in this head may leave
    unexplained. The rest of the error displaces the source: `shift` is the standard deviation of a
    position along each axis, in metres, and `depth` that of its distance from `center`, as a share
    of that distance. A head that the user supplied `may_be_exact`, like a phantom's or a
    simulation's. `lagging` is above 1 if the channels' timing errors matter.
    """

    misfit: float = 0.0
    shift: float = 0.0
    depth: float = 0.0
    center: tuple[float, ...] = (0.0, 0.0, 0.0)
    may_be_exact: bool = False
    lagging: float = 1.0

    def covariance(self, positions: Array) -> Array:
        """The position error's covariance (..., 3, 3), which more trials do not reduce."""
        outward = self.depth * (positions - self.center)
        return np.asarray(self.shift**2 * np.eye(3) + outward[..., None] * outward[..., None, :])


@dataclass(frozen=True)
class Sensing:
    """How errors of the head model affect one kind of sensor.

    `misfit` is the share of a source's field that a dipole leaves unexplained in the person's own
    head. Each metre of error in the head's shape moves the dipole by `pull`, and adds `strain` to
    that share. The skull's conductivity, 1/20 to 1/80 of the brain's, changes the dipole's depth.
    """

    misfit: float
    strain: float
    pull: float
    depth: float
    sensors: tuple[int, int, int]  # the fewest that count, the usual number, and the most

    def error(self, off: float, n_sensors: int) -> HeadError:
        """The error for this many sensors. With fewer, a dipole absorbs more of it by moving.

        In a very dense array, errors of the channels' timing and gain would be mistaken for a
        source.
        """
        factor = np.sqrt(np.clip(n_sensors, *self.sensors[::2]) / self.sensors[1])
        misfit, shift = np.hypot([self.misfit, PLACEMENT], [self.strain * off, self.pull * off])
        shift /= min(factor, 1)
        lagging = max(1.0, n_sensors / self.sensors[2])
        return HeadError(float(factor * misfit), float(shift), self.depth, lagging=lagging)


MEG = Sensing(0.4, 14.0, 0.1, 0.0, (150, 204, 306))
EEG = Sensing(0.1, 13.0, 0.68, 0.045, (16, 50, 128))
PLACEMENT = 0.0022  # of the sensors on the head, and of a dipole in its area, along each axis
# How far the model's inner skull is from the person's: for their own MRI, the fitted template, a
# fitted sphere, and a typical sphere.
SHAPES = {"own": 0.0, "template": 0.004, "sphere": 0.009, "guessed": 0.018}
UNMEASURED = HeadError(0.14, 0.004)  # of electrodes that are placed by their labels


def of_meg(known: str, n_sensors: int) -> HeadError:
    """In a head that is `known` as one of `SHAPES`."""
    return MEG.error(SHAPES[known], n_sensors)


def of_eeg(known: str, n_electrodes: int, measured: bool) -> HeadError:
    own = EEG.error(SHAPES[known], n_electrodes)
    if measured:
        return own
    misfit, shift = np.hypot([own.misfit, own.shift], [UNMEASURED.misfit, UNMEASURED.shift])
    return replace(own, misfit=float(misfit), shift=float(shift))


def combined(errors: list[HeadError], center: Array) -> HeadError:
    """For one or several kinds of sensor, as the root mean square of theirs."""
    values = np.sqrt(np.mean([[e.misfit**2, e.shift**2, e.depth**2] for e in errors], axis=0))
    misfit, shift, depth = values.tolist()
    lagging = max(each.lagging for each in errors)
    return HeadError(misfit, shift, depth, tuple(center.tolist()), lagging=lagging)
