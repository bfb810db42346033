"""How far a head model may be from the person's head, and a dipole from the active cortex."""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array


@dataclass(frozen=True)
class HeadError:
    """The default is a head that is known to be right.

    `misfit` is the share of a source's field that a dipole beside it may take up and still be no
    source. `shift` is the deviation of a position along each axis, in metres. `depth` is the
    deviation of its distance from `center`, as a share of that distance.
    """

    misfit: float = 0.0
    shift: float = 0.0
    depth: float = 0.0
    center: tuple[float, ...] = (0.0, 0.0, 0.0)

    def covariance(self, positions: Array) -> Array:
        """(..., 3, 3): what no number of trials takes away."""
        outward = self.depth * (positions - self.center)
        return np.asarray(self.shift**2 * np.eye(3) + outward[..., None] * outward[..., None, :])


# By the kind of sensor, and by how well the head is known: its sphere is guessed or fitted, it is
# the template, or it is the person's own. Those of the default heads and of EEG's sphere were set
# in the real-head benchmark; the others are scaled from them. All allow for 8 mm of active cortex.
TYPICAL = {
    ("meg", "guessed"): HeadError(0.38, 0.004),
    ("meg", "sphere"): HeadError(0.35, 0.0026),
    ("meg", "template"): HeadError(0.35, 0.0024),
    ("meg", "own"): HeadError(0.3, 0.002),
    ("eeg", "guessed"): HeadError(0.16, 0.007, 0.09),
    ("eeg", "sphere"): HeadError(0.16, 0.005, 0.07),
    ("eeg", "template"): HeadError(0.12, 0.0029, 0.045),
    ("eeg", "own"): HeadError(0.11, 0.0019, 0.04),
}
UNMEASURED_CAP = 0.004  # the shift from electrodes that are placed by their labels


def combined(errors: list[HeadError], center: Array) -> HeadError:
    """For one or several kinds of sensor, as the root mean square of theirs."""
    values = np.sqrt(np.mean([[e.misfit**2, e.shift**2, e.depth**2] for e in errors], axis=0))
    return HeadError(float(values[0]), float(values[1]), float(values[2]), tuple(center.tolist()))
